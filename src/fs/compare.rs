//! Compares a file on disk with stored content by hashing it, so that no data is fetched.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;

use super::zeros::holds_zeros;
use crate::chunker::Params;
use crate::error::Result;
use crate::repo::{ChunkId, ChunkKind, Repository, TreeReader, content_name};
use crate::runtime::parallel;
use crate::snapshot::{FileContent, Span, Spans};

/// A thread reads about this many bytes at once.
const STRETCH: u64 = 1 << 20;
/// The most stretches that are compared before their differences are handed out.
const LARGEST_GROUP: usize = 128;

/// Whether `file` has the chunk `id` at `offset`. If so, `buffer` now holds it.
pub fn holds_chunk(
    repository: &Repository,
    file: &File,
    offset: u64,
    id: &ChunkId,
    len: u64,
    buffer: &mut Vec<u8>,
) -> bool {
    read_chunks(file, offset, len, buffer) && repository.chunk_id(ChunkKind::Data, buffer) == *id
}

fn is_content_of(repository: &Repository, span: &Span, data: &[u8]) -> bool {
    match span {
        Span::Chunk { id, .. } => repository.chunk_id(ChunkKind::Data, data) == *id,
        Span::Segment(segment) => content_name(data) == segment.hash,
        Span::Hole { .. } => false,
    }
}

/// Fills `buffer` with `len` bytes, if the file has them and a stretch of chunks can be that long.
fn read_chunks(file: &File, offset: u64, len: u64, buffer: &mut Vec<u8>) -> bool {
    if len > STRETCH + u64::from(Params::LARGEST_CHUNK) {
        return false;
    }
    buffer.resize(len as usize, 0);
    file.read_exact_at(buffer, offset).is_ok()
}

/// Whether reading finds the file to be exactly `size` bytes long, whatever size it claims.
fn ends_at(file: &File, size: u64) -> bool {
    let last = size.saturating_sub(1);
    let mut buffer = [0; 2];
    file.read_at(&mut buffer, last).is_ok_and(|count| last + count as u64 == size)
}

/// Whether `file` holds `content`. A file that cannot be read differs.
pub fn same_content(
    trees: &mut TreeReader<'_>,
    file: &File,
    content: FileContent<'_>,
) -> Result<bool> {
    Differences::new(file, content).is_same(trees)
}

/// Spans that follow each other, each with its offset. A hole can only be the last.
type Stretch = Vec<(u64, Span)>;

/// Finds the spans of some content that a file does not have in their places. What cannot
/// be read differs.
pub struct Differences<'a> {
    file: &'a File,
    size: u64,
    pub spans: Spans,
    found: VecDeque<(u64, Span)>,
    /// It starts small, since one difference is often all that is asked for.
    group_len: usize,
    reports_progress: bool,
}

impl<'a> Differences<'a> {
    pub fn new(file: &'a File, content: FileContent<'_>) -> Self {
        Self {
            file,
            size: content.size(),
            spans: content.spans(),
            found: VecDeque::new(),
            group_len: 1,
            reports_progress: false,
        }
    }

    /// The same, for a comparison that is meant to go to the end, and counts as the phase's work.
    pub fn with_progress(
        repository: &Repository,
        file: &'a File,
        content: FileContent<'_>,
    ) -> Self {
        repository.context.reporter.expect(content.size());
        Self { reports_progress: true, ..Self::new(file, content) }
    }

    /// Whether the file has the content and no more. It must be asked before [`next`](Self::next).
    pub fn is_same(&mut self, trees: &mut TreeReader<'_>) -> Result<bool> {
        if !ends_at(self.file, self.size) {
            return Ok(false);
        }
        self.find_more(trees)?;
        Ok(self.found.is_empty())
    }

    /// The next span that differs, and its offset.
    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(u64, Span)>> {
        self.find_more(trees)?;
        Ok(self.found.pop_front())
    }

    /// Compares until a difference is at hand, or the content ends.
    fn find_more(&mut self, trees: &mut TreeReader<'_>) -> Result<()> {
        let repository = trees.repository;
        while self.found.is_empty() {
            let mut group = self.next_group(trees)?;
            if group.is_empty() {
                break;
            }
            parallel::for_each(
                repository.context.threads,
                group.iter_mut(),
                || Ok(Vec::new()),
                |buffer, stretch| self.drop_same(repository, stretch, buffer),
            )?;
            self.found.extend(group.into_iter().flatten());
            self.group_len = LARGEST_GROUP.min(self.group_len * 2);
        }
        Ok(())
    }

    fn next_group(&mut self, trees: &mut TreeReader<'_>) -> Result<Vec<Stretch>> {
        let mut group = Vec::new();
        let mut stretch = Stretch::new();
        while group.len() < self.group_len
            && let Some((offset, span)) = self.spans.next(trees)?
        {
            stretch.push((offset, span));
            let (start, _) = stretch[0];
            if span.is_hole() || offset + span.size() - start >= STRETCH {
                group.push(std::mem::take(&mut stretch));
            }
        }
        if !stretch.is_empty() {
            group.push(stretch);
        }
        Ok(group)
    }

    /// Leaves only those spans in `stretch` that differ.
    fn drop_same(
        &self,
        repository: &Repository,
        stretch: &mut Stretch,
        buffer: &mut Vec<u8>,
    ) -> Result<()> {
        let context = &repository.context;
        context.cancel.check()?;
        let (start, _) = stretch[0];
        let chunks = stretch.iter().filter(|(_, span)| !span.is_hole());
        let chunks_len = chunks.map(|(_, span)| span.size()).sum();
        let has_read_all = read_chunks(self.file, start, chunks_len, buffer);

        for (offset, span) in std::mem::take(stretch) {
            let len = span.size();
            let is_same = if span.is_hole() {
                holds_zeros(self.file, offset..offset + len, &context.cancel)?
            } else if has_read_all {
                is_content_of(
                    repository,
                    &span,
                    &buffer[(offset - start) as usize..][..len as usize],
                )
            } else {
                // The file ends within this stretch, or a part of that is unreadable.
                read_chunks(self.file, offset, len, buffer)
                    && is_content_of(repository, &span, buffer)
            };
            if !is_same {
                stretch.push((offset, span));
            }
            if self.reports_progress {
                context.reporter.advance(len);
            }
        }
        Ok(())
    }
}
