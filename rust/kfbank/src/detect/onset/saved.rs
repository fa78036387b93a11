//! Saving a pool's hypotheses one by one, so that they load into any number of lanes.

use core::slice::from_mut;

use super::block::Block;
use super::lineage::Scratch;
use super::linear::{Saved, Shortcut};
use super::pool::{Pool, Reference};
use super::rules::DEAD;
use crate::base::archive::{Archive, Place};
use crate::base::lanes::{Lanes, vectorized};
use crate::base::linalg::copy_lane;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::Size;
use crate::filter::ModelCache;

/// A saved hypothesis, but for its numbers.
#[derive(Default)]
struct Header {
    is_elder: bool,
    first_onset: u64,
    lane: usize,
    tabled: bool,
    as_offsets: bool,
}

impl Header {
    fn transfer(&mut self, archive: &mut Archive) {
        archive.flag(&mut self.is_elder);
        archive.count(&mut self.first_onset);
        archive.index(&mut self.lane, 64);
        archive.flag(&mut self.tabled);
        archive.flag(&mut self.as_offsets);
    }
}

fn transfer_numbers<V: Lanes, S: Shape>(
    block: &mut Block<V, S>,
    place: Place,
    archive: &mut Archive,
) {
    archive.values(from_mut(&mut block.log_odds), place);
    archive.values(&mut block.x, place);
    if block.shortcut == Shortcut::None {
        block.covariance.transfer(archive, place);
    }
}

/// Writes the live lanes. With `even_if_empty` it writes lane 0 in any case.
fn save_block<V: Lanes, S: Shape>(
    block: &mut Block<V, S>,
    is_elder: bool,
    even_if_empty: bool,
    archive: &mut Archive,
) {
    let alive = vectorized!(V, block.alive());
    let lanes = if alive == 0 { u64::from(even_if_empty) } else { alive };
    for lane in (0..V::COUNT).filter(|lane| lanes >> lane & 1 == 1) {
        archive.flag(&mut true);
        let Block { first_onset, shortcut, .. } = *block;
        let (tabled, as_offsets) = (shortcut != Shortcut::None, shortcut == Shortcut::Offsets);
        Header { is_elder, first_onset, lane, tabled, as_offsets }.transfer(archive);
        transfer_numbers(block, Place::Lane(lane), archive);
    }
}

impl<V: Lanes, S: Shape, W: Size, A: Size> Pool<V, S, W, A> {
    /// Writes the base if it is in use, then the hypotheses, oldest first.
    pub fn save(&mut self, archive: &mut Archive, saved: Saved) {
        self.shortcuts.transfer(archive, saved);
        save_block(&mut self.elder, true, false, archive);
        for (place, &at) in self.order.iter().take(self.live).enumerate() {
            if let Some(block) = self.blocks.get_mut(at as usize) {
                // The newest block decides the lanes of the hypotheses to come.
                save_block(block, false, place + 1 == self.live, archive);
            }
        }
        archive.flag(&mut false);
    }

    /// Reads them into an empty pool, whose shortcuts are built if they hold.
    ///
    /// With the lane count that saved them, blocks come back as they were, and so does every bit of
    /// the results. With another, they are packed anew and each gets its own covariance.
    pub fn load(
        &mut self,
        archive: &mut Archive,
        (rows, saved): (u64, Saved),
        fault: &ModelCache<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        let merge_age = self.shortcuts.transfer(archive, saved);
        let mut single = self.elder.clone();
        let mut earliest = self.lifetime.leaving(rows).unwrap_or(0);
        loop {
            let (mut more, mut header) = (false, Header::default());
            archive.flag(&mut more);
            if !more {
                return;
            }
            header.transfer(archive);
            let (shortcut, is_possible) = match (header.tabled, header.as_offsets) {
                (false, as_offsets) => (Shortcut::None, !as_offsets),
                (true, false) => (Shortcut::Table, saved.table_holds),
                (true, true) => (Shortcut::Offsets, saved.had_offsets),
            };
            let onset = header.first_onset + header.lane as u64;
            (single.first_onset, single.shortcut) = (onset, shortcut);
            transfer_numbers(&mut single, Place::Shared, archive);
            let is_empty = single.log_odds.lane(0) == V::Real::of(DEAD);
            let in_order = onset < rows && (header.is_elder || is_empty || onset >= earliest);
            if !archive.require(is_possible && in_order && (header.lane as u64) < saved.lanes) {
                return;
            }
            if is_empty && !saved.keeps_offsets {
                continue;
            }
            let lineage = reference.lineage(fault, &self.entry);
            self.shortcuts.resume(&mut single, (rows - onset, merge_age), saved, lineage, work);
            if header.is_elder {
                self.elder.adopt(Dims::of(work.filter.shape), &single, 0);
                continue;
            }
            let first_onset =
                if saved.lanes == V::COUNT as u64 { header.first_onset } else { onset };
            if let Some((block, lane)) = self.lane_for(onset, first_onset, single.shortcut) {
                block.log_odds = block.log_odds.with_lane_of(lane, single.log_odds);
                copy_lane(&mut block.x, lane, &single.x);
                block.covariance.copy_lane(lane, &single.covariance);
            }
            earliest = onset + 1;
        }
    }
}
