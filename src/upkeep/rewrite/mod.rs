//! Takes paths out of snapshots, by saving new snapshots that lack them.
//!
//! No file data is read or written. Only the folders above a removed path are stored again.

mod checkpoints;
mod new_folder;
mod places;
mod rehearsal;
mod removals;
mod rules;
mod tree;

use checkpoints::CheckpointDraft;
pub use rehearsal::{RehearsedRewrite, rehearse_rewrite};
use removals::Removals;
pub use removals::RemovedPath;
pub use rules::RewriteRules;
use tree::TreeRewriter;

use super::forget;
use crate::common::Time;
use crate::error::{Error, Result};
use crate::repo::{Access, Repository, SnapshotId, WriteOptions, Writer};
use crate::runtime::Phase;
use crate::snapshot::{CheckpointFile, Entry, REWRITE_TAG, Snapshot, SnapshotFile, Totals};
use crate::transaction::{Transaction, Tree};

/// The settings of one rewrite.
pub struct RewriteOptions {
    pub rules: RewriteRules,
    /// Whether the new snapshots replace their originals.
    pub forget: bool,
    pub write: WriteOptions,
}

/// What a rewrite is to go through, each list with the oldest first.
#[derive(Clone, Default)]
pub struct Originals {
    pub snapshots: Vec<SnapshotFile>,
    pub checkpoints: Vec<CheckpointFile>,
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
    /// The checkpoints that have, or may have, something to remove. Only `forget` changes them.
    pub checkpoints: Vec<SnapshotId>,
    /// How many of those cannot be rewritten, and so are removed whole.
    pub checkpoints_dropped: usize,
    /// The largest of the removed paths, the largest first.
    pub removed: Vec<RemovedPath>,
    /// Whether there were more than those.
    pub has_more_removed: bool,
}

/// A new snapshot whose tree is stored, but which is not yet saved.
struct Draft<'s> {
    original: &'s SnapshotFile,
    record: Snapshot,
}

/// The outcome of going through all trees once.
#[derive(Default)]
struct Pass<'s> {
    drafts: Vec<Draft<'s>>,
    failed: Vec<(SnapshotId, Error)>,
    checkpoints: Vec<CheckpointDraft>,
    removals: Removals,
}

/// Rewrites what `choose` gives, once prune is shut out. The originals
/// go only once all new ones are durable.
pub fn rewrite<E: From<Error>>(
    repository: &Repository,
    options: &RewriteOptions,
    choose: impl FnOnce() -> Result<Originals, E>,
) -> Result<RewriteSummary, E> {
    let access = if options.forget { Access::Editing } else { Access::Deriving };
    let mut transaction = Transaction::begin(repository, access, options.write)?;
    let originals = choose()?;
    let (trees, pass) =
        transaction.store_derived(|writer| store_trees(writer, &originals, &options.rules))?;

    let existing = transaction.stored_snapshots()?;
    let mut summary = RewriteSummary {
        unchanged: originals.snapshots.len() - pass.drafts.len() - pass.failed.len(),
        failed: pass.failed,
        has_more_removed: pass.removals.is_cut_short(),
        removed: pass.removals.into_largest(),
        ..RewriteSummary::default()
    };
    for (draft, tree) in pass.drafts.iter().zip(&trees) {
        let beside_original = draft.beside_original();
        let record = if options.forget { &draft.record } else { &beside_original };
        let saved = match find_same(&existing, record) {
            Some(same) => transaction.reuse(tree, same)?,
            None => transaction.commit(tree, record.clone())?,
        };
        summary.rewritten.push(draft.describe(tree, saved.id));
        if options.forget {
            summary.forgotten.push(draft.original.id);
            summary.forgotten.extend(find_same(&existing, &beside_original).map(|same| same.id));
        }
    }
    let mut needless = summary.forgotten.clone();
    for CheckpointDraft { original, record } in &pass.checkpoints {
        summary.checkpoints.push(*original);
        summary.checkpoints_dropped += usize::from(record.is_none());
        if options.forget {
            if let Some(record) = record {
                transaction.commit_checkpoint(record)?;
            }
            needless.push(*original);
        }
    }
    forget::remove(repository, transaction.lease()?, &needless, forget::Removal::ForGood)?;
    Ok(summary)
}

/// The snapshot that an earlier run has saved with just this record.
fn find_same<'s>(existing: &'s [SnapshotFile], record: &Snapshot) -> Option<&'s SnapshotFile> {
    existing.iter().find(|snapshot| snapshot.record == *record)
}

/// Returns the roots of the drafts too.
fn store_trees<'s>(
    writer: &mut Writer<'_>,
    originals: &'s Originals,
    rules: &RewriteRules,
) -> Result<(Vec<Entry>, Pass<'s>)> {
    let Originals { snapshots, checkpoints } = originals;
    let reporter = &writer.repository().context.reporter;
    reporter.phase(Phase::Rewriting);
    reporter.expect(snapshots.iter().map(|each| each.totals.bytes).fold(0, u64::saturating_add));
    let mut pass = Pass::default();
    let mut rewriter = TreeRewriter::new(writer, rules)?;
    // The newest first, so that a removed path is listed with its latest size.
    for original in snapshots.iter().rev() {
        match rewriter.rewrite(original) {
            Ok(Some(record)) => pass.drafts.push(Draft { original, record }),
            Ok(None) => {}
            Err(error) if error.is_damage() || matches!(error, Error::Refused(_)) => {
                rewriter.check_writer()?;
                pass.failed.push((original.id, error));
            }
            Err(error) => return Err(error),
        }
    }
    for original in checkpoints {
        pass.checkpoints.extend(checkpoints::rewrite(&mut rewriter, original)?);
    }
    pass.removals = rewriter.removals;
    pass.drafts.reverse();
    pass.failed.reverse();
    Ok((pass.drafts.iter().map(|draft| draft.record.root.clone()).collect(), pass))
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

    fn describe(&self, tree: &Tree, new_id: SnapshotId) -> Rewritten {
        let Totals { files, bytes, .. } = self.record.totals;
        Rewritten {
            old_id: self.original.id,
            new_id,
            time: self.original.time,
            files_removed: self.original.totals.files.saturating_sub(files),
            bytes_removed: self.original.totals.bytes.saturating_sub(bytes),
            is_sound: tree.is_sound(),
        }
    }
}
