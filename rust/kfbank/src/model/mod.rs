//! Models, and what a filter asks of one.

mod affine;
mod linear;
pub(crate) mod nonlinear;
#[cfg(feature = "alloc")]
pub(crate) mod program;
#[cfg(feature = "alloc")]
pub(crate) mod traced;

pub(crate) use affine::{Affine, AffineWithNoise};
pub(crate) use linear::Matrices;
pub use linear::{Field, Model, ModelBuilder};
pub use nonlinear::{Approximation, Equations, NonlinearModel};
pub(crate) use nonlinear::{Periods, wrap_angles};
