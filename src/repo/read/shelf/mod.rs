//! Holds pieces of frames until they are needed, so that their frames need not be read again.
//!
//! The first ones stay in memory, and the rest go to a `scratch` file.

mod scratch;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use bytes::Bytes;

use self::scratch::{ScratchFile, Stretch};
use crate::repo::Repository;

/// A piece on a shelf. Its room is free again once this is dropped.
pub(super) enum Shelved {
    InMemory(HeldBytes),
    OnDisk(Stretch),
}

pub(super) struct HeldBytes {
    bytes: Box<[u8]>,
    /// The shelf's count of the bytes that it has in memory.
    total: Arc<AtomicU64>,
}

impl Drop for HeldBytes {
    fn drop(&mut self) {
        self.total.fetch_sub(self.bytes.len() as u64, Ordering::Relaxed);
    }
}

/// It may be shared among threads.
pub(super) struct Shelf<'a> {
    repository: &'a Repository,
    memory_limit: u64,
    in_memory: Arc<AtomicU64>,
    /// It is made when the memory is first full, and is `None` if that fails.
    scratch: OnceLock<Option<ScratchFile>>,
    has_failed: AtomicBool,
}

impl<'a> Shelf<'a> {
    pub fn new(repository: &'a Repository, memory_limit: usize) -> Self {
        Self {
            repository,
            memory_limit: memory_limit as u64,
            in_memory: Arc::default(),
            scratch: OnceLock::new(),
            has_failed: AtomicBool::new(false),
        }
    }

    /// A shelf that never fails, and leaves it to the caller to keep to a limit.
    pub fn in_memory(repository: &'a Repository) -> Self {
        Self { scratch: OnceLock::from(None), ..Self::new(repository, usize::MAX) }
    }

    /// Whether it has ever refused or lost a piece.
    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Ordering::Relaxed)
    }

    fn noting_failure<T>(&self, outcome: Option<T>) -> Option<T> {
        if outcome.is_none() {
            self.has_failed.store(true, Ordering::Relaxed);
        }
        outcome
    }

    fn scratch(&self) -> Option<&ScratchFile> {
        self.scratch
            .get_or_init(|| ScratchFile::create(self.repository.scratch_folder.clone()))
            .as_ref()
    }

    /// How many bytes may go to disk, if `other_bytes` are about to be written there too.
    pub fn room_on_disk(&self, other_bytes: u64) -> u64 {
        self.scratch().map_or(0, |scratch| scratch.limit(other_bytes))
    }

    /// Returns `None` if there is no room.
    pub fn put(&self, piece: &[u8]) -> Option<Shelved> {
        if self.in_memory.load(Ordering::Relaxed) >= self.memory_limit {
            let stretch = self.scratch().and_then(|scratch| scratch.write(piece));
            return self.noting_failure(stretch).map(Shelved::OnDisk);
        }
        self.in_memory.fetch_add(piece.len() as u64, Ordering::Relaxed);
        Some(Shelved::InMemory(HeldBytes { bytes: piece.into(), total: self.in_memory.clone() }))
    }

    /// Returns `None` if the scratch file has failed, which says nothing of the repository.
    pub fn get(&self, piece: &Shelved) -> Option<Bytes> {
        match piece {
            Shelved::InMemory(held) => Some(Bytes::copy_from_slice(&held.bytes)),
            Shelved::OnDisk(stretch) => self.noting_failure(self.scratch()?.read(stretch)),
        }
    }
}
