//! Takes paths out of checkpoints. One that cannot be rewritten is removed, which costs only time.

use super::tree::TreeRewriter;
use crate::error::Result;
use crate::repo::SnapshotId;
use crate::snapshot::{Checkpoint, CheckpointFile, Operation, Position, SnapshotFile};

/// What is to take the place of a checkpoint.
pub(super) struct CheckpointDraft {
    pub original: SnapshotId,
    /// `None` if nothing is.
    pub record: Option<Checkpoint>,
}

/// Returns `None` if the checkpoint can stay as it is.
pub(super) fn rewrite(
    rewriter: &mut TreeRewriter<'_, '_>,
    original: &CheckpointFile,
) -> Result<Option<CheckpointDraft>> {
    let removal = CheckpointDraft { original: original.id, record: None };
    // The others keep data without its names.
    if original.operation != Operation::Backup {
        return Ok(Some(removal));
    }
    // It may lack a folder's marker, and most of a large file.
    let exclusions = &rewriter.rules.exclusions;
    if !exclusions.markers.is_empty() || exclusions.larger_than.is_some() {
        return Ok(Some(removal));
    }
    match rewrite_trees(rewriter, original) {
        Ok(record) if record == original.record => Ok(None),
        Ok(record) => {
            // Its position is a path, and may be one of those that have been taken out.
            let record = Checkpoint { position: Position::default(), ..record };
            Ok(Some(CheckpointDraft { record: Some(record), ..removal }))
        }
        Err(error) if error.is_damage() => {
            rewriter.check_writer()?;
            Ok(Some(removal))
        }
        Err(error) => Err(error),
    }
}

fn rewrite_trees(
    rewriter: &mut TreeRewriter<'_, '_>,
    original: &CheckpointFile,
) -> Result<Checkpoint> {
    let mut record = original.record.clone();
    let mut tree: SnapshotFile = original.whole_files();
    if let Some(rewritten) = rewriter.rewrite_even_if_emptied(&tree)? {
        record.bytes_done = rewritten.totals.bytes;
        record.snapshot = rewritten;
    }
    if let Some(unfinished) = &mut record.unfinished_file {
        tree.record.root = unfinished.root.clone();
        if let Some(rewritten) = rewriter.rewrite_even_if_emptied(&tree)? {
            record.bytes_done = rewritten.totals.bytes;
            unfinished.root = rewritten.root;
        }
    }
    Ok(record)
}
