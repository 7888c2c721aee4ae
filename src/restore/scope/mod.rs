//! How far `--delete` may reach: only to places that the snapshot stands for.

mod original;
mod placement;
mod spellings;

use std::collections::BTreeMap;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use super::selection::Selection;
use crate::common::{ByteString, join_paths, path_and_parents, path_below};
use crate::error::{Result, refused};
use crate::fs::{EntryPaths, ExcludePatterns, absolute, real_path_once_made};
use crate::parse::Pattern;
use crate::repo::Repository;
use crate::snapshot::{Entry, FileSystem, FileSystems, GUESSED_PLACES, SnapshotFile, Source};
use crate::sys::starts_file_system;

/// The limits of a restore's deletions. Making one refuses a target that the snapshot does not
/// stand for, so a restore that has one is known to be aimed right.
#[derive(Debug)]
pub struct DeletionScope {
    /// The snapshot's short id, for the commands that messages suggest.
    snapshot: String,
    /// The snapshot's sources, by their path in it.
    sources: BTreeMap<ByteString, Source>,
    /// Whether the sources may have been other folders than their paths say.
    has_doubtful_paths: bool,
    file_systems: Option<FileSystems>,
    /// The path in the snapshot of the folder whose entries go into the target.
    start: ByteString,
    /// The target's absolute path, with links resolved.
    target: ByteString,
    /// The same with its links, as the user knows it.
    target_as_given: ByteString,
    excluded: ExcludePatterns,
    restores_in_place: bool,
}

impl DeletionScope {
    /// The scope for restoring `top`, which is at `selection.start` in `snapshot`, into `target`.
    pub fn new(
        repository: &Repository,
        snapshot: &SnapshotFile,
        top: &Entry,
        selection: &Selection,
        excludes: &[Pattern],
        target: &Path,
    ) -> Result<Self> {
        if snapshot.extension(GUESSED_PLACES).is_some() || snapshot.sources.is_empty() {
            return refused(format!(
                "restic has not recorded which folders of snapshot {} were its sources, so nothing \
                 was changed; restore it without --delete",
                snapshot.id.short()
            ));
        }
        let excludes: Vec<Pattern> = excludes.iter().flat_map(spellings::widen).collect();
        let mut start = join_paths(b"/", &selection.start);
        if top.folder().is_none() {
            start = start.as_path().parent().map_or_else(|| "/".into(), ByteString::from);
        }
        let by_path = |source: &Source| (source.stored_at().clone(), source.clone());
        let mut scope = Self {
            snapshot: snapshot.id.short(),
            sources: snapshot.sources.iter().map(by_path).collect(),
            has_doubtful_paths: snapshot.has_doubtful_paths(),
            file_systems: snapshot.file_systems()?,
            start,
            target: real_path_once_made(target).as_path().into(),
            target_as_given: absolute(target),
            excluded: ExcludePatterns::new(&excludes)?,
            restores_in_place: false,
        };
        scope.restores_in_place = placement::check(repository, snapshot, &scope, selection)?;
        Ok(scope)
    }

    /// Whether something goes back to the very path that it was backed up from.
    pub fn restores_in_place(&self) -> bool {
        self.restores_in_place
    }

    /// The innermost source that holds this path of the snapshot, and the path below that source.
    fn source_of<'a>(&self, path: &'a [u8]) -> Option<(&Source, &'a [u8])> {
        let source = path_and_parents(path).find_map(|each| self.sources.get(&each.into()))?;
        Some((source, path_below(path, source.stored_at())?))
    }

    /// Whether an `--exclude` protects this path of the target. A pattern may name it in any way
    /// that the backup would have understood, or by where it is now.
    pub(super) fn excludes(&self, below_target: &[u8], is_folder: bool) -> bool {
        if self.excluded.is_empty() {
            return false;
        }
        let in_snapshot = join_paths(&self.start, below_target);
        let (origin, below_source) = match self.source_of(&in_snapshot) {
            Some((source, below)) => (join_paths(source.origin(), below), below),
            None => (in_snapshot.clone(), &in_snapshot[..]),
        };
        let mut last_match = self.excluded.find(
            EntryPaths { on_disk: &origin, in_snapshot: &in_snapshot, below_source },
            is_folder,
        );
        for target in [&self.target, &self.target_as_given] {
            let on_disk = &join_paths(target, below_target);
            let as_restored = EntryPaths { on_disk, in_snapshot: below_target, below_source };
            last_match = last_match.max(self.excluded.find(as_restored, is_folder));
        }
        last_match.is_some_and(|found| found.positive)
    }

    /// Whether files may be deleted on the file system of an existing folder of the target.
    ///
    /// The target's own file system is the user's choice. Past a mount point, only the file system
    /// that the backup read at the same place will do.
    pub(super) fn covers_file_system(
        &self,
        folder: BorrowedFd<'_>,
        below_target: &[u8],
        is_empty_in_snapshot: bool,
        covers_parent: bool,
    ) -> io::Result<bool> {
        if covers_parent && !starts_file_system(folder) {
            return Ok(!self.is_bare_mount_point(below_target));
        }
        let path = join_paths(&self.start, below_target);
        let Some(file_systems) = &self.file_systems else {
            // Without a record, only a source that had files is known to have been read.
            return Ok(self.sources.contains_key(&path) && !is_empty_in_snapshot);
        };
        let Some(then) = file_systems.get(&path) else { return Ok(false) };
        let now = FileSystem::of(folder)?;
        Ok(now.id == then.id && (now.top_inode.is_none() || now.top_inode == then.top_inode))
    }

    /// Whether the backup read a mounted file system at this very place, where there is now none. It
    /// never saw the files that the mount had covered.
    fn is_bare_mount_point(&self, below_target: &[u8]) -> bool {
        let path = join_paths(&self.start, below_target);
        let recorded = self.file_systems.as_ref().and_then(|all| all.get(&path));
        if recorded.is_none_or(|then| then.top_inode.is_none()) {
            return false;
        }
        self.source_of(&path).is_some_and(|(source, below_source)| {
            join_paths(source.origin(), below_source) == join_paths(&self.target, below_target)
        })
    }

    /// The command that makes the folder `target` a mirror of `path` in the snapshot.
    fn command(&self, path: &[u8], target: &[u8]) -> String {
        let quoted = |word: ByteString| {
            let word = word.to_string();
            shlex::try_quote(&word).map(String::from).unwrap_or(word)
        };
        let what = ByteString([self.snapshot.as_bytes(), b":", path].concat());
        format!("`seqbak restore {} --target {} --delete`", quoted(what), quoted(target.into()))
    }

    /// The warning for a folder whose extra files stay because of the file system that it is on.
    pub(super) fn file_system_warning(&self, below_target: &[u8]) -> String {
        let destination = join_paths(&self.target, below_target);
        let command = self.command(&join_paths(&self.start, below_target), &destination);
        format!(
            "nothing was deleted in {destination}: it is at or below a mount point, on a file \
             system that the backup is not known to have read; if it is a copy of that folder, \
             {command} deletes there too"
        )
    }
}
