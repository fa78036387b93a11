//! A nonlinear model as one estimate sees it: affine maps that are fitted anew in each row.
//!
//! The maps go into a [`ModelCache`], where a linear model's would be. So whatever reads a filter's
//! [`Motion`] and [`Sensor`] serves both kinds of model.

use super::cubature::{Cubature, Fit, Triangle};
use super::{ModelCache, Motion, Sensor};
use crate::base::elementary::wrap;
use crate::base::footprint::reals;
use crate::base::lanes::{Lanes, Real};
use crate::base::linalg::{add_dot, add_scaled, clear, copy, dot, mirror, row};
use crate::base::shape::{Dims, MByM, PerChannel, PerState, Shape};
use crate::base::storage::{Grid, zeros};
use crate::filter::{Covariance, Form};
use crate::model::{Affine, AffineWithNoise, Approximation, Equations, Periods, wrap_angles};
use crate::{Error, Field};

/// The equations of a filter in each lane, and the room to linearise them.
#[derive(Clone)]
pub(crate) struct Lineariser<V: Lanes, S: Shape, E> {
    pub equations: E,
    pub approximation: Approximation,
    pub periods: Periods<V::Real, S>,
    form: Form,
    /// The model's own `R`. The cache's is that of the present row.
    r: MByM<V, S>,
    /// The predictions of the state and of the channels.
    next: PerState<V, S>,
    expected: PerChannel<V, S>,
    triangle: Triangle<V, S>,
    motion: Cubature<V, S, S::N>,
    sensor: Cubature<V, S, S::M>,
    /// NaN in the lanes where the row's `Q` or `R` is no covariance, and otherwise 0.
    q_flaw: V,
    r_flaw: V,
}

impl<V: Lanes, S: Shape, E: Equations<V>> Lineariser<V, S, E> {
    pub fn array_bytes(Dims { n, m, .. }: Dims) -> usize {
        reals::<V>(m * m + n + m)
            + reals::<V>(n + m)
            + Triangle::<V, S>::array_bytes(n)
            + Cubature::<V, S, S::N>::array_bytes(n, n)
            + Cubature::<V, S, S::M>::array_bytes(n, m)
    }

    /// `cache` is new, and holds the model's noises.
    pub fn new(
        equations: E,
        (approximation, form): (Approximation, Form),
        periods: Periods<V::Real, S>,
        cache: &ModelCache<V, S>,
    ) -> Self {
        let shape = cache.model.shape;
        Self {
            equations,
            approximation,
            periods,
            form,
            r: Grid::clone(&cache.model.r),
            next: zeros(shape.states()),
            expected: zeros(shape.outputs()),
            triangle: Triangle::new(shape),
            motion: Cubature::new(shape, shape.states()),
            sensor: Cubature::new(shape, shape.outputs()),
            q_flaw: V::of(0.0),
            r_flaw: V::of(0.0),
        }
    }

    /// Puts the model's own matrices back in `cache`, in place of the latest row's.
    pub fn restore(&self, cache: &mut ModelCache<V, S>) {
        copy(&mut cache.model.r, &self.r);
        clear(&mut cache.model.c);
    }

    /// What to add to the latest row's likelihood: NaN where a noise was unsound, and otherwise 0.
    /// Whatever else the equations got wrong has reached the likelihood by itself.
    #[inline(always)]
    pub fn flaw(&self) -> V {
        self.q_flaw + self.r_flaw
    }

    /// Why the likelihood of the latest row, whose maps are in `cache`, was not finite.
    pub fn refusal(&self, cache: &ModelCache<V, S>) -> Error {
        let Dims { n, m, .. } = Dims::of(cache.model.shape);
        let is_sound = |value: V, slopes: &[V]| {
            value.all_finite() && slopes.iter().all(|slope| slope.all_finite())
        };
        let state = (0..n).find(|&i| !is_sound(self.next[i], row(&cache.motion.a, i, n)));
        let channel = (0..m).find(|&j| {
            cache.sensor.seen[j] && !is_sound(self.expected[j], row(&cache.model.c, j, n))
        });
        match (state, channel) {
            (Some(state), _) => Error::UndefinedState { state },
            _ if !self.q_flaw.all_finite() => Error::NotCovariance(Field::Q),
            (_, Some(channel)) => Error::UndefinedOutput { channel },
            _ if !self.r_flaw.all_finite() => Error::NotCovariance(Field::R),
            _ => Error::Numerical,
        }
    }
}

/// One row of a nonlinear model, for [`step`](crate::filter::step), with a moving covariance.
pub(crate) struct Local<'a, V: Lanes, S: Shape, E> {
    pub lineariser: &'a mut Lineariser<V, S, E>,
    pub cache: &'a mut ModelCache<V, S>,
    /// The inputs of the row before. Row 0 has none, and no step into it.
    pub before: Option<&'a [V::Real]>,
    pub y: &'a [V::Real],
    pub u: &'a [V::Real],
}

