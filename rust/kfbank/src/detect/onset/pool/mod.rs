//! All hypotheses of one fault: the window, and the elder.

mod framed;
mod saved;
mod sweep;

use core::mem::replace;

pub(super) use self::framed::Unframed;
pub(super) use self::saved::Resumed;
pub(super) use self::sweep::{Draft, Span};
use super::block::{Block, DEAD, Round};
use super::frame::Frame;
use super::table::{Lineage, Scratch, Table};
use crate::base::lanes::{Lanes, vectorized};
use crate::base::linalg::{copy_lane, spread_lane};
use crate::base::shape::{Dims, PerState, Shape, specialized};
use crate::base::storage::{List, Size, list, zeros};
use crate::filter::{Feed, Gain, Motion, Plant, Row, Track};

/// How long hypotheses live.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    pub window: u64,
    pub elder: bool,
}

impl Lifetime {
    /// The most blocks of `lanes` that the window's onsets can touch.
    pub fn blocks(self, lanes: usize) -> usize {
        (self.window as usize).saturating_sub(1).div_ceil(lanes) + 1
    }

    /// The number of ages that a block of `lanes` can reach.
    pub fn ages(self, lanes: usize) -> u64 {
        if self.elder { u64::MAX } else { self.window + lanes as u64 - 1 }
    }
}

/// The filter that hypotheses are born from and measured against.
#[derive(Clone, Copy)]
pub(super) struct Reference<'a, V: Lanes, S: Shape> {
    pub plant: &'a Plant<V, S>,
    pub track: &'a Track<V, S>,
}

/// A fault's best hypothesis.
#[derive(Clone, Copy)]
pub(super) struct Lead<T> {
    pub onset: u64,
    pub odds: T,
}

#[derive(Clone)]
pub(super) struct Pool<V: Lanes, S: Shape, W: Size, A: Size> {
    lifetime: Lifetime,
    pub log_prior: V::Real,
    blocks: List<Block<V, S>, W>,
    /// Places in `blocks`: the `live` ones, oldest first, then the free ones. So a row's cost
    /// follows the hypotheses that are alive, whatever the window.
    order: List<u32, W>,
    live: usize,
    elder: Block<V, S>,
    table: Table<V, S, A>,
    pub frame: Frame<V, S>,
    pub draft: Draft<V::Wide>,
    /// With correlated noise, a newborn's first step and the state that it predicts.
    entry: Motion<V, S>,
    newborn: PerState<V, S>,
}

fn lineage<'a, V: Lanes, S: Shape>(
    plant: &'a Plant<V, S>,
    reference: Reference<'a, V, S>,
    entry: &'a Motion<V, S>,
) -> Lineage<'a, V, S> {
    let entry = plant.motion.correlated.then_some(entry);
    Lineage { plant, parent: Some(&reference.track.now.covariance), entry }
}

impl<V: Lanes, S: Shape, W: Size, A: Size> Pool<V, S, W, A> {
    pub fn new(
        shape: S,
        lifetime: Lifetime,
        blocks: W,
        ages: A,
        framed_ages: usize,
        draft: Draft<V::Wide>,
    ) -> Self {
        let mut order = list(blocks, 0);
        order.iter_mut().zip(0..).for_each(|(slot, place)| *slot = place);
        Self {
            lifetime,
            log_prior: V::Real::of(0.0),
            blocks: list(blocks, Block::new(shape)),
            order,
            live: 0,
            elder: Block::new(shape),
            table: Table::new(shape, ages),
            frame: Frame::new(shape, framed_ages),
            draft,
            entry: Motion::new(shape),
            newborn: zeros(shape.states()),
        }
    }

    /// Drops every hypothesis.
    pub fn clear(&mut self) {
        self.live = 0;
        self.elder.odds = V::of(DEAD);
    }

    #[inline(always)]
    fn has_elder(&self) -> bool {
        self.elder.odds.lane(0) > V::Real::of(DEAD)
    }

    /// The blocks in use, oldest first.
    fn blocks_in_use(&self) -> impl Iterator<Item = &Block<V, S>> {
        let window =
            self.order.iter().take(self.live).filter_map(|&at| self.blocks.get(at as usize));
        self.has_elder().then_some(&self.elder).into_iter().chain(window)
    }

