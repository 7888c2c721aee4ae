//! Finds the temporary files of runs that crashed, and the checkpoints that are no longer needed.

use super::plan::Plan;
use crate::repo::SnapshotId;
use crate::store::{FileKind, ListedFile, is_temporary};

/// A file that is of no use to anybody.
pub(super) struct Leftover {
    pub kind: FileKind,
    pub file: ListedFile,
}

pub(super) fn find(plan: &Plan) -> Vec<Leftover> {
    let is_obsolete = |kind, name: &str| {
        kind == FileKind::Checkpoint
            && SnapshotId::parse(name).is_some_and(|id| plan.obsolete_checkpoints.contains(&id))
    };
    let mut leftovers = Vec::new();
    // Also where parity is off by now. Only a lease is another run's, and has no content.
    for kind in FileKind::ALL.into_iter().filter(|kind| *kind != FileKind::Lock) {
        for file in plan.inventory.of_kind(kind) {
            // The top folder may hold the user's own files.
            let is_ours = kind != FileKind::Top || file.name.starts_with("config.");
            if is_ours && is_temporary(&file.name) || is_obsolete(kind, &file.name) {
                leftovers.push(Leftover { kind, file: file.clone() });
            }
        }
    }
    leftovers
}
