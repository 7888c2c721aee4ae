//! The step that writes everything but folders.
//!
//! Regular files are gathered into a batch. Its chunks are then read as one window, so that each
//! frame is decoded once and its chunks go to every file that needs them.

mod batch;
mod content;
mod in_place;
mod leftovers;
mod old_file;
mod reserve;
mod room;
mod special;
mod unchanged;
mod worker;

use std::fs::File;
use std::io;

use batch::{Batch, Site};
use content::Wanted;
use foldhash::HashSet;
use old_file::OldFile;
use worker::Worker;

use super::job::Job;
use super::output::FileError;
use super::plan::PlannedItem;
use super::target::Target;
use crate::error::Result;
use crate::fs::{Differences, chattr, open_file};
use crate::repo::TreeReader;
use crate::runtime::parallel;
use crate::snapshot::{Entry, FileContent, LinkGroup};
use crate::sys::{Identity, Status};

/// Writes the items that the planner names.
pub(super) struct FileWriter<'a> {
    job: &'a Job<'a>,
    batch: Batch,
    /// The groups of hard links whose first name could not be written.
    failed_groups: HashSet<LinkGroup>,
    /// The hard-linked inodes of the target that have been kept, each for one group.
    kept_inodes: HashSet<Identity>,
    /// With `--in-place`, the inodes that have the content of one entry, or are getting it.
    inodes_in_place: HashSet<Identity>,
    /// How many files have found no room.
    misfits: usize,
}

