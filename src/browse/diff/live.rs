//! The disk as one side of a comparison.

use std::io::ErrorKind;

use super::{Difference, Position, Side, merge};
use crate::common::ByteString;
use crate::error::{Error, Result, refused};
use crate::fs::{Exclusions, ScanEvent, ScannedItem, Scanner, SourcePath, Sources, same_content};
use crate::repo::{Repository, TreeReader};
use crate::snapshot::{Entry, Flags, Snapshot, Source, Walk, find_path};

/// Visits the differences from a snapshot to its sources as they are now. Files of the same size
/// are read and hashed, whatever their times say, so no file data is fetched.
pub fn diff_live(
    repository: &Repository,
    snapshot: &Snapshot,
    mut exclusions: Exclusions,
    mut visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    if snapshot.sources.iter().all(|source| source.origin().is_empty()) {
        return refused(
            "this snapshot was read from a stream, an archive or an unknown folder, so there is \
             nothing on disk to compare it with",
        );
    }
    let trees = &mut TreeReader::new(repository)?;
    let paths = snapshot.sources.iter().map(|source| as_it_was_given(trees, snapshot, source));
    let sources = Sources::new(paths.collect())?;
    exclusions.folders = repository.own_folders();

    let mut disk = Disk {
        repository,
        scanner: Scanner::new(&sources, &exclusions),
        depth: 0,
        path: ByteString::default(),
        item: None,
        unreadable: 0,
    };
    // The disk has nothing to compare the output of a command with.
    let dumps: Vec<&SourcePath> = sources.list.iter().filter(|source| source.is_stream()).collect();
    merge(trees, &mut Walk::new(&snapshot.root, b"/"), &mut disk, |difference| {
        let is_dump = dumps.iter().any(|dump| dump.record.path[..] == difference.path[..]);
        if is_dump { Ok(()) } else { visit(difference) }
    })?;
    match disk.unreadable {
        0 => Ok(()),
        count => Err(Error::system(format!(
            "{count} path(s) could not be read, so the comparison is incomplete"
        ))),
    }
}

/// Whether a source with `--as-path` was read from a place that is no longer there, as with a file
/// system snapshot that has been removed or unmounted.
fn has_left_only_its_listed_path(source: &Source) -> bool {
    let Some(origin) = source.origin.as_ref().filter(|it| !it.is_empty()) else { return false };
    let is_gone = match std::fs::read_dir(origin.as_path()) {
        Ok(mut entries) => entries.next().is_none() && source.files != Some(0),
        Err(error) => error.kind() == ErrorKind::NotFound && !origin.as_path().is_symlink(),
    };
    is_gone && source.path.as_path().exists()
}

/// A source of the snapshot, spelled so that it is read as the backup read it.
fn as_it_was_given(trees: &mut TreeReader<'_>, snapshot: &Snapshot, source: &Source) -> SourcePath {
    let mut record = source.clone();
    if has_left_only_its_listed_path(source) {
        trees.repository.context.reporter.note(&format!(
            "{} is gone or empty, so the snapshot is compared with {}",
            source.origin(),
            source.path
        ));
        record.origin = None;
    }
    let mut path = SourcePath { given: record.origin().clone(), record, read_special: false };
    if let Ok(stored) = find_path(trees, &snapshot.root, source.stored_at()) {
        // A link that was named as `link/` was followed.
        if stored.folder().is_some() && path.given.as_path().is_dir() {
            path.given.0.push(b'/');
        }
        path.read_special = stored.flags.has(Flags::DEVICE_CONTENT);
    }
    path
}

struct Disk<'a> {
    repository: &'a Repository,
    scanner: Scanner<'a>,
    /// How many folders the scan is in.
    depth: usize,
    /// The current entry's path in the snapshot.
    path: ByteString,
    /// The latest entry that is no folder.
    item: Option<ScannedItem>,
    unreadable: u64,
}

impl Disk<'_> {
    fn count_unreadable(&mut self, message: &str) {
        self.unreadable += 1;
        self.repository.context.reporter.warn(message);
    }
}

impl Side for Disk<'_> {
    fn advance(&mut self, _: &mut TreeReader<'_>) -> Result<Option<Position>> {
        while let Some(scanned) = self.scanner.next() {
            self.repository.context.cancel.check()?;
            match scanned {
                ScanEvent::Enter { entry, location } => {
                    let depth = self.depth;
                    self.depth += 1;
                    self.path = location.in_snapshot;
                    // The root is no entry of the walk on the other side.
                    if depth > 0 {
                        return Ok(Some(Position { depth, entry: *entry }));
                    }
                }
                ScanEvent::Leave { .. } => self.depth -= 1,
                ScanEvent::Item(item) => {
                    let xattrs = item.xattrs().unwrap_or_default();
                    let flags = item.chattr_flags().unwrap_or_default();
                    let entry = Entry { xattrs, flags, ..item.entry.clone() };
                    self.path.clone_from(&item.location.in_snapshot);
                    self.item = Some(*item);
                    return Ok(Some(Position { depth: self.depth, entry }));
                }
                ScanEvent::Omitted { omission, .. } => {
                    self.count_unreadable(&format!("{}: {}", omission.path, omission.reason))
                }
                ScanEvent::Warning(message) => self.repository.context.reporter.warn(&message),
                ScanEvent::Note(_) | ScanEvent::Skipped(_) | ScanEvent::FileSystem(..) => {}
                ScanEvent::Stream(_) | ScanEvent::Unfrozen(_) => {}
            }
        }
        Ok(None)
    }

    fn path(&self) -> &[u8] {
        &self.path
    }

    /// Its entry has no content.
    fn size(&self, current: &Entry) -> u64 {
        match (current.file(), &self.item) {
            (Some(_), Some(item)) => item.status.size,
            _ => 0,
        }
    }

    /// The scanner enters every folder by itself.
    fn enter(&mut self, _: &Entry) -> Result<()> {
        Ok(())
    }

    fn can_skip(&self, _: &Entry, _: &Entry) -> bool {
        false
    }

    fn has_content_of(
        &mut self,
        trees: &mut TreeReader<'_>,
        current: &Entry,
        old: &Entry,
    ) -> Result<bool> {
        let (Some(content), Some(item)) = (old.file(), &self.item) else {
            return Ok(current.body == old.body);
        };
        // A file may hold more than it claims, so only a larger claim proves a difference.
        if item.status.size > content.size() {
            return Ok(false);
        }
        match item.open() {
            Ok((file, _)) => same_content(trees, &file, content),
            Err(error) => {
                self.count_unreadable(&format!("{}: {error}", self.path));
                Ok(true)
            }
        }
    }
}
