//! Makes entries in a folder of the target: under a temporary name first, then renamed into place.

use std::fs::{File, TryLockError};
use std::io;
use std::os::fd::BorrowedFd;

use rustix::fs::{AtFlags, FileType, Mode, OFlags};
use rustix::io::Errno;

use crate::fs::chattr::{Unprotected, explain_refusal};
use crate::fs::open_file;
use crate::snapshot::{Body, Flags};
use crate::sys::{Status, has_foreign_record_lock, rename_unless_taken};

/// Runs `make`, which creates `temporary`, clearing that name if a killed run left it.
fn fresh<T>(
    folder: BorrowedFd<'_>,
    temporary: &[u8],
    make: impl Fn() -> rustix::io::Result<T>,
) -> io::Result<T> {
    match make() {
        Err(Errno::EXIST) => {
            rustix::fs::unlinkat(folder, temporary, AtFlags::empty())?;
            Ok(make()?)
        }
        result => Ok(result?),
    }
}

const FILE_FLAGS: OFlags = OFlags::RDWR.union(OFlags::NOFOLLOW).union(OFlags::CLOEXEC);
const PRIVATE: Mode = Mode::RUSR.union(Mode::WUSR);

/// Makes an empty file that only its owner can use.
pub fn create_file(folder: BorrowedFd<'_>, temporary: &[u8]) -> io::Result<File> {
    let flags = FILE_FLAGS | OFlags::CREATE | OFlags::EXCL;
    let create = || rustix::fs::openat(folder, temporary, flags, PRIVATE).map(File::from);
    match create() {
        Err(Errno::EXIST) if is_being_written(folder, temporary) => Err(taken_by_another()),
        Err(Errno::EXIST) => fresh(folder, temporary, create),
        result => Ok(result?),
    }
}

fn is_being_written(folder: BorrowedFd<'_>, temporary: &[u8]) -> bool {
    Status::at(folder, temporary).is_ok_and(|status| status.is_file())
        && open_file(folder, temporary).is_ok_and(|(file, _)| is_claimed_by_another(&file))
}

pub fn taken_by_another() -> io::Error {
    io::Error::other("another restore is writing it too")
}

/// Fails if `temporary` is no longer the name of `file`.
pub fn require_own(folder: BorrowedFd<'_>, temporary: &[u8], file: &File) -> io::Result<()> {
    let inode = Status::of(file)?.identity.inode;
    if Status::at(folder, temporary)?.identity.inode != inode {
        return Err(taken_by_another());
    }
    Ok(())
}

/// Opens the file that `create_file` made, which had the inode number `inode`.
pub fn reopen_file(folder: BorrowedFd<'_>, temporary: &[u8], inode: u64) -> io::Result<File> {
    let file = File::from(rustix::fs::openat(
        folder,
        temporary,
        FILE_FLAGS | OFlags::NONBLOCK,
        Mode::empty(),
    )?);
    match Status::of(&file)? {
        status if status.identity.inode == inode && status.links <= 1 => Ok(file),
        _ => Err(io::Error::other("its temporary file was replaced; is another restore running?")),
    }
}

/// Opens and locks what `create_file` made in an earlier run, unless that run is still at work, or
/// anybody else could have the file open or reach it by another name.
pub fn claim_leftover(folder: BorrowedFd<'_>, temporary: &[u8]) -> Option<File> {
    let is_private = |status: Status| {
        let is_own = status.uid == rustix::process::geteuid().as_raw();
        status.is_file() && is_own && status.links == 1 && status.mode == PRIVATE.as_raw_mode()
    };
    // Merely opening a device can have an effect.
    if !Status::at(folder, temporary).is_ok_and(is_private) {
        return None;
    }
    let flags = FILE_FLAGS | OFlags::NONBLOCK | OFlags::NOCTTY;
    let file = File::from(rustix::fs::openat(folder, temporary, flags, Mode::empty()).ok()?);
    (file.try_lock().is_ok() && Status::of(&file).is_ok_and(is_private)).then_some(file)
}

