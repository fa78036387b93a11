//! The extended and the unscented Kalman filter.

use nalgebra::allocator::Allocator;
use nalgebra::{DefaultAllocator, OMatrix, OVector};

use super::linearise::{Lineariser, Local};
use super::{Feed, Form, KalmanFilter, Row, is_usable_input};
use crate::base::archive::Archive;
use crate::base::footprint::{Empty, structs};
use crate::base::lanes::Real;
use crate::base::linalg::copy;
use crate::base::shape::{Dims, Shape};
use crate::detector::{Advance, Detector};
use crate::model::{Equations, NonlinearModel, wrap_angles};
use crate::{Error, Model};

/// A [`KalmanFilter`] whose model is linearised in each row, as the model's
/// [`Approximation`](crate::Approximation) says. [`Equations`] has an example.
///
/// It has no steady path, and [`set_model`](Detector::set_model) refuses every linear model.
#[derive(Clone)]
pub struct NonlinearFilter<T: Real, S: Shape, E> {
    filter: KalmanFilter<T, S>,
    lineariser: Lineariser<T, S, E>,
}

impl<T: Real, S: Shape, E: Equations<T>> NonlinearFilter<T, S, E> {
    /// A filter that starts from the model's `x0` and `P0`.
    pub fn new(model: &NonlinearModel<T, S, E>, form: Form) -> Self
    where
        E: Clone,
    {
        let filter = KalmanFilter::new(&model.noises, form);
        let (equations, periods) = (model.equations.clone(), model.periods.clone());
        let lineariser =
            Lineariser::new(equations, (model.approximation, form), periods, &filter.cache);
        Self { filter, lineariser }
    }

    /// The state estimate after the latest row.
    pub fn x(&self) -> OVector<T, S::N>
    where
        DefaultAllocator: Allocator<S::N>,
    {
        self.filter.x()
    }

    /// The covariance of that estimate.
    pub fn p(&self) -> OMatrix<T, S::N, S::N>
    where
        DefaultAllocator: Allocator<S::N, S::N>,
    {
        self.filter.p()
    }

    /// The state estimate after the latest row, without a copy.
    pub fn state(&self) -> &[T] {
        self.filter.state()
    }

    /// As [`KalmanFilter::write_covariance`].
    pub fn write_covariance(&self, out: &mut [T]) {
        self.filter.write_covariance(out);
    }

    /// As [`KalmanFilter::write_innovation`]. The innovation of an angle is wrapped.
    pub fn write_innovation(&self, out: &mut [T]) {
        self.filter.write_innovation(out);
    }

    /// Works out `row` on the side, as [`KalmanFilter::stage`] does.
    #[inline(never)]
    fn stage(&mut self, row: Row<T>) -> Option<T> {
        let KalmanFilter {
            feed,
            cache,
            estimator,
            work,
            staged_prediction,
            staged_innovations,
            ..
        } = &mut self.filter;
        let dims = Dims::of(feed.shape);
        let (y, u) = (row.y.get(..dims.m)?, row.u.get(..dims.p)?);
        let before = (feed.rows > 0).then_some(&*feed.input);
        let loglik = estimator.next.follow(
            dims,
            (&estimator.now, true),
            Local { lineariser: &mut self.lineariser, cache, before, y, u },
            work,
            |x| copy(&mut staged_prediction[..dims.n], x),
            |channel, value| staged_innovations[channel] = value,
        );
        wrap_angles(&mut estimator.next.x, &self.lineariser.periods.states);
        (loglik + self.lineariser.flaw()).all_finite().then_some(loglik)
    }
}

impl<T: Real, S: Shape, E: Equations<T>> Advance for NonlinearFilter<T, S, E> {
    type Lanes = T;
    type Sizes = S;
    const UNROLL: bool = false;

    #[inline(always)]
    fn feed(&self) -> &Feed<T, S> {
        &self.filter.feed
    }

    fn feed_mut(&mut self) -> &mut Feed<T, S> {
        &mut self.filter.feed
    }

    #[inline(always)]
    fn check<'a>(&self, y: &'a [T], u: &'a [T]) -> Result<Row<'a, T>, Error> {
        let row = self.feed().check(y, &[])?;
        let is_seen = |channel: usize| y.get(channel).is_some_and(|value| !value.is_missing());
        for (input, &value) in u.iter().enumerate() {
            let is_spared = || !self.lineariser.equations.needs_input(input, is_seen);
            if !(is_usable_input(value) || (value.is_missing() && is_spared())) {
                return Err(Error::NonFiniteInput { input });
            }
        }
        // No two rows have the same maps, so the covariance never counts as settled.
        Ok(Row { u, regular: false, ..row })
    }

    #[inline(always)]
    fn advance(&mut self, dims: Dims, row: Row<T>) -> bool {
        let Some(loglik) = self.stage(row) else { return false };
        self.filter.commit(dims, row, loglik);
        true
    }

    fn refusal(&self) -> Error {
        self.lineariser.refusal(&self.filter.cache)
    }

    fn enter_steady_path(&mut self) -> bool {
        false
    }

    fn fixed_bytes(&self) -> usize {
        let own = Lineariser::<T, S, E>::array_bytes(Dims::of(self.shape()));
        structs::<NonlinearFilter<T, Empty, E>>(1, self.filter.array_bytes() + own)
    }

    fn restart(&mut self) {
        self.lineariser.restore(&mut self.filter.cache);
        self.filter.restart();
    }

    fn replace_model(&mut self, _index: usize, _model: &Model<T, S>) -> bool {
        false
    }

    fn transfer(&mut self, archive: &mut Archive) {
        archive.constant(self.lineariser.approximation as u64);
        self.filter.transfer(archive);
    }
}

impl<T: Real, S: Shape, E: Equations<T>> Detector<T, S> for NonlinearFilter<T, S, E> {
    #[inline(always)]
    fn statistic(&self) -> T {
        self.filter.statistic()
    }
}
