//! The rows in which each hypothesis has a state of its own: the paper's algorithm.

use super::OnsetBank;
use super::block::Round;
use super::pool::Reference;
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape, specialized};
use crate::base::storage::Size;
use crate::filter::Row;

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> OnsetBank<V, S, K, W, A> {
    /// Takes the loaded row in every pool, and returns the largest λ in each lane.
    #[inline(always)]
    fn advance_pools(&mut self, dims: Dims, row: Row<V::Real>, reference_loglik: V) -> V {
        let reference = Reference {
            plant: self.plants.at(self.reference),
            track: self.tracks.at(self.reference),
        };
        let round = Round { index: self.feed.rows, reference_loglik, lower: V::splat(self.lower) };
        let mut best = round.lower;
        for (model, pool) in self.pools.iter_mut().enumerate() {
            if model != self.reference {
                let round = (round, &self.plants[model]);
                best = best.larger(pool.advance(
                    dims,
                    row,
                    &self.feed,
                    round,
                    reference,
                    &mut self.work,
                ));
            }
        }
        best
    }

    /// Takes a row on either path, with a state for each hypothesis.
    #[inline(always)]
    pub(super) fn advance_states(&mut self, dims: Dims, row: Row<V::Real>) -> bool {
        if row.general && self.stopped {
            self.alarm = None;
            self.feed.commit(dims, row);
            return true;
        }
        if !row.regular {
            self.leave_tables();
        }
        for plant in self.plants.iter_mut() {
            plant.load(dims, row, &self.feed, &mut self.work.filter);
        }
        let track = self.tracks.at_mut(self.reference);
        let loglik = track.stage(dims, row, self.plants.at(self.reference), &mut self.work.filter);
        if !loglik.all_finite() {
            return false;
        }
        let was_moving = track.is_moving(row);
        if row.general {
            self.leave_frames();
        }

        let mut best = self.lower;
        if self.feed.rows >= self.warmup {
            best = self.advance_pools(dims, row, loglik).max_lane();
        }
        if self.former.is_some() {
            self.advance_rivals(row, loglik.lane(0));
        }
        self.tracks.at_mut(self.reference).commit(row, &mut self.work.filter);
        for plant in self.plants.iter_mut() {
            plant.commit(row);
        }
        self.feed.commit(dims, row);
        if was_moving && self.tables_hold() {
            self.build_tables();
        }

        self.conclude(best);
        if Self::FRAMES && !row.general {
            self.try_frames();
        }
        true
    }

    #[inline(never)]
    pub(super) fn advance_steady_states(&mut self, Row { y, u, .. }: Row<V::Real>) -> bool {
        specialized!(all(Self::FRAMES), V, self.feed.shape, |dims| self
            .advance_states(dims, Row::steady(y, u)))
    }
}
