//! What an unfinished backup, copy or import has stored so far.
//!
//! A checkpoint promises nothing, since seqbak 1.1 prunes its data. Whoever builds on one looks its
//! chunks up first.

mod lifetime;

use serde::{Deserialize, Serialize};

use super::{Entry, Snapshot, SnapshotFile};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result, damaged};
use crate::repo::{Repository, SnapshotId, record};
use crate::runtime::parallel;
use crate::store::StoreErrorKind;

/// What a run was doing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Operation {
    Backup,
    Copy,
    ResticImport,
    TarImport,
}

/// How far a run has come. Of two positions in one job, the greater is further on.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Position(ByteString);

impl Position {
    /// Goes into a folder or a file.
    pub fn enter(&mut self, name: &[u8]) {
        self.0.0.extend(name);
        self.0.0.push(0);
    }

    /// Goes past an entry and all that it holds.
    pub fn pass(&mut self, name: &[u8]) {
        self.0.0.extend(name);
        self.0.0.push(1);
    }

    pub fn advance(&mut self, bytes: u64) {
        self.0.0.extend(bytes.to_be_bytes());
    }
}

/// The file that a backup was in the middle of.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct UnfinishedFile {
    /// The checkpoint's tree with the start of that file in it, flagged as unfinished. Nothing is
    /// ever restored from this tree.
    pub root: Entry,
    /// The size of the whole file.
    pub size: u64,
}

/// The record of an unfinished run.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Checkpoint {
    /// The snapshot as far as it has come. Its tree has whole files only.
    pub snapshot: Snapshot,
    pub operation: Operation,
    pub saved: Time,
    pub position: Position,
    /// The size of the whole files, and of what there is of others.
    pub bytes_done: u64,
    pub unfinished_file: Option<UnfinishedFile>,
    /// Further trees of a copy or import, which only keep their data from prune.
    pub other_roots: Vec<Entry>,
}

impl Checkpoint {
    pub fn decode(bytes: &[u8]) -> Result<Self> {
        let checkpoint: Self = record::decode(bytes)?;
        checkpoint.snapshot.check()?;
        for root in checkpoint.roots() {
            root.check()?;
        }
        if !checkpoint.saved.is_valid() {
            return damaged("its time is malformed");
        }
        Ok(checkpoint)
    }

    /// All trees whose data it keeps.
    pub fn roots(&self) -> impl Iterator<Item = &Entry> {
        let unfinished = self.unfinished_file.iter().map(|file| &file.root);
        [&self.snapshot.root].into_iter().chain(unfinished).chain(&self.other_roots)
    }
}

/// A checkpoint with the name of its file.
#[derive(Clone, Debug)]
pub struct CheckpointFile {
    pub id: SnapshotId,
    pub record: Checkpoint,
}

impl std::ops::Deref for CheckpointFile {
    type Target = Checkpoint;

    fn deref(&self) -> &Checkpoint {
        &self.record
    }
}

impl CheckpointFile {
    pub fn load(repository: &Repository, id: SnapshotId) -> Result<Self> {
        repository
            .read_checkpoint(id)
            .and_then(|bytes| Checkpoint::decode(&bytes))
            .map(|record| Self { id, record })
            .map_err(|error| error.within(format_args!("checkpoint {id}")))
    }

    /// Its whole files, for the commands that read snapshots.
    pub fn whole_files(&self) -> SnapshotFile {
        SnapshotFile { id: self.id, record: self.snapshot.clone() }
    }
}

/// Every checkpoint of a repository, whether or not it is still needed.
#[derive(Default)]
pub struct Checkpoints {
    /// Oldest first.
    pub all: Vec<CheckpointFile>,
    pub unreadable: Vec<(SnapshotId, Error)>,
}

impl Checkpoints {
    pub fn has(&self, id: SnapshotId) -> bool {
        self.all.iter().any(|checkpoint| checkpoint.id == id)
            || self.unreadable.iter().any(|(other, _)| *other == id)
    }

    pub fn load(repository: &Repository) -> Result<Self> {
        let load = |&id: &SnapshotId| match CheckpointFile::load(repository, id) {
            Err(error @ Error::Interrupted) => Err(error),
            Err(error) if error.is_store(StoreErrorKind::Transient) => Err(error),
            loaded => Ok((id, loaded)),
        };
        let ids = repository.checkpoint_ids()?;
        let mut checkpoints = Self::default();
        for (id, loaded) in parallel::map(repository.readers(), &ids, load)? {
            match loaded {
                Ok(checkpoint) => checkpoints.all.push(checkpoint),
                // Its run has replaced it since the listing.
                Err(error) if error.is_store(StoreErrorKind::NotFound) => {}
                Err(error) => checkpoints.unreadable.push((id, error)),
            }
        }
        checkpoints.all.sort_by_key(|checkpoint| (checkpoint.saved, checkpoint.id));
        Ok(checkpoints)
    }
}
