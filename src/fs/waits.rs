//! Notices whether requests to the sources have to wait, or are all answered from a cache.

use std::sync::atomic::{AtomicUsize, Ordering};

use crate::sys::process::sleep_count;

/// Tells whether one kind of work is worth giving to other threads. They hide waiting, and use spare
/// cores. Without either they only cost hand-overs.
pub struct WaitWatch {
    has_spare_cores: bool,
    /// After this many pieces of work in a row without a wait, the source is taken to be cached.
    patience: usize,
    streak: AtomicUsize,
}

impl WaitWatch {
    pub(super) fn new(has_spare_cores: bool, patience: usize) -> Self {
        Self { has_spare_cores, patience, streak: AtomicUsize::new(0) }
    }

    /// Does a piece of the work, on any thread, and notes whether it had to wait.
    pub fn watch<T>(&self, work: impl FnOnce() -> T) -> T {
        if self.has_spare_cores {
            return work();
        }
        let before = sleep_count();
        let value = work();
        if before.is_some() && sleep_count() == before {
            self.streak.fetch_add(1, Ordering::Relaxed);
        } else {
            self.streak.store(0, Ordering::Relaxed);
        }
        value
    }

    pub fn is_worth_threads(&self) -> bool {
        self.has_spare_cores || self.streak.load(Ordering::Relaxed) < self.patience
    }
}
