//! Finds the temporary files of runs that crashed.

use crate::error::Result;
use crate::repo::Repository;
use crate::store::{FileKind, ListedFile, is_temporary};

/// A file that was never finished.
pub(super) struct Leftover {
    pub kind: FileKind,
    pub file: ListedFile,
}

pub(super) fn find(repository: &Repository) -> Result<Vec<Leftover>> {
    let mut leftovers = Vec::new();
    let mut kinds = vec![FileKind::Pack, FileKind::Snapshot, FileKind::Key, FileKind::Top];
    if repository.config.parity.is_some() {
        kinds.extend([FileKind::Parity, FileKind::Copy]);
    }
    for kind in kinds {
        for file in repository.store.list(kind)? {
            // The top folder may hold the user's own files.
            let is_ours = kind != FileKind::Top || file.name.starts_with("config.");
            if is_ours && is_temporary(&file.name) {
                leftovers.push(Leftover { kind, file });
            }
        }
    }
    Ok(leftovers)
}
