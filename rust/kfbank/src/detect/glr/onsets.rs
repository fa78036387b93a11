//! The hypotheses of one fault, by age.

use super::signature::{Direction, Response};
use crate::base::archive::{Archive, Place};
use crate::base::footprint::reals;
use crate::base::lanes::Real;
use crate::base::linalg::{add_scaled, inverse_or_zero, row, row_mut};
use crate::base::shape::{Dims, Shape};
use crate::base::storage::{Grid, List, Size, zeros};
use crate::filter::{Gain, ModelCache};

/// Entry `a` is the hypothesis that the fault began `a` rows ago.
///
/// All but `evidence` is free of the data. So once the filter has been settled for a whole window
/// it stops changing, and is its own table for the steady path.
#[derive(Clone)]
pub(super) struct Onsets<T: Real, S: Shape, W: Size> {
    shape: S,
    /// The filter's error per unit size.
    errors: Grid<T, W, S::N>,
    /// For each channel, the innovation per unit size over the innovation's variance.
    weights: Grid<T, S::M, W>,
    /// Willsky and Jones's C, which is the inverse variance of the size, and `1 / 2C`.
    pub information: List<T, W>,
    half_variance: List<T, W>,
    /// Their d. The size is `d / C`, and the log-likelihood ratio `d² / 2C`.
    pub evidence: List<T, W>,
}

impl<T: Real, S: Shape, W: Size> Onsets<T, S, W> {
    pub fn array_bytes(Dims { n, m, .. }: Dims, window: usize) -> usize {
        reals::<T>(window * (n + m + 3))
    }

    pub fn new(shape: S, room: W) -> Self {
        Self {
            shape,
            errors: Grid::zeros(room, shape.states()),
            weights: Grid::zeros(shape.outputs(), room),
            information: zeros(room),
            half_variance: zeros(room),
            evidence: zeros(room),
        }
    }

    #[inline(always)]
    pub fn error(&self, age: usize) -> &[T] {
        row(&self.errors, age.min(self.evidence.len() - 1), Dims::of(self.shape).n)
    }

    /// The data-free work of a row, for the first `ages` hypotheses.
    pub fn advance_signatures(
        &mut self,
        ages: usize,
        first_row: bool,
        direction: &Direction<T, S>,
        cache: &ModelCache<T, S>,
        gain: &Gain<T, S>,
        response: &mut Response<T, S>,
    ) {
        let (Dims { n, m, .. }, room) = (Dims::of(self.shape), self.evidence.len());
        for age in (0..ages.min(room)).rev() {
            let younger = age.checked_sub(1);
            response.predict(cache, younger.map(|age| self.error(age)));
            response.push(cache, first_row, direction, direction.signature.profile(T::count(age)));
            response.correct(cache, gain, row_mut(&mut self.errors, age, n));
            let mut information = younger.map_or(T::of(0.0), |age| self.information[age]);
            for j in 0..m {
                let weight = response.innovations[j] * gain.precision(j);
                self.weights[j * room + age] = weight;
                information = weight.mul_add(response.innovations[j], information);
            }
            self.information[age] = information;
            self.half_variance[age] = inverse_or_zero(information) * T::of(0.5);
        }
    }

    /// Takes a row's innovations into the first `live` hypotheses, and returns their largest ratio.
    #[inline(always)]
    pub fn advance(&mut self, live: usize, innovations: &[T]) -> T {
        let room = self.evidence.len();
        let evidence = &mut self.evidence[..live.min(room)];
        let Some(older) = evidence.len().checked_sub(1) else { return T::of(0.0) };
        evidence.copy_within(..older, 1);
        evidence[0] = T::of(0.0);
        for j in 0..innovations.len() {
            add_scaled(evidence, innovations[j], row(&self.weights, j, room));
        }
        // Four running maxima need not wait for each other.
        let mut best = [T::of(0.0); 4];
        let (evidence, half_variance) =
            (evidence.as_chunks::<4>().0, self.half_variance.as_chunks::<4>().0);
        let whole = 4 * evidence.len();
        for chunk in 0..evidence.len().min(half_variance.len()) {
            let (evidence, half_variance) = (&evidence[chunk], &half_variance[chunk]);
            for i in 0..4 {
                best[i] = (evidence[i] * half_variance[i] * evidence[i]).larger(best[i]);
            }
        }
        (whole..live.min(room))
            .fold(best[0].larger(best[1]).larger(best[2].larger(best[3])), |best, age| {
                self.ratio(age).larger(best)
            })
    }

    #[inline(always)]
    pub fn ratio(&self, age: usize) -> T {
        *self.evidence.at(age) * *self.half_variance.at(age) * *self.evidence.at(age)
    }

    pub fn transfer(&mut self, archive: &mut Archive, ages: usize, live: usize) {
        let (Dims { n, m, .. }, room) = (Dims::of(self.shape), self.evidence.len());
        archive.values(&mut self.errors[..ages * n], Place::Shared);
        for j in 0..m {
            archive.values(&mut row_mut(&mut self.weights, j, room)[..ages], Place::Shared);
        }
        archive.values(&mut self.information[..ages], Place::Shared);
        archive.values(&mut self.half_variance[..ages], Place::Shared);
        archive.values(&mut self.evidence[..live], Place::Shared);
    }
}
