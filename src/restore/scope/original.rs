//! Recognizes the very folder that a backup has read, whatever path the snapshot lists it under.

use rustix::fs::CWD;

use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Entry, Walk};
use crate::sys::Status;

/// Whether `folder` on the disk still has one of the files of `stored`, untouched since the backup.
/// No copy has both the inode number and the ctime of its original.
pub(super) fn is_original_of(
    trees: &mut TreeReader<'_>,
    stored: &Entry,
    folder: &[u8],
) -> Result<bool> {
    if stored.folder().is_none() {
        return Ok(false);
    }
    let mut walk = Walk::new(stored, folder);
    while let Some(entry) = walk.next_entry(trees)? {
        let Ok(status) = Status::at(CWD, walk.path()) else { continue };
        // A link of either kind may lead to the original from a folder that was never read.
        if let Some(content) = entry.folder()
            && status.is_folder()
        {
            walk.descend(content)?;
        } else if status.is_file()
            && status.links == 1
            && status.identity.inode == entry.inode
            && status.ctime == entry.ctime
        {
            return Ok(true);
        }
    }
    Ok(false)
}
