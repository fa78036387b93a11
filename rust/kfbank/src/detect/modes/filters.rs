//! The modes' filters, side by side in lanes.

use crate::base::archive::{Archive, Place};
use crate::base::footprint::{Empty, reals, structs};
use crate::base::lanes::Lanes;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::{List, Size, list, zeros};
use crate::filter::{Estimator, Feed, Form, ModelCache, Row, Workspace};
use crate::{Error, Model};

/// Mode `i` is in lane `i % lanes` of block `i / lanes`. Spare lanes repeat the last mode.
#[derive(Clone)]
pub struct Filters<V: Lanes, S: Shape, K: Size> {
    count: usize,
    caches: List<ModelCache<V, S>, K>,
    pub(super) estimators: List<Estimator<V, S>, K>,
    /// The staged row's log-likelihoods.
    pub(super) loglik: List<V, K>,
    pub(super) work: Workspace<V, S>,
}

impl<V: Lanes, S: Shape, K: Size> Filters<V, S, K> {
    pub(super) fn array_bytes(dims: Dims, modes: usize) -> usize {
        structs::<ModelCache<V::Real, Empty>>(modes, ModelCache::<V, S>::array_bytes(dims))
            + structs::<Estimator<V::Real, Empty>>(modes, Estimator::<V, S>::array_bytes(dims))
            + reals::<V>(modes)
            + Workspace::<V, S>::array_bytes(dims)
    }

    pub(super) fn new(models: &[Model<V::Real, S>], form: Form) -> Result<Self, Error> {
        let (first, count) = (models.first().ok_or(Error::Models)?, models.len());
        let (shape, blocks) = (first.shape(), K::nearest(count.div_ceil(V::COUNT)));
        let fits = K::nearest(count).value() == count && blocks.value() == count.div_ceil(V::COUNT);
        if !fits || models.iter().any(|model| model.shape() != shape) {
            return Err(Error::Models);
        }
        let mut filters = Self {
            count,
            caches: list(blocks, ModelCache::new(first)),
            estimators: list(blocks, Estimator::new(shape)),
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
        let cache = self.caches.get_mut(mode / V::COUNT).filter(|_| mode < self.count);
        cache.map(|cache| cache.set_model(model, place)).is_some()
    }

    pub(super) fn reset(&mut self) {
        for (cache, estimator) in self.caches.iter_mut().zip(self.estimators.iter_mut()) {
            cache.reset();
            estimator.reset(&cache.model, &mut self.work);
        }
    }

    /// Works out `row` on the side, and returns whether every likelihood is finite.
    #[inline(always)]
    pub(super) fn stage(&mut self, dims: Dims, row: Row<V::Real>, feed: &Feed<V::Real, S>) -> bool {
        let mut worst = V::of(0.0);
        for (block, cache) in self.caches.iter_mut().enumerate() {
            cache.load(dims, row, feed, &mut self.work);
            let loglik = self.estimators[block].stage(dims, row, cache.maps(), &mut self.work);
            (self.loglik[block], worst) = (loglik, loglik.mul_add(V::of(0.0), worst));
        }
        worst.all_finite()
    }

    #[inline(always)]
    pub(super) fn commit(&mut self, row: Row<V::Real>) {
        for (block, cache) in self.caches.iter_mut().enumerate() {
            self.estimators[block].commit(row, &mut self.work);
            cache.commit(row);
        }
    }

    pub(super) fn enter_steady_path(&mut self) -> bool {
        let steady = self.estimators.iter().all(Estimator::is_settled);
        for cache in self.caches.iter_mut().filter(|_| steady) {
            cache.prepare_full(&mut self.work);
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
            self.caches[mode / V::COUNT].transfer(archive, place);
            self.estimators[mode / V::COUNT].transfer(archive, place);
        }
        // A block settles as one, so blocks that are packed anew must settle anew.
        for estimator in self.estimators.iter_mut().filter(|_| lanes != V::COUNT as u64) {
            estimator.settling.restart();
        }
    }
}
