//! The dry run of a prune.

use super::plan::{Plan, PlanOptions, SmallPacks};
use super::rehearsal::{LARGEST_REHEARSAL, rehearse_prune, work_of_rehearsal};
use super::{PruneOptions, PruneSummary, leftovers, set_aside};
use crate::error::Result;
use crate::repo::{ChunkLocation, PACK_BYTES, PackKind, Parity, Repository, SnapshotId};
use crate::snapshot::read_beside_prune;
use crate::upkeep::space::for_each_frame;
use crate::usage::{SplitFrames, is_needed};

/// How much more than the plan expects is in use of the packs to repack. The plan takes each chunk to
/// compress as well as its frame.
fn misjudged_bytes(repository: &Repository, plan: &Plan) -> Result<i64> {
    let is_kept = |copy: &ChunkLocation| is_needed(&plan.marks, copy);
    let mut split = SplitFrames::default();
    for pack in &plan.repack {
        for_each_frame(repository, pack, |copies| {
            if copies.iter().any(is_kept) && !copies.iter().all(is_kept) {
                split.add(&copies[0].frame);
            }
        })?;
    }
    let shares = split.weigh(repository)?;
    let mut misjudged = 0;
    for frame in shares.weighed_frames() {
        for copy in repository.copies_in(frame)?.iter().filter(|copy| is_kept(copy)) {
            misjudged += shares.of(copy) as i64 - copy.stored_share() as i64;
        }
    }
    Ok(misjudged)
}

/// What a prune would do once the snapshots in `forgotten` are gone. It changes nothing.
pub fn estimate_prune(
    repository: &Repository,
    options: PruneOptions,
    forgotten: &[SnapshotId],
) -> Result<PruneSummary> {
    read_beside_prune(repository, |_| estimate_once(repository, options, forgotten), |_| false)
}

fn estimate_once(
    repository: &Repository,
    options: PruneOptions,
    forgotten: &[SnapshotId],
) -> Result<PruneSummary> {
    let small_packs = SmallPacks::Merge;
    let plan = Plan::new(
        repository,
        &PlanOptions { prune: options, small_packs, forgotten, preferred: &[] },
    )?;
    let work = work_of_rehearsal(repository, plan.rebasing.chunk_bytes)?;
    if plan.rebasing.is_due
        && work.is_some_and(|work| work <= LARGEST_REHEARSAL)
        && let Some(summary) = rehearse_prune(repository, options, forgotten)?
    {
        return Ok(summary);
    }
    let mut summary = summarize(repository, &plan, options)?;
    if options.drops_all_forgotten_content() {
        summary.forgotten_in_damaged_folder =
            set_aside::find_forgotten_content(repository, |copy| is_needed(&plan.marks, copy))?;
    }
    Ok(summary)
}

/// The parity that would be deleted. A small pack has far more than its share.
fn parity_of_old_packs(plan: &Plan, parity: Parity) -> u64 {
    let by_rebasing = if plan.rebasing.is_due { parity.of(plan.rebasing.bytes_freed) } else { 0 };
    let packs = plan.delete.iter().chain(&plan.repack);
    by_rebasing + packs.map(|pack| parity.file_size(pack.size)).sum::<u64>()
}

/// The parity of the packs that repacking would fill.
fn parity_of_new_packs(plan: &Plan, parity: Parity) -> u64 {
    let full_pack = PACK_BYTES as u64;
    let of_kind = |kind| {
        let packs = plan.repack.iter().filter(|pack| pack.kind == kind);
        let copied: u64 = packs.map(|pack| plan.used(pack)).sum();
        let of_last_pack = match copied % full_pack {
            0 => 0,
            rest => parity.file_size(rest),
        };
        copied / full_pack * parity.file_size(full_pack) + of_last_pack
    };
    PackKind::ALL.into_iter().map(of_kind).sum()
}

/// What a plan would do, by the sizes in the index.
fn summarize(repository: &Repository, plan: &Plan, options: PruneOptions) -> Result<PruneSummary> {
    let temporary_files = leftovers::temporary_files(plan);
    let temporary_bytes: u64 = temporary_files.iter().map(|each| each.file.size).sum();
    let leftover_bytes = temporary_bytes + leftovers::bytes_of_old_roots(plan);
    let mut freed = plan.unused_in(&plan.delete) + plan.unused_in(&plan.repack) + leftover_bytes;
    freed = freed.saturating_add_signed(-misjudged_bytes(repository, plan)?);
    let mut forgotten_base_bytes = plan.rebasing.forgotten_base_bytes;
    let mut packs_repacked = plan.repack.len();
    let mut written = 0;
    if plan.rebasing.is_due {
        packs_repacked += plan.kept_packs_with_forgotten_bases();
        freed += plan.rebasing.bytes_freed;
        written = plan.bytes_to_rebase(repository, options.write)?;
        forgotten_base_bytes = 0;
    }
    if let Some(parity) = repository.config().parity {
        written += parity.of(written) + parity_of_new_packs(plan, parity);
        freed += parity_of_old_packs(plan, parity);
    }
    let bytes_before = plan.inventory.stored_bytes();
    Ok(PruneSummary {
        packs_deleted: plan.delete.len(),
        packs_repacked,
        leftovers_deleted: temporary_files.len() + plan.obsolete_checkpoints.len(),
        forgotten_dropped: plan.expired_records.len(),
        forgotten_kept: plan.forgotten_kept,
        checkpoints_kept: plan.checkpoints_kept,
        bytes_before,
        bytes_after: (bytes_before + written).saturating_sub(freed),
        is_rough: plan.rebasing.is_due,
        unused_bytes: plan.unused_kept,
        forgotten_base_bytes,
        has_revived_bases: false,
        room_needed_to_rebase: None,
        packs_without_room: 0,
        forgotten_in_damaged_folder: None,
        damage: repository.unreadable_packs().into_values().collect(),
    })
}
