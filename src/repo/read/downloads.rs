//! Keeps the stored bytes of frames that have come from a remote store, or are on their way.
//!
//! A stored frame is far smaller than a decoded one. So many more of them can be asked for ahead,
//! and kept in case they are wanted again.

use std::sync::{Arc, OnceLock};

use foldhash::HashMap;

use crate::common::WeightedCache;
use crate::error::Result;
use crate::repo::{Frame, FrameKey, FrameRange, Repository};
use crate::runtime::memory;

/// A download counts as at least this large, which bounds their number.
const LEAST_WEIGHT: usize = 64 << 10;

/// One request for a range of frames. The first thread that wants its bytes makes it.
pub(super) struct Download {
    range: FrameRange,
    bytes: OnceLock<Result<Vec<u8>>>,
}

impl Download {
    /// The bytes of the whole range. This waits if another thread is fetching them.
    pub fn fetch(&self, repository: &Repository) -> &Result<Vec<u8>> {
        self.bytes.get_or_init(|| repository.fetch(&self.range))
    }

    /// The stored bytes of one of its frames.
    pub fn stored_frame(&self, repository: &Repository, frame: &Frame) -> Result<Vec<u8>> {
        match self.fetch(repository) {
            Ok(bytes) => Ok(bytes[self.range.place_of(frame, bytes.len())].to_vec()),
            Err(error) => Err(error.clone()),
        }
    }
}

/// The downloads that were wanted last.
pub(super) struct Downloads {
    /// By their first frames.
    kept: WeightedCache<FrameKey, Arc<Download>>,
    /// The first frame of the download that each frame is in.
    first_frames: HashMap<FrameKey, FrameKey>,
}

impl Downloads {
    pub fn new() -> Self {
        Self { kept: WeightedCache::new(memory::BASE_DOWNLOADS), first_frames: HashMap::default() }
    }

    /// The download that has a frame. It is then the last to be dropped.
    pub fn find(&mut self, frame: FrameKey) -> Option<Arc<Download>> {
        self.kept.get(self.first_frames.get(&frame)?).cloned()
    }

    /// Adds a download of frames that no other one has.
    pub fn add(&mut self, range: FrameRange) -> Arc<Download> {
        let first = range.frames()[0].key();
        let weight = (range.stored_len() as usize).max(LEAST_WEIGHT);
        let download = Arc::new(Download { range, bytes: OnceLock::new() });
        for evicted in self.kept.insert(first, download.clone(), weight) {
            for frame in evicted.range.frames() {
                self.first_frames.remove(&frame.key());
            }
        }
        for frame in download.range.frames() {
            self.first_frames.insert(frame.key(), first);
        }
        download
    }
}
