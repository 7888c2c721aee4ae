//! Frees the space that no snapshot or checkpoint uses.

mod duplicates;
mod estimate;
mod forgotten_bases;
mod heirs;
mod in_use;
mod leftovers;
mod plan;
mod rebase;
mod rehearsal;
mod repack;
mod set_aside;
mod trial;

use std::sync::Arc;

pub use estimate::estimate_prune;
use plan::{Plan, PlanOptions, SmallPacks};
pub(super) use rehearsal::{LARGEST_REHEARSAL, rehearse_prune, work_of_rehearsal};

use super::parity::{Coverage, delete_strays, protect};
use crate::error::{Error, LockError, Result};
use crate::parse::Amount;
use crate::repo::{
    Access, FrameDecoder, Inventory, Lease, PACK_BYTES, Pack, PackId, Repository, WriteOptions,
};
use crate::runtime::{Phase, parallel};
use crate::store::{FileKind, StoreErrorKind};

/// Old packs are deleted whenever this much has been copied, so prune needs no more free space.
const BATCH_BYTES: u64 = 8 * PACK_BYTES as u64;
/// A batch of this size is full after any one pack.
const SINGLE_PACK: u64 = 1;
/// The snapshots are listed again before each group of this many packs is deleted.
const DELETIONS_PER_LISTING: usize = 64;

/// The new copies of a rebase can tip the choice between two old deltas, which calls for another.
const MOST_REBASES: usize = 4;

/// The settings of one prune.
#[derive(Clone, Copy, Debug)]
pub struct PruneOptions {
    /// How much may stay unused, to save copying.
    pub max_unused: Amount,
    pub write: WriteOptions,
}

impl PruneOptions {
    /// The options of `prune --max-unused 0`.
    pub fn leaving_nothing_unused() -> Self {
        Self { max_unused: Amount::Percent(0.0), ..Self::default() }
    }

    /// With nothing allowed to stay, the user wants forgotten bytes gone, even if that costs space.
    pub fn drops_all_forgotten_content(&self) -> bool {
        self.max_unused.of(1) == 0
    }
}

impl Default for PruneOptions {
    fn default() -> Self {
        Self { max_unused: Amount::Percent(5.0), write: WriteOptions::default() }
    }
}

/// What a prune has done. After a dry run it is what would be done, and the bytes are estimates;
/// if it would rebase, so are the numbers of packs.
#[derive(Debug, Default)]
pub struct PruneSummary {
    pub packs_deleted: usize,
    pub packs_repacked: usize,
    pub leftovers_deleted: usize,
    /// How many checkpoints have kept their data.
    pub checkpoints_kept: usize,
    pub bytes_before: u64,
    pub bytes_after: u64,
    /// Whether that size is only a rough estimate, since it rests on a sample of rebasing.
    pub is_rough: bool,
    pub unused_bytes: u64,
    /// About how much old content stays although no snapshot has it, because deltas are based on it.
    pub forgotten_base_bytes: u64,
    /// If rebasing had to stop because the store was full, about how much room it needs.
    pub room_needed_to_rebase: Option<u64>,
    /// Packs that were to be repacked, but there was no room for the copy.
    pub packs_without_room: usize,
    /// If all forgotten content was to go, a file in the `damaged` folder that may have some.
    pub forgotten_in_damaged_folder: Option<String>,
    /// Why packs had to be left as they are.
    pub damage: Vec<Error>,
}

impl PruneSummary {
    /// It is 0 if the repository has grown, as it can by rebasing.
    pub fn bytes_freed(&self) -> u64 {
        self.bytes_before.saturating_sub(self.bytes_after)
    }
}

/// Deletes the packs that nothing uses, and copies what is used out of those that are mostly unused.
///
/// Nothing is changed until every snapshot has been found whole, and a pack is deleted only once
/// the copies of its chunks are durable.
pub fn prune(repository: &Repository, options: PruneOptions) -> Result<PruneSummary> {
    let mut prune = Prune::lock(repository, options)?;
    let mut plan = prune.plan(SmallPacks::Merge)?;
    prune.summary.bytes_before = plan.inventory.stored_bytes();
    prune.delete_leftovers(&plan)?;
    if plan.is_idle() && prune.summary.leftovers_deleted == 0 {
        prune.note_what_stays(&plan, &[]);
        return prune.finish(plan.inventory);
    }
    while prune.should_rebase(&plan) {
        prune.make_room_to_rebase(&plan)?;
        prune.rebase(&plan)?;
        plan = prune.plan(SmallPacks::Merge)?;
    }
    prune.delete_unused_packs(&plan)?;
    prune.repack(&plan, BATCH_BYTES)?;

    if prune.has_run_out_of_room() {
        // Packs of the failed batch may have been stored, so the plan is out of date.
        let plan = prune.plan(SmallPacks::Keep)?;
        prune.delete_unused_packs(&plan)?;
        prune.repack(&plan, SINGLE_PACK)?;
    }
    prune.finish(repository.inventory()?)
}

