//! Frees the space that no snapshot or checkpoint uses.

mod departure;
mod duplicates;
mod estimate;
mod forgotten_bases;
mod heirs;
mod in_use;
mod latecomers;
mod leftovers;
mod plan;
mod rebase;
mod rehearsal;
mod repack;
mod roots;
mod set_aside;
mod trial;

use std::sync::Arc;
use std::time::Duration;

use departure::Departure;
pub use estimate::estimate_prune;
use leftovers::TemporaryFile;
use plan::{Plan, PlanOptions, SmallPacks};
pub(super) use rehearsal::{LARGEST_REHEARSAL, rehearse_prune, work_of_rehearsal};

use super::parity::{Coverage, delete_strays, protect};
use crate::error::{Error, Result};
use crate::parse::Amount;
use crate::repo::{Access, Inventory, Lease, PACK_BYTES, Pack, PackId, Repository, WriteOptions};
use crate::runtime::Phase;
use crate::store::{FileKind, StoreErrorKind};

/// A prune that runs alone deletes old packs whenever this much has been copied, and so needs no more
/// free space.
const BATCH_BYTES: u64 = 8 * PACK_BYTES as u64;
/// A batch of this size is full after any one pack.
const SINGLE_PACK: u64 = 1;

/// The new copies of a rebase can tip the choice between two old deltas, which calls for another.
const MOST_REBASES: usize = 4;

/// The settings of one prune.
#[derive(Clone, Copy, Debug)]
pub struct PruneOptions {
    /// How much may stay unused, to save copying.
    pub max_unused: Amount,
    /// For how long a forgotten snapshot keeps its data.
    pub keep_forgotten: Duration,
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
        Self {
            max_unused: Amount::Percent(5.0),
            keep_forgotten: Duration::ZERO,
            write: WriteOptions::default(),
        }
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
    /// How many forgotten snapshots have, and how many can no longer be brought back.
    pub forgotten_kept: usize,
    pub forgotten_dropped: usize,
    /// The size without this prune: it includes what other runs have stored meanwhile.
    pub bytes_before: u64,
    pub bytes_after: u64,
    /// Whether that size is only a rough estimate, since it rests on a sample of rebasing.
    pub is_rough: bool,
    pub unused_bytes: u64,
    /// About how much old content stays although no snapshot has it, because deltas are based on it.
    pub forgotten_base_bytes: u64,
    /// Whether some of it was to go, but runs beside this one have come to need it.
    pub has_revived_bases: bool,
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
/// the copies of its chunks are durable. Backups go on meanwhile.
pub fn prune(repository: &Repository, options: PruneOptions) -> Result<PruneSummary> {
    // Without a lease it can tell no backup what to avoid.
    let access = if repository.context.without_lease { Access::Exclusive } else { Access::Pruning };
    let lease = repository.lease(access)?;
    let mut prune = Prune::new(repository, &lease, options);
    let plan = prune.plan(SmallPacks::Merge)?;
    prune.summary.bytes_before = plan.inventory.stored_bytes();
    prune.delete_leftovers(&plan)?;
    // Those that have expired are gone by now, and what is forgotten from here on stays.
    prune.options.keep_forgotten = Duration::MAX;
    if plan.is_idle() && prune.summary.leftovers_deleted + prune.summary.forgotten_dropped == 0 {
        prune.note_what_stays(&plan, &[]);
        return prune.finish(plan.inventory);
    }
    let first_inventory = plan.inventory.clone();
    prune.free_space(plan)?;
    // A backup that was under way has based new deltas on content that is to go. That can happen
    // again, and a prune must come to an end, so a second time is only reported.
    if options.drops_all_forgotten_content() && prune.revived.forgotten_base_bytes > 0 {
        let plan = prune.plan(SmallPacks::Merge)?;
        prune.free_space(plan)?;
    }
    let inventory = repository.inventory()?;
    prune.summary.bytes_before +=
        inventory.bytes_added_by_others(&first_inventory, &repository.written_packs());
    prune.finish(inventory)
}

/// How much is copied before old packs are deleted.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Batches {
    Large,
    /// For a store that is nearly full.
    SinglePacks,
}

/// What stays against the plan, for the sake of snapshots that have appeared since.
#[derive(Default)]
struct RevivedTotals {
    unused_bytes: u64,
    forgotten_base_bytes: u64,
    packs_without_room: usize,
}

/// What the steps of one prune share.
struct Prune<'a> {
    repository: &'a Repository,
    lease: &'a Lease,
    options: PruneOptions,
    /// Those that the first plan has found, until they are deleted.
    temporary_files: Vec<TemporaryFile>,
    /// The packs that rebasing has written.
    rebased_packs: Vec<PackId>,
    rebase_count: usize,
    /// Under the latest plan.
    revived: RevivedTotals,
    summary: PruneSummary,
}

impl<'a> Prune<'a> {
    fn new(repository: &'a Repository, lease: &'a Lease, options: PruneOptions) -> Self {
        Self {
            repository,
            lease,
            options,
            temporary_files: Vec::new(),
            rebased_packs: Vec::new(),
            rebase_count: 0,
            revived: RevivedTotals::default(),
            summary: PruneSummary::default(),
        }
    }

