//! Notices that a file system which an earlier backup read is no longer mounted.
//!
//! Its mount point looks like any empty folder, and retention would soon drop the snapshots that have
//! its files. So each snapshot is partial until it is back, or the user has said that this is right.

use std::collections::BTreeMap;
use std::io;

use foldhash::HashSet;
use rustix::fs::CWD;

use super::{Backup, Findings};
use crate::common::{ByteString, join_paths, path_and_parents};
use crate::error::{Result, unless_damaged};
use crate::fs::{EntryLocation, Exclusions};
use crate::repo::TreeReader;
use crate::repo::record::{self, Extension};
use crate::snapshot::{FileSystem, FileSystems, Omission, Snapshot, Walk, WalkEvent, lookup_path};
use crate::sys::{Status, has_subvolume_placeholder, is_mount_point};

const EXTENSION_NAME: &str = "absent-mounts";

/// The file systems that an earlier backup read and this one has not, whatever the reason. Each is
/// given by its path in the snapshot, with how many files it last had.
#[derive(Default)]
pub struct AbsentMounts(BTreeMap<ByteString, u64>);

impl AbsentMounts {
    pub(super) fn to_extension(&self) -> Result<Option<Extension>> {
        if self.0.is_empty() {
            return Ok(None);
        }
        Extension::optional(EXTENSION_NAME, &self.0).map(Some)
    }
}

/// What the parent snapshot says of a mount point.
#[derive(Clone, Copy)]
enum Expected {
    Mounted(FileSystem),
    Absent { files: u64 },
}

/// The mount points of a snapshot. A record that cannot be decoded must not stop a backup.
fn expected_after(snapshot: &Snapshot) -> BTreeMap<ByteString, Expected> {
    let mut expected = BTreeMap::new();
    let read = snapshot.file_systems().ok().flatten().unwrap_or_default();
    for (path, file_system) in read.mount_points() {
        expected.insert(path.clone(), Expected::Mounted(file_system));
    }
    let absent: Option<BTreeMap<ByteString, u64>> =
        snapshot.extension(EXTENSION_NAME).and_then(|value| record::decode(value).ok());
    for (path, files) in absent.unwrap_or_default() {
        expected.insert(path, Expected::Absent { files });
    }
    expected
}

/// A watched folder, as this backup has found it.
struct SeenFolder {
    location: EntryLocation,
    /// The entries other than folders that have been saved, at any depth.
    files: u64,
}

/// Follows the backup through the mount points of its parent.
pub(super) struct MountWatch<'a> {
    backup: &'a Backup<'a>,
    one_file_system: bool,
    expected: BTreeMap<ByteString, Expected>,
    /// The paths of those, and of the folders above them.
    watched: HashSet<ByteString>,
    /// For each folder that the backup is in, its location if it is watched, and the count before it.
    open_folders: Vec<(Option<EntryLocation>, u64)>,
    files_so_far: u64,
    seen: BTreeMap<ByteString, SeenFolder>,
}

impl<'a> MountWatch<'a> {
    pub fn new(backup: &'a Backup<'a>, exclusions: &Exclusions) -> Self {
        let parent = backup.parent.as_ref();
        let expected = parent.map(|parent| expected_after(parent)).unwrap_or_default();
        let with_holders = expected.keys().flat_map(|path| path_and_parents(path));
        Self {
            backup,
            one_file_system: exclusions.one_file_system,
            watched: with_holders.map(ByteString::from).collect(),
            expected,
            open_folders: Vec::new(),
            files_so_far: 0,
            seen: BTreeMap::new(),
        }
    }

    pub fn enter(&mut self, location: EntryLocation) {
        let is_above_sources = location.on_disk.is_empty();
        let is_watched = !is_above_sources && self.watched.contains(&location.in_snapshot);
        self.open_folders.push((is_watched.then_some(location), self.files_so_far));
    }

    pub fn count_file(&mut self) {
        self.files_so_far += 1;
    }

    /// Returns whether the folder is a mount point whose file system is not there now. Its files may
    /// still be in a mirror, and `restore --delete` must spare them.
    pub fn leave(&mut self, file_systems: &FileSystems) -> bool {
        let Some((Some(location), files_before)) = self.open_folders.pop() else { return false };
        let path = location.in_snapshot.clone();
        let files = self.files_so_far - files_before;
        let now = file_systems.get(&path).filter(|now| now.top_inode.is_some());
        let is_missing = match (self.expected.get(&path), now) {
            (None, _) => false,
            (Some(_), None) => true,
            (Some(Expected::Mounted(then)), Some(now)) => then.id != now.id && files == 0,
            (Some(Expected::Absent { .. }), Some(_)) => false,
        };
        self.seen.insert(path, SeenFolder { location, files });
        is_missing && !self.backup.options.allow_empty
    }

