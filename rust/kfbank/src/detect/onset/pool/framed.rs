//! A pool's rows while its new hypotheses go into the [`Frame`](super::Frame).

use super::{Block, DEAD, Pool, Reference, Round, Scratch, Table};
use crate::base::lanes::{Lanes, vectorized};
use crate::base::linalg::copy;
use crate::base::shape::{Dims, SMALL, Shape};
use crate::base::storage::Size;
use crate::detect::onset::offsets::{by_lane, correct};
use crate::filter::{Feed, Plant, Row};

/// What a block needs that was born before the frame began, and so holds states.
pub(in crate::detect::onset) struct Unframed<'a, V: Lanes, S: Shape> {
    pub row: Row<'a, V::Real>,
    pub feed: &'a Feed<V::Real, S>,
    pub plant: &'a mut Plant<V, S>,
    pub work: &'a mut Scratch<V, S>,
}

impl<V: Lanes, S: Shape> Unframed<'_, V, S> {
    #[cold]
    #[inline(never)]
    fn advance<A: Size>(self, block: &mut Block<V, S>, table: &Table<V, S, A>) -> V {
        let Self { row, feed, plant, work } = self;
        vectorized!(V, {
            let dims = Dims::of(feed.shape);
            plant.load(dims, Row::steady(row.y, row.u), feed, &mut work.filter);
            block.advance_mean(dims, feed.rows, plant, table, None, &mut work.filter.first)
        })
    }
}

impl<V: Lanes, S: Shape, W: Size, A: Size> Pool<V, S, W, A> {
    /// Builds the frame from the table, and returns whether it can be used.
    pub fn build_frame(
        &mut self,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) -> bool {
        let (needed, parent) = (self.lifetime.ages(V::COUNT), &reference.track.settling.dense);
        self.frame.build(needed, plant, parent, &self.table, &mut work.filter)
    }

    /// Starts the base at the reference's state. Any would do, but that keeps the offsets small.
    pub fn enter_frame(&mut self, reference: &[V]) {
        copy(&mut self.frame.x, reference);
    }

    /// Gives every hypothesis its state back, before row `index`.
    pub fn leave_frame(&mut self, index: u64, work: &mut Scratch<V, S>) {
        vectorized!(V, self.free_empty_blocks());
        let has_elder = self.has_elder();
        let mut leave = |block: &mut Block<V, S>| {
            if core::mem::take(&mut block.framed) {
                self.frame.leave(block.age(index), &mut block.x, &mut work.filter);
            }
        };
        for &at in self.order.iter().take(self.live) {
            leave(self.blocks.at_mut(at as usize));
        }
        if has_elder {
            leave(&mut self.elder);
        }
    }

    /// Takes the staged row, and returns the largest λ in each lane. `reference` is that filter's
    /// state before the row.
    #[inline(always)]
    pub fn advance_framed(
        &mut self,
        dims: Dims,
        round: Round<V>,
        reference: &[V],
        Unframed { row, feed, plant, work }: Unframed<V, S>,
    ) -> V {
        self.retire(dims, round.index);
        let Some((_, lane)) = self.bear(round.index, true, true) else { return V::of(DEAD) };
        let has_elder = self.has_elder();
        let Self { blocks, order, elder, frame, table, .. } = self;
        let (blocks, order) = (&mut blocks[..], &order[..self.live]);

        let newest = &mut blocks[order[order.len() - 1] as usize];
        let (x, reference, base) =
            (&mut newest.x[..dims.n], &reference[..dims.n], &frame.x[..dims.n]);
        for i in 0..dims.n {
            let start = if newest.framed { reference[i] - base[i] } else { reference[i] };
            x[i] = x[i].with_lane_of(lane, start);
        }
        frame.commit(dims, None);

        let mut best = V::of(DEAD);
        for place in 0..order.len() + usize::from(has_elder) {
            let block = if let Some(&at) = order.get(place) {
                &mut blocks[at as usize]
            } else {
                &mut *elder
            };
            let loglik = if !block.framed {
                Unframed { row, feed, plant, work }.advance(block, table)
            } else if let Some(entry) = frame.entry(dims, block.age(round.index)) {
                let mut registers = [V::of(0.0); SMALL];
                let offsets = dims.state_buffer(&mut registers, &mut work.filter.first);
                copy(offsets, &block.x);
                let mut channels = [V::of(0.0); SMALL];
                let innovations = dims.channel_buffer(&mut channels, &mut work.filter.per_channel);
                copy(innovations, &frame.innovations);
                let loglik = correct(dims, &by_lane(entry), innovations, offsets);
                copy(&mut block.x[..dims.n], offsets);
                loglik
            } else {
                frame.loglik
            };
            best = best.larger(block.weigh(loglik, round));
        }
        best
    }
}