impl<V: Lanes, S: Shape, E: Equations<V>> Affine<V, S> for Local<'_, V, S, E> {
    #[inline(always)]
    fn linearise_motion(&mut self, x: &[V], covariance: Option<&Covariance<V, S>>) {
        let (own, ModelCache { model, motion, .. }) = (&mut *self.lineariser, &mut *self.cache);
        let n = own.next.len();
        own.q_flaw = V::of(0.0);
        let Some(u) = self.before else {
            copy(&mut own.next, x);
            return motion.stand_still();
        };
        if own.equations.q(u, &mut motion.q) {
            mirror(&mut motion.q, n);
            own.q_flaw = own.triangle.flaw_of(&motion.q);
        } else {
            copy(&mut motion.q, &model.q);
        }
        if let (Approximation::Unscented, Some(covariance)) = (own.approximation, covariance) {
            own.triangle.factor(covariance, own.form);
            own.motion.fit(
                |point, next| own.equations.f(point, u, next, None),
                (x, &mut own.triangle),
                (&own.periods.states, true),
                Fit { mean: &mut own.next, slope: &mut motion.a, noise: &mut motion.q },
            );
        } else {
            clear(&mut motion.a);
            own.equations.f(x, u, &mut own.next, Some(&mut motion.a));
        }
        add_scaled(&mut own.next, V::of(1.0), &model.state_offset);
        wrap_angles(&mut own.next, &own.periods.states);
        motion.adopt(own.form, &mut own.triangle.scratch);
    }

    #[inline(always)]
    fn linearise_sensor(&mut self, x: &[V], covariance: Option<&Covariance<V, S>>) {
        let (own, model) = (&mut *self.lineariser, &mut self.cache.model);
        let Dims { n, m, .. } = Dims::of(model.shape);
        let (y, u) = (&self.y[..m], self.u);
        if own.equations.r(u, &mut model.r) {
            mirror(&mut model.r, m);
        } else {
            copy(&mut model.r, &own.r);
        }
        own.r_flaw = V::of(0.0);
        for j in 0..m {
            // Before the unscented filter's leftover can hide a variance that is not positive.
            if !y[j].is_missing() {
                own.r_flaw = model.r[j * m + j].if_greater(V::of(0.0), own.r_flaw, V::of(f64::NAN));
            }
        }
        if let (Approximation::Unscented, Some(covariance)) = (own.approximation, covariance) {
            own.triangle.factor(covariance, own.form);
            own.sensor.fit(
                |point, y| own.equations.h(point, u, y, None),
                (x, &mut own.triangle),
                (&own.periods.channels, false),
                Fit { mean: &mut own.expected, slope: &mut model.c, noise: &mut model.r },
            );
        } else {
            clear(&mut model.c);
            own.equations.h(x, u, &mut own.expected, Some(&mut model.c));
        }
        // A missing channel may have no number. The sensor reads nothing of it but this variance.
        for j in 0..m {
            if y[j].is_missing() {
                model.r[j * m + j] = V::of(1.0);
            }
        }
        self.cache.prepare_sensor(|j| y.get(j).is_some_and(|value| !value.is_missing()));

        // z = L⁻¹ (y - h(x) + C x), so that z - H x is the wrapped innovation.
        let ModelCache { model, sensor, .. } = &mut *self.cache;
        for j in 0..m {
            let variance = sensor.variance[j];
            own.r_flaw = variance.if_greater(
                V::of(0.0),
                own.r_flaw + variance * V::of(0.0),
                V::of(f64::NAN),
            );
            sensor.z[j] = if sensor.seen[j] {
                let innovation = V::splat(y[j]) - model.output_offset[j] - own.expected[j];
                let innovation = wrap(innovation, own.periods.channels[j]);
                add_dot(innovation, &x[..n], row(&model.c, j, n))
                    - dot(&sensor.z[..j], row(&sensor.mixing, j, m))
            } else {
                V::of(0.0)
            };
        }
    }

    /// The equations' own value: `a x + forcing` would lose digits to get back to it.
    #[inline(always)]
    fn predict(&self, dims: Dims, _x: &[V], next: &mut [V]) {
        copy(&mut next[..dims.n], &self.lineariser.next);
    }

    #[inline(always)]
    fn measurement(&self) -> (&[V], &[V]) {
        (&self.cache.sensor.h, &self.cache.sensor.z)
    }
}

impl<V: Lanes, S: Shape, E: Equations<V>> AffineWithNoise<V, S> for Local<'_, V, S, E> {
    #[inline(always)]
    fn motion(&self) -> &Motion<V, S> {
        &self.cache.motion
    }
    #[inline(always)]
    fn sensor(&self) -> &Sensor<V, S> {
        &self.cache.sensor
    }
}
