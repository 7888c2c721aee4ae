//! Serves the reads of a mount, and notices when a program reads a large file in order.

use std::num::NonZeroUsize;
use std::ops::Range;

use lru::LruCache;

use super::chunk_cache::ChunkCache;
use crate::error::Result;
use crate::repo::{FRAME_BYTES, Repository, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{FileContent, FilePart, OneFile, ReadAhead, Span};

/// A program that has read this much from the start of a file will probably read it all.
const STREAK_FROM_START: u64 = 256 << 10;
/// The same for reads that began elsewhere, as those of a disk image do.
const STREAK_FROM_ELSEWHERE: u64 = 4 << 20;
/// A read continues a streak or a stream if it starts within this distance of its end.
const LARGEST_JUMP: u64 = 1 << 20;
/// How many files' streaks are followed.
const MOST_STREAKS: NonZeroUsize = NonZeroUsize::new(64).unwrap();
const MOST_STREAMS: usize = 2;
/// A stream makes way for another once it has served none of this many reads.
const IDLE_AFTER_READS: u64 = 64;

/// A file that is being read ahead of the program that reads it.
struct Stream {
    node: u64,
    parts: ReadAhead<'static, OneFile>,
    /// The latest part, and where it starts in the file.
    part: FilePart,
    part_start: u64,
    /// The number of the last read that it served.
    last_used: u64,
}

/// The state that the reads of all files share.
pub(super) struct FileReads {
    cache: ChunkCache,
    /// By node, the stretch of a file that has lately been read in order.
    streaks: LruCache<u64, Range<u64>>,
    streams: Vec<Stream>,
    read_count: u64,
}

/// Appends to `data` what a `part` that starts at `part_start` has of the `wanted` range.
fn append_overlap(data: &mut Vec<u8>, part: &FilePart, part_start: u64, wanted: &Range<u64>) {
    let from = wanted.start.saturating_sub(part_start).min(part.size());
    let to = wanted.end.saturating_sub(part_start).min(part.size());
    match part {
        FilePart::Data(chunk) => data.extend_from_slice(&chunk[from as usize..to as usize]),
        FilePart::Hole(_) => data.resize(data.len() + (to - from) as usize, 0),
    }
}

impl FileReads {
    pub fn new(repository: &'static Repository) -> Self {
        Self {
            cache: ChunkCache::new(repository),
            streaks: LruCache::new(MOST_STREAKS),
            streams: Vec::new(),
            read_count: 0,
        }
    }

    /// Reads up to `len` bytes at `offset` from the file that is `node`.
    pub fn read(
        &mut self,
        trees: &mut TreeReader<'static>,
        node: u64,
        content: FileContent<'_>,
        offset: u64,
        len: u64,
    ) -> Result<Vec<u8>> {
        let wanted = offset..offset.saturating_add(len).min(content.size());
        if wanted.is_empty() {
            return Ok(Vec::new());
        }
        self.read_count += 1;
        let is_long_streak = self.extend_streak(node, &wanted);
        let is_large = content.size() > 2 * FRAME_BYTES as u64;

        let mut stream = match self.streams.iter().position(|stream| stream.serves(node, offset)) {
            Some(position) => self.streams.swap_remove(position),
            None if is_long_streak && is_large && self.make_room_for_stream(node, offset) => {
                Stream::start(trees, node, content, offset)?
            }
            None => return self.read_from_cache(trees, content, &wanted),
        };
        let data = match stream.read(trees, &wanted) {
            // The damage may lie in a part that the program has skipped.
            Err(error) if error.is_damage() => {
                self.streaks.pop(&node);
                return self.read_from_cache(trees, content, &wanted);
            }
            result => result?,
        };
        if wanted.end < content.size() {
            stream.last_used = self.read_count;
            self.streams.push(stream);
        }
        Ok(data)
    }

    /// Notes a read. Returns whether the file has now been read in order for long enough. The read
    /// itself counts, since the kernel may ask for a whole MiB at once.
    fn extend_streak(&mut self, node: u64, wanted: &Range<u64>) -> bool {
        let start = match self.streaks.get(&node) {
            Some(streak) if streak.end.abs_diff(wanted.start) <= LARGEST_JUMP => streak.start,
            _ => wanted.start,
        };
        self.streaks.put(node, start..wanted.end);
        let needed = if start == 0 { STREAK_FROM_START } else { STREAK_FROM_ELSEWHERE };
        wanted.end.saturating_sub(start) >= needed
    }

    fn make_room_for_stream(&mut self, node: u64, offset: u64) -> bool {
        self.streams.retain(|stream| self.read_count - stream.last_used < IDLE_AFTER_READS);
        // The kernel's own read-ahead can deliver a read a little after its successors.
        let has_just_passed = |stream: &Stream| {
            stream.node == node && stream.part_start.abs_diff(offset) <= LARGEST_JUMP
        };
        self.streams.len() < MOST_STREAMS && !self.streams.iter().any(has_just_passed)
    }

    fn read_from_cache(
        &mut self,
        trees: &mut TreeReader<'_>,
        content: FileContent<'_>,
        wanted: &Range<u64>,
    ) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        let mut spans = content.spans_from(wanted.start);
        while wanted.start + (data.len() as u64) < wanted.end
            && let Some((start, span)) = spans.next(trees)?
        {
            let part = match span {
                Span::Chunk { id, len } => FilePart::Data(self.cache.get(&id, len)?),
                Span::Hole { len } => FilePart::Hole(len),
                Span::Segment(segment) => {
                    FilePart::Data(self.cache.segment(&segment, || spans.order(trees, &segment))?)
                }
            };
            append_overlap(&mut data, &part, start, wanted);
        }
        Ok(data)
    }
}

impl Stream {
    fn start(
        trees: &mut TreeReader<'static>,
        node: u64,
        content: FileContent<'_>,
        offset: u64,
    ) -> Result<Self> {
        let first_span = content.spans_from(offset).next(trees)?;
        Ok(Self {
            node,
            parts: ReadAhead::of_file(trees, content, offset, memory::MOUNT_QUEUE)?,
            part: FilePart::Hole(0),
            part_start: first_span.map_or(offset, |(start, _)| start),
            last_used: 0,
        })
    }

    fn part_end(&self) -> u64 {
        self.part_start + self.part.size()
    }

    fn serves(&self, node: u64, offset: u64) -> bool {
        self.node == node && (self.part_start..self.part_end() + LARGEST_JUMP).contains(&offset)
    }

    fn read(&mut self, trees: &mut TreeReader<'_>, wanted: &Range<u64>) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        append_overlap(&mut data, &self.part, self.part_start, wanted);
        while self.part_end() < wanted.end
            && let Some(next) = self.parts.next_part(trees)?
        {
            self.part_start = self.part_end();
            self.part = next;
            append_overlap(&mut data, &self.part, self.part_start, wanted);
        }
        Ok(data)
    }
}
