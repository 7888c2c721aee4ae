//! The files that are being written together, and the chunks that they wait for.

use std::fs::File;
use std::io;
use std::sync::{Mutex, MutexGuard, OnceLock};

use crate::common::ByteString;
use crate::repo::{ChunkId, ChunkWindow, Destination};
use crate::restore::plan::PlannedItem;
use crate::restore::target::{Cursor, FolderNumber, Layout, nodes};
use crate::runtime::memory;
use crate::runtime::parallel::lock;
use crate::snapshot::Entry;
use crate::sys::{Status, is_on_ext4, prepare_pages};

/// How far the writing of a file has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// More chunks may be added.
    Growing,
    /// All its chunks are known.
    Complete,
    /// It has been renamed into place.
    Finished,
    /// It has been given up, and that has been reported.
    Failed,
}

/// How far a file has come.
pub(super) struct FileState {
    pub stage: Stage,
    /// The bytes of its chunks that are still to be written.
    pub bytes_missing: u64,
    /// The inode number of its temporary file, once that exists.
    inode: Option<u64>,
}

/// A regular file of the batch. Several threads may write to it at once.
pub(super) struct PendingFile {
    pub folder: FolderNumber,
    pub entry: Entry,
    /// Whether something has its name, so that it must be on the disk before it takes over.
    pub replaces: bool,
    state: Mutex<FileState>,
    is_on_ext4: OnceLock<bool>,
    /// Held by the thread whose turn it is to write.
    turn: Mutex<()>,
}

impl PendingFile {
    pub fn state(&self) -> MutexGuard<'_, FileState> {
        lock(&self.state)
    }

    pub fn has_failed(&self) -> bool {
        self.state().stage == Stage::Failed
    }

    pub fn is_ready_to_finish(&self) -> bool {
        let state = self.state();
        state.stage == Stage::Complete && state.bytes_missing == 0
    }

    /// Whether it has a temporary file that has been neither renamed nor removed.
    pub fn is_half_written(&self) -> bool {
        let state = self.state();
        state.inode.is_some() && matches!(state.stage, Stage::Growing | Stage::Complete)
    }

    pub fn temporary_name(&self, layout: &Layout) -> ByteString {
        layout.temporary_name(self.folder, &self.entry.name)
    }

    /// Waits until `len` bytes may be written at `offset`. ext4 lets one thread at a time write to a
    /// file, and the others had better sleep here than spin there. Other file systems may allow more.
    pub fn wait_for_turn(
        &self,
        handle: &File,
        offset: u64,
        len: u64,
    ) -> Option<MutexGuard<'_, ()>> {
        let takes_turns = *self.is_on_ext4.get_or_init(|| is_on_ext4(handle));
        if !takes_turns {
            return None;
        }
        if let Ok(turn) = self.turn.try_lock() {
            return Some(turn);
        }
        // This part of a write needs no turn, so it can fill the wait.
        prepare_pages(handle, offset, len);
        Some(lock(&self.turn))
    }

    /// Opens its temporary file, which is made on first use.
    pub fn open(&self, layout: &Layout, cursor: &mut Cursor) -> io::Result<File> {
        let folder = cursor.go(layout, self.folder)?;
        let temporary = self.temporary_name(layout);
        let mut state = self.state();
        if state.stage == Stage::Failed {
            return Err(io::Error::other("it has been given up"));
        }
        if let Some(inode) = state.inode {
            drop(state);
            return nodes::reopen_file(folder, &temporary, inode);
        }
        let file = nodes::create_file(folder, &temporary)?;
        state.inode = Some(Status::of(&file)?.identity.inode);
        Ok(file)
    }
}

/// Files, and a window with their chunks. A chunk's output is the position of its file in `files`.
#[derive(Default)]
pub(super) struct Batch {
    pub files: Vec<PendingFile>,
    chunks: ChunkWindow,
    files_weight: usize,
    /// Whether the last file is between `begin_file` and `end_file`.
    is_inside_file: bool,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.files_weight + self.chunks.weight() >= memory::RESTORE_BATCH
    }

    pub fn begin_file(&mut self, PlannedItem { folder, entry, existing }: PlannedItem) {
        self.files_weight += entry.weight() + size_of::<PendingFile>() - size_of::<Entry>();
        let state = Mutex::new(FileState { stage: Stage::Growing, bytes_missing: 0, inode: None });
        self.files.push(PendingFile {
            folder,
            entry,
            replaces: existing.is_some(),
            state,
            is_on_ext4: OnceLock::new(),
            turn: Mutex::default(),
        });
        self.is_inside_file = true;
    }

    /// The file that was begun last.
    pub fn current(&self) -> &PendingFile {
        self.files.last().expect("a file has been begun")
    }

    /// Adds a chunk that belongs at `offset` in the current file.
    pub fn add_chunk(&mut self, id: ChunkId, offset: u64, len: u64) {
        let output = self.files.len() as u32 - 1;
        self.chunks.want(id, len, Destination { output, offset });
        self.current().state().bytes_missing += len;
    }

    pub fn end_file(&mut self) {
        self.is_inside_file = false;
        let mut state = self.current().state();
        if state.stage == Stage::Growing {
            state.stage = Stage::Complete;
        }
    }

    pub fn take_chunks(&mut self) -> ChunkWindow {
        std::mem::take(&mut self.chunks)
    }

    /// Empties the batch, but for a file to which chunks are still being added.
    pub fn drop_ended_files(&mut self) {
        let current = if self.is_inside_file { self.files.pop() } else { None };
        self.files = Vec::from_iter(current);
        self.files_weight = 0;
    }
}
