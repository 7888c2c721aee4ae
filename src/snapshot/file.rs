//! The snapshot file. Writing it is what commits a backup.

use serde::{Deserialize, Serialize};

use super::Entry;
use crate::common::{ByteString, Time};
use crate::error::{Error, LockError, Problem, Result, damaged};
use crate::repo::record::{self, Extension, check_extensions};
use crate::repo::{DedupGuard, Lease, Purpose, Repository, SnapshotId};

/// The tag of a rewritten snapshot whose original stays.
pub const REWRITE_TAG: &str = "rewrite";

/// The extension of an imported snapshot whose sources may lie elsewhere in its tree than it says.
pub const GUESSED_PLACES: &str = "guessed-places";

/// The path of an omission is cut off at this length.
pub const LONGEST_LISTED_PATH: usize = 8192;

/// One path that the user named.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// As listed and grouped: the absolute path, or what `--as-path` gave.
    pub path: ByteString,
    /// Its place in the tree, if that is not `path`.
    pub stored_at: Option<ByteString>,
    /// Where it was read, if that is not `path`. Empty for a stream.
    pub origin: Option<ByteString>,
    /// How many entries other than folders it had; `None` if it could not be read whole.
    pub files: Option<u64>,
}

impl Source {
    pub fn stored_at(&self) -> &ByteString {
        self.stored_at.as_ref().unwrap_or(&self.path)
    }

    pub fn origin(&self) -> &ByteString {
        self.origin.as_ref().unwrap_or(&self.path)
    }
}

/// Something in the sources that the snapshot lacks, or holds only in part.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Omission {
    pub path: ByteString,
    pub reason: ByteString,
}

/// The counts of a snapshot, kept so that a listing need not walk it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Totals {
    pub files: u64,
    pub folders: u64,
    /// The sizes of all files, holes and every name of a hard link included.
    pub bytes: u64,
    /// All omissions, of which only the first are listed.
    pub omitted: u64,
}

/// The record of one backup: when and where it was made, and the root of its tree.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Snapshot {
    /// What the user sees, and may set.
    pub time: Time,
    /// By the clock, before any source was read.
    pub started: Time,
    pub hostname: ByteString,
    pub username: ByteString,
    pub tags: Vec<ByteString>,
    pub sources: Vec<Source>,
    pub parent: Option<SnapshotId>,
    /// The id that it had when first saved, if it has since been tagged or copied. A rewritten
    /// snapshot has a made-up id here, which stands for it in the same way.
    pub original: Option<SnapshotId>,
    pub root: Entry,
    pub totals: Totals,
    pub omissions: Vec<Omission>,
    pub extensions: Vec<Extension>,
}

/// A snapshot with the name of its file.
#[derive(Clone, Debug)]
pub struct SnapshotFile {
    pub id: SnapshotId,
    pub record: Snapshot,
}

impl std::ops::Deref for SnapshotFile {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.record
    }
}

impl SnapshotFile {
    /// The id that the snapshot first had. It stays the same through `tag` and `copy`.
    pub fn lineage(&self) -> SnapshotId {
        self.original.unwrap_or(self.id)
    }

    /// Sorts snapshots from the oldest to the newest.
    pub fn order(&self) -> (Time, Time, SnapshotId) {
        (self.time, self.started, self.id)
    }

    pub fn load(repository: &Repository, id: SnapshotId) -> Result<Self> {
        repository
            .read_snapshot_file(id)
            .and_then(|file| Snapshot::open(repository, file))
            .map(|record| Self { id, record })
            .map_err(|error| error.within(format_args!("snapshot {id}")))
    }
}

/// Deletes a snapshot that was written under a `lost` lease, and returns the error to report.
fn withdraw(repository: &Repository, id: SnapshotId, lost: Error) -> Error {
    match repository.delete_snapshot_file(id) {
        Ok(()) => lost,
        Err(source) => {
            LockError::LostWhileCommitting { snapshot: id.short(), source: Box::new(source) }.into()
        }
    }
}

impl Snapshot {
    /// Decrypts and decodes the bytes of a snapshot file.
    pub fn open(repository: &Repository, mut file: Vec<u8>) -> Result<Self> {
        Self::decode(repository.keys.open_file(Purpose::Snapshot, &mut file)?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let snapshot: Self = record::decode(bytes)?;
        check_extensions(&snapshot.extensions)?;
        snapshot.root.check()?;
        if snapshot.root.folder().is_none()
            || !snapshot.time.is_valid()
            || !snapshot.started.is_valid()
        {
            return damaged("its root or its time is malformed");
        }
        Ok(snapshot)
    }

    pub fn paths(&self) -> impl Iterator<Item = &ByteString> {
        self.sources.iter().map(|source| &source.path)
    }

    /// The value of the extension of this name, if it has one.
    pub fn extension(&self, name: &str) -> Option<&[u8]> {
        let found = self.extensions.iter().find(|each| each.name[..] == *name.as_bytes());
        found.map(|extension| &extension.value[..])
    }

    pub fn is_partial(&self) -> bool {
        self.totals.omitted > 0
    }

    /// Whether `omissions` has the whole path of everything that it lacks.
    pub fn lists_all_omissions(&self) -> bool {
        self.omissions.len() as u64 == self.totals.omitted
            && self.omissions.iter().all(|omission| omission.path.len() < LONGEST_LISTED_PATH)
    }

    /// Whether `rewrite` has saved this beside `other`, or both beside a third.
    pub fn is_rewritten_beside(&self, other: &Self) -> bool {
        let has_its_start = [other.started, other.started.just_before()].contains(&self.started);
        has_its_start && self.time == other.time && self.tags.contains(&REWRITE_TAG.into())
    }

    /// Whether it is dated further ahead than a difference between two hosts' clocks explains.
    pub fn is_in_future(&self, now: Time) -> bool {
        self.time.seconds > now.seconds.saturating_add(5 * 60)
    }

    /// Saves the snapshot, provided that `lease` has been held throughout. Returns its id and size.
    pub fn save(&self, repository: &Repository, lease: &Lease) -> Result<(SnapshotId, u64)> {
        let record = record::encode(self)?;
        Self::decode(&record)?;
        let file = repository.keys.seal_file(Purpose::Snapshot, &record)?;
        let id = SnapshotId(crate::repo::content_name(&file));
        let size = file.len() as u64;
        repository.context.cancel.check()?;
        lease.confirm()?;
        // We may have been suspended just now. If the lease still stands afterwards, then any
        // prune will see this snapshot; if not, one may already have taken its chunks.
        if let Err(error) = repository.write_snapshot_file(id, file) {
            // The write may have taken effect all the same.
            let _ = repository.delete_snapshot_file(id);
            return Err(error);
        }
        match lease.confirm() {
            Err(lost @ Error::Locked(_)) => return Err(withdraw(repository, id, lost)),
            // A `forget` may already be counting on it, so it goes only if it must.
            Err(error) => {
                let message =
                    format!("snapshot {} was written but not confirmed: {error}", id.short());
                return Err(Error::System(Problem::caused_by(message, error)));
            }
            Ok(()) => {}
        }
        Ok((id, size))
    }

    /// Saves a new snapshot.
    pub fn commit(
        &self,
        repository: &Repository,
        lease: &Lease,
        dedup_guard: &DedupGuard<'_>,
    ) -> Result<(SnapshotId, u64)> {
        // A lost lease explains lost packs, so it is told first.
        dedup_guard.confirm().map_err(|error| lease.confirm().err().unwrap_or(error))?;
        repository.store.settle()?;
        self.save(repository, lease).inspect(|&(id, _)| repository.mark_whole(id))
    }
}
