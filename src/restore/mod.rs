//! A restore. The planner walks the snapshot, makes the folders and sorts the files' chunks by
//! frame; workers then decode each frame once and write its chunks wherever they belong. A file gets
//! its real name only when it is whole.

mod delete;
mod execute;
mod layout;
mod local;
mod nodes;
mod plan;
mod scope;
mod selection;
mod window;

use std::collections::BTreeMap;
use std::fmt::Display;
use std::os::unix::fs::DirBuilderExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, Once};

pub use scope::DeletionScope;
pub use selection::Selection;

use crate::common::{Escaped, Text};
use crate::error::{Error, Result};
use crate::fs::{Shortfall, Shortfalls, Status};
use crate::repo::Repository;
use crate::runtime::parallel::lock;
use crate::runtime::{ItemAction, Phase};
use crate::snapshot::Entry;

/// All failures are counted and reported as they happen; this many are kept for the summary.
const LISTED_FAILURES: usize = 1000;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Overwrite {
    #[default]
    Always,
    /// Keeps files that are the same, and of the others fetches only the chunks that differ.
    IfChanged,
    IfNewer,
    Never,
}

#[derive(Debug, Default)]
pub struct RestoreOptions {
    pub target: PathBuf,
    pub selection: Selection,
    pub overwrite: Overwrite,
    /// If set, what the snapshot lacks is deleted within this scope.
    pub delete: Option<DeletionScope>,
    /// Read each file back and compare it, before it gets its name.
    pub verify: bool,
    pub dry_run: bool,
}

#[derive(Clone, Debug)]
pub struct Failed {
    pub path: Text,
    pub reason: String,
}

#[derive(Debug, Default)]
pub struct RestoreSummary {
    /// Regular files that were written, and their size.
    pub files_restored: u64,
    pub total_bytes: u64,
    /// Files that were there already and stayed.
    pub files_skipped: u64,
    pub deleted: u64,
    pub bytes_fetched: u64,
    pub frames_decoded: u64,
    pub errors: u64,
    pub failures: Vec<Failed>,
    pub shortfalls: BTreeMap<&'static str, Shortfall>,
}

/// What the planner and the workers share.
struct Job<'a> {
    repository: &'a Repository,
    options: &'a RestoreOptions,
    shortfalls: Shortfalls,
    summary: Mutex<RestoreSummary>,
    bytes_fetched: AtomicU64,
    no_sync_warning: Once,
}

impl Job<'_> {
    fn fail(&self, path: Text, reason: impl Display) {
        self.repository.context.reporter.warn(&format!("cannot restore {path}: {reason}"));
        let mut summary = lock(&self.summary);
        summary.errors += 1;
        if summary.failures.len() < LISTED_FAILURES {
            summary.failures.push(Failed { path, reason: reason.to_string() });
        }
    }

    /// Records the failure of one path. A full disk would fail all the others, so it ends the run.
    fn fail_io(&self, path: Text, error: &std::io::Error) -> Result<()> {
        use std::io::ErrorKind::{QuotaExceeded, StorageFull};
        if matches!(error.kind(), StorageFull | QuotaExceeded) {
            return Err(Error::system(format!("cannot restore {path}: {error}")));
        }
        self.fail(path, error);
        Ok(())
    }

    /// Makes a file durable, where the target's file system can.
    fn sync(&self, file: &std::fs::File) -> std::io::Result<()> {
        self.tolerate_no_sync(rustix::fs::fsync(file))
    }

    /// Passes on the result of a sync, but only warns of a file system that has no such thing.
    fn tolerate_no_sync(&self, synced: rustix::io::Result<()>) -> std::io::Result<()> {
        use rustix::io::Errno;
        let Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) = synced else { return Ok(synced?) };
        self.no_sync_warning.call_once(|| {
            self.repository.context.reporter.warn(
                "the target's file system cannot sync, so a power cut now could lose both the old \
                 and the new version of a file",
            )
        });
        Ok(())
    }

    fn restored(&self, entry: &Entry, path: &dyn Fn() -> Text) {
        let reporter = &self.repository.context.reporter;
        if reporter.lists_items() {
            reporter.item(
                if self.options.dry_run { ItemAction::WouldRestore } else { ItemAction::Restored },
                &path(),
            );
        }
        let mut summary = lock(&self.summary);
        summary.files_restored += u64::from(entry.file().is_some());
        summary.total_bytes = summary.total_bytes.saturating_add(entry.size());
    }
}

/// Restores what is in the folder `top` into the target; if `top` is no folder, then `top` itself.
pub fn restore(
    repository: &Repository,
    top: &Entry,
    options: &RestoreOptions,
) -> Result<RestoreSummary> {
    let target = &options.target;
    if target.as_os_str().is_empty() {
        return crate::error::refused("the target is empty; is a variable unset?");
    }
    let (own, absolute) = (repository.own_folders(), crate::fs::absolute(target));
    let nearest = absolute
        .as_path()
        .ancestors()
        .find_map(|path| path.canonicalize().ok())
        .unwrap_or_default();
    if nearest
        .ancestors()
        .any(|folder| Status::following(folder).is_ok_and(|status| own.contains(&status.identity)))
    {
        return crate::error::refused(format!(
            "the target {absolute} lies in the repository or its cache"
        ));
    }
    let is_new = !target.exists();
    if !options.dry_run {
        let action = format!("create the target {}", Escaped::path(target));
        std::fs::DirBuilder::new()
            .recursive(true)
            .mode(0o777)
            .create(target)
            .map_err(Error::cannot(action))?;
    }
    let (shortfalls, summary, bytes_fetched) = Default::default();
    let job = Job {
        repository,
        options,
        shortfalls,
        summary,
        bytes_fetched,
        no_sync_warning: Once::new(),
    };
    repository.context.reporter.phase(Phase::Restoring);
    let result = plan::run(&job, top, own);
    if result.is_err() && is_new {
        // Goes only if nothing was put into it.
        let _ = std::fs::remove_dir(target);
    }
    result?;
    let summary = std::mem::take(&mut *lock(&job.summary));
    Ok(RestoreSummary {
        shortfalls: job.shortfalls.take(),
        bytes_fetched: job.bytes_fetched.load(Ordering::Relaxed),
        ..summary
    })
}
