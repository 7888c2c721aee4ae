//! Finds the temporary files of runs that crashed.

use crate::repo::Inventory;
use crate::store::{FileKind, ListedFile, is_temporary};

/// A file that was never finished.
pub(super) struct Leftover {
    pub kind: FileKind,
    pub file: ListedFile,
}

pub(super) fn find(inventory: &Inventory) -> Vec<Leftover> {
    let mut leftovers = Vec::new();
    // Also where parity is off by now. Only a lease is another run's, and has no content.
    for kind in FileKind::ALL.into_iter().filter(|kind| *kind != FileKind::Lock) {
        for file in inventory.of_kind(kind) {
            // The top folder may hold the user's own files.
            let is_ours = kind != FileKind::Top || file.name.starts_with("config.");
            if is_ours && is_temporary(&file.name) {
                leftovers.push(Leftover { kind, file: file.clone() });
            }
        }
    }
    leftovers
}
