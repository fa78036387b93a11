//! The nonlinear model: equations, with the noises and the start of a linear one.

use nalgebra::Dim;

use super::{Field, Model, ModelBuilder};
use crate::base::elementary::wrap;
use crate::base::lanes::{Lanes, Real};
use crate::base::shape::{PerChannel, PerState, Shape};
use crate::base::storage::zeros;
use crate::error::{Error, require};

/// A plant's equations in numbers of type `V`, which for one filter is `f32` or `f64`.
///
/// Parameters are fields of the type that implements this. The borrows are exclusive only so that
/// it can keep scratch memory: the same arguments must give the same results. Slices have the
/// model's sizes, and matrices go row after row. NaN or infinity in a result refuses the row.
///
/// ```
/// use kfbank::{Detector, Equations, Fixed, Form, Model, NonlinearFilter};
/// use nalgebra::{matrix, vector};
///
/// /// A constant, seen through its square.
/// #[derive(Clone)]
/// struct Squared;
///
/// impl Equations<f64> for Squared {
///     fn f(&mut self, x: &[f64], _u: &[f64], next: &mut [f64], jacobian: Option<&mut [f64]>) {
///         next[0] = x[0];
///         if let Some(jacobian) = jacobian {
///             jacobian[0] = 1.0;
///         }
///     }
///     fn h(&mut self, x: &[f64], _u: &[f64], y: &mut [f64], jacobian: Option<&mut [f64]>) {
///         y[0] = x[0] * x[0];
///         if let Some(jacobian) = jacobian {
///             jacobian[0] = 2.0 * x[0];
///         }
///     }
/// }
///
/// let one = matrix![1.0];
/// let noises = Model::builder(Fixed::<1, 1>).q(&matrix![0.0]).r(&one).x0(&one).p0(&one);
/// let mut filter = NonlinearFilter::new(&noises.build_nonlinear(Squared)?, Form::Scalar);
/// filter.step(&vector![2.0])?;
/// assert!((filter.state()[0] - 1.4).abs() < 1e-12);
/// # Ok::<(), kfbank::Error>(())
/// ```
pub trait Equations<V: Lanes> {
    /// Writes the state that follows `x` under the inputs `u`. An extended filter also asks for
    /// the `jacobian` by `x`, which comes filled with zeros. An unscented one never does.
    fn f(&mut self, x: &[V], u: &[V::Real], next: &mut [V], jacobian: Option<&mut [V]>);

    /// Writes what the channels show of `x`, and the `jacobian` as for [`f`](Self::f).
    fn h(&mut self, x: &[V], u: &[V::Real], y: &mut [V], jacobian: Option<&mut [V]>);

    /// If `Q` depends on the inputs of `f`, writes it and returns true. Its lower triangle counts.
    fn q(&mut self, _u: &[V::Real], _q: &mut [V]) -> bool {
        false
    }

    /// The same for `R` and the inputs of `h`.
    fn r(&mut self, _u: &[V::Real], _r: &mut [V]) -> bool {
        false
    }

    /// Whether a row with the channels that `is_seen` picks must have this input. It need not if
    /// only missing channels read it, and then it may be NaN.
    fn needs_input(&self, _input: usize, _is_seen: impl Fn(usize) -> bool) -> bool {
        true
    }
}

/// How a filter fits an affine map to the equations, anew in each row.
///
/// ```
/// assert_eq!(kfbank::Approximation::default(), kfbank::Approximation::Extended);
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Approximation {
    /// The tangent at the estimate.
    #[default]
    Extended,
    /// The regression on the `2n` points of the cubature rule. What it leaves adds to the noise.
    Unscented,
}

/// A nonlinear model with Gaussian noise, from [`ModelBuilder::build_nonlinear`]. [`Equations`] has
/// an example.
///
/// ```text
/// x[k] = f(x[k-1], u[k-1]) + state_offset + w[k]       w ~ N(0, Q)
/// y[k] = h(x[k],   u[k])   + output_offset + v[k]      v ~ N(0, R)
/// ```
#[derive(Clone)]
pub struct NonlinearModel<T: Real, S: Shape, E> {
    pub(crate) equations: E,
    /// The noises, offsets and start. Its other matrices are zero.
    pub(crate) noises: Model<T, S>,
    pub(crate) approximation: Approximation,
    pub(crate) periods: Periods<T, S>,
}

/// The period at which each state and channel wraps, or 0 for one that is no angle.
#[derive(Clone)]
pub(crate) struct Periods<T: Real, S: Shape> {
    pub states: PerState<T, S>,
    pub channels: PerChannel<T, S>,
}

impl<T: Real, S: Shape> ModelBuilder<T, S> {
    /// Makes a nonlinear model with these noises, offsets and start. It needs `Q`, `R` and `P0`;
    /// where the equations give `Q` or `R`, any valid one will do.
    ///
    /// # Errors
    ///
    /// As for [`build`](Self::build), or `A`, `B`, `C`, `D` or `N` is other than zero.
    pub fn build_nonlinear<E: Equations<T>>(
        self,
        equations: E,
    ) -> Result<NonlinearModel<T, S, E>, Error> {
        let noises = self.without(Field::A).without(Field::C).build()?;
        for field in [Field::A, Field::B, Field::C, Field::D, Field::N] {
            let is_zero = noises.entries(field).iter().all(|&entry| entry == T::of(0.0));
            require(is_zero, "a nonlinear model has no A, B, C, D or N")?;
        }
        let shape = noises.shape();
        let periods = Periods { states: zeros(shape.states()), channels: zeros(shape.outputs()) };
        Ok(NonlinearModel { equations, noises, approximation: Approximation::Extended, periods })
    }
}

impl<T: Real, S: Shape, E> NonlinearModel<T, S, E> {
    /// The model's sizes.
    pub fn shape(&self) -> S {
        self.noises.shape()
    }

    /// The same model, for filters that use `approximation`.
    #[must_use]
    pub fn with_approximation(self, approximation: Approximation) -> Self {
        Self { approximation, ..self }
    }

    /// The same model with angles: each state's and each channel's period, or 0 for one that does
    /// not wrap. States and innovations then stay within half a period of zero.
    ///
    /// # Errors
    ///
    /// If a list has the wrong length, or a period is negative or not finite.
    pub fn with_periods(mut self, states: &[T], channels: &[T]) -> Result<Self, Error> {
        let shape = self.shape();
        require(
            (states.len(), channels.len()) == (shape.states().value(), shape.outputs().value())
                && states.iter().chain(channels).all(|&p| p >= T::of(0.0) && p.all_finite()),
            "each state and each channel needs a finite period of 0 or more",
        )?;
        self.periods.states.copy_from_slice(states);
        self.periods.channels.copy_from_slice(channels);
        Ok(self)
    }
}

/// Brings each of `values` that has a period to within half of it from zero.
#[inline(always)]
pub fn wrap_angles<V: Lanes>(values: &mut [V], periods: &[V::Real]) {
    for (value, &period) in values.iter_mut().zip(periods) {
        *value = wrap(*value, period);
    }
}
