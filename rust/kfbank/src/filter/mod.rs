//! The Kalman filter, in the parts that every detector is built from.
//!
//! Every row goes through [`step`]. It sees the model as a [`Motion`] and a [`Sensor`], which a
//! [`ModelCache`] keeps for a linear one. A [`Covariance`], in any [`Form`], turns those into a
//! [`Gain`], and the mean needs only the gain. An [`Estimator`] holds one filter's state, and stops
//! the covariance work once it has settled.

mod estimator;
mod feed;
pub(crate) mod forms;
mod gain;
mod kalman;
mod linearise;
pub(crate) mod mean;
mod nonlinear;
pub(crate) mod steady;
mod step;

pub(crate) use estimator::{Estimate, Estimator};
pub(crate) use feed::is_usable_input;
pub use feed::{Feed, Row};
pub use forms::Form;
pub(crate) use forms::{Covariance, Workspace};
pub(crate) use gain::{Gain, KnownGain};
pub use kalman::KalmanFilter;
pub(crate) use linearise::{Maps, MeanMaps, ModelCache, Motion, Sensor};
pub use nonlinear::NonlinearFilter;
#[cfg(feature = "alloc")]
pub use steady::fleet::{Streams, filter_streams};
pub(crate) use steady::settling::Settling;
pub(crate) use step::{GainSource, step};
