//! One row of the bank, with a filter for each hypothesis: the paper's algorithm.

use super::OnsetBank;
use super::block::Round;
use super::pool::Reference;
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::Size;
use crate::filter::Row;

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> OnsetBank<V, S, K, W, A> {
    /// Takes a row on either path. Returns false, with nothing changed, if the reference cannot.
    #[inline(always)]
    pub(super) fn advance_filters(&mut self, dims: Dims, row: Row<V::Real>) -> bool {
        if row.general && self.stopped {
            self.alarm = None;
            self.feed.commit(dims, row);
            return true;
        }
        if !row.regular {
            self.leave_shortcuts();
        }
        for cache in self.caches.iter_mut() {
            cache.load(dims, row, &self.feed, &mut self.work.filter);
        }
        let (reference, maps) =
            (self.estimators.at_mut(self.reference), self.caches.at(self.reference).maps());
        let loglik = reference.stage(dims, row, maps, &mut self.work.filter);
        if !loglik.all_finite() {
            return false;
        }
        let was_moving = reference.is_moving(row);
        if row.general {
            self.leave_offsets();
        }

        let mut best = self.rules.lower;
        if self.rules.gives_birth(self.feed.rows) {
            best = self.advance_pools(dims, row, loglik).max_lane();
        }
        if self.former.is_some() {
            self.advance_rivals(row, loglik.lane(0));
        }
        self.estimators.at_mut(self.reference).commit(row, &mut self.work.filter);
        for cache in self.caches.iter_mut() {
            cache.commit(row);
        }
        self.feed.commit(dims, row);
        if was_moving {
            self.build_shortcuts();
        }
        self.conclude(best);
        true
    }

    /// Takes the loaded row in every pool, and returns the largest λ in each lane.
    #[inline(always)]
    fn advance_pools(&mut self, dims: Dims, row: Row<V::Real>, reference_loglik: V) -> V {
        let reference = Reference {
            cache: self.caches.at(self.reference),
            estimator: self.estimators.at(self.reference),
        };
        let round =
            Round { index: self.feed.rows, reference_loglik, lower: V::splat(self.rules.lower) };
        let mut best = round.lower;
        for (model, pool) in self.pools.iter_mut().enumerate() {
            if model != self.reference {
                let fault = (round, &self.caches[model]);
                best = best.larger(pool.advance(
                    dims,
                    row,
                    &self.feed,
                    fault,
                    reference,
                    &mut self.work,
                ));
            }
        }
        best
    }

    /// Acts on the largest λ of the row just taken.
    #[inline(always)]
    pub(super) fn conclude(&mut self, best: V::Real) {
        (self.statistic, self.alarm) = (best, None);
        if self.rules.alarms_at(best) || self.former.is_some() {
            self.decide(best);
        }
    }
}
