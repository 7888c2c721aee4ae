//! Gives a restored file its owner, attributes, mode and time, and counts what could not be set.

use std::collections::BTreeMap;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};
use std::sync::Mutex;

use rustix::fs::{AtFlags, FileType, Gid, Mode, OFlags, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use super::{Handle, Status};
use crate::common::Text;
use crate::runtime::parallel::lock;
use crate::snapshot::{Body, Entry};

const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;

/// One kind of thing that this user or the target's file system cannot set.
#[derive(Clone, Debug)]
pub struct Shortfall {
    pub count: u64,
    pub example: Text,
    pub cause: String,
}

/// By what could not be set, so that it is told once and not once a file.
#[derive(Default)]
pub struct Shortfalls(Mutex<BTreeMap<&'static str, Shortfall>>);

/// Changes a mode without following a link, even one that appears at this very moment.
fn chmod_at(folder: BorrowedFd<'_>, name: &[u8], mode: u32) -> io::Result<()> {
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

/// Lets the owner into a read-only folder. If that fails, so will whatever needed it.
pub fn open_up(folder: BorrowedFd<'_>, name: &[u8], status: &Status) {
    if status.mode & 0o700 != 0o700 {
        let _ = chmod_at(folder, name, status.mode | 0o700);
    }
}

impl Handle<'_> {
    fn status(self) -> io::Result<Status> {
        match self {
            Self::Open(fd) => Status::of(fd),
            Self::Named(folder, name) => Status::at(folder, name),
        }
    }

    fn chown(self, uid: Option<u32>, gid: u32) -> rustix::io::Result<()> {
        if uid == Some(u32::MAX) || gid == u32::MAX {
            return Err(Errno::INVAL);
        }
        let (uid, gid) = (uid.map(Uid::from_raw), Some(Gid::from_raw(gid)));
        match self {
            Self::Open(fd) => rustix::fs::fchown(fd, uid, gid),
            Self::Named(folder, name) => {
                rustix::fs::chownat(folder, name, uid, gid, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }

    fn chmod(self, mode: u32) -> io::Result<()> {
        match self {
            Self::Open(fd) => Ok(rustix::fs::fchmod(fd, Mode::from_raw_mode(mode))?),
            Self::Named(folder, name) => chmod_at(folder, name, mode),
        }
    }

    fn set_mtime(self, entry: &Entry) -> rustix::io::Result<()> {
        let times = Timestamps {
            last_access: Timespec { tv_sec: 0, tv_nsec: UTIME_OMIT },
            last_modification: Timespec {
                tv_sec: entry.mtime.seconds,
                tv_nsec: entry.mtime.nanoseconds as _,
            },
        };
        match self {
            Self::Open(fd) => rustix::fs::futimens(fd, &times),
            Self::Named(folder, name) => {
                rustix::fs::utimensat(folder, name, &times, AtFlags::SYMLINK_NOFOLLOW)
            }
        }
    }
}

impl Shortfalls {
    pub fn note(&self, what: &'static str, path: &dyn Fn() -> Text, cause: &dyn ToString) {
        let first = || Shortfall { count: 0, example: path(), cause: cause.to_string() };
        lock(&self.0).entry(what).or_insert_with(first).count += 1;
    }

    pub fn take(&self) -> BTreeMap<&'static str, Shortfall> {
        std::mem::take(&mut lock(&self.0))
    }

    /// The order matters: a change of owner clears setuid and capabilities, and an ACL changes the
    /// mode. With `scrub`, attributes that the entry lacks, such as inherited ACLs, are removed.
    pub fn apply(
        &self,
        handle: Handle<'_>,
        entry: &Entry,
        scrub: bool,
        path: &dyn Fn() -> Text,
    ) -> io::Result<()> {
        let mut mode = entry.mode;
        let mut status = handle.status()?;
        if (status.uid, status.gid) != (entry.uid, entry.gid) {
            let result = handle.chown(Some(entry.uid), entry.gid);
            if result.is_err() {
                let _ = handle.chown(None, entry.gid);
            }
            status = handle.status()?;
            if (status.uid, status.gid) != (entry.uid, entry.gid) {
                self.note("owner", path, &result.err().unwrap_or(Errno::NOTSUP));
            }
            // They would lend out the rights of whoever restores.
            if !status.is_folder() {
                mode &= !(SETUID * u32::from(status.uid != entry.uid)
                    + SETGID * u32::from(status.gid != entry.gid));
            }
        }

        let mut failed = None;
        if scrub {
            let stray = |name: &Text| !entry.xattrs.iter().any(|xattr| xattr.name == *name);
            // Labels belong to the security policy of the target machine.
            let ours =
                |name: &Text| !name.starts_with(b"security.") || name.ends_with(b".capability");
            let kernels = |name: &Text| {
                name.starts_with(b"system.") && !name.starts_with(b"system.posix_acl_")
            };
            for name in handle
                .xattr_names()
                .unwrap_or_default()
                .iter()
                .filter(|name| stray(name) && ours(name) && !kernels(name))
            {
                failed = handle.remove_xattr(name).err().or(failed);
            }
        }
        // ACLs last: they may take away the right to write, which the others need.
        for acls in [false, true] {
            for xattr in
                entry.xattrs.iter().filter(|xattr| xattr.name.starts_with(b"system.") == acls)
            {
                match handle.set_xattr(xattr) {
                    // Not a limit of this user or file system, but a failure.
                    Err(error @ (Errno::IO | Errno::DQUOT | Errno::ROFS)) => {
                        return Err(error.into());
                    }
                    result => failed = result.err().or(failed),
                }
            }
        }
        if let Some(cause) = failed {
            self.note("extended attributes, ACLs or capabilities", path, &cause);
        }

        let has_mode = !matches!(entry.body, Body::Symlink(_));
        let mode_set = if has_mode { handle.chmod(mode) } else { Ok(()) };
        let time_set = handle.set_mtime(entry);
        // File systems round and clamp without a word, so look at what they made of it.
        let status = handle.status()?;
        if has_mode && status.mode != mode {
            self.note(
                "mode",
                path,
                &mode_set.map_or_else(
                    |error| error.to_string(),
                    |()| "the file system did not keep it".into(),
                ),
            );
        } else if mode != entry.mode {
            self.note("setuid or setgid bit", path, &"the owner could not be set");
        }
        if status.mtime != entry.mtime {
            self.note(
                "exact time",
                path,
                &time_set.map_or_else(
                    |error| error.to_string(),
                    |()| "the file system cannot hold it".into(),
                ),
            );
        }
        Ok(())
    }
}
