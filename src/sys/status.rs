//! What the kernel says of a file.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Stat, StatxFlags, StatxTimestamp, makedev};

use crate::common::Time;

/// What tells one file from all others on this machine.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Identity {
    pub device: u64,
    pub inode: u64,
}

/// The result of `stat`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Status {
    pub identity: Identity,
    pub kind: FileType,
    pub mode: u32,
    pub uid: u32,
    pub gid: u32,
    pub links: u64,
    pub size: u64,
    /// Whether it takes less room than its size, so that it may have holes.
    pub sparse: bool,
    pub mtime: Time,
    pub ctime: Time,
    pub rdev: u64,
    /// Whether this is a block device that is being read as if it were a regular file.
    pub is_device_content: bool,
}

impl From<Stat> for Status {
    // The fields' types differ between architectures.
    #[allow(clippy::unnecessary_cast)]
    fn from(stat: Stat) -> Self {
        Self {
            identity: Identity { device: stat.st_dev as u64, inode: stat.st_ino as u64 },
            kind: FileType::from_raw_mode(stat.st_mode),
            mode: stat.st_mode as u32 & 0o7777,
            uid: stat.st_uid,
            gid: stat.st_gid,
            links: stat.st_nlink as u64,
            size: stat.st_size as u64,
            sparse: (stat.st_blocks as u64).saturating_mul(512) < stat.st_size as u64,
            mtime: Time {
                seconds: stat.st_mtime as i64,
                nanoseconds: (stat.st_mtime_nsec as u32).min(999_999_999),
            },
            ctime: Time {
                seconds: stat.st_ctime as i64,
                nanoseconds: (stat.st_ctime_nsec as u32).min(999_999_999),
            },
            rdev: stat.st_rdev as u64,
            is_device_content: false,
        }
    }
}

impl Status {
    pub fn of(fd: impl AsFd) -> io::Result<Self> {
        Ok(rustix::fs::fstat(fd)?.into())
    }

    /// The status of `name` in `folder`. A link is not followed.
    pub fn at(folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<Self> {
        Ok(rustix::fs::statat(folder, name, AtFlags::SYMLINK_NOFOLLOW)?.into())
    }

    /// What the kernel remembers of `name` in `folder`, without asking a server that may be dead. The
    /// fields are zero if it was never told them.
    pub fn remembered(folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<Self> {
        Self::remembered_fields(folder, name, StatxFlags::BASIC_STATS)
    }

    /// The same where only the device counts.
    pub fn remembered_device(folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<Self> {
        Self::remembered_fields(folder, name, StatxFlags::empty())
    }

    fn remembered_fields(
        folder: BorrowedFd<'_>,
        name: &[u8],
        wanted: StatxFlags,
    ) -> io::Result<Self> {
        let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::NO_AUTOMOUNT | AtFlags::STATX_DONT_SYNC;
        let status = rustix::fs::statx(folder, name, flags, wanted)?;
        let device = makedev(status.stx_dev_major, status.stx_dev_minor);
        Ok(Self {
            identity: Identity { device, inode: status.stx_ino },
            kind: FileType::from_raw_mode(status.stx_mode.into()),
            mode: u32::from(status.stx_mode) & 0o7777,
            uid: status.stx_uid,
            gid: status.stx_gid,
            links: status.stx_nlink.into(),
            size: status.stx_size,
            sparse: status.stx_blocks.saturating_mul(512) < status.stx_size,
            mtime: time_of(status.stx_mtime),
            ctime: time_of(status.stx_ctime),
            rdev: makedev(status.stx_rdev_major, status.stx_rdev_minor),
            is_device_content: false,
        })
    }

    pub fn following(path: &Path) -> io::Result<Self> {
        Ok(rustix::fs::stat(path)?.into())
    }

    pub fn is_folder(&self) -> bool {
        self.kind == FileType::Directory
    }

    pub fn is_file(&self) -> bool {
        self.kind == FileType::RegularFile
    }

    /// Whether nothing has been written between the two.
    pub fn same_version(&self, other: &Self) -> bool {
        (self.identity, self.size, self.mtime, self.ctime)
            == (other.identity, other.size, other.mtime, other.ctime)
    }
}

/// When `name` in `folder` was made, if the file system tells. An empty name is `folder` itself.
pub fn birth_time(folder: BorrowedFd<'_>, name: &[u8]) -> Option<Time> {
    let flags = AtFlags::SYMLINK_NOFOLLOW | AtFlags::EMPTY_PATH;
    let status = rustix::fs::statx(folder, name, flags, StatxFlags::BTIME).ok()?;
    let is_known = StatxFlags::from_bits_retain(status.stx_mask).contains(StatxFlags::BTIME)
        && status.stx_btime.tv_sec > 0;
    is_known.then(|| time_of(status.stx_btime))
}

fn time_of(stamp: StatxTimestamp) -> Time {
    Time { seconds: stamp.tv_sec, nanoseconds: stamp.tv_nsec.min(999_999_999) }
}
