//! The steady path in vector code, with each fault's hypotheses in a [`Frame`](super::frame::Frame).

use super::OnsetBank;
use super::block::Round;
use super::pool::Unframed;
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::Size;
use crate::filter::Row;

/// The rows between two tries to enter the frames. Data that keeps throwing the bank out of them
/// then costs little.
const RETRY_PERIOD: u64 = 16;

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> OnsetBank<V, S, K, W, A> {
    /// Frames triple the tables' memory, so firmware goes without, and so does all scalar code, which
    /// gives the firmware's bits.
    pub(super) const FRAMES: bool = V::COUNT > 1 && !A::FIXED;

    /// Builds the frames, once the tables are built.
    pub(super) fn build_frames(&mut self) {
        // With correlated noise a row needs the one before it, and a newborn has a step of its own.
        let mut fit = self.plants.iter().all(|plant| !plant.motion.correlated);
        self.for_each_pool(|pool, plant, reference, work| {
            fit = fit && pool.build_frame(plant, reference, work)
        });
        let (plant, track) = (&self.plants[self.reference], &self.tracks[self.reference]);
        self.pools[self.reference].frame.base.build(plant, &track.now.gain, &mut self.work.filter);
        self.frames_fit = fit;
    }

    /// Enters the frames, if they can take the rows to come.
    #[inline(always)]
    pub(super) fn try_frames(&mut self) {
        let is_due = self.feed.rows.is_multiple_of(RETRY_PERIOD) && self.feed.rows >= self.warmup;
        if is_due && self.frames_fit && self.feed.steady && self.former.is_none() {
            let reference = &self.tracks[self.reference].now.x;
            self.pools.iter_mut().for_each(|pool| pool.enter_frame(reference));
            self.framed = true;
        }
    }

    /// Gives every hypothesis its state back.
    #[inline(always)]
    pub(super) fn leave_frames(&mut self) {
        if Self::FRAMES && core::mem::take(&mut self.framed) {
            let index = self.feed.rows;
            self.for_each_pool(|pool, _, _, work| pool.leave_frame(index, work));
        }
    }

    /// Takes a steady row. Returns false, with nothing changed, if it needs the general path.
    #[inline(always)]
    pub(super) fn advance_framed(&mut self, dims: Dims, row: Row<V::Real>) -> bool {
        let Self { feed, plants, pools, work, .. } = self;
        let x = &mut self.tracks[self.reference].now.x[..dims.n];
        let (mut usable, mut reference_loglik) = (true, V::of(0.0));
        for model in 0..pools.len() {
            let (frame, is_reference) = (&mut pools[model].frame, model == self.reference);
            frame.stage(dims, is_reference.then_some(x), row, &feed.input);
            usable &= frame.loglik.lane(0) > frame.least_loglik();
            if is_reference {
                reference_loglik = frame.loglik;
            }
        }
        if !usable {
            return false;
        }
        let round = Round { index: feed.rows, reference_loglik, lower: V::splat(self.lower) };
        let mut best = round.lower;
        for model in 0..pools.len() {
            if model != self.reference {
                let unframed = Unframed { row, feed, plant: &mut plants[model], work };
                best = best.larger(pools[model].advance_framed(dims, round, x, unframed));
            }
        }
        pools[self.reference].frame.commit(dims, Some(x));
        feed.commit(dims, row);
        self.conclude(best.max_lane());
        true
    }
}
