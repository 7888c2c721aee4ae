//! Writes chunks and holes into an open file or device, and counts the bytes.

use std::fs::File;
use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::unix::fs::FileExt;

use super::job::Job;
use crate::error::Error;
use crate::fs::{NonZeroPages, clear_run};
use crate::repo::{ChunkId, ChunkKind, ChunkSink, ChunkWindow, Destination, Piece, SegmentOrder};

/// Why one file cannot be finished.
pub(super) enum FileError {
    Target(io::Error),
    Damage(Error),
    /// No other file can be finished either.
    Fatal(Error),
}

impl From<io::Error> for FileError {
    fn from(error: io::Error) -> Self {
        Self::Target(error)
    }
}

impl From<Error> for FileError {
    fn from(error: Error) -> Self {
        if error.is_damage() { Self::Damage(error) } else { Self::Fatal(error) }
    }
}

/// Where restored bytes go.
pub(super) struct Output<'a> {
    pub job: &'a Job<'a>,
    pub file: &'a File,
    /// If it has none, what is not written reads as zeros.
    pub has_old_content: bool,
}

impl Output<'_> {
    /// Writes pieces that follow each other.
    pub fn write_run(&self, run: &[Piece<'_>]) -> Result<(), FileError> {
        self.job.check_cancel()?;
        let is_hole = |piece: &Piece<'_>| self.job.options.leaves_hole_for(piece.data);
        for part in run.split_inclusive(is_hole) {
            match part {
                [data @ .., last] if is_hole(last) => {
                    self.write_data(data)?;
                    self.make_hole(last.offset..last.end())?;
                }
                data => self.write_data(data)?,
            }
        }
        Ok(())
    }

    /// Makes a range read as zeros. What does so already is left alone, and so takes no new room.
    pub fn make_hole(&self, range: Range<u64>) -> Result<(), FileError> {
        if !self.has_old_content {
            return Ok(());
        }
        for runs in NonZeroPages::new(self.file, range) {
            self.job.check_cancel()?;
            for run in runs {
                self.job.count_written(clear_run(self.file, run)?);
            }
        }
        Ok(())
    }

    /// Writes pieces that follow each other, in as few system calls as it takes.
    fn write_data(&self, run: &[Piece<'_>]) -> io::Result<()> {
        if let [Piece { offset, data }] = run {
            self.file.write_all_at(data, *offset)?;
            self.job.count_written(data.len() as u64);
            return Ok(());
        }
        let mut slices: Vec<IoSlice<'_>> =
            run.iter().map(|piece| IoSlice::new(piece.data)).collect();
        let mut unwritten = &mut slices[..];
        let mut offset = run.first().map_or(0, |first| first.offset);
        while !unwritten.is_empty() {
            let count =
                rustix::io::retry_on_intr(|| rustix::io::pwritev(self.file, unwritten, offset))?;
            if count == 0 {
                return Err(io::ErrorKind::WriteZero.into());
            }
            IoSlice::advance_slices(&mut unwritten, count);
            offset += count as u64;
            self.job.count_written(count as u64);
        }
        Ok(())
    }
}

/// Splits sorted pieces wherever there is a gap between two.
pub(super) fn runs_of<'p>(pieces: &'p [Piece<'p>]) -> impl Iterator<Item = &'p [Piece<'p>]> {
    pieces.chunk_by(|one, next| one.end() == next.offset)
}

/// Makes sure that the repository has some chunks, before the only copy of something is overwritten.
#[derive(Default)]
pub(super) struct ChunkCheck {
    doubtful: ChunkWindow,
}

impl ChunkCheck {
    const MOST_WEIGHT: usize = 1 << 20;

    pub fn add(&mut self, job: &Job<'_>, id: ChunkId, len: u64) -> Result<(), Error> {
        if !job.repository.has_sound_copy(ChunkKind::Data, &id)? {
            self.doubtful.want(id, len, Destination { output: 0, offset: 0 });
        }
        if self.doubtful.weight() >= Self::MOST_WEIGHT { self.finish(job) } else { Ok(()) }
    }

    pub fn add_segment(&mut self, job: &Job<'_>, order: &SegmentOrder) -> Result<(), Error> {
        order.chunks().try_for_each(|chunk| self.add(job, chunk.id, chunk.len.into()))
    }

    /// Reads the chunks that are in doubt, since most of a damaged pack is usually intact.
    pub fn finish(&mut self, job: &Job<'_>) -> Result<(), Error> {
        if self.doubtful.weight() > 0 {
            job.count_read(std::mem::take(&mut self.doubtful).read(job.repository, || Ok(Trial))?);
        }
        Ok(())
    }
}

/// Drops the chunks that it gets, and fails if one is lost.
struct Trial;

impl ChunkSink for Trial {
    fn deliver(&mut self, _: u32, _: &[Piece<'_>]) -> Result<(), Error> {
        Ok(())
    }

    fn lose(&mut self, _: u32, damage: Error) -> Result<(), Error> {
        Err(damage)
    }
}

pub(super) fn differs_when_read_back() -> io::Error {
    io::Error::other("what was read back differs from what was written")
}
