//! Gives a restored file its owner, attributes, mode and time, and counts what could not be set.

mod rights;

use std::borrow::Cow;
use std::collections::BTreeMap;
use std::fmt;
use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Mutex;

use rustix::fs::{AtFlags, FileType, Gid, Mode, Timespec, Timestamps, UTIME_OMIT, Uid};
use rustix::io::Errno;

use self::rights::Rights;
use super::{acl, chattr};
use crate::common::ByteString;
use crate::runtime::parallel::lock;
use crate::snapshot::{Body, Entry, Flags, Xattr};
use crate::sys::{Handle, Status, chmod_at};

const SETUID: u32 = 0o4000;
const SETGID: u32 = 0o2000;
const CAPABILITIES: &[u8] = b"security.capability";
const OWNER_NOT_SET: &str = "the owner could not be set";

/// Something about a restored entry that a user or a file system may be unable to set.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Attribute {
    SpecialFile,
    Time,
    Xattrs,
    HardLink,
    Mode,
    Owner,
    SetIdBit,
    Rights,
    SymbolicLink,
    InPlace,
    Flags,
}

impl fmt::Display for Attribute {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::SpecialFile => "device, FIFO or socket (not created)",
            Self::Time => "exact time",
            Self::Xattrs => "extended attributes, ACLs or capabilities",
            Self::HardLink => "hard link (copied instead)",
            Self::Mode => "mode",
            Self::Owner => "owner",
            Self::SetIdBit => "setuid or setgid bit",
            Self::Rights => "full rights for the group and others",
            Self::SymbolicLink => "symbolic link (not created)",
            Self::InPlace => "content in place (replaced instead)",
            Self::Flags => "chattr flags",
        })
    }
}

/// The paths on which one attribute could not be set.
#[derive(Clone, Debug)]
pub struct NotSet {
    pub count: u64,
    /// The first of them.
    pub example: ByteString,
    pub cause: String,
}

/// Whether a file may have extended attributes that its entry lacks, such as an inherited ACL.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Strays {
    Possible,
    None,
}

impl Strays {
    pub fn possible_if(condition: bool) -> Self {
        if condition { Self::Possible } else { Self::None }
    }
}

/// The ACL that a file has once its extended attributes are set.
enum AclInForce {
    Wanted,
    None,
    /// It may have one that it has inherited, or that it had before.
    Stray,
}

/// Sets metadata, and counts what cannot be set, so that it is told once and not once for each file.
#[derive(Default)]
pub struct MetadataSetter {
    not_set: Mutex<BTreeMap<Attribute, NotSet>>,
}

/// Builds a path for a message. It is called only when there is something to tell.
type LazyPath<'a> = &'a dyn Fn() -> ByteString;

/// Lets the owner into a read-only folder. If that fails, so will whatever needed it.
pub fn open_up(folder: BorrowedFd<'_>, name: &[u8], status: &Status) {
    if status.mode & 0o700 != 0o700 {
        let _ = chmod_at(folder, name, status.mode | 0o700);
    }
}

/// Whether a program runs with more rights than its user has.
pub fn lends_rights(entry: &Entry) -> bool {
    let has_capabilities = entry.xattrs.iter().any(|xattr| xattr.name[..] == *CAPABILITIES);
    entry.mode & (SETUID | SETGID) != 0 || has_capabilities
}

impl Handle<'_> {
    /// Closes an existing file to whoever may not use `entry`, before that content goes into it. A
    /// failure shows when it gets the entry's metadata.
    pub fn hand_over_to(self, entry: &Entry, status: &Status) {
        self.narrow_towards(entry, status);
        if status.uid != entry.uid {
            let _ = self.chown(Some(entry.uid), entry.gid);
        }
    }

    /// Takes away what the group and others may do now, and may not do with `entry`. It is for a
    /// file or folder that was there before, and gets the entry's metadata later. If this fails, so
    /// will that, and it is told then.
    pub fn narrow_towards(self, entry: &Entry, status: &Status) {
        if status.mode & 0o077 == 0 || status.kind == FileType::Symlink {
            return;
        }
        let has_same_acl = self
            .xattrs()
            .is_ok_and(|now| acl::access_lines(&now) == acl::access_lines(&entry.xattrs));
        let mut rights = Rights::of(entry);
        if status.gid != entry.gid || !has_same_acl {
            rights = rights.for_anybody();
        }
        let mode = status.mode & rights.in_mode(status.mode);
        if mode != status.mode {
            let _ = self.chmod(mode);
        }
    }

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
        let uid = uid.map(Uid::from_raw);
        let gid = Some(Gid::from_raw(gid));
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

