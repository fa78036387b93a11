//! Gains by age, for hypotheses born from a settled reference filter.

use crate::base::lanes::{Lanes, vectorized};
use crate::base::shape::Shape;
use crate::base::storage::{List, Size, list};
use crate::filter::{Covariance, Gain, Motion, Plant, Settling, Workspace};

/// All that a hypothesis's covariance depends on.
#[derive(Clone, Copy)]
pub(super) struct Lineage<'a, V: Lanes, S: Shape> {
    /// The fault's plant, ready for the row.
    pub plant: &'a Plant<V, S>,
    /// The reference filter's covariance after the row before, or none if nothing is to be born.
    pub parent: Option<&'a Covariance<V, S>>,
    /// A newborn's first step, if it is not the plant's own: with correlated noise it follows a
    /// row that the reference model measured.
    pub entry: Option<&'a Motion<V, S>>,
}

impl<V: Lanes, S: Shape> Lineage<'_, V, S> {
    /// Takes a block's covariance through one row, in which the lane numbered `age` is born.
    #[inline(never)]
    pub fn advance(
        &self,
        age: u64,
        covariance: &mut Covariance<V, S>,
        gain: &mut Gain<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        let Scratch { filter, newborn, .. } = work;
        let (lane, parent) = (age as usize, self.parent.filter(|_| age < V::COUNT as u64));
        if let (Some(parent), None) = (parent, self.entry) {
            vectorized!(V, covariance.copy_lane(lane, parent));
        }
        covariance.predict(None, &self.plant.motion, filter);
        if let (Some(parent), Some(entry)) = (parent, self.entry) {
            newborn.predict(Some(parent), entry, filter);
            vectorized!(V, covariance.copy_lane(lane, newborn));
        }
        covariance.update(&self.plant.sensor, gain, filter);
    }
}

/// Scratch memory that all of a bank's hypotheses share.
#[derive(Clone)]
pub(super) struct Scratch<V: Lanes, S: Shape> {
    pub filter: Workspace<V, S>,
    pub newborn: Covariance<V, S>,
}

/// The gains that one block of hypotheses meets, row after row, while the reference is settled and
/// no channel is missing. Entry `a` serves a block whose lane 0 has age `a`, lane 1 age `a - 1`...
///
/// Covariances are not tabled. A block that leaves the table gets its own by a replay.
#[derive(Clone)]
pub(super) struct Table<V: Lanes, S: Shape, A: Size> {
    gains: List<Gain<V, S>, A>,
    length: usize,
    /// The covariance after the last entry.
    last: Covariance<V, S>,
    settling: Settling<V, S>,
    /// The replay: a covariance after `replayed` rows, and room for its gain.
    replay: (Covariance<V, S>, Gain<V, S>),
    replayed: u64,
}

impl<V: Lanes, S: Shape, A: Size> Table<V, S, A> {
    pub fn new(shape: S, ages: A) -> Self {
        Self {
            gains: list(ages, Gain::new(shape)),
            length: 0,
            last: Covariance::new(shape),
            settling: Settling::new(shape),
            replay: (Covariance::new(shape), Gain::new(shape)),
            replayed: 0,
        }
    }

    /// Fills the table until the gains settle or it is full.
    pub fn build(
        &mut self,
        parent: &Settling<V, S>,
        lineage: Lineage<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        (self.length, self.replayed) = (0, 0);
        self.settling.restart_from(parent);
        for (age, gain) in (0..).zip(self.gains.iter_mut()) {
            lineage.advance(age, &mut self.last, gain, work);
            self.length += 1;
            if self.length >= V::COUNT {
                self.settling.observe(&self.last, &gain.weight, &mut work.filter);
            }
            if self.settling.is_settled() {
                break;
            }
        }
    }

    pub fn gains(&self) -> &[Gain<V, S>] {
        self.gains.get(..self.length).unwrap_or_default()
    }

    /// The final gain and `P`, if the gains have settled.
    pub fn settled(&self) -> Option<(&Gain<V, S>, &[V])> {
        let gain = self.gains().last().filter(|_| self.settling.is_settled())?;
        Some((gain, &self.settling.dense))
    }

    /// Whether there are gains for every age up to `age`.
    #[inline(always)]
    pub fn covers(&self, age: u64) -> bool {
        self.settling.is_settled() || age < self.length as u64
    }

    /// The gain at an age that the table covers. The last entry serves all greater ages.
    #[inline(always)]
    pub fn gain(&self, age: u64) -> Option<&Gain<V, S>> {
        self.gains.get(age.min((self.length as u64).wrapping_sub(1)) as usize)
    }

    /// Whether the `alive` lanes of a block of this age have come to the table's last entry.
    pub fn has_caught_up(
        &self,
        age: u64,
        alive: u64,
        covariance: &Covariance<V, S>,
        gain: &Gain<V, S>,
        work: &mut Scratch<V, S>,
    ) -> bool {
        self.settling.is_settled()
            && age >= self.length as u64
            && self.settling.changed_lanes(covariance, &gain.weight, &mut work.filter) & alive == 0
    }

    /// The covariance of a tabled block after `rows` rows. Cheapest if asked in rising order.
    pub fn covariance_after(
        &mut self,
        rows: u64,
        lineage: Lineage<V, S>,
        work: &mut Scratch<V, S>,
    ) -> &Covariance<V, S> {
        if rows >= self.length as u64 {
            return &self.last;
        }
        let (covariance, gain) = &mut self.replay;
        for age in if rows < self.replayed { 0 } else { self.replayed }..rows {
            lineage.advance(age, covariance, gain, work);
        }
        self.replayed = rows;
        covariance
    }
}
