//! Models, and what a filter asks of one.

mod affine;
mod linear;

pub(crate) use affine::{Affine, AffineWithNoise};
pub(crate) use linear::Matrices;
pub use linear::{Field, Model, ModelBuilder};
