//! What every operation is given: somewhere to report to, a way to be stopped, and CPUs to use.

use std::sync::Arc;
use std::time::Duration;

use crate::cancel::Cancel;
use crate::chunker::Kernel;

/// How operations tell of their work. The library never prints.
pub trait Reporter: Send + Sync {
    /// Starts a phase whose progress is counted in bytes.
    fn phase(&self, _name: &'static str) {}
    /// Adds to the amount of work in this phase.
    fn expect(&self, _bytes: u64) {}
    fn advance(&self, _bytes: u64) {}
    /// Whether it is worth a separate pass to learn the amount of work.
    fn shows_progress(&self) -> bool {
        false
    }
    /// Whether it is worth building a path for [`Reporter::item`].
    fn lists_items(&self) -> bool {
        false
    }
    /// One path was handled; `action` is a word such as "new" or "deleted".
    fn item(&self, _action: &'static str, _path: &[u8]) {}
    /// Something was mended or tried again, and needs no action.
    fn note(&self, _message: &str) {}
    fn warn(&self, _message: &str) {}
}

pub struct Silent;

impl Reporter for Silent {}

#[derive(Clone)]
pub struct Context {
    pub reporter: Arc<dyn Reporter>,
    pub cancel: Cancel,
    pub threads: usize,
    pub kernel: Kernel,
    /// How long to wait for another process's lease.
    pub retry_lock: Duration,
    /// Only look for other processes' leases, and write none. This is for a store that is too full
    /// to take even an empty file.
    pub without_lease: bool,
}

impl Default for Context {
    fn default() -> Self {
        Self {
            reporter: Arc::new(Silent),
            cancel: Cancel::default(),
            // Each thread holds a few frames, and beyond this many the disk is the limit.
            threads: std::thread::available_parallelism().map_or(1, usize::from).min(12),
            kernel: Kernel::best(),
            retry_lock: Duration::ZERO,
            without_lease: false,
        }
    }
}
