//! Refuses `--delete` where a source would land on a folder that it does not stand for.
//!
//! Any folder may be made a mirror of a source. What is refused are the signs that the user expects
//! the source to land elsewhere, as with `backup .` followed by `restore --target /`.

use std::collections::BTreeSet;
use std::fs::File;
use std::ops::Bound;
use std::os::fd::AsFd;

use super::DeletionScope;
use super::original::is_original_of;
use crate::common::{ByteString, components, join_names, join_paths, path_and_parents, path_below};
use crate::error::{Error, Result, refused, unless_damaged};
use crate::fs::list_folder;
use crate::repo::{Repository, TreeReader};
use crate::restore::Selection;
use crate::snapshot::{
    Entry, FileSystem, FolderReader, SnapshotFile, Source, find_child, lookup_path,
};
use crate::sys::{Status, comes_with_new_disk};

/// A source, or the part of one that is restored, and the existing folder in its way.
struct Placement<'a> {
    scope: &'a DeletionScope,
    source: &'a Source,
    /// Its path in the snapshot.
    path: ByteString,
    entry: Entry,
    /// The absolute path that the snapshot lists it under.
    listed_at: ByteString,
    /// Where the backup read it.
    read_at: ByteString,
    destination: ByteString,
    /// The sorted names that the destination holds now.
    existing: Vec<ByteString>,
}

/// How the names in a destination compare with those in the snapshot's folder.
struct Overlap {
    shared: usize,
    in_snapshot: usize,
    in_destination: usize,
}

impl Overlap {
    /// Whether the destination has all of the snapshot's names, or half of them and not much else.
    fn looks_like_a_copy(&self) -> bool {
        let has_all = self.shared == self.in_snapshot;
        let has_half = 2 * self.shared >= self.in_snapshot;
        let has_much_else = 3 * self.shared < self.in_destination;
        self.shared > 0 && (has_all || has_half && !has_much_else)
    }

    fn most_would_stay(&self) -> bool {
        2 * self.shared >= self.in_destination
    }
}

/// Fails if any source is misplaced. Returns whether one goes back to where it came from.
pub(super) fn check(
    repository: &Repository,
    snapshot: &SnapshotFile,
    scope: &DeletionScope,
    selection: &Selection,
) -> Result<bool> {
    let top = join_paths(b"/", &selection.start);
    let mut paths: BTreeSet<&ByteString> =
        scope.sources.keys().filter(|path| path_below(path, &top).is_some()).collect();
    paths.insert(&top);
    let homes = source_locations(snapshot);
    let mut trees = TreeReader::new(repository)?;
    let mut in_place = false;
    for path in paths {
        let Some(placement) = Placement::find(&mut trees, snapshot, scope, selection, path)? else {
            continue;
        };
        placement.require_proof_if_doubtful(&mut trees, selection)?;
        if let Some(problem) = placement.problem(&mut trees, &homes, selection)? {
            return refused(format!(
                "--delete would remove what is in {}, but {problem}; nothing was changed. {}",
                placement.destination,
                placement.advice()
            ));
        }
        in_place |= placement.is_in_place();
    }
    Ok(in_place)
}

fn real_path(path: &ByteString) -> Option<ByteString> {
    path.as_path().canonicalize().ok().map(|real| real.as_path().into())
}

/// Every path on this machine that one of the snapshot's sources stands for.
fn source_locations(snapshot: &SnapshotFile) -> BTreeSet<ByteString> {
    let mut locations = BTreeSet::new();
    for source in snapshot.sources.iter().filter(|source| !source.origin().is_empty()) {
        for path in [&source.path, source.origin()] {
            locations.extend(real_path(path));
            locations.insert(path.clone());
        }
    }
    locations
}

/// One of `locations` that lies inside `folder`.
fn first_inside<'a>(
    locations: &'a BTreeSet<ByteString>,
    folder: &ByteString,
) -> Option<&'a ByteString> {
    let prefix = ByteString([folder.strip_suffix(b"/").unwrap_or(folder), b"/"].concat());
    let mut later = locations.range((Bound::Excluded(&prefix), Bound::Unbounded));
    later.next().filter(|location| location.starts_with(&prefix))
}

