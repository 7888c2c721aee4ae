//! Reads and sets the `chattr` flags that a snapshot keeps. Only files and folders have any.

use std::cell::Cell;
use std::io;
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};

use rustix::io::Errno;

use crate::snapshot::Flags;
use crate::sys::{InodeFlags, Status, inode_flags, protecting_flags_at, set_inode_flags};

/// Each flag in a snapshot and in the kernel. Immutable is set last, since it forbids other changes.
const KEPT: [(Flags, InodeFlags); 4] = [
    (Flags::NO_COPY_ON_WRITE, InodeFlags::NOCOW),
    (Flags::NO_DUMP, InodeFlags::NODUMP),
    (Flags::APPEND_ONLY, InodeFlags::APPEND),
    (Flags::IMMUTABLE, InodeFlags::IMMUTABLE),
];

thread_local! {
    /// The latest device whose file system has no flags. To ask it again could cost a round trip.
    static DEVICE_WITHOUT_FLAGS: Cell<Option<u64>> = const { Cell::new(None) };
}

fn from_kernel(in_kernel: InodeFlags) -> Flags {
    let mut flags = Flags::default();
    for (flag, _) in KEPT.into_iter().filter(|(_, theirs)| in_kernel.contains(*theirs)) {
        flags.set(flag);
    }
    flags
}

fn for_kernel(flags: Flags) -> impl Iterator<Item = InodeFlags> {
    KEPT.into_iter().filter(move |(flag, _)| flags.has(*flag)).map(|(_, theirs)| theirs)
}

/// Whether it is worth opening the file for [`flags_of`].
pub fn may_have_flags(status: &Status) -> bool {
    (status.is_file() || status.is_folder())
        && !status.is_device_content
        && DEVICE_WITHOUT_FLAGS.get() != Some(status.identity.device)
}

/// The flags of an open file or folder. It has none if its file system does not tell.
pub fn flags_of(file: impl AsFd, status: &Status) -> Flags {
    if !may_have_flags(status) {
        return Flags::default();
    }
    let answer = inode_flags(file.as_fd());
    if matches!(answer, Err(Errno::NOTTY | Errno::NOSYS | Errno::NOTSUP)) {
        DEVICE_WITHOUT_FLAGS.set(Some(status.identity.device));
    }
    answer.map(from_kernel).unwrap_or_default()
}

/// Adds flags to those that a file has. They go one by one, since a file system may have only some.
pub fn add_flags(file: impl AsFd, flags: Flags) -> io::Result<()> {
    let mut outcome = Ok(());
    for flag in for_kernel(flags) {
        let added = add_flag(file.as_fd(), flag);
        outcome = outcome.and(added);
    }
    outcome
}

fn add_flag(file: BorrowedFd<'_>, flag: InodeFlags) -> io::Result<()> {
    let cannot_hold = || io::Error::other("the file system cannot hold them");
    let before = inode_flags(file).map_err(|_| cannot_hold())?;
    if before.contains(flag) {
        return Ok(());
    }
    match set_inode_flags(file, before | flag) {
        Err(Errno::NOTSUP) => return Err(cannot_hold()),
        result => result?,
    }
    // btrfs passes over "no copy-on-write" without a word, unless the file is empty.
    if !inode_flags(file)?.contains(flag) {
        return Err(io::Error::other("the file system did not take them for an existing file"));
    }
    Ok(())
}

/// Lifts the protection that a file has `now`, but only if it had that when it was `saved`.
/// Whoever has protected it since must lift that themselves.
pub fn lift_protection(file: impl AsFd, now: Flags, saved: Flags) -> io::Result<()> {
    require_liftable(now, saved)?;
    let protection = InodeFlags::IMMUTABLE | InodeFlags::APPEND;
    let lifted = inode_flags(file.as_fd())
        .and_then(|flags| set_inode_flags(file.as_fd(), flags - protection));
    lifted.map_err(|_| io::Error::other(format!("it is {}", describe_protection(now))))
}

fn require_liftable(now: Flags, saved: Flags) -> io::Result<()> {
    let newer = now.only(Flags::PROTECTION).without(saved);
    if newer.is_empty() {
        return Ok(());
    }
    Err(io::Error::other(format!("it is {}", describe_protection(newer))))
}

/// For a dry run: fails if `name` in `folder` has a protection that would not be lifted.
pub fn predict_refusal(folder: BorrowedFd<'_>, name: &[u8], saved: Flags) -> io::Result<()> {
    require_liftable(from_kernel(protecting_flags_at(folder, name)), saved)
}

/// Says what forbids a change, and what to do about it.
pub fn describe_protection(flags: Flags) -> &'static str {
    if flags.has(Flags::IMMUTABLE) {
        "immutable; root can lift that with `chattr -i`"
    } else {
        "append-only; root can lift that with `chattr -a`"
    }
}

/// Names the cause of an `error` with `name` in `folder`, if that is a flag.
pub fn explain_refusal(folder: BorrowedFd<'_>, name: &[u8], error: Errno) -> io::Error {
    if error != Errno::PERM {
        return error.into();
    }
    for (subject, name) in [("it", name), ("its folder", b".")] {
        let flags = from_kernel(protecting_flags_at(folder, name));
        if !flags.is_empty() {
            return io::Error::other(format!("{subject} is {}", describe_protection(flags)));
        }
    }
    error.into()
}

/// A file whose protection is lifted until this is dropped.
pub struct Unprotected {
    file: OwnedFd,
    pub lifted: Flags,
}

impl Unprotected {
    /// Does [`lift_protection`], if the file has any.
    pub fn if_need_be(file: impl AsFd, status: &Status, saved: Flags) -> io::Result<Option<Self>> {
        let lifted = flags_of(&file, status).only(Flags::PROTECTION);
        if lifted.is_empty() {
            return Ok(None);
        }
        let file = file.as_fd().try_clone_to_owned()?;
        lift_protection(&file, lifted, saved)?;
        Ok(Some(Self { file, lifted }))
    }
}

impl Drop for Unprotected {
    fn drop(&mut self) {
        // Whoever may lift them may set them.
        let _ = add_flags(&self.file, self.lifted);
    }
}
