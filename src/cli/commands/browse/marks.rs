//! The paths that the user has marked, and restoring them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use seqbak::internal::{
    ByteString, Error, Overwrite, Pattern, Patterns, Reading, Repository, RestoreOptions,
    RestoreSummary, Selection, SnapshotFile, SnapshotId, restore,
};

/// The marked paths of each snapshot. The path `/` stands for all of it.
#[derive(Clone, Default)]
pub struct Marks {
    pub by_snapshot: BTreeMap<SnapshotId, BTreeSet<ByteString>>,
}

impl Marks {
    pub fn count(&self) -> usize {
        self.by_snapshot.values().map(BTreeSet::len).sum()
    }

    pub fn toggle(&mut self, snapshot: SnapshotId, path: ByteString) {
        let paths = self.by_snapshot.entry(snapshot).or_default();
        if !paths.remove(&path) {
            paths.insert(path);
        }
        self.by_snapshot.retain(|_, paths| !paths.is_empty());
    }

    /// `*` for a path that is marked, and `+` for a folder with marks below it.
    pub fn sign(&self, snapshot: SnapshotId, path: &[u8]) -> char {
        let Some(paths) = self.by_snapshot.get(&snapshot) else { return ' ' };
        let below = ByteString([path.strip_suffix(b"/").unwrap_or(path), b"/"].concat());
        if paths.contains(&path.into()) {
            '*'
        } else if paths.range(&below..).next().is_some_and(|first| first.starts_with(&below)) {
            '+'
        } else {
            ' '
        }
    }
}

/// Restores some paths of a snapshot below `target`. It replaces nothing that is there.
pub fn restore_paths(
    repository: &Repository,
    snapshot: &SnapshotFile,
    paths: &BTreeSet<ByteString>,
    target: &Path,
) -> Result<RestoreSummary, Error> {
    let mut include = Vec::new();
    if !paths.contains(&"/".into()) {
        for path in paths {
            let mut pattern = Pattern::new(path.clone(), false);
            pattern.reading = Reading::Literal;
            include.push(pattern);
        }
    }
    let options = RestoreOptions {
        target: target.to_owned(),
        selection: Selection { include: Patterns::new(&include)?, ..Selection::default() },
        overwrite: Overwrite::Never,
        ..RestoreOptions::default()
    };
    restore(repository, &snapshot.root, &options)
}
