//! The step that writes everything but folders.
//!
//! Regular files are gathered into a batch. Its chunks are then read as one window, so that each
//! frame is decoded once and its chunks go to every file that needs them.

mod batch;
mod old_file;
mod reserve;
mod special;
mod unchanged;
mod worker;

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;

use batch::Batch;
use foldhash::HashSet;
use old_file::OldFile;
use worker::{FileError, Worker};

use super::Overwrite;
use super::job::Job;
use super::plan::PlannedItem;
use super::target::{Target, nodes};
use crate::error::Result;
use crate::fs::open_file;
use crate::repo::TreeReader;
use crate::runtime::parallel;
use crate::snapshot::{Content, Entry, Extents, LinkGroup};
use crate::sys::{Identity, Status, close};

/// Writes the items that the planner names.
pub(super) struct FileWriter<'a> {
    job: &'a Job<'a>,
    batch: Batch,
    /// The groups of hard links whose first name could not be written.
    failed_groups: HashSet<LinkGroup>,
    /// The hard-linked inodes of the target that have been kept, each for one group.
    kept_inodes: HashSet<Identity>,
}

impl<'a> FileWriter<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self {
            job,
            batch: Batch::default(),
            failed_groups: HashSet::default(),
            kept_inodes: HashSet::default(),
        }
    }

    /// Whether `entry` is the first name of a group of hard links, and could not be written.
    pub fn has_failed(&self, entry: &Entry) -> bool {
        entry.link_group.is_some_and(|group| self.failed_groups.contains(&group))
    }

    /// Whether this inode of the target has several names, and was kept as it is.
    pub fn has_kept(&self, inode: &Identity) -> bool {
        self.kept_inodes.contains(inode)
    }

    /// Writes an item now or, if it is a regular file, at the latest in [`flush`](Self::flush).
    pub fn add(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        item: PlannedItem,
    ) -> Result<()> {
        let Some(content) = item.entry.file().cloned() else {
            if !special::write(self.job, target, &item)? {
                self.failed_groups.extend(item.entry.link_group);
            }
            return Ok(());
        };
        let mut old_file = None;
        if let Some((file, status)) = self.open_for_comparison(target, &item) {
            if self.keep_if_unchanged(trees, target, &item, &file, &status)? {
                self.job.count_skipped();
                return Ok(());
            }
            old_file = Some(OldFile::new(file));
        }
        if self.job.options.dry_run {
            self.job
                .count_restored(&item.entry, &|| target.layout.path(item.folder, &item.entry.name));
            return Ok(());
        }

        self.batch.begin_file(item);
        if let Err(error) = self.add_content(trees, target, &content, old_file) {
            Worker::new(self.job, &target.layout, &self.batch.files)
                .give_up(self.batch.current(), error)?;
        }
        self.batch.end_file();
        self.flush_if_full(target)
    }

    /// With `--overwrite if-changed`, the regular file that `item` is to replace.
    fn open_for_comparison(
        &self,
        target: &mut Target,
        item: &PlannedItem,
    ) -> Option<(File, Status)> {
        if self.job.options.overwrite != Overwrite::IfChanged || !item.existing?.is_file() {
            return None;
        }
        open_file(target.enter(item.folder).ok()?, &item.entry.name).ok()
    }

    /// Adds the chunks of the current file to the batch. Those that `old_file` has are copied at once.
    fn add_content(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        content: &Content,
        mut old_file: Option<OldFile>,
    ) -> Result<(), FileError> {
        let mut extents = Extents::new(content);
        let mut new_file = None;
        while let Some((offset, extent)) = extents.next(trees)? {
            let Some(id) = extent.id else { continue };
            self.job.check_cancel()?;
            if let Some(old_file) = &mut old_file
                && let Some(chunk) = old_file.find(self.job.repository, &id, offset, extent.len)?
            {
                if !self.job.options.leaves_hole_for(chunk) {
                    self.open_once(target, &mut new_file)?.write_all_at(chunk, offset)?;
                }
                continue;
            }
            self.batch.add_chunk(id, offset, extent.len);
            self.job.reporter().expect(extent.len);
            self.flush_if_full(target).map_err(FileError::Fatal)?;
            if self.batch.current().has_failed() {
                break;
            }
        }
        if let Some(new_file) = new_file {
            close(new_file)?;
        }
        Ok(())
    }

    /// The temporary file of the current file, which is kept open in `handle`.
    fn open_once<'h>(
        &self,
        target: &mut Target,
        handle: &'h mut Option<File>,
    ) -> io::Result<&'h File> {
        match handle {
            Some(file) => Ok(file),
            None => {
                Ok(handle.insert(self.batch.current().open(&target.layout, &mut target.cursor)?))
            }
        }
    }

    fn flush_if_full(&mut self, target: &mut Target) -> Result<()> {
        if self.batch.is_full() { self.flush(target) } else { Ok(()) }
    }

    /// Reads the chunks of the batch, writes them, and puts each file that is whole in its place.
    pub fn flush(&mut self, target: &mut Target) -> Result<()> {
        let repository = self.job.repository;
        let chunks = self.batch.take_chunks();
        self.reserve_room(target, &chunks);
        let files = &self.batch.files[..];
        let new_worker = || Ok(Worker::new(self.job, &target.layout, files));

        let cost = chunks.read(repository, new_worker)?;
        self.job.summary().bytes_fetched += cost.bytes_fetched;
        self.job.summary().frames_decoded += cost.frames_decoded;
        let without_chunks = files.iter().filter(|file| file.is_ready_to_finish());
        parallel::for_each(
            repository.context.threads,
            without_chunks,
            new_worker,
            Worker::finish_file,
        )?;

        for file in files.iter().filter(|file| file.has_failed()) {
            self.failed_groups.extend(file.entry.link_group);
        }
        self.batch.drop_ended_files();
        Ok(())
    }

    /// Removes the temporary files that an error or an interruption has left.
    pub fn remove_unfinished(&mut self, target: &mut Target) {
        for file in self.batch.files.iter().filter(|file| file.is_half_written()) {
            let temporary = file.temporary_name(&target.layout);
            if let Ok(folder) = target.enter(file.folder) {
                nodes::abandon(folder, &temporary);
            }
        }
    }
}