    /// Tables the gains, for a reference that has settled and plants that are ready for a full row.
    pub fn build_table(
        &mut self,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        self.prepare_entry(plant, reference, work);
        self.table.build(&reference.track.settling, lineage(plant, reference, &self.entry), work);
    }

    fn prepare_entry(
        &mut self,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        if plant.motion.correlated {
            self.entry.prepare(&plant.model, &reference.plant.before, &mut work.filter);
        }
    }

    /// A newborn's first step, and the gains by age.
    pub fn tables(&self) -> (&Motion<V, S>, &[Gain<V, S>]) {
        (&self.entry, self.table.gains())
    }

    /// Whether the table serves every hypothesis for the rest of its life.
    pub fn is_steady(&self) -> bool {
        self.table.covers(self.lifetime.ages(V::COUNT) - 1)
            && self.blocks_in_use().all(|block| block.tabled)
    }

    /// Gives every block a covariance of its own, before row `index`, while the table still holds.
    pub fn leave_table(
        &mut self,
        index: u64,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        let lineage = lineage(plant, reference, &self.entry);
        for &at in self.order.iter().take(self.live).rev() {
            if let Some(block) = self.blocks.get_mut(at as usize) {
                block.leave_table(index, &mut self.table, lineage, work);
            }
        }
        if self.has_elder() {
            self.elder.leave_table(index, &mut self.table, lineage, work);
        }
    }

    /// Takes one row, and returns the largest λ in each lane.
    #[inline(always)]
    pub fn advance(
        &mut self,
        dims: Dims,
        row: Row<V::Real>,
        feed: &Feed<V::Real, S>,
        (round, plant): (Round<V>, &Plant<V, S>),
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) -> V {
        let table_holds = !reference.track.is_moving(row);
        self.retire(dims, round.index);
        let Some((block, lane)) = self.bear(round.index, table_holds, false) else {
            return V::of(DEAD);
        };
        copy_lane(&mut block.x[..dims.n], lane, &reference.track.now.x);
        if row.general {
            self.advance_covariances(round.index, plant, reference, table_holds, work);
        }
        if plant.motion.correlated {
            self.predict_newborn(feed, plant, reference);
        }
        self.advance_means(round, plant, lane, &mut work.filter.first)
    }

    /// The mean work of every block, with the newborn in `lane` of the newest.
    #[inline(never)]
    fn advance_means(
        &mut self,
        round: Round<V>,
        plant: &Plant<V, S>,
        lane: usize,
        scratch: &mut [V],
    ) -> V {
        specialized!(all(V::COUNT > 1), V, plant.model.shape, |dims| {
            let has_elder = self.has_elder();
            let (order, blocks) = (self.order.head_mut(self.live), &mut *self.blocks);
            let (mut best, mut any_empty) = (V::of(DEAD), false);
            for place in 0..order.len() + usize::from(has_elder) {
                let own = order.get(place).and_then(|&at| blocks.get_mut(at as usize));
                let block = own.unwrap_or(&mut self.elder);
                let is_apart = plant.motion.correlated && place + 1 == order.len();
                let newborn = is_apart.then_some((lane, &*self.newborn));
                let loglik =
                    block.advance_mean(dims, round.index, plant, &self.table, newborn, scratch);
                best = best.larger(block.weigh(loglik, round));
                any_empty |= block.alive() == 0;
            }
            if any_empty {
                self.free_empty_blocks();
            }
            best
        })
    }

    #[inline(always)]
    fn free_empty_blocks(&mut self) {
        let (order, mut live) = (self.order.head_mut(self.live), 0);
        for place in 0..order.len() {
            let at = order[place];
            order[place] = order.get_mut(live).map_or(at, |slot| replace(slot, at));
            live +=
                usize::from(self.blocks.get(at as usize).is_some_and(|block| block.alive() != 0));
        }
        self.live = live;
    }

