//! Makes the folders of the cache.

use std::fs::File;
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;

use crate::sys::HANDLE_ONLY;

/// Makes a folder and its missing parents, private to their owner.
///
/// What root makes in another user's folder, as under `sudo -E`, is given to that user, who would
/// otherwise be locked out of their own cache.
pub fn make_private_folder(folder: &Path) -> io::Result<()> {
    if folder.is_dir() {
        return Ok(());
    }
    let folder = std::path::absolute(folder)?;
    let (Some(parent), Some(name)) = (folder.parent(), folder.file_name()) else {
        return std::fs::create_dir_all(&folder);
    };
    make_private_folder(parent)?;
    // Through handles, so that root never changes the owner of what a link leads to.
    let open = OFlags::DIRECTORY | OFlags::CLOEXEC;
    let parent = File::from(rustix::fs::open(parent, open | HANDLE_ONLY, Mode::empty())?);
    match rustix::fs::mkdirat(&parent, name, Mode::RWXU) {
        Err(Errno::EXIST) if folder.is_dir() => return Ok(()),
        result => result?,
    }
    let owner = parent.metadata()?;
    if rustix::process::geteuid().is_root() && owner.uid() != 0 {
        let made = rustix::fs::openat(&parent, name, open | OFlags::NOFOLLOW, Mode::empty())?;
        // Not every file system has owners.
        let _ = std::os::unix::fs::fchown(made, Some(owner.uid()), Some(owner.gid()));
    }
    Ok(())
}
