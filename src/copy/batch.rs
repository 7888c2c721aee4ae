//! Decides when the trees that have been stored are committed.
//!
//! A commit must first list all packs of the target. Doing that for each of many small snapshots would
//! take time in the square of their number, so the trees share one listing in a large repository.

use std::time::{Duration, Instant};

use crate::snapshot::SnapshotFile;
use crate::transaction::Tree;

/// Each tree of a batch pays for the listing of about this many packs.
const PACKS_PER_TREE: usize = 32;
/// A batch is committed once it has taken this long, since an interruption wastes its reading.
const LONGEST_BATCH: Duration = Duration::from_secs(60);

/// A tree that waits for its commit.
pub(super) struct Waiting<'s> {
    pub original: &'s SnapshotFile,
    pub tree: Tree,
    /// Whether the target lacked any of its chunks.
    pub has_added_chunks: bool,
}

pub(super) struct Batch<'s> {
    pub trees: Vec<Waiting<'s>>,
    started: Instant,
    packs_in_target: usize,
}

impl Batch<'_> {
    pub fn new(packs_in_target: usize) -> Self {
        Self { trees: Vec::new(), started: Instant::now(), packs_in_target }
    }

    pub fn is_due(&self) -> bool {
        self.trees.len() * PACKS_PER_TREE >= self.packs_in_target
            || self.started.elapsed() >= LONGEST_BATCH
    }
}
