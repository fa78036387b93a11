//! Everything that can go wrong.

use core::fmt;

use crate::Field;

/// Why a call was refused. A refused row leaves the detector as it was.
///
/// ```
#[doc = white_noise!()]
/// let mut filter = KalmanFilter::new(&model, Form::Scalar);
/// assert_eq!(filter.step(&vector![f64::INFINITY]), Err(Error::InfiniteOutput { channel: 0 }));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// A matrix that every model needs was not given.
    Missing(Field),
    /// A matrix does not fit the model's sizes.
    WrongShape(Field),
    /// A matrix holds NaN or infinity.
    NotFinite(Field),
    /// A covariance is not symmetric and positive semidefinite, or `R` is not definite.
    NotCovariance(Field),
    /// The models of one detector differ in size, or their number does not fit it.
    Models,
    /// A setting is out of range. The text names it and gives the range.
    Setting(&'static str),
    /// No output ever shows a fault's direction.
    NeverShows {
        /// Its place in the list.
        fault: usize,
    },
    /// The outputs show a fault's direction as they show a mix of earlier ones.
    Indistinct {
        /// Its place in the list.
        fault: usize,
        /// The first of the others.
        other: usize,
    },
    /// The data is not a whole number of rows, or outputs and inputs differ in rows.
    RowLength,
    /// A measurement is infinite.
    InfiniteOutput {
        /// Its place in the row.
        channel: usize,
    },
    /// An input is NaN, infinite, or too large to be squared.
    NonFiniteInput {
        /// Its place in the row.
        input: usize,
    },
    /// The row made the filter overflow, or rounding destroyed its covariance.
    Numerical,
    /// The estimate's covariance is singular, so the predictor test's divergence rule is undefined.
    SingularEstimate,
    /// Saved state is damaged, of a later format, or from a detector of another design.
    SavedState,
    /// The equation of a state, or its derivative, gives NaN or infinity in the step into this row.
    UndefinedState {
        /// Its place in the state.
        state: usize,
    },
    /// The equation of a channel that this row has, or its derivative, gives NaN or infinity.
    UndefinedOutput {
        /// Its place in the row.
        channel: usize,
    },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Missing(field) => write!(f, "the model needs {field}"),
            Self::WrongShape(field) => write!(f, "{field} does not fit the model's sizes"),
            Self::NotFinite(field) => write!(f, "{field} is not finite in this precision"),
            Self::NotCovariance(Field::R) => {
                f.write_str("R is not symmetric and positive definite in this precision")
            }
            Self::NotCovariance(Field::N) => f.write_str("N is larger than Q and R allow"),
            Self::NotCovariance(field) => {
                write!(f, "{field} is not symmetric and positive semidefinite")
            }
            Self::Models => f.write_str("the models' sizes or number do not fit the detector"),
            Self::Setting(rule) => f.write_str(rule),
            Self::NeverShows { fault } => write!(f, "fault {fault} never shows in the outputs"),
            Self::Indistinct { fault, other } => {
                write!(f, "fault {fault} cannot be told apart from fault {other}")
            }
            Self::RowLength => f.write_str("the data's length does not fit the model's sizes"),
            Self::InfiniteOutput { channel } => write!(f, "channel {channel} is infinite"),
            Self::NonFiniteInput { input } => {
                write!(f, "input {input} is not finite, or too large")
            }
            Self::Numerical => {
                f.write_str("the filter overflowed, or rounding destroyed its covariance")
            }
            Self::SingularEstimate => {
                f.write_str("the estimate's covariance is singular, so the divergence is undefined")
            }
            Self::UndefinedState { state } => {
                write!(f, "f or its derivative gives no number for state {state}")
            }
            Self::UndefinedOutput { channel } => {
                write!(f, "h or its derivative gives no number for channel {channel}")
            }
            Self::SavedState => f.write_str(
                "the saved state is damaged, of a later format, or from another detector",
            ),
        }
    }
}

impl core::error::Error for Error {}

/// Fails with `rule` as the reason unless `condition` holds.
pub(crate) fn require(condition: bool, rule: &'static str) -> Result<(), Error> {
    if condition { Ok(()) } else { Err(Error::Setting(rule)) }
}
