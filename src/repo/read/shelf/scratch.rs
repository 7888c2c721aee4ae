//! A file without a name, for file data that does not fit in memory.
//!
//! What it holds is sealed under a key that only this process has. So no content reaches the disk
//! in the clear, and a fault of the disk is noticed.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, Weak};

use bytes::Bytes;

use crate::repo::cache::free_bytes;
use crate::repo::keys::crypto::{Purpose, Sealer, Secret, TAG_LEN, random_bytes};
use crate::runtime::parallel::lock;
use crate::sys::punch_hole;

const LARGEST_USE: u64 = 4 << 30;
/// It takes at most one in this many of the bytes that are free on its disk.
const SHARE_OF_FREE_SPACE: u64 = 8;
/// Space is taken from the disk, and given back, in multiples of this.
const SEGMENT_BYTES: u64 = 1 << 20;

struct Disk {
    file: File,
    /// The bytes of the segments that have not been given back.
    used: AtomicU64,
}

/// A part of the file, which is given back when its last stretch is dropped.
struct Segment {
    disk: Arc<Disk>,
    start: u64,
    len: u64,
}

impl Drop for Segment {
    fn drop(&mut self) {
        if punch_hole(&self.disk.file, self.start, self.len).is_ok() {
            self.disk.used.fetch_sub(self.len, Ordering::Relaxed);
        }
    }
}

/// Where one sealed piece is.
pub(in crate::repo::read) struct Stretch {
    segment: Arc<Segment>,
    start_in_segment: u32,
    len: u32,
}

impl Stretch {
    fn offset(&self) -> u64 {
        self.segment.start + u64::from(self.start_in_segment)
    }
}

/// Where the next piece goes. No offset is used twice, so each can serve as a nonce.
#[derive(Default)]
struct Tail {
    segment: Weak<Segment>,
    offset: u64,
    /// Where that segment ends.
    end: u64,
    /// Whether a write has failed, after which none is tried.
    is_closed: bool,
}

pub(super) struct ScratchFile {
    folder: PathBuf,
    disk: Arc<Disk>,
    sealer: Sealer,
    tail: Mutex<Tail>,
}

/// `/tmp` is often in memory, so it is not the default.
fn temporary_folder() -> PathBuf {
    std::env::var_os("TMPDIR").map_or_else(|| "/var/tmp".into(), PathBuf::from)
}

impl ScratchFile {
    /// Makes it in `folder` or, without one, in the temporary folder.
    pub fn create(folder: Option<PathBuf>) -> Option<Self> {
        let folder = folder.unwrap_or_else(temporary_folder);
        let file = tempfile::tempfile_in(&folder).ok()?;
        let key = Secret::new(random_bytes().ok()?);
        Some(Self {
            folder,
            disk: Arc::new(Disk { file, used: AtomicU64::new(0) }),
            sealer: Sealer::encrypting(&key),
            tail: Mutex::default(),
        })
    }

    /// The most that it may hold, if `other_bytes` are about to be written to its disk too.
    pub fn limit(&self, other_bytes: u64) -> u64 {
        let free = free_bytes(&self.folder).saturating_add(self.disk.used.load(Ordering::Relaxed));
        LARGEST_USE.min(free.saturating_sub(other_bytes) / SHARE_OF_FREE_SPACE)
    }

    fn allocate(&self, len: u32) -> Option<Stretch> {
        let mut tail = lock(&self.tail);
        if tail.is_closed {
            return None;
        }
        let segment = match tail.segment.upgrade() {
            Some(segment) if tail.offset + u64::from(len) <= tail.end => segment,
            _ => self.add_segment(&mut tail, u64::from(len).next_multiple_of(SEGMENT_BYTES))?,
        };
        let start_in_segment = (tail.offset - segment.start) as u32;
        tail.offset += u64::from(len);
        Some(Stretch { segment, start_in_segment, len })
    }

    fn add_segment(&self, tail: &mut Tail, len: u64) -> Option<Arc<Segment>> {
        if self.disk.used.load(Ordering::Relaxed) + len > self.limit(0) {
            return None;
        }
        self.disk.used.fetch_add(len, Ordering::Relaxed);
        let segment = Arc::new(Segment { disk: self.disk.clone(), start: tail.end, len });
        tail.segment = Arc::downgrade(&segment);
        tail.offset = tail.end;
        tail.end += len;
        Some(segment)
    }

    /// Returns `None` if there is no room, or the disk fails.
    pub fn write(&self, piece: &[u8]) -> Option<Stretch> {
        let sealed_len = piece.len() + TAG_LEN;
        let stretch = self.allocate(u32::try_from(sealed_len).ok()?)?;
        let mut sealed = Vec::with_capacity(sealed_len);
        sealed.extend_from_slice(piece);
        let tag = self.sealer.seal(Purpose::DataFrame, stretch.offset(), &mut sealed).ok()?;
        sealed.extend(tag);
        if self.disk.file.write_all_at(&sealed, stretch.offset()).is_err() {
            lock(&self.tail).is_closed = true;
            return None;
        }
        Some(stretch)
    }

    /// Returns `None` unless the disk gives back what was written.
    pub fn read(&self, stretch: &Stretch) -> Option<Bytes> {
        let mut bytes = vec![0; stretch.len as usize];
        self.disk.file.read_exact_at(&mut bytes, stretch.offset()).ok()?;
        let len = self.sealer.open(Purpose::DataFrame, stretch.offset(), &mut bytes).ok()?.len();
        bytes.truncate(len);
        Some(bytes.into())
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::MetadataExt;

    use super::*;

    #[test]
    fn pieces_are_sealed_and_a_changed_one_is_refused() {
        let scratch = ScratchFile::create(None).unwrap();
        let piece = b"a secret that must not reach the disk";
        let first = scratch.write(piece).unwrap();
        let second = scratch.write(piece).unwrap();
        let mut on_disk = vec![0; (first.len + second.len) as usize];
        scratch.disk.file.read_exact_at(&mut on_disk, 0).unwrap();
        assert!(!on_disk.windows(6).any(|window| window == b"secret"));
        assert_ne!(on_disk[..8], on_disk[first.len as usize..][..8]);

        scratch.disk.file.write_all_at(&[!on_disk[3]], 3).unwrap();
        assert!(scratch.read(&first).is_none());
        assert_eq!(scratch.read(&second).unwrap(), piece[..]);
    }

    #[test]
    fn the_disk_gets_back_the_room_of_dropped_pieces() {
        let scratch = ScratchFile::create(None).unwrap();
        let piece = vec![7; 300 << 10];
        let mut stretches: Vec<Stretch> = (0..20).map(|_| scratch.write(&piece).unwrap()).collect();
        let last = stretches.pop().unwrap();
        drop(stretches);
        assert_eq!(scratch.disk.used.load(Ordering::Relaxed), SEGMENT_BYTES);
        assert!(scratch.disk.file.metadata().unwrap().blocks() * 512 <= SEGMENT_BYTES);
        assert!(scratch.read(&last).unwrap() == piece);
    }
}
