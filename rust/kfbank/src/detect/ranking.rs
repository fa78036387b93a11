//! The faults still in question at an alarm.

use core::ops::Deref;

use crate::base::lanes::Real;
use crate::base::storage::{List, Size, list};

/// Up to `K` faults, best first.
#[derive(Clone)]
pub(crate) struct Ranking<K: Size> {
    faults: List<usize, K>,
    count: usize,
}

impl<K: Size> Ranking<K> {
    pub fn new(room: K) -> Self {
        Self { faults: list(room, 0), count: 0 }
    }

    /// Lists the best fault and those within `margin` of it; of equals, the first comes first.
    pub fn rank<T: Real>(&mut self, margin: T, log_odds: impl Fn(usize) -> Option<T>) {
        let faults = &mut *self.faults;
        let top = (0..faults.len()).filter_map(&log_odds).reduce(T::larger);
        self.count = 0;
        for fault in 0..faults.len() {
            let Some((own, top)) = log_odds(fault).zip(top) else { continue };
            if top - own < margin || (own == top && self.count == 0) {
                let mut place = self.count.min(fault);
                while place > 0 && log_odds(faults[place - 1]) < Some(own) {
                    faults[place] = faults[place - 1];
                    place -= 1;
                }
                faults[place] = fault;
                self.count += 1;
            }
        }
    }
}

impl<K: Size> Deref for Ranking<K> {
    type Target = [usize];

    fn deref(&self) -> &[usize] {
        self.faults.get(..self.count).unwrap_or_default()
    }
}
