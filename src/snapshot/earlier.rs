//! Finds the earlier version of a file, for every operation that stores files.
//!
//! The answer is only a hint of where to look for the bases of deltas. So any snapshot may give it,
//! and what is damaged counts as absent.

use super::folder::entries_around;
use super::{Content, Entry, Snapshot, SnapshotFile, Source, find_child, lookup_path};
use crate::common::{ByteString, Time, components};
use crate::error::{Result, unless_damaged};
use crate::repo::{Repository, TreeReader, WriteOptions};

/// A smaller file is not worth a look-up of its path.
const SMALLEST_LOOKED_UP: u64 = 4 << 10;
/// A smaller file is not worth a search under other names.
const SMALLEST_SEARCHED: u64 = 32 << 10;
/// A list of many files as sources would make each search long.
const MOST_SOURCES_TO_SEARCH: usize = 1000;

/// The snapshot that is being made.
pub struct NewSnapshot<'a> {
    pub hostname: &'a ByteString,
    pub time: Time,
    /// Sorted by their places in the snapshot. It is empty if they are not yet known.
    pub sources: Vec<&'a Source>,
    /// The snapshot that the operation follows to tell what is unchanged, if there is one.
    pub guide: Option<&'a Snapshot>,
    pub write: WriteOptions,
}

/// A folder on the latest path, and its content in the nearest snapshot.
struct Ancestor {
    name: ByteString,
    content: Option<Content>,
}

/// The files that a new snapshot's files may be later versions of.
pub struct EarlierFiles<'a> {
    /// The nearest first.
    snapshots: Vec<&'a Snapshot>,
    new_sources: Vec<&'a Source>,
    /// Files mostly share their folders with the one before, so the way to that one is kept.
    ancestors: Vec<Ancestor>,
}

/// Whether two names are like `db-2026-12-19.sql` and `db-2026-12-20.sql`.
fn differ_only_in_digits(one: &[u8], other: &[u8]) -> bool {
    let is_not_digit = |byte: &&u8| !byte.is_ascii_digit();
    one.iter().filter(is_not_digit).eq(other.iter().filter(is_not_digit))
}

impl<'a> EarlierFiles<'a> {
    /// Looks in the guide, and then in those of the `existing` snapshots that have the same host.
    pub fn new(
        repository: &Repository,
        new: NewSnapshot<'a>,
        existing: impl Iterator<Item = &'a Snapshot>,
    ) -> Self {
        let mut snapshots = Vec::new();
        if repository.makes_deltas(new.write) {
            let time = new.time.as_nanoseconds();
            snapshots.extend(existing.filter(|other| other.hostname == *new.hostname));
            snapshots.sort_by_key(|other| other.time.as_nanoseconds().abs_diff(time));
            snapshots.splice(..0, new.guide);
        }
        Self { snapshots, new_sources: new.sources, ancestors: Vec::new() }
    }

    /// Looks as the backup did that made `snapshot`. The `history` comes oldest first.
    pub fn before(snapshot: &'a SnapshotFile, history: &'a [SnapshotFile]) -> Self {
        let parent = history.iter().find(|other| Some(other.id) == snapshot.parent);
        let earlier = history.iter().rev().filter(|other| {
            other.hostname == snapshot.hostname && other.order() < snapshot.order()
        });
        let snapshots = parent.into_iter().chain(earlier).map(|other| &**other).collect();
        Self { snapshots, new_sources: snapshot.sources.iter().collect(), ancestors: Vec::new() }
    }