impl<'a> Placement<'a> {
    /// Finds where `path` lands. Returns `None` if the restore can delete nothing there.
    fn find(
        trees: &mut TreeReader<'_>,
        snapshot: &SnapshotFile,
        scope: &'a DeletionScope,
        selection: &Selection,
        path: &ByteString,
    ) -> Result<Option<Self>> {
        let (Some((source, below_source)), Some(below_target)) =
            (scope.source_of(path), path_below(path, &scope.start))
        else {
            return Ok(None);
        };
        let destination = join_paths(&scope.target, below_target);
        // A restore follows no link below the target.
        if !destination.as_path().is_dir() || real_path(&destination).as_ref() != Some(&destination)
        {
            return Ok(None);
        }
        // A restore that meets damage deletes nothing.
        let found = unless_damaged(lookup_path(trees, &snapshot.root, path))?;
        let Some(entry) = found.flatten() else { return Ok(None) };
        if !selection.reaches(below_target, entry.folder().is_some()) {
            return Ok(None);
        }
        let listing =
            File::open(destination.as_path()).and_then(|folder| list_folder(folder.as_fd()));
        let listing = listing.map_err(Error::cannot(format_args!("list {destination}")))?;
        let existing: Vec<ByteString> = listing.into_iter().map(|name| name.text).collect();
        if existing.iter().all(|name| comes_with_new_disk(name)) {
            return Ok(None);
        }
        Ok(Some(Self {
            scope,
            source,
            path: path.clone(),
            entry,
            listed_at: join_paths(&source.path, below_source),
            read_at: join_paths(source.origin(), below_source),
            destination,
            existing,
        }))
    }

    fn is_stream(&self) -> bool {
        self.source.origin().is_empty()
    }

    fn lands_on(&self, location: &ByteString) -> bool {
        let identity =
            |path: &ByteString| Status::following(path.as_path()).ok().map(|it| it.identity);
        // A link that was saved as a link does not stand for the folder that it leads to.
        let is_folder = self.entry.folder().is_some();
        self.destination == *location
            || is_folder
                && identity(location).is_some_and(|it| Some(it) == identity(&self.destination))
    }

    fn is_in_place(&self) -> bool {
        !self.is_stream() && (self.lands_on(&self.listed_at) || self.lands_on(&self.read_at))
    }

    /// Refuses a destination that only a doubtful path leads to, unless it shows itself to be right.
    fn require_proof_if_doubtful(
        &self,
        trees: &mut TreeReader<'_>,
        selection: &Selection,
    ) -> Result<()> {
        let is_named_by_user = self.destination == self.scope.target
            && !selection.start.is_empty()
            && !self.is_in_place();
        if !self.scope.has_doubtful_paths
            || is_named_by_user
            || is_original_of(trees, &self.entry, &self.destination)?
        {
            return Ok(());
        }
        refused(format!(
            "--delete would remove what is in {}, but that is not known to be the folder which \
             snapshot {} lists as {}: seqbak 1.1 imported relative paths as absolute ones, and \
             none of the snapshot's files is there untouched; nothing was changed. Instead, \
             restore into an empty folder, or without --delete",
            self.destination, self.scope.snapshot, self.listed_at
        ))
    }

