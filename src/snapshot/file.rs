//! The snapshot file. Writing it is what commits a backup.

use serde::{Deserialize, Serialize};

use super::Entry;
use crate::common::{ByteString, Time};
use crate::error::{Result, damaged};
use crate::repo::record::{self, Extension, check_extensions};
use crate::repo::{Repository, SnapshotId};

/// The tag of a rewritten snapshot whose original stays.
pub const REWRITE_TAG: &str = "rewrite";

/// The extension of an imported snapshot whose sources may lie elsewhere in its tree than it says.
pub const GUESSED_PLACES: &str = "guessed-places";

/// The path of an omission is cut off at this length.
pub const LONGEST_LISTED_PATH: usize = 8192;

/// How far the clocks of two hosts may be apart.
const CLOCK_SKEW_SECONDS: i64 = 5 * 60;

/// One path that the user named.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Source {
    /// As listed and grouped: the absolute path, what `--as-path` gave, or what an import was told.
    pub path: ByteString,
    /// Its place in the tree, if that is not `path`.
    pub stored_at: Option<ByteString>,
    /// Where it was read, if that is not `path`. Empty for a stream, and wherever it is unknown.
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

impl Snapshot {
    /// The extension of every snapshot that came from a restic repository.
    pub const FROM_RESTIC: &str = "restic";
    /// The extension of such a snapshot whose paths are known to be where its sources were read.
    pub const CERTAIN_PLACES: &str = "certain-places";

    /// Decrypts and decodes the bytes of a snapshot file.
    pub fn open(repository: &Repository, mut file: Vec<u8>) -> Result<Self> {
        Self::decode(repository.open_snapshot(&mut file)?)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let snapshot: Self = record::decode(bytes)?;
        snapshot.check()?;
        Ok(snapshot)
    }

    pub(super) fn check(&self) -> Result<()> {
        check_extensions(&self.extensions)?;
        self.root.check()?;
        if self.root.folder().is_none() || !self.time.is_valid() || !self.started.is_valid() {
            return damaged("its root or its time is malformed");
        }
        Ok(())
    }

    /// The record of a run that begins now, with nothing in it yet.
    pub fn outline(hostname: ByteString, username: ByteString, time: Option<Time>) -> Self {
        let started = Time::now();
        Self {
            time: time.unwrap_or(started),
            started,
            hostname,
            username,
            tags: Vec::new(),
            sources: Vec::new(),
            parent: None,
            original: None,
            root: Entry::synthetic_ancestor(ByteString::default()),
            totals: Totals::default(),
            omissions: Vec::new(),
            extensions: Vec::new(),
        }
    }

    pub fn paths(&self) -> impl Iterator<Item = &ByteString> {
        self.sources.iter().map(|source| &source.path)
    }

    /// The value of the extension of this name, if it has one.
    pub fn extension(&self, name: &str) -> Option<&[u8]> {
        let found = self.extensions.iter().find(|each| each.name[..] == *name.as_bytes());
        found.map(|extension| &extension.value[..])
    }

    /// Whether its paths may name other folders than those that were read. seqbak 1.1 imported
    /// rustic's relative paths as absolute ones, and nothing tells those from the genuine.
    pub fn has_doubtful_paths(&self) -> bool {
        self.extension(Self::FROM_RESTIC).is_some()
            && self.extension(Self::CERTAIN_PLACES).is_none()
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

    /// Whether it shows that its job has succeeded.
    pub fn vouches_for_job(&self, now: Time) -> bool {
        !self.is_partial() && !self.is_in_future(now)
    }

    /// Whether it is dated further ahead than a difference between two hosts' clocks explains.
    pub fn is_in_future(&self, now: Time) -> bool {
        self.time.seconds > now.seconds.saturating_add(CLOCK_SKEW_SECONDS)
    }

    /// The same for the time at which its run began.
    pub fn has_started_after(&self, now: Time) -> bool {
        self.started.seconds > now.seconds.saturating_add(CLOCK_SKEW_SECONDS)
    }
}
