//! What a backup is doing, apart from how many bytes it has read.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};

use seqbak::internal::{Escaped, lock};

use super::format::{count, size};

/// The counts beside a backup's progress. Any thread may add to them.
#[derive(Default)]
pub struct Activity {
    pub files: AtomicU64,
    pub errors: AtomicU64,
    /// The packs that have been handed to the store, and those that it has finished.
    pub bytes_to_upload: AtomicU64,
    pub bytes_uploaded: AtomicU64,
    /// What the store has sent, which moves within a pack too.
    pub bytes_sent: Arc<AtomicU64>,
    /// What all stores of this process have received.
    pub bytes_received: Arc<AtomicU64>,
    path: Mutex<Vec<u8>>,
}

impl Activity {
    pub fn set_path(&self, path: &[u8]) {
        path.clone_into(&mut lock(&self.path));
    }

    /// Such as `12 files, 1 error, 4.0 MiB of 16.0 MiB uploaded, at /home/a/file`.
    pub fn describe(&self) -> String {
        let get = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let mut parts = vec![count(get(&self.files), "file")];
        if get(&self.errors) > 0 {
            parts.push(count(get(&self.errors), "error"));
        }
        let to_upload = get(&self.bytes_to_upload);
        if to_upload > 0 {
            let uploaded = get(&self.bytes_sent).max(get(&self.bytes_uploaded)).min(to_upload);
            parts.push(format!("{} of {} uploaded", size(uploaded), size(to_upload)));
        }
        let path = lock(&self.path);
        if !path.is_empty() {
            parts.push(format!("at {}", Escaped(&path)));
        }
        parts.join(", ")
    }
}