impl<'a> FileWriter<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self {
            job,
            batch: Batch::default(),
            failed_groups: HashSet::default(),
            kept_inodes: HashSet::default(),
            inodes_in_place: HashSet::default(),
            misfits: 0,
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
        let body = item.entry.body.clone();
        let Some(content) = body.file() else {
            if !special::write(self.job, target, &item)? {
                self.failed_groups.extend(item.entry.link_group);
            }
            return Ok(());
        };
        let outcome = self.add_file(trees, target, item, content);
        self.retry_if_out_of_room(trees, target, outcome)
    }

    /// Writes all regular files that have been added.
    pub fn flush(&mut self, trees: &mut TreeReader<'_>, target: &mut Target) -> Result<()> {
        let outcome = self.write_batch(target);
        self.retry_if_out_of_room(trees, target, outcome)
    }

    fn add_file(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        item: PlannedItem,
        content: FileContent<'_>,
    ) -> Result<()> {
        let Some((file, status)) = self.open_for_comparison(target, &item) else {
            let is_unreadable =
                self.job.options.in_place && item.existing.is_some_and(|it| it.is_file());
            let why_not_in_place = is_unreadable.then_some("it cannot be read");
            return self.add_anew(trees, target, item, content, None, why_not_in_place);
        };
        let mut differences = if self.job.options.in_place && status.links <= 1 {
            Differences::with_progress(self.job.repository, &file, content)
        } else {
            Differences::new(&file, content)
        };
        match self.examine(trees, target, &item, &file, &status, &mut differences) {
            Ok(None) => {
                self.remove_leftover(target, &item);
                self.job.count_skipped();
                Ok(())
            }
            Ok(Some(site @ Site::InPlace { .. })) => {
                self.remove_leftover(target, &item);
                self.add_to_batch(trees, target, item, site, Wanted::Differing(differences), None)
            }
            Ok(Some(site)) => {
                let old_file = Some(OldFile::new(file));
                self.add_anew(trees, target, item, content, old_file, site.why_not_in_place())
            }
            Err(error) => {
                self.batch.begin_file(item, Site::NEW);
                self.end_file(target, Err(error))
            }
        }
    }

    /// The regular file that `item` is to replace, if it could stay or be of use.
    fn open_for_comparison(
        &self,
        target: &mut Target,
        item: &PlannedItem,
    ) -> Option<(File, Status)> {
        if !self.job.options.keeps_unchanged() || !item.existing?.is_file() {
            return None;
        }
        open_file(target.enter(item.folder).ok()?, &item.entry.name).ok()
    }

    /// Where the content of `item` is to go, or `None` if the existing `file` stays.
    fn examine(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        item: &PlannedItem,
        file: &File,
        status: &Status,
        differences: &mut Differences<'_>,
    ) -> Result<Option<Site>, FileError> {
        let in_place = self.job.options.in_place;
        // Through another path, it may be about to get other content.
        let is_taken = self.inodes_in_place.contains(&status.identity);
        if !is_taken && self.keep_if_unchanged(trees, target, item, file, status, differences)? {
            if in_place && status.links <= 1 {
                self.inodes_in_place.insert(status.identity);
                self.job.mark_whole(&target.layout.path(item.folder, &item.entry.name));
            }
            return Ok(None);
        }
        Ok(Some(if in_place { self.choose_site(target, item, file, status)? } else { Site::NEW }))
    }

    /// Adds a file that is built under its temporary name.
    fn add_anew(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        item: PlannedItem,
        content: FileContent<'_>,
        old_file: Option<OldFile>,
        why_not_in_place: Option<&'static str>,
    ) -> Result<()> {
        if let Err(error) = self.require_replaceable(target, &item) {
            self.batch.begin_file(item, Site::NEW);
            return self.end_file(target, Err(error.into()));
        }
        if self.job.options.dry_run {
            let path = || target.layout.path(item.folder, &item.entry.name);
            self.job.count_restored(&item.entry, &path);
            return Ok(());
        }
        if let Some(file) = self.claim_leftover(target, &item)
            && let Ok(reader) = file.try_clone()
        {
            let site = Site::Leftover { file, why_not_in_place };
            let wanted = Wanted::Differing(Differences::with_progress(
                self.job.repository,
                &reader,
                content,
            ));
            return self.add_to_batch(trees, target, item, site, wanted, old_file);
        }
        let site = Site::Temporary { why_not_in_place };
        self.add_to_batch(trees, target, item, site, Wanted::All(content.spans()), old_file)
    }

    /// Fails, before anything is written, if a flag is going to keep `item` from its name.
    fn require_replaceable(&self, target: &mut Target, item: &PlannedItem) -> io::Result<()> {
        target.layout[item.folder].require_changeable()?;
        if self.job.options.dry_run && item.existing.is_some() {
            chattr::predict_refusal(
                target.enter(item.folder)?,
                &item.entry.name,
                item.entry.flags,
            )?;
        }
        Ok(())
    }

    fn add_to_batch(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        item: PlannedItem,
        site: Site,
        wanted: Wanted<'_>,
        old_file: Option<OldFile>,
    ) -> Result<()> {
        self.batch.begin_file(item, site);
        let outcome = self.add_content(trees, target, wanted, old_file);
        self.end_file(target, outcome)
    }

    fn end_file(&mut self, target: &mut Target, outcome: Result<(), FileError>) -> Result<()> {
        if let Err(error) = outcome {
            Worker::new(self.job, &target.layout, &self.batch.files)
                .give_up(self.batch.current(), error)?;
        }
        self.batch.end_file();
        if self.batch.is_full() || self.batch.has_most_locks(self.job) {
            self.write_batch(target)?;
        }
        Ok(())
    }

    /// Reads the chunks of the batch, writes them, and puts each file that is whole in its place.
    fn write_batch(&mut self, target: &mut Target) -> Result<()> {
        let repository = self.job.repository;
        let chunks = self.batch.take_chunks();
        self.reserve_room(target, &chunks);
        let files = &self.batch.files[..];
        let new_worker = || Ok(Worker::new(self.job, &target.layout, files));

        self.job.count_read(chunks.read(repository, new_worker)?);
        let without_chunks = files.iter().filter(|file| file.is_ready_to_finish());
        parallel::for_each(
            repository.context.threads,
            without_chunks,
            new_worker,
            Worker::finish_file,
        )?;

        self.note_failed_groups();
        self.batch.drop_ended_files();
        Ok(())
    }

    fn note_failed_groups(&mut self) {
        for file in self.batch.files.iter().filter(|file| file.has_failed()) {
            self.failed_groups.extend(file.entry.link_group);
        }
    }
}
