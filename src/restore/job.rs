//! What all steps and threads of a restore share: its options, and the count of what was done.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Display;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, Once};

use rustix::io::Errno;

use super::RestoreOptions;
use super::protect::FilesToProtect;
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::fs::{Attribute, MetadataSetter, NotSet};
use crate::repo::{ReadCost, Repository};
use crate::runtime::parallel::lock;
use crate::runtime::{ItemAction, Reporter};
use crate::snapshot::Entry;
use crate::sys::{Identity, page_cache};

/// All failures are counted and reported as they happen; this many are kept for the summary.
const LISTED_FAILURES: usize = 1000;

/// A path that could not be restored or deleted.
#[derive(Clone, Debug)]
pub struct FailedPath {
    pub path: ByteString,
    pub reason: String,
}

/// What a restore has done, or what a dry run would do.
#[derive(Debug, Default)]
pub struct RestoreSummary {
    /// The regular files that were written.
    pub files_restored: u64,
    /// The size of those files.
    pub total_bytes: u64,
    /// The files that were there already, and stayed.
    pub files_skipped: u64,
    pub deleted: u64,
    /// The bytes of file data that went to the target.
    pub bytes_written: u64,
    pub bytes_fetched: u64,
    pub frames_decoded: u64,
    /// How many paths failed.
    pub errors: u64,
    /// The first of those paths.
    pub failures: Vec<FailedPath>,
    /// What this user or the target's file system could not set.
    pub not_set: BTreeMap<Attribute, NotSet>,
}

/// One restore, as its steps see it.
pub(super) struct Job<'a> {
    pub repository: &'a Repository,
    pub options: &'a RestoreOptions,
    /// The folders of the repository and its cache, which a restore never touches.
    pub protected: Vec<Identity>,
    pub metadata: MetadataSetter,
    pub files_to_protect: FilesToProtect,
    summary: Mutex<RestoreSummary>,
    bytes_written: AtomicU64,
    /// The paths that are being changed in place, or were until they failed.
    mixed: Mutex<BTreeSet<ByteString>>,
    /// The error that has ended the current batch of files, if the target was full.
    lack_of_room: Mutex<Option<io::Error>>,
    no_sync_warning: Once,
}

impl<'a> Job<'a> {
    pub fn new(repository: &'a Repository, options: &'a RestoreOptions) -> Self {
        Self {
            repository,
            options,
            protected: repository.own_folders(),
            metadata: MetadataSetter::default(),
            files_to_protect: FilesToProtect::default(),
            summary: Mutex::default(),
            bytes_written: AtomicU64::new(0),
            mixed: Mutex::default(),
            lack_of_room: Mutex::default(),
            no_sync_warning: Once::new(),
        }
    }

    pub fn reporter(&self) -> &dyn Reporter {
        &*self.repository.context.reporter
    }

    /// Fails if the run has been asked to stop.
    pub fn check_cancel(&self) -> Result<()> {
        Ok(self.repository.context.cancel.check()?)
    }

    pub fn summary(&self) -> MutexGuard<'_, RestoreSummary> {
        lock(&self.summary)
    }

    pub fn take_summary(&self) -> RestoreSummary {
        let summary = std::mem::take(&mut *self.summary());
        RestoreSummary {
            not_set: self.metadata.take_not_set(),
            bytes_written: self.bytes_written.load(Ordering::Relaxed),
            ..summary
        }
    }

    /// Reports and records that one path has failed.
    pub fn fail(&self, path: ByteString, reason: impl Display) {
        self.reporter().warn(&format!("cannot restore {path}: {reason}"));
        let mut summary = self.summary();
        summary.errors += 1;
        if summary.failures.len() < LISTED_FAILURES {
            summary.failures.push(FailedPath { path, reason: reason.to_string() });
        }
    }

    /// Records that a system call for one path has failed. A disk that is too full for more than a
    /// name would fail all other paths too, so that ends the run.
    pub fn fail_io(&self, path: ByteString, error: io::Error) -> Result<()> {
        if is_lack_of_room(&error) {
            return Err(Error::cannot(format_args!("restore {path}"))(error));
        }
        self.fail(path, error);
        Ok(())
    }

    /// Notes that a regular file has met a full disk, and returns the error that ends its batch.
    pub fn note_lack_of_room(&self, error: io::Error) -> Error {
        let kind = error.kind();
        lock(&self.lack_of_room).get_or_insert(error);
        Error::cannot("write to the target")(kind)
    }

    pub fn take_lack_of_room(&self) -> Option<io::Error> {
        lock(&self.lack_of_room).take()
    }

    /// Notes that the content at `path` is about to be changed in place.
    pub fn mark_mixed(&self, path: ByteString) {
        lock(&self.mixed).insert(path);
    }

    pub fn mark_whole(&self, path: &ByteString) {
        lock(&self.mixed).remove(path);
    }

    /// Names all that was changed in place, and not finished.
    pub fn warn_of_mixed(&self) {
        for path in lock(&self.mixed).iter() {
            self.reporter().warn(&format!(
                "{path} may now be a mix of its old content and the snapshot's; do not use it \
                 until this restore has been run again and has finished"
            ));
        }
    }

    pub fn count_written(&self, bytes: u64) {
        self.bytes_written.fetch_add(bytes, Ordering::Relaxed);
    }

    pub fn count_read(&self, cost: ReadCost) {
        let mut summary = self.summary();
        summary.bytes_fetched += cost.bytes_fetched;
        summary.frames_decoded += cost.frames_decoded;
    }

    /// Records that an entry has been restored. Its `path` is built only if it is to be shown.
    pub fn count_restored(&self, entry: &Entry, path: &dyn Fn() -> ByteString) {
        if self.reporter().lists_items() {
            let action =
                if self.options.dry_run { ItemAction::WouldRestore } else { ItemAction::Restored };
            self.reporter().item(action, &path());
        }
        if let Some(content) = entry.file() {
            let mut summary = self.summary();
            summary.files_restored += 1;
            summary.total_bytes = summary.total_bytes.saturating_add(content.size());
        }
    }

    pub fn count_skipped(&self) {
        self.summary().files_skipped += 1;
    }

    pub fn count_deleted(&self, path: &[u8]) {
        let action =
            if self.options.dry_run { ItemAction::WouldDelete } else { ItemAction::Deleted };
        self.reporter().item(action, path);
        self.summary().deleted += 1;
    }

    /// Makes a file durable, where the target's file system can.
    pub fn sync(&self, file: &File) -> io::Result<()> {
        // After a failure the cache shows bytes that the disk lacks, which would deceive a comparison.
        self.tolerate_no_sync(rustix::fs::fsync(file)).inspect_err(|_| page_cache::evict_all(file))
    }

    /// Passes on the result of a sync, but only warns of a file system that has no such thing.
    pub fn tolerate_no_sync(&self, synced: rustix::io::Result<()>) -> io::Result<()> {
        let Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) = synced else { return Ok(synced?) };
        self.no_sync_warning.call_once(|| {
            self.reporter().warn(
                "the target's file system cannot sync, so a power cut now could lose both the old \
                 and the new version of a file",
            )
        });
        Ok(())
    }
}

pub(super) fn is_lack_of_room(error: &io::Error) -> bool {
    matches!(error.kind(), ErrorKind::StorageFull | ErrorKind::QuotaExceeded)
}
