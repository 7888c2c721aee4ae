//! Packs and frames as the index keeps them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::db::{IndexError, IndexResult};
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, PackId, Salt, record};

const MALFORMED: IndexError = IndexError::Corrupt("a row is malformed");

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pack {
    pub id: PackId,
    pub size: u64,
    pub salt: Salt,
    pub kind: ChunkKind,
    pub frames: u32,
    pub chunks: u32,
    /// Its row, and that of its first frame. Numbers are never used twice in one index.
    pub(super) no: u32,
}

impl Pack {
    pub(super) fn encode(&self) -> IndexResult<Vec<u8>> {
        record::encode(self).or(Err(MALFORMED))
    }

    pub(super) fn decode(row: &[u8]) -> IndexResult<Self> {
        record::decode(row).or(Err(MALFORMED))
    }

    pub(super) fn holds_frame(&self, no: u32) -> bool {
        no.checked_sub(self.no).is_some_and(|ordinal| ordinal < self.frames)
    }
}

/// Names a frame in a way that outlasts a rebuild of the index.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct FrameKey {
    pub pack: PackId,
    pub ordinal: u32,
}

#[derive(Debug)]
pub struct Frame {
    pub pack: Arc<Pack>,
    pub ordinal: u32,
    pub offset: u32,
    pub stored_len: u32,
    /// Before compression.
    pub raw_len: u64,
    /// How many chunks the pack holds before this frame.
    pub chunks_before: u32,
    pub chunks: Vec<ChunkEntry>,
}

impl Frame {
    pub fn key(&self) -> FrameKey {
        FrameKey { pack: self.pack.id, ordinal: self.ordinal }
    }

    /// What a chunk of `len` bytes takes in the pack: its share of the frame, and its line in the table.
    pub fn stored_share(&self, len: u32) -> u64 {
        u64::from(len) * u64::from(self.stored_len) / self.raw_len.max(1) + 35
    }

    /// Fixed-width, since a row is parsed on every look-up that misses the recent frames.
    pub(super) fn encode(
        [offset, stored_len, chunks_before]: [u32; 3],
        chunks: &[ChunkEntry],
    ) -> Vec<u8> {
        let mut row = [offset, stored_len, chunks_before].map(u32::to_le_bytes).concat();
        for chunk in chunks {
            row.extend(chunk.id.0);
            row.extend(chunk.len.to_le_bytes());
        }
        row
    }

    pub(super) fn decode(pack: Arc<Pack>, ordinal: u32, row: &[u8]) -> IndexResult<Self> {
        let (head, rest) = row.split_first_chunk::<12>().ok_or(MALFORMED)?;
        let [offset, stored_len, chunks_before] =
            std::array::from_fn(|n| u32::from_le_bytes(head.as_chunks().0[n]));
        let entry = |&[id @ .., a, b, c, d]: &[u8; 36]| ChunkEntry {
            id: ChunkId(id),
            len: u32::from_le_bytes([a, b, c, d]),
        };
        let chunks: Vec<ChunkEntry> = rest.as_chunks().0.iter().map(entry).collect();
        let raw_len = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
        Ok(Self { pack, ordinal, offset, stored_len, raw_len, chunks_before, chunks })
    }
}

/// Where one copy of a chunk is.
#[derive(Clone, Debug)]
pub struct Place {
    pub frame: Arc<Frame>,
    /// Among the frame's chunks.
    pub at: u32,
}

impl Place {
    pub fn entry(&self) -> ChunkEntry {
        self.frame.chunks[self.at as usize]
    }
}
