//! One alarm for one lasting fault.

use crate::base::archive::Archive;

/// Lets an alarm through, and then no other until there have been enough quiet rows in a row.
#[derive(Clone, Copy)]
pub(crate) struct Latch {
    quiet: u64,
    /// The quiet rows still needed. It is armed at 0.
    waiting: u64,
}

impl Latch {
    pub fn new(quiet: u64) -> Self {
        Self { quiet: quiet.max(1), waiting: 0 }
    }

    pub fn reset(&mut self) {
        self.waiting = 0;
    }

    #[inline(always)]
    pub fn is_armed(&self) -> bool {
        self.waiting == 0
    }

    /// Takes a row, and returns whether it raises an alarm.
    #[inline(always)]
    pub fn fires(&mut self, crossed: bool, is_quiet: bool) -> bool {
        let fires = crossed && self.waiting == 0;
        if crossed || self.waiting > 0 {
            self.waiting = if is_quiet && !crossed { self.waiting - 1 } else { self.quiet };
        }
        fires
    }

    pub fn transfer(&mut self, archive: &mut Archive) {
        archive.count(&mut self.waiting);
    }
}
