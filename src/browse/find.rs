//! The history of the paths that match a pattern.

use std::collections::BTreeMap;

use super::{ChangeKind, Difference, diff};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::parse::Patterns;
use crate::repo::{Repository, SnapshotId, TreeReader};
use crate::snapshot::{Body, Content, Entry, GroupBy, SnapshotFile, read_beside_prune};

/// A path as it was from one snapshot on, until its next version.
#[derive(Clone, Debug)]
pub struct Version {
    pub snapshot: SnapshotId,
    pub time: Time,
    pub hostname: ByteString,
    pub change: ChangeKind,
    pub entry: Entry,
}

/// What a search has found.
#[derive(Default)]
pub struct SearchResult {
    /// For each path that matches, its versions, the oldest first.
    pub versions: BTreeMap<ByteString, Vec<Version>>,
    /// The snapshots that could not be searched.
    pub damaged_snapshots: Vec<(SnapshotId, Error)>,
}

/// Finds the versions of all paths that match. Each snapshot is compared with the one before it from
/// the same host and sources, so that a folder which did not change is read once.
pub fn find(
    repository: &Repository,
    snapshots: &[SnapshotFile],
    patterns: &Patterns,
) -> Result<SearchResult> {
    read_beside_prune(
        repository,
        |remaining| search(repository, snapshots.iter().filter(|it| remaining.has(it)), patterns),
        |result| !result.damaged_snapshots.is_empty(),
    )
}

fn search<'a>(
    repository: &Repository,
    snapshots: impl IntoIterator<Item = &'a SnapshotFile>,
    patterns: &Patterns,
) -> Result<SearchResult> {
    let trees = &mut TreeReader::new(repository)?;
    let empty_root = Entry::synthetic(
        ByteString::default(),
        0,
        Time::default(),
        Body::Folder(Content::default()),
    );
    let mut result = SearchResult::default();
    for group in GroupBy::default().group(snapshots).into_values() {
        let mut previous_root = &empty_root;
        for snapshot in group {
            match new_versions(trees, previous_root, snapshot, patterns) {
                Ok(versions) => {
                    for (path, version) in versions {
                        result.versions.entry(path).or_default().push(version);
                    }
                    previous_root = &snapshot.root;
                }
                Err(error) if error.is_damage() => {
                    result.damaged_snapshots.push((snapshot.id, error))
                }
                Err(error) => return Err(error),
            }
        }
    }
    for versions in result.versions.values_mut() {
        versions.sort_by_key(|version| version.time);
        versions.dedup_by(|later, earlier| later.only_repeats(earlier));
    }
    Ok(result)
}

/// The matching paths in which a snapshot differs from the one before it.
fn new_versions(
    trees: &mut TreeReader<'_>,
    previous_root: &Entry,
    snapshot: &SnapshotFile,
    patterns: &Patterns,
) -> Result<Vec<(ByteString, Version)>> {
    let mut versions = Vec::new();
    diff(trees, previous_root, &snapshot.root, |Difference { kind, path, entry, .. }| {
        if patterns.find(path, entry.folder().is_some()).is_some_and(|found| found.positive) {
            let version = Version {
                snapshot: snapshot.id,
                time: snapshot.time,
                hostname: snapshot.hostname.clone(),
                change: kind,
                entry: entry.clone(),
            };
            versions.push((path.into(), version));
        }
        Ok(())
    })?;
    Ok(versions)
}

impl Version {
    /// Whether this is the same file, "added" again by a new set of sources that has it too.
    fn only_repeats(&self, earlier: &Self) -> bool {
        self.change == ChangeKind::Added
            && earlier.change != ChangeKind::Removed
            && self.hostname == earlier.hostname
            && self.entry == earlier.entry
    }
}
