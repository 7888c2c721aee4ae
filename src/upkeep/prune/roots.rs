//! Loads all that keeps data from being pruned: snapshots, checkpoints and forgotten snapshots.

use std::collections::BTreeSet;
use std::time::Duration;

use super::in_use::{stop_message, stopped_by};
use crate::common::Time;
use crate::error::{Error, Result};
use crate::repo::{ForgottenRecord, Repository, SnapshotId};
use crate::snapshot::{
    CheckpointFile, Checkpoints, ForgottenRecords, ForgottenSnapshots, History, SnapshotFile,
};
use crate::store::FileKind;

/// The files that may be roots, each by its folder and its id.
pub(super) type RootFiles = BTreeSet<(FileKind, SnapshotId)>;

pub(super) fn list_root_files(repository: &Repository) -> Result<RootFiles> {
    let mut files = RootFiles::new();
    files.extend(repository.snapshot_ids()?.into_iter().map(|id| (FileKind::Snapshot, id)));
    files.extend(repository.checkpoint_ids()?.into_iter().map(|id| (FileKind::Checkpoint, id)));
    files.extend(repository.forgotten_records()?.iter().map(|it| (FileKind::Forgotten, it.id)));
    Ok(files)
}

/// All that keeps data from being pruned.
#[derive(Default)]
pub(super) struct Roots {
    /// The files that have been looked at, whether or not they keep anything.
    pub files: RootFiles,
    pub snapshots: Vec<SnapshotFile>,
    pub checkpoints: Vec<CheckpointFile>,
    pub forgotten: Vec<SnapshotFile>,
    /// The checkpoints that keep nothing any more.
    pub obsolete_checkpoints: Vec<SnapshotId>,
    /// The forgotten snapshots that keep nothing any more.
    pub expired_records: Vec<ForgottenRecord>,
}

impl Roots {
    /// It fails unless the list of snapshots is certain to be complete. Those that have been forgotten
    /// within `keep_forgotten` count, and those in `pretend_forgotten` are taken to be forgotten now.
    pub fn load(
        repository: &Repository,
        keep_forgotten: Duration,
        pretend_forgotten: &[SnapshotId],
    ) -> Result<Self> {
        let History { snapshots, unreadable } = History::load(repository)?;
        let mut unreadable = unreadable.into_iter();
        if let Some((_, error)) = unreadable.find(|(id, _)| !pretend_forgotten.contains(id)) {
            return Err(stopped_by("a snapshot cannot be read", error));
        }
        if repository.lacks_folder(FileKind::Snapshot)? {
            let cause = "the repository's snapshots folder is missing";
            return Err(Error::damaged(stop_message(cause)));
        }
        let files = snapshots.iter().map(|snapshot| (FileKind::Snapshot, snapshot.id)).collect();
        let mut roots = Self { files, snapshots, ..Self::default() };
        // As `forget` does, this judges them while the snapshots that are to go are still there.
        roots.load_checkpoints(repository)?;
        roots.load_forgotten(repository, keep_forgotten)?;

        roots.checkpoints.retain(|checkpoint| !pretend_forgotten.contains(&checkpoint.id));
        let leaving = roots.snapshots.extract_if(.., |it| pretend_forgotten.contains(&it.id));
        roots.forgotten.extend(leaving.filter(|_| !keep_forgotten.is_zero()));
        Ok(roots)
    }

    fn load_checkpoints(&mut self, repository: &Repository) -> Result<()> {
        let stored = Checkpoints::load(repository)?;
        for (id, error) in &stored.unreadable {
            give_up_on(repository, error)?;
            self.files.insert((FileKind::Checkpoint, *id));
        }
        self.files.extend(stored.all.iter().map(|it| (FileKind::Checkpoint, it.id)));
        self.obsolete_checkpoints = stored.obsolete(&self.snapshots);
        self.checkpoints = stored.needed(&self.snapshots).into_iter().cloned().collect();
        Ok(())
    }

    fn load_forgotten(&mut self, repository: &Repository, keep: Duration) -> Result<()> {
        let records = ForgottenRecords::beside(repository, self.snapshots.iter().map(|it| it.id))?;
        self.files.extend(records.all().iter().map(|record| (FileKind::Forgotten, record.id)));
        let now = Time::now();
        let (kept, expired): (Vec<_>, Vec<_>) =
            records.absent().into_iter().partition(|record| record.is_within(keep, now));
        self.expired_records = expired;
        let ForgottenSnapshots { readable, unreadable } =
            ForgottenSnapshots::load(repository, &kept)?;
        for (_, error) in &unreadable {
            give_up_on(repository, error)?;
        }
        self.forgotten = readable.into_iter().map(|each| each.snapshot).collect();
        Ok(())
    }

    /// Leaves only the roots whose files are not among the `known` ones.
    pub fn retain_new(&mut self, known: &RootFiles) {
        self.snapshots.retain(|it| !known.contains(&(FileKind::Snapshot, it.id)));
        self.checkpoints.retain(|it| !known.contains(&(FileKind::Checkpoint, it.id)));
        self.forgotten.retain(|it| !known.contains(&(FileKind::Forgotten, it.id)));
    }
}

/// Warns of a checkpoint or forgotten snapshot that is of no use. It fails if only this try to read
/// the file has failed.
fn give_up_on(repository: &Repository, error: &Error) -> Result<()> {
    if !error.is_unusable_file() {
        return Err(error.clone());
    }
    repository.context.reporter.warn(&format!("{error}; its data is not kept"));
    Ok(())
}
