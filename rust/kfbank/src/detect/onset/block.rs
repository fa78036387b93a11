//! Hypotheses of one fault with consecutive onsets, one in each lane.

use super::table::{Lineage, Scratch, Table};
use crate::base::lanes::Lanes;
use crate::base::linalg::spread_lane;
use crate::base::shape::{Dims, PerState, Shape};
use crate::base::storage::{Size, zeros};
use crate::filter::{Covariance, Gain, Plant};

/// The log odds of an empty lane.
pub(super) const DEAD: f64 = f64::NEG_INFINITY;

/// How often an old block is checked for a return to the table.
const CATCH_UP_PERIOD: u64 = 8;

/// Lane `l` holds the hypothesis that the fault began at row `first_onset + l`.
#[derive(Clone)]
pub(super) struct Block<V: Lanes, S: Shape> {
    pub first_onset: u64,
    /// λ of each lane, or [`DEAD`].
    pub odds: V,
    pub x: PerState<V, S>,
    /// Whether `x` holds offsets in the pool's frame, and not states. Such a block is also `tabled`.
    pub framed: bool,
    /// Whether gains come from the table. If so, `covariance` and `gain` are out of date.
    pub tabled: bool,
    pub covariance: Covariance<V, S>,
    gain: Gain<V, S>,
}

/// What all hypotheses share in one row.
#[derive(Clone, Copy)]
pub(super) struct Round<V: Lanes> {
    pub index: u64,
    /// The reference filter's log-likelihood of this row.
    pub reference_loglik: V,
    /// At or below this λ, a hypothesis is dropped.
    pub lower: V,
}

/// λ after a row with this log-likelihood `ratio`: Semoushin (6) and (7).
#[inline(always)]
pub(super) fn add_evidence<V: Lanes>(odds: V, ratio: V, lower: V) -> V {
    // A filter that overflows has NaN or minus infinity here, and is dropped with the rest.
    (odds + ratio).if_greater(lower, odds + ratio, V::of(DEAD))
}

impl<V: Lanes, S: Shape> Block<V, S> {
    pub fn new(shape: S) -> Self {
        Self {
            first_onset: 0,
            odds: V::of(DEAD),
            x: zeros(shape.states()),
            framed: false,
            tabled: false,
            covariance: Covariance::new(shape),
            gain: Gain::new(shape),
        }
    }

    /// The age of lane 0 at row `index`.
    #[inline(always)]
    pub fn age(&self, index: u64) -> u64 {
        index.wrapping_sub(self.first_onset)
    }

    /// A bit for each lane that holds a hypothesis.
    #[inline(always)]
    pub fn alive(&self) -> u64 {
        self.odds.greater_bits(V::of(DEAD))
    }

    /// Becomes the one hypothesis in `lane` of `other`.
    #[inline(always)]
    pub fn adopt(&mut self, dims: Dims, other: &Self, lane: usize) {
        self.first_onset = other.first_onset + lane as u64;
        self.odds = V::of(DEAD).with_lane_of(0, V::splat(other.odds.lane(lane)));
        spread_lane(&mut self.x[..dims.n], lane, &other.x);
        (self.framed, self.tabled) = (other.framed, other.tabled);
        if !other.tabled {
            self.covariance.spread_lane(lane, &other.covariance);
        }
    }

    /// Gets a covariance of its own, before row `index`.
    pub fn leave_table<A: Size>(
        &mut self,
        index: u64,
        table: &mut Table<V, S, A>,
        lineage: Lineage<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        if self.tabled {
            self.covariance.copy_from(table.covariance_after(self.age(index), lineage, work));
            self.tabled = false;
        }
    }

    /// The covariance work of row `index`. With `table_holds`, the table's conditions are met.
    #[inline(always)]
    pub fn advance_covariance<A: Size>(
        &mut self,
        index: u64,
        table_holds: bool,
        table: &mut Table<V, S, A>,
        lineage: Lineage<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        let age = self.age(index);
        if self.tabled && table.covers(age) {
            return;
        }
        self.leave_table(index, table, lineage, work);
        lineage.advance(age, &mut self.covariance, &mut self.gain, work);
        self.tabled = table_holds
            && index.is_multiple_of(CATCH_UP_PERIOD)
            && table.has_caught_up(age, self.alive(), &self.covariance, &self.gain, work);
    }

    /// The mean work of one row, for a block that holds states. `newborn` is as for the plant.
    #[inline(always)]
    pub fn advance_mean<A: Size>(
        &mut self,
        dims: Dims,
        index: u64,
        plant: &Plant<V, S>,
        table: &Table<V, S, A>,
        newborn: Option<(usize, &[V])>,
        scratch: &mut [V],
    ) -> V {
        let tabled = if self.tabled { table.gain(self.age(index)) } else { None };
        plant.filter(dims, &mut self.x, tabled.unwrap_or(&self.gain), newborn, scratch)
    }

    /// Takes the row's log-likelihood into λ, and returns that.
    #[inline(always)]
    pub fn weigh(&mut self, loglik: V, round: Round<V>) -> V {
        self.odds = add_evidence(self.odds, loglik - round.reference_loglik, round.lower);
        self.odds
    }
}
