//! The plan for a batch of files: which chunks of which frames go where.

use std::fs::File;
use std::io;
use std::sync::Mutex;

use foldhash::HashMap;

use super::layout::{Cursor, Layout};
use super::nodes;
use crate::common::Text;
use crate::fs::Status;
use crate::repo::{FrameKey, Place};
use crate::runtime::parallel::lock;
use crate::snapshot::Entry;

/// The plan is carried out whenever it has grown to this many bytes, so memory stays flat. That is
/// some 300,000 small files, or two million separate runs of chunks.
const LARGEST_PLAN: usize = 112 << 20;

/// Chunks that follow one another both in a frame and in a file.
pub(super) struct Run {
    pub offset: u64,
    pub file: u32,
    pub first: u32,
    pub count: u32,
    pub len: u32,
}

#[derive(Default)]
pub(super) struct Progress {
    /// Of its temporary file, once that exists.
    pub inode: Option<u64>,
    /// Runs still to write, plus one while the planner may add more.
    pub waiting_for: u32,
    /// A planned frame did not deliver, so the file is to be fetched chunk by chunk.
    pub retry: bool,
    /// Renamed into place, or given up.
    pub ended: bool,
    pub failed: bool,
}

pub(super) struct PendingFile {
    pub folder: usize,
    pub entry: Entry,
    /// Whether something has its name, so that it must be on the disk before it takes over.
    pub replaces: bool,
    pub progress: Mutex<Progress>,
}

impl PendingFile {
    pub fn temporary_name(&self, layout: &Layout) -> Text {
        layout.temporary_name(self.folder, &self.entry.name)
    }

    /// Its temporary file, made on first use.
    pub fn open(&self, layout: &Layout, cursor: &mut Cursor) -> io::Result<File> {
        let folder = cursor.go(layout, self.folder)?;
        let temporary = self.temporary_name(layout);
        let mut progress = lock(&self.progress);
        if let Some(inode) = progress.inode {
            drop(progress);
            return nodes::reopen_file(folder, &temporary, inode);
        }
        let file = nodes::create_file(folder, &temporary)?;
        progress.inode = Some(Status::of(&file)?.identity.inode);
        Ok(file)
    }
}

#[derive(Default)]
pub(super) struct Window {
    pub files: Vec<PendingFile>,
    /// In the order of first use.
    pub frames: Vec<(FrameKey, Vec<Run>)>,
    positions: HashMap<FrameKey, usize>,
    weight: usize,
}

impl Window {
    pub fn is_full(&self) -> bool {
        self.weight >= LARGEST_PLAN
    }

    pub fn begin_file(&mut self, folder: usize, entry: Entry, replaces: bool) {
        self.weight += size_of::<PendingFile>() + 64 + entry.name.len();
        self.weight += entry.file().map_or(0, |content| size_of_val(&content.extents[..]));
        self.weight += entry
            .xattrs
            .iter()
            .map(|xattr| 96 + xattr.name.len() + xattr.value.len())
            .sum::<usize>();
        let progress = Mutex::new(Progress { waiting_for: 1, ..Progress::default() });
        self.files.push(PendingFile { folder, entry, replaces, progress });
    }

    /// The file that is being planned.
    pub fn current(&self) -> &PendingFile {
        self.files.last().expect("a file has been begun")
    }

    pub fn add_chunk(&mut self, place: &Place, offset: u64) {
        let (file, len) = (self.files.len() as u32 - 1, place.entry().len);
        let position = *self.positions.entry(place.frame.key()).or_insert_with(|| {
            self.weight += 256;
            self.frames.push((place.frame.key(), Vec::new()));
            self.frames.len() - 1
        });
        let runs = &mut self.frames[position].1;
        match runs.last_mut() {
            Some(run)
                if (run.file, run.first + run.count, run.offset + u64::from(run.len))
                    == (file, place.at, offset) =>
            {
                (run.count, run.len) = (run.count + 1, run.len + len);
            }
            _ => {
                runs.push(Run { offset, file, first: place.at, count: 1, len });
                // Twice, for the room that a growing list keeps spare.
                self.weight += 2 * size_of::<Run>();
                lock(&self.current().progress).waiting_for += 1;
            }
        }
    }

    pub fn end_file(&mut self) {
        lock(&self.current().progress).waiting_for -= 1;
    }

    /// Empties the window, but for a file that is still being planned.
    pub fn clear(&mut self) {
        let unfinished = self.files.pop_if(|file| lock(&file.progress).waiting_for > 0);
        *self = Self { files: unfinished.into_iter().collect(), ..Self::default() };
    }
}
