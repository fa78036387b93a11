//! Residuals from the Kalman filter of any model.
//!
//! With `r` the innovations and `S` their covariance, a channel's residual alone is `rⱼ / √Sⱼⱼ`, and
//! together with the others it is `(S⁻¹ r)ⱼ / √(S⁻¹)ⱼⱼ`. Neither depends on the channels' order.

use super::{Predictor, Reading, Role};
use crate::Model;
use crate::base::archive::Archive;
use crate::base::footprint::{Empty, reals, structs};
use crate::base::lanes::Real;
use crate::base::linalg::{clear, copy, inverse_or_zero};
use crate::base::shape::{Dims, PerChannel, Shape};
use crate::base::storage::zeros;
use crate::detector::Advance;
use crate::filter::{Form, KalmanFilter, Row};

/// A filter that takes some of a row's channels.
#[derive(Clone)]
struct Partial<T: Real, S: Shape> {
    filter: KalmanFilter<T, S>,
    /// The staged row, with NaN for the channels left out, and its log-likelihood.
    y: PerChannel<T, S>,
    loglik: T,
    /// `1 / √Sⱼⱼ` and `1 / √(S⁻¹)ⱼⱼ`, and whether they are those of the settled filter.
    scales: [PerChannel<T, S>; 2],
    scales_are_final: bool,
    scratch: PerChannel<T, S>,
}

/// `y` as the filter is to take it.
#[inline(always)]
fn row_for<'a, T: Real, S: Shape>(
    filter: &KalmanFilter<T, S>,
    y: &'a [T],
    u: &'a [T],
) -> Row<'a, T> {
    let row = filter.feed.general(y, u);
    if row.full && filter.feed.steady { Row::steady(y, u) } else { row }
}

impl<T: Real, S: Shape> Partial<T, S> {
    fn new(model: &Model<T, S>, form: Form) -> Self {
        let blank = zeros(model.shape().outputs());
        Self {
            filter: KalmanFilter::new(model, form),
            y: blank.clone(),
            loglik: T::of(0.0),
            scales: [blank.clone(), blank.clone()],
            scales_are_final: false,
            scratch: blank,
        }
    }

    /// Works out `self.y`, and gives residuals to the readings that have `role`.
    #[inline(never)]
    fn stage(&mut self, u: &[T], readings: &mut [Reading<T>], role: Role) -> bool {
        let row = row_for(&self.filter, &self.y, u);
        let Some(loglik) = self.filter.stage_shared(row) else { return false };
        self.loglik = loglik;
        if !readings.iter().any(|reading| reading.role == role) {
            self.scales_are_final &= !self.filter.estimator.is_moving(row);
            return true;
        }
        let Self { filter, scales, scratch, .. } = self;
        let (dims, is_moving) = (Dims::of(filter.feed.shape), filter.estimator.is_moving(row));
        // The staged innovations are independent. Kind 0 makes `r` of them, and kind 1 `S⁻¹ r`.
        let transform = |filter: &mut KalmanFilter<T, S>, kind: usize, values: &mut [T]| {
            // Captured sizes would not be constants, and would leave paths to a panic.
            let dims = Dims::of(filter.feed.shape);
            if kind == 0 {
                return filter.recombine(dims, row, values);
            }
            for (j, value) in values.iter_mut().enumerate() {
                *value = *value * filter.estimator.staged_gain(row).precision(j);
            }
            filter.gradient(dims, row, values);
        };
        for (kind, scales) in scales.iter_mut().enumerate() {
            if is_moving || !self.scales_are_final {
                clear(scales);
                for unit in 0..dims.m {
                    clear(scratch);
                    let precision = filter.estimator.staged_gain(row).precision(unit);
                    scratch[unit] = inverse_or_zero(precision).sqrt();
                    transform(filter, kind, scratch);
                    for (sum, &value) in scales.iter_mut().zip(scratch.iter()) {
                        *sum = value.mul_add(value, *sum);
                    }
                }
                scales.iter_mut().for_each(|sum| *sum = inverse_or_zero(*sum).sqrt());
            }
            copy(scratch, &filter.staged_innovations);
            transform(filter, kind, scratch);
            for (reading, (&value, &scale)) in
                readings.iter_mut().zip(scratch.iter().zip(&**scales))
            {
                if reading.role == role {
                    reading.residuals[kind] = value * scale;
                }
            }
        }
        self.scales_are_final = !is_moving;
        true
    }

    fn commit(&mut self, u: &[T]) {
        let row = row_for(&self.filter, &self.y, u);
        self.filter.commit(Dims::of(self.filter.feed.shape), row, self.loglik);
    }
}

/// The clean filter and the full one of a [`ChannelBank`](super::ChannelBank).
#[derive(Clone)]
pub struct Filters<T: Real, S: Shape> {
    clean: Partial<T, S>,
    full: Partial<T, S>,
}

impl<T: Real, S: Shape> Filters<T, S> {
    pub(super) fn new(model: &Model<T, S>, form: Form) -> Self {
        Self { clean: Partial::new(model, form), full: Partial::new(model, form) }
    }

    fn both(&mut self) -> [&mut Partial<T, S>; 2] {
        [&mut self.clean, &mut self.full]
    }
}

impl<T: Real, S: Shape> Predictor<T, S> for Filters<T, S> {
    fn stage(&mut self, row: Row<T>, readings: &mut [Reading<T>]) -> bool {
        for ((clean, full), reading) in
            self.clean.y.iter_mut().zip(self.full.y.iter_mut()).zip(&*readings)
        {
            *full = reading.value;
            *clean = if reading.role == Role::Trusted { reading.value } else { T::of(f64::NAN) };
        }
        self.full.stage(row.u, readings, Role::InAlarm)
            && self.clean.stage(row.u, readings, Role::Trusted)
    }

    fn set_aside(&mut self, channel: usize, row: Row<T>, readings: &mut [Reading<T>]) -> bool {
        *self.clean.y.at_mut(channel) = T::of(f64::NAN);
        self.clean.stage(row.u, readings, Role::Trusted)
    }

    fn commit(&mut self, row: Row<T>, _: &[Reading<T>]) {
        self.clean.commit(row.u);
        self.full.commit(row.u);
    }

    fn prepare(&mut self) -> bool {
        for Partial { filter, .. } in self.both() {
            filter.feed.steady = filter.enter_steady_path();
        }
        self.clean.filter.feed.steady && self.full.filter.feed.steady
    }

    fn restart(&mut self) {
        for partial in self.both() {
            partial.filter.restart();
            partial.scales_are_final = false;
        }
    }

    fn replace_model(&mut self, model: &Model<T, S>) -> bool {
        for Partial { filter, .. } in self.both() {
            filter.replace_model(0, model);
            filter.feed.disturb();
        }
        true
    }

    fn transfer(&mut self, archive: &mut Archive) {
        self.both().into_iter().for_each(|partial| partial.filter.transfer(archive));
    }

    fn fixed_bytes(&self) -> usize {
        let Partial { filter, y, .. } = &self.clean;
        structs::<Partial<T, Empty>>(2, filter.array_bytes() + 4 * reals::<T>(y.len()))
    }
}
