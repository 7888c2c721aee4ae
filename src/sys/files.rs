//! The calls on files that POSIX lacks.

use std::fs::File;
use std::io;
use std::num::NonZeroU64;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};

use rustix::fs::{Advice, AtFlags, FallocateFlags, FileType, Mode, OFlags, RenameFlags, SeekFrom};
use rustix::io::Errno;
use rustix::process::{Flock, FlockType};

use super::Status;

/// Opens a folder only for the `*at` calls, which needs no right to read it.
pub const HANDLE_ONLY: OFlags = OFlags::PATH;
/// Only a file's owner and root may ask for this.
pub const KEEP_ACCESS_TIME: OFlags = OFlags::NOATIME;

/// Closes a file and returns the error that dropping it would hide. NFS and many FUSE file
/// systems report a failed write, such as a used-up quota, only here.
pub fn close(file: impl Into<OwnedFd>) -> io::Result<()> {
    match nix::unistd::close(file.into()) {
        Ok(()) => Ok(()),
        // The descriptor is gone, so nothing can tell whether the data arrived.
        Err(nix::errno::Errno::EINTR) => Err(io::Error::other("closing it was interrupted")),
        Err(errno) => Err(errno.into()),
    }
}

/// Changes a mode without following a link, even one that appears at this very moment.
pub fn chmod_at(folder: BorrowedFd<'_>, name: &[u8], mode: u32) -> io::Result<()> {
    let fd = rustix::fs::openat(
        folder,
        name,
        OFlags::PATH | OFlags::NOFOLLOW | OFlags::CLOEXEC,
        Mode::empty(),
    )?;
    if Status::of(&fd)?.kind == FileType::Symlink {
        return Err(Errno::LOOP.into());
    }
    let mode = Mode::from_raw_mode(mode);
    match rustix::fs::chmod(format!("/proc/self/fd/{}", fd.as_raw_fd()), mode) {
        // No `/proc`, as in a rescue chroot.
        Err(Errno::NOENT) => Ok(rustix::fs::chmodat(folder, name, mode, AtFlags::empty())?),
        result => Ok(result?),
    }
}

/// Renames a file, or fails with [`io::ErrorKind::AlreadyExists`]. That is one step wherever the file
/// system can do it in one.
pub fn rename_unless_taken(folder: BorrowedFd<'_>, from: &[u8], to: &[u8]) -> io::Result<()> {
    match rustix::fs::renameat_with(folder, from, folder, to, RenameFlags::NOREPLACE) {
        Err(Errno::INVAL | Errno::NOSYS | Errno::NOTSUP) => {}
        result => return Ok(result?),
    }
    if Status::at(folder, to).is_ok() {
        return Err(io::ErrorKind::AlreadyExists.into());
    }
    Ok(rustix::fs::renameat(folder, from, folder, to)?)
}

/// Makes all that has been written to the file system of `folder` durable.
pub fn sync_file_system(folder: impl AsFd) -> rustix::io::Result<()> {
    rustix::fs::syncfs(folder)
}

/// Reserves the room for `len` bytes of a file, and makes it at least long enough for them.
pub fn preallocate(file: &File, offset: u64, len: u64) -> rustix::io::Result<()> {
    rustix::fs::fallocate(file, FallocateFlags::empty(), offset, len)
}

/// Has the kernel make the cache's pages for a part of a file now, which it would otherwise do while
/// that part is written. It does nothing past the end of the file, and a failure changes nothing.
pub fn prepare_pages(file: &File, offset: u64, len: u64) {
    let _ = rustix::fs::fadvise(file, offset, NonZeroU64::new(len), Advice::WillNeed);
}

/// Gives the disk back the room of `len` bytes of a file, which then read as zeros.
pub fn punch_hole(file: &File, offset: u64, len: u64) -> rustix::io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    rustix::fs::fallocate(file, flags, offset, len)
}

/// Where the next data starts, at or after `offset`, or `None` if only a hole follows. A file system
/// that cannot tell has data everywhere.
pub fn data_from(file: &File, offset: u64) -> Option<u64> {
    match rustix::fs::seek(file, SeekFrom::Data(offset)) {
        Ok(start) => Some(start.max(offset)),
        Err(Errno::NXIO) => None,
        Err(_) => Some(offset),
    }
}

/// Where the data at `offset` ends, if the file system tells.
pub fn hole_from(file: &File, offset: u64) -> Option<u64> {
    rustix::fs::seek(file, SeekFrom::Hole(offset)).ok().filter(|&end| end > offset)
}

/// Whether another process has locked a part of the file with `fcntl`, as QEMU and SQLite do.
pub fn has_foreign_record_lock(file: &File) -> bool {
    let whole_file = Flock::from(FlockType::WriteLock);
    rustix::process::fcntl_getlk(file, &whole_file).is_ok_and(|holder| holder.is_some())
}
