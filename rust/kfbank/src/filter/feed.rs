//! The stream of rows that all filters of a detector share.

use crate::Error;
use crate::base::archive::{Archive, Place};
use crate::base::lanes::Real;
use crate::base::linalg::copy;
use crate::base::shape::{Dims, PerInput, Shape};
use crate::base::storage::zeros;

/// How far a detector has come, and what it keeps of the row before.
#[derive(Clone)]
pub struct Feed<T: Real, S: Shape> {
    pub(crate) shape: S,
    /// The rows taken so far, which is the index of the next.
    pub(crate) rows: u64,
    /// The input of the row before.
    pub(crate) input: PerInput<T, S>,
    /// Whether the row before had every channel, under the models now in force.
    pub(crate) calm: bool,
    /// Whether the next row, if it has every channel, needs no covariance work.
    pub(crate) steady: bool,
}

/// One row of data, and how it is to be taken.
#[derive(Clone, Copy)]
pub struct Row<'a, T> {
    pub(crate) y: &'a [T],
    pub(crate) u: &'a [T],
    /// Whether this is the general path. A constant once inlined.
    pub(crate) general: bool,
    /// Whether no channel is missing.
    pub(crate) full: bool,
    /// Whether covariances take the same step as in any long run of full rows.
    pub(crate) regular: bool,
}

impl<'a, T: Real> Row<'a, T> {
    /// Whether nothing was measured.
    #[inline(always)]
    pub(crate) fn is_blank(self) -> bool {
        !self.full && self.y.iter().all(|value| value.is_missing())
    }

    /// A row that is assumed to be full and finite. If it is not, its likelihood will show that.
    #[inline(always)]
    pub(crate) fn steady(y: &'a [T], u: &'a [T]) -> Self {
        Self { y, u, general: false, full: true, regular: true }
    }
}

/// Whether an input can be squared. One that cannot would pass its own row, where `B` has no effect
/// yet, and then overflow every row after it.
#[inline(always)]
pub(crate) fn is_usable_input<T: Real>(value: T) -> bool {
    (value * value).all_finite()
}

impl<T: Real, S: Shape> Feed<T, S> {
    pub(crate) fn new(shape: S) -> Self {
        Self { shape, rows: 0, input: zeros(shape.inputs()), calm: false, steady: false }
    }

    pub(crate) fn reset(&mut self) {
        self.rows = 0;
        self.input.fill(T::of(0.0));
        self.disturb();
    }

    /// Notes that a model has changed.
    pub(crate) fn disturb(&mut self) {
        (self.calm, self.steady) = (false, false);
    }

    /// Checks a row for the general path.
    #[inline(always)]
    pub(crate) fn check<'a>(&self, y: &'a [T], u: &'a [T]) -> Result<Row<'a, T>, Error> {
        if let Some(channel) = y.iter().position(|value| value.abs() == T::of(f64::INFINITY)) {
            return Err(Error::InfiniteOutput { channel });
        }
        if let Some(input) = u.iter().position(|&value| !is_usable_input(value)) {
            return Err(Error::NonFiniteInput { input });
        }
        Ok(self.general(y, u))
    }

    /// A row for the general path, whose values have been checked.
    #[inline(always)]
    pub(crate) fn general<'a>(&self, y: &'a [T], u: &'a [T]) -> Row<'a, T> {
        let full = !y.iter().any(|value| value.is_missing());
        Row { y, u, general: true, full, regular: full && self.calm }
    }

    #[inline(always)]
    pub(crate) fn commit(&mut self, dims: Dims, row: Row<T>) {
        self.rows += 1;
        if let Some(u @ [_, ..]) = row.u.get(..dims.p) {
            copy(&mut self.input[..dims.p], u);
        }
        if row.general {
            self.calm = row.full;
        }
    }

    pub(crate) fn transfer(&mut self, archive: &mut Archive) {
        let Dims { n, m, p, .. } = Dims::of(self.shape);
        for size in [size_of::<T>(), n, m, p] {
            archive.constant(size as u64);
        }
        archive.count(&mut self.rows);
        archive.values(&mut self.input, Place::Shared);
        archive.flag(&mut self.calm);
    }
}
