//! What deduplication, deltas and compression have saved.

use foldhash::{HashMap, HashSet};

use super::prune::{LARGEST_REHEARSAL, PruneOptions, rehearse_prune, work_of_rehearsal};
use super::space::{Exclusive, Freed, find_exclusive, start_measuring, walk_snapshot};
use crate::common::{ByteString, Time};
use crate::error::{Result, unless_damaged};
use crate::repo::{Repository, SnapshotId};
use crate::snapshot::{
    Body, CheckpointFile, Checkpoints, Entry, Segments, SnapshotFile, Unpacked, read_beside_prune,
};
use crate::store::FileKind;
use crate::usage::{ChunkWalk, Marker, Scrutiny, UnpackedFiles};

/// The work that is spent on rehearsals unless the user has asked about one snapshot. It takes
/// about a second.
const QUICK_REHEARSALS: u64 = 96 << 20;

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
    /// Whether that may be off by more than 5%, since it depends on rebasing.
    pub exclusive_is_rough: bool,
}

/// The sizes of some snapshots together, at each step of saving.
#[derive(Clone, Debug, Default)]
pub struct Stats {
    pub snapshots: Vec<SnapshotStats>,
    /// The files of all these snapshots.
    pub total_bytes: u64,
    /// The same with the plain content in the place of each unpacked file.
    pub unpacked_bytes: u64,
    /// An estimate of how much more they would take in the repository without unpacking. It is
    /// negative until that has paid.
    pub saved_by_unpacking: i64,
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

/// The size of each snapshot's own file.
fn file_sizes(repository: &Repository) -> Result<HashMap<SnapshotId, u64>> {
    let files = repository.list(FileKind::Snapshot)?;
    Ok(files.iter().filter_map(|file| Some((SnapshotId::parse(&file.name)?, file.size))).collect())
}

/// The size that the repository would have after forgetting some snapshots and a thorough prune.
fn size_after_prune(repository: &Repository, forgotten: &[SnapshotId]) -> Result<Option<u64>> {
    let summary = rehearse_prune(repository, PruneOptions::leaving_nothing_unused(), forgotten)?;
    Ok(summary.map(|summary| summary.bytes_after))
}

/// Replaces rough figures by those of a rehearsed prune, for as many snapshots as time allows.
fn rehearse_rough_figures(
    repository: &Repository,
    snapshots: &mut [SnapshotStats],
    freed: &HashMap<SnapshotId, Freed>,
) -> Result<()> {
    let mut budget = if snapshots.len() == 1 { LARGEST_REHEARSAL } else { QUICK_REHEARSALS };
    let mut size_with_all = None;
    for stats in snapshots.iter_mut().filter(|stats| stats.exclusive_is_rough) {
        let id = stats.snapshot.id;
        match work_of_rehearsal(repository, freed[&id].rebased_bytes)? {
            Some(work) if work <= budget => budget -= work,
            _ => continue,
        }
        if size_with_all.is_none() {
            size_with_all = size_after_prune(repository, &[])?;
        }
        let Some(with_it) = size_with_all else { break };
        let Some(without_it) = size_after_prune(repository, &[id])? else { break };
        stats.exclusive_bytes = with_it.saturating_sub(without_it);
        stats.exclusive_is_rough = false;
    }
    Ok(())
}

/// Compressed bytes would take their own size, and only equal segments would be stored once.
fn saved_by_unpacking(walk: &mut ChunkWalk<'_>, files: Vec<Unpacked>) -> Result<i64> {
    let mut marker = Marker::default();
    let mut seen = HashSet::default();
    let mut saved = 0.0;
    for file in files {
        let mut segments = Segments::starting_at(&file, 0);
        let mut verbatim_len = 0;
        while let Some((_, segment)) = unless_damaged(segments.next(&mut walk.trees))?.flatten() {
            if segment.recipe.is_none() {
                verbatim_len += u64::from(segment.size);
            } else if seen.insert(segment.hash) {
                saved += f64::from(segment.size);
            }
        }
        // What a tar archive has besides takes the same either way.
        let share = 1.0 - verbatim_len as f64 / file.plain.size().max(1) as f64;
        let body = Body::UnpackedFile(Box::new(file));
        let entry = Entry::synthetic(ByteString::default(), 0, Time::default(), body);
        walk.run(&entry, &mut marker, |_, _| Ok(()))?;
        saved -= share * marker.take_added().stored as f64;
    }
    Ok(saved as i64)
}

/// Adds up the sizes of `snapshots`. `history` has all that there are. Both come oldest first.
pub fn stats(
    repository: &Repository,
    snapshots: &[SnapshotFile],
    history: &[SnapshotFile],
) -> Result<Stats> {
    read_beside_prune(
        repository,
        |remaining| add_up(repository, &remaining.of(snapshots), &remaining.of(history)),
        |stats| stats.damaged_paths > 0,
    )
}

fn add_up(
    repository: &Repository,
    snapshots: &[SnapshotFile],
    history: &[SnapshotFile],
) -> Result<Stats> {
    // What a checkpoint has too, forgetting a snapshot does not free.
    let checkpoints = Checkpoints::load(repository)?;
    let checkpoints = checkpoints.needed(history).into_iter().map(CheckpointFile::whole_files);
    let history: &[SnapshotFile] = &Vec::from_iter(history.iter().cloned().chain(checkpoints));
    start_measuring(repository, history.iter().chain(snapshots));
    let mut walk = ChunkWalk::new(repository, Scrutiny::TrustIndex)?;
    let Exclusive { freed, shares } = find_exclusive(&mut walk, history)?;
    let freed: HashMap<SnapshotId, Freed> = history.iter().map(|each| each.id).zip(freed).collect();
    let file_sizes = file_sizes(repository)?;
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
        let in_packs = freed.get(&snapshot.id).copied().unwrap_or_default();
        let file_size = file_sizes.get(&snapshot.id).copied().unwrap_or(0);
        let parity_bytes = match repository.config().parity {
            Some(parity) => parity.of(in_packs.bytes()) + in_packs.extra_parity + file_size,
            None => 0,
        };
        stats.snapshots.push(SnapshotStats {
            snapshot: snapshot.clone(),
            added_bytes: added.bytes,
            added_stored_bytes: added.stored,
            exclusive_bytes: in_packs.bytes() + parity_bytes + file_size,
            exclusive_is_rough: in_packs.is_rough(),
        });
    }
    let unpacked = UnpackedFiles::of(repository, snapshots)?;
    stats.unpacked_bytes = stats.total_bytes.saturating_add_signed(unpacked.growth);
    stats.saved_by_unpacking = saved_by_unpacking(&mut walk, unpacked.distinct)?;
    rehearse_rough_figures(repository, &mut stats.snapshots, &freed)?;
    Ok(stats)
}
