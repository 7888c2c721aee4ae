//! Counts what an imported tree holds. A folder that several snapshots share is walked once.

use foldhash::HashMap;

use crate::error::Result;
use crate::repo::{Repository, TreeReader, record};
use crate::snapshot::{Content, Entry, FolderReader, Snapshot, lookup_path};

/// The hash of a folder's [`Content`].
type FolderKey = [u8; 32];

#[derive(Clone, Copy, Default)]
struct Tally {
    files: u64,
    folders: u64,
    /// Regular files, links, devices and the like.
    non_folders: u64,
    bytes: u64,
}

impl Tally {
    /// The count of an entry, without what is inside it.
    fn of(entry: &Entry) -> Self {
        Self {
            files: entry.file().is_some().into(),
            folders: entry.folder().is_some().into(),
            non_folders: entry.folder().is_none().into(),
            bytes: entry.size(),
        }
    }

    fn add(&mut self, more: Self) {
        self.files = self.files.saturating_add(more.files);
        self.folders = self.folders.saturating_add(more.folders);
        self.non_folders = self.non_folders.saturating_add(more.non_folders);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}

struct OpenFolder {
    key: FolderKey,
    unread: FolderReader,
    tally: Tally,
}

/// Remembers what each folder that it has counted holds.
#[derive(Default)]
pub(super) struct TreeCounter {
    counted: HashMap<FolderKey, Tally>,
}

impl TreeCounter {
    /// Fills in the totals of a snapshot whose tree is stored, and the files of each of its sources.
    pub fn fill_in(&mut self, repository: &Repository, snapshot: &mut Snapshot) -> Result<()> {
        let trees = &mut TreeReader::new(repository)?;
        let all = self.count(trees, &snapshot.root)?;
        snapshot.totals.files = all.files;
        snapshot.totals.folders = all.folders;
        snapshot.totals.bytes = all.bytes;
        for source in &mut snapshot.sources {
            if let Some(entry) = lookup_path(trees, &snapshot.root, source.stored_at())? {
                source.files = Some(self.count(trees, &entry)?.non_folders);
            }
        }
        Ok(())
    }

    /// Counts what is inside a folder. Any other entry counts as itself.
    fn count(&mut self, trees: &mut TreeReader<'_>, top: &Entry) -> Result<Tally> {
        let Some(content) = top.folder() else { return Ok(Tally::of(top)) };
        let mut parents = Vec::new();
        let mut folder = open(content)?;
        loop {
            let known = self.counted.get(&folder.key).copied();
            if known.is_none()
                && let Some(entry) = folder.unread.next(trees)?
            {
                folder.tally.add(Tally::of(&entry));
                if let Some(content) = entry.folder() {
                    parents.push(std::mem::replace(&mut folder, open(content)?));
                }
                continue;
            }
            let tally = known.unwrap_or(folder.tally);
            self.counted.insert(folder.key, tally);
            let Some(parent) = parents.pop() else { return Ok(tally) };
            folder = parent;
            folder.tally.add(tally);
        }
    }
}

fn open(content: &Content) -> Result<OpenFolder> {
    let key = record::digest(content)?;
    Ok(OpenFolder { key, unread: FolderReader::new(content), tally: Tally::default() })
}
