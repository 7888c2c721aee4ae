//! One of the threads that write a batch's chunks to their files.

use std::fs::File;
use std::io::{self, IoSlice};
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use super::batch::{PendingFile, Stage};
use crate::error::{Error, Result};
use crate::fs::{Strays, same_content};
use crate::repo::{ChunkSink, Piece, TreeReader};
use crate::restore::job::Job;
use crate::restore::target::{Cursor, Layout, nodes};
use crate::runtime::memory;
use crate::snapshot::Content;
use crate::sys::{Handle, close};

/// No thread waits long for a shorter write of another.
const LONG_WRITE: u64 = 256 << 10;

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

/// Writes chunks to the files of a batch, and puts each file in its place once it is whole.
pub(super) struct Worker<'a> {
    job: &'a Job<'a>,
    layout: &'a Layout,
    files: &'a [PendingFile],
    cursor: Cursor,
    /// Made when it is first needed, for `--verify`.
    trees: Option<TreeReader<'a>>,
}

impl ChunkSink for Worker<'_> {
    fn deliver(&mut self, output: u32, pieces: &[Piece<'_>]) -> Result<()> {
        let file = &self.files[output as usize];
        if file.has_failed() {
            return Ok(());
        }
        self.write_pieces(file, pieces).or_else(|error| self.give_up(file, error))
    }

    fn lose(&mut self, output: u32, damage: Error) -> Result<()> {
        self.give_up(&self.files[output as usize], FileError::Damage(damage))
    }
}

impl<'a> Worker<'a> {
    pub fn new(job: &'a Job<'a>, layout: &'a Layout, files: &'a [PendingFile]) -> Self {
        Self { job, layout, files, cursor: Cursor::new(&job.options.target), trees: None }
    }

    /// Writes some of a file, and finishes it if nothing else is missing.
    fn write_pieces(&mut self, file: &PendingFile, pieces: &[Piece<'_>]) -> Result<(), FileError> {
        let handle = file.open(self.layout, &mut self.cursor)?;
        let mut written = 0;
        let follows =
            |one: &Piece<'_>, next: &Piece<'_>| one.offset + one.data.len() as u64 == next.offset;
        for run in pieces.chunk_by(follows) {
            self.job.check_cancel()?;
            let len: u64 = run.iter().map(|piece| piece.data.len() as u64).sum();
            let offset = run[0].offset;
            let _turn =
                if len < LONG_WRITE { None } else { file.wait_for_turn(&handle, offset, len) };
            for data in run.split(|piece| self.job.options.leaves_hole_for(piece.data)) {
                write_run(&handle, data)?;
            }
            written += len;
            self.job.reporter().advance(len);
        }

        // Bytes count as written only once their handle has closed without an error. The handle
        // that writes the last of them may stay open, since `put_in_place` closes it.
        let state = file.state();
        let is_last = state.stage == Stage::Complete && state.bytes_missing == written;
        drop(state);
        if is_last {
            return self.put_in_place(file, handle);
        }
        close(handle)?;
        let mut state = file.state();
        state.bytes_missing -= written;
        let has_become_last = state.stage == Stage::Complete && state.bytes_missing == 0;
        drop(state);
        if has_become_last { self.reopen_and_put_in_place(file) } else { Ok(()) }
    }

    /// Finishes a file that waits for no chunk.
    pub fn finish_file(&mut self, file: &PendingFile) -> Result<()> {
        self.job.check_cancel()?;
        self.reopen_and_put_in_place(file).or_else(|error| self.give_up(file, error))
    }

    fn reopen_and_put_in_place(&mut self, file: &PendingFile) -> Result<(), FileError> {
        let handle = file.open(self.layout, &mut self.cursor)?;
        self.put_in_place(file, handle)
    }

    /// Gives a file whose data is whole its length, its metadata and its real name.
    fn put_in_place(&mut self, file: &PendingFile, handle: File) -> Result<(), FileError> {
        let PendingFile { folder, entry, .. } = file;
        let layout = self.layout;
        let path = || layout.path(*folder, &entry.name);
        if let Some(content) = entry.file() {
            if self.job.options.sparse || may_end_in_hole(content) {
                handle.set_len(content.size())?;
            }
            if self.job.options.verify {
                self.verify(&handle, content)?;
            }
        }
        let strays = Strays::possible_if(layout[*folder].has_default_acl);
        self.job.metadata.set(Handle::Open(handle.as_fd()), entry, strays, &path)?;
        if file.replaces {
            self.job.sync(&handle)?;
        }
        close(handle)?;

        let temporary = file.temporary_name(layout);
        nodes::rename(self.cursor.go(layout, *folder)?, &temporary, &entry.name, file.replaces)?;
        file.state().stage = Stage::Finished;
        self.job.count_restored(entry, &path);
        Ok(())
    }

    fn verify(&mut self, handle: &File, content: &Content) -> Result<(), FileError> {
        let trees = match &mut self.trees {
            Some(trees) => trees,
            none => none.insert(TreeReader::with_cache_limit(
                self.job.repository,
                memory::VERIFY_LIST_FRAMES,
            )?),
        };
        if !same_content(trees, handle, content)? {
            return Err(io::Error::other("what was read back differs from what was written").into());
        }
        Ok(())
    }

    /// Removes a file's temporary file and reports its first failure. An error that would stop all
    /// other files too is passed back.
    pub fn give_up(&mut self, file: &PendingFile, error: FileError) -> Result<()> {
        let stage_before = std::mem::replace(&mut file.state().stage, Stage::Failed);
        let is_first_failure = stage_before != Stage::Failed;
        if is_first_failure && let Ok(folder) = self.cursor.go(self.layout, file.folder) {
            nodes::abandon(folder, &file.temporary_name(self.layout));
        }
        let path = || self.layout.path(file.folder, &file.entry.name);
        match error {
            FileError::Fatal(error) => return Err(error),
            FileError::Damage(damage) if is_first_failure => self.job.fail(path(), damage),
            FileError::Target(error) if is_first_failure => self.job.fail_io(path(), error)?,
            _ => {}
        }
        Ok(())
    }
}

/// Writes pieces that follow each other in the file, in as few system calls as it takes.
fn write_run(file: &File, run: &[Piece<'_>]) -> io::Result<()> {
    if let [Piece { offset, data }] = run {
        return file.write_all_at(data, *offset);
    }
    let mut slices: Vec<IoSlice<'_>> = run.iter().map(|piece| IoSlice::new(piece.data)).collect();
    let mut unwritten = &mut slices[..];
    let mut offset = run.first().map_or(0, |first| first.offset);
    while !unwritten.is_empty() {
        let count = rustix::io::retry_on_intr(|| rustix::io::pwritev(file, unwritten, offset))?;
        if count == 0 {
            return Err(io::ErrorKind::WriteZero.into());
        }
        IoSlice::advance_slices(&mut unwritten, count);
        offset += count as u64;
    }
    Ok(())
}

/// Whether writing all chunks may leave the file short, since a hole at its end is not written.
fn may_end_in_hole(content: &Content) -> bool {
    content.level > 0 || content.extents.last().is_some_and(|last| last.id.is_none())
}
