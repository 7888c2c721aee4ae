//! The calls that every walk needs, and the entry that they give.

use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;
use std::path::Path;

use rustix::fs::{Dir, FileType, Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use crate::common::{ByteString, Time};
use crate::snapshot::{Body, Content, Entry, Flags, LARGEST_XATTRS, Xattr};
use crate::sys::{Handle, KEEP_ACCESS_TIME, Status};

impl Status {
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

impl Handle<'_> {
    /// All extended attributes, sorted by name.
    pub fn xattrs(self) -> io::Result<Vec<Xattr>> {
        let mut xattrs = Vec::new();
        let mut total = 0;
        for name in self.xattr_names()? {
            let Some(value) = self.xattr(&name)? else { continue };
            total += name.len() + value.len();
            if total > LARGEST_XATTRS {
                return Err(io::Error::other("they are above the limit of 4 MiB"));
            }
            xattrs.push(Xattr { name, value });
        }
        xattrs.sort();
        Ok(xattrs)
    }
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
    let fd = match open(flags | KEEP_ACCESS_TIME) {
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
