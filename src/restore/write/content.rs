//! Goes through the chunks and holes that one file needs, and adds the chunks to the batch.

use std::fs::File;
use std::io;
use std::ops::Range;

use super::FileWriter;
use super::batch::Site;
use super::old_file::OldFile;
use crate::error::Result;
use crate::fs::Differences;
use crate::repo::{Piece, TreeReader};
use crate::restore::output::{ChunkCheck, FileError};
use crate::restore::target::Target;
use crate::snapshot::{Span, Spans};
use crate::sys::close;

/// No more holes than this wait to be made.
const MOST_HOLES: usize = 1 << 18;

/// The spans that a file's site lacks.
pub(super) enum Wanted<'a> {
    All(Spans),
    Differing(Differences<'a>),
}

impl Wanted<'_> {
    fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<(u64, Span)>> {
        match self {
            Self::All(spans) => spans.next(trees),
            Self::Differing(differences) => differences.next(trees),
        }
    }

    fn spans(&self) -> &Spans {
        match self {
            Self::All(spans) | Self::Differing(Differences { spans, .. }) => spans,
        }
    }
}

impl FileWriter<'_> {
    /// Adds the chunks of the current file to the batch. Those that `old_file` has are copied at once.
    pub(super) fn add_content(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        mut wanted: Wanted<'_>,
        mut old_file: Option<OldFile>,
    ) -> Result<(), FileError> {
        let job = self.job;
        let has_old_content = self.batch.current().site.has_old_content();
        let is_in_place = matches!(self.batch.current().site, Site::InPlace { .. });
        let mut handle = None;
        // They wait, so that a file stays as it is if a chunk turns out to be lost.
        let mut holes = Vec::new();
        let mut check = ChunkCheck::default();
        while let Some((offset, span)) = wanted.next(trees)? {
            job.check_cancel()?;
            match span {
                Span::Hole { len } => {
                    if has_old_content {
                        holes.push(offset..offset + len);
                    }
                    if holes.len() >= MOST_HOLES {
                        check.finish(job)?;
                        self.make_holes(target, &mut handle, &mut holes)?;
                    }
                    continue;
                }
                Span::Chunk { id, len } => {
                    if let Some(old_file) = &mut old_file
                        && let Some(data) = old_file.find(job.repository, &id, offset, len)?
                    {
                        let handle = self.open_once(target, &mut handle)?;
                        let output = self.batch.current().output(job, handle);
                        output.write_run(&[Piece { offset, data }])?;
                        continue;
                    }
                    if is_in_place {
                        check.add(job, id, len)?;
                    }
                    self.batch.add_chunk(id, offset, len);
                }
                Span::Segment(segment) => {
                    let order = wanted.spans().order(trees, &segment)?;
                    if is_in_place {
                        check.add_segment(job, &order)?;
                    }
                    self.batch.add_segment(order, offset);
                }
            }
            job.reporter().expect(span.size());
            if self.batch.is_full() {
                check.finish(job)?;
                self.make_holes(target, &mut handle, &mut holes)?;
                self.write_batch(target).map_err(FileError::Fatal)?;
                if self.batch.current().has_failed() {
                    return Ok(());
                }
            }
        }
        check.finish(job)?;
        self.make_holes(target, &mut handle, &mut holes)?;
        if let Some(handle) = handle {
            close(handle)?;
        }
        Ok(())
    }

    /// They come before the chunks, which may need the room that they free.
    fn make_holes(
        &self,
        target: &mut Target,
        handle: &mut Option<File>,
        holes: &mut Vec<Range<u64>>,
    ) -> Result<(), FileError> {
        for hole in holes.drain(..) {
            let handle = self.open_once(target, handle)?;
            self.batch.current().output(self.job, handle).make_hole(hole)?;
        }
        Ok(())
    }

    /// The site of the current file, which is kept open in `handle`.
    fn open_once<'h>(
        &self,
        target: &mut Target,
        handle: &'h mut Option<File>,
    ) -> io::Result<&'h File> {
        match handle {
            Some(file) => Ok(file),
            None => {
                let file = self.batch.current();
                Ok(handle.insert(file.open(self.job, &target.layout, &mut target.cursor)?))
            }
        }
    }
}
