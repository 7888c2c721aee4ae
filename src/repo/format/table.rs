//! A pack's table: its frames, their chunks, and the bases of those that are deltas.

use serde::{Deserialize, Serialize};

use super::delta::{Delta, LARGEST_CHUNK, MOST_BASES};
use super::frame::LARGEST_FRAME;
use super::pack::{FRAME_OVERHEAD, SALT_LEN};
use crate::error::{Result, damaged};
use crate::repo::{ChunkId, ChunkKind, Keys, Purpose, record};

/// The record version of a delta pack's table. seqbak 1.0 would prune the bases away, but it stops
/// at a version that it does not know.
const DELTA_TABLE_VERSION: u32 = 2;

/// What a pack holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub enum PackKind {
    /// Data chunks that are stored whole.
    Data,
    Tree,
    /// Data chunks that are stored as deltas.
    Delta,
}

impl PackKind {
    pub const ALL: [Self; 3] = [Self::Data, Self::Tree, Self::Delta];

    pub fn chunk_kind(self) -> ChunkKind {
        match self {
            Self::Data | Self::Delta => ChunkKind::Data,
            Self::Tree => ChunkKind::Tree,
        }
    }

    /// What its frames are sealed as.
    pub(super) fn purpose(self) -> Purpose {
        match self {
            Self::Data => Purpose::DataFrame,
            Self::Tree => Purpose::TreeFrame,
            Self::Delta => Purpose::DeltaFrame,
        }
    }
}

impl ChunkKind {
    /// The kind of pack that holds such chunks whole.
    pub fn pack_kind(self) -> PackKind {
        match self {
            Self::Data => PackKind::Data,
            Self::Tree => PackKind::Tree,
        }
    }
}

/// One chunk in a pack's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct ChunkEntry {
    pub id: ChunkId,
    pub len: u32,
}

/// What a table says of the delta that stands for a chunk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct DeltaEntry {
    pub len: u32,
    /// Its bases are `base_count` of its frame's, from the one at `first_base`.
    pub first_base: u32,
    pub base_count: u8,
}

/// The chunks of one frame. For each, the frame holds a *piece*: the chunk itself, or its delta.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FrameContents {
    pub chunks: Vec<ChunkEntry>,
    /// One for each chunk in a delta pack, and none in any other.
    pub deltas: Vec<DeltaEntry>,
    pub bases: Vec<ChunkId>,
}

impl FrameContents {
    /// Adds a chunk whose piece is `piece_len` bytes long. It is a delta if it has `bases`.
    pub fn push(&mut self, chunk: ChunkEntry, piece_len: u32, bases: &[ChunkId]) {
        self.chunks.push(chunk);
        let Some(first) = bases.first() else { return };
        // A delta often starts in the base in which the one before it ended.
        let shared = usize::from(self.bases.last() == Some(first));
        let first_base = (self.bases.len() - shared) as u32;
        self.bases.extend(&bases[shared..]);
        self.deltas.push(DeltaEntry { len: piece_len, first_base, base_count: bases.len() as u8 });
    }

    /// The bases of the chunk at `position`; none if it is stored whole.
    pub fn bases_of(&self, position: usize) -> &[ChunkId] {
        match self.deltas.get(position) {
            Some(delta) => &self.bases[delta.first_base as usize..][..delta.base_count.into()],
            None => &[],
        }
    }

    pub fn piece_len(&self, position: usize) -> u32 {
        match self.deltas.get(position) {
            Some(delta) => delta.len,
            None => self.chunks[position].len,
        }
    }

    pub fn piece_lens(&self) -> impl Iterator<Item = u32> {
        (0..self.chunks.len()).map(|position| self.piece_len(position))
    }

    /// Whether `piece` is what is listed at `position`. A whole chunk must match its id. A delta
    /// can only be seen to name the right length and bases, until it is applied.
    pub fn lists(&self, keys: &Keys, kind: PackKind, position: usize, piece: &[u8]) -> bool {
        let Some(chunk) = self.chunks.get(position) else { return false };
        if piece.len() != self.piece_len(position) as usize {
            return false;
        }
        if kind != PackKind::Delta {
            return keys.chunk_id(kind.chunk_kind(), piece) == chunk.id;
        }
        let Ok(delta) = Delta::parse(piece) else { return false };
        let prefixes = self.bases_of(position).iter().map(ChunkId::prefix);
        delta.chunk_len == chunk.len as usize && delta.base_prefixes().eq(prefixes)
    }

