//! Reads a set of data chunks, and fetches and decodes each frame that they need only once.
//!
//! `plan` chooses a copy of each chunk, `frames` fetches and decodes their frames on several
//! threads, and `round` takes the chunks out of them, applies deltas, and hands the bytes on through
//! an `outbox`.

mod frames;
mod outbox;
mod plan;
mod round;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};

use self::plan::{Plan, Source};
use super::copies::CopyChooser;
use super::queue::ChunkQueue;
use super::segments::{PartQueue, SegmentOrder};
use super::shelf::Shelf;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, ChunkKind, Repository};
use crate::runtime::memory;

/// Where the bytes of a wanted chunk belong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Destination {
    /// The caller's number for a file or a buffer.
    pub output: u32,
    pub offset: u64,
}

/// The bytes of one or more chunks that follow each other in an output. They have been checked
/// against their ids.
pub struct Piece<'a> {
    pub offset: u64,
    pub data: &'a [u8],
}

impl Piece<'_> {
    /// Where it ends in its output.
    pub fn end(&self) -> u64 {
        self.offset + self.data.len() as u64
    }
}

/// Takes the chunks of a window as they are read. Each reading thread has a sink of its own, and
/// each wanted chunk is either delivered or reported lost, once.
pub trait ChunkSink {
    /// Takes some pieces of one output, in the order of their offsets.
    fn deliver(&mut self, output: u32, pieces: &[Piece<'_>]) -> Result<()>;

    /// Hears that no good copy could be found of a chunk for this output.
    fn lose(&mut self, output: u32, damage: Error) -> Result<()>;
}

/// How much work a read took.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReadCost {
    pub bytes_fetched: u64,
    pub frames_decoded: u64,
}

impl std::ops::AddAssign for ReadCost {
    fn add_assign(&mut self, more: Self) {
        self.bytes_fetched += more.bytes_fetched;
        self.frames_decoded += more.frames_decoded;
    }
}

struct WantedChunk {
    id: ChunkId,
    len: u32,
    destination: Destination,
    /// Where it is to come from in this round.
    source: Source,
    /// Whether the sink has heard of it.
    is_settled: AtomicBool,
}

impl WantedChunk {
    /// Where it ends in its output.
    fn end(&self) -> u64 {
        self.destination.offset.saturating_add(self.len.into())
    }

    fn settle(&self) {
        self.is_settled.store(true, Ordering::Relaxed);
    }
}

/// The data chunks and the segments that someone wants, each with the place where it belongs.
#[derive(Default)]
pub struct ChunkWindow {
    wanted: Vec<WantedChunk>,
    segments: Vec<(SegmentOrder, Destination)>,
    segments_weight: usize,
}

/// Rebuilds `segments` in their order, and gives them to `sink`.
fn read_segments(
    repository: &Repository,
    segments: Vec<(SegmentOrder, Destination)>,
    sink: &mut impl ChunkSink,
) -> Result<ReadCost> {
    let mut queue = PartQueue::new(ChunkQueue::new(repository, memory::SEGMENT_QUEUE));
    let mut unqueued = segments.into_iter();
    let mut destinations = VecDeque::new();
    loop {
        while !queue.is_full()
            && let Some((order, destination)) = unqueued.next()
        {
            queue.push_segment(order)?;
            destinations.push_back(destination);
        }
        let Some(Destination { output, offset }) = destinations.pop_front() else {
            return Ok(queue.cost());
        };
        repository.context.cancel.check()?;
        match queue.pop() {
            Ok(data) => sink.deliver(output, &[Piece { offset, data: &data }])?,
            Err(error) if error.is_damage() => sink.lose(output, error)?,
            Err(error) => return Err(error),
        }
    }
}

impl ChunkWindow {
    /// Adds a chunk, which is expected to be `len` bytes long.
    pub fn want(&mut self, id: ChunkId, len: u64, destination: Destination) {
        // No chunk is that long, so such a length is reported as damage.
        let len = u32::try_from(len).unwrap_or(u32::MAX);
        let is_settled = AtomicBool::new(false);
        let chunk = WantedChunk { id, len, destination, source: Source::Nowhere, is_settled };
        self.wanted.push(chunk);
    }

    pub fn want_segment(&mut self, order: SegmentOrder, destination: Destination) {
        self.segments_weight += size_of_val(&order.plain_chunks[..]);
        self.segments.push((order, destination));
    }

    /// The stretches that the chunks fill without a gap, in the order in which they were added.
    pub fn stretches(&self) -> impl Iterator<Item = Range<u64>> {
        let follows = |one: &WantedChunk, next: &WantedChunk| {
            next.destination == Destination { offset: one.end(), ..one.destination }
        };
        self.wanted.chunk_by(follows).map(|run| run[0].destination.offset..run[run.len() - 1].end())
    }

    /// The memory that the list of wanted chunks takes.
    pub fn weight(&self) -> usize {
        size_of_val(&self.wanted[..]) + size_of_val(&self.segments[..]) + self.segments_weight
    }

    /// Reads all wanted chunks on several threads, and gives them to sinks in no particular order.
    ///
    /// It goes in rounds. The first nearly always delivers everything; later ones try other copies
    /// of what it did not, and follow a prune that is under way.
    pub fn read<S: ChunkSink>(
        mut self,
        repository: &Repository,
        new_sink: impl Fn() -> Result<S> + Sync,
    ) -> Result<ReadCost> {
        let copies = &mut CopyChooser::new(repository, ChunkKind::Data);
        let mut sink = new_sink()?;
        let mut cost = ReadCost::default();
        let mut shelf = Shelf::new(repository, memory::WINDOW_SHELF);
        while !self.wanted.is_empty() {
            let mut has_tried_any = false;
            // One plan takes in all chunks, unless it or its deltas would not fit.
            let mut unplanned = &mut self.wanted[..];
            while !unplanned.is_empty() {
                let plan = Plan::new(&mut unplanned, copies, &shelf)?;
                has_tried_any |= !plan.frames.is_empty();
                cost += round::run(repository, &plan, &shelf, copies, &new_sink)?;
                if shelf.has_failed() {
                    // The plans keep to the limit then, but for one chunk.
                    shelf = Shelf::in_memory(repository);
                }
            }

            let wanted_before = self.wanted.len();
            self.wanted.retain(|chunk| !chunk.is_settled.load(Ordering::Relaxed));
            if self.wanted.len() < wanted_before {
                copies.reset_searches();
            } else if !has_tried_any && !copies.search_again()? {
                break;
            }
        }
        for chunk in &self.wanted {
            sink.lose(chunk.destination.output, copies.explain_loss(&chunk.id, Some(chunk.len))?)?;
        }
        if !self.segments.is_empty() {
            drop(shelf);
            cost += read_segments(repository, self.segments, &mut sink)?;
        }
        Ok(cost)
    }
}
