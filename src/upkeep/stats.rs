//! What deduplication, deltas and compression have saved.

use super::usage::{Scrutiny, UsageScan};
use crate::error::Result;
use crate::repo::Repository;
use crate::snapshot::SnapshotFile;

/// What one snapshot has added.
#[derive(Clone, Debug)]
pub struct SnapshotStats {
    pub snapshot: SnapshotFile,
    /// Content that no earlier snapshot has, before compression.
    pub added_bytes: u64,
    /// An estimate of what that content and its trees take in the repository.
    pub added_stored_bytes: u64,
}

/// The sizes of some snapshots together, at each step of saving.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub snapshots: Vec<SnapshotStats>,
    /// The files of all these snapshots.
    pub total_bytes: u64,
    /// Their distinct chunks, before compression.
    pub unique_bytes: u64,
    /// The same with deltas in the place of their chunks, and with the bases that those need.
    pub bytes_after_deltas: u64,
    pub chunks: u64,
    /// An estimate of what these snapshots take in the repository.
    pub used_bytes: u64,
    /// Paths whose chunks are missing, and so are not counted.
    pub damaged_paths: u64,
}

/// Adds up the sizes of `snapshots`, which come oldest first.
pub fn stats(repository: &Repository, snapshots: &[SnapshotFile]) -> Result<Stats> {
    let mut usage = UsageScan::new(repository, Scrutiny::TrustIndex)?;
    let mut stats = Stats::default();
    for snapshot in snapshots {
        let added = usage.visit(&snapshot.root, |_, _| {
            stats.damaged_paths += 1;
            Ok(())
        })?;
        stats.total_bytes = stats.total_bytes.saturating_add(snapshot.totals.bytes);
        stats.unique_bytes += added.bytes;
        stats.bytes_after_deltas += added.bytes_after_deltas;
        stats.chunks += added.chunks;
        stats.used_bytes += added.stored;
        stats.snapshots.push(SnapshotStats {
            snapshot: snapshot.clone(),
            added_bytes: added.bytes,
            added_stored_bytes: added.stored,
        });
    }
    Ok(stats)
}
