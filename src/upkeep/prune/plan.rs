//! Decides what becomes of each pack, before anything is changed.

use std::cmp::Reverse;
use std::sync::Arc;

use foldhash::{HashMap, HashSet};

use super::PruneOptions;
use super::duplicates::Duplicates;
use super::forgotten_bases::ForgottenBases;
use super::in_use::{Baseline, mark_used_chunks};
use super::rebase::estimate_written;
use super::roots::{RootFiles, Roots, list_root_files};
use super::trial::RebaseTrial;
use crate::error::{Result, unless_damaged};
use crate::parse::Amount;
use crate::repo::{
    ForgottenRecord, FrameKey, Inventory, PACK_BYTES, PACK_CHUNKS, Pack, PackId, PackKind,
    Repository, SnapshotId, WriteOptions,
};
use crate::store::FileKind;
use crate::usage::{Marks, Scrutiny, UsageScan};

/// So many small packs of a kind may stay apart. One night's pack mostly falls out of use as a whole,
/// while one that mixes many nights must be repacked for each that is forgotten.
const SMALL_PACKS_LEFT_ALONE: usize = 16;

/// What becomes of packs that are in full use, but far smaller than they could be.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum SmallPacks {
    Merge,
    Keep,
}

/// What a plan is made for.
pub(super) struct PlanOptions<'a> {
    pub prune: PruneOptions,
    pub small_packs: SmallPacks,
    /// Snapshots and checkpoints that count as gone.
    pub forgotten: &'a [SnapshotId],
    /// Packs whose copies are to be kept in the place of others.
    pub preferred: &'a [PackId],
}

/// Estimates of what rebasing would do, and whether it should be done.
#[derive(Clone, Copy, Default)]
pub(super) struct Rebasing {
    /// What the forgotten bases take. It is 0 only if there are none.
    pub forgotten_base_bytes: u64,
    /// The length of the chunks that would be stored again.
    pub chunk_bytes: u64,
    pub bytes_freed: u64,
    /// `None` if that has not been tried, since the answer could not matter.
    bytes_written: Option<u64>,
    /// Whether to rebase first, and then plan again.
    pub is_due: bool,
}

impl Rebasing {
    /// `allowed` is how much may stay unused.
    fn weigh(forgotten: &ForgottenBases<'_>, options: PruneOptions, allowed: u64) -> Result<Self> {
        let tally = forgotten.tally()?;
        let mut rebasing = Self { forgotten_base_bytes: tally.bases_stored, ..Self::default() };
        if tally.stored() <= allowed {
            return Ok(rebasing);
        }
        rebasing.chunk_bytes = tally.chunk_bytes;
        rebasing.bytes_freed = tally.stored();
        if options.drops_all_forgotten_content() {
            return Ok(Self { is_due: true, ..rebasing });
        }
        let repository = forgotten.repository;
        if let Some(trial) = RebaseTrial::last(repository)
            && trial.still_rejects(&tally, allowed)
        {
            rebasing.bytes_written = Some(tally.stored().saturating_sub(trial.gain()));
            return Ok(rebasing);
        }
        let bytes_written = estimate_written(forgotten, options.write, &tally)?;
        RebaseTrial::new(&tally, bytes_written).remember(repository);
        rebasing.bytes_written = Some(bytes_written);
        rebasing.is_due = rebasing.gain() > allowed;
        Ok(rebasing)
    }

    fn gain(&self) -> u64 {
        self.bytes_written.map_or(0, |written| self.bytes_freed.saturating_sub(written))
    }
}

/// A verdict for each pack. Those that are in neither list stay.
pub(super) struct Plan {
    /// The snapshots and such that it was made for.
    pub root_files: RootFiles,
    /// How many checkpoints keep their data.
    pub checkpoints_kept: usize,
    pub obsolete_checkpoints: Vec<SnapshotId>,
    /// How many forgotten snapshots keep their data.
    pub forgotten_kept: usize,
    pub expired_records: Vec<ForgottenRecord>,
    /// The files that there were then.
    pub inventory: Inventory,
    /// The chunks that those snapshots use.
    pub marks: HashMap<PackId, Marks>,
    /// The frames with a delta in use, roughly from the newest to the oldest.
    pub delta_frames: Vec<FrameKey>,
    pub duplicates: Duplicates,
    pub rebasing: Rebasing,
    /// Packs with nothing in use.
    pub delete: Vec<Arc<Pack>>,
    /// Packs whose chunks in use move to new ones; those with the least to move come first.
    pub repack: Vec<Arc<Pack>>,
    /// Unused bytes in the packs that stay.
    pub unused_kept: u64,
}