impl MetadataSetter {
    pub fn note_not_set(&self, attribute: Attribute, path: LazyPath<'_>, cause: impl fmt::Display) {
        let first = || NotSet { count: 0, example: path(), cause: cause.to_string() };
        lock(&self.not_set).entry(attribute).or_insert_with(first).count += 1;
    }

    pub fn take_not_set(&self) -> BTreeMap<Attribute, NotSet> {
        std::mem::take(&mut lock(&self.not_set))
    }

    pub fn add_flags(&self, file: BorrowedFd<'_>, flags: Flags, path: LazyPath<'_>) {
        if let Err(cause) = chattr::add_flags(file, flags) {
            self.note_not_set(Attribute::Flags, path, cause);
        }
    }

    /// Gives a file an entry's metadata, but for the flags that protect it. Where some cannot be set,
    /// nobody but whoever restores gains a right by that.
    ///
    /// The order matters: a change of owner clears setuid and capabilities, and an ACL changes the mode.
    pub fn set(
        &self,
        file: Handle<'_>,
        entry: &Entry,
        strays: Strays,
        path: LazyPath<'_>,
    ) -> io::Result<()> {
        let before = file.status()?;
        file.narrow_towards(entry, &before);
        if let Handle::Open(fd) = file {
            self.add_flags(fd, entry.flags.only(Flags::ADVICE), path);
        }
        let status = self.set_owner(file, entry, before, path)?;

        let saved = Rights::of(entry);
        let mut rights = saved.clone();
        let mut xattrs = Cow::Borrowed(&entry.xattrs[..]);
        if status.gid != entry.gid {
            rights = rights.for_other_group();
            for xattr in xattrs.to_mut().iter_mut().filter(|xattr| xattr.name[..] == *acl::ACCESS) {
                xattr.value = rights.acl();
            }
        }
        // Like setuid, they are meant for a program that only its saved owner can change.
        if status.uid != entry.uid && xattrs.iter().any(|xattr| xattr.name[..] == *CAPABILITIES) {
            xattrs.to_mut().retain(|xattr| xattr.name[..] != *CAPABILITIES);
            self.note_not_set(Attribute::Xattrs, path, OWNER_NOT_SET);
        }
        let was_narrowed = rights != saved;
        let rights = match self.set_xattrs(file, &xattrs, strays, path)? {
            AclInForce::Wanted => rights,
            AclInForce::None => rights.without_acl(),
            AclInForce::Stray => rights.for_anybody(),
        };
        let has_mode = !matches!(entry.body, Body::Symlink(_));
        if has_mode && (was_narrowed || rights.in_mode(entry.mode) != entry.mode) {
            let cause = "without the saved group or ACL, they would go to the wrong people";
            self.note_not_set(Attribute::Rights, path, cause);
        }

        let mode = without_lent_ids(entry, &status);
        if mode != entry.mode {
            self.note_not_set(Attribute::SetIdBit, path, OWNER_NOT_SET);
        }
        self.set_mode_and_time(file, entry, rights.in_mode(mode), path)
    }

    /// Sets the owner of a file that had the status `before`. Returns the status that it has now.
    fn set_owner(
        &self,
        file: Handle<'_>,
        entry: &Entry,
        before: Status,
        path: LazyPath<'_>,
    ) -> io::Result<Status> {
        let has_owner = |status: &Status| status.uid == entry.uid && status.gid == entry.gid;
        if has_owner(&before) {
            return Ok(before);
        }
        let result = file.chown(Some(entry.uid), entry.gid);
        if result.is_err() {
            let _ = file.chown(None, entry.gid);
        }
        let status = file.status()?;
        if !has_owner(&status) {
            self.note_not_set(Attribute::Owner, path, result.err().unwrap_or(Errno::NOTSUP));
        }
        Ok(status)
    }

