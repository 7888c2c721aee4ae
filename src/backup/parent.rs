//! Follows the parent snapshot and the job's checkpoints beside the scan, and tells which files need
//! not be read.

use super::{Backup, BackupOptions};
use crate::common::ByteString;
use crate::error::Result;
use crate::fs::{ScannedItem, Sources};
use crate::repo::TreeReader;
use crate::snapshot::{
    CheckpointFile, Content, EarlierFiles, Entry, FileContent, Flags, FolderReader, Snapshot,
};
use crate::sys::Status;

/// How far a file system's timestamps may lag behind the clock, in nanoseconds. A stamp without a
/// fraction suggests a file system that counts in seconds, or in twos.
const FINE_TICK: i128 = 50_000_000;
const COARSE_TICK: i128 = 2_050_000_000;

/// Where the content of a file that is not read comes from.
#[derive(Default)]
pub(super) enum Reuse {
    #[default]
    Nothing,
    FromParent,
    FromCheckpoint(Box<Entry>),
}

/// What earlier runs have of an item.
#[derive(Default)]
pub(super) struct Earlier {
    /// The parent's regular file of the same path.
    pub entry: Option<Box<Entry>>,
    /// If there is no such file, an earlier version that had another name.
    pub namesake: Option<Content>,
    pub reuse: Reuse,
    /// Whether the entry that is reused has all attributes that this run would find.
    pub has_all_attributes: bool,
    /// The start of this very version of the file, if a stopped run has stored that.
    pub start: Option<Content>,
    /// If it is unchanged but some of its data is lost, whether it was stored unpacked.
    pub was_unpacked_when_lost: Option<bool>,
}

impl Earlier {
    pub fn can_reuse(&self) -> bool {
        !matches!(self.reuse, Reuse::Nothing)
    }
}

/// The tree of the parent or of a checkpoint, at the folder that the scan is in.
struct Precedent<'a> {
    options: &'a BackupOptions,
    snapshot: &'a Snapshot,
    root: &'a Entry,
    /// Whether all its chunks are known to exist.
    is_whole: bool,
    has_all_attributes: bool,
    /// The size of the file that it has only the start of.
    unfinished_size: Option<u64>,
    /// For each folder that the scan is in, the same folder of this tree, if it has one.
    open_folders: Vec<Option<FolderReader>>,
}

impl<'a> Precedent<'a> {
    fn new(backup: &'a Backup<'a>, snapshot: &'a Snapshot) -> Self {
        let options = backup.options;
        Self {
            options,
            snapshot,
            root: &snapshot.root,
            is_whole: false,
            // A change of attributes moves only the ctime.
            has_all_attributes: options.heeds_ctime()
                && backup.attribute_view.is_covered_by(snapshot),
            unfinished_size: None,
            open_folders: Vec::new(),
        }
    }

    fn of_checkpoint(backup: &'a Backup<'a>, checkpoint: &'a CheckpointFile) -> Self {
        let whole_files = Self::new(backup, &checkpoint.snapshot);
        match &checkpoint.unfinished_file {
            Some(file) => {
                Self { root: &file.root, unfinished_size: Some(file.size), ..whole_files }
            }
            None => whole_files,
        }
    }

    /// Follows the scan into a folder, and returns the entry of that name.
    fn enter(&mut self, trees: &mut TreeReader<'_>, name: &ByteString) -> Result<Option<Entry>> {
        let is_root = self.open_folders.is_empty();
        let entry = if is_root { Some(self.root.clone()) } else { self.entry(trees, name)? };
        self.open_folders.push(entry.as_ref().and_then(Entry::folder).map(FolderReader::new));
        Ok(entry)
    }

    /// The regular file of this name in the current folder. Names must come in order.
    fn file(&mut self, trees: &mut TreeReader<'_>, name: &ByteString) -> Result<Option<Entry>> {
        Ok(self.entry(trees, name)?.filter(|entry| entry.file().is_some()))
    }

    fn entry(&mut self, trees: &mut TreeReader<'_>, name: &ByteString) -> Result<Option<Entry>> {
        match self.open_folders.last_mut() {
            Some(Some(folder)) => folder.advance_to(trees, name),
            _ => Ok(None),
        }
    }

    /// Whether a file is still the one that this tree has `before`, in whole or in part.
    fn is_unchanged(&self, before: &Entry, status: &Status) -> bool {
        let is_unfinished = before.flags.has(Flags::UNFINISHED);
        let size = if is_unfinished { self.unfinished_size } else { Some(before.size()) };
        !self.options.force
            && !status.is_device_content
            && !before.flags.has(Flags::UNSETTLED)
            && size == Some(status.size)
            && self.options.has_same_stamps(before, status)
            && !self.may_have_changed_unseen(status)
    }