    /// The earlier version of the file that is to be stored at `path`.
    pub fn version_of(
        &mut self,
        trees: &mut TreeReader<'_>,
        path: &[u8],
        size: u64,
    ) -> Result<Option<Content>> {
        if size < SMALLEST_LOOKED_UP {
            return Ok(None);
        }
        let takes_other_names = size >= SMALLEST_SEARCHED;
        let mut found = None;
        // Two jobs may store different files at one place, as they do if they name them relatively.
        if takes_other_names && let Some(own) = self.new_source_at(path) {
            found = self.among_sources(trees, |old| differ_only_in_digits(&old.path, &own.path))?;
        }
        if found.is_none() {
            found = unless_damaged(self.in_same_folder(trees, path, takes_other_names))?.flatten();
        }
        if found.is_none() && takes_other_names {
            found =
                self.among_sources(trees, |old| differ_only_in_digits(old.stored_at(), path))?;
        }
        Ok(found)
    }

    /// The same for a file that the guide is known to lack.
    pub fn version_of_new(
        &mut self,
        trees: &mut TreeReader<'_>,
        path: &[u8],
        size: u64,
    ) -> Result<Option<Content>> {
        if size < SMALLEST_SEARCHED { Ok(None) } else { self.version_of(trees, path, size) }
    }

    fn new_source_at(&self, path: &[u8]) -> Option<&Source> {
        let found = self.new_sources.binary_search_by(|source| source.stored_at()[..].cmp(path));
        found.ok().map(|number| self.new_sources[number])
    }

    /// In the nearest snapshot, the file of the same name, or else a namesake that sorts next to it.
    fn in_same_folder(
        &mut self,
        trees: &mut TreeReader<'_>,
        path: &[u8],
        takes_other_names: bool,
    ) -> Result<Option<Content>> {
        let mut names: Vec<&[u8]> = components(path).collect();
        let Some(name) = names.pop() else { return Ok(None) };
        let Some(folder) = self.go_to_folder(trees, &names)? else { return Ok(None) };
        let around = entries_around(trees, folder, name)?;
        let same = around.from.as_ref().filter(|entry| entry.name[..] == *name);
        let mut neighbours =
            around.before.iter().chain(&around.from).filter(|entry| entry.file().is_some());
        let namesake = neighbours.find(|entry| differ_only_in_digits(&entry.name, name));
        let found = if takes_other_names { same.or(namesake) } else { same };
        Ok(found.and_then(Entry::chunked).cloned())
    }

    /// The folder that `names` lead to in the nearest snapshot.
    fn go_to_folder(
        &mut self,
        trees: &mut TreeReader<'_>,
        names: &[&[u8]],
    ) -> Result<Option<&Content>> {
        let pairs = self.ancestors.iter().zip(names);
        let shared = pairs.take_while(|(ancestor, name)| ancestor.name[..] == ***name).count();
        self.ancestors.truncate(shared);
        for &name in &names[shared..] {
            let Some(folder) = self.innermost_folder() else { break };
            let child = unless_damaged(find_child(trees, folder, name))?.flatten();
            let content = child.as_ref().and_then(Entry::folder).cloned();
            self.ancestors.push(Ancestor { name: name.into(), content });
        }
        Ok(self.innermost_folder())
    }

    fn innermost_folder(&self) -> Option<&Content> {
        match self.ancestors.last() {
            Some(ancestor) => ancestor.content.as_ref(),
            None => self.snapshots.first()?.root.folder(),
        }
    }

    /// The nearest file that was itself a source, as a dump that is saved alone is, and `is_namesake`.
    fn among_sources(
        &self,
        trees: &mut TreeReader<'_>,
        is_namesake: impl Fn(&Source) -> bool,
    ) -> Result<Option<Content>> {
        let sources = self
            .snapshots
            .iter()
            .flat_map(|snapshot| snapshot.sources.iter().map(move |source| (snapshot, source)));
        for (snapshot, source) in sources.take(MOST_SOURCES_TO_SEARCH) {
            if is_namesake(source) {
                let entry = unless_damaged(lookup_path(trees, &snapshot.root, source.stored_at()))?;
                return Ok(entry.flatten().as_ref().and_then(Entry::chunked).cloned());
            }
        }
        Ok(None)
    }
}
