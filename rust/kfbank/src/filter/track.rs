//! One running filter in each lane.

use core::mem::swap;

use super::{Covariance, Form, Gain, Motion, Plant, Row, Sensor, Settling, Workspace};
use crate::base::archive::{Archive, Place};
use crate::base::lanes::Lanes;
use crate::base::linalg::copy;
use crate::base::shape::{Dims, PerState, SMALL, Shape};
use crate::base::storage::zeros;
use crate::model::Matrices;

/// A filter's state after a row.
#[derive(Clone)]
pub(crate) struct Estimate<V: Lanes, S: Shape> {
    pub x: PerState<V, S>,
    pub covariance: Covariance<V, S>,
    pub gain: Gain<V, S>,
}

impl<V: Lanes, S: Shape> Estimate<V, S> {
    pub fn new(shape: S) -> Self {
        Self {
            x: zeros(shape.states()),
            covariance: Covariance::new(shape),
            gain: Gain::new(shape),
        }
    }

    /// Goes back to the model's `x0` and `P0`.
    pub fn reset(&mut self, model: &Matrices<V, S>, work: &mut Workspace<V, S>) {
        copy(&mut self.x, &model.x0);
        self.covariance.set_dense(&model.p0, work);
        self.gain.clear();
    }

    /// The covariance work of the row after `before`. Overflow shows in the gain's likelihood.
    #[inline(always)]
    pub fn advance_covariance(
        &mut self,
        before: &Self,
        motion: &Motion<V, S>,
        sensor: &Sensor<V, S>,
        work: &mut Workspace<V, S>,
    ) {
        self.covariance.predict(Some(&before.covariance), motion, work);
        self.covariance.update(sensor, &mut self.gain, work);
        self.gain.peak = self.gain.peak + self.covariance.finiteness();
    }
}

/// A filter that takes a row in two moves: `stage` works it out on the side, and `commit` accepts
/// it. So a detector can refuse a row after it has seen the likelihood.
#[derive(Clone)]
pub(crate) struct Track<V: Lanes, S: Shape> {
    pub now: Estimate<V, S>,
    pub next: Estimate<V, S>,
    pub settling: Settling<V, S>,
}

impl<V: Lanes, S: Shape> Track<V, S> {
    pub fn new(shape: S) -> Self {
        let now = Estimate::new(shape);
        Self { next: now.clone(), now, settling: Settling::new(shape) }
    }

    /// Goes back to the model's `x0` and `P0`.
    pub fn reset(&mut self, plant: &Plant<V, S>, work: &mut Workspace<V, S>) {
        self.now.reset(&plant.model, work);
        self.settling.restart();
    }

    #[inline(always)]
    pub fn is_settled(&self) -> bool {
        self.settling.is_settled()
    }

    /// Whether `row` needs covariance work.
    #[inline(always)]
    pub fn is_moving(&self, row: Row<V::Real>) -> bool {
        row.general && !(row.regular && self.is_settled())
    }

    /// Works out `row`, for which `plant` is loaded, and returns its log-likelihood. That is finite
    /// only in lanes where all went well.
    #[inline(always)]
    pub fn stage(
        &mut self,
        dims: Dims,
        row: Row<V::Real>,
        plant: &Plant<V, S>,
        work: &mut Workspace<V, S>,
    ) -> V {
        if dims.unrolled {
            return self.stage_observed(dims, row, plant, work, |_| {}, |_, _| {});
        }
        let moving = self.is_moving(row);
        let Self { now, next, .. } = self;
        if moving {
            next.advance_covariance(now, &plant.motion, &plant.sensor, work);
        }
        copy(&mut next.x, &now.x);
        plant.filter_shared(
            &mut next.x,
            if moving { &next.gain } else { &now.gain },
            &mut work.first,
        )
    }

    /// The same, showing the predicted state, and each channel's innovation given those before it.
    #[inline(always)]
    pub fn stage_observed(
        &mut self,
        dims: Dims,
        row: Row<V::Real>,
        plant: &Plant<V, S>,
        work: &mut Workspace<V, S>,
        prediction: impl FnOnce(&[V]),
        innovation: impl FnMut(usize, V),
    ) -> V {
        if self.is_moving(row) {
            self.next.advance_covariance(&self.now, &plant.motion, &plant.sensor, work);
        }
        let gain = self.staged_gain(row);
        let mut registers = [V::of(0.0); SMALL];
        let x = dims.state_buffer(&mut registers, &mut work.first);
        plant.motion.predict(dims, &self.now.x, x);
        prediction(x);
        let loglik = gain.correct(dims, &plant.sensor, x, innovation);
        copy(&mut self.next.x[..dims.n], x);
        loglik
    }

    /// The gain of `row`, once it is staged.
    #[inline(always)]
    pub fn staged_gain(&self, row: Row<V::Real>) -> &Gain<V, S> {
        if self.is_moving(row) { &self.next.gain } else { &self.now.gain }
    }

    /// Accepts the staged row.
    #[inline(always)]
    pub fn commit(&mut self, row: Row<V::Real>, work: &mut Workspace<V, S>) {
        if !self.is_moving(row) {
            return swap(&mut self.now.x, &mut self.next.x);
        }
        swap(&mut self.now, &mut self.next);
        if row.regular {
            self.settling.observe(&self.now.covariance, &self.now.gain.weight, work);
        } else {
            self.settling.restart();
        }
    }

    /// Forms `P` after the latest row.
    pub fn write_dense(&self, dense: &mut [V], work: &Workspace<V, S>) {
        if self.is_settled() {
            copy(dense, &self.settling.dense);
        } else {
            self.now.covariance.write_dense(dense, work.form);
        }
    }

    /// Entry `(i, j)` of that `P`.
    #[inline(always)]
    pub fn dense_entry(&self, i: usize, j: usize, form: Form) -> V {
        if self.is_settled() {
            self.settling.dense[i * self.now.x.len() + j]
        } else {
            self.now.covariance.entry(i, j, form)
        }
    }

    pub fn transfer(&mut self, archive: &mut Archive, place: Place) {
        archive.values(&mut self.now.x, place);
        self.now.covariance.transfer(archive, place);
        self.settling.transfer(archive, place);
        self.now.gain.transfer(archive, place);
    }
}
