//! One of the threads that write a batch's chunks to their files.

use std::fs::File;
use std::os::fd::AsFd;

use super::batch::{PendingFile, Site, Stage};
use crate::error::{Error, Result};
use crate::fs::{Attribute, Strays, same_content};
use crate::repo::{ChunkSink, Piece, TreeReader};
use crate::restore::job::{Job, is_lack_of_room};
use crate::restore::output::{FileError, differs_when_read_back, runs_of};
use crate::restore::protect::protect_later;
use crate::restore::target::{Cursor, Layout, nodes};
use crate::runtime::memory;
use crate::snapshot::FileContent;
use crate::sys::{Handle, close};

/// No thread waits long for a shorter write of another.
const LONG_WRITE: u64 = 256 << 10;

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
        let handle = file.open(self.job, self.layout, &mut self.cursor)?;
        let mut written = 0;
        for run in runs_of(pieces) {
            let len: u64 = run.iter().map(|piece| piece.data.len() as u64).sum();
            let offset = run[0].offset;
            let _turn =
                if len < LONG_WRITE { None } else { file.wait_for_turn(&handle, offset, len) };
            file.output(self.job, &handle).write_run(run)?;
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
        let handle = file.open(self.job, self.layout, &mut self.cursor)?;
        self.put_in_place(file, handle)
    }

    /// Gives a file whose data is whole its length, its metadata and its real name.
    fn put_in_place(&mut self, file: &PendingFile, handle: File) -> Result<(), FileError> {
        let PendingFile { folder, entry, .. } = file;
        let layout = self.layout;
        let path = || layout.path(*folder, &entry.name);
        if let Some(content) = entry.file() {
            if self.job.options.sparse || file.site.has_old_content() || may_end_in_hole(content) {
                handle.set_len(content.size())?;
            }
            if self.job.options.verify {
                self.verify(&handle, content)?;
            }
        }
        let strays =
            Strays::possible_if(layout[*folder].has_default_acl || file.site.has_old_content());
        self.job.metadata.set(Handle::Open(handle.as_fd()), entry, strays, &path)?;
        protect_later(self.job, layout, *folder, entry, &handle)?;
        if file.replaces {
            self.job.sync(&handle)?;
        }
        if matches!(file.site, Site::InPlace { .. }) {
            close(handle)?;
        } else {
            self.close_and_rename(file, handle)?;
        }
        file.state().stage = Stage::Finished;
        if self.job.options.in_place {
            self.job.mark_whole(&path());
        }
        if let Some(why) = file.site.why_not_in_place() {
            self.job.metadata.note_not_set(Attribute::InPlace, &path, why);
        }
        self.job.count_restored(entry, &path);
        Ok(())
    }

    fn close_and_rename(&mut self, file: &PendingFile, handle: File) -> Result<(), FileError> {
        let temporary = file.temporary_name(self.layout);
        let folder = self.cursor.go(self.layout, file.folder)?;
        // A sync or a reading back gives another restore the time to take the name of a file without a lock.
        if file.replaces || self.job.options.verify {
            nodes::require_own(folder, &temporary, &handle)?;
        }
        close(handle)?;
        let _old_file = nodes::unprotect(folder, &file.entry.name, file.entry.flags)?;
        nodes::rename(folder, &temporary, &file.entry.name, file.replaces)?;
        file.state().lock = None;
        Ok(())
    }

    fn verify(&mut self, handle: &File, content: FileContent<'_>) -> Result<(), FileError> {
        let trees = match &mut self.trees {
            Some(trees) => trees,
            none => none.insert(TreeReader::with_cache_limit(
                self.job.repository,
                memory::VERIFY_LIST_FRAMES,
            )?),
        };
        if !same_content(trees, handle, content)? {
            return Err(differs_when_read_back().into());
        }
        Ok(())
    }

    /// Removes a file's temporary file and reports its first failure. An error that would stop other
    /// files too is passed back instead.
    pub fn give_up(&mut self, file: &PendingFile, error: FileError) -> Result<()> {
        // It may hold the last copy of some chunks, or the damage may be mended.
        let keeps_leftover =
            matches!((&error, &file.site), (FileError::Damage(_), Site::Leftover { .. }));
        let reason = match error {
            FileError::Fatal(error) => return Err(error),
            FileError::Target(error) if is_lack_of_room(&error) => {
                return Err(self.job.note_lack_of_room(error));
            }
            FileError::Target(error) => error.to_string(),
            FileError::Damage(damage) => damage.to_string(),
        };
        let stage_before = std::mem::replace(&mut file.state().stage, Stage::Failed);
        if stage_before != Stage::Failed {
            if !keeps_leftover {
                file.remove_temporary(self.layout, &mut self.cursor);
            }
            self.job.fail(self.layout.path(file.folder, &file.entry.name), reason);
        }
        Ok(())
    }
}

/// Whether writing all chunks may leave the file short, since a hole at its end is not written.
fn may_end_in_hole(content: FileContent<'_>) -> bool {
    let Some(content) = content.as_it_is() else { return false };
    content.level > 0 || content.extents.last().is_some_and(|last| last.id.is_none())
}