    fn set_xattrs(
        &self,
        file: Handle<'_>,
        xattrs: &[Xattr],
        strays: Strays,
        path: LazyPath<'_>,
    ) -> io::Result<AclInForce> {
        let mut last_failure = None;
        let mut in_force = AclInForce::None;
        if strays == Strays::Possible {
            // If they cannot be listed, as without `/proc`, an ACL may be among them.
            for name in file.xattr_names().unwrap_or_else(|_| vec![acl::ACCESS.into()]) {
                let is_wanted = xattrs.iter().any(|xattr| xattr.name == name);
                if !is_wanted && !belongs_to_machine(&name) {
                    match file.remove_xattr(&name) {
                        Ok(()) => continue,
                        Err(error) => last_failure = Some(error),
                    }
                }
                if name[..] == *acl::ACCESS {
                    in_force = AclInForce::Stray;
                }
            }
        }
        // ACLs come last: they may take away the right to write, which the others need.
        let is_acl = |xattr: &&Xattr| xattr.name.starts_with(b"system.");
        let others = xattrs.iter().filter(|xattr| !is_acl(xattr));
        for xattr in others.chain(xattrs.iter().filter(is_acl)) {
            match file.set_xattr(&xattr.name, &xattr.value) {
                Ok(()) if xattr.name[..] == *acl::ACCESS => in_force = AclInForce::Wanted,
                Ok(()) => {}
                // These are failures, and no limit of this user or file system.
                Err(error @ (Errno::IO | Errno::DQUOT | Errno::ROFS)) => return Err(error.into()),
                Err(error) => {
                    last_failure = Some(error);
                    // An inherited ACL must not stand in for the one that was saved.
                    let is_removed =
                        is_posix_acl(&xattr.name) && file.remove_xattr(&xattr.name).is_ok();
                    if is_removed && xattr.name[..] == *acl::ACCESS {
                        in_force = AclInForce::None;
                    }
                }
            }
        }
        if let Some(cause) = last_failure {
            self.note_not_set(Attribute::Xattrs, path, cause);
        }
        Ok(in_force)
    }

    fn set_mode_and_time(
        &self,
        file: Handle<'_>,
        entry: &Entry,
        mode: u32,
        path: LazyPath<'_>,
    ) -> io::Result<()> {
        let has_mode = !matches!(entry.body, Body::Symlink(_));
        let mode_result = if has_mode { file.chmod(mode) } else { Ok(()) };
        let time_result = file.set_mtime(entry);

        // File systems round and clamp without a word, so look at what they made of it.
        let status = file.status()?;
        if has_mode && status.mode != mode {
            match mode_result {
                Ok(()) => {
                    self.note_not_set(Attribute::Mode, path, "the file system did not keep it")
                }
                Err(error) => self.note_not_set(Attribute::Mode, path, error),
            }
        }
        if status.mtime != entry.mtime {
            match time_result {
                Ok(()) => {
                    self.note_not_set(Attribute::Time, path, "the file system cannot hold it")
                }
                Err(error) => self.note_not_set(Attribute::Time, path, error),
            }
        }
        Ok(())
    }
}

/// The entry's mode, less the setuid and setgid bits that would lend out the rights of whoever restores.
fn without_lent_ids(entry: &Entry, status: &Status) -> u32 {
    let mut mode = entry.mode;
    if !status.is_folder() && status.uid != entry.uid {
        mode &= !SETUID;
    }
    if !status.is_folder() && status.gid != entry.gid {
        mode &= !SETGID;
    }
    mode
}

fn is_posix_acl(name: &[u8]) -> bool {
    name.starts_with(b"system.posix_acl_")
}

/// Whether an extended attribute is the target machine's business, as a security label is.
fn belongs_to_machine(name: &[u8]) -> bool {
    let is_label = name.starts_with(b"security.") && !name.ends_with(b".capability");
    let is_kernels = name.starts_with(b"system.") && !is_posix_acl(name);
    is_label || is_kernels
}
