//! Changing the owner and mode of what the local store has just made. It goes through descriptors,
//! since the repository's owner could swap a path for a link while root writes.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::Path;

use rustix::fs::{AtFlags, Mode, OFlags};
use rustix::io::Errno;

use super::parent;
use crate::store::permissions::{NewEntry, Owner, Ownership};

const OPEN_FOLDER: OFlags = OFlags::RDONLY.union(OFlags::DIRECTORY).union(OFlags::CLOEXEC);

/// An open file or folder, and the path at which it was made.
pub struct LocalEntry<'a> {
    pub file: &'a File,
    pub path: &'a Path,
}

pub fn ownership(metadata: &Metadata) -> Ownership {
    Ownership { owner: Owner { uid: metadata.uid(), gid: metadata.gid() }, mode: metadata.mode() }
}

pub fn open_new_folder(path: &Path) -> io::Result<File> {
    let open = || rustix::fs::open(path, OPEN_FOLDER | OFlags::NOFOLLOW, Mode::empty());
    match open() {
        // The umask has closed it even to its maker, who is therefore not root.
        Err(Errno::ACCESS) => {
            let mode = path.symlink_metadata()?.mode() & 0o7770;
            fs::set_permissions(path, PermissionsExt::from_mode(mode | 0o700))?;
            Ok(open()?.into())
        }
        result => Ok(result?.into()),
    }
}

/// Whether a change of owner or mode was made. It is false if that is not allowed or not supported.
fn was_accepted(change: io::Result<()>) -> io::Result<bool> {
    match change.as_ref().err().and_then(Errno::from_io_error) {
        Some(Errno::PERM | Errno::ACCESS | Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => {
            Ok(false)
        }
        _ => change.map(|()| true),
    }
}

impl NewEntry for LocalEntry<'_> {
    type Error = io::Error;

    fn folder(&self) -> io::Result<Option<Ownership>> {
        let folder = File::from(rustix::fs::open(parent(self.path), OPEN_FOLDER, Mode::empty())?);
        let name = self.path.file_name().unwrap_or_default();
        let named = rustix::fs::statat(&folder, name, AtFlags::SYMLINK_NOFOLLOW)?;
        let open = rustix::fs::fstat(self.file)?;
        if named.st_dev != open.st_dev || named.st_ino != open.st_ino {
            return Ok(None);
        }
        Ok(Some(ownership(&folder.metadata()?)))
    }

    fn set_owner(&self, owner: Owner) -> io::Result<bool> {
        if self.file.metadata()?.uid() == owner.uid {
            return was_accepted(fchown(self.file, None, Some(owner.gid)));
        }
        // A file that stayed root's would lock the owner out, so here a refusal is an error.
        match fchown(self.file, Some(owner.uid), Some(owner.gid)) {
            Ok(()) => Ok(true),
            Err(error) => {
                let uid = owner.uid;
                let message = format!("it cannot be given to the repository's owner, user {uid}");
                Err(io::Error::new(error.kind(), format!("{message}: {error}")))
            }
        }
    }

    fn set_mode(&self, mode: u32) -> io::Result<bool> {
        was_accepted(self.file.set_permissions(PermissionsExt::from_mode(mode)))
    }
}
