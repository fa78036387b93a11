//! Saving a pool's hypotheses one by one, so that they load into any number of lanes.

use core::slice::from_mut;

use super::{Block, DEAD, Pool, Reference, Scratch, lineage};
use crate::base::archive::{Archive, Place};
use crate::base::lanes::{Lanes, vectorized};
use crate::base::linalg::copy_lane;
use crate::base::shape::{Dims, Shape};
use crate::base::storage::Size;
use crate::filter::Plant;

/// A saved hypothesis, but for its numbers.
#[derive(Default)]
struct Header {
    is_elder: bool,
    first_onset: u64,
    lane: usize,
    tabled: bool,
    framed: bool,
}

impl Header {
    fn transfer(&mut self, archive: &mut Archive) {
        archive.flag(&mut self.is_elder);
        archive.count(&mut self.first_onset);
        archive.index(&mut self.lane, 64);
        archive.flag(&mut self.tabled);
        archive.flag(&mut self.framed);
    }
}

fn transfer_numbers<V: Lanes, S: Shape>(
    block: &mut Block<V, S>,
    tabled: bool,
    place: Place,
    archive: &mut Archive,
) {
    archive.values(from_mut(&mut block.odds), place);
    archive.values(&mut block.x, place);
    if !tabled {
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
        let Block { first_onset, tabled, framed, .. } = *block;
        Header { is_elder, first_onset, lane, tabled, framed }.transfer(archive);
        transfer_numbers(block, tabled, Place::Lane(lane), archive);
    }
}

/// What a loading bank has worked out before it comes to its pools.
#[derive(Clone, Copy)]
pub(in crate::detect::onset) struct Resumed {
    pub rows: u64,
    pub table_holds: bool,
    /// Whether the pools were saved with a frame, and whether they go on with it here.
    pub had_frame: bool,
    pub keeps_frame: bool,
    /// The lane count that saved them.
    pub lanes: u64,
}

impl<V: Lanes, S: Shape, W: Size, A: Size> Pool<V, S, W, A> {
    /// Writes the frame if it is in use, then the hypotheses, oldest first.
    pub fn save(&mut self, archive: &mut Archive, framed: bool) {
        if framed {
            self.frame.transfer(archive, true);
        }
        save_block(&mut self.elder, true, false, archive);
        for (place, &at) in self.order.iter().take(self.live).enumerate() {
            if let Some(block) = self.blocks.get_mut(at as usize) {
                // The newest block decides the lanes of the hypotheses to come.
                save_block(block, false, place + 1 == self.live, archive);
            }
        }
        archive.flag(&mut false);
    }

    /// Reads them into an empty pool, whose table and frame are built if they hold.
    ///
    /// With the lane count that saved them, blocks come back as they were, and so does every bit of
    /// the results. With another, they are packed anew and each gets its own covariance.
    pub fn load(
        &mut self,
        archive: &mut Archive,
        Resumed { rows, table_holds, had_frame, keeps_frame, lanes }: Resumed,
        plant: &Plant<V, S>,
        reference: Reference<V, S>,
        work: &mut Scratch<V, S>,
    ) {
        if had_frame {
            self.frame.transfer(archive, keeps_frame);
        }
        let same_lanes = lanes == V::COUNT as u64;
        let mut single = self.elder.clone();
        let mut earliest = rows.saturating_sub(self.lifetime.window);
        loop {
            let (mut more, mut header) = (false, Header::default());
            archive.flag(&mut more);
            if !more {
                return;
            }
            header.transfer(archive);
            transfer_numbers(&mut single, header.tabled, Place::Shared, archive);
            let onset = header.first_onset + header.lane as u64;
            let in_order = onset < rows && (header.is_elder || onset >= earliest);
            let fits = (header.lane as u64) < lanes && (table_holds || !header.tabled);
            let is_empty = single.odds.lane(0) == V::Real::of(DEAD);
            let frame_fits = !header.framed || (had_frame && header.tabled);
            if !archive.require((in_order || is_empty && onset < rows) && fits && frame_fits) {
                return;
            }
            if is_empty && !keeps_frame {
                continue;
            }
            single.framed = header.framed && keeps_frame;
            if header.framed && !keeps_frame {
                self.frame.leave(rows - onset, &mut single.x, &mut work.filter);
                for entry in single.x.iter_mut() {
                    *entry = vectorized!(V, V::splat(entry.lane(0)));
                }
            }
            (single.first_onset, single.tabled) = (onset, header.tabled && same_lanes);
            if header.tabled && !same_lanes {
                let lineage = lineage(plant, reference, &self.entry);
                single
                    .covariance
                    .spread_lane(0, self.table.covariance_after(rows - onset, lineage, work));
            }
            if header.is_elder {
                self.elder.adopt(Dims::of(work.filter.shape), &single, 0);
            } else {
                self.place(&single, if same_lanes { header.first_onset } else { onset });
                earliest = onset + 1;
            }
        }
    }

    /// Puts the hypothesis that fills `single` in the newest block, or one opened at `first_onset`.
    fn place(&mut self, single: &Block<V, S>, first_onset: u64) {
        let onset = single.first_onset;
        if self.newest().is_none_or(|block| block.age(onset) >= V::COUNT as u64) {
            self.open(first_onset, single.tabled, single.framed);
        }
        if let Some(block) = self.newest() {
            let lane = block.age(onset) as usize;
            block.odds = block.odds.with_lane_of(lane, single.odds);
            copy_lane(&mut block.x, lane, &single.x);
            block.covariance.copy_lane(lane, &single.covariance);
        }
    }
}
