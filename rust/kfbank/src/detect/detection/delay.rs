//! Faults that take several rows to reach the outputs, and the state estimate that waits for them.

use super::split::{reach, rounding};
use crate::base::archive::{Archive, Place};
use crate::base::footprint::{reals, values};
use crate::base::lanes::Real;
use crate::base::linalg::{add_scaled, copy, dot, multiply, row, row_mut};
use crate::base::shape::{Dims, NByN, PerState, Shape};
use crate::base::storage::{Grid, List, Size, list};
use crate::model::Matrices;

/// The filter estimates the state less the faults that no output has shown yet. This adds each of
/// those back once it has been estimated.
#[derive(Clone)]
pub(super) struct Delay<T: Real, S: Shape, F: Size> {
    /// Each fault's detectability index θ, and its way through the state: `A^j F` in row `j`.
    pub indices: List<usize, F>,
    trails: List<NByN<T, S>, F>,
    /// The largest index, less one.
    pub lag: usize,
    /// Row `d` is the estimate of the state `d` rows ago.
    pending: NByN<T, S>,
}

impl<T: Real, S: Shape, F: Size> Delay<T, S, F> {
    pub fn array_bytes(Dims { n, .. }: Dims, faults: usize) -> usize {
        values::<usize>(faults) + reals::<T>((faults + 1) * n * n)
    }

    pub fn new(shape: S, faults: F) -> Self {
        let square = Grid::zeros(shape.states(), shape.states());
        Self {
            indices: list(faults, 1),
            trails: list(faults, square.clone()),
            lag: 0,
            pending: square,
        }
    }

    /// Follows `direction` until an output shows it, Volovyk (3), and returns where it then is.
    /// What has not shown after as many rows as there are states never will.
    pub fn follow(
        &mut self,
        fault: usize,
        direction: &[T],
        model: &Matrices<T, S>,
    ) -> Option<&[T]> {
        let Dims { n, m, .. } = Dims::of(model.shape);
        let trail = &mut self.trails[fault];
        copy(row_mut(trail, 0, n), direction);
        for steps in 0..n {
            let (done, rest) = trail.split_at_mut((steps + 1) * n);
            let now = row(done, steps, n);
            let exceeds_rounding =
                |weights: &[T]| dot(weights, now).abs() > rounding::<T>() * reach(weights, now);
            if (0..m).any(|j| exceeds_rounding(row(&model.c, j, n))) {
                (self.indices[fault], self.lag) = (steps + 1, self.lag.max(steps));
                return Some(row(trail, steps, n));
            }
            if let Some(next) = rest.get_mut(..n) {
                multiply(next, &model.a, now);
                // Rounding that was kept would pass for a path to the outputs.
                (0..n)
                    .filter(|&i| !exceeds_rounding(row(&model.a, i, n)))
                    .for_each(|i| next[i] = T::of(0.0));
            }
        }
        None
    }

    #[inline(always)]
    pub fn reset(&mut self, x0: &[T]) {
        for delay in 0..self.lag.min(x0.len() - 1) + 1 {
            copy(row_mut(&mut self.pending, delay, x0.len()), x0);
        }
    }

    /// Takes row `index`: the filter's state, and the estimates, with NaN for those unavailable.
    #[inline(never)]
    pub fn advance(&mut self, index: u64, x: &PerState<T, S>, estimates: &List<T, F>) {
        let n = x.len();
        self.pending.copy_within(..self.lag.min(n - 1) * n, n);
        copy(row_mut(&mut self.pending, 0, n), x);
        for (fault, &estimate) in estimates.iter().enumerate() {
            let theta = self.indices[fault].min(n);
            // A fault can enter no earlier than the step into row 1.
            let is_known = estimate.all_finite() && index >= theta as u64;
            for delay in 1..if is_known { theta } else { 0 } {
                let trail = row(&self.trails[fault], (theta - 1 - delay).min(n - 1), n);
                add_scaled(row_mut(&mut self.pending, delay.min(n - 1), n), estimate, trail);
            }
        }
    }

    /// The estimate of the state `lag` rows ago.
    #[inline(always)]
    pub fn state(&self, n: usize) -> &[T] {
        row(&self.pending, self.lag.min(n - 1), n)
    }

    pub fn transfer(&mut self, archive: &mut Archive, n: usize) {
        archive.values(&mut self.pending[..(self.lag + 1) * n], Place::Shared);
    }
}
