//! The one step of every filter: linearise, predict, linearise, correct.

use super::Covariance;
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::model::Affine;

/// Where a step's gain comes from: a covariance that moves with model `M`, or a table.
pub(crate) trait GainSource<V: Lanes, S: Shape, M> {
    /// The covariance as far as it has come, unless the gain is known beforehand.
    #[inline(always)]
    fn covariance(&self) -> Option<&Covariance<V, S>> {
        None
    }
    /// `P ← A P Aᵀ + Q`.
    #[inline(always)]
    fn predict(&mut self, _model: &M) {}
    /// Takes the row's channels into `P`, and finds the gain.
    #[inline(always)]
    fn update(&mut self, _model: &M) {}
    /// Turns the prediction `x` into the estimate, and returns the row's log-likelihood. `observe`
    /// gets each channel's innovation, given the channels before it.
    fn correct(&mut self, dims: Dims, model: &M, x: &mut [V], observe: impl FnMut(usize, V)) -> V;
}

/// Takes the estimate `before` through one row into `x`, and returns the row's log-likelihood. That
/// is finite only in lanes where all went well.
#[inline(always)]
pub(crate) fn step<V: Lanes, S: Shape, M: Affine<V, S>>(
    dims: Dims,
    mut model: M,
    mut gains: impl GainSource<V, S, M>,
    (before, x): (&[V], &mut [V]),
    on_prediction: impl FnOnce(&mut [V]),
    on_innovation: impl FnMut(usize, V),
) -> V {
    model.linearise_motion(before, gains.covariance());
    gains.predict(&model);
    model.predict(dims, before, x);
    on_prediction(x);

    model.linearise_sensor(x, gains.covariance());
    gains.update(&model);
    gains.correct(dims, &model, x, on_innovation)
}
