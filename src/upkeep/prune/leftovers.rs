//! Finds and removes the small files that are of no more use: temporary ones of runs that crashed,
//! checkpoints, and the records of forgotten snapshots.

use super::Prune;
use super::plan::Plan;
use crate::error::Result;
use crate::repo::{ForgottenRecord, SnapshotId};
use crate::runtime::parallel;
use crate::store::{FileKind, ListedFile, is_temporary};

/// A file that is being written, or never got its name.
pub(super) struct TemporaryFile {
    kind: FileKind,
    pub file: ListedFile,
}

pub(super) fn temporary_files(plan: &Plan) -> Vec<TemporaryFile> {
    let mut found = Vec::new();
    // Also where parity is off by now. Only a lease is another run's, and has no content.
    for kind in FileKind::ALL.into_iter().filter(|kind| *kind != FileKind::Lock) {
        for file in plan.inventory.of_kind(kind) {
            // The top folder may hold the user's own files.
            let is_ours = kind != FileKind::Top || file.name.starts_with("config.");
            if is_ours && is_temporary(&file.name) {
                found.push(TemporaryFile { kind, file: file.clone() });
            }
        }
    }
    found
}

/// The size of the obsolete checkpoints and of the expired records.
pub(super) fn bytes_of_old_roots(plan: &Plan) -> u64 {
    let checkpoints = plan.inventory.of_kind(FileKind::Checkpoint).iter().filter(|file| {
        SnapshotId::parse(&file.name).is_some_and(|id| plan.obsolete_checkpoints.contains(&id))
    });
    let records = plan.inventory.of_kind(FileKind::Forgotten).iter().filter(|file| {
        let record = ForgottenRecord::parse(&file.name);
        record.is_some_and(|record| plan.expired_records.binary_search(&record).is_ok())
    });
    checkpoints.chain(records).map(|file| file.size).sum()
}

impl Prune<'_> {
    /// Temporary files stay for now if other runs are under way, since they may be theirs.
    pub(super) fn delete_leftovers(&mut self, plan: &Plan) -> Result<()> {
        let held = self.lease.confirm()?;
        for id in &plan.obsolete_checkpoints {
            held.delete_checkpoint(*id)?;
        }
        self.summary.leftovers_deleted = plan.obsolete_checkpoints.len();
        parallel::map(self.repository.deleters(), &plan.expired_records, |record| {
            self.repository.context.cancel.check()?;
            held.delete_forgotten(*record)
        })?;
        self.summary.forgotten_dropped = plan.expired_records.len();

        self.temporary_files = temporary_files(plan);
        if self.temporary_files.is_empty() {
            return Ok(());
        }
        if !self.repository.is_alone(self.lease)? {
            // They may hold forgotten content, and an idle plan brings no other chance.
            if !self.options.drops_all_forgotten_content() || !plan.is_idle() {
                return Ok(());
            }
            self.repository.clear_for_deletion(self.lease, &[])?;
        }
        self.delete_temporary_files()
    }

    /// All runs that were under way when those were listed must have ended.
    pub(super) fn delete_temporary_files(&mut self) -> Result<()> {
        if self.temporary_files.is_empty() {
            return Ok(());
        }
        let held = self.lease.confirm()?;
        for TemporaryFile { kind, file } in std::mem::take(&mut self.temporary_files) {
            held.delete(kind, &file.name)?;
            self.summary.leftovers_deleted += 1;
        }
        Ok(())
    }
}
