//! Works out something for each folder of a tree, from the bottom up and without recursion. A folder
//! that several snapshots share is gone through once.

use std::ops::AddAssign;

use super::{Entry, MAX_DEPTH};
use crate::common::WeightedCache;
use crate::error::{Result, damaged};

const REMEMBERED_FOLDERS: usize = 100_000;

/// A digest of all that decides a folder's outcome.
pub type FolderKey = [u8; 32];

/// The outcomes of the folders that were finished last.
pub struct FinishedFolders<T>(WeightedCache<FolderKey, T>);

impl<T> Default for FinishedFolders<T> {
    fn default() -> Self {
        Self(WeightedCache::new(REMEMBERED_FOLDERS))
    }
}

/// What is done in each folder.
pub trait Fold {
    /// A folder that the walk is in, with what has been found there so far.
    type Folder;
    type Outcome: Clone;

    fn finished(&mut self) -> &mut FinishedFolders<Self::Outcome>;

    /// `None` for a folder that must be gone through each time.
    fn key(folder: &Self::Folder) -> Result<Option<FolderKey>>;

    /// Takes in the entries of `folder` up to its next subfolder, and returns that.
    fn next_subfolder(&mut self, folder: &mut Self::Folder) -> Result<Option<Self::Folder>>;

    fn finish(&mut self, folder: &mut Self::Folder) -> Result<Self::Outcome>;

    fn add_subfolder(
        &mut self,
        parent: &mut Self::Folder,
        subfolder: Self::Folder,
        outcome: Self::Outcome,
    ) -> Result<()>;

    /// Goes through `top` and all below it.
    fn fold(&mut self, top: Self::Folder) -> Result<Self::Outcome> {
        let mut parents = Vec::new();
        let mut key = Self::key(&top)?;
        let mut folder = top;
        loop {
            let known = key.and_then(|key| self.finished().0.get(&key).cloned());
            if known.is_none()
                && let Some(subfolder) = self.next_subfolder(&mut folder)?
            {
                if parents.len() >= MAX_DEPTH {
                    return damaged(format!("a tree is more than {MAX_DEPTH} folders deep"));
                }
                parents.push((key, folder));
                key = Self::key(&subfolder)?;
                folder = subfolder;
                continue;
            }
            let outcome = known.map_or_else(|| self.finish(&mut folder), Ok)?;
            if let Some(key) = key {
                self.finished().0.insert(key, outcome.clone(), 1);
            }
            let Some((parent_key, mut parent)) = parents.pop() else { return Ok(outcome) };
            self.add_subfolder(&mut parent, folder, outcome)?;
            key = parent_key;
            folder = parent;
        }
    }
}

/// How much there is in a folder, at all depths.
#[derive(Clone, Copy, Default)]
pub struct EntryCounts {
    pub regular_files: u64,
    /// All entries but folders.
    pub items: u64,
    pub folders: u64,
    pub bytes: u64,
}

impl EntryCounts {
    /// The counts of an entry, without what is inside it.
    pub fn of(entry: &Entry) -> Self {
        Self {
            regular_files: entry.file().is_some().into(),
            items: entry.folder().is_none().into(),
            folders: entry.folder().is_some().into(),
            bytes: entry.size(),
        }
    }
}

/// A tree can name the same folder again and again, and so hold more than any number.
impl AddAssign for EntryCounts {
    fn add_assign(&mut self, more: Self) {
        self.regular_files = self.regular_files.saturating_add(more.regular_files);
        self.items = self.items.saturating_add(more.items);
        self.folders = self.folders.saturating_add(more.folders);
        self.bytes = self.bytes.saturating_add(more.bytes);
    }
}
