//! What deduplication, deltas and compression have saved.

use foldhash::HashMap;

use super::space::{Exclusive, find_exclusive, start_measuring, walk_snapshot};
use super::usage::{ChunkWalk, Marker, Scrutiny};
use crate::error::Result;
use crate::repo::{Repository, SnapshotId};
use crate::snapshot::SnapshotFile;
use crate::store::FileKind;

/// What one snapshot has added.
#[derive(Clone, Debug)]
pub struct SnapshotStats {
    pub snapshot: SnapshotFile,
    /// Content that no earlier snapshot has, before compression.
    pub added_bytes: u64,
    /// An estimate of what that content and its trees take in the repository.
    pub added_stored_bytes: u64,
    /// An estimate of what forgetting it alone would free.
    pub exclusive_bytes: u64,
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

/// What forgetting each snapshot would free: its own file, and the bytes in `packed`.
fn freed_by_snapshot(
    repository: &Repository,
    history: &[SnapshotFile],
    packed: Vec<u64>,
) -> Result<HashMap<SnapshotId, u64>> {
    let mut freed: HashMap<SnapshotId, u64> =
        history.iter().map(|each| each.id).zip(packed).collect();
    for file in repository.store.list(FileKind::Snapshot)? {
        if let Some(bytes) = SnapshotId::parse(&file.name).and_then(|id| freed.get_mut(&id)) {
            *bytes += file.size;
        }
    }
    Ok(freed)
}

/// Adds up the sizes of `snapshots`. `history` has all that there are. Both come oldest first.
pub fn stats(
    repository: &Repository,
    snapshots: &[SnapshotFile],
    history: &[SnapshotFile],
) -> Result<Stats> {
    start_measuring(repository, history.iter().chain(snapshots));
    let mut walk = ChunkWalk::new(repository, Scrutiny::TrustIndex)?;
    let Exclusive { bytes, shares } = find_exclusive(&mut walk, history)?;
    let exclusive = freed_by_snapshot(repository, history, bytes)?;
    let mut marker = Marker::with_shares(shares);
    let mut stats = Stats::default();
    for snapshot in snapshots {
        stats.damaged_paths += walk_snapshot(&mut walk, snapshot, &mut marker)?;
        let added = marker.take_added();
        stats.total_bytes = stats.total_bytes.saturating_add(snapshot.totals.bytes);
        stats.unique_bytes += added.bytes;
        stats.bytes_after_deltas += added.bytes_after_deltas;
        stats.chunks += added.chunks;
        stats.used_bytes += added.stored;
        stats.snapshots.push(SnapshotStats {
            snapshot: snapshot.clone(),
            added_bytes: added.bytes,
            added_stored_bytes: added.stored,
            exclusive_bytes: exclusive.get(&snapshot.id).copied().unwrap_or(0),
        });
    }
    Ok(stats)
}