    /// Why the destination is not to be made a mirror, if there is a reason.
    fn problem(
        &self,
        trees: &mut TreeReader<'_>,
        source_locations: &BTreeSet<ByteString>,
        selection: &Selection,
    ) -> Result<Option<String>> {
        if self.is_stream() {
            return Ok(Some(format!(
                "{} in the snapshot came from a stream or an archive, and from no known folder",
                self.path
            )));
        }
        let overlap = self.overlap(trees)?;
        let is_target = self.destination == self.scope.target;
        let misplaced = format!("{} in the snapshot stands for {}", self.path, self.read_at);
        if self.is_in_place() {
            // `--as-path /` is also a way to drop the leading folders of a source.
            let is_renamed_to_root = self.destination[..] == *b"/" && !self.lands_on(&self.read_at);
            if is_renamed_to_root && !(overlap.looks_like_a_copy() && overlap.most_would_stay()) {
                return Ok(Some(misplaced));
            }
            if is_target && !overlap.looks_like_a_copy() && self.is_on_another_file_system() {
                return Ok(Some("it is on a file system that the backup did not read".into()));
            }
            return Ok(None);
        }

        if self.scope.target[..] == *b"/" {
            return Ok(Some(misplaced));
        }
        if let Some(inside) = first_inside(source_locations, &self.destination) {
            return Ok(Some(format!("{misplaced}, and the source {inside} would go too")));
        }
        if path_below(&self.read_at, &self.destination).is_some() {
            return Ok(Some(format!("{misplaced}, which lies inside that folder")));
        }
        let is_plainly_a_copy =
            overlap.looks_like_a_copy() && overlap.most_would_stay() && overlap.shared > 1;
        if is_target
            && !is_plainly_a_copy
            && let Some(inside) = self.namesake_inside(trees)?
        {
            return Ok(Some(format!("{misplaced}, whose place there seems to be {inside}")));
        }
        // Here the user named no folder to mirror: the spelling of the source chose it.
        let is_unnamed = is_target && selection.start.is_empty();
        let is_above_source = path_below(&self.read_at, &self.scope.target).is_some();
        if (is_unnamed || is_above_source) && !overlap.looks_like_a_copy() {
            let command = self.scope.command(&self.path, &self.destination);
            return Ok(Some(format!(
                "{misplaced}, and this does not look like a copy of it (if you do mean it, run \
                 {command})"
            )));
        }
        Ok(None)
    }

    fn overlap(&self, trees: &mut TreeReader<'_>) -> Result<Overlap> {
        let mut overlap =
            Overlap { shared: 0, in_snapshot: 0, in_destination: self.existing.len() };
        let Some(content) = self.entry.folder() else { return Ok(overlap) };
        let mut folder = FolderReader::new(content);
        while let Some(entry) = folder.next(trees)? {
            if !comes_with_new_disk(&entry.name) {
                overlap.in_snapshot += 1;
                overlap.shared += usize::from(self.existing.binary_search(&entry.name).is_ok());
            }
        }
        Ok(overlap)
    }

    /// A folder in the destination that the end of the source's own path leads to, such as `a` or
    /// `home/a` for `/home/a`, and that the snapshot lacks.
    fn namesake_inside(&self, trees: &mut TreeReader<'_>) -> Result<Option<ByteString>> {
        let Some(content) = self.entry.folder() else { return Ok(None) };
        let names: Vec<&[u8]> = components(&self.listed_at).collect();
        for first in 0..names.len() {
            let inside = join_paths(&self.destination, &join_names(names[first..].iter().copied()));
            if inside.as_path().is_dir() && find_child(trees, content, names[first])?.is_none() {
                return Ok(Some(inside));
            }
        }
        Ok(None)
    }

    /// Whether a disk has been mounted over what the backup read.
    fn is_on_another_file_system(&self) -> bool {
        let folder = File::open(self.destination.as_path());
        let Ok(now) = folder.and_then(|folder| FileSystem::of(folder.as_fd())) else { return true };
        let Some(recorded) = &self.scope.file_systems else { return now.top_inode.is_some() };
        let is_new_mount = now.top_inode.is_some() && recorded.get(&self.path) != Some(now);
        let then = path_and_parents(&self.path).find_map(|path| recorded.get(path));
        is_new_mount || then.is_some_and(|then| then.id != now.id)
    }

    fn advice(&self) -> String {
        const ELSEWHERE: &str = "restore into an empty folder, or without --delete";
        let home = if self.listed_at[..] == *b"/" { &self.read_at } else { &self.listed_at };
        if self.is_stream() || *home == self.destination {
            return format!("Instead, {ELSEWHERE}");
        }
        let target = match (self.entry.folder(), home.as_path().parent()) {
            (None, Some(parent)) => parent.into(),
            _ => home.clone(),
        };
        let command = self.scope.command(&self.path, &target);
        format!("To put it back where it was, run {command}; or {ELSEWHERE}")
    }
}
