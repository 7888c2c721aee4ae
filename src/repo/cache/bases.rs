//! Keeps the frames of bases that have come from a remote store, since the next backup mostly wants
//! the same ones.
//!
//! Each is a file with the frame's sealed bytes, so its tag tells whether it is intact. Only the
//! making of deltas and prune's trial read them, and only for packs that the store lists.

use std::cmp::Reverse;
use std::fs::{self, File};
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use foldhash::HashSet;

use super::make_private_folder;
use crate::repo::{Frame, FrameKey, PackId};
use crate::runtime::parallel::lock;

/// A frame that no backup has used for this long goes. It outlasts a monthly job.
const UNUSED_FOR: Duration = Duration::from_secs(35 * 86_400);
/// A frame counts as at least this large, which bounds the number of files.
const LEAST_WEIGHT: u64 = 16 << 10;
/// One run takes at most one in this many of the bytes that are free on the disk.
const SHARE_OF_FREE_SPACE: u64 = 4;

struct KeptFrames {
    keys: HashSet<FrameKey>,
    /// How many more bytes may be added.
    room: u64,
}

/// The frames of bases on this machine's disk.
///
/// Once it is full, it takes no more. A backup goes through its bases in the same order each night, so
/// a cache that dropped the oldest would drop each frame just before it is wanted.
pub struct BaseCache {
    folder: PathBuf,
    kept: Mutex<KeptFrames>,
}

struct FrameFile {
    key: FrameKey,
    path: PathBuf,
    weight: u64,
    last_used: SystemTime,
}

fn frame_files(folder: &Path) -> impl Iterator<Item = FrameFile> {
    fs::read_dir(folder).into_iter().flatten().flatten().filter_map(|entry| {
        let name = entry.file_name();
        let (pack, ordinal) = name.to_str()?.split_once('-')?;
        let metadata = entry.metadata().ok()?;
        Some(FrameFile {
            key: FrameKey { pack: PackId::parse(pack)?, ordinal: ordinal.parse().ok()? },
            path: entry.path(),
            weight: metadata.len().max(LEAST_WEIGHT),
            last_used: metadata.modified().ok()?,
        })
    })
}

/// How much room the disk of a folder has; none if it does not tell.
pub fn free_bytes(folder: &Path) -> u64 {
    rustix::fs::statvfs(folder).map_or(0, |disk| disk.f_bavail.saturating_mul(disk.f_frsize))
}

impl BaseCache {
    /// Drops the frames that have long been unused, and those that were used least recently until the
    /// rest are within `limit`.
    pub fn open(folder: PathBuf, limit: u64) -> Self {
        let _ = make_private_folder(&folder);
        let mut files: Vec<FrameFile> = frame_files(&folder).collect();
        files.sort_by_key(|file| Reverse(file.last_used));
        let mut kept = KeptFrames { keys: HashSet::default(), room: limit };
        for file in files {
            let is_stale = file.last_used.elapsed().is_ok_and(|age| age > UNUSED_FOR);
            if is_stale || file.weight > kept.room {
                let _ = fs::remove_file(file.path);
            } else {
                kept.room -= file.weight;
                kept.keys.insert(file.key);
            }
        }
        kept.room = kept.room.min(free_bytes(&folder) / SHARE_OF_FREE_SPACE);
        Self { folder, kept: Mutex::new(kept) }
    }

    /// The cache as the backups have left it, for one who does not know their limit. It takes no more.
    pub fn as_it_is(folder: PathBuf) -> Self {
        let keys = frame_files(&folder).map(|file| file.key).collect();
        Self { folder, kept: Mutex::new(KeptFrames { keys, room: 0 }) }
    }

    /// Drops the frames in `folder` whose packs the store no longer lists.
    pub(super) fn drop_unlisted(folder: &Path, is_listed: impl Fn(PackId) -> bool) {
        for file in frame_files(folder).filter(|file| !is_listed(file.key.pack)) {
            let _ = fs::remove_file(file.path);
        }
    }

    fn path(&self, key: FrameKey) -> PathBuf {
        self.folder.join(format!("{}-{}", key.pack, key.ordinal))
    }

    pub fn has(&self, key: FrameKey) -> bool {
        lock(&self.kept).keys.contains(&key)
    }

    /// What is kept of a frame. It is not yet checked.
    pub fn read(&self, frame: &Frame) -> Option<Vec<u8>> {
        let mut file = File::open(self.path(frame.key())).ok()?;
        let mut stored = vec![0; frame.stored_len as usize];
        file.read_exact(&mut stored).ok()?;
        let _ = file.set_modified(SystemTime::now());
        Some(stored)
    }

    /// Keeps a frame if there is room. It is not synced, since a torn one fails its check.
    pub fn keep(&self, key: FrameKey, stored: &[u8]) {
        let weight = (stored.len() as u64).max(LEAST_WEIGHT);
        let mut kept = lock(&self.kept);
        let Some(room) = kept.room.checked_sub(weight) else { return };
        kept.room = room;
        drop(kept);
        if fs::write(self.path(key), stored).is_ok() {
            lock(&self.kept).keys.insert(key);
        } else {
            self.discard(key);
        }
    }

    pub fn discard(&self, key: FrameKey) {
        lock(&self.kept).keys.remove(&key);
        let _ = fs::remove_file(self.path(key));
    }
}
