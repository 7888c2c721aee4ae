//! Decides when the trees that have been stored are committed.
//!
//! A commit must first list all packs of the target. Doing that for each of many small snapshots would
//! take time in the square of their number, so the trees share one listing in a large repository.

use std::time::{Duration, Instant};

use crate::snapshot::SnapshotFile;
use crate::transaction::Tree;

/// Each tree of a batch pays for the listing of about this many packs.
const PACKS_PER_TREE: usize = 32;
/// No tree joins a batch that has taken this long, since an interruption wastes its reading.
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
    most_trees: usize,
    started: Instant,
}

impl Batch<'_> {
    /// It takes no more trees than this run has `done`. So runs that are always cut off in one large
    /// snapshot still bring over all before it.
    pub fn new(packs_in_target: usize, done: usize) -> Self {
        let most_trees = packs_in_target.div_ceil(PACKS_PER_TREE).min(done).max(1);
        Self { trees: Vec::new(), most_trees, started: Instant::now() }
    }

    pub fn has_room(&self) -> bool {
        self.trees.len() < self.most_trees && self.started.elapsed() < LONGEST_BATCH
    }
}
