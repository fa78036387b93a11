//! An alarm from its start to its end.

use super::latch::Latch;
use crate::base::archive::Archive;
use crate::base::lanes::Real;

/// How a channel departs from its model.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChannelSymptom {
    /// It lies to one side of its prediction.
    Shift,
    /// It scatters too widely around its prediction.
    Noise,
    /// It is far outside its healthy range.
    Range,
    /// It repeats one value.
    Stuck,
}

impl ChannelSymptom {
    const ALL: [Self; 4] = [Self::Shift, Self::Noise, Self::Range, Self::Stuck];

    /// `"shift"`, `"noise"`, `"range"` or `"stuck"`.
    pub fn name(self) -> &'static str {
        ["shift", "noise", "range", "stuck"][self as usize]
    }
}

/// The rows that one alarm lasts. A relapse before the quiet rows are over belongs to it too.
///
/// ```
#[doc = white_noise!()]
/// let mut test = InnovationTest::new(&model, &InnovationOptions::new(Symptom::Row, 9.0))?;
/// test.run(&[0.0, 4.0, 5.0, 0.0], &[], |_| {})?;
/// assert_eq!(test.episode().map(|own| (own.start, own.end, own.peak)), Some((1, Some(3), 25.0)));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Episode<T> {
    /// The row of the alarm.
    pub start: u64,
    /// The first row that is no longer in alarm, once there is one.
    pub end: Option<u64>,
    /// The channel that was most to blame at the start.
    pub channel: usize,
    /// What it showed then.
    pub symptom: ChannelSymptom,
    /// The highest statistic.
    pub peak: T,
    /// Whether the quiet rows are over, so that it can change no more.
    pub is_final: bool,
}

/// Follows one statistic into and out of alarm.
#[derive(Clone, Copy)]
pub(crate) struct Watch<T> {
    latch: Latch,
    /// The present episode. A final one stays for the row in which it became so.
    pub episode: Option<Episode<T>>,
}

impl<T: Real> Watch<T> {
    pub fn new(quiet: u64) -> Self {
        Self { latch: Latch::new(quiet), episode: None }
    }

    pub fn reset(&mut self) {
        self.latch.reset();
        self.episode = None;
    }

    #[inline(always)]
    pub fn is_flagged(&self) -> bool {
        matches!(self.episode, Some(Episode { end: None, .. }))
    }

    /// Begins a row.
    #[inline(always)]
    pub fn forget_final(&mut self) {
        self.episode.take_if(|episode| episode.is_final);
    }

    /// Takes row `index`, and returns whether it raises an alarm. If it has `crossed` and there is
    /// no episode, the caller then has to [`begin`](Self::begin) one.
    #[inline(always)]
    pub fn observe(&mut self, index: u64, statistic: T, crossed: bool, is_quiet: bool) -> bool {
        let fires = self.latch.fires(crossed, is_quiet);
        if let Some(episode) = &mut self.episode {
            if crossed {
                (episode.end, episode.peak) = (None, episode.peak.larger(statistic));
            } else if is_quiet {
                episode.end = episode.end.or(Some(index));
            }
            episode.is_final = self.latch.is_armed();
        }
        fires
    }

    pub fn begin(&mut self, start: u64, channel: usize, symptom: ChannelSymptom, peak: T) {
        self.episode = Some(Episode { start, end: None, channel, symptom, peak, is_final: false });
    }

    /// State that was saved before there were episodes has the latch alone.
    pub fn transfer(&mut self, archive: &mut Archive, channels: usize, has_episode: bool) {
        self.latch.transfer(archive);
        if !has_episode {
            return;
        }
        let (symptom, peak) = (ChannelSymptom::Shift, T::of(0.0));
        let blank = Episode { start: 0, end: None, channel: 0, symptom, peak, is_final: false };
        let Some(episode) = archive.option(&mut self.episode, blank) else { return };
        archive.count(&mut episode.start);
        if let Some(end) = archive.option(&mut episode.end, 0) {
            archive.count(end);
        }
        archive.index(&mut episode.channel, channels);
        let mut symptom = episode.symptom as usize;
        archive.index(&mut symptom, ChannelSymptom::ALL.len());
        episode.symptom = ChannelSymptom::ALL[symptom];
        archive.real(&mut episode.peak);
        episode.is_final = self.latch.is_armed();
    }
}
