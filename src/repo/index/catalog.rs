//! Holds a repository's index, and replaces it whenever it fails. The packs are the truth, so the
//! index can always be built again.

use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use super::{Index, IndexError, IndexResult, IndexStorage};
use crate::error::{Error, Problem, Result};
use crate::repo::lease::DoomedPacks;
use crate::repo::{PackHeader, PackId, Repository, SnapshotId};
use crate::runtime::parallel::lock;
use crate::store::ListedFile;

/// A store whose listing has been the same this many times in a row is taken to be still...
const STILL_AFTER_LISTINGS: u32 = 2;
/// ...and is not asked again for this long.
const STILL_FOR: Duration = Duration::from_secs(5);

/// The index, and what this process has learnt by comparing it with the store.
#[derive(Default)]
pub(in crate::repo) struct Catalog {
    /// `None` until it is first needed, and after it has failed.
    index: Option<Index>,
    fallback: Fallback,
    /// The packs that this process has been able to use.
    usable: HashSet<PackId>,
    /// The packs whose tables could not be read at the last refresh.
    pub(super) unreadable: HashMap<PackId, Error>,
    /// Those that it has stored itself.
    written: HashSet<PackId>,
    /// How many usable packs have since gone, without a prune's having announced that.
    vanished: u64,
    /// How often another process was found to have taken a listed pack out of the index file.
    pub(super) disturbances: u64,
    /// How many listings in a row have brought no news.
    same_listings: u32,
    last_listed: Option<Instant>,
}

/// Which index is in use. Each takes over when the one before it has failed.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Fallback {
    #[default]
    Cached,
    Rebuilt,
    Temporary,
    Memory,
}

/// An error of the index itself, which another index can cure, or any other.
pub(super) enum CatalogError {
    Index(IndexError),
    Other(Error),
}

impl From<IndexError> for CatalogError {
    fn from(error: IndexError) -> Self {
        Self::Index(error)
    }
}

impl From<Error> for CatalogError {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Catalog {
    /// Takes note of the packs that are usable after a listing.
    pub(super) fn note_listing(&mut self, usable: HashSet<PackId>, doomed: &DoomedPacks) {
        let gone = self.usable.difference(&usable);
        self.vanished += gone.filter(|pack| !doomed.contains(pack)).count() as u64;
        let is_same = self.last_listed.is_some() && usable == self.usable;
        self.same_listings = if is_same { self.same_listings + 1 } else { 0 };
        self.last_listed = Some(Instant::now());
        self.usable = usable;
    }

    fn is_store_still(&self) -> bool {
        self.same_listings >= STILL_AFTER_LISTINGS
            && self.last_listed.is_some_and(|time| time.elapsed() < STILL_FOR)
    }
}

impl Repository {
    /// Runs `work` on the index, which is opened and compared with the store on first use.
    pub(super) fn with_index<T>(&self, work: impl Fn(&mut Index) -> IndexResult<T>) -> Result<T> {
        self.with_fallback(|catalog| {
            let index = match &mut catalog.index {
                Some(index) => index,
                None => self.open_and_sync(catalog)?.0,
            };
            Ok(work(index)?)
        })
    }

    /// Compares the index with the store. Returns how many packs have vanished since this
    /// repository was opened.
    pub fn refresh(&self) -> Result<u64> {
        Ok(self.refresh_and_list()?.0)
    }

    /// The same, and the files in the folder of packs that it has found.
    pub(in crate::repo) fn refresh_and_list(&self) -> Result<(u64, Vec<ListedFile>)> {
        self.with_fallback(|catalog| {
            let (_, files) = self.open_and_sync(catalog)?;
            Ok((catalog.vanished, files))
        })
    }

    /// Runs `work` until it succeeds, with the next best index after each failure of one.
    fn with_fallback<T>(
        &self,
        work: impl Fn(&mut Catalog) -> Result<T, CatalogError>,
    ) -> Result<T> {
        let catalog = &mut *lock(&self.catalog);
        loop {
            match work(catalog) {
                Ok(value) => return Ok(value),
                Err(CatalogError::Other(error)) => return Err(error),
                Err(CatalogError::Index(error)) => {
                    catalog.index = None;
                    catalog.fallback = self.fall_back(catalog.fallback, error)?;
                }
            }
        }
    }

