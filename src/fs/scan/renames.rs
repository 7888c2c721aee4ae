//! Follows an entry that is renamed within its folder between the listing and its turn.
//!
//! Its new name may come before what has been saved already. So it keeps the name under which it was
//! listed, and the snapshot shows the folder as it was then.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;

use foldhash::HashMap;
use rustix::fs::{Mode, OFlags};

use crate::common::ByteString;
use crate::fs::list_folder;
use crate::runtime::parallel::lock;
use crate::sys::{Status, birth_time};

/// How often a folder that keeps changing is listed for one search.
const MOST_TRIES: usize = 3;

/// What is known of the renames in one folder.
pub(super) struct Renames {
    /// The folder's status from before its first listing.
    when_listed: Status,
    later: Mutex<Later>,
}

/// What later listings have shown. It is kept, since many entries may vanish from one folder.
#[derive(Default)]
struct Later {
    /// `None` until the folder has been listed again.
    names_by_inode: Option<HashMap<u64, ByteString>>,
    /// Whether listings and look-ups give other inode numbers here, as on some overlays.
    has_two_numberings: bool,
}

/// What an attempt on an entry has given.
pub(super) struct Reached<T> {
    pub value: T,
    pub status: Status,
    /// Its name on the disk, if that is no longer the listed one.
    pub renamed_to: Option<ByteString>,
}

impl<T> Reached<T> {
    pub fn as_listed((value, status): (T, Status)) -> Self {
        Self { value, status, renamed_to: None }
    }
}

fn cannot_tell() -> io::Error {
    io::Error::other("it was renamed or deleted during the backup, and could not be followed")
}

impl Renames {
    pub fn new(when_listed: Status) -> Self {
        Self { when_listed, later: Mutex::default() }
    }

    /// Makes an `attempt` on the entry that was listed with this `name` and `inode`, by whatever name
    /// it has now. The error is `NotFound` only if the folder is known to have it no longer.
    pub fn reach<T>(
        &self,
        folder: BorrowedFd<'_>,
        name: &[u8],
        inode: Option<u64>,
        attempt: impl Fn(&[u8]) -> io::Result<(T, Status)>,
    ) -> io::Result<Reached<T>> {
        let as_listed = attempt(name);
        let new_name = match (&as_listed, inode) {
            // As when logs are rotated. If the listed one is not found, its successor is saved.
            (Ok((_, status)), Some(inode)) if self.is_successor(folder, status, inode) => {
                match self.search(folder, name, inode) {
                    // Then another inode number is no sign of another file.
                    Err(_) if lock(&self.later).has_two_numberings => None,
                    found => found?,
                }
            }
            (Err(error), _) if error.kind() == io::ErrorKind::NotFound => {
                self.search(folder, name, inode.ok_or_else(cannot_tell)?)?
            }
            _ => None,
        };
        let Some(new_name) = new_name else { return as_listed.map(Reached::as_listed) };
        match attempt(&new_name) {
            Ok((value, status)) if Some(status.identity.inode) == inode => {
                Ok(Reached { value, status, renamed_to: Some(new_name) })
            }
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            _ => Err(cannot_tell()),
        }
    }

    /// Whether the entry with this `status` has taken the name that `inode` was listed with.
    fn is_successor(&self, folder: BorrowedFd<'_>, status: &Status, inode: u64) -> bool {
        // A mount point is listed with the inode that it covers.
        status.identity.inode != inode
            && status.identity.device == self.when_listed.identity.device
            && !lock(&self.later).has_two_numberings
            && Status::of(folder).is_ok_and(|now| !now.same_version(&self.when_listed))
    }

    /// The name that `inode` has now, in the place of `name`. It is `None` if it has none here.
    fn search(
        &self,
        folder: BorrowedFd<'_>,
        name: &[u8],
        inode: u64,
    ) -> io::Result<Option<ByteString>> {
        let later = &mut *lock(&self.later);
        for tries in 0..MOST_TRIES {
            let is_fresh = tries > 0 || later.names_by_inode.is_none();
            if is_fresh {
                later.names_by_inode = Some(names_by_inode(folder)?);
            }
            let names = later.names_by_inode.as_ref();
            let Some(candidate) = names.and_then(|names| names.get(&inode)) else {
                return Ok(None);
            };
            match Status::at(folder, candidate) {
                Ok(status) if status.identity.inode == inode => {
                    let is_same = self.was_there_when_listed(folder, candidate, &status)?;
                    return Ok(is_same.then(|| candidate.clone()));
                }
                Ok(_) if is_fresh && candidate[..] == *name => {
                    later.has_two_numberings = true;
                    break;
                }
                _ => {}
            }
        }
        Err(cannot_tell())
    }

    /// Tells a renamed entry from a new one that was given the inode number of a deleted one. Adding
    /// an entry moves the folder's ctime, so none that was listed is younger than that.
    fn was_there_when_listed(
        &self,
        folder: BorrowedFd<'_>,
        name: &[u8],
        status: &Status,
    ) -> io::Result<bool> {
        let listed = self.when_listed.ctime;
        match birth_time(folder, name) {
            Some(birth) if birth <= listed => Ok(true),
            // The birth alone proves nothing: an overlay makes a copy of a file to rename it.
            Some(_) if status.mtime > listed => Ok(false),
            _ => Err(cannot_tell()),
        }
    }
}

fn names_by_inode(folder: BorrowedFd<'_>) -> io::Result<HashMap<u64, ByteString>> {
    // A handle of its own, since the given one may not be open for reading.
    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC;
    let readable = rustix::fs::openat(folder, ".", flags, Mode::empty())?;
    let mut names = HashMap::default();
    // A listing can miss both names of an entry that is renamed meanwhile.
    for _ in 0..MOST_TRIES {
        let before = Status::of(&readable)?;
        for name in list_folder(readable.as_fd())? {
            names.insert(name.inode.ok_or_else(cannot_tell)?, name.text);
        }
        if Status::of(&readable)?.same_version(&before) {
            break;
        }
    }
    Ok(names)
}