/// What the steps of one prune share.
struct Prune<'a> {
    repository: &'a Repository,
    lease: Lease,
    options: PruneOptions,
    /// The packs that rebasing has written.
    rebased_packs: Vec<PackId>,
    rebase_count: usize,
    summary: PruneSummary,
}

impl<'a> Prune<'a> {
    /// Shuts out all other writers, and makes durable what they have left.
    fn lock(repository: &'a Repository, options: PruneOptions) -> Result<Self> {
        let lease = repository.lease(Access::Exclusive)?;
        // A snapshot that is gone must stay gone, and a copy that we rely on must stay.
        repository.settle()?;
        let summary = PruneSummary::default();
        Ok(Self { repository, lease, options, rebased_packs: Vec::new(), rebase_count: 0, summary })
    }

    fn plan(&self, small_packs: SmallPacks) -> Result<Plan> {
        let prune = self.options;
        let preferred = &self.rebased_packs;
        Plan::new(self.repository, &PlanOptions { prune, small_packs, forgotten: &[], preferred })
    }

    fn delete_leftovers(&mut self, plan: &Plan) -> Result<()> {
        let leftovers = leftovers::find(plan);
        let held = self.lease.confirm()?;
        for leftover in &leftovers {
            held.delete(leftover.kind, &leftover.file.name)?;
        }
        self.summary.leftovers_deleted = leftovers.len();
        Ok(())
    }

    fn delete_unused_packs(&mut self, plan: &Plan) -> Result<()> {
        self.delete_packs(plan, &plan.delete)?;
        self.summary.packs_deleted += plan.delete.len();
        Ok(())
    }

    /// Deletes the unused packs, but for those that may tell of the heirs of an interrupted rebase.
    fn make_room_to_rebase(&mut self, plan: &Plan) -> Result<()> {
        let mut packs = plan.delete.clone();
        packs.retain(|pack| !plan.duplicates.has_delta_in(pack));
        self.delete_packs(plan, &packs)?;
        self.summary.packs_deleted += packs.len();
        Ok(())
    }

    fn should_rebase(&self, plan: &Plan) -> bool {
        let has_met_obstacle =
            !self.summary.damage.is_empty() || self.summary.room_needed_to_rebase.is_some();
        plan.rebasing.is_due && !has_met_obstacle && self.rebase_count < MOST_REBASES
    }

    /// Stores again the deltas that have forgotten bases, as far as the store has room.
    fn rebase(&mut self, plan: &Plan) -> Result<()> {
        let repository = self.repository;
        repository.context.reporter.phase(Phase::Rebasing);
        self.rebase_count += 1;
        let packs_before = repository.list_packs()?;
        match rebase::rebase(&plan.forgotten_bases(repository), self.options.write) {
            Ok(damage) => self.summary.damage.extend(damage),
            Err(error) if error.is_store(StoreErrorKind::Full) => {
                let room = plan.bytes_to_rebase(repository, self.options.write)?;
                self.summary.room_needed_to_rebase = Some(room);
            }
            Err(error) => return Err(error),
        }
        let packs = repository.list_packs()?.into_keys();
        self.rebased_packs.extend(packs.filter(|id| !packs_before.contains_key(id)));
        Ok(())
    }

    /// Repacks in batches that each copy about `batch_bytes`, until it is done or the store is full.
    fn repack(&mut self, plan: &Plan, batch_bytes: u64) -> Result<()> {
        let reporter = &self.repository.context.reporter;
        reporter.phase(Phase::Repacking);
        reporter.expect(plan.repack.iter().map(|pack| plan.used(pack)).sum());
        let mut left = &plan.repack[..];
        while !left.is_empty() {
            let (batch, rest) = left.split_at(plan.packs_in_batch(left, batch_bytes));
            match self.repack_batch(plan, batch) {
                Ok(()) => left = rest,
                Err(error) if error.is_store(StoreErrorKind::Full) => break,
                Err(error) => return Err(error),
            }
        }
        self.note_what_stays(plan, left);
        Ok(())
    }

