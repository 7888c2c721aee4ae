//! Remembers which trees of the target hold the same files as which trees of the source.
//!
//! A snapshot names its `original`, but whoever can add snapshots to either repository can name any.
//! So two trees *match* only once this machine has made the one from the other. Each match is an
//! empty file in the target's cache, named by digests of the two roots.

use std::fs;
use std::path::{Path, PathBuf};

use foldhash::HashSet;

use super::Copied;
use crate::error::Result;
use crate::repo::{Cache, Repository, make_private_folder, record};
use crate::snapshot::{Entry, SnapshotFile};

/// The matches that are known. Without a cache they last until the process ends.
pub(super) struct Matches {
    folder: Option<PathBuf>,
    known: HashSet<Copied<String>>,
    /// Whether the two repositories are clones, in which an id names the same chunk.
    are_clones: bool,
}

fn digest(root: &Entry) -> Result<String> {
    Ok(hex::encode(record::digest(root)?))
}

fn digests(roots: Copied<&Entry>) -> Result<Copied<String>> {
    Ok(Copied { original: digest(roots.original)?, copy: digest(roots.copy)? })
}

fn folder_of(repository: &Repository) -> Option<PathBuf> {
    repository.cache.as_ref().map(Cache::matches_path)
}

fn path_of_note(folder: &Path, note: &Copied<String>) -> PathBuf {
    folder.join(format!("{}-{}", note.copy, note.original))
}

/// A note that cannot be read costs only time.
fn notes_in(folder: &Path) -> Vec<Copied<String>> {
    let mut notes = Vec::new();
    for file in fs::read_dir(folder).into_iter().flatten().flatten() {
        if let Some((copy, original)) = file.file_name().to_string_lossy().split_once('-') {
            notes.push(Copied { original: original.to_owned(), copy: copy.to_owned() });
        }
    }
    notes
}

impl Matches {
    /// `copies` are all snapshots of the target. The notes on those that it has lost are dropped.
    pub fn load(from: &Repository, to: &Repository, copies: &[SnapshotFile]) -> Result<Self> {
        let mut known = HashSet::default();
        let folder = folder_of(to);
        if let Some(folder) = &folder {
            let roots: HashSet<String> =
                copies.iter().map(|copy| digest(&copy.root)).collect::<Result<_>>()?;
            for note in notes_in(folder) {
                if roots.contains(&note.copy) {
                    known.insert(note);
                } else {
                    let _ = fs::remove_file(path_of_note(folder, &note));
                }
            }
        }
        // The snapshots may be on their way back.
        for note in folder_of(from).as_deref().map(notes_in).unwrap_or_default() {
            known.insert(Copied { original: note.copy, copy: note.original });
        }
        Ok(Self { folder, known, are_clones: from.config().id == to.config().id })
    }

    pub fn has(&self, roots: Copied<&Entry>) -> Result<bool> {
        Ok(self.are_clones && roots.original == roots.copy || self.known.contains(&digests(roots)?))
    }

    pub fn add(&mut self, roots: Copied<&Entry>) -> Result<()> {
        let note = digests(roots)?;
        if let Some(folder) = &self.folder {
            let path = path_of_note(folder, &note);
            let _ = make_private_folder(folder).and_then(|()| fs::write(path, ""));
        }
        self.known.insert(note);
        Ok(())
    }
}
