//! The step that makes hard links. The first name of an inode that is restored gets the content,
//! and the later ones are linked to it.

use std::io;
use std::os::fd::AsFd;

use foldhash::HashMap;
use rustix::io::Errno;

use super::job::Job;
use super::plan::PlannedItem;
use super::target::{FolderNumber, Target, TargetName, nodes};
use super::write::FileWriter;
use crate::error::Result;
use crate::fs::{Attribute, open_file};
use crate::repo::TreeReader;
use crate::snapshot::{Entry, LinkGroup};
use crate::sys::Status;

/// The names of one inode.
struct Group {
    first_folder: FolderNumber,
    first: Entry,
    later_names: Vec<LaterName>,
}

struct LaterName {
    place: TargetName,
    /// Whether the name was taken before the restore. If not, whatever has it later is our own.
    replaces: bool,
}

enum Linked {
    Now,
    Already,
}

/// The hard links that are still to be made.
pub(super) struct HardLinks<'a> {
    job: &'a Job<'a>,
    groups: HashMap<LinkGroup, Group>,
}

impl<'a> HardLinks<'a> {
    pub fn new(job: &'a Job<'a>) -> Self {
        Self { job, groups: HashMap::default() }
    }

    /// Returns true if `item` is a later name of an inode, and so will be made as a link.
    pub fn take_later_name(
        &mut self,
        trees: &mut TreeReader<'_>,
        PlannedItem { folder, entry, existing }: &PlannedItem,
    ) -> Result<bool> {
        let Some(id) = entry.link_group else { return Ok(false) };
        let Some(group) = self.groups.get_mut(&id) else {
            let group =
                Group { first_folder: *folder, first: entry.clone(), later_names: Vec::new() };
            self.groups.insert(id, group);
            return Ok(false);
        };
        // `copy` may have unpacked one name and not the other.
        if !group.first.has_content_of(trees, entry)? {
            return Ok(false);
        }
        let place = TargetName { folder: *folder, name: entry.name.clone() };
        group.later_names.push(LaterName { place, replaces: existing.is_some() });
        Ok(true)
    }

    /// Makes the links, once `writer` has written all first names. Returns the names that could not
    /// be linked, and are to be written by themselves.
    pub fn make(
        &mut self,
        target: &mut Target,
        writer: &FileWriter<'_>,
    ) -> Result<Vec<PlannedItem>> {
        let mut groups: Vec<Group> = std::mem::take(&mut self.groups).into_values().collect();
        groups.sort_by_key(|group| group.first_folder);
        let mut unlinked = Vec::new();
        for group in &groups {
            for later in &group.later_names {
                self.job.check_cancel()?;
                // Writing it by itself either works or names the cause.
                if writer.has_failed(&group.first) || !self.link(target, writer, group, later)? {
                    unlinked.push(later.as_copy_of(&group.first, target));
                }
            }
        }
        Ok(unlinked)
    }

    /// Makes one link, or records why not. Returns false if the target cannot have this link.
    fn link(
        &self,
        target: &mut Target,
        writer: &FileWriter<'_>,
        group: &Group,
        later: &LaterName,
    ) -> Result<bool> {
        let linked = if self.job.options.dry_run {
            predict_link(target, writer, group, later)
        } else {
            self.link_on_disk(target, group, later)
        };
        let path = || target.layout.path(later.place.folder, &later.place.name);
        match linked {
            Ok(Linked::Now) => self.job.count_restored(&group.first, &path),
            Ok(Linked::Already) => self.job.count_skipped(),
            Err(error) if is_beyond_target(&error) => {
                self.job.metadata.note_not_set(Attribute::HardLink, &path, error);
                return Ok(false);
            }
            Err(error) => self.job.fail_io(path(), error)?,
        }
        Ok(true)
    }

    fn link_on_disk(
        &self,
        target: &mut Target,
        group: &Group,
        later: &LaterName,
    ) -> io::Result<Linked> {
        let first_folder = target.enter(group.first_folder)?.try_clone_to_owned()?;
        let first_name = &group.first.name;
        let first = Status::at(first_folder.as_fd(), first_name)?;
        let existing = later.existing(target)?;
        if existing.is_some_and(|status| status.identity == first.identity) {
            return Ok(Linked::Already);
        }
        // What takes another file's place must be on the disk.
        if existing.is_some()
            && first.is_file()
            && let Ok((file, _)) = open_file(first_folder.as_fd(), first_name)
        {
            self.job.sync(&file)?;
        }

        let TargetName { folder, name } = &later.place;
        target.layout[*folder].require_changeable()?;
        let temporary = target.layout.temporary_name(*folder, name);
        let handle = target.enter(*folder)?;
        let is_meant_to_stay = self.job.options.in_place && existing.is_some_and(|it| it.is_file());
        if is_meant_to_stay && let Ok((file, _)) = open_file(handle, name) {
            nodes::require_unused(&file)?;
        }
        let saved_flags = group.first.flags;
        let _kept_first = nodes::unprotect(first_folder.as_fd(), first_name, saved_flags)?;
        let _old_file = nodes::unprotect(handle, name, saved_flags)?;
        nodes::create_hard_link(handle, &temporary, first_folder.as_fd(), first_name)?;
        nodes::rename(handle, &temporary, name, existing.is_some())
            .inspect_err(|_| nodes::abandon(handle, &temporary))?;
        if is_meant_to_stay {
            let path = || target.layout.path(*folder, name);
            self.job.metadata.note_not_set(
                Attribute::InPlace,
                &path,
                "it was saved as a hard link",
            );
        }
        Ok(Linked::Now)
    }
}

/// What a real run would do for this link.
fn predict_link(
    target: &mut Target,
    writer: &FileWriter<'_>,
    group: &Group,
    later: &LaterName,
) -> io::Result<Linked> {
    let Some(first) = target.existing(group.first_folder, &group.first.name)? else {
        return Ok(Linked::Now);
    };
    let is_linked = writer.has_kept(&first.identity)
        && later.existing(target)?.is_some_and(|status| status.identity == first.identity);
    Ok(if is_linked { Linked::Already } else { Linked::Now })
}

/// Whether the target's file system has no hard links, or no room for this one.
fn is_beyond_target(error: &io::Error) -> bool {
    matches!(
        Errno::from_io_error(error),
        Some(Errno::PERM | Errno::NOTSUP | Errno::MLINK | Errno::XDEV)
    )
}

impl LaterName {
    /// What the link is to replace.
    fn existing(&self, target: &mut Target) -> io::Result<Option<Status>> {
        if self.replaces { target.existing(self.place.folder, &self.place.name) } else { Ok(None) }
    }

    fn as_copy_of(&self, first: &Entry, target: &mut Target) -> PlannedItem {
        PlannedItem {
            folder: self.place.folder,
            entry: Entry { name: self.place.name.clone(), link_group: None, ..first.clone() },
            existing: self.existing(target).unwrap_or(None),
        }
    }
}
