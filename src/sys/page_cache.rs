//! Leaves the page cache as a backup found it. Data that is read once would otherwise push out what
//! the machine's real work needs.

use std::collections::VecDeque;
use std::fs::File;
use std::num::NonZeroU64;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicU64, Ordering};

use nix::sys::resource::{UsageWho, getrusage};
use rustix::fs::{Advice, Mode, OFlags, fadvise};

use super::Status;

/// The cache is examined and cleared in steps of this many bytes. It is a multiple of the largest
/// unit in which Linux caches a file, since a unit is dropped only as a whole.
const STEP: u64 = 16 << 20;
/// The cache is examined this far ahead of the reads, which is further than the kernel reads ahead.
const DISTANCE: u64 = 4 * STEP;

/// The latest device on which [`cached_page_count`] has been seen to count. There, a count of none
/// can be believed, which saves three system calls for each small file.
static COUNTING_DEVICE: AtomicU64 = AtomicU64::new(u64::MAX);

/// The parts of a file that were not cached before it was read. They are dropped afterwards.
pub struct CacheFootprint<'a> {
    file: &'a File,
    size: u64,
    device: u64,
    examined_until: u64,
    /// In order. None crosses from one step into the next.
    uncached: VecDeque<Range<u64>>,
}

impl<'a> CacheFootprint<'a> {
    /// For a file that is going to be read from its start to its end.
    pub fn new(file: &'a File, status: &Status) -> Self {
        let mut footprint = Self {
            file,
            size: status.size,
            device: status.identity.device,
            examined_until: 0,
            uncached: VecDeque::new(),
        };
        footprint.advance_to(0);
        footprint
    }

    /// Says that all before `offset` has been read or skipped, and that reading goes on there.
    pub fn advance_to(&mut self, offset: u64) {
        let step_start = offset - offset % STEP;
        while let Some(range) = self.uncached.pop_front_if(|range| range.end <= step_start) {
            evict(self.file, range);
        }
        self.examined_until = self.examined_until.max(step_start);
        while self.examined_until < self.size.min(offset.saturating_add(DISTANCE)) {
            let len = STEP.min(self.size - self.examined_until);
            self.examine(self.examined_until, len);
            self.examined_until += len;
        }
    }

    /// Whether all was cached, from around the latest offset to as far as has been examined.
    pub fn is_empty(&self) -> bool {
        self.uncached.is_empty()
    }

    fn is_on_counting_device(&self) -> bool {
        COUNTING_DEVICE.load(Ordering::Relaxed) == self.device
    }

    fn examine(&mut self, start: u64, len: u64) {
        let page_size = rustix::param::page_size() as u64;
        let page_count = len.div_ceil(page_size);
        match cached_page_count(self.file, start, len) {
            Some(count) if count == page_count => return,
            Some(0) if self.is_on_counting_device() => {
                return self.uncached.push_back(start..start + page_count * page_size);
            }
            _ => {}
        }
        // Where the kernel does not tell, nothing is dropped.
        let pages = cached_pages(self.file, start, len, page_size).unwrap_or_default();
        let is_cached = |page: &u8| page & 1 == 1;
        let mut offset = start;
        for alike in pages.chunk_by(|one, next| is_cached(one) == is_cached(next)) {
            let end = offset + alike.len() as u64 * page_size;
            if !is_cached(&alike[0]) {
                self.uncached.push_back(offset..end);
            }
            offset = end;
        }
    }
}

impl Drop for CacheFootprint<'_> {
    fn drop(&mut self) {
        while let Some(range) = self.uncached.pop_front() {
            // It has just been read, so its pages are there to be counted.
            if !self.is_on_counting_device()
                && cached_page_count(self.file, range.start, range.end - range.start) > Some(0)
            {
                COUNTING_DEVICE.store(self.device, Ordering::Relaxed);
            }
            evict(self.file, range);
        }
    }
}

/// The same for a file of a few MiB that is read in any order, and is not kept open.
pub struct PathFootprint {
    path: PathBuf,
    uncached: VecDeque<Range<u64>>,
}

impl PathFootprint {
    pub fn new(path: PathBuf) -> Self {
        let mut uncached = VecDeque::new();
        if let Some(file) = open(&path)
            && let Ok(status) = Status::of(&file)
        {
            uncached = std::mem::take(&mut CacheFootprint::new(&file, &status).uncached);
        }
        Self { path, uncached }
    }
}

impl Drop for PathFootprint {
    fn drop(&mut self) {
        if !self.uncached.is_empty()
            && let Some(file) = open(&self.path)
        {
            self.uncached.drain(..).for_each(|range| evict(&file, range));
        }
    }
}

/// Drops all of a file that has been synced.
pub fn evict_file(path: &Path) {
    if let Some(file) = open(path) {
        evict_all(&file);
    }
}

/// The same for one that is open, so that the next read shows what the disk has.
pub fn evict_all(file: &File) {
    let _ = fadvise(file, 0, None, Advice::DontNeed);
}

/// How much this process has had to read from disks and shares, because it was not cached.
pub fn uncached_bytes_read() -> u64 {
    let blocks = getrusage(UsageWho::RUSAGE_SELF).map_or(0, |usage| usage.block_reads());
    u64::try_from(blocks).unwrap_or(0).saturating_mul(512)
}

/// A failure, here and in [`evict`], only leaves the pages where they are.
fn open(path: &Path) -> Option<File> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    rustix::fs::open(path, flags, Mode::empty()).ok().map(File::from)
}

fn evict(file: &File, range: Range<u64>) {
    let len = NonZeroU64::new(range.end - range.start);
    let _ = fadvise(file, range.start, len, Advice::DontNeed);
}

/// How many pages of a range are cached, from `cachestat` in Linux 6.5 and later. It is quicker than
/// [`cached_pages`], but counts none on overlayfs.
#[allow(unsafe_code)]
fn cached_page_count(file: &File, start: u64, len: u64) -> Option<u64> {
    /// The same on all architectures but Alpha and MIPS, where it is no valid number.
    const SYS_CACHESTAT: libc::c_long = 451;
    let range: [u64; 2] = [start, len];
    let mut counts = [0u64; 5];
    // SAFETY: the arrays have the layouts of the kernel's `cachestat_range` and `cachestat`.
    let result = unsafe {
        libc::syscall(SYS_CACHESTAT, file.as_raw_fd(), range.as_ptr(), counts.as_mut_ptr(), 0)
    };
    (result == 0).then_some(counts[0])
}

/// A byte for each page of a range, whose lowest bit says that the page is cached. For a file that
/// this user neither owns nor may write, Linux says so of every page.
#[allow(unsafe_code)]
fn cached_pages(file: &File, start: u64, len: u64, page_size: u64) -> Option<Vec<u8>> {
    let mut pages = vec![0; len.div_ceil(page_size) as usize];
    let start = libc::off_t::try_from(start).ok()?;
    let len = len as usize;
    // SAFETY: the mapping is new, is never accessed, and is removed again. `pages` has a byte for
    // each of its pages.
    let result = unsafe {
        let anywhere = std::ptr::null_mut();
        let mapping =
            libc::mmap(anywhere, len, libc::PROT_NONE, libc::MAP_PRIVATE, file.as_raw_fd(), start);
        if mapping == libc::MAP_FAILED {
            return None;
        }
        let result = libc::mincore(mapping, len, pages.as_mut_ptr());
        libc::munmap(mapping, len);
        result
    };
    (result == 0).then_some(pages)
}
