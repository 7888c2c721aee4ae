//! Follows the parent snapshot beside the scan, and tells which files need not be read.

use super::{Backup, BackupOptions};
use crate::common::{ByteString, Time};
use crate::error::Result;
use crate::fs::Sources;
use crate::repo::TreeReader;
use crate::snapshot::{Content, EarlierFiles, Entry, Flags, FolderReader, content_exists};
use crate::sys::Status;

/// How far a file system's timestamps may lag behind the clock, in nanoseconds. A stamp without a
/// fraction suggests a file system that counts in seconds, or in twos.
const FINE_TICK: i128 = 50_000_000;
const COARSE_TICK: i128 = 2_050_000_000;

/// The parent snapshot, at the folder that the scan is in. Without a parent it has no entries.
pub(super) struct ParentTree<'a> {
    backup: &'a Backup<'a>,
    /// Whether all its chunks are known to exist.
    is_whole: bool,
    trees: TreeReader<'a>,
    /// For each folder that the scan is in, the same folder of the parent, if it has one.
    open_folders: Vec<Option<FolderReader>>,
    earlier_files: EarlierFiles<'a>,
}

impl<'a> ParentTree<'a> {
    pub fn new(backup: &'a Backup<'a>, sources: &'a Sources) -> Result<Self> {
        let is_whole = match &backup.parent {
            Some(parent) => backup.repository.is_whole(parent.id)?,
            None => false,
        };
        let trees = TreeReader::new(backup.repository)?;
        let earlier_files =
            backup.earlier_files(sources.list.iter().map(|source| &source.record).collect());
        Ok(Self { backup, is_whole, trees, open_folders: Vec::new(), earlier_files })
    }

    pub fn options(&self) -> &BackupOptions {
        self.backup.options
    }

    /// Follows the scan into a folder, and returns the parent's entry of that name.
    pub fn enter(&mut self, name: &ByteString) -> Result<Option<Entry>> {
        let entry = if self.open_folders.is_empty() {
            self.backup.parent.as_ref().map(|parent| parent.root.clone())
        } else {
            self.entry(name)?
        };
        self.open_folders.push(entry.as_ref().and_then(Entry::folder).map(FolderReader::new));
        Ok(entry)
    }

    pub fn leave(&mut self) {
        self.open_folders.pop();
    }

    /// The parent's regular file of this name in the current folder. Names must come in order.
    pub fn file(&mut self, name: &ByteString) -> Result<Option<Entry>> {
        Ok(self.entry(name)?.filter(|entry| entry.file().is_some()))
    }

    /// The earlier version of a file that the parent lacks.
    pub fn namesake(&mut self, path: &[u8], size: u64) -> Result<Option<Content>> {
        self.earlier_files.version_of_new(&mut self.trees, path, size)
    }

    fn entry(&mut self, name: &ByteString) -> Result<Option<Entry>> {
        match self.open_folders.last_mut() {
            Some(Some(folder)) => folder.advance_to(&mut self.trees, name),
            _ => Ok(None),
        }
    }

    /// Whether the content that a file had `before` can be taken over without reading the file.
    pub fn can_reuse(&mut self, before: &Entry, status: &Status) -> Result<bool> {
        let Some(content) = before.file() else { return Ok(false) };
        let must_read = self.options().force
            || status.is_device_content
            || before.flags.has(Flags::UNSETTLED)
            || !self.options().looks_same(before, status)
            || self.may_have_changed_unseen(status);
        if must_read {
            return Ok(false);
        }
        Ok(self.is_whole || content_exists(&mut self.trees, content)?)
    }

    /// Whether a write after the parent had started could have left the file with this timestamp.
    fn may_have_changed_unseen(&self, status: &Status) -> bool {
        let stamp = if self.options().heeds_ctime() { status.ctime } else { status.mtime };
        let tick = if stamp.nanoseconds == 0 { COARSE_TICK } else { FINE_TICK };
        let started = self.backup.parent.as_ref().map_or(Time::default(), |parent| parent.started);
        stamp.as_nanoseconds() + tick >= started.as_nanoseconds()
    }
}
