//! One listing of the whole repository. On a remote store each listing costs a request for every
//! folder, so all that a prune wants to know is taken from one.

use std::collections::BTreeMap;

use foldhash::HashSet;

use super::index::sizes_by_pack;
use super::{PackId, Repository};
use crate::error::Result;
use crate::store::{FileKind, ListedFile};

/// Every file of the repository, temporary ones too.
#[derive(Clone)]
pub struct Inventory {
    files: BTreeMap<FileKind, Vec<ListedFile>>,
    /// What [`Repository::refresh`] would have returned.
    pub vanished_packs: u64,
}

impl Inventory {
    pub fn of_kind(&self, kind: FileKind) -> &[ListedFile] {
        self.files.get(&kind).map_or(&[], Vec::as_slice)
    }

    pub fn stored_bytes(&self) -> u64 {
        self.files.values().flatten().map(|file| file.size).sum()
    }

    /// What other runs have stored since an `earlier` listing: their packs with parity, and their snapshots.
    pub fn bytes_added_by_others(&self, earlier: &Self, own_packs: &HashSet<PackId>) -> u64 {
        let mut known: HashSet<String> = own_packs.iter().map(PackId::to_string).collect();
        for kind in [FileKind::Pack, FileKind::Snapshot] {
            known.extend(earlier.of_kind(kind).iter().map(|file| file.name.clone()));
        }
        let kinds = [FileKind::Pack, FileKind::Parity, FileKind::Snapshot];
        let files = kinds.into_iter().flat_map(|kind| self.of_kind(kind));
        files.filter(|file| !known.contains(&file.name)).map(|file| file.size).sum()
    }
}

impl Repository {
    /// Lists all files, and compares the index with the packs among them.
    pub fn inventory(&self) -> Result<Inventory> {
        let (vanished_packs, packs) = self.refresh_and_list()?;
        let mut files = BTreeMap::from([(FileKind::Pack, packs)]);
        for kind in FileKind::ALL.into_iter().filter(|kind| *kind != FileKind::Pack) {
            files.insert(kind, self.list(kind)?);
        }
        Ok(Inventory { files, vanished_packs })
    }

    /// Drops the cache's copies of packs that are gone. Call it once no snapshot can need them.
    pub fn drop_cached_packs_that_are_gone(&self, inventory: &Inventory) {
        if let Some(cache) = self.file_cache() {
            let listed = sizes_by_pack(inventory.of_kind(FileKind::Pack));
            cache.retain(FileKind::Pack, |name| {
                PackId::parse(name).is_some_and(|id| listed.contains_key(&id))
            });
        }
    }
}
