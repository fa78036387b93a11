//! The onset bank of Semoushin, Tsyganova and Kulikova: one filter for each fault and onset.

mod block;
mod decide;
mod frame;
mod framed;
mod offsets;
mod options;
mod pool;
mod skim;
mod states;
pub(crate) mod steady;
mod stretch;
mod table;

use nalgebra::Const;
#[cfg(feature = "alloc")]
use nalgebra::Dyn;

use self::block::DEAD;
pub use self::options::{AfterAlarm, OnsetOptions};
use self::pool::{Lead, Lifetime, Pool, Reference, Resumed};
use self::stretch::Stretch;
use self::table::Scratch;
use super::ranking::Ranking;
use crate::base::archive::{Archive, Place};
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Fixed, Shape};
use crate::base::storage::{List, Size, list};
use crate::detector::{Advance, Alarm, Detector};
use crate::error::require;
use crate::filter::{Covariance, Feed, Plant, Row, Track, Workspace};
use crate::{Error, Model, Thresholds};

/// An [`OnsetBank`] with no heap: `N` states, `M` channels and `U` inputs; `MODELS` models with the
/// nominal one; a window of up to `WINDOW` rows; gain tables of up to `AGES` entries.
pub type FixedOnsetBank<
    T,
    const N: usize,
    const M: usize,
    const U: usize,
    const MODELS: usize,
    const WINDOW: usize,
    const AGES: usize,
> = OnsetBank<T, Fixed<N, M, U>, Const<MODELS>, Const<WINDOW>, Const<AGES>>;

/// An [`OnsetBank`] that takes the memory it needs at construction.
#[cfg(feature = "alloc")]
pub type HeapOnsetBank<V, S> = OnsetBank<V, S, Dyn, Dyn, Dyn>;

/// Finds which fault of a catalogue began, and at which row.
///
/// At each row, each fault gets a new hypothesis that it begins there: a copy of the reference
/// filter that runs on the fault's model. The statistic is the largest log-likelihood ratio.
/// Model 0 is the nominal one.
///
/// `V` is the lane type, `K` the number of models, `W` the room for a window and `A` that for a
/// gain table. Tables that are too short cost time, never accuracy.
///
/// ```
/// use nalgebra::{matrix, vector};
/// use kfbank::{Detector, Fixed, FixedOnsetBank, Model, OnsetOptions};
///
/// let (zero, one) = (matrix![0.0], matrix![1.0]);
/// let nominal = Model::builder(Fixed::<1, 1>).a(&zero).c(&zero).q(&one).r(&one).p0(&one).build()?;
/// let jump = nominal.edit().output_offset(&vector![3.0]).build()?;
/// let mut bank = FixedOnsetBank::<f32, 1, 1, 0, 2, 7, 16>::new(&[nominal, jump], &OnsetOptions::default())?;
/// bank.run(&[0.0, 0.0, 0.0, 0.0, 3.0, 3.0], &[], |_| {})?;
/// let alarm = bank.step(&vector![3.0])?[0]; // Each faulty row adds 4.5.
/// assert_eq!((alarm.index, alarm.onset, alarm.fault), (6, Some(4), Some(1)));
/// # Ok::<(), kfbank::Error>(())
/// ```
#[derive(Clone)]
pub struct OnsetBank<V: Lanes, S: Shape, K: Size, W: Size, A: Size> {
    lower: V::Real,
    upper: V::Real,
    margin: V::Real,
    lifetime: Lifetime,
    warmup: u64,
    after_alarm: AfterAlarm,

    feed: Feed<V::Real, S>,
    plants: List<Plant<V, S>, K>,
    /// The filters of the reference, and of its rivals in a contest.
    tracks: List<Track<V, S>, K>,
    pools: List<Pool<V, S, W, A>, K>,
    work: Scratch<V, S>,
    stretch: Stretch<V::Wide>,
    /// Whether every fault has a frame that matches the tables, and whether they are in use.
    frames_fit: bool,
    framed: bool,
    /// The model that hypotheses are born from and measured against.
    reference: usize,
    /// The latest model to have been isolated. Outside a contest it is the reference.
    isolated: usize,
    /// While a change is not isolated, the reference before that change.
    former: Option<usize>,
    /// In a contest, each model's onset and log odds against the reference.
    rivals: List<Option<Lead<V::Real>>, K>,
    stopped: bool,

