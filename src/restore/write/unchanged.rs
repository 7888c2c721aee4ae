//! With `--overwrite if-changed` or `--in-place`, keeps the files that have the right content already.

use std::fs::File;
use std::os::fd::AsFd;

use super::FileWriter;
use crate::error::Result;
use crate::fs::chattr::{self, Unprotected};
use crate::fs::{Differences, Strays};
use crate::repo::TreeReader;
use crate::restore::output::FileError;
use crate::restore::plan::PlannedItem;
use crate::restore::protect::protect_later;
use crate::restore::target::Target;
use crate::snapshot::{Body, Entry};
use crate::sys::{Handle, Status};

const OWNER_WRITES: u32 = 0o200;

impl FileWriter<'_> {
    /// Returns whether the existing `file` can stay. If so, it has been given the item's metadata.
    pub(super) fn keep_if_unchanged(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &Target,
        PlannedItem { folder, entry, .. }: &PlannedItem,
        file: &File,
        status: &Status,
        differences: &mut Differences<'_>,
    ) -> Result<bool, FileError> {
        let handle = Handle::Open(file.as_fd());
        let mut has_xattrs = !entry.xattrs.is_empty();
        let mut has_same_metadata = false;
        if let Ok(xattrs) = handle.xattrs() {
            has_xattrs |= !xattrs.is_empty();
            // A file that stays loses none of its flags, so those that the entry lacks do not count.
            let flags = chattr::flags_of(file, status).only(entry.flags);
            let current = Entry { xattrs, flags, ..status.entry(entry.name.clone(), Body::Fifo) };
            has_same_metadata = current.same_metadata(entry);
        }

        // Its other names may lie outside the target, or belong to other entries. So such an inode
        // is never changed, and it stands for one group of links at most.
        if status.links > 1 {
            let may_stand_for_group = has_same_metadata && entry.link_group.is_some();
            if !may_stand_for_group || !self.kept_inodes.insert(status.identity) {
                return Ok(false);
            }
        }
        // Attributes cannot be set on a read-only file.
        if !has_same_metadata && has_xattrs && status.mode & OWNER_WRITES == 0 {
            return Ok(false);
        }
        if !differences.is_same(trees)? {
            return Ok(false);
        }
        if has_same_metadata || self.job.options.dry_run {
            return Ok(true);
        }
        // A stopped run may have written all of it in place, and synced nothing.
        if self.job.options.in_place {
            self.job.sync(file)?;
        }
        let path = || target.layout.path(*folder, &entry.name);
        let _unprotected = Unprotected::if_need_be(file, status, entry.flags)?;
        if self.job.metadata.set(handle, entry, Strays::Possible, &path).is_err() {
            return Ok(false);
        }
        protect_later(self.job, &target.layout, *folder, entry, file)?;
        Ok(true)
    }
}
