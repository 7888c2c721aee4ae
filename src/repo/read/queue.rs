//! Reads data chunks in a given order, in bounded memory.

use std::collections::VecDeque;

use bytes::Bytes;

use super::copies::{CopyChooser, CopyKey, Recipe};
use super::pieces::PieceReader;
use crate::error::{Error, Result};
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, ChunkLocation, ReadCost, Repository};
use crate::runtime::memory;

/// How many chunks are worth queueing. Each takes about 100 bytes, here and in the reader.
const LONGEST_QUEUE: usize = memory::ITINERARY / 100;

/// A queue of wanted chunks: push their ids well ahead, and pop their bytes.
pub struct ChunkQueue<'a> {
    pub(super) repository: &'a Repository,
    chunks: VecDeque<ChunkEntry>,
    /// How many chunks have left the queue. This is the time of the reader's itinerary.
    popped: u64,
    copies: CopyChooser<'a>,
    reader: PieceReader<'a>,
    memory_limit: usize,
}

impl<'a> ChunkQueue<'a> {
    /// A queue that holds at most about `memory_limit` bytes of file data in memory.
    pub fn new(repository: &'a Repository, memory_limit: usize) -> Self {
        Self {
            repository,
            chunks: VecDeque::new(),
            popped: 0,
            copies: CopyChooser::new(repository, ChunkKind::Data),
            reader: PieceReader::new(repository, memory_limit),
            memory_limit,
        }
    }

    /// Whether it looks far enough ahead, so that nothing more need be pushed for now.
    pub fn is_full(&self) -> bool {
        self.chunks.len() >= LONGEST_QUEUE
    }

    pub fn cost(&self) -> ReadCost {
        self.reader.cost()
    }

    /// Adds a chunk, which is expected to be `len` bytes long.
    pub fn push(&mut self, id: ChunkId, len: u64) -> Result<()> {
        // No chunk is that long, so such a length is reported as damage.
        let chunk = ChunkEntry { id, len: u32::try_from(len).unwrap_or(u32::MAX) };
        self.expect(chunk, self.chunks.len())?;
        self.chunks.push_back(chunk);
        Ok(())
    }

    /// Tells the reader of the pieces of the chunk at this place in the queue.
    fn expect(&mut self, chunk: ChunkEntry, place: usize) -> Result<()> {
        let due = self.popped + place as u64;
        if let Some(Recipe { copy, bases }) = self.copies.choose(&chunk.id, Some(chunk.len))? {
            self.reader.expect_verified(CopyKey::of(&copy), due);
            for base in &bases {
                self.reader.expect(CopyKey::of(base), due);
            }
        }
        Ok(())
    }

    /// The bytes of the oldest chunk, checked against its id.
    pub fn pop(&mut self) -> Result<Bytes> {
        let Some(&first) = self.chunks.front() else {
            return Err(Error::system("a chunk was read before it was asked for"));
        };
        self.reader.advance_to(self.popped);
        let outcome = self.read(first);
        self.skip();
        outcome
    }

    /// Drops the oldest chunk, whether or not it has been read.
    pub fn skip(&mut self) {
        self.chunks.pop_front();
        self.popped += 1;
    }

    fn read(&mut self, chunk: ChunkEntry) -> Result<Bytes> {
        loop {
            if let Some(recipe) = self.copies.choose(&chunk.id, Some(chunk.len))? {
                if let Some(bytes) = self.try_recipe(&recipe)? {
                    self.copies.reset_searches();
                    return Ok(bytes);
                }
            } else if self.copies.search_again()? {
                self.plan_again()?;
            } else {
                return Err(self.copies.explain_loss(&chunk.id, Some(chunk.len))?);
            }
        }
    }

    /// A prune may have moved any of the chunks.
    fn plan_again(&mut self) -> Result<()> {
        self.reader = PieceReader::new(self.repository, self.memory_limit);
        self.reader.advance_to(self.popped);
        for place in 0..self.chunks.len() {
            self.expect(self.chunks[place], place)?;
        }
        Ok(())
    }

    /// Returns `None` if a piece has failed, and tells the chooser of copies which one.
    fn try_recipe(&mut self, Recipe { copy, bases }: &Recipe) -> Result<Option<Bytes>> {
        let Some(piece) = self.unverified(copy)? else { return Ok(None) };
        if !self.is_genuine(copy, &piece) {
            return Ok(None);
        }
        if !copy.is_delta() {
            // A slice would keep its whole frame in memory.
            return Ok(Some(Bytes::copy_from_slice(&piece)));
        }
        let mut base_data = Vec::new();
        for base in bases {
            let Some(data) = self.unverified(base)? else { return Ok(None) };
            base_data.push(data);
        }
        if let Some(chunk) = self.repository.rebuilt(copy.entry(), &piece, &base_data) {
            return Ok(Some(chunk));
        }
        if bases.iter().zip(&base_data).all(|(base, data)| self.is_genuine(base, data)) {
            self.copies.delta_failed(CopyKey::of(copy));
        }
        Ok(None)
    }

    fn unverified(&mut self, copy: &ChunkLocation) -> Result<Option<Bytes>> {
        match self.reader.next_unverified(copy) {
            Ok(piece) => Ok(Some(piece)),
            Err(error) => self.copies.frame_failed(copy.frame.key(), error).map(|()| None),
        }
    }

    fn is_genuine(&mut self, copy: &ChunkLocation, piece: &[u8]) -> bool {
        let Err(error) = self.reader.verify(copy, piece) else { return true };
        self.copies.chunk_failed(copy.frame.key(), copy.position, error);
        false
    }
}