    fn note_what_stays(&mut self, plan: &Plan, without_room: &[Arc<Pack>]) {
        self.summary.checkpoints_kept = plan.checkpoints_kept;
        self.summary.packs_without_room = without_room.len();
        self.summary.forgotten_base_bytes = plan.rebasing.forgotten_base_bytes;
        self.summary.unused_bytes = plan.unused_kept + plan.unused_in(without_room);
    }

    /// Copies what is used of some packs, and then deletes them. A damaged one is left as it is.
    fn repack_batch(&mut self, plan: &Plan, batch: &[Arc<Pack>]) -> Result<()> {
        let repository = self.repository;
        let mut decoder = FrameDecoder::new()?;
        let mut copied = Vec::new();
        repository.write(self.options.write, |writer| {
            for pack in batch {
                match repack::copy_used(writer, pack, &plan.marks[&pack.id], &mut decoder) {
                    Ok(()) => copied.push(pack.clone()),
                    // If the writer has failed, the error is about a new pack and not this one.
                    Err(error) if error.is_damage() && writer.check().is_ok() => {
                        self.summary.damage.push(error)
                    }
                    Err(error) => return Err(error),
                }
                repository.context.reporter.advance(plan.used(pack));
            }
            Ok(())
        })?;
        self.delete_packs(plan, &copied)?;
        self.summary.packs_repacked += copied.len();
        Ok(())
    }

    /// Deletes packs, as long as the lease stands and the plan covers every snapshot.
    fn delete_packs(&self, plan: &Plan, packs: &[Arc<Pack>]) -> Result<()> {
        let repository = self.repository;
        for group in packs.chunks(DELETIONS_PER_LISTING) {
            if !plan.covers(&repository.snapshot_ids()?) {
                return Err(LockError::SnapshotAppeared.into());
            }
            parallel::map(repository.deleters(), group, |pack| {
                repository.context.cancel.check()?;
                // This machine may have slept since the last pack.
                let held = self.lease.confirm()?;
                held.delete(FileKind::Pack, &pack.id.to_string())?;
                if repository.config().parity.is_some() {
                    held.delete(FileKind::Parity, &pack.id.to_string())?;
                }
                Ok(())
            })?;
            match self.lease.confirm().map(drop) {
                Err(Error::Locked(_)) => return Err(LockError::LostWhileDeleting.into()),
                result => result?,
            }
        }
        Ok(())
    }

    /// Makes up for runs that crashed between a file and its parity, and for those of seqbak 1.0.
    /// Returns whether there was anything to do.
    fn bring_parity_in_step(&mut self, inventory: &Inventory) -> Result<bool> {
        let repository = self.repository;
        let packs = inventory.of_kind(FileKind::Pack);
        let coverage = Coverage::among(repository, packs, inventory.of_kind(FileKind::Parity))?;
        let strays = delete_strays(repository, &self.lease, &coverage)?;
        match protect(repository, &coverage, &[]) {
            Ok(protected) => self.summary.damage.extend(protected.damage),
            Err(error) if error.is_store(StoreErrorKind::Full) => {
                repository.context.reporter.warn(&format!("some files still lack parity: {error}"))
            }
            Err(error) => return Err(error),
        }
        Ok(strays + coverage.unprotected_files() > 0)
    }

    fn has_run_out_of_room(&self) -> bool {
        self.summary.packs_without_room > 0
    }

    /// The `inventory` must show all that has been done so far.
    fn finish(mut self, mut inventory: Inventory) -> Result<PruneSummary> {
        if self.bring_parity_in_step(&inventory)? {
            inventory = self.repository.inventory()?;
        }
        self.repository.drop_cached_packs_that_are_gone(&inventory);
        self.summary.damage.extend(self.repository.unreadable_packs().into_values());
        if self.options.drops_all_forgotten_content() {
            self.summary.forgotten_in_damaged_folder =
                set_aside::find_forgotten_content(self.repository, |_| true)?;
        }
        self.summary.bytes_after = inventory.stored_bytes();
        Ok(self.summary)
    }
}
