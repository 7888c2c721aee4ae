//! Hard links. The first name that is restored gets the content, and the others are linked to it.

use std::io;
use std::os::fd::AsFd;

use rustix::io::Errno;

use super::Planner;
use crate::error::Result;
use crate::fs::Status;
use crate::restore::layout::Spot;
use crate::restore::nodes;
use crate::runtime::parallel::lock;
use crate::snapshot::Entry;

pub(super) struct Group {
    folder: usize,
    first: Entry,
    others: Vec<OtherName>,
    pub failed: bool,
}

struct OtherName {
    spot: Spot,
    /// Whether the name was taken before the restore. If not, whatever has it later is our own.
    replaces: bool,
}

impl Planner<'_> {
    /// Returns true if the entry will be made as a link to an earlier one.
    pub(super) fn join_group(&mut self, folder: usize, entry: &Entry, replaces: bool) -> bool {
        let Some(id) = entry.link_group else { return false };
        let Some(group) = self.groups.get_mut(&id) else {
            self.groups.insert(
                id,
                Group { folder, first: entry.clone(), others: Vec::new(), failed: false },
            );
            return false;
        };
        let joins = group.first.body == entry.body;
        if joins {
            group
                .others
                .push(OtherName { spot: Spot { folder, name: entry.name.clone() }, replaces });
        }
        joins
    }

    /// Whether an existing inode with several names may stand for this entry's group.
    pub(super) fn claim_inode(&mut self, entry: &Entry, status: &Status) -> bool {
        entry.link_group.is_some() && self.claimed.insert(status.identity)
    }

    /// What the link is to replace.
    fn replaced_by(&mut self, other: &OtherName) -> io::Result<Option<Status>> {
        if other.replaces { self.existing(other.spot.folder, &other.spot.name) } else { Ok(None) }
    }

    /// Returns false if the link was there already.
    fn link(&mut self, group: &Group, other: &OtherName) -> io::Result<bool> {
        let Spot { folder, name } = &other.spot;
        if self.job.options.dry_run {
            let first =
                self.existing(group.folder, &group.first.name)?.map(|status| status.identity);
            let is_kept = first.is_some_and(|first| self.claimed.contains(&first));
            return Ok(
                !is_kept || self.existing(*folder, name)?.map(|status| status.identity) != first
            );
        }
        let from = self.cursor.go(&self.layout, group.folder)?.try_clone_to_owned()?;
        let first = Status::at(from.as_fd(), &group.first.name)?;
        let existing = self.replaced_by(other)?;
        match existing {
            Some(status) if status.identity == first.identity => return Ok(false),
            // What takes another file's place must be on the disk.
            Some(_) if first.is_file() => {
                if let Ok((file, _)) = crate::fs::open_file(from.as_fd(), &group.first.name) {
                    self.job.sync(&file)?;
                }
            }
            _ => {}
        }
        let temporary = self.layout.temporary_name(*folder, name);
        let folder = self.cursor.go(&self.layout, *folder)?;
        nodes::create_hard_link(folder, &temporary, (from.as_fd(), &group.first.name))?;
        nodes::rename(folder, &temporary, name, existing.is_some())
            .inspect_err(|_| nodes::abandon(folder, &temporary))?;
        Ok(true)
    }

    pub(super) fn make_links(&mut self) -> Result<()> {
        let mut groups: Vec<Group> = std::mem::take(&mut self.groups).into_values().collect();
        groups.sort_by_key(|group| group.folder);
        for (group, other) in
            groups.iter().flat_map(|group| group.others.iter().map(move |other| (group, other)))
        {
            let spot = &other.spot;
            self.job.repository.context.cancel.check()?;
            let result = if group.failed { None } else { Some(self.link(group, other)) };
            let path = || self.layout.path(spot.folder, &spot.name);
            match result {
                Some(Ok(true)) => self.job.restored(&group.first, &path),
                Some(Ok(false)) => lock(&self.job.summary).files_skipped += 1,
                Some(Err(error))
                    if !matches!(
                        Errno::from_io_error(&error),
                        Some(Errno::PERM | Errno::NOTSUP | Errno::MLINK | Errno::XDEV)
                    ) =>
                {
                    self.job.fail_io(path(), &error)?;
                }
                // Restore it by itself, which either works or names the cause.
                unlinked => {
                    if let Some(Err(error)) = unlinked {
                        self.job.shortfalls.note("hard link (copied instead)", &path, &error);
                    }
                    let existing = self.replaced_by(other).unwrap_or(None);
                    self.write(
                        spot.folder,
                        Entry { name: spot.name.clone(), link_group: None, ..group.first.clone() },
                        existing,
                    )?;
                }
            }
        }
        self.flush()
    }
}
