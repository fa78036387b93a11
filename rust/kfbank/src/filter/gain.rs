//! What the covariance work hands to the mean work.

use core::f64::consts::TAU;

use super::{Sensor, mean};
use crate::base::archive::{Archive, Place};
use crate::base::lanes::Lanes;
use crate::base::linalg::{clear, row_mut, set_scaled};
use crate::base::shape::{Dims, MByN, PerChannel, Shape};
use crate::base::storage::{Grid, zeros};

/// The gains of one row, for taking in one channel after another. A missing channel has zeros.
#[derive(Clone)]
pub(crate) struct Gain<V: Lanes, S: Shape> {
    /// A row for each channel.
    pub k: MByN<V, S>,
    /// `-1 / (2 s)` for each channel, with `s` the variance of its innovation.
    pub weight: PerChannel<V, S>,
    /// The log-likelihood of innovations that are all zero: `-Σ ln(2π s) / 2`.
    pub peak: V,
}

impl<V: Lanes, S: Shape> Gain<V, S> {
    pub fn new(shape: S) -> Self {
        let (n, m) = (shape.states(), shape.outputs());
        Self { k: Grid::zeros(m, n), weight: zeros(m), peak: V::of(0.0) }
    }

    #[inline(always)]
    pub fn clear(&mut self) {
        clear(&mut self.k);
        clear(&mut self.weight);
        self.peak = V::of(0.0);
    }

    /// Sets a channel from `P h`, the variance of its innovation and that of its noise.
    #[inline(always)]
    pub fn set_channel(&mut self, channel: usize, spread: &[V], variance: V, noise: V) {
        let inverse = V::of(1.0) / variance;
        set_scaled(row_mut(&mut self.k, channel, spread.len()), inverse, spread);
        self.set_variance(channel, (variance, inverse), noise);
    }

    /// The same but for `k`, from that variance and its inverse.
    #[inline(always)]
    pub fn set_variance(&mut self, channel: usize, (variance, inverse): (V, V), noise: V) {
        // An innovation is never quieter than its noise, unless rounding has destroyed P. The NaN
        // then reaches the likelihood, where the row is refused.
        let variance = variance.if_greater(noise * V::of(0.5), variance, V::of(f64::NAN));
        self.weight[channel] = inverse * V::of(-0.5);
        self.peak = (variance * V::of(TAU)).ln().mul_add(V::of(-0.5), self.peak);
    }

    /// The inverse variance of a channel's innovation, or 0 if the channel is missing.
    #[inline(always)]
    pub fn precision(&self, channel: usize) -> V {
        (self.weight[channel] * V::of(2.0)).abs()
    }

    /// The three parts, as the mean work takes them.
    #[inline(always)]
    pub fn parts(&self) -> (&[V], &[V], V) {
        (&self.k, &self.weight, self.peak)
    }

    /// Turns the prediction `x` into the estimate, and returns the row's log-likelihood.
    /// `observe` gets each channel's innovation, given the channels before it.
    #[inline(always)]
    pub fn correct(
        &self,
        dims: Dims,
        sensor: &Sensor<V, S>,
        x: &mut [V],
        observe: impl FnMut(usize, V),
    ) -> V {
        mean::correct(dims, x, (&sensor.h, &sensor.z), self.parts(), observe)
    }

    pub fn transfer(&mut self, archive: &mut Archive, place: Place) {
        archive.values(&mut self.k, place);
        archive.values(&mut self.weight, place);
        archive.values(core::slice::from_mut(&mut self.peak), place);
    }
}
