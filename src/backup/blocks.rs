//! Reads a file block by block, with several reads under way at once.

use std::collections::VecDeque;
use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use crate::chunker::Chunker;
use crate::error::Result;
use crate::ingest::{Block, BlockPool, Feed};
use crate::runtime::{Pending, Workers, memory};
use crate::sys::page_cache::CacheFootprint;
use crate::sys::{Status, data_from, hole_from};

/// Reads a file from an offset on.
pub(super) struct ReadAt<'a> {
    pub file: &'a File,
    pub offset: u64,
}

impl Read for ReadAt<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.file.read_at(buffer, self.offset)?;
        self.offset += count as u64;
        Ok(count)
    }
}

/// The next stretch of data at or after `offset`, within the size in `status`.
pub(super) fn next_data(file: &File, status: &Status, offset: u64) -> Range<u64> {
    let size = status.size;
    if !status.sparse {
        return offset..size;
    }
    let Some(start) = data_from(file, offset) else { return size..size };
    let end = hole_from(file, start).unwrap_or(size);
    start.min(size)..end.min(size)
}

/// An open file, and the threads that may read it.
pub(super) struct OpenFile<'a> {
    pub file: Arc<File>,
    /// `None` if it is to have one read at a time.
    pub readers: Option<&'a Workers<'static>>,
    /// Whether copying out of the page cache is worth other threads. With few cores it only costs
    /// hand-overs, since those cores are busy hashing.
    pub has_spare_cores: bool,
}

/// The next part of a file.
pub(super) enum Part {
    Hole(u64),
    /// It `is_last` if a hole or the end of the file follows.
    Data {
        block: Block,
        is_last: bool,
    },
    /// The file has ended at the size that it claims or, if not `is_whole`, before it.
    End {
        is_whole: bool,
    },
}

/// The holes and the data of a file, up to the size that it claims.
pub(super) struct Parts<'a> {
    open: &'a OpenFile<'a>,
    status: &'a Status,
    blocks: BlockPool,
    chunker: Chunker,
    footprint: CacheFootprint<'a>,
    /// Where the next part starts.
    offset: u64,
    /// What has not been asked for of the current stretch of data.
    unrequested: Range<u64>,
    under_way: VecDeque<Pending<io::Result<Block>>>,
    has_ended_early: bool,
}

fn read_block(file: &File, range: Range<u64>, blocks: &BlockPool) -> io::Result<Block> {
    let mut block = blocks.take();
    block.fill(&mut ReadAt { file, offset: range.start }, (range.end - range.start) as usize)?;
    Ok(block)
}

impl<'a> Parts<'a> {
    /// Those from `offset` on, which must not be past the end.
    pub fn new(open: &'a OpenFile<'a>, status: &'a Status, feed: &Feed<'_>, offset: u64) -> Self {
        Self {
            open,
            status,
            blocks: feed.blocks().clone(),
            chunker: feed.chunker(),
            footprint: CacheFootprint::new(&open.file, status),
            offset,
            unrequested: offset..offset,
            under_way: VecDeque::new(),
            has_ended_early: false,
        }
    }

    /// The inner error is the file's.
    pub fn next(&mut self) -> Result<io::Result<Part>> {
        if self.has_ended_early || self.offset == self.status.size {
            return Ok(Ok(Part::End { is_whole: !self.has_ended_early }));
        }
        if self.offset == self.unrequested.end {
            self.unrequested = next_data(&self.open.file, self.status, self.offset);
            let hole_len = self.unrequested.start - self.offset;
            if hole_len > 0 {
                self.offset += hole_len;
                return Ok(Ok(Part::Hole(hole_len)));
            }
        }
        self.footprint.advance_to(self.offset);
        let wanted = (self.unrequested.end - self.offset).min(self.blocks.capacity() as u64);
        let block = match self.next_block()? {
            Ok(block) => block,
            Err(error) => return Ok(Err(error)),
        };
        let len = block.data().len() as u64;
        self.offset += len;
        self.has_ended_early = len < wanted;
        let is_last = self.has_ended_early || self.offset == self.unrequested.end;
        Ok(Ok(Part::Data { block, is_last }))
    }

    fn next_block(&mut self) -> Result<io::Result<Block>> {
        let is_long = self.unrequested.end - self.offset > self.blocks.capacity() as u64;
        let is_worth_threads = self.open.has_spare_cores || !self.footprint.is_empty();
        if let Some(readers) = self.open.readers
            && is_long
            && is_worth_threads
        {
            let most_under_way = memory::LARGE_FILE_BLOCKS.div_ceil(self.blocks.capacity());
            while self.under_way.len() < most_under_way && !self.unrequested.is_empty() {
                let range = self.next_request();
                let file = self.open.file.clone();
                let blocks = self.blocks.clone();
                let chunker = self.chunker;
                self.under_way.push_back(readers.run(move || {
                    let mut block = read_block(&file, range, &blocks)?;
                    block.guess_chunks(chunker);
                    Ok(block)
                }));
            }
        }
        if let Some(block) = self.under_way.pop_front() {
            return block.wait();
        }
        let range = self.next_request();
        Ok(read_block(&self.open.file, range, &self.blocks))
    }

    fn next_request(&mut self) -> Range<u64> {
        let start = self.unrequested.start;
        let end = self.unrequested.end.min(start.saturating_add(self.blocks.capacity() as u64));
        self.unrequested.start = end;
        start..end
    }
}

impl Drop for Parts<'_> {
    /// Waits for the reads under way, so that none keeps the file open or brings pages in later.
    fn drop(&mut self) {
        for block in self.under_way.drain(..) {
            let _ = block.wait();
        }
    }
}
