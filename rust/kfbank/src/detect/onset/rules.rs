//! The onset bank's rules. Every layout of the hypotheses calls these, the steady-only bank too.
//!
//! In each row, for each fault:
//!
//! 1. The hypothesis that has lived for the whole window leaves it, and may replace the elder.
//! 2. One is born, as a copy of the reference filter with the fault's prior log odds.
//! 3. Each adds the row's evidence to its log odds λ, and is dropped at the lower level.
//! 4. If any λ reaches the upper level, the fault with the best lead raises an alarm.

use super::AfterAlarm;
use crate::base::lanes::{Lanes, Real};
use crate::base::storage::Size;
use crate::detect::ranking::Ranking;

/// The log odds of a hypothesis that has been dropped, or was never born.
pub(super) const DEAD: f64 = f64::NEG_INFINITY;

#[derive(Clone, Copy)]
pub(super) struct Rules<T> {
    pub lower: T,
    pub upper: T,
    /// The lead over every other fault that isolates one.
    pub margin: T,
    pub lifetime: Lifetime,
    /// The first row in which hypotheses are born.
    pub first_birth: u64,
    pub after_alarm: AfterAlarm,
}

/// How long hypotheses live.
#[derive(Clone, Copy)]
pub(super) struct Lifetime {
    pub window: u64,
    pub elder: bool,
}

/// A fault's best hypothesis.
#[derive(Clone, Copy)]
pub(super) struct Lead<T> {
    pub onset: u64,
    pub log_odds: T,
}

/// What a bank must be able to do after an alarm.
pub(super) trait Sequel<T> {
    fn stop(&mut self);
    /// Makes the best hypothesis of `fault` the reference.
    fn follow(&mut self, fault: usize, lead: Lead<T>);
    fn drop_hypotheses(&mut self);
}

impl Lifetime {
    /// The onset of the hypothesis that leaves the window before row `index`.
    #[inline(always)]
    pub fn leaving(self, index: u64) -> Option<u64> {
        index.checked_sub(self.window)
    }

    /// The first row that the hypothesis of `onset` does not take in the window.
    #[inline(always)]
    pub fn end(self, onset: u64) -> u64 {
        onset + self.window
    }

    /// Whether the hypothesis that leaves takes the elder's slot. Old hypotheses of one fault
    /// converge to the same filter, so only the best of them matters.
    #[inline(always)]
    pub fn replaces_elder<T: Real>(self, leaving: T, elder: T) -> bool {
        self.elder && leaving > elder
    }
}

/// λ after a row with this log-likelihood `ratio`: Semoushin (6) and (7).
#[inline(always)]
pub(super) fn add_evidence<V: Lanes>(log_odds: V, ratio: V, lower: V) -> V {
    // A filter that overflows has NaN or minus infinity here, and is dropped with the rest.
    (log_odds + ratio).if_greater(lower, log_odds + ratio, V::of(DEAD))
}

impl<T: Real> Lead<T> {
    /// Whether this hypothesis is alive and better than the `best` so far. Of equals, the older is.
    pub fn beats(self, best: Option<Self>) -> bool {
        let Some(best) = best else { return self.log_odds > T::of(DEAD) };
        self.log_odds > best.log_odds || (self.log_odds == best.log_odds && self.onset < best.onset)
    }
}

impl<T: Real> Rules<T> {
    #[inline(always)]
    pub fn gives_birth(&self, index: u64) -> bool {
        index >= self.first_birth
    }

    /// A bit for each lane whose λ is too low to alarm.
    #[inline(always)]
    pub fn quiet_lanes<V: Lanes<Real = T>>(&self, log_odds: V) -> u64 {
        V::splat(self.upper).greater_bits(log_odds)
    }

    #[inline(always)]
    pub fn alarms_at(&self, log_odds: T) -> bool {
        self.quiet_lanes(log_odds) == 0
    }

    /// Lists the faults whose leads are within the margin of the best, and returns the best.
    pub fn rank<K: Size>(
        &self,
        candidates: &mut Ranking<K>,
        lead: impl Fn(usize) -> Option<Lead<T>>,
    ) -> Option<(usize, Lead<T>)> {
        candidates.rank(self.margin, |fault| Some(lead(fault)?.log_odds));
        let best = *candidates.first()?;
        Some((best, lead(best)?))
    }

    /// Does what follows an alarm for `fault`.
    pub fn after_alarm(&self, bank: &mut impl Sequel<T>, fault: usize, lead: Lead<T>) {
        match self.after_alarm {
            AfterAlarm::Stop => bank.stop(),
            AfterAlarm::Restart => {}
            AfterAlarm::Follow => bank.follow(fault, lead),
        }
        bank.drop_hypotheses();
    }
}
