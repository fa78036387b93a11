//! What a filter asks of a model: an affine map with noise, for each half of its step.

use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::filter::{Covariance, Motion, Sensor};

/// A model as one estimate sees it in one row, as far as the mean needs it.
///
/// A linear model lends the same maps to all its filters, and has nothing to linearise. Any other
/// fills maps of the estimate's own. It gets a `covariance` unless the gains are known beforehand.
pub(crate) trait Affine<V: Lanes, S: Shape> {
    /// Fits the motion around the estimate after the row before.
    #[inline(always)]
    fn linearise_motion(&mut self, _x: &[V], _covariance: Option<&Covariance<V, S>>) {}
    /// Fits the sensor around this row's prediction.
    #[inline(always)]
    fn linearise_sensor(&mut self, _x: &[V], _covariance: Option<&Covariance<V, S>>) {}
    /// `next = a x + forcing`.
    fn predict(&self, dims: Dims, x: &[V], next: &mut [V]);
    /// `H` and `z`, as in a [`Sensor`].
    fn measurement(&self) -> (&[V], &[V]);
}

/// The same with the noises, which covariance work needs.
pub(crate) trait AffineWithNoise<V: Lanes, S: Shape>: Affine<V, S> {
    fn motion(&self) -> &Motion<V, S>;
    fn sensor(&self) -> &Sensor<V, S>;
}