    /// Takes out the hypothesis that has lived for the whole window, and offers it the elder's slot.
    #[inline(always)]
    fn retire(&mut self, dims: Dims, index: u64) {
        let order = self.order.head_mut(self.live);
        let Some(oldest) = order.first().and_then(|&at| self.blocks.get_mut(at as usize)) else {
            return;
        };
        let Some(lane) = oldest.age(index).checked_sub(self.lifetime.window) else { return };
        let lane = lane as usize;
        if self.lifetime.elder && oldest.odds.lane(lane) > self.elder.odds.lane(0) {
            self.elder.adopt(dims, oldest, lane);
        }
        oldest.odds = oldest.odds.with_lane_of(lane, V::of(DEAD));
        if lane + 1 >= V::COUNT
            && let Some(&first) = order.first()
        {
            // The block's last lane has gone, so its place moves behind the live ones.
            order.iter_mut().rfold(first, |moved, slot| replace(slot, moved));
            self.live -= 1;
        }
    }

    /// Starts the hypothesis of row `index`, and returns its block and lane, for its state to go in.
    /// `tabled` and `framed` are for a new block, if it takes one.
    #[inline(always)]
    fn bear(
        &mut self,
        index: u64,
        tabled: bool,
        framed: bool,
    ) -> Option<(&mut Block<V, S>, usize)> {
        if self.newest().is_none_or(|block| block.age(index) >= V::COUNT as u64) {
            // A frame frees blocks only here, since the CPU cannot foresee when one falls empty.
            if framed {
                self.free_empty_blocks();
            }
            self.open(index, tabled && self.table.covers(0), framed);
        }
        let log_prior = V::splat(self.log_prior);
        let block = self.newest()?;
        let lane = block.age(index) as usize;
        block.odds = block.odds.with_lane_of(lane, log_prior);
        Some((block, lane))
    }

    #[inline(always)]
    fn newest(&mut self) -> Option<&mut Block<V, S>> {
        self.blocks.get_mut(*self.order.get(self.live.wrapping_sub(1))? as usize)
    }

    /// Adds an empty block. The constructor made room for as many as the window can need.
    #[inline(always)]
    fn open(&mut self, first_onset: u64, tabled: bool, framed: bool) {
        self.live = self.order.len().min(self.live + 1);
        if let Some(block) = self.newest() {
            (block.first_onset, block.odds) = (first_onset, V::of(DEAD));
            (block.tabled, block.framed) = (tabled, framed);
        }
    }

    #[inline(always)]
    fn advance_covariances(
        &mut self,
        index: u64,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        table_holds: bool,
        work: &mut Scratch<V, S>,
    ) {
        if !table_holds {
            self.prepare_entry(plant, reference, work);
        }
        let lineage = lineage(plant, reference, &self.entry);
        for &at in self.order.iter().take(self.live) {
            if let Some(block) = self.blocks.get_mut(at as usize) {
                block.advance_covariance(index, table_holds, &mut self.table, lineage, work);
            }
        }
        if self.has_elder() {
            // The elder's age can be below the lane count, but nothing is born in its block.
            let lineage = Lineage { parent: None, ..lineage };
            self.elder.advance_covariance(index, table_holds, &mut self.table, lineage, work);
        }
    }

    #[inline(never)]
    fn predict_newborn(
        &mut self,
        feed: &Feed<V::Real, S>,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
    ) {
        vectorized!(V, {
            let dims = Dims::of(feed.shape);
            self.entry.load(dims, &plant.model, &feed.input, &reference.plant.before);
            self.entry.predict(dims, &reference.track.now.x, &mut self.newborn);
        });
    }

    fn best(&self) -> Option<(&Block<V, S>, usize)> {
        let mut best = None;
        let mut highest = V::Real::of(DEAD);
        for block in self.blocks_in_use() {
            for (lane, &odds) in block.odds.lanes().iter().enumerate() {
                if odds > highest {
                    (best, highest) = (Some((block, lane)), odds);
                }
            }
        }
        best
    }

    /// The best hypothesis; of equals, the oldest.
    pub fn lead(&self) -> Option<Lead<V::Real>> {
        let (block, lane) = self.best()?;
        Some(Lead { onset: block.first_onset + lane as u64, odds: block.odds.lane(lane) })
    }

    /// Makes `track` the filter of the best hypothesis, which must have left the table.
    pub fn promote(&self, track: &mut Track<V, S>) {
        if let Some((block, lane)) = self.best() {
            spread_lane(&mut track.now.x, lane, &block.x);
            track.now.covariance.spread_lane(lane, &block.covariance);
            track.settling.restart();
        }
    }
}
