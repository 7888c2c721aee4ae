//! Finds the snapshots that cannot be restored whole, and the paths in them that damage affects.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Mutex;

use foldhash::HashSet;
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use super::usage::{Scrutiny, UsageScan};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, damaged};
use crate::repo::{DamagedPack, DedupGuard, DeltaScrutiny, PackId, Repository, SnapshotId, record};
use crate::runtime::parallel::lock;
use crate::snapshot::{Entry, SnapshotFile};

/// For each snapshot, all affected paths are counted and this many are listed.
const LISTED_PATHS: usize = 1000;
/// The compressed lists move from memory to a temporary file at this size.
const LISTS_IN_MEMORY: usize = 16 << 20;

/// A path that cannot be restored whole.
#[derive(Debug, Serialize, Deserialize)]
pub struct AffectedPath {
    pub path: ByteString,
    pub reason: String,
}

/// A snapshot that cannot be restored whole.
#[derive(Debug)]
pub struct AffectedSnapshot {
    pub id: SnapshotId,
    pub time: Time,
    /// How many of its paths are affected.
    pub count: u64,
    /// Where the list of the first of them is kept.
    list: Range<u64>,
}

/// The affected snapshots. One lost pack can hit thousands of paths in each of thousands of them,
/// so their lists of paths are kept packed, and are read one at a time.
#[derive(Debug)]
pub struct Affected {
    pub snapshots: Vec<AffectedSnapshot>,
    lists: Mutex<SpooledTempFile>,
}

impl Default for Affected {
    fn default() -> Self {
        Self { snapshots: Vec::new(), lists: Mutex::new(SpooledTempFile::new(LISTS_IN_MEMORY)) }
    }
}

/// A scan that takes the bad frames of the `damaged_packs` for lost.
fn scan_around<'a>(
    repository: &'a Repository,
    damaged_packs: &[DamagedPack],
) -> Result<UsageScan<'a>> {
    let mut usage = UsageScan::new(repository, Scrutiny::TrustIndex)?;
    for pack in damaged_packs {
        for &frame in &pack.bad_frames {
            usage.note_damaged(frame, pack.cause.clone());
        }
    }
    Ok(usage)
}

impl Affected {
    /// Walks `snapshots`, taking the bad frames of the `damaged_packs` packs for lost.
    pub(super) fn find(
        repository: &Repository,
        snapshots: &[SnapshotFile],
        damaged_packs: &[DamagedPack],
    ) -> Result<Self> {
        let mut usage = scan_around(repository, damaged_packs)?;
        let mut affected = Self::default();
        for snapshot in snapshots {
            let mut count = 0;
            let mut paths = Vec::new();
            usage.visit(&snapshot.root, |path, error| {
                count += 1;
                if paths.len() < LISTED_PATHS {
                    paths.push(AffectedPath { path: path.into(), reason: error.to_string() });
                }
                Ok(())
            })?;
            if count > 0 {
                let list = affected.keep(&record::encode(&paths)?);
                let list = list.map_err(Error::cannot("keep the list of affected paths"))?;
                affected.snapshots.push(AffectedSnapshot {
                    id: snapshot.id,
                    time: snapshot.time,
                    count,
                    list,
                });
            }
        }
        Ok(affected)
    }

    fn keep(&mut self, list: &[u8]) -> io::Result<Range<u64>> {
        let mut lists = lock(&self.lists);
        let start = lists.seek(SeekFrom::End(0))?;
        lists.write_all(&zstd::bulk::compress(list, 1)?)?;
        Ok(start..lists.stream_position()?)
    }

    /// The first of the affected paths of one of these snapshots.
    pub fn paths(&self, snapshot: &AffectedSnapshot) -> Result<Vec<AffectedPath>> {
        let Range { start, end } = snapshot.list;
        let lists = &mut *lock(&self.lists);
        let list = lists
            .seek(SeekFrom::Start(start))
            .and_then(|_| zstd::decode_all(lists.take(end - start)));
        record::decode(&list.map_err(Error::cannot("read the list of affected paths"))?)
    }

    pub fn is_empty(&self) -> bool {
        self.snapshots.is_empty()
    }
}

/// Tells of each tree whether it needs a chunk that is missing, or is only in suspect packs.
pub struct SoundnessCheck<'a>(UsageScan<'a>);

impl<'a> SoundnessCheck<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        Ok(Self(UsageScan::new(repository, Scrutiny::AvoidSuspects)?))
    }

    pub fn is_sound(&mut self, root: &Entry) -> Result<bool> {
        let mut is_sound = true;
        self.0.visit(root, |_, _| {
            is_sound = false;
            Ok(())
        })?;
        Ok(is_sound)
    }
}

/// Those of `snapshots` that have all their chunks, and none only in a suspect pack.
pub fn sound_snapshots(
    repository: &Repository,
    dedup_guard: &mut DedupGuard<'_>,
    snapshots: &[&SnapshotFile],
) -> Result<HashSet<SnapshotId>> {
    loop {
        let mut sound = HashSet::default();
        let mut in_doubt = Vec::new();
        for snapshot in snapshots {
            if repository.is_whole(snapshot.id)? {
                sound.insert(snapshot.id);
            } else {
                in_doubt.push(snapshot);
            }
        }
        if !in_doubt.is_empty() {
            let mut check = SoundnessCheck::new(repository)?;
            for snapshot in in_doubt {
                if check.is_sound(&snapshot.root)? {
                    sound.insert(snapshot.id);
                }
            }
        }
        if !dedup_guard.take_new_damage() {
            return Ok(sound);
        }
    }
}

/// How often a tree is stored before damage that keeps turning up in the repository ends the run.
pub const MOST_PASSES: usize = 3;

pub fn keeps_finding_damage<T>(repository: &Repository) -> Result<T> {
    damaged(format!("damage keeps turning up in {}; run `seqbak check` on it", repository.name))
}

/// Whether a tree that has just been stored relies on a pack whose damage came to light meanwhile.
/// Storing it again then mends that, since the pack is a suspect from the start.
pub fn relies_on_new_damage(
    repository: &Repository,
    dedup_guard: &mut DedupGuard<'_>,
    root: &Entry,
) -> Result<bool> {
    // The walk itself may meet more.
    while dedup_guard.take_new_damage() {
        if !SoundnessCheck::new(repository)?.is_sound(root)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// Whether a tree needs none of the damaged frames of the suspect packs, which are read to find out.
/// This is for input that cannot be read again.
pub fn is_whole_despite_damage(repository: &Repository, root: &Entry) -> Result<bool> {
    let suspects = repository.suspects.all();
    let mut packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
    packs.retain(|(id, _)| suspects.contains(id));
    let mut damaged_packs =
        repository.inspect_packs(&packs, DeltaScrutiny::ApplyIfInDoubt)?.damaged;
    damaged_packs.retain(|pack| !pack.is_mendable());
    // Such a pack may have lost its table, without which no other host finds its chunks.
    if damaged_packs.iter().any(|pack| pack.bad_frames.is_empty()) {
        return Ok(false);
    }
    let is_whole = SoundnessCheck(scan_around(repository, &damaged_packs)?).is_sound(root)?;
    Ok(is_whole && repository.suspects.all().is_subset(&suspects))
}
