//! Applies any number of stored deltas, and reads each frame about once.
//!
//! The deltas of many nights share their bases. So `sort` puts them into `bins`, one for each frame of
//! bases, and in `apply` those frames take their turns in the order in which they were stored. A delta
//! with bases in several frames waits for the last of them, and the reader keeps the others.

mod apply;
mod bins;
mod sort;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use self::sort::SortedDeltas;
use super::copies::CopyKey;
use super::pieces::PieceReader;
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::repo::{ChunkEntry, ChunkId, ChunkLocation, FrameKey, Repository};
use crate::runtime::memory;

/// The frames of deltas are read in groups of this many.
const FRAMES_PER_GROUP: usize = 8;

/// A stored delta, with what its reader has noted of it.
#[derive(Serialize, Deserialize)]
pub struct SweptDelta<T> {
    pub copy: CopyKey,
    pub chunk: ChunkEntry,
    pub bases: Vec<ChunkId>,
    pub bytes: ByteString,
    pub note: T,
}

/// A delta's chunk and its bases. All have been checked against their ids.
pub struct Rebuilt {
    pub chunk: Bytes,
    pub bases: Vec<Bytes>,
}

/// Why a delta has not given its chunk.
pub enum DeltaFault {
    /// It is damaged or false, and its pack is now a suspect.
    Wrong(Error),
    /// Its frame or one of its bases cannot be had.
    Unreadable(Error),
}

impl From<DeltaFault> for Error {
    fn from(fault: DeltaFault) -> Self {
        let (DeltaFault::Wrong(error) | DeltaFault::Unreadable(error)) = fault;
        error
    }
}

/// Chooses the deltas of a sweep, and takes their chunks.
pub trait DeltaVisitor {
    type Note: Serialize + DeserializeOwned + Sync;

    /// Whether the cache of bases may stand in for the store, since nothing will rest on the outcome.
    fn is_only_estimating(&self) -> bool {
        false
    }

    /// Returns `None` for a delta that is not wanted.
    fn choose(&mut self, delta: &ChunkLocation) -> Result<Option<Self::Note>>;

    /// Takes what a delta has given. Those of one frame of bases come in the order in which they
    /// were chosen.
    fn take(&mut self, delta: SweptDelta<Self::Note>, rebuilt: Rebuilt) -> Result<()>;

    fn fail(&mut self, delta: SweptDelta<Self::Note>, fault: DeltaFault);
}

impl Repository {
    /// Tells `visitor` the outcome of each delta in `frames` that it chooses. If there is no room to
    /// sort them all at once, the bases are read once for each part.
    pub fn sweep_deltas(&self, frames: &[FrameKey], visitor: &mut impl DeltaVisitor) -> Result<()> {
        let mut groups = frames.chunks(FRAMES_PER_GROUP);
        while groups.len() > 0 {
            let mut reader = if visitor.is_only_estimating() {
                PieceReader::through_cache(self, memory::SWEEP_PIECES)
            } else {
                PieceReader::new(self, memory::SWEEP_PIECES)
            };
            let mut sorted = SortedDeltas::new(self);
            while sorted.has_room()
                && let Some(group) = groups.next()
            {
                sorted.add(group, &mut reader, visitor)?;
            }
            apply::apply_all(self, sorted, &mut reader, visitor)?;
        }
        Ok(())
    }

    /// Applies every delta in `frames`, and tells `on_fault` of those that do not give their chunks.
    pub fn try_deltas(
        &self,
        frames: &[FrameKey],
        on_fault: impl FnMut(CopyKey, DeltaFault),
    ) -> Result<()> {
        self.sweep_deltas(frames, &mut FaultFinder { on_fault })
    }
}

struct FaultFinder<F> {
    on_fault: F,
}

impl<F: FnMut(CopyKey, DeltaFault)> DeltaVisitor for FaultFinder<F> {
    type Note = ();

    fn choose(&mut self, _: &ChunkLocation) -> Result<Option<()>> {
        Ok(Some(()))
    }

    fn take(&mut self, _: SweptDelta<()>, _: Rebuilt) -> Result<()> {
        Ok(())
    }

    fn fail(&mut self, delta: SweptDelta<()>, fault: DeltaFault) {
        (self.on_fault)(delta.copy, fault);
    }
}
