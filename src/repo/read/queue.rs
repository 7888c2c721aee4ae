//! Reads data chunks in a given order, in bounded memory.

use std::collections::VecDeque;
use std::sync::Mutex;

use bytes::Bytes;
use foldhash::HashSet;

use super::window::{ChunkSink, ChunkWindow, Destination, Piece};
use crate::error::{Error, Result};
use crate::repo::{ChunkId, FrameKey, Repository};
use crate::runtime::memory;
use crate::runtime::parallel::lock;

/// How many chunks are worth queueing.
const LONGEST_QUEUE: usize = memory::QUEUE_LIST / size_of::<QueuedChunk>();
/// The first window is small, for a reader that soon stops. Each later one is twice as large, up to
/// enough frames to keep all threads busy.
const FIRST_WINDOW_BYTES: u64 = 4 << 20;
const LARGEST_WINDOW_BYTES: u64 = 32 << 20;

struct QueuedChunk {
    id: ChunkId,
    len: u64,
    /// The frame that it is likely to be read from.
    frame: Option<FrameKey>,
    /// Room for its bytes while it is in a window. The thread that pops allocates it: glibc keeps a
    /// heap for each thread, and each reading thread's would otherwise grow to the memory limit.
    buffer: Vec<u8>,
    /// Its bytes, or the reason why they are lost, once it has been read.
    outcome: Option<Result<Bytes>>,
}

/// A queue of wanted chunks: push their ids well ahead, and pop their bytes.
///
/// When the first chunk has not been read yet, a window is read that holds the next few megabytes.
/// The frames of a much-edited file also hold chunks that are wanted far later. Those join the
/// window as far as memory allows, the nearest first, so that their frames are not decoded again.
pub struct ChunkQueue<'a> {
    repository: &'a Repository,
    chunks: VecDeque<QueuedChunk>,
    /// The most bytes of chunks to hold at once.
    memory_limit: u64,
    window_bytes: u64,
}

impl<'a> ChunkQueue<'a> {
    pub fn new(repository: &'a Repository, memory_limit: usize) -> Self {
        let memory_limit = memory_limit as u64;
        Self { repository, chunks: VecDeque::new(), memory_limit, window_bytes: FIRST_WINDOW_BYTES }
    }

    /// Whether it looks far enough ahead, so that nothing more need be pushed for now.
    pub fn is_full(&self) -> bool {
        self.chunks.len() >= LONGEST_QUEUE
    }

    /// Adds a chunk, which is expected to be `len` bytes long.
    pub fn push(&mut self, id: ChunkId, len: u64) -> Result<()> {
        let frame = match self.repository.locate(&id)? {
            Some(copy) => Some(self.repository.main_frame(&copy)?.key()),
            None => None,
        };
        self.chunks.push_back(QueuedChunk { id, len, frame, buffer: Vec::new(), outcome: None });
        Ok(())
    }

    /// The bytes of the oldest chunk, checked against its id.
    pub fn pop(&mut self) -> Result<Bytes> {
        if self.chunks.front().is_some_and(|first| first.outcome.is_none()) {
            self.read_window()?;
        }
        let outcome = self.chunks.pop_front().and_then(|first| first.outcome);
        outcome.unwrap_or_else(|| Err(Error::system("a chunk was read before it was asked for")))
    }

    /// Drops the oldest chunk, whether or not it has been read.
    pub fn skip(&mut self) {
        self.chunks.pop_front();
    }

    fn read_window(&mut self) -> Result<()> {
        let window = self.plan_window();
        let chunks = Mutex::new(&mut self.chunks);
        window.read(self.repository, || Ok(QueueSink { chunks: &chunks }))?;
        let largest = LARGEST_WINDOW_BYTES.min(self.memory_limit / 2);
        self.window_bytes = largest.min(2 * self.window_bytes);
        Ok(())
    }

    /// Chooses the chunks to read next, and drops far ones for which there is no longer room.
    fn plan_window(&mut self) -> ChunkWindow {
        let mut window = ChunkWindow::default();
        let mut frames = HashSet::default();
        let mut distance: u64 = 0;
        let mut held: u64 = 0;
        for (position, chunk) in self.chunks.iter_mut().enumerate() {
            let is_near = distance < self.window_bytes;
            distance = distance.saturating_add(chunk.len);
            let is_read = chunk.outcome.is_some();
            if is_near && !is_read {
                frames.insert(chunk.frame);
            }
            if !is_read && !frames.contains(&chunk.frame) {
                continue;
            }
            if held >= self.memory_limit {
                chunk.outcome = None;
                continue;
            }
            held = held.saturating_add(chunk.len);
            if !is_read {
                chunk.buffer = Vec::with_capacity(chunk.len.min(self.memory_limit) as usize);
                window.want(
                    chunk.id,
                    chunk.len,
                    Destination { output: position as u32, offset: 0 },
                );
            }
        }
        window
    }
}

/// Puts each chunk at its position in the queue.
struct QueueSink<'s, 'q> {
    chunks: &'s Mutex<&'q mut VecDeque<QueuedChunk>>,
}

impl ChunkSink for QueueSink<'_, '_> {
    fn deliver(&mut self, position: u32, pieces: &[Piece<'_>]) -> Result<()> {
        for piece in pieces {
            let mut buffer = std::mem::take(&mut lock(self.chunks)[position as usize].buffer);
            buffer.extend_from_slice(piece.data);
            lock(self.chunks)[position as usize].outcome = Some(Ok(buffer.into()));
        }
        Ok(())
    }

    fn lose(&mut self, position: u32, damage: Error) -> Result<()> {
        lock(self.chunks)[position as usize].outcome = Some(Err(damage));
        Ok(())
    }
}