    /// After the scan: reports and records each file system that was not where it had been.
    pub fn report(&self, findings: &mut Findings) -> Result<()> {
        for (path, &expected) in &self.expected {
            match self.seen.get(path) {
                Some(seen) if self.one_file_system && !seen.location.is_source => {
                    self.pass_on(path, expected, findings)?
                }
                // The guard against an emptied source deals with this.
                Some(seen) if seen.location.is_source && seen.files == 0 => {}
                Some(seen) => self.compare(seen, expected, findings)?,
                None => self.look_for_mount_point(path, expected, findings)?,
            }
        }
        Ok(())
    }

    /// This backup has not looked at a file system, but the next may, and must still expect it.
    fn pass_on(
        &self,
        path: &ByteString,
        expected: Expected,
        findings: &mut Findings,
    ) -> Result<()> {
        let files = self.files_then(path, expected)?;
        if files > 0 && !self.backup.options.allow_empty {
            findings.absent_mounts.0.insert(path.clone(), files);
        }
        Ok(())
    }

    fn compare(
        &self,
        seen: &SeenFolder,
        expected: Expected,
        findings: &mut Findings,
    ) -> Result<()> {
        let EntryLocation { in_snapshot, on_disk, .. } = &seen.location;
        if let Some(now) = findings.file_systems.get(in_snapshot)
            && now.top_inode.is_some()
        {
            // In a container, the bare mount point of the host's disk is still a mount.
            let is_other = matches!(expected, Expected::Mounted(then) if then.id != now.id);
            if is_other && seen.files == 0 {
                let files_then = self.files_then(in_snapshot, expected)?;
                self.warn(on_disk, files_then, "another one is there now, and is empty");
            }
            return Ok(());
        }
        if is_left_empty_on_purpose(on_disk) {
            return self.pass_on(in_snapshot, expected, findings);
        }
        let files_then = self.files_then(in_snapshot, expected)?;
        // A few files get into a bare mount point by accident. With many, the data has moved there.
        let has_moved = seen.files > files_then / 2;
        if has_moved || files_then == 0 || self.backup.options.allow_empty {
            self.warn(on_disk, files_then, "it is no longer mounted");
            return Ok(());
        }
        let reason = format!(
            "a file system with {files_then} file(s) was mounted here at an earlier backup, and is \
             not now; mount it, exclude it, or use --allow-empty once if this is right"
        );
        let omission = Omission { path: on_disk.clone(), reason: reason.as_str().into() };
        findings.omissions.add(&*self.backup.repository.context.reporter, omission);
        findings.absent_mounts.0.insert(in_snapshot.clone(), files_then);
        Ok(())
    }

    /// For a mount point that the scan has not entered. Desktops and ZFS remove it with the mount.
    /// So may the user, hence only one warning.
    fn look_for_mount_point(
        &self,
        path: &ByteString,
        expected: Expected,
        findings: &mut Findings,
    ) -> Result<()> {
        let mut above = path_and_parents(path).filter_map(|it| self.seen.get(&it.into()));
        let Some(SeenFolder { location, .. }) = above.next() else { return Ok(()) };
        let on_disk = join_paths(&location.on_disk, &path[location.in_snapshot.len()..]);
        // With `-x`, the way there may lead through a mount that does not answer.
        let is_gone = !self.one_file_system
            && Status::remembered_device(CWD, &on_disk)
                .is_err_and(|error| error.kind() == io::ErrorKind::NotFound);
        if !is_gone {
            return self.pass_on(path, expected, findings);
        }
        self.warn(&on_disk, self.files_then(path, expected)?, "its mount point is gone");
        Ok(())
    }

    fn warn(&self, on_disk: &ByteString, files_then: u64, change: &str) {
        if files_then == 0 {
            return;
        }
        let reporter = &self.backup.repository.context.reporter;
        let message = format!(
            "{on_disk} had a file system with {files_then} file(s) at an earlier backup, but {change}"
        );
        if self.backup.options.allow_empty {
            reporter.note(&message)
        } else {
            reporter.warn(&message)
        }
    }

    /// How many files the file system at `path` had when it was last read, as far as damage allows.
    fn files_then(&self, path: &ByteString, expected: Expected) -> Result<u64> {
        let parent = match (expected, &self.backup.parent) {
            (Expected::Absent { files }, _) => return Ok(files),
            (Expected::Mounted(_), Some(parent)) => parent,
            (Expected::Mounted(_), None) => return Ok(0),
        };
        let trees = &mut TreeReader::new(self.backup.repository)?;
        let top = unless_damaged(lookup_path(trees, &parent.root, path))?.flatten();
        let Some(top) = top else { return Ok(0) };
        let mut walk = Walk::new(&top, path);
        let mut files = 0;
        while let Some(event) = walk.next(trees)? {
            let WalkEvent::Entry(entry) = event else { continue };
            match entry.folder() {
                Some(content) => walk.descend(content)?,
                None => files += 1,
            }
        }
        Ok(files)
    }
}

/// Whether the scan has had its own reason not to read a folder, and has said so if need be.
fn is_left_empty_on_purpose(path: &ByteString) -> bool {
    is_mount_point(CWD, path) || has_subvolume_placeholder(path)
}