impl Plan {
    pub fn new(repository: &Repository, options: &PlanOptions<'_>) -> Result<Self> {
        let earlier_roots = list_root_files(repository)?;
        let inventory = repository.inventory()?;
        // Whoever has written a pack in the inventory is either still running, or has left its roots.
        let oldest_writer = repository.start_of_oldest_writer()?;
        let roots = Roots::load(repository, options.prune.keep_forgotten, options.forgotten)?;
        let mut vanished_packs = inventory.vanished_packs;
        if !roots.files.is_subset(&earlier_roots) {
            vanished_packs = repository.refresh()?;
        }
        let baseline = Baseline::new(repository, vanished_packs)?;

        let settled = settled_packs(&inventory, oldest_writer, options.prune);
        let mut packs = baseline.packs.clone();
        packs.retain(|pack| settled.contains(&pack.id));
        match Self::decide(repository, options, &roots, inventory, &packs) {
            // It can do no harm, so the packs need not be listed again.
            Ok(plan) if plan.is_idle() => Ok(plan),
            decided => baseline.confirm(repository, decided),
        }
    }

    /// A copy is read before another one goes in its favour. Second copies that stay, as they may for
    /// months, cost no reading.
    fn decide(
        repository: &Repository,
        options: &PlanOptions<'_>,
        roots: &Roots,
        inventory: Inventory,
        packs: &[Arc<Pack>],
    ) -> Result<Self> {
        let draft =
            |scrutiny| Self::draft(repository, options, roots, inventory.clone(), packs, scrutiny);
        let will_drop_copies =
            options.prune.drops_all_forgotten_content() || !options.preferred.is_empty();
        if !will_drop_copies {
            // Reading may find a way around damage.
            let plan = unless_damaged(draft(Scrutiny::TrustIndex))?;
            if let Some(plan) = plan.filter(|plan| !plan.may_lose_a_second_copy()) {
                return Ok(plan);
            }
        }
        draft(Scrutiny::ReadDuplicates)
    }

    fn may_lose_a_second_copy(&self) -> bool {
        let mut leaving = self.delete.iter().chain(&self.repack);
        leaving.any(|pack| self.duplicates.may_lose_a_copy_with(pack))
    }

    fn draft(
        repository: &Repository,
        options: &PlanOptions<'_>,
        roots: &Roots,
        inventory: Inventory,
        packs: &[Arc<Pack>],
        scrutiny: Scrutiny,
    ) -> Result<Self> {
        let PlanOptions { prune, small_packs, preferred, .. } = *options;
        let max_unused = prune.max_unused;
        let mut usage = UsageScan::new(repository, scrutiny)?;
        for pack in preferred {
            usage.prefer(*pack);
        }
        mark_used_chunks(&mut usage, roots)?;
        let marker = usage.into_marker();
        let delta_frames = marker.delta_frames();
        let marks = marker.marks;
        let forgotten_bases =
            ForgottenBases { repository, marks: &marks, delta_frames: &delta_frames };
        let allowed = max_unused.of(packs.iter().map(|pack| used_bytes(&marks, pack)).sum());
        let rebasing = Rebasing::weigh(&forgotten_bases, prune, allowed)?;
        let mut plan = Self {
            root_files: roots.files.clone(),
            checkpoints_kept: roots.checkpoints.len(),
            obsolete_checkpoints: roots.obsolete_checkpoints.clone(),
            forgotten_kept: roots.forgotten.len(),
            expired_records: roots.expired_records.clone(),
            inventory,
            marks,
            delta_frames,
            duplicates: Duplicates::find(repository)?,
            rebasing,
            delete: Vec::new(),
            repack: Vec::new(),
            unused_kept: 0,
        };

        let mut kept = packs.to_vec();
        plan.delete = kept.extract_if(.., |pack| plan.used(pack) == 0).collect();
        if !preferred.is_empty() {
            plan.repack_replaced_deltas(&mut kept);
        }
        plan.repack_emptiest(&mut kept, max_unused);
        if small_packs == SmallPacks::Merge {
            plan.merge_small_packs(&mut kept, prune.drops_all_forgotten_content());
        }
        plan.repack.sort_by_key(|pack| (used_bytes(&plan.marks, pack), pack.id));
        plan.unused_kept = plan.unused_in(&kept);
        Ok(plan)
    }

    pub fn forgotten_bases<'a>(&'a self, repository: &'a Repository) -> ForgottenBases<'a> {
        ForgottenBases { repository, marks: &self.marks, delta_frames: &self.delta_frames }
    }

    /// An estimate of what rebasing would write.
    pub fn bytes_to_rebase(&self, repository: &Repository, options: WriteOptions) -> Result<u64> {
        if let Some(bytes) = self.rebasing.bytes_written {
            return Ok(bytes);
        }
        let forgotten = self.forgotten_bases(repository);
        estimate_written(&forgotten, options, &forgotten.tally()?)
    }

    /// Whether all packs stay as they are.
    pub fn is_idle(&self) -> bool {
        self.delete.is_empty() && self.repack.is_empty() && !self.rebasing.is_due
    }

