//! A model as the filters see it at the present row.

use super::{Feed, Gain, Motion, Row, Sensor, Workspace};
use crate::base::archive::{Archive, Place};
use crate::base::lanes::{Lanes, Real};
use crate::base::linalg::{copy, copy_lane};
use crate::base::shape::{Dims, SMALL, Shape, specialized};
use crate::model::{Matrices, Model};

/// A model with its [`Motion`] and [`Sensor`], which are worked out anew only when they change.
///
/// All but `model` and `before` follow from those two and the row, so a refused row harms nothing.
#[derive(Clone)]
pub(crate) struct Plant<V: Lanes, S: Shape> {
    pub model: Matrices<V, S>,
    pub motion: Motion<V, S>,
    pub sensor: Sensor<V, S>,
    /// The sensor of the latest row that was taken.
    pub before: Sensor<V, S>,
    motion_is_stale: bool,
    sensor_is_stale: bool,
    /// Whether `sensor` may differ from `before` in more than `z`.
    sensor_is_new: bool,
}

impl<V: Lanes, S: Shape> Plant<V, S> {
    /// A plant with `model` in every lane.
    pub fn new(model: &Model<V::Real, S>) -> Self {
        let shape = model.shape();
        let mut plant = Self {
            model: Matrices::zeros(shape),
            motion: Motion::new(shape),
            sensor: Sensor::new(shape),
            before: Sensor::new(shape),
            motion_is_stale: true,
            sensor_is_stale: true,
            sensor_is_new: true,
        };
        plant.model.assign(model, Place::Shared);
        plant
    }

    /// Puts a model of the same shape in force from the next row.
    pub fn set_model(&mut self, model: &Model<V::Real, S>, place: Place) {
        self.model.assign(model, place);
        self.invalidate();
    }

    fn invalidate(&mut self) {
        (self.motion_is_stale, self.sensor_is_stale) = (true, true);
    }

    /// Forgets the row before.
    pub fn reset(&mut self) {
        self.before.prepare(&self.model, |_| false);
        self.before.z.fill(V::of(0.0));
        self.invalidate();
    }

    /// Gets ready for the covariance work of a row with the channels that `is_seen` picks.
    pub fn prepare(
        &mut self,
        first_row: bool,
        is_seen: impl Fn(usize) -> bool,
        work: &mut Workspace<V, S>,
    ) {
        let same_channels =
            self.sensor.seen.iter().enumerate().all(|(j, &seen)| seen == is_seen(j));
        if self.sensor_is_stale || !same_channels {
            self.sensor.prepare(&self.model, is_seen);
            (self.sensor_is_stale, self.sensor_is_new) = (false, true);
        }
        if first_row {
            self.motion.stand_still();
        } else if self.motion_is_stale {
            self.motion.prepare(&self.model, &self.before, work);
            self.motion_is_stale = false;
        }
    }

    /// Gets ready for a full row that follows the latest one.
    pub fn prepare_full(&mut self, work: &mut Workspace<V, S>) {
        self.prepare(false, |_| true, work);
    }

    /// Gets ready for `row`, in all respects.
    #[inline(always)]
    pub fn load(
        &mut self,
        dims: Dims,
        row: Row<V::Real>,
        feed: &Feed<V::Real, S>,
        work: &mut Workspace<V, S>,
    ) {
        let (Some(y), Some(u)) = (row.y.get(..dims.m), row.u.get(..dims.p)) else { return };
        if row.general {
            self.prepare(
                feed.rows == 0,
                |j| y.get(j).is_some_and(|value| !value.is_missing()),
                work,
            );
        }
        self.motion.load(dims, &self.model, &feed.input, &self.before);
        self.sensor.load(dims, &self.model, y, u, row.general);
    }

    /// The mean work of the loaded row on `x`, and its log-likelihood. `newborn` is a lane and its
    /// predicted state, where that does not follow from the plant's own motion.
    #[inline(always)]
    pub fn filter(
        &self,
        dims: Dims,
        x: &mut [V],
        gain: &Gain<V, S>,
        newborn: Option<(usize, &[V])>,
        scratch: &mut [V],
    ) -> V {
        let mut registers = [V::of(0.0); SMALL];
        let next = dims.state_buffer(&mut registers, scratch);
        self.motion.predict(dims, x, next);
        if let Some((lane, predicted)) = newborn {
            copy_lane(next, lane, predicted);
        }
        let loglik = gain.correct(dims, &self.sensor, next, |_, _| {});
        copy(&mut x[..dims.n], next);
        loglik
    }

    /// The same for loops that are not unrolled, so that they share one set of unrolled copies.
    #[inline(never)]
    pub fn filter_shared(&self, x: &mut [V], gain: &Gain<V, S>, scratch: &mut [V]) -> V {
        specialized!(states, V, self.model.shape, |dims| self.filter(dims, x, gain, None, scratch))
    }

    /// Makes the loaded row the row before.
    #[inline(always)]
    pub fn commit(&mut self, row: Row<V::Real>) {
        if row.general && self.sensor_is_new {
            self.before.copy_from(&self.sensor);
            self.sensor_is_new = false;
            self.motion_is_stale |= self.motion.correlated;
        } else {
            core::mem::swap(&mut self.before.z, &mut self.sensor.z);
        }
    }

    pub fn transfer(&mut self, archive: &mut Archive, place: Place) {
        self.before.transfer(archive, place);
        if archive.is_loading() {
            self.invalidate();
        }
    }
}
