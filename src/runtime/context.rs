//! What every operation is given: somewhere to report to, a way to be stopped, and CPUs to use.

use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};

use crate::chunker::Kernel;
use crate::runtime::{Cancel, Reporter, Silent};

/// The settings and services that one run shares among all its operations.
#[derive(Clone)]
pub struct Context {
    pub reporter: Arc<dyn Reporter>,
    pub cancel: Cancel,
    pub threads: usize,
    pub kernel: Kernel,
    /// How long to wait for another process's lease.
    pub retry_lock: Duration,
    /// Between the readings of a file that is about to be called damaged.
    pub reread_pauses: [Duration; 3],
    /// Only look for other processes' leases, and write none. This is for a store that is too full
    /// to take even an empty file.
    pub without_lease: bool,
    /// Whether the user has asked for no lock, and is to be told when one is taken all the same.
    pub expects_no_lease: bool,
}

impl Context {
    /// The descriptors that a run may need whatever its number of threads, and for each of those.
    const RESERVED_FILES: usize = 24;
    const FILES_PER_THREAD: usize = 6;

    /// How many worker threads the limit on open files allows.
    pub fn affordable_threads() -> usize {
        (file_limit().saturating_sub(Self::RESERVED_FILES) / Self::FILES_PER_THREAD).max(1)
    }

    /// How many reads from a store to keep under way: enough to hide a network's latency.
    pub fn readers(&self, is_remote: bool) -> usize {
        if is_remote { self.threads.max(8) } else { self.threads }
    }

    /// How many descriptors the limit leaves for reading sources concurrently.
    pub fn spare_files(&self) -> usize {
        file_limit().saturating_sub(Self::RESERVED_FILES + Self::FILES_PER_THREAD * self.threads)
    }
}

fn file_limit() -> usize {
    let limit = getrlimit(Resource::Nofile).current;
    limit.and_then(|files| usize::try_from(files).ok()).unwrap_or(usize::MAX)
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
            reread_pauses: [200, 1000, 3000].map(Duration::from_millis),
            without_lease: false,
            expects_no_lease: false,
        }
    }
}