    statistic: V::Real,
    alarm: Option<Alarm<V::Real>>,
    candidates: Ranking<K>,
}

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> OnsetBank<V, S, K, W, A> {
    /// A bank for the nominal model, which comes first and gives `x0` and `P0`, and the faults.
    ///
    /// # Errors
    ///
    /// [`Error::Models`] unless there are `K` models of one shape, at least two; or
    /// [`Error::Setting`] for an option out of range.
    pub fn new(models: &[Model<V::Real, S>], options: &OnsetOptions) -> Result<Self, Error> {
        let count = K::nearest(models.len());
        let [nominal, _, ..] = models else { return Err(Error::Models) };
        let shape = nominal.shape();
        if count.value() != models.len() || models.iter().any(|model| model.shape() != shape) {
            return Err(Error::Models);
        }
        let (lower, upper) = options.thresholds.checked()?;
        let margin = V::Real::of(options.margin);
        require(
            options.margin >= 0.0 && margin.all_finite(),
            "margin must be finite and at least 0",
        )?;
        let priors = options.log_prior;
        require(
            priors.is_empty() || priors.len() + 1 == models.len(),
            "log_prior needs one value for each fault",
        )?;
        let Thresholds { lower: dropped, upper: alarming } = options.thresholds;
        require(
            priors.iter().all(|&odds| odds == DEAD || (dropped < odds && odds < alarming)),
            "log_prior must lie between the two thresholds, or be minus infinity",
        )?;
        let window = options.window.or(W::try_to_usize()).unwrap_or(31);
        require((1..=1 << 30).contains(&window), "window must be from 1 to 2^30")?;
        let lifetime = Lifetime { window: window as u64, elder: options.elder };
        let blocks = W::nearest(lifetime.blocks(V::COUNT));
        require(
            blocks.value() >= lifetime.blocks(V::COUNT),
            "window is longer than this bank has room for",
        )?;
        let useful_ages = lifetime.ages(V::COUNT).min(options.table_ages as u64) as usize;
        // A frame needs the gains' final values, however short a hypothesis's life.
        let ages = A::nearest(if Self::FRAMES { options.table_ages } else { useful_ages });
        let framed_ages = if Self::FRAMES { useful_ages } else { 0 };

        let stretch = Stretch::new(Self::FRAMES.then(|| Dims::of(shape)), blocks.value());

        let mut bank = Self {
            lower,
            upper,
            margin,
            lifetime,
            warmup: options.warmup,
            after_alarm: options.after_alarm,
            feed: Feed::new(shape),
            plants: list(count, Plant::new(nominal)),
            tracks: list(count, Track::new(shape)),
            pools: list(
                count,
                Pool::new(
                    shape,
                    lifetime,
                    blocks,
                    ages,
                    framed_ages,
                    stretch.draft(Dims::of(shape)),
                ),
            ),
            work: Scratch {
                filter: Workspace::new(shape, options.form),
                newborn: Covariance::new(shape),
            },
            stretch,
            frames_fit: false,
            framed: false,
            reference: 0,
            isolated: 0,
            former: None,
            rivals: list(count, None),
            stopped: false,
            statistic: lower,
            alarm: None,
            candidates: Ranking::new(count),
        };
        for (plant, model) in bank.plants.iter_mut().zip(models) {
            plant.set_model(model, Place::Shared);
        }
        for (pool, &odds) in bank.pools.iter_mut().skip(1).zip(priors) {
            pool.log_prior = V::Real::of(odds);
        }
        bank.restart();
        Ok(bank)
    }

    /// The model now taken to be in force: the latest to have been isolated.
    pub fn in_force(&self) -> usize {
        self.isolated
    }

    /// The reference filter's state estimate after the latest row.
    pub fn state(&self) -> impl Iterator<Item = V::Real> {
        self.tracks.at(self.reference).now.x.iter().map(|entry| entry.lane(0))
    }

    /// Shows the steady path's numbers, each with its model and name, for an export. Returns false
    /// if the bank is not on that path.
    #[doc(hidden)]
    pub fn show_tables(&self, mut show: impl FnMut(usize, &'static str, &[V])) -> bool {
        for (model, (plant, pool)) in self.plants.iter().zip(self.pools.iter()).enumerate() {
            let Plant { motion, sensor, .. } = plant;
            let (entry, gains) = pool.tables();
            let own = core::slice::from_ref(&self.tracks[model].now.gain);
            for (name, values) in [
                ("a", &*motion.a),
                ("carry", &motion.carry),
                ("h", &sensor.h),
                ("mixing", &sensor.mixing),
                ("entry_a", &entry.a),
                ("entry_carry", &entry.carry),
            ] {
                show(model, name, values);
            }
            for gain in if model == self.reference { own } else { gains } {
                show(model, "k", &gain.k);
                show(model, "weight", &gain.weight);
                show(model, "peak", &[gain.peak]);
            }
        }
        self.feed.steady
    }

    /// Whether the tables are built and describe the next full row.
    fn tables_hold(&self) -> bool {
        self.feed.calm && self.tracks.at(self.reference).is_settled()
    }

    /// Calls `visit` for the pool of each model but the reference.
    fn for_each_pool(
        &mut self,
        mut visit: impl FnMut(&mut Pool<V, S, W, A>, &Plant<V, S>, Reference<V, S>, &mut Scratch<V, S>),
    ) {
        let reference = Reference {
            plant: self.plants.at(self.reference),
            track: self.tracks.at(self.reference),
        };
        for (model, (pool, plant)) in self.pools.iter_mut().zip(self.plants.iter()).enumerate() {
            if model != self.reference {
                visit(pool, plant, reference, &mut self.work);
            }
        }
    }

    fn prepare_full(&mut self) {
        for plant in self.plants.iter_mut() {
            plant.prepare_full(&mut self.work.filter);
        }
    }

    #[inline(never)]
    fn build_tables(&mut self) {
        self.prepare_full();
        self.for_each_pool(Pool::build_table);
        if Self::FRAMES {
            self.build_frames();
        }
    }

    /// Gives every hypothesis its own covariance, while the plants still match the tables.
    #[inline(never)]
    fn leave_tables(&mut self) {
        self.leave_frames();
        if self.tables_hold() {
            self.prepare_full();
            let index = self.feed.rows;
            self.for_each_pool(|pool, plant, reference, work| {
                pool.leave_table(index, plant, reference, work)
            });
        }
    }

    /// Acts on the largest λ of the row just taken.
    #[inline(always)]
    fn conclude(&mut self, best: V::Real) {
        (self.statistic, self.alarm) = (best, None);
        if best >= self.upper || self.former.is_some() {
            self.decide(best);
        }
    }
}

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> Advance for OnsetBank<V, S, K, W, A> {
    type Lanes = V;
    type Sizes = S;
    const UNROLL: bool = Self::FRAMES;

    #[inline(always)]
    fn feed(&self) -> &Feed<V::Real, S> {
        &self.feed
    }

    fn feed_mut(&mut self) -> &mut Feed<V::Real, S> {
        &mut self.feed
    }

    #[inline(always)]
    fn advance(&mut self, dims: Dims, row: Row<V::Real>) -> bool {
        if row.general {
            self.advance_states(dims, row)
        } else if Self::FRAMES && self.framed {
            self.advance_framed(dims, row)
        } else {
            self.advance_steady_states(row)
        }
    }

    fn enter_steady_path(&mut self) -> bool {
        let pool_is_steady =
            |(model, pool): (usize, &Pool<V, S, W, A>)| model == self.reference || pool.is_steady();
        let steady = !self.stopped
            && self.tables_hold()
            && self.pools.iter().enumerate().all(pool_is_steady)
            && self
                .rivals
                .iter()
                .zip(self.tracks.iter())
                .all(|(rival, track)| rival.is_none() || track.is_settled());
        if steady {
            self.prepare_full();
        }
        steady
    }

    fn restart(&mut self) {
        self.feed.reset();
        self.plants.iter_mut().for_each(Plant::reset);
        self.pools.iter_mut().for_each(Pool::clear);
        self.tracks[0].reset(&self.plants[0], &mut self.work.filter);
        self.rivals.fill(None);
        (self.reference, self.isolated, self.former, self.stopped) = (0, 0, None, false);
        (self.statistic, self.alarm, self.framed) = (self.lower, None, false);
    }

    fn replace_model(&mut self, index: usize, model: &Model<V::Real, S>) -> bool {
        if index < self.plants.len() {
            self.leave_tables();
            self.plants[index].set_model(model, Place::Shared);
        }
        index < self.plants.len()
    }

    fn transfer(&mut self, archive: &mut Archive) {
        let count = self.plants.len();
        for setting in [
            self.work.filter.form as u64,
            count as u64,
            self.lifetime.window,
            self.lifetime.elder.into(),
        ] {
            archive.constant(setting);
        }
        self.feed.transfer(archive);
        archive.real(&mut self.statistic);
        archive.flag(&mut self.stopped);
        archive.index(&mut self.reference, count);
        archive.index(&mut self.isolated, count);
        if let Some(former) = archive.option(&mut self.former, 0) {
            archive.index(former, count);
        }
        for model in 0..count {
            self.plants[model].transfer(archive, Place::Shared);
            let blank = Lead { onset: 0, odds: V::Real::of(DEAD) };
            if let Some(rival) = archive.option(&mut self.rivals[model], blank) {
                archive.count(&mut rival.onset);
                archive.real(&mut rival.odds);
            }
            if model == self.reference || self.rivals[model].is_some() {
                self.tracks[model].transfer(archive, Place::Shared);
            }
        }
        let (mut lanes, mut had_frame) = (V::COUNT as u64, self.framed);
        archive.word(&mut lanes);
        archive.flag(&mut had_frame);
        if !archive.is_loading() {
            return self.for_each_pool(|pool, _, _, _| pool.save(archive, had_frame));
        }
        let (rows, table_holds) = (self.feed.rows, self.tables_hold());
        if table_holds {
            self.build_tables();
        }
        archive.require(!had_frame || (table_holds && self.former.is_none()));
        self.framed = had_frame && table_holds && self.frames_fit && lanes == V::COUNT as u64;
        let resumed = Resumed { rows, table_holds, had_frame, keeps_frame: self.framed, lanes };
        self.for_each_pool(|pool, plant, reference, work| {
            pool.load(archive, resumed, plant, reference, work)
        });
    }
}

impl<V: Lanes, S: Shape, K: Size, W: Size, A: Size> Detector<V::Real, S>
    for OnsetBank<V, S, K, W, A>
{
    #[inline(always)]
    fn statistic(&self) -> V::Real {
        self.statistic
    }

    #[inline(always)]
    fn alarms(&self) -> &[Alarm<V::Real>] {
        self.alarm.as_slice()
    }

    fn candidates(&self) -> &[usize] {
        if self.alarm.is_some() { &self.candidates } else { &[] }
    }
}
