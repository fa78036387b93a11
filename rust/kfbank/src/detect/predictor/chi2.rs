//! The chi-square rule: on healthy data the gap has covariance exactly `P̃ - P`.

use nalgebra::Const;

use super::lookback::Lookback;
use crate::base::chi_square;
use crate::base::footprint::{reals, values};
use crate::base::lanes::Real;
use crate::base::linalg::{add_scaled, clear, copy, factor_with_pivots, row};
use crate::base::shape::{Dims, NByN, PerState, SMALL, Shape};
use crate::base::storage::{Grid, List, Size, list, zeros};
use crate::filter::Workspace;

/// The most horizons of a range that are tested.
const MOST: usize = 4;

/// One horizon, and a factor of its gap's covariance.
#[derive(Clone)]
struct Whitener<T: Real, S: Shape> {
    horizon: usize,
    terms: NByN<T, S>,
    /// Each term's inverse variance, and the state from which its size is read.
    precisions: PerState<T, S>,
    pivots: PerState<usize, S>,
    rank: usize,
}

#[derive(Clone)]
pub(crate) struct ChiSquare<T: Real, S: Shape> {
    whiteners: List<Whitener<T, S>, Const<MOST>>,
    count: usize,
    /// For rank `r + 1`, the factor that gives its chi-square the threshold's tail.
    scales: PerState<T, S>,
    /// Whether the factors are those of a frozen window.
    pub is_current: bool,
}

/// The rank that the statistic's scale is for: the most that the gap's covariance can have.
fn full_rank(dims: Dims, longest: usize) -> usize {
    dims.n.min(dims.m.saturating_mul(longest))
}

impl<T: Real, S: Shape> ChiSquare<T, S> {
    pub fn array_bytes(Dims { n, .. }: Dims) -> usize {
        MOST * (reals::<T>(n * n + n) + values::<usize>(n)) + reals::<T>(n)
    }

    pub fn new(shape: S, (shortest, longest): (usize, usize)) -> Self {
        let n = shape.states();
        let blank = Whitener {
            horizon: shortest,
            terms: Grid::zeros(n, n),
            precisions: zeros(n),
            pivots: list(n, 0),
            rank: 0,
        };
        let mut rule =
            Self { whiteners: list(Const, blank), count: 1, scales: zeros(n), is_current: false };
        for step in 1..MOST {
            let growth =
                libm::pow(longest as f64 / shortest as f64, step as f64 / (MOST - 1) as f64);
            let horizon = libm::round(shortest as f64 * growth) as usize;
            if horizon > rule.whiteners[rule.count - 1].horizon {
                rule.whiteners[rule.count].horizon = horizon;
                rule.count += 1;
            }
        }
        rule
    }

    /// The threshold at which the horizons together flag at most this share of healthy rows.
    pub fn level(&self, dims: Dims, longest: usize, rate: f64) -> f64 {
        chi_square::level(full_rank(dims, longest), libm::log(rate / self.count as f64))
    }

    pub fn set_threshold(&mut self, dims: Dims, longest: usize, threshold: f64) {
        for (rank, scale) in self.scales.iter_mut().enumerate() {
            *scale = T::of(chi_square::rescaling(rank + 1, full_rank(dims, longest), threshold));
        }
    }

    /// The shortest window that has any rows, and the longest.
    #[inline(always)]
    pub fn windows(&self) -> (usize, usize) {
        let window = |place: usize| self.whiteners[place.min(self.count - 1) % MOST].horizon - 1;
        (if window(0) > 0 { window(0) } else { window(1) }, window(MOST))
    }

    #[inline(never)]
    fn factor<H: Size>(&mut self, lookback: &Lookback<T, S, H>, work: &mut Workspace<T, S>) {
        // Directions weaker than this are mostly rounding. Leaving one out only lowers the rank.
        let weakest = if T::EPSILON < 1e-10 { 1e-10 } else { 1e-4 };
        for whitener in self.whiteners.iter_mut().take(self.count) {
            let Whitener { horizon, terms, precisions, pivots, rank } = whitener;
            clear(&mut work.right);
            lookback.add_covariance(*horizon, &mut work.right);
            copy(&mut work.left, &work.right);
            *rank = factor_with_pivots(
                &mut work.left,
                &work.right,
                terms,
                precisions,
                weakest,
                |term, state| pivots[term] = state,
            );
            precisions.iter_mut().take(*rank).for_each(|value| *value = T::of(1.0) / *value);
        }
    }

    /// Returns the largest `dᵀ (P̃ - P)⁺ d`, and notes its horizon.
    #[inline(always)]
    pub fn judge<H: Size>(
        &mut self,
        dims: Dims,
        lookback: &mut Lookback<T, S, H>,
        work: &mut Workspace<T, S>,
    ) -> T {
        if !self.is_current {
            self.factor(lookback, work);
        }
        let (n, mut best) = (dims.n, T::of(-1.0));
        let mut registers = [T::of(0.0); SMALL];
        let gap = dims.state_buffer(&mut registers, &mut work.first);
        for whitener in self.whiteners.iter().take(self.count) {
            lookback.write_gap(n, whitener.horizon, gap);
            let mut square = T::of(0.0);
            for term in 0..whitener.rank.min(n) {
                let size = gap.get(whitener.pivots[term]).copied().unwrap_or(T::of(0.0));
                add_scaled(gap, -size, row(&whitener.terms, term, n));
                square = (size * whitener.precisions[term]).mul_add(size, square);
            }
            let statistic = square * self.scales[whitener.rank.clamp(1, n) - 1];
            // A gap so large that it overflows is as significant as can be.
            let statistic = if statistic.is_missing() { T::of(f64::INFINITY) } else { statistic };
            if statistic > best {
                (best, lookback.horizon) = (statistic, whitener.horizon);
            }
        }
        best
    }
}
