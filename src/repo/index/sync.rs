//! Makes the index agree with the store's list of packs.

use foldhash::HashMap;

use super::catalog::{Catalog, CatalogError};
use super::{Index, Recorded};
use crate::error::{Error, Result};
use crate::repo::{PackId, Repository};
use crate::runtime::parallel;
use crate::store::{FileKind, ListedFile, StoreErrorKind};

/// Tables are read this many at a time, and then indexed together.
const TABLES_AT_ONCE: usize = 16;

/// The packs whose tables cannot be read, each with the reason.
type Unreadable = HashMap<PackId, Error>;

/// The sizes of those `files` that are named as a pack is.
pub fn sizes_by_pack(files: &[ListedFile]) -> HashMap<PackId, u64> {
    files.iter().filter_map(|file| Some((PackId::parse(&file.name)?, file.size))).collect()
}

impl Repository {
    /// Every pack in the store, with its size.
    pub fn list_packs(&self) -> Result<HashMap<PackId, u64>> {
        Ok(sizes_by_pack(&self.store.list(FileKind::Pack)?))
    }

    /// Forgets the packs that are gone or have changed, and reads the tables of new ones. Returns
    /// the listing that it went by.
    pub(super) fn sync(
        &self,
        catalog: &mut Catalog,
        index: &mut Index,
    ) -> Result<Vec<ListedFile>, CatalogError> {
        let recorded = index.recorded()?;
        let files = self.list(FileKind::Pack)?;
        let mut listed = sizes_by_pack(&files);
        if index.has_lost_rows(&recorded, &listed) {
            catalog.disturbances += 1;
        }
        let mut unreadable = self.keep_truncated_packs(&recorded, &mut listed)?;
        index.reconcile(recorded, &listed)?;
        unreadable.extend(self.index_new_packs(index, &listed)?);

        // A check runs without the cache, and reports these itself.
        if self.cache.is_some() {
            for (id, error) in &unreadable {
                if !catalog.unreadable.contains_key(id) {
                    let advice = if error.is_damage() { "; run `seqbak repair`" } else { "" };
                    self.context.reporter.warn(&format!("{error}{advice}"));
                }
            }
        }
        catalog.unreadable = unreadable;
        catalog.note_listing(index.packs().map(|pack| pack.id).collect(), &self.doomed);
        if let Some(cache) = self.file_cache() {
            cache.age_unlisted_packs(|id| listed.contains_key(&id));
        }
        Ok(files)
    }

    /// A pack that was cut short has lost its table, but the index still knows its frames. So that it
    /// keeps them, such a pack is `listed` with its old size.
    fn keep_truncated_packs(
        &self,
        recorded: &Recorded,
        listed: &mut HashMap<PackId, u64>,
    ) -> Result<Unreadable> {
        let mut unreadable = Unreadable::default();
        for pack in recorded.packs() {
            let Some(size) = listed.get_mut(&pack.id) else { continue };
            if *size == pack.size {
                continue;
            }
            match self.read_header(pack.id, *size) {
                // Its parity may have told its real size.
                Ok(header) => *size = header.size,
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(error) if error.is_damage() => {
                    unreadable.insert(pack.id, error);
                    *size = pack.size;
                }
                Err(error) => return Err(error),
            }
        }
        Ok(unreadable)
    }

    fn index_new_packs(
        &self,
        index: &mut Index,
        listed: &HashMap<PackId, u64>,
    ) -> Result<Unreadable, CatalogError> {
        let mut new: Vec<PackId> =
            listed.keys().copied().filter(|id| !index.has_pack(id)).collect();
        new.sort();
        let read_table = |id: &PackId| match self.read_header(*id, listed[id]) {
            Err(error) if !error.is_unusable_file() => Err(error),
            header_or_damage => Ok(header_or_damage),
        };

        let mut unreadable = Unreadable::default();
        for ids in new.chunks(TABLES_AT_ONCE) {
            self.context.cancel.check().map_err(Error::from)?;
            let mut headers = Vec::new();
            for (id, header) in ids.iter().zip(parallel::map(self.readers(), ids, read_table)?) {
                match header {
                    Ok(header) => headers.push(header),
                    // It has been pruned since the listing.
                    Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                    Err(error) => {
                        unreadable.insert(*id, error);
                    }
                }
            }
            if !headers.is_empty() {
                index.add(&headers)?;
            }
        }
        Ok(unreadable)
    }
}
