//! What makes a constant linear model fast once its covariance has settled.

#[cfg(feature = "alloc")]
pub(super) mod fleet;
pub(crate) mod lifted;
pub(super) mod settling;
