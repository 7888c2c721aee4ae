//! The different contents that one path has had.

use crate::common::Time;
use crate::error::Result;
use crate::repo::{Repository, SnapshotId, TreeReader};
use crate::runtime::{Phase, memory};
use crate::snapshot::{Entry, SnapshotFile, lookup_path, read_beside_prune};

/// The content that a path had in some snapshots in a row.
pub struct PathVersion {
    /// The newest of those snapshots, and the path's entry in it.
    pub snapshot: SnapshotId,
    pub entry: Entry,
    /// The time of the oldest of them.
    pub first_saved: Time,
    /// All of them, the oldest first.
    pub snapshots: Vec<SnapshotId>,
}

/// What has been found of one path.
#[derive(Default)]
pub struct PathVersions {
    /// The oldest first.
    pub versions: Vec<PathVersion>,
    /// How many snapshots could not be searched.
    pub damaged_snapshots: usize,
}

/// Looks `path` up in each of `snapshots`, which come oldest first.
pub fn versions_of(
    repository: &Repository,
    snapshots: &[&SnapshotFile],
    path: &[u8],
) -> Result<PathVersions> {
    read_beside_prune(
        repository,
        |remaining| {
            let mut snapshots = snapshots.to_vec();
            snapshots.retain(|snapshot| remaining.has(snapshot));
            look_up(repository, &snapshots, path)
        },
        |found| found.damaged_snapshots > 0,
    )
}

fn look_up(
    repository: &Repository,
    snapshots: &[&SnapshotFile],
    path: &[u8],
) -> Result<PathVersions> {
    let reporter = &repository.context.reporter;
    reporter.phase(Phase::Searching);
    reporter.expect(snapshots.len() as u64);
    let mut trees = TreeReader::with_cache_limit(repository, memory::SHARED_TREE_FRAMES)?;
    let mut found = PathVersions::default();
    for snapshot in snapshots {
        repository.context.cancel.check()?;
        match found.add(&mut trees, snapshot, path) {
            Ok(()) => {}
            Err(error) if error.is_damage() => found.damaged_snapshots += 1,
            Err(error) => return Err(error),
        }
        reporter.advance(1);
    }
    Ok(found)
}

impl PathVersions {
    fn add(
        &mut self,
        trees: &mut TreeReader<'_>,
        snapshot: &SnapshotFile,
        path: &[u8],
    ) -> Result<()> {
        let Some(entry) = lookup_path(trees, &snapshot.root, path)? else { return Ok(()) };
        match self.versions.last_mut() {
            Some(last) if last.entry.has_content_of(trees, &entry)? => {
                last.snapshot = snapshot.id;
                last.entry = entry;
                last.snapshots.push(snapshot.id);
            }
            _ => self.versions.push(PathVersion {
                snapshot: snapshot.id,
                entry,
                first_saved: snapshot.time,
                snapshots: vec![snapshot.id],
            }),
        }
        Ok(())
    }
}
