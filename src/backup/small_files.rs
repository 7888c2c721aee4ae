//! Reads small files on other threads, before their turn has come.
//!
//! Only the plain case is handled here. A file that changes, has holes or fails is left for `file`
//! to read again when its turn comes.

use std::collections::VecDeque;
use std::ops::Range;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::Bytes;

use super::blocks::{ReadAt, next_data};
use super::file::FedFile;
use crate::chunker::Chunker;
use crate::common::ByteString;
use crate::error::Result;
use crate::fs::{ItemHandle, ReadConcurrency, ScannedItem, WaitWatch, chattr};
use crate::ingest::{Block, BlockPool, Feed};
use crate::runtime::{Cancel, Pending, Workers, memory};
use crate::snapshot::{Body, Content, Flags, Xattr};
use crate::sys::page_cache::CacheFootprint;
use crate::sys::{Handle, Status};

/// About this many files are asked for at once. Each thread reads its share of them into one block,
/// so that cached files cost few hand-overs.
const FILES_UNDER_WAY: usize = 1024;
/// After this many groups in a row without a wait, the files are taken to be cached.
const GROUPS_THAT_SHOW_A_CACHE: usize = 2;

/// A file that has been read whole, and did not change meanwhile.
struct SmallFile {
    status: Status,
    xattrs: Vec<Xattr>,
    flags: Flags,
    /// Where its chunks are in its group's data.
    chunks: Vec<Range<usize>>,
}

/// What has come of the files that one thread was given.
#[derive(Default)]
struct Group {
    data: Bytes,
    files: VecDeque<Option<SmallFile>>,
}

fn read_file(handle: &ItemHandle, block: &mut Block, chunker: &Chunker) -> Option<SmallFile> {
    let (file, status) = handle.open_file().ok()?;
    let size = usize::try_from(status.size).ok().filter(|&size| size <= block.room())?;
    if next_data(&file, &status, 0) != (0..status.size) {
        return None;
    }
    let xattrs = Handle::Open(file.as_fd()).xattrs().ok()?;
    let flags = chattr::flags_of(&file, &status);
    let mut start = block.data().len();
    let _footprint = CacheFootprint::new(&file, &status);
    let count = block.fill(&mut ReadAt { file: &file, offset: 0 }, size).ok()?;
    // Some files hold more than they claim.
    let has_ended = count == size && file.read_at(&mut [0], status.size).ok()? == 0;
    if !has_ended || !Status::of(&file).ok()?.same_version(&status) {
        return None;
    }
    let mut chunks = Vec::new();
    for chunk in chunker.chunks(&block.data()[start..]) {
        chunks.push(start..start + chunk.len());
        start += chunk.len();
    }
    Some(SmallFile { status, xattrs, flags, chunks })
}

/// All that a thread needs to read a group.
struct GroupReader {
    blocks: BlockPool,
    chunker: Chunker,
    cancel: Cancel,
    waits: WaitWatch,
}

impl GroupReader {
    fn read(&self, handles: Vec<ItemHandle>) -> Result<Group> {
        let mut block = self.blocks.take();
        let mut files = VecDeque::with_capacity(handles.len());
        for handle in handles {
            self.cancel.check()?;
            files.push_back(read_file(&handle, &mut block, &self.chunker));
        }
        Ok(Group { data: block.share(), files })
    }
}

/// The small files that have been asked for. They must be fed or skipped in the same order.
pub(super) struct SmallFiles<'a> {
    readers: &'a Workers<'static>,
    reader: Arc<GroupReader>,
    threads: usize,
    /// The files of the group that no thread has been given yet, and their size.
    gathered: Vec<ItemHandle>,
    gathered_bytes: u64,
    under_way: VecDeque<Pending<Result<Group>>>,
    /// The group whose turn it is.
    current: Group,
}

impl<'a> SmallFiles<'a> {
    pub fn new(
        readers: &'a Workers<'static>,
        concurrency: &ReadConcurrency,
        feed: &Feed<'_>,
        cancel: Cancel,
    ) -> Self {
        let reader = GroupReader {
            blocks: feed.blocks().clone(),
            chunker: feed.chunker(),
            cancel,
            waits: concurrency.wait_watch(GROUPS_THAT_SHOW_A_CACHE),
        };
        Self {
            readers,
            reader: Arc::new(reader),
            threads: concurrency.threads().max(1),
            gathered: Vec::new(),
            gathered_bytes: 0,
            under_way: VecDeque::new(),
            current: Group::default(),
        }
    }

    pub fn is_small(&self, status: &Status) -> bool {
        status.size <= self.reader.blocks.capacity() as u64 && !status.is_device_content
    }

    /// Asks for a small file to be read.
    pub fn request(&mut self, item: &ScannedItem) {
        let fits = self.gathered_bytes + item.status.size <= self.reader.blocks.capacity() as u64;
        if !fits || self.gathered.len() >= FILES_UNDER_WAY / self.threads {
            self.start_group();
        }
        self.gathered.push(item.handle.clone());
        self.gathered_bytes += item.status.size;
    }

    /// Has the files that have been gathered read: by a thread or, if that gains nothing, at once.
    pub fn start_group(&mut self) {
        if self.gathered.is_empty() {
            return;
        }
        let handles = std::mem::take(&mut self.gathered);
        self.gathered_bytes = 0;
        let reader = self.reader.clone();
        let read = move || reader.waits.watch(|| reader.read(handles));
        let group = if self.reader.waits.is_worth_threads() {
            self.readers.run(read)
        } else {
            Pending::ready(read())
        };
        self.under_way.push_back(group);
    }

    /// Whether another group should be started before the next one is fed.
    pub fn wants_more(&self) -> bool {
        if !self.reader.waits.is_worth_threads() {
            return self.under_way.is_empty();
        }
        self.under_way.len() * self.reader.blocks.capacity()
            < memory::SMALL_FILES_PER_THREAD * self.threads
    }

    /// Whether the next file can be had without waiting.
    pub fn has_next(&self) -> bool {
        !self.current.files.is_empty()
    }

    /// The next file that was asked for, unless it has to be read again.
    pub fn next(&mut self, feed: &mut Feed<'_>) -> Result<Option<ReadFile>> {
        if !self.has_next() {
            if self.under_way.is_empty() {
                self.start_group();
            }
            feed.send()?;
            if let Some(group) = self.under_way.pop_front() {
                self.current = group.wait()??;
            }
        }
        let file = self.current.files.pop_front().flatten();
        Ok(file.map(|file| ReadFile { file, data: self.current.data.clone() }))
    }
}

/// A small file whose turn has come.
pub(super) struct ReadFile {
    file: SmallFile,
    /// That of its group.
    data: Bytes,
}

impl ReadFile {
    pub fn status(&self) -> &Status {
        &self.file.status
    }

    pub fn feed(self, feed: &mut Feed<'_>, name: &ByteString) -> FedFile {
        let SmallFile { status, xattrs, flags, chunks } = self.file;
        for range in chunks {
            feed.chunk(self.data.slice(range));
        }
        let mut entry = status.entry(name.clone(), Body::File(Content::default()));
        entry.xattrs = xattrs;
        entry.flags.set(flags);
        FedFile { entry, status, flaw: None }
    }
}
