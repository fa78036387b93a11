//! The Kalman filter, in the parts that every detector is built from.
//!
//! Covariance work is apart from mean work. A [`Plant`] turns a model into this row's [`Motion`]
//! and [`Sensor`]; a [`Covariance`], in any [`Form`], turns those into a [`Gain`]; and the mean
//! needs only the gain. A [`Track`] ties them together, and stops the covariance work once settled.

mod bierman;
mod carlson;
mod covariance;
mod feed;
#[cfg(feature = "alloc")]
mod fleet;
mod gain;
pub(crate) mod joseph;
mod kalman;
mod lifted;
pub(crate) mod mean;
mod motion;
mod plant;
mod potter;
pub(crate) mod scalar;
mod sensor;
mod settling;
mod track;
mod vector;

pub use covariance::Form;
pub(crate) use covariance::{Covariance, Workspace};
pub(crate) use feed::is_usable_input;
pub use feed::{Feed, Row};
#[cfg(feature = "alloc")]
pub use fleet::{Streams, filter_streams};
pub(crate) use gain::Gain;
pub use kalman::KalmanFilter;
pub(crate) use lifted::{Lifted, apply, pack, unpack};
pub(crate) use motion::Motion;
pub(crate) use plant::Plant;
pub(crate) use sensor::Sensor;
pub(crate) use settling::Settling;
pub(crate) use track::{Estimate, Track};