    /// Whether this is within the format's limits for a frame in a pack of this kind.
    pub fn is_valid(&self, kind: PackKind) -> bool {
        let delta_count = if kind == PackKind::Delta { self.chunks.len() } else { 0 };
        let is_valid_delta = |(delta, chunk): (&DeltaEntry, &ChunkEntry)| {
            let base_count = usize::from(delta.base_count);
            (1..=MOST_BASES).contains(&base_count)
                && delta.first_base as usize + base_count <= self.bases.len()
                && (1..=LARGEST_CHUNK).contains(&(chunk.len as usize))
        };
        self.deltas.len() == delta_count
            && self.deltas.iter().zip(&self.chunks).all(is_valid_delta)
            && (1..=LARGEST_FRAME as u64).contains(&self.piece_lens().map(u64::from).sum())
    }
}

/// One frame in a pack's table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct FrameEntry {
    /// In the pack, from its length field to its tag.
    pub stored_len: u32,
    pub contents: FrameContents,
}

/// The list of a pack's frames and chunks. As it stands, it is the record of a delta pack's table.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Table {
    pub kind: PackKind,
    pub frames: Vec<FrameEntry>,
}

/// The record of the table of a pack of whole chunks.
#[derive(Serialize, Deserialize)]
struct WholeTable {
    kind: ChunkKind,
    frames: Vec<WholeFrame>,
}

#[derive(Serialize, Deserialize)]
struct WholeFrame {
    stored_len: u32,
    chunks: Vec<ChunkEntry>,
}

impl Table {
    pub fn encode_into(&self, out: &mut Vec<u8>) -> Result<()> {
        if self.kind == PackKind::Delta {
            return record::encode_version_into(DELTA_TABLE_VERSION, self, out);
        }
        let whole_frame = |frame: &FrameEntry| WholeFrame {
            stored_len: frame.stored_len,
            chunks: frame.contents.chunks.clone(),
        };
        let frames = self.frames.iter().map(whole_frame).collect();
        record::encode_into(&WholeTable { kind: self.kind.chunk_kind(), frames }, out)
    }

    /// Parses a table's record, and checks nothing more.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        if record::version_of(bytes)? == DELTA_TABLE_VERSION {
            return record::decode_version(DELTA_TABLE_VERSION, bytes);
        }
        let WholeTable { kind, frames } = record::decode(bytes)?;
        let frame_entry = |WholeFrame { stored_len, chunks }| FrameEntry {
            stored_len,
            contents: FrameContents { chunks, ..FrameContents::default() },
        };
        Ok(Self { kind: kind.pack_kind(), frames: frames.into_iter().map(frame_entry).collect() })
    }

    /// Parses and checks a table. `frames_end` is where the table starts in its pack.
    pub fn decode(bytes: &[u8], frames_end: u64) -> Result<Self> {
        let table = Self::parse(bytes)?;
        let stored: u64 = table.frames.iter().map(|frame| u64::from(frame.stored_len)).sum();
        let is_valid = |frame: &FrameEntry| {
            frame.stored_len as usize > FRAME_OVERHEAD && frame.contents.is_valid(table.kind)
        };
        if SALT_LEN as u64 + stored != frames_end
            || table.frames.is_empty()
            || !table.frames.iter().all(is_valid)
        {
            return damaged("its table does not fit its frames");
        }
        Ok(table)
    }

    /// Each frame with its offset in the pack.
    pub fn placed(&self) -> impl Iterator<Item = (u32, &FrameEntry)> {
        self.frames.iter().scan(SALT_LEN as u32, |next, frame| {
            let offset = *next;
            *next += frame.stored_len;
            Some((offset, frame))
        })
    }

    pub fn chunks(&self) -> impl Iterator<Item = &ChunkEntry> {
        self.frames.iter().flat_map(|frame| &frame.contents.chunks)
    }

    pub fn chunk_count(&self) -> usize {
        self.frames.iter().map(|frame| frame.contents.chunks.len()).sum()
    }
}
