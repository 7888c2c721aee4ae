//! Counts what an imported tree holds.

use crate::error::Result;
use crate::repo::{Repository, TreeReader, record};
use crate::snapshot::{
    Content, Entry, EntryCounts, FinishedFolders, Fold, FolderKey, FolderReader, Snapshot,
    lookup_path,
};

/// Fills in the totals of a snapshot whose tree is stored, and the files of each of its sources.
pub(super) fn fill_in_totals(
    repository: &Repository,
    snapshot: &mut Snapshot,
    counted: &mut FinishedFolders<EntryCounts>,
) -> Result<()> {
    let mut counter = Counter { trees: TreeReader::new(repository)?, counted };
    let all = counter.count(&snapshot.root)?;
    snapshot.totals.files = all.regular_files;
    snapshot.totals.folders = all.folders;
    snapshot.totals.bytes = all.bytes;
    for source in &mut snapshot.sources {
        if let Some(entry) = lookup_path(&mut counter.trees, &snapshot.root, source.stored_at())? {
            source.files = Some(counter.count(&entry)?.items);
        }
    }
    Ok(())
}

struct CountedFolder {
    key: FolderKey,
    unread: FolderReader,
    counts: EntryCounts,
}

impl CountedFolder {
    fn open(content: &Content) -> Result<Self> {
        let key = record::digest(content)?;
        Ok(Self { key, unread: FolderReader::new(content), counts: EntryCounts::default() })
    }
}

struct Counter<'a> {
    trees: TreeReader<'a>,
    counted: &'a mut FinishedFolders<EntryCounts>,
}

impl Counter<'_> {
    /// Counts what is inside a folder. Any other entry counts as itself.
    fn count(&mut self, top: &Entry) -> Result<EntryCounts> {
        match top.folder() {
            Some(content) => self.fold(CountedFolder::open(content)?),
            None => Ok(EntryCounts::of(top)),
        }
    }
}

impl Fold for Counter<'_> {
    type Folder = CountedFolder;
    type Outcome = EntryCounts;

    fn finished(&mut self) -> &mut FinishedFolders<EntryCounts> {
        self.counted
    }

    fn key(folder: &CountedFolder) -> Result<Option<FolderKey>> {
        Ok(Some(folder.key))
    }

    fn next_subfolder(&mut self, folder: &mut CountedFolder) -> Result<Option<CountedFolder>> {
        while let Some(entry) = folder.unread.next(&mut self.trees)? {
            folder.counts += EntryCounts::of(&entry);
            if let Some(content) = entry.folder() {
                return CountedFolder::open(content).map(Some);
            }
        }
        Ok(None)
    }

    fn finish(&mut self, folder: &mut CountedFolder) -> Result<EntryCounts> {
        Ok(folder.counts)
    }

    fn add_subfolder(
        &mut self,
        parent: &mut CountedFolder,
        _: CountedFolder,
        counts: EntryCounts,
    ) -> Result<()> {
        parent.counts += counts;
        Ok(())
    }
}
