//! Decides whether an entry belongs in the snapshot, and touches it as little as it can.

use std::io;
use std::iter::successors;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::fs::FileType;

use super::EntryLocation;
use super::renames::Reached;
use super::visit::Visit;
use crate::fs::{ListedName, open_device};
use crate::parse::Patterns;
use crate::sys::Status;

/// A `.seqbakignore` file of a folder that the scan is in.
pub(super) struct IgnoreFile {
    pub patterns: Patterns,
    /// The length of its folder's path in the snapshot.
    pub folder_path_len: usize,
    /// The next one further up.
    pub outer: Option<Arc<IgnoreFile>>,
}

/// An entry that has been looked up, and not opened.
pub(super) type Examined = Reached<()>;

impl Visit<'_, '_> {
    /// The status of an entry, or `None` if it is excluded.
    pub(super) fn admit(
        &self,
        name: &ListedName,
        location: &EntryLocation,
    ) -> io::Result<Option<Examined>> {
        if location.is_source {
            return self.admit_source(name, location);
        }
        // Where the listing tells the type, an excluded entry is not touched at all.
        if let Some(is_folder) = name.is_folder
            && self.is_excluded(location, is_folder)
        {
            return Ok(None);
        }
        let type_was_unknown = name.is_folder.is_none();
        let examined = match self.examine_listed(name, location) {
            Err(_) if type_was_unknown && self.is_excluded(location, false) => return Ok(None),
            examined => examined?,
        };
        let status = examined.status;
        let is_left_out = self.exclusions.folders.contains(&status.identity)
            || self.is_too_large(&status)
            || type_was_unknown && self.is_excluded(location, status.is_folder());
        Ok(if is_left_out { None } else { Some(examined) })
    }

    /// A folder that the user has named is saved whatever the patterns say.
    fn admit_source(
        &self,
        name: &ListedName,
        location: &EntryLocation,
    ) -> io::Result<Option<Examined>> {
        let status = self.status_of_source(&name.text, location)?;
        let examined = Examined::as_listed(((), status));
        if self.exclusions.folders.contains(&status.identity) {
            return Err(io::Error::other("it is the repository or its cache"));
        }
        let is_left_out = !status.is_folder()
            && (self.is_too_large(&status) || self.is_excluded(location, false));
        Ok(if is_left_out { None } else { Some(examined) })
    }

    fn examine_listed(&self, name: &ListedName, location: &EntryLocation) -> io::Result<Examined> {
        let folder = self.handle.fd()?;
        if let Some(detour) = self.detour_to(location)
            && detour.name() != &name.text[..]
        {
            let status = Status::at(folder, detour.name())?;
            return Ok(Examined { value: (), status, renamed_to: Some(detour.name().into()) });
        }
        if let Some(status) = self.skipped_mount_point(folder, name, location) {
            return Ok(Examined::as_listed(((), status)));
        }
        let look_up = |name: &[u8]| Ok(((), Status::at(folder, name)?));
        match &self.inherited.renames {
            Some(renames) => renames.reach(folder, &name.text, name.inode, look_up),
            None => look_up(&name.text).map(Examined::as_listed),
        }
    }

    /// The status of a folder that `--one-file-system` will not enter, if `name` is one. It is got
    /// without a word to that file system, which may never answer.
    fn skipped_mount_point(
        &self,
        folder: BorrowedFd<'_>,
        name: &ListedName,
        location: &EntryLocation,
    ) -> Option<Status> {
        if !self.exclusions.one_file_system || name.is_folder == Some(false) {
            return None;
        }
        // Another user's FUSE mount tells its device and nothing else, even to root.
        let device_only = Status::remembered_device(folder, &name.text).ok()?;
        if device_only.identity.device == location.enclosing?.device {
            return None;
        }
        match Status::remembered(folder, &name.text) {
            Ok(status) => status.is_folder().then_some(status),
            Err(_) => name.is_folder.map(|_| Status { kind: FileType::Directory, ..device_only }),
        }
    }

    /// A device whose content is wanted shows as a regular file.
    fn status_of_source(&self, name: &[u8], location: &EntryLocation) -> io::Result<Status> {
        if let Some(source) = location.own_source().map(|number| &self.sources.list[number])
            && source.read_special
        {
            let path = source.given.as_path();
            match Status::following(path) {
                Ok(status) if status.kind == FileType::BlockDevice => {
                    return open_device(path).map(|(_, status)| status);
                }
                Ok(_) => {}
                // This is what the link to a volume that is not active looks like.
                Err(error) => return Err(io::Error::other(format!("cannot follow it: {error}"))),
            }
        }
        let (folder, name) = self.reach(name, location)?;
        Status::at(folder, name)
    }

    fn is_too_large(&self, status: &Status) -> bool {
        status.is_file() && self.exclusions.larger_than.is_some_and(|limit| status.size > limit)
    }

    /// The backup's own patterns decide. If none matches, the innermost ignore file does.
    fn is_excluded(&self, location: &EntryLocation, is_folder: bool) -> bool {
        let EntryLocation { in_snapshot, on_disk, .. } = location;
        let patterns = &self.exclusions.patterns;
        let found = patterns.find(location.paths(), is_folder).or_else(|| {
            let innermost = self.inherited.ignore_file.as_deref();
            let mut innermost_first = successors(innermost, |file| file.outer.as_deref());
            innermost_first.find_map(|file| {
                file.patterns.find(&in_snapshot[file.folder_path_len..], is_folder)
            })
        });
        if found.is_none() {
            patterns.note_unmatched(on_disk, is_folder);
        }
        found.is_some_and(|found| found.positive)
    }
}