    fn open_and_sync<'c>(
        &self,
        catalog: &'c mut Catalog,
    ) -> Result<(&'c mut Index, Vec<ListedFile>), CatalogError> {
        let mut index = match catalog.index.take() {
            Some(index) => index,
            None => self.open_index(catalog.fallback)?,
        };
        let files = self.sync(catalog, &mut index)?;
        Ok((catalog.index.insert(index), files))
    }

    fn open_index(&self, fallback: Fallback) -> IndexResult<Index> {
        match (fallback, &self.cache) {
            (Fallback::Cached | Fallback::Rebuilt, Some(cache)) => {
                Index::open(IndexStorage::File(&cache.index_path()))
            }
            (Fallback::Memory, _) => Index::open(IndexStorage::Memory),
            _ => Index::open(IndexStorage::Temporary),
        }
    }

    /// Chooses the index to try after the `failed` one.
    fn fall_back(&self, failed: Fallback, error: IndexError) -> Result<Fallback> {
        let tell = |remedy: &str| {
            self.context.reporter.note(&format!("cannot use the index ({error}); {remedy}"))
        };
        match (failed, &self.cache) {
            (Fallback::Cached, Some(cache)) if error.is_corruption() => {
                tell("rebuilding it");
                cache.remove_index();
                Ok(Fallback::Rebuilt)
            }
            (Fallback::Cached | Fallback::Rebuilt, Some(_)) => {
                tell("using a temporary one");
                Ok(Fallback::Temporary)
            }
            (Fallback::Memory, _) => {
                let message = format!("cannot build an index: {error}");
                Err(Error::System(Problem::caused_by(message, error)))
            }
            _ => Ok(Fallback::Memory),
        }
    }

    /// Refreshes after a chunk was not found, unless the store has shown itself to be still, and
    /// returns whether it did. A listing made during a prune can miss both the old pack and the
    /// new, so one listing is no proof.
    pub(in crate::repo) fn look_again(&self) -> Result<bool> {
        if lock(&self.catalog).is_store_still() {
            return Ok(false);
        }
        self.refresh()?;
        Ok(true)
    }

    /// How often another process has been found to have taken rows out of the index under this one.
    /// Look-ups before the refresh that finds it may have missed copies of their chunks.
    pub fn index_disturbances(&self) -> u64 {
        lock(&self.catalog).disturbances
    }

    /// The packs whose tables could not be read at the last refresh.
    pub fn unreadable_packs(&self) -> HashMap<PackId, Error> {
        lock(&self.catalog).unreadable.clone()
    }

    /// Fails if a pack's table is from a later version. Readers and writers pass such a pack over,
    /// but nothing may be deleted while it is unknown what that pack relies on.
    pub fn refuse_unknown_packs(&self) -> Result<()> {
        self.unreadable_packs().into_values().find(|error| !error.is_damage()).map_or(Ok(()), Err)
    }

    /// Adds a pack that this process has just stored.
    pub(in crate::repo) fn index_pack(&self, header: &PackHeader) -> Result<()> {
        let mut catalog = lock(&self.catalog);
        catalog.usable.insert(header.id);
        catalog.written.insert(header.id);
        drop(catalog);
        self.with_index(|index| index.add(std::slice::from_ref(header)))
    }

    /// The packs that this process has stored.
    pub fn written_packs(&self) -> HashSet<PackId> {
        lock(&self.catalog).written.clone()
    }

    /// Notes that a snapshot has all its chunks. That only saves later look-ups, so a failure is
    /// ignored.
    pub fn mark_whole(&self, snapshot: SnapshotId) {
        if let Some(index) = &lock(&self.catalog).index {
            let _ = index.mark_whole(snapshot);
        }
    }
}