    /// The content that a file had `before`, if that is all of it and it has not changed.
    fn unchanged_content<'e>(&self, before: &'e Entry, status: &Status) -> Option<FileContent<'e>> {
        let is_whole_file = !before.flags.has(Flags::UNFINISHED);
        before.file().filter(|_| is_whole_file && self.is_unchanged(before, status))
    }

    /// Whether a write after that run had started could have left the file with this timestamp.
    fn may_have_changed_unseen(&self, status: &Status) -> bool {
        let stamp = if self.options.heeds_ctime() { status.ctime } else { status.mtime };
        let tick = if stamp.nanoseconds == 0 { COARSE_TICK } else { FINE_TICK };
        stamp.as_nanoseconds() + tick >= self.snapshot.started.as_nanoseconds()
    }
}

/// The parent snapshot and the checkpoints, at the folder that the scan is in.
pub(super) struct ParentTree<'a> {
    options: &'a BackupOptions,
    trees: TreeReader<'a>,
    parent: Option<Precedent<'a>>,
    /// The most recently started first.
    checkpoints: Vec<Precedent<'a>>,
    earlier_files: EarlierFiles<'a>,
}

impl<'a> ParentTree<'a> {
    pub fn new(backup: &'a Backup<'a>, sources: &'a Sources) -> Result<Self> {
        let mut parent = None;
        if let Some(snapshot) = &backup.parent {
            let is_whole = backup.repository.is_whole(snapshot.id)?;
            parent = Some(Precedent { is_whole, ..Precedent::new(backup, snapshot) });
        }
        let checkpoints =
            backup.checkpoints.iter().map(|each| Precedent::of_checkpoint(backup, each)).collect();
        let trees = TreeReader::new(backup.repository)?;
        let earlier_files =
            backup.earlier_files(sources.list.iter().map(|source| &source.record).collect());
        Ok(Self { options: backup.options, trees, parent, checkpoints, earlier_files })
    }

    pub fn options(&self) -> &BackupOptions {
        self.options
    }

    /// Follows the scan into a folder, and returns the parent's entry of that name.
    pub fn enter(&mut self, name: &ByteString) -> Result<Option<Entry>> {
        for checkpoint in &mut self.checkpoints {
            checkpoint.enter(&mut self.trees, name)?;
        }
        match &mut self.parent {
            Some(parent) => parent.enter(&mut self.trees, name),
            None => Ok(None),
        }
    }

    pub fn leave(&mut self) {
        for precedent in self.parent.iter_mut().chain(&mut self.checkpoints) {
            precedent.open_folders.pop();
        }
    }

    /// What there is of a regular file in the current folder. Names must come in order.
    ///
    /// Only the latest run that has the whole file is asked whether it has changed. An older one may
    /// have other content under the same timestamps, if the ctime is ignored.
    pub fn find(&mut self, item: &ScannedItem) -> Result<Earlier> {
        let ScannedItem { entry: Entry { name, .. }, status, .. } = item;
        let trees = &mut self.trees;
        let mut earlier = Earlier::default();
        let mut in_parent = None;
        if let Some(parent) = &mut self.parent {
            in_parent = parent.file(trees, name)?.map(|entry| (&*parent, entry));
        }
        let parent_started = in_parent.as_ref().map(|(parent, _)| parent.snapshot.started);

        let mut in_checkpoint = None;
        for checkpoint in &mut self.checkpoints {
            let Some(entry) = checkpoint.file(trees, name)? else { continue };
            let is_latest =
                in_checkpoint.is_none() && Some(checkpoint.snapshot.started) > parent_started;
            if !is_latest {
                continue;
            }
            if !entry.flags.has(Flags::UNFINISHED) {
                in_checkpoint = Some((&*checkpoint, entry));
            } else if checkpoint.is_unchanged(&entry, status)
                && entry.size() > earlier.start.as_ref().map_or(0, Content::size)
            {
                earlier.start = entry.file().and_then(FileContent::as_it_is).cloned();
            }
        }

        if let Some((latest, entry)) = in_checkpoint.as_ref().or(in_parent.as_ref())
            && let Some(content) = latest.unchanged_content(entry, status)
        {
            if latest.is_whole || content.exists(trees)? {
                earlier.has_all_attributes = latest.has_all_attributes;
                earlier.reuse = match in_checkpoint {
                    Some((_, entry)) => Reuse::FromCheckpoint(Box::new(entry)),
                    None => Reuse::FromParent,
                };
            } else {
                earlier.was_unpacked_when_lost = Some(content.as_it_is().is_none());
            }
        }
        earlier.entry = in_parent.map(|(_, entry)| Box::new(entry));
        if earlier.entry.is_none() && !earlier.can_reuse() {
            let path = &item.location.in_snapshot;
            earlier.namesake = self.earlier_files.version_of_new(trees, path, status.size)?;
        }
        Ok(earlier)
    }
}
