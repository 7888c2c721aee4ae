//! What the kernel says of a file, and the calls that every walk needs.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;

use rustix::fs::{
    AtFlags, Dir, FileType, Mode, OFlags, SeekFrom, Stat, StatxFlags, StatxTimestamp, makedev,
};
use rustix::io::Errno;

use crate::common::{ByteString, Time};
use crate::snapshot::{Body, Content, Entry, Flags};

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

    /// What the kernel remembers of `name` in `folder`, without asking a server that may be dead. Only
    /// the device and the `wanted` fields count, and those are zero if it was never told them.
    pub fn remembered(folder: BorrowedFd<'_>, name: &[u8], wanted: StatxFlags) -> io::Result<Self> {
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

    /// The body of what is at `name` in `folder`; a file's or folder's is still empty.
    pub fn body(&self, folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<Body> {
        let major = rustix::fs::major(self.rdev);
        let minor = rustix::fs::minor(self.rdev);
        Ok(match self.kind {
            FileType::RegularFile => Body::File(Content::default()),
            FileType::Directory => Body::Folder(Content::default()),
            FileType::Symlink => Body::Symlink(ByteString(
                rustix::fs::readlinkat(folder, name, Vec::new())?.into_bytes(),
            )),
            FileType::Fifo => Body::Fifo,
            FileType::Socket => Body::Socket,
            FileType::CharacterDevice => Body::CharDevice { major, minor },
            FileType::BlockDevice => Body::BlockDevice { major, minor },
            FileType::Unknown => return Err(io::Error::other("it is of an unknown type")),
        })
    }

    /// An entry without extended attributes.
    pub fn entry(&self, name: ByteString, body: Body) -> Entry {
        let is_file = self.is_file();
        Entry {
            name,
            mode: self.mode,
            uid: self.uid,
            gid: self.gid,
            mtime: self.mtime,
            ctime: if is_file { self.ctime } else { Time::default() },
            inode: if is_file { self.identity.inode } else { 0 },
            link_group: None,
            flags: Flags::default(),
            xattrs: Vec::new(),
            body,
            extensions: Vec::new(),
        }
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

/// A name from a folder's listing.
pub struct ListedName {
    pub text: ByteString,
    /// `None` where the file system does not say.
    pub is_folder: Option<bool>,
    /// Likewise.
    pub inode: Option<u64>,
}

impl ListedName {
    /// A name of which nothing else is known.
    pub fn bare(text: ByteString) -> Self {
        Self { text, is_folder: None, inode: None }
    }
}

/// What FUSE file systems list in the place of inode numbers that they do not have.
const NO_INODE: [u64; 3] = [0, u32::MAX as u64, u64::MAX];

/// The sorted names in a folder, which must be open for reading.
pub fn list_folder(folder: BorrowedFd<'_>) -> io::Result<Vec<ListedName>> {
    list_folder_up_to(folder, usize::MAX).map(Option::unwrap_or_default)
}

/// The same, or `None` if there are more than `most` names.
pub fn list_folder_up_to(
    folder: BorrowedFd<'_>,
    most: usize,
) -> io::Result<Option<Vec<ListedName>>> {
    let mut names = Vec::new();
    // A duplicate, unlike opening ".", works in a folder that may be read but not searched.
    let mut listing = Dir::new(folder.try_clone_to_owned()?)?;
    listing.rewind();
    for entry in listing {
        let entry = entry?;
        let name = entry.file_name().to_bytes();
        let kind = entry.file_type();
        if !matches!(name, b"." | b"..") {
            names.push(ListedName {
                text: name.into(),
                is_folder: (kind != FileType::Unknown).then_some(kind == FileType::Directory),
                inode: Some(entry.ino()).filter(|inode| !NO_INODE.contains(inode)),
            });
        }
        if names.len() > most {
            return Ok(None);
        }
    }
    names.sort_unstable_by(|a, b| a.text.cmp(&b.text));
    // A folder that changes while it is read can list a name twice.
    names.dedup_by(|a, b| a.text == b.text);
    Ok(Some(names))
}

/// Opens a regular file for reading, leaving its access time alone where we may.
pub fn open_file(folder: BorrowedFd<'_>, name: &[u8]) -> io::Result<(File, Status)> {
    // Non-blocking, in case a FIFO has just taken the file's place.
    let flags =
        OFlags::RDONLY | OFlags::NOFOLLOW | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let open = |flags| rustix::fs::openat(folder, name, flags, Mode::empty());
    let fd = match open(flags | OFlags::NOATIME) {
        Err(Errno::PERM) => open(flags),
        result => result,
    };
    let file = File::from(match fd {
        // A file server has a lease on it, which a blocking open waits out.
        Err(Errno::WOULDBLOCK) => open(flags - OFlags::NONBLOCK)?,
        result => result?,
    });
    match Status::of(&file)? {
        status if status.is_file() => Ok((file, status)),
        _ => Err(io::Error::other("it is no longer a regular file")),
    }
}

/// Opens the block device at `path`, or the one that a link there leads to. Its status is that of
/// a regular file with the device's content.
pub fn open_device(path: &Path) -> io::Result<(File, Status)> {
    let flags = OFlags::RDONLY | OFlags::NONBLOCK | OFlags::NOCTTY | OFlags::CLOEXEC;
    let device = File::from(rustix::fs::open(path, flags, Mode::empty())?);
    let node = Status::of(&device)?;
    if node.kind != FileType::BlockDevice {
        return Err(io::Error::other("it is no longer a block device"));
    }
    let size = rustix::fs::seek(&device, SeekFrom::End(0))?;
    if size == 0 {
        return Err(io::Error::other("the device has a size of 0; is it attached?"));
    }
    let kind = FileType::RegularFile;
    Ok((device, Status { kind, size, links: 1, sparse: false, is_device_content: true, ..node }))
}
