//! Finds the compressed files of a snapshot that were stored anew although they had an earlier version.

use super::Row;
use crate::error::{Result, unless_damaged};
use crate::repo::{Repository, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{EarlierFiles, Entry, FileContent, SnapshotFile, lookup_path};
use crate::unpack::{Compressed, is_stored_anew};

/// Enough to tell how a file is compressed.
const HEAD_LEN: usize = 16;

pub struct AnewFinder<'a> {
    snapshot: &'a SnapshotFile,
    trees: TreeReader<'a>,
    earlier_files: EarlierFiles<'a>,
}

impl<'a> AnewFinder<'a> {
    pub fn new(
        repository: &'a Repository,
        snapshot: &'a SnapshotFile,
        history: &'a [SnapshotFile],
    ) -> Result<Self> {
        Ok(Self {
            snapshot,
            trees: TreeReader::with_cache_limit(repository, memory::SHARED_TREE_FRAMES)?,
            earlier_files: EarlierFiles::before(snapshot, history),
        })
    }

    /// How the entry at `path` is compressed, if it is such a file. What is damaged is none.
    pub fn compression_of(&mut self, path: &[u8], row: &Row) -> Result<Option<Compressed>> {
        if row.is_folder()
            || !is_stored_anew(row.sizes.stored(), row.sizes.added())
            || self.earlier_files.version_of(&mut self.trees, path, row.sizes.total)?.is_none()
        {
            return Ok(None);
        }
        let entry = unless_damaged(lookup_path(&mut self.trees, &self.snapshot.root, path))?;
        let entry = entry.flatten();
        let Some(content @ FileContent::AsItIs(_)) = entry.as_ref().and_then(Entry::file) else {
            return Ok(None);
        };
        let head = unless_damaged(content.read_start(&mut self.trees, HEAD_LEN))?;
        Ok(head.and_then(|head| Compressed::of(&head)))
    }
}
