//! The onset bank's settings.

use crate::Thresholds;
use crate::filter::Form;

/// What an onset bank does once it has alarmed.
///
/// ```
#[doc = white_noise!()]
/// let models = [model.clone(), model.edit().output_offset(&vector![6.0]).build()?];
/// let mut options = OnsetOptions::default();
/// options.after_alarm = AfterAlarm::Restart;
/// let mut bank = FixedOnsetBank::<f64, 1, 1, 0, 2, 7, 16>::new(&models, &options)?;
/// assert_eq!(bank.step(&vector![6.0])?.len(), 1);
/// assert_eq!(bank.step(&vector![6.0])?.len(), 1); // The same fault again.
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum AfterAlarm {
    /// Ends the test. Later rows are only checked and counted.
    Stop,
    /// Drops all hypotheses, and goes on with the nominal filter.
    Restart,
    /// Isolates the fault, makes it the reference, and looks for the next change, recovery too.
    #[default]
    Follow,
}

/// The settings of an [`OnsetBank`](crate::OnsetBank). Start from the default and change fields.
///
/// ```
#[doc = white_noise!()]
/// let models = [model.clone(), model.edit().output_offset(&vector![6.0]).build()?];
/// let mut options = OnsetOptions::default();
/// options.warmup = 10;
/// let mut bank = FixedOnsetBank::<f64, 1, 1, 0, 2, 7, 16>::new(&models, &options)?;
/// assert!(bank.step(&vector![6.0])?.is_empty());
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct OnsetOptions<'a> {
    /// A hypothesis is dropped at the lower level and alarms at the upper. Default: ±11.51, for
    /// α = β = 1e-5.
    pub thresholds: Thresholds,
    /// The rows that a hypothesis lives for. Default: all that a fixed-size bank has room for, or 31.
    pub window: Option<usize>,
    /// Whether the best hypothesis of each fault may outlive the window. Default: yes.
    pub elder: bool,
    /// What follows an alarm.
    pub after_alarm: AfterAlarm,
    /// The lead in log odds over every other fault that isolates one. Default: 7.
    pub margin: f64,
    /// The rows at the start in which no hypothesis is born. Default: 0.
    pub warmup: u64,
    /// The log odds that each fault's hypotheses start from. Default: none given, so all 0.
    pub log_prior: &'a [f64],
    /// The form of every filter.
    pub form: Form,
    /// With run-time sizes, the most ages that a gain table holds. Default: 1024.
    pub table_ages: usize,
}

impl Default for OnsetOptions<'_> {
    fn default() -> Self {
        let upper = libm::log(99_999.0);
        Self {
            thresholds: Thresholds { lower: -upper, upper },
            window: None,
            elder: true,
            after_alarm: AfterAlarm::default(),
            margin: 7.0,
            warmup: 0,
            log_prior: &[],
            form: Form::default(),
            table_ages: 1024,
        }
    }
}
