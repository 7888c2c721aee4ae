//! Keeps the index true to the store. The packs are the truth: the index is compared with their
//! listing before use, and replaced whenever it fails.

use std::sync::Arc;
use std::time::{Duration, Instant};

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Problem, Result};
use crate::repo::index::{Home, Index, IndexError, IndexResult};
use crate::repo::{
    ChunkId, Frame, FrameKey, Pack, PackHeader, PackId, Place, Repository, SnapshotId,
};
use crate::runtime::parallel::{self, lock};
use crate::store::{FileKind, StoreErrorKind};

/// Tables are read this many at a time, and then indexed together.
const TABLES_AT_ONCE: usize = 16;
/// A store that keeps listing the same is not asked again for this long.
const QUIET_FOR: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(in crate::repo) struct Catalog {
    index: Option<Index>,
    stage: Stage,
    /// The packs that this process has been able to use.
    usable: HashSet<PackId>,
    unreadable: HashMap<PackId, Error>,
    vanished: u64,
    /// How often another process was found to have taken a listed pack out of the index file.
    disturbances: u64,
    /// How many listings in a row brought no news, and when the last was made.
    quiet: Option<(u32, Instant)>,
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Stage {
    #[default]
    Cached,
    Rebuilt,
    Temporary,
    Memory,
}

enum Fault {
    Index(IndexError),
    Other(Error),
}

impl From<IndexError> for Fault {
    fn from(error: IndexError) -> Self {
        Self::Index(error)
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::Other(error)
    }
}

impl Repository {
    /// Every pack in the store, with its size.
    pub fn list_packs(&self) -> Result<HashMap<PackId, u64>> {
        let files = self.store.list(FileKind::Pack)?;
        Ok(files.iter().filter_map(|file| Some((PackId::parse(&file.name)?, file.size))).collect())
    }

    fn sync(&self, catalog: &mut Catalog, index: &mut Index) -> Result<(), Fault> {
        let before = index.recorded()?;
        let mut listed = self.list_packs()?;
        catalog.disturbances += u64::from(index.has_lost_rows(&before, &listed));
        let warned = std::mem::take(&mut catalog.unreadable);
        let mut found_unreadable = |id: PackId, error: Error| {
            if !warned.contains_key(&id) && self.cache.is_some() {
                self.context.reporter.warn(&format!("{error}; run `seqbak repair`"));
            }
            catalog.unreadable.insert(id, error);
        };

        // A pack that was cut short has lost its table, but the index still knows its frames.
        for pack in before.packs() {
            let Some(size) = listed.get_mut(&pack.id).filter(|size| **size != pack.size) else {
                continue;
            };
            match self.read_header(pack.id, *size) {
                Ok(_) => {}
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(error) if error.is_damage() => {
                    found_unreadable(pack.id, error);
                    *size = pack.size;
                }
                Err(error) => return Err(error.into()),
            }
        }
        index.reconcile(before, &listed)?;
        let mut new: Vec<(PackId, u64)> = listed.iter().map(|(&id, &size)| (id, size)).collect();
        new.retain(|(id, _)| !index.has_pack(id));
        new.sort();
        for batch in new.chunks(TABLES_AT_ONCE) {
            self.context.cancel.check().map_err(Error::from)?;
            let read = |&(id, size): &(PackId, u64)| match self.read_header(id, size) {
                Err(error) if !error.is_damage() => Err(error),
                header => Ok((id, header)),
            };
            let mut headers = Vec::new();
            for (id, header) in parallel::map(self.readers(), batch, read)? {
                match header {
                    Ok(header) => headers.push(header),
                    Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                    Err(error) => found_unreadable(id, error),
                }
            }
            if !headers.is_empty() {
                index.add(&headers)?;
            }
        }
        let usable: HashSet<PackId> = index.packs().map(|pack| pack.id).collect();
        catalog.vanished += catalog.usable.difference(&usable).count() as u64;
        let streak =
            catalog.quiet.filter(|_| usable == catalog.usable).map_or(0, |(streak, _)| streak + 1);
        (catalog.usable, catalog.quiet) = (usable, Some((streak, Instant::now())));
        if let Some(cache) = self.file_cache() {
            cache.age_unlisted_packs(|id| listed.contains_key(&id));
        }
        Ok(())
    }

    /// Moves on to the next best home for the index.
    fn retreat(&self, catalog: &mut Catalog, error: IndexError) -> Result<()> {
        let warn = |remedy: &str| {
            self.context.reporter.note(&format!("cannot use the index ({error}); {remedy}"))
        };
        catalog.stage = match (catalog.stage, &self.cache) {
            (Stage::Cached, Some(cache)) if error.is_corruption() => {
                warn("rebuilding it");
                for suffix in ["", "-wal", "-shm"] {
                    let mut path = cache.index_path().into_os_string();
                    path.push(suffix);
                    let _ = std::fs::remove_file(path);
                }
                Stage::Rebuilt
            }
            (Stage::Cached | Stage::Rebuilt, Some(_)) => {
                warn("using a temporary one");
                Stage::Temporary
            }
            (Stage::Memory, _) => {
                let message = format!("cannot build an index: {error}");
                return Err(Error::System(Problem::caused_by(message, error)));
            }
            _ => Stage::Memory,
        };
        Ok(())
    }

    fn with_index<T>(
        &self,
        refresh: bool,
        work: impl Fn(&mut Index) -> IndexResult<T>,
    ) -> Result<T> {
        let catalog = &mut *lock(&self.catalog);
        loop {
            let mut attempt = || -> Result<T, Fault> {
                if let Some(index) = catalog.index.as_mut().filter(|_| !refresh) {
                    return Ok(work(index)?);
                }
                let mut index = match (catalog.index.take(), catalog.stage, &self.cache) {
                    (Some(index), ..) => index,
                    (_, Stage::Cached | Stage::Rebuilt, Some(cache)) => {
                        Index::open(Home::File(&cache.index_path()))?
                    }
                    (_, Stage::Memory, _) => Index::open(Home::Memory)?,
                    _ => Index::open(Home::Temporary)?,
                };
                self.sync(catalog, &mut index)?;
                Ok(work(catalog.index.insert(index))?)
            };
            match attempt() {
                Ok(value) => return Ok(value),
                Err(Fault::Other(error)) => return Err(error),
                Err(Fault::Index(error)) => {
                    catalog.index = None;
                    self.retreat(catalog, error)?;
                }
            }
        }
    }

    /// Compares the index with the store. Returns how many packs have vanished since this
    /// repository was opened.
    pub fn refresh(&self) -> Result<u64> {
        self.with_index(true, |_| Ok(()))?;
        Ok(lock(&self.catalog).vanished)
    }

    /// After a chunk was not found: refreshes, unless the store has shown itself to be still. A
    /// listing made during a prune can miss both the old pack and the new, so one is no proof.
    pub(in crate::repo) fn look_again(&self) -> Result<bool> {
        let still = lock(&self.catalog)
            .quiet
            .is_some_and(|(streak, at)| streak >= 2 && at.elapsed() < QUIET_FOR);
        if !still {
            self.refresh()?;
        }
        Ok(!still)
    }

    /// How often another process has been found to have taken rows out of the index under this one.
    /// Look-ups before the refresh that finds it may have missed copies of their chunks.
    pub fn index_disturbances(&self) -> u64 {
        lock(&self.catalog).disturbances
    }

    /// One copy of a chunk, and in a suspect pack only if there is no other.
    pub fn locate(&self, id: &ChunkId) -> Result<Option<Place>> {
        match self.with_index(false, |index| index.locate(id))? {
            Some(place) if self.is_suspect(&place) => Ok(self.locate_all(id)?.into_iter().next()),
            found => Ok(found),
        }
    }

    /// Every copy of a chunk, with those in suspect packs last.
    pub fn locate_all(&self, id: &ChunkId) -> Result<Vec<Place>> {
        let mut places = self.with_index(false, |index| index.locate_all(id))?;
        places.sort_by_cached_key(|place| self.is_suspect(place));
        Ok(places)
    }

    pub fn is_suspect(&self, place: &Place) -> bool {
        self.suspects.contains(&place.frame.pack.id)
    }

    /// Whether a new snapshot may rely on this chunk being there.
    pub fn has_sound_copy(&self, id: &ChunkId) -> Result<bool> {
        Ok(self.locate(id)?.is_some_and(|place| !self.is_suspect(&place)))
    }

    /// The table that the cached index has of a pack, whatever has become of the pack since.
    pub fn remembered_header(&self, id: PackId) -> Option<PackHeader> {
        let path = self.cache.as_ref()?.index_path();
        Index::open(Home::File(&path)).and_then(|mut index| index.header(id)).ok()?
    }

    pub fn frame(&self, key: FrameKey) -> Result<Option<Arc<Frame>>> {
        self.with_index(false, |index| index.frame(key))
    }

    pub fn packs(&self) -> Result<Vec<Arc<Pack>>> {
        self.with_index(false, |index| Ok(index.packs().cloned().collect()))
    }

    /// The packs whose tables could not be read at the last refresh.
    pub fn unreadable_packs(&self) -> HashMap<PackId, Error> {
        lock(&self.catalog).unreadable.clone()
    }

    pub fn frames_with_twins(&self) -> Result<HashSet<FrameKey>> {
        self.with_index(false, |index| index.frames_with_twins())
    }

    pub(in crate::repo) fn index_pack(&self, header: &PackHeader) -> Result<()> {
        lock(&self.catalog).usable.insert(header.id);
        self.with_index(false, |index| index.add(std::slice::from_ref(header)))
    }

    /// Whether all of a snapshot's chunks are known to have sound copies, without looking for them.
    pub fn is_whole(&self, snapshot: SnapshotId) -> Result<bool> {
        let suspects = self.suspects.all();
        self.with_index(false, |index| {
            Ok(!suspects.iter().any(|pack| index.has_pack(pack)) && index.is_whole(snapshot)?)
        })
    }

    /// Only saves later look-ups, so a failure is of no account.
    pub fn mark_whole(&self, snapshot: SnapshotId) {
        if let Some(index) = &lock(&self.catalog).index {
            let _ = index.mark_whole(snapshot);
        }
    }
}
