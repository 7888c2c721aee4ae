//! Serves the reads of a mount that follow no pattern, and those of small files.

use std::sync::Mutex;

use bytes::Bytes;
use foldhash::HashSet;

use crate::common::WeightedCache;
use crate::error::{Error, Result};
use crate::repo::{
    ChunkEntry, ChunkId, ChunkSink, ChunkWindow, Destination, FRAME_BYTES, Frame, PackKind, Piece,
    Repository, SegmentOrder, wrong_length,
};
use crate::runtime::memory;
use crate::runtime::parallel::lock;
use crate::snapshot::Segment;

/// Roughly the memory that the cache needs for a chunk, apart from its bytes.
const WEIGHT_PER_CHUNK: usize = 128;

/// The data chunks that were read last.
///
/// Nothing tells what a program will read next, but it is most often something that was stored
/// beside what it reads now. So with a chunk, all others of its frame are wanted too.
pub(super) struct ChunkCache {
    repository: &'static Repository,
    chunks: WeightedCache<ChunkId, Bytes>,
    /// By their hashes and sizes.
    segments: WeightedCache<([u8; 32], u32), Bytes>,
}

impl ChunkCache {
    pub fn new(repository: &'static Repository) -> Self {
        Self {
            repository,
            chunks: WeightedCache::new(memory::MOUNT_CHUNKS),
            segments: WeightedCache::new(memory::MOUNT_SEGMENTS),
        }
    }

    /// The bytes of a segment. Its `order` is needed only if it must be rebuilt.
    pub fn segment(
        &mut self,
        segment: &Segment,
        order: impl FnOnce() -> Result<SegmentOrder>,
    ) -> Result<Bytes> {
        let key = (segment.hash, segment.size);
        if let Some(bytes) = self.segments.get(&key) {
            return Ok(bytes.clone());
        }
        let order = order()?;
        let chunks = order.chunks().map(|chunk| self.get(&chunk.id, chunk.len.into()));
        let bytes = order.rebuild(chunks.collect::<Result<_>>()?)?;
        self.segments.insert(key, bytes.clone(), WEIGHT_PER_CHUNK + bytes.len());
        Ok(bytes)
    }

    /// A chunk that is expected to be `len` bytes long.
    pub fn get(&mut self, id: &ChunkId, len: u64) -> Result<Bytes> {
        match self.chunks.get(id) {
            Some(chunk) if chunk.len() as u64 == len => Ok(chunk.clone()),
            Some(_) => Err(wrong_length(id)),
            None => self.read_with_neighbours(*id, len),
        }
    }

    fn read_with_neighbours(&mut self, id: ChunkId, len: u64) -> Result<Bytes> {
        let mut wanted = self.neighbours(&id)?;
        wanted.push((id, len));
        let mut window = ChunkWindow::default();
        for (output, &(id, len)) in wanted.iter().enumerate() {
            window.want(id, len, Destination { output: output as u32, offset: 0 });
        }
        let outcomes = Mutex::new(vec![Ok(Bytes::new()); wanted.len()]);
        window.read(self.repository, || Ok(Collector { outcomes: &outcomes }))?;

        let outcomes = lock(&outcomes);
        for ((id, _), outcome) in wanted.iter().zip(outcomes.iter()) {
            if let Ok(chunk) = outcome {
                self.chunks.insert(*id, chunk.clone(), WEIGHT_PER_CHUNK + chunk.len());
            }
        }
        outcomes[wanted.len() - 1].clone()
    }

    /// The other chunks that would be read from the same frames, each with its length.
    fn neighbours(&self, id: &ChunkId) -> Result<Vec<(ChunkId, u64)>> {
        let Some(copy) = self.repository.locate(id)? else { return Ok(Vec::new()) };
        let main_frame = self.repository.main_frame(&copy)?;
        let mut chunks: Vec<ChunkEntry> = Vec::new();
        if main_frame.pack.kind == PackKind::Data {
            chunks.extend(&main_frame.contents.chunks);
        }
        if copy.is_delta() {
            chunks.extend(deltas_based_on(&main_frame, &copy.frame));
        }
        let mut seen = HashSet::default();
        seen.insert(*id);
        let mut neighbours = Vec::new();
        for chunk in chunks {
            if seen.insert(chunk.id) && !self.chunks.contains(&chunk.id) {
                neighbours.push((chunk.id, chunk.len.into()));
            }
        }
        Ok(neighbours)
    }
}

/// Those chunks of a frame of `deltas` that have all their bases in `base_frame`, up to about the
/// size of a frame.
fn deltas_based_on(base_frame: &Frame, deltas: &Frame) -> Vec<ChunkEntry> {
    let at_hand: HashSet<ChunkId> = base_frame.contents.chunks.iter().map(|base| base.id).collect();
    let mut chunks = Vec::new();
    let mut bytes = 0;
    for (position, chunk) in deltas.contents.chunks.iter().enumerate() {
        let has_bases = deltas.contents.bases_of(position).iter().all(|id| at_hand.contains(id));
        if has_bases && bytes < FRAME_BYTES {
            chunks.push(*chunk);
            bytes += chunk.len as usize;
        }
    }
    chunks
}

/// Keeps each chunk of a window, or the reason why it is lost, under its number.
struct Collector<'a> {
    outcomes: &'a Mutex<Vec<Result<Bytes>>>,
}

impl ChunkSink for Collector<'_> {
    fn deliver(&mut self, output: u32, pieces: &[Piece<'_>]) -> Result<()> {
        for piece in pieces {
            lock(self.outcomes)[output as usize] = Ok(Bytes::copy_from_slice(piece.data));
        }
        Ok(())
    }

    fn lose(&mut self, output: u32, damage: Error) -> Result<()> {
        lock(self.outcomes)[output as usize] = Err(damage);
        Ok(())
    }
}