    /// Moves the packs with the old deltas of a rebase from `kept` to those to repack. The new copies
    /// have just been read, and a later prune would have to read them again.
    fn repack_replaced_deltas(&mut self, kept: &mut Vec<Arc<Pack>>) {
        let has_replaced =
            |pack: &mut Arc<Pack>| self.duplicates.has_delta_in(pack) && self.unused(pack) > 0;
        let packs: Vec<Arc<Pack>> = kept.extract_if(.., has_replaced).collect();
        self.repack.extend(packs);
    }

    /// Moves packs from `kept` to those to repack, until no more than `max_unused` is unused.
    fn repack_emptiest(&mut self, kept: &mut Vec<Arc<Pack>>, max_unused: Amount) {
        const WHOLE: u64 = 1 << 20;
        let used: u64 = kept.iter().map(|pack| self.used(pack)).sum();
        let mut unused = self.unused_in(kept);
        if !self.rebasing.is_due {
            unused += self.rebasing.gain();
        }
        // The emptiest packs free the most for the least copying.
        kept.sort_by_key(|pack| (Reverse(self.used(pack) * WHOLE / pack.size), pack.id));
        while unused > max_unused.of(used + unused)
            && let Some(emptiest) = kept.pop_if(|pack| self.unused(pack) > 0)
        {
            unused -= self.unused(&emptiest);
            self.repack.push(emptiest);
        }
    }

    /// Moves the small packs from `kept` to those to repack, where there is something to merge with.
    ///
    /// Unless `merges_all`, a pack joins only if what it is merged with is as large as itself. A byte
    /// is then copied about once for each doubling of its pack, and not once a night.
    fn merge_small_packs(&mut self, kept: &mut Vec<Arc<Pack>>, merges_all: bool) {
        kept.sort_by_key(|pack| (pack.size, pack.id));
        for kind in PackKind::ALL {
            let is_small = |pack: &Pack| {
                pack.kind == kind
                    && pack.size < PACK_BYTES as u64 / 4
                    && (pack.chunks as usize) < PACK_CHUNKS / 4
            };
            let small_count = kept.iter().filter(|pack| is_small(pack)).count();
            if small_count <= SMALL_PACKS_LEFT_ALONE && !merges_all {
                continue;
            }
            let repacked_anyway = self.repack.iter().filter(|pack| pack.kind == kind);
            let mut other_bytes: u64 = repacked_anyway.map(|pack| self.used(pack)).sum();
            let mut largest_to_merge = 0;
            for pack in kept.iter().filter(|pack| is_small(pack)) {
                if other_bytes >= pack.size || merges_all && other_bytes > 0 {
                    largest_to_merge = pack.size;
                }
                other_bytes += self.used(pack);
            }
            let is_merged = |pack: &mut Arc<Pack>| is_small(pack) && pack.size <= largest_to_merge;
            self.repack.extend(kept.extract_if(.., is_merged));
        }
    }

    /// An estimate of the bytes of a pack that are in use.
    pub fn used(&self, pack: &Pack) -> u64 {
        used_bytes(&self.marks, pack)
    }

    fn unused(&self, pack: &Pack) -> u64 {
        pack.size - self.used(pack)
    }

    pub fn unused_in(&self, packs: &[Arc<Pack>]) -> u64 {
        packs.iter().map(|pack| self.unused(pack)).sum()
    }

    /// How many packs would stay as they are, but for rebasing.
    pub fn kept_packs_with_forgotten_bases(&self) -> usize {
        let in_all = self.marks.values().filter(|marks| marks.has_forgotten_bases()).count();
        let repacked = self.repack.iter().filter(|pack| self.marks[&pack.id].has_forgotten_bases());
        in_all - repacked.count()
    }

    /// How many of the first `packs` it takes to have `batch_bytes` to copy.
    pub fn packs_in_batch(&self, packs: &[Arc<Pack>], batch_bytes: u64) -> usize {
        let mut bytes = 0;
        for (position, pack) in packs.iter().enumerate() {
            bytes += self.used(pack);
            if bytes >= batch_bytes {
                return position + 1;
            }
        }
        packs.len()
    }
}

/// The packs to give a verdict on. One that is younger than the `oldest_writer` may be that run's, and
/// only seem to be unused. It would be spared in the end, but new backups would shun it until then.
fn settled_packs(
    inventory: &Inventory,
    oldest_writer: Option<i64>,
    options: PruneOptions,
) -> HashSet<PackId> {
    // Such a pack may just as well have forgotten content.
    let limit = oldest_writer.filter(|_| !options.drops_all_forgotten_content());
    let files = inventory.of_kind(FileKind::Pack).iter();
    let settled = files.filter(|file| limit.is_none_or(|limit| file.modified <= Some(limit)));
    settled.filter_map(|file| PackId::parse(&file.name)).collect()
}

/// It is 0 only if no chunk is in use, and the pack's size only if all are.
fn used_bytes(marks: &HashMap<PackId, Marks>, pack: &Pack) -> u64 {
    match marks.get(&pack.id) {
        Some(marks) if marks.needed.count == pack.chunks => pack.size,
        Some(marks) => marks.stored.min(pack.size - 1),
        None => 0,
    }
}
