//! Packs and frames as the index keeps them.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::db::{IndexError, IndexResult};
use crate::repo::{
    ChunkEntry, ChunkId, ChunkKind, DeltaEntry, FrameContents, FrameEntry, PackId, PackKind, Salt,
    record,
};

/// A chunk's id and length in its pack's table.
const TABLE_BYTES_PER_CHUNK: u64 = 35;
/// What the table adds to that for a delta, apart from the ids of its bases.
const TABLE_BYTES_PER_DELTA: u64 = 5;
const MALFORMED: IndexError = IndexError::Corrupt("a row is malformed");

/// What the index knows of a pack.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Pack {
    pub id: PackId,
    pub size: u64,
    pub salt: Salt,
    pub kind: PackKind,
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
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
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
    pub contents: FrameContents,
}

impl Frame {
    /// The position among all chunks of the pack, of the one at `position` in this frame.
    pub fn place_in_pack(&self, position: u32) -> usize {
        (self.chunks_before + position) as usize
    }

    pub fn key(&self) -> FrameKey {
        FrameKey { pack: self.pack.id, ordinal: self.ordinal }
    }

    /// Its number in the index, which rises through a pack, and from one pack to a later one.
    pub(in crate::repo) fn number(&self) -> u32 {
        self.pack.no + self.ordinal
    }

    /// An estimate of what `len` bytes of this frame take once they are compressed.
    pub fn compressed_len(&self, len: u64) -> u64 {
        len * u64::from(self.stored_len) / self.raw_len.max(1)
    }

    /// The row of a frame. Its fields have a fixed width, since a row is parsed on every look-up
    /// that misses the recent frames.
    pub(super) fn encode(offset: u32, chunks_before: u32, entry: &FrameEntry) -> Vec<u8> {
        let FrameContents { chunks, deltas, bases } = &entry.contents;
        let mut row = [offset, entry.stored_len, chunks_before].map(u32::to_le_bytes).concat();
        if !deltas.is_empty() {
            row.extend((deltas.len() as u32).to_le_bytes());
            for delta in deltas {
                row.extend(delta.len.to_le_bytes());
                row.extend(delta.first_base.to_le_bytes());
                row.push(delta.base_count);
            }
            row.extend((bases.len() as u32).to_le_bytes());
            row.extend(bases.iter().flat_map(|base| base.0));
        }
        for chunk in chunks {
            row.extend(chunk.id.0);
            row.extend(chunk.len.to_le_bytes());
        }
        row
    }

    pub(super) fn decode(pack: Arc<Pack>, ordinal: u32, mut row: &[u8]) -> IndexResult<Self> {
        let offset = u32::from_le_bytes(take(&mut row)?);
        let stored_len = u32::from_le_bytes(take(&mut row)?);
        let chunks_before = u32::from_le_bytes(take(&mut row)?);
        let mut contents = FrameContents::default();
        if pack.kind == PackKind::Delta {
            for _ in 0..u32::from_le_bytes(take(&mut row)?) {
                let len = u32::from_le_bytes(take(&mut row)?);
                let first_base = u32::from_le_bytes(take(&mut row)?);
                let [base_count] = take(&mut row)?;
                contents.deltas.push(DeltaEntry { len, first_base, base_count });
            }
            for _ in 0..u32::from_le_bytes(take(&mut row)?) {
                contents.bases.push(ChunkId(take(&mut row)?));
            }
        }
        contents.chunks.reserve_exact(row.len() / size_of::<ChunkEntry>());
        while !row.is_empty() {
            let id = ChunkId(take(&mut row)?);
            let len = u32::from_le_bytes(take(&mut row)?);
            contents.chunks.push(ChunkEntry { id, len });
        }
        if !contents.is_valid(pack.kind) {
            return Err(MALFORMED);
        }
        let raw_len = contents.piece_lens().map(u64::from).sum();
        Ok(Self { pack, ordinal, offset, stored_len, raw_len, chunks_before, contents })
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
        self.frame.contents.chunks[self.position as usize]
    }

    pub fn kind(&self) -> ChunkKind {
        self.frame.pack.kind.chunk_kind()
    }

    pub fn is_delta(&self) -> bool {
        self.frame.pack.kind == PackKind::Delta
    }

    /// Whether this is a data chunk that is stored whole, as a base must be.
    pub fn can_be_base(&self) -> bool {
        self.frame.pack.kind == PackKind::Data
    }

    /// The chunks that this copy is made from; none unless it is a delta.
    pub fn bases(&self) -> &[ChunkId] {
        self.frame.contents.bases_of(self.position as usize)
    }

    /// The length of the chunk or, if it is stored as one, of its delta.
    pub fn piece_len(&self) -> u32 {
        self.frame.contents.piece_len(self.position as usize)
    }

    /// An estimate of what this copy takes in its pack: its share of the frame, and of the table.
    pub fn stored_share(&self) -> u64 {
        self.frame.compressed_len(self.piece_len().into()) + self.table_share()
    }

    /// An estimate of what this copy takes in its pack's table.
    pub fn table_share(&self) -> u64 {
        let mut share = TABLE_BYTES_PER_CHUNK;
        if self.is_delta() {
            let FrameContents { deltas, bases, .. } = &self.frame.contents;
            share += TABLE_BYTES_PER_DELTA + (size_of_val(&bases[..]) / deltas.len()) as u64;
        }
        share
    }
}
