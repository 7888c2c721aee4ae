//! The files that are being written together, and the chunks that they wait for.

use std::fs::File;
use std::io;
use std::sync::{Mutex, MutexGuard, OnceLock};

use super::in_place::{Shape, take_over};
use crate::common::ByteString;
use crate::fs::chattr::{self, Unprotected};
use crate::repo::{ChunkId, ChunkWindow, Destination, SegmentOrder};
use crate::restore::job::Job;
use crate::restore::output::Output;
use crate::restore::plan::PlannedItem;
use crate::restore::target::{Cursor, FolderNumber, Layout, nodes};
use crate::runtime::memory;
use crate::runtime::parallel::lock;
use crate::snapshot::{Entry, Flags};
use crate::sys::{Identity, Status, is_on_ext4, prepare_pages};

/// A smaller file is started anew after an interruption.
const SMALLEST_RESUMABLE: u64 = 16 << 20;
/// The most files that one batch keeps open to hold their locks.
const MOST_LOCKS: usize = 256;

pub(super) fn is_resumable(entry: &Entry) -> bool {
    entry.size() >= SMALLEST_RESUMABLE
}

/// Where a file's content is written.
pub(super) enum Site {
    /// A new file under the temporary name.
    Temporary { why_not_in_place: Option<&'static str> },
    /// What a stopped restore has left under that name. It has been locked.
    Leftover { file: File, why_not_in_place: Option<&'static str> },
    /// The file that has the real name. It has been locked.
    InPlace { file: File, identity: Identity, unprotected: Option<Unprotected> },
}

impl Site {
    pub const NEW: Self = Self::Temporary { why_not_in_place: None };

    pub fn has_old_content(&self) -> bool {
        !matches!(self, Self::Temporary { .. })
    }

    /// Why `--in-place` does not apply to the file that is there.
    pub fn why_not_in_place(&self) -> Option<&'static str> {
        match self {
            Self::Temporary { why_not_in_place } | Self::Leftover { why_not_in_place, .. } => {
                *why_not_in_place
            }
            Self::InPlace { .. } => None,
        }
    }
}

/// How far the writing of a file has come.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    /// More chunks may be added.
    Growing,
    /// All its chunks are known.
    Complete,
    /// It is whole, and has its real name.
    Finished,
    /// It has been given up, and that has been reported.
    Failed,
}

/// How far a file has come.
pub(super) struct FileState {
    pub stage: Stage,
    /// The bytes of its chunks that are still to be written.
    pub bytes_missing: u64,
    /// The inode number of its site, once that has been opened.
    inode: Option<u64>,
    /// Keeps other restores from taking a new temporary file for a leftover.
    pub lock: Option<File>,
    /// For a file that is changed in place, once that has begun.
    pub shape_before: Option<Box<Shape>>,
}

/// A regular file of the batch. Several threads may write to it at once.
pub(super) struct PendingFile {
    pub folder: FolderNumber,
    pub entry: Entry,
    /// Whether something has its name, so that it must be on the disk before it takes over.
    pub replaces: bool,
    pub site: Site,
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

    pub fn has_ended(&self) -> bool {
        matches!(self.state().stage, Stage::Finished | Stage::Failed)
    }

    /// Whether its site has been opened, and it has been neither finished nor given up.
    pub fn is_half_written(&self) -> bool {
        !self.has_ended() && self.state().inode.is_some()
    }

    /// Removes its temporary file, if it has made or claimed one.
    pub fn remove_temporary(&self, layout: &Layout, cursor: &mut Cursor) {
        let mut state = self.state();
        let has_one = match self.site {
            Site::Temporary { .. } => state.inode.is_some(),
            Site::Leftover { .. } => true,
            Site::InPlace { .. } => false,
        };
        if has_one && let Ok(folder) = cursor.go(layout, self.folder) {
            nodes::abandon(folder, &self.temporary_name(layout));
        }
        // Its room is freed only when it is closed.
        state.lock = None;
    }

    /// Writes through a `handle` from [`open`](Self::open).
    pub fn output<'a>(&self, job: &'a Job<'a>, handle: &'a File) -> Output<'a> {
        Output { job, file: handle, has_old_content: self.site.has_old_content() }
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

    /// Opens its site, which is made or prepared on first use.
    pub fn open(&self, job: &Job<'_>, layout: &Layout, cursor: &mut Cursor) -> io::Result<File> {
        let folder = cursor.go(layout, self.folder)?;
        let temporary = self.temporary_name(layout);
        let mut state = self.state();
        if state.stage == Stage::Failed {
            return Err(io::Error::other("it has been given up"));
        }
        match (&self.site, state.inode) {
            (Site::InPlace { file, .. }, Some(_)) => file.try_clone(),
            (Site::InPlace { file, identity, .. }, None) => {
                state.inode = Some(identity.inode);
                job.mark_mixed(layout.path(self.folder, &self.entry.name));
                state.shape_before = Some(Box::new(take_over(file, &self.entry)?));
                file.try_clone()
            }
            (_, Some(inode)) => {
                drop(state);
                nodes::reopen_file(folder, &temporary, inode)
            }
            (Site::Leftover { file, .. }, None) => {
                let inode = Status::of(file)?.identity.inode;
                state.inode = Some(inode);
                nodes::reopen_file(folder, &temporary, inode)
            }
            (Site::Temporary { .. }, None) => {
                let file = nodes::create_file(folder, &temporary)?;
                // Only an empty file takes this flag. A failure shows when it gets its metadata.
                let _ = chattr::add_flags(&file, self.entry.flags.only(Flags::NO_COPY_ON_WRITE));
                state.inode = Some(Status::of(&file)?.identity.inode);
                if is_resumable(&self.entry) {
                    if nodes::is_claimed_by_another(&file) {
                        return Err(nodes::taken_by_another());
                    }
                    state.lock = Some(file.try_clone()?);
                }
                Ok(file)
            }
        }
    }
}

/// Files, and a window with their chunks. A chunk's output is the position of its file in `files`.
#[derive(Default)]
pub(super) struct Batch {
    pub files: Vec<PendingFile>,
    chunks: ChunkWindow,
    files_weight: usize,
    /// How many of the files are kept open.
    locks: usize,
    /// Whether the last file is between `begin_file` and `end_file`.
    is_inside_file: bool,
}

impl Batch {
    pub fn is_full(&self) -> bool {
        self.files_weight + self.chunks.weight() >= memory::RESTORE_BATCH
    }

    /// Whether another file would be one more than can be kept open.
    pub fn has_most_locks(&self, job: &Job<'_>) -> bool {
        self.locks > 0 && self.locks >= MOST_LOCKS.min(job.repository.context.spare_files() / 2)
    }

    pub fn begin_file(&mut self, PlannedItem { folder, entry, existing }: PlannedItem, site: Site) {
        self.locks += usize::from(site.has_old_content() || is_resumable(&entry));
        self.locks += usize::from(matches!(site, Site::InPlace { unprotected: Some(_), .. }));
        self.files_weight += entry.weight() + size_of::<PendingFile>() - size_of::<Entry>();
        let state = Mutex::new(FileState {
            stage: Stage::Growing,
            bytes_missing: 0,
            inode: None,
            lock: None,
            shape_before: None,
        });
        self.files.push(PendingFile {
            folder,
            entry,
            replaces: existing.is_some(),
            site,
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

    pub fn add_segment(&mut self, order: SegmentOrder, offset: u64) {
        let output = self.files.len() as u32 - 1;
        self.current().state().bytes_missing += u64::from(order.size);
        self.chunks.want_segment(order, Destination { output, offset });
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
        self.locks = self.files.len();
    }
}
