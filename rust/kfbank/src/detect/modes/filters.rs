//! The modes' filters, side by side in lanes.

use crate::base::archive::{Archive, Place};
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::{List, Size, list, zeros};
use crate::filter::{Feed, Form, Plant, Row, Track, Workspace};
use crate::{Error, Model};

/// Mode `i` is in lane `i % lanes` of block `i / lanes`. Spare lanes repeat the last mode.
#[derive(Clone)]
pub struct Filters<V: Lanes, S: Shape, K: Size> {
    count: usize,
    plants: List<Plant<V, S>, K>,
    pub(super) tracks: List<Track<V, S>, K>,
    /// The staged row's log-likelihoods.
    pub(super) loglik: List<V, K>,
    pub(super) work: Workspace<V, S>,
}

impl<V: Lanes, S: Shape, K: Size> Filters<V, S, K> {
    pub(super) fn new(models: &[Model<V::Real, S>], form: Form) -> Result<Self, Error> {
        let (first, count) = (models.first().ok_or(Error::Models)?, models.len());
        let (shape, blocks) = (first.shape(), K::nearest(count.div_ceil(V::COUNT)));
        let fits = K::nearest(count).value() == count && blocks.value() == count.div_ceil(V::COUNT);
        if !fits || models.iter().any(|model| model.shape() != shape) {
            return Err(Error::Models);
        }
        let mut filters = Self {
            count,
            plants: list(blocks, Plant::new(first)),
            tracks: list(blocks, Track::new(shape)),
            loglik: zeros(blocks),
            work: Workspace::new(shape, form),
        };
        for (mode, model) in models.iter().enumerate() {
            filters.replace_model(mode, model);
        }
        Ok(filters)
    }

    fn place(&self, mode: usize) -> Place {
        let lane = mode % V::COUNT;
        if mode + 1 == self.count { Place::Onward(lane) } else { Place::Lane(lane) }
    }

    pub(super) fn replace_model(&mut self, mode: usize, model: &Model<V::Real, S>) -> bool {
        let place = self.place(mode);
        let plant = self.plants.get_mut(mode / V::COUNT).filter(|_| mode < self.count);
        plant.map(|plant| plant.set_model(model, place)).is_some()
    }

    pub(super) fn reset(&mut self) {
        for (plant, track) in self.plants.iter_mut().zip(self.tracks.iter_mut()) {
            plant.reset();
            track.reset(plant, &mut self.work);
        }
    }

    /// Works out `row` on the side, and returns whether every likelihood is finite.
    #[inline(always)]
    pub(super) fn stage(&mut self, dims: Dims, row: Row<V::Real>, feed: &Feed<V::Real, S>) -> bool {
        let mut worst = V::of(0.0);
        for (block, plant) in self.plants.iter_mut().enumerate() {
            plant.load(dims, row, feed, &mut self.work);
            let loglik = self.tracks[block].stage(dims, row, plant, &mut self.work);
            (self.loglik[block], worst) = (loglik, loglik.mul_add(V::of(0.0), worst));
        }
        worst.all_finite()
    }

    #[inline(always)]
    pub(super) fn commit(&mut self, row: Row<V::Real>) {
        for (block, plant) in self.plants.iter_mut().enumerate() {
            self.tracks[block].commit(row, &mut self.work);
            plant.commit(row);
        }
    }

    pub(super) fn enter_steady_path(&mut self) -> bool {
        let steady = self.tracks.iter().all(Track::is_settled);
        for plant in self.plants.iter_mut().filter(|_| steady) {
            plant.prepare_full(&mut self.work);
        }
        steady
    }

    pub(super) fn transfer(&mut self, archive: &mut Archive) {
        archive.constant(self.work.form as u64);
        archive.constant(self.count as u64);
        let mut lanes = V::COUNT as u64;
        archive.word(&mut lanes);
        for mode in 0..self.count {
            let place = self.place(mode);
            self.plants[mode / V::COUNT].transfer(archive, place);
            self.tracks[mode / V::COUNT].transfer(archive, place);
        }
        // A block settles as one, so blocks that are packed anew must settle anew.
        for track in self.tracks.iter_mut().filter(|_| lanes != V::COUNT as u64) {
            track.settling.restart();
        }
    }
}
