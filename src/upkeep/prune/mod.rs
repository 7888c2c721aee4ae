//! Frees the space that no snapshot uses: plan, delete the dead packs, then repack in batches, each
//! durable before its old packs go.

mod plan;
mod repack;

use std::sync::Arc;

use plan::Plan;

use crate::error::{Error, LockError, Result};
use crate::parse::Amount;
use crate::repo::{
    Access, FrameDecoder, Lease, PACK_BYTES, Pack, Repository, SnapshotId, WriteOptions,
};
use crate::runtime::{Phase, parallel};
use crate::store::{FileKind, StoreErrorKind, is_temporary};

/// Old packs are deleted whenever this much has been copied, so prune needs no more free space.
const BATCH_BYTES: u64 = 8 * PACK_BYTES as u64;

#[derive(Clone, Copy, Debug)]
pub struct PruneOptions {
    /// How much may stay unused, to save copying.
    pub max_unused: Amount,
    pub write: WriteOptions,
}

impl Default for PruneOptions {
    fn default() -> Self {
        Self { max_unused: Amount::Percent(5.0), write: WriteOptions::default() }
    }
}

/// After a dry run, what would be; the bytes are then estimates.
#[derive(Debug, Default)]
pub struct PruneSummary {
    pub packs_deleted: usize,
    pub packs_repacked: usize,
    pub leftovers_deleted: usize,
    pub bytes_before: u64,
    pub bytes_after: u64,
    pub unused_bytes: u64,
    /// Packs that were to be repacked, but there was no room for the copy.
    pub packs_without_room: usize,
    /// Why packs had to be left as they are.
    pub damage: Vec<Error>,
}

struct Pruner<'a> {
    repository: &'a Repository,
    lease: Lease,
    options: PruneOptions,
    summary: PruneSummary,
}

pub fn prune(repository: &Repository, options: PruneOptions) -> Result<PruneSummary> {
    let lease = repository.lease(Access::Exclusive)?;
    // A snapshot that is gone must stay gone, and a copy that we rely on must stay.
    repository.store.settle()?;
    let summary =
        PruneSummary { bytes_before: repository.stored_bytes()?, ..PruneSummary::default() };
    let mut pruner = Pruner { repository, lease, options, summary };
    let mut plan = Plan::new(repository, options.max_unused, true, &[])?;
    pruner.delete_leftovers()?;
    let mut cramped = false;
    loop {
        pruner.delete(&plan, &plan.delete)?;
        pruner.summary.packs_deleted += plan.delete.len();
        let mut left = &plan.repack[..];
        match pruner.repack(&plan, &mut left, if cramped { 1 } else { BATCH_BYTES }) {
            // Packs of the failed batch may have been stored, so plan again; then go pack by pack.
            Err(error) if error.is_store(StoreErrorKind::Full) && !cramped => {
                (plan, cramped) = (Plan::new(repository, options.max_unused, false, &[])?, true);
                continue;
            }
            Err(error) if error.is_store(StoreErrorKind::Full) => {
                pruner.summary.packs_without_room = left.len()
            }
            result => result?,
        }
        pruner.summary.unused_bytes +=
            plan.unused_kept + left.iter().map(|pack| plan.unused(pack)).sum::<u64>();
        break;
    }
    repository.refresh()?;
    let mut summary = pruner.summary;
    summary.damage.extend(repository.unreadable_packs().into_values());
    summary.bytes_after = repository.stored_bytes()?;
    Ok(summary)
}

fn leftovers(repository: &Repository) -> Result<Vec<(FileKind, crate::store::Listed)>> {
    let mut found = Vec::new();
    for kind in [FileKind::Pack, FileKind::Snapshot, FileKind::Key, FileKind::Top] {
        let is_ours = |name: &str| {
            is_temporary(name) && (kind != FileKind::Top || name.starts_with("config."))
        };
        found.extend(
            repository
                .store
                .list(kind)?
                .into_iter()
                .filter(|file| is_ours(&file.name))
                .map(|file| (kind, file)),
        );
    }
    Ok(found)
}

/// What a prune would do once the snapshots in `forgotten` are gone. It changes nothing.
pub fn estimate_prune(
    repository: &Repository,
    options: PruneOptions,
    forgotten: &[SnapshotId],
) -> Result<PruneSummary> {
    let (plan, leftovers) =
        (Plan::new(repository, options.max_unused, true, forgotten)?, leftovers(repository)?);
    let freed: u64 = plan
        .delete
        .iter()
        .chain(&plan.repack)
        .map(|pack| plan.unused(pack))
        .chain(leftovers.iter().map(|(_, file)| file.size))
        .sum();
    let bytes_before = repository.stored_bytes()?;
    Ok(PruneSummary {
        packs_deleted: plan.delete.len(),
        packs_repacked: plan.repack.len(),
        leftovers_deleted: leftovers.len(),
        bytes_before,
        bytes_after: bytes_before.saturating_sub(freed),
        unused_bytes: plan.unused_kept,
        packs_without_room: 0,
        damage: repository.unreadable_packs().into_values().collect(),
    })
}

impl Pruner<'_> {
    fn delete_leftovers(&mut self) -> Result<()> {
        let leftovers = leftovers(self.repository)?;
        self.lease.confirm()?;
        self.summary.leftovers_deleted = leftovers.len();
        Ok(leftovers
            .iter()
            .try_for_each(|(kind, file)| self.repository.store.delete(*kind, &file.name))?)
    }

    fn delete(&self, plan: &Plan, packs: &[Arc<Pack>]) -> Result<()> {
        let repository = self.repository;
        for some in packs.chunks(64) {
            if repository.snapshot_ids()?.iter().any(|id| plan.snapshots.binary_search(id).is_err())
            {
                return Err(LockError::SnapshotAppeared.into());
            }
            parallel::map(if repository.is_remote() { 8 } else { 1 }, some, |pack| {
                repository.context.cancel.check()?;
                // Before every pack, since this machine may have slept since the last.
                self.lease.confirm()?;
                Ok(repository.store.delete(FileKind::Pack, &pack.id.to_string())?)
            })?;
            self.lease.confirm().map_err(|error| match error {
                Error::Locked(_) => LockError::LostWhileDeleting.into(),
                other => other,
            })?;
        }
        Ok(())
    }

    /// Takes packs off `left` as they are done.
    fn repack(&mut self, plan: &Plan, left: &mut &[Arc<Pack>], batch_bytes: u64) -> Result<()> {
        let (repository, reporter) = (self.repository, &self.repository.context.reporter);
        reporter.phase(Phase::Repacking);
        reporter.expect(left.iter().map(|pack| plan.used(pack)).sum());
        let mut decoder = FrameDecoder::new()?;
        while !left.is_empty() {
            let (mut taken, mut bytes, mut copied) = (0, 0, Vec::new());
            repository.write(self.options.write, |writer| {
                while let Some(pack) = left.get(taken).filter(|_| bytes < batch_bytes) {
                    match repack::copy_used(writer, pack, &plan.marks[&pack.id], &mut decoder) {
                        Ok(()) => copied.push(pack.clone()),
                        Err(error) if error.is_damage() && writer.check().is_ok() => {
                            self.summary.damage.push(error)
                        }
                        Err(error) => return Err(error),
                    }
                    (taken, bytes) = (taken + 1, bytes + plan.used(pack));
                    reporter.advance(plan.used(pack));
                }
                Ok(())
            })?;
            self.delete(plan, &copied)?;
            self.summary.packs_repacked += copied.len();
            *left = &left[taken..];
        }
        Ok(())
    }
}
