//! Tells whether the `damaged` folder, which prune never touches, keeps what was to be forgotten.

use crate::error::Result;
use crate::repo::{ChunkLocation, LARGEST_PACK, PackId, Repository, SetAsideFile, SnapshotId};
use crate::store::FileKind;

/// The name of a file there that may hold something which no snapshot has. `stays` tells the chunks
/// that outlast the prune.
pub(super) fn find_forgotten_content(
    repository: &Repository,
    stays: impl Fn(&ChunkLocation) -> bool,
) -> Result<Option<String>> {
    let files = repository.files_set_aside()?;
    for file in &files {
        let is_harmless = match file.origin {
            Some((FileKind::Key, _)) => true,
            Some((FileKind::Snapshot, id)) => repository.snapshot_ids()?.contains(&SnapshotId(id)),
            Some((FileKind::Pack, id)) => has_only_such(repository, file, PackId(id), &stays)?,
            // Parity or a second copy holds no more than the file that it guarded.
            Some((_, id)) => [FileKind::Pack, FileKind::Snapshot, FileKind::Key]
                .into_iter()
                .any(|kind| files.iter().any(|guarded| guarded.was(kind, &id))),
            None => false,
        };
        if !is_harmless {
            return Ok(Some(file.name.clone()));
        }
    }
    Ok(None)
}

/// Whether a pack's table can be read, and lists only chunks of which a copy `stays`.
fn has_only_such(
    repository: &Repository,
    file: &SetAsideFile,
    id: PackId,
    stays: impl Fn(&ChunkLocation) -> bool,
) -> Result<bool> {
    let bytes = repository.read_file(FileKind::Damaged, &file.name, LARGEST_PACK);
    let bytes = bytes.unwrap_or_default();
    let Ok(header) = repository.header_in(id, &bytes) else {
        return Ok(false);
    };
    for chunk in header.table.chunks() {
        if repository.locate_where(&chunk.id, &stays)?.is_none() {
            return Ok(false);
        }
    }
    Ok(true)
}
