//! A request to stop, shared between threads.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::{Duration, Instant};

use crate::error::Cancelled;

#[derive(Debug, Default)]
struct State {
    requested_at: OnceLock<Instant>,
    has_work_to_save: AtomicBool,
}

/// A request to stop. It is made once, usually by a signal, and long operations poll it.
#[derive(Clone, Debug, Default)]
pub struct Cancel(Arc<State>);

impl Cancel {
    pub fn request(&self) {
        self.0.requested_at.get_or_init(Instant::now);
    }

    pub fn is_requested(&self) -> bool {
        self.0.requested_at.get().is_some()
    }

    /// Whether the request has been made, and more than `time` ago.
    pub fn is_older_than(&self, time: Duration) -> bool {
        self.0.requested_at.get().is_some_and(|then| then.elapsed() > time)
    }

    /// Whether the run would save a checkpoint before it stops, and so should be given time for that.
    pub fn has_work_to_save(&self) -> bool {
        self.0.has_work_to_save.load(Ordering::Relaxed)
    }

    pub fn set_work_to_save(&self, has_work: bool) {
        self.0.has_work_to_save.store(has_work, Ordering::Relaxed);
    }

    pub fn check(&self) -> Result<(), Cancelled> {
        if self.is_requested() { Err(Cancelled) } else { Ok(()) }
    }

    /// Sleeps, but wakes soon after a request to stop.
    pub fn sleep(&self, duration: Duration) -> Result<(), Cancelled> {
        let start = Instant::now();
        while let Some(left) = duration.checked_sub(start.elapsed()) {
            self.check()?;
            std::thread::sleep(left.min(Duration::from_millis(50)));
        }
        self.check()
    }
}
