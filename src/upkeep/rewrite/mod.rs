//! Takes paths out of snapshots, by saving new snapshots that lack them.
//!
//! No file data is read or written. Only the folders above a removed path are stored again.

mod new_folder;
mod places;
mod removals;
mod rules;
mod tree;

use removals::Removals;
pub use removals::RemovedPath;
pub use rules::RewriteRules;
use tree::TreeRewriter;

use super::{SoundnessCheck, forget};
use crate::common::Time;
use crate::error::{Error, Result, damaged};
use crate::repo::{DedupGuard, Lease, Repository, SnapshotId, WriteOptions};
use crate::runtime::Phase;
use crate::snapshot::{History, REWRITE_TAG, Snapshot, SnapshotFile, Totals};

/// How often the trees are stored before damage that keeps turning up ends the run.
const MOST_PASSES: usize = 3;

/// The settings of one rewrite.
pub struct RewriteOptions {
    pub rules: RewriteRules,
    /// Whether the new snapshots replace their originals.
    pub forget: bool,
    pub write: WriteOptions,
}

/// A snapshot from which something has been taken.
#[derive(Clone, Copy, Debug)]
pub struct Rewritten {
    pub old_id: SnapshotId,
    pub new_id: SnapshotId,
    pub time: Time,
    pub files_removed: u64,
    pub bytes_removed: u64,
    /// Whether all that it still has can be restored, as far as the index tells.
    pub is_sound: bool,
}

/// What a rewrite has done.
#[derive(Debug, Default)]
pub struct RewriteSummary {
    /// The oldest first.
    pub rewritten: Vec<Rewritten>,
    /// How many snapshots had nothing to remove.
    pub unchanged: usize,
    /// The snapshots that had to be left as they are.
    pub failed: Vec<(SnapshotId, Error)>,
    /// The originals, and what earlier runs without `forget` had made of them.
    pub forgotten: Vec<SnapshotId>,
    /// The largest of the removed paths, the largest first.
    pub removed: Vec<RemovedPath>,
    /// Whether there were more than those.
    pub has_more_removed: bool,
}

/// A new snapshot whose tree is stored, but which is not yet saved.
struct Draft<'s> {
    original: &'s SnapshotFile,
    record: Snapshot,
    is_sound: bool,
}

/// The outcome of going through all trees once.
#[derive(Default)]
struct Pass<'s> {
    drafts: Vec<Draft<'s>>,
    failed: Vec<(SnapshotId, Error)>,
    removals: Removals,
}

/// Rewrites `snapshots`, which come oldest first. The originals go only once all new ones are durable.
pub fn rewrite(
    repository: &Repository,
    lease: &Lease,
    snapshots: &[SnapshotFile],
    options: &RewriteOptions,
) -> Result<RewriteSummary> {
    let mut dedup_guard = repository.start_deduplicating()?;
    let pass = store_sound_trees(repository, &mut dedup_guard, snapshots, options)?;
    dedup_guard.confirm()?;
    repository.store.settle()?;

    // Past the cache, whose good copy of a snapshot file would hide a damaged one in the store.
    let existing = History::load(&repository.without_cache())?.snapshots;
    let mut summary = RewriteSummary {
        unchanged: snapshots.len() - pass.drafts.len() - pass.failed.len(),
        failed: pass.failed,
        has_more_removed: pass.removals.is_cut_short(),
        removed: pass.removals.into_largest(),
        ..RewriteSummary::default()
    };
    for draft in &pass.drafts {
        let beside_original = draft.beside_original();
        let record = if options.forget { &draft.record } else { &beside_original };
        let new_id = match find_same(&existing, record) {
            Some(id) => id,
            None => record.save(repository, lease)?.0,
        };
        summary.rewritten.push(draft.describe(new_id));
        if options.forget {
            summary.forgotten.push(draft.original.id);
            summary.forgotten.extend(find_same(&existing, &beside_original));
        }
    }
    forget(repository, lease, &summary.forgotten)?;
    Ok(summary)
}

/// The snapshot that an earlier run has saved with just this record.
fn find_same(existing: &[SnapshotFile], record: &Snapshot) -> Option<SnapshotId> {
    existing.iter().find(|snapshot| snapshot.record == *record).map(|snapshot| snapshot.id)
}

/// Stores the new trees and reads them back, since a folder that seemed to be stored already may be
/// damaged. If damage turns up, they are stored again without the packs that have it.
fn store_sound_trees<'s>(
    repository: &Repository,
    dedup_guard: &mut DedupGuard<'_>,
    snapshots: &'s [SnapshotFile],
    options: &RewriteOptions,
) -> Result<Pass<'s>> {
    for _ in 0..MOST_PASSES {
        let mut pass = store_trees(repository, snapshots, options)?;
        let mut check = SoundnessCheck::new(repository)?;
        for draft in &mut pass.drafts {
            draft.is_sound = check.is_sound(&draft.record.root)?;
        }
        if !dedup_guard.take_new_damage() {
            return Ok(pass);
        }
    }
    damaged("damage keeps turning up, so no snapshot was changed; run `seqbak check`")
}

fn store_trees<'s>(
    repository: &Repository,
    snapshots: &'s [SnapshotFile],
    options: &RewriteOptions,
) -> Result<Pass<'s>> {
    let reporter = &repository.context.reporter;
    reporter.phase(Phase::Rewriting);
    reporter.expect(snapshots.iter().map(|each| each.totals.bytes).fold(0, u64::saturating_add));
    let (pass, _) = repository.write(options.write, |writer| {
        let mut pass = Pass::default();
        let mut rewriter = TreeRewriter::new(writer, &options.rules)?;
        // The newest first, so that a removed path is listed with its latest size.
        for original in snapshots.iter().rev() {
            match rewriter.rewrite(original) {
                Ok(Some(record)) => pass.drafts.push(Draft { original, record, is_sound: false }),
                Ok(None) => {}
                Err(error) if error.is_damage() || matches!(error, Error::Refused(_)) => {
                    rewriter.check_writer()?;
                    pass.failed.push((original.id, error));
                }
                Err(error) => return Err(error),
            }
        }
        pass.removals = rewriter.removals;
        pass.drafts.reverse();
        pass.failed.reverse();
        Ok(pass)
    })?;
    Ok(pass)
}

impl Draft<'_> {
    /// The record to save while the original stays. It sorts just before the original, so that
    /// `latest`, retention and the next backup go on choosing that.
    fn beside_original(&self) -> Snapshot {
        let mut record = self.record.clone();
        if !record.tags.contains(&REWRITE_TAG.into()) {
            record.tags.push(REWRITE_TAG.into());
        }
        record.started = record.started.just_before();
        record
    }

    fn describe(&self, new_id: SnapshotId) -> Rewritten {
        let Totals { files, bytes, .. } = self.record.totals;
        Rewritten {
            old_id: self.original.id,
            new_id,
            time: self.original.time,
            files_removed: self.original.totals.files.saturating_sub(files),
            bytes_removed: self.original.totals.bytes.saturating_sub(bytes),
            is_sound: self.is_sound,
        }
    }
}
