//! How many requests to the sources may be under way at once.

use std::sync::Mutex;

use foldhash::HashMap;

use super::{Sources, WaitWatch};
use crate::runtime::Context;
use crate::runtime::parallel::lock;
use crate::sys::Storage;

const SOLID_THREADS: usize = 8;
const NETWORK_THREADS: usize = 32;
/// The most folders that each of these may hold open: the slices that the scan has begun, the
/// folders that those have found, and the files that wait to be read.
const MOST_OPEN_FOLDERS: usize = 256;
const HOLDERS_OF_FOLDERS: usize = 3;
/// The descriptors that each step of concurrency takes: one to read, and three to list...
const WORKING_FILES_PER_THREAD: usize = 4;
/// ...and with a few folders ahead for each holder.
const FILES_PER_THREAD: usize = WORKING_FILES_PER_THREAD + 4 * HOLDERS_OF_FOLDERS;

/// The limits on reading the sources, from the user's wish, the devices and the limit on open files.
pub struct ReadConcurrency {
    threads: usize,
    open_folders: usize,
    has_spare_cores: bool,
    /// What is behind each device that has been met. `None` if the user has chosen the number.
    storage: Option<Mutex<HashMap<u64, Storage>>>,
}

impl ReadConcurrency {
    /// Below this depth one thing is done at a time, or each level would keep a folder open.
    pub const DEEPEST_FOLDER: usize = 32;

    /// `wanted` is the user's choice.
    pub fn new(sources: &Sources, wanted: Option<usize>, context: &Context) -> Self {
        let mut storage = None;
        let wanted = wanted.unwrap_or_else(|| {
            let of_sources: HashMap<u64, Storage> =
                sources.devices.iter().map(|&device| (device, Storage::of(device))).collect();
            let is_remote = of_sources.values().any(|&storage| storage == Storage::Network);
            storage = Some(Mutex::new(of_sources));
            if is_remote { NETWORK_THREADS } else { SOLID_THREADS }
        });
        let spare_files = context.spare_files().saturating_sub(Self::DEEPEST_FOLDER);
        let threads = wanted.min(spare_files / FILES_PER_THREAD);
        let for_folders = spare_files - WORKING_FILES_PER_THREAD * threads;
        let open_folders = (for_folders / HOLDERS_OF_FOLDERS).min(MOST_OPEN_FOLDERS);
        Self {
            // One request at a time needs no thread of its own.
            threads: if threads > 1 { threads } else { 0 },
            open_folders,
            has_spare_cores: context.threads > 2,
            storage,
        }
    }

    /// How many threads look names up, and how many read files. With none, the caller does both.
    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn open_folders(&self) -> usize {
        self.open_folders
    }

    /// Whether there are more cores than hashing and compressing keep busy behind one reader.
    pub fn has_spare_cores(&self) -> bool {
        self.has_spare_cores
    }

    /// A watch that gives up on threads after `patience` pieces of work in a row without a wait.
    pub fn wait_watch(&self, patience: usize) -> WaitWatch {
        WaitWatch::new(self.has_spare_cores, patience)
    }

    /// Whether several requests may go to each device that a source is on.
    pub fn suits_all(&self, sources: &Sources) -> bool {
        sources.devices.iter().all(|&device| self.suits(device))
    }

    /// Whether several requests may go to this device at once.
    pub fn suits(&self, device: u64) -> bool {
        if self.threads == 0 {
            return false;
        }
        let Some(storage) = &self.storage else { return true };
        *lock(storage).entry(device).or_insert_with(|| Storage::of(device)) != Storage::Spinning
    }
}