    fn plan(&mut self, small_packs: SmallPacks) -> Result<Plan> {
        let prune = self.options;
        let preferred = &self.rebased_packs;
        let options = PlanOptions { prune, small_packs, forgotten: &[], preferred };
        let plan = Plan::new(self.repository, &options)?;
        // A snapshot that is gone must stay gone, and a copy that we rely on must stay.
        self.repository.settle()?;
        self.revived = RevivedTotals::default();
        Ok(plan)
    }

    fn free_space(&mut self, mut plan: Plan) -> Result<()> {
        while self.should_rebase(&plan) {
            self.make_room_to_rebase(&plan)?;
            self.rebase(&plan)?;
            plan = self.plan(SmallPacks::Merge)?;
        }
        self.carry_out(&plan, Batches::Large)?;
        if self.has_run_out_of_room() {
            // Packs of the failed batch may have been stored, so the plan is out of date.
            plan = self.plan(SmallPacks::Keep)?;
            self.carry_out(&plan, Batches::SinglePacks)?;
        }
        Ok(())
    }

    /// Deletes the unused packs, but for those that may tell of the heirs of an interrupted rebase.
    /// That is not worth a wait for other runs.
    fn make_room_to_rebase(&mut self, plan: &Plan) -> Result<()> {
        let mut packs = plan.delete.clone();
        packs.retain(|pack| !plan.duplicates.has_delta_in(pack));
        self.send_off(&mut Departure::new(plan), &packs)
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
        let packs_before = repository.written_packs();
        match rebase::rebase(&plan.forgotten_bases(repository), self.options.write) {
            Ok(damage) => self.summary.damage.extend(damage),
            Err(error) if error.is_store(StoreErrorKind::Full) => {
                let room = plan.bytes_to_rebase(repository, self.options.write)?;
                self.summary.room_needed_to_rebase = Some(room);
            }
            Err(error) => return Err(error),
        }
        self.rebased_packs.extend(repository.written_packs().difference(&packs_before));
        Ok(())
    }

    /// Deletes the unused packs, and repacks until that is done or the store is full.
    fn carry_out(&mut self, plan: &Plan, batches: Batches) -> Result<()> {
        let departure = &mut Departure::new(plan);
        self.send_off(departure, &plan.delete)?;

        let reporter = &self.repository.context.reporter;
        reporter.phase(Phase::Repacking);
        reporter.expect(plan.repack.iter().map(|pack| plan.used(pack)).sum());
        let batch_bytes = if batches == Batches::Large { BATCH_BYTES } else { SINGLE_PACK };
        let mut left = &plan.repack[..];
        while !left.is_empty() {
            if batches == Batches::SinglePacks {
                self.delete_leaving(departure)?;
            }
            let (batch, rest) = left.split_at(plan.packs_in_batch(left, batch_bytes));
            match self.repack(plan, batch) {
                Ok(copied) => self.send_off(departure, &copied)?,
                Err(error) if error.is_store(StoreErrorKind::Full) => break,
                Err(error) => return Err(error),
            }
            left = rest;
        }
        self.delete_leaving(departure)?;
        self.note_what_stays(plan, left);
        Ok(())
    }

    /// Copies what is used of some packs, and returns those. A damaged one is left as it is.
    fn repack(&mut self, plan: &Plan, batch: &[Arc<Pack>]) -> Result<Vec<Arc<Pack>>> {
        let wanted = batch.iter().map(|pack| (pack, &plan.marks[&pack.id].needed));
        let advance = |pack: &Pack| self.repository.context.reporter.advance(plan.used(pack));
        let copied = repack::copy_from(self.repository, self.options.write, wanted, advance)?;
        self.summary.damage.extend(copied.damage);
        Ok(copied.packs)
    }

    fn note_what_stays(&mut self, plan: &Plan, without_room: &[Arc<Pack>]) {
        let Self { summary, revived, .. } = self;
        summary.checkpoints_kept = plan.checkpoints_kept;
        summary.forgotten_kept = plan.forgotten_kept;
        summary.packs_without_room = without_room.len() + revived.packs_without_room;
        summary.forgotten_base_bytes =
            plan.rebasing.forgotten_base_bytes + revived.forgotten_base_bytes;
        summary.has_revived_bases = revived.forgotten_base_bytes > 0;
        summary.unused_bytes =
            plan.unused_kept + plan.unused_in(without_room) + revived.unused_bytes;
    }

    /// Makes up for runs that crashed between a file and its parity, and for those of seqbak 1.0.
    /// Returns whether there was anything to do.
    fn bring_parity_in_step(&mut self, inventory: &Inventory) -> Result<bool> {
        let repository = self.repository;
        let packs = inventory.of_kind(FileKind::Pack);
        let mut coverage = Coverage::among(repository, packs, inventory.of_kind(FileKind::Parity))?;
        let _no_forget = coverage.allow_for_other_runs(repository)?;
        let strays = delete_strays(repository, self.lease, &coverage)?;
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