/// Locks a file against other restores until it is closed, unless one of them has done so. A file
/// system without locks cannot tell.
pub fn is_claimed_by_another(file: &File) -> bool {
    matches!(file.try_lock(), Err(TryLockError::WouldBlock))
}

/// Fails if a program shows by a lock that it is using the file.
pub fn require_unused(file: &File) -> io::Result<()> {
    if has_foreign_record_lock(file) {
        return Err(io::Error::other(
            "another program has locked it, as a running VM or database does; stop that first",
        ));
    }
    Ok(())
}

/// Makes a symbolic link, FIFO, socket or device.
pub fn create_special(folder: BorrowedFd<'_>, temporary: &[u8], body: &Body) -> io::Result<()> {
    let (kind, device) = match *body {
        Body::Symlink(ref target) => {
            return fresh(folder, temporary, || {
                rustix::fs::symlinkat(&target[..], folder, temporary)
            });
        }
        Body::CharDevice { major, minor } => {
            (FileType::CharacterDevice, rustix::fs::makedev(major, minor))
        }
        Body::BlockDevice { major, minor } => {
            (FileType::BlockDevice, rustix::fs::makedev(major, minor))
        }
        Body::Socket => (FileType::Socket, 0),
        Body::Fifo => (FileType::Fifo, 0),
        Body::File(_) | Body::UnpackedFile(_) | Body::Folder(_) => return Err(Errno::INVAL.into()),
    };
    fresh(folder, temporary, || rustix::fs::mknodat(folder, temporary, kind, PRIVATE, device))
}

pub fn create_hard_link(
    folder: BorrowedFd<'_>,
    temporary: &[u8],
    first_folder: BorrowedFd<'_>,
    first_name: &[u8],
) -> io::Result<()> {
    fresh(folder, temporary, || {
        rustix::fs::linkat(first_folder, first_name, folder, temporary, AtFlags::empty())
    })
}

/// The error for a name that was free when the restore was planned.
pub fn name_is_taken() -> io::Error {
    io::Error::other("its name is taken; does the target ignore case?")
}

/// Renames in one step, unless an empty folder has to make way.
pub fn rename(folder: BorrowedFd<'_>, from: &[u8], to: &[u8], replace: bool) -> io::Result<()> {
    if !replace {
        return match rename_unless_taken(folder, from, to) {
            Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Err(name_is_taken()),
            Err(error) if Errno::from_io_error(&error) == Some(Errno::PERM) => {
                Err(explain_refusal(folder, from, Errno::PERM))
            }
            result => result,
        };
    }
    let rename = || rustix::fs::renameat(folder, from, folder, to);
    match rename() {
        Err(Errno::ISDIR) => {
            Ok(rustix::fs::unlinkat(folder, to, AtFlags::REMOVEDIR).and_then(|()| rename())?)
        }
        Err(Errno::BUSY) => Err(io::Error::other(
            "it is a mount point, and so cannot be replaced, only written into with --in-place",
        )),
        result => result.map_err(|error| explain_refusal(folder, to, error)),
    }
}

/// Lifts the protection of the regular file `name` for a while, if there is one and the `saved` file
/// was protected too. Its other names, which may lie outside the restore, get it back.
pub fn unprotect(
    folder: BorrowedFd<'_>,
    name: &[u8],
    saved: Flags,
) -> io::Result<Option<Unprotected>> {
    // Merely opening a device can have an effect.
    if !saved.has(Flags::PROTECTION) || !Status::at(folder, name).is_ok_and(|it| it.is_file()) {
        return Ok(None);
    }
    let Ok((file, status)) = open_file(folder, name) else { return Ok(None) };
    Unprotected::if_need_be(file, &status, saved)
}

/// Removes a temporary file, if it is there.
pub fn abandon(folder: BorrowedFd<'_>, temporary: &[u8]) {
    let _ = rustix::fs::unlinkat(folder, temporary, AtFlags::empty());
}
