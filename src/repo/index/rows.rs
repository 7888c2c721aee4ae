//! Packs and frames as the index keeps them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::db::{IndexError, IndexResult};
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, FrameEntry, PackId, Salt, record};

/// A chunk's id and length in its pack's table.
const TABLE_BYTES_PER_CHUNK: u64 = 35;
const MALFORMED: IndexError = IndexError::Corrupt("a row is malformed");

/// What the index knows of a pack.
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

/// What the index knows of a frame.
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
        u64::from(len) * u64::from(self.stored_len) / self.raw_len.max(1) + TABLE_BYTES_PER_CHUNK
    }

    /// The row of a frame. Its fields have a fixed width, since a row is parsed on every look-up
    /// that misses the recent frames.
    pub(super) fn encode(offset: u32, chunks_before: u32, entry: &FrameEntry) -> Vec<u8> {
        let mut row = [offset, entry.stored_len, chunks_before].map(u32::to_le_bytes).concat();
        for chunk in &entry.chunks {
            row.extend(chunk.id.0);
            row.extend(chunk.len.to_le_bytes());
        }
        row
    }

    pub(super) fn decode(pack: Arc<Pack>, ordinal: u32, mut row: &[u8]) -> IndexResult<Self> {
        let offset = u32::from_le_bytes(take(&mut row)?);
        let stored_len = u32::from_le_bytes(take(&mut row)?);
        let chunks_before = u32::from_le_bytes(take(&mut row)?);
        let mut chunks = Vec::with_capacity(row.len() / size_of::<ChunkEntry>());
        while !row.is_empty() {
            let id = ChunkId(take(&mut row)?);
            let len = u32::from_le_bytes(take(&mut row)?);
            chunks.push(ChunkEntry { id, len });
        }
        let raw_len = chunks.iter().map(|chunk| u64::from(chunk.len)).sum();
        Ok(Self { pack, ordinal, offset, stored_len, raw_len, chunks_before, chunks })
    }
}

/// Takes the next `N` bytes off a row.
pub(super) fn take<const N: usize>(row: &mut &[u8]) -> IndexResult<[u8; N]> {
    let Some((field, rest)) = row.split_first_chunk() else { return Err(MALFORMED) };
    *row = rest;
    Ok(*field)
}

/// Where one copy of a chunk is.
#[derive(Clone, Debug)]
pub struct ChunkLocation {
    pub frame: Arc<Frame>,
    /// Its position among the frame's chunks.
    pub position: u32,
}

impl ChunkLocation {
    pub fn entry(&self) -> ChunkEntry {
        self.frame.chunks[self.position as usize]
    }
}
