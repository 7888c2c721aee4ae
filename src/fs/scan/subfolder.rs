//! Opens and lists a folder that a visit has come upon.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::fs::{CWD, FileType};

use super::admit::IgnoreFile;
use super::event::EnclosingSource;
use super::folder::{Child, Children, Inherited};
use super::look_ahead::Place;
use super::renames::Renames;
use super::visit::{Found, Visit};
use super::{EntryLocation, ScanEvent, remarks};
use crate::common::{ByteString, Time};
use crate::fs::exclude::read_ignore_file;
use crate::fs::freeze::is_holder;
use crate::fs::sources::SourceNode;
use crate::fs::{ListedName, StackedFolder, chattr, list_folder_up_to};
use crate::snapshot::{Body, Content, Entry, FileSystem, Flags, MAX_DEPTH};
use crate::sys::{
    Handle, Status, has_subvolume_placeholder, is_subvolume_placeholder, pseudo_type,
    starts_file_system,
};

/// An older listing is used only if its folder has not changed since. A file that has been moved
/// into it meanwhile would otherwise be missed.
const LISTING_LIFETIME: Duration = Duration::from_secs(1);

/// A folder that belongs in the snapshot, and has not been opened.
pub(super) struct AdmittedFolder<'a> {
    pub name: ByteString,
    /// Its name on the disk, if that has changed since the listing.
    pub renamed_to: Option<ByteString>,
    pub status: Status,
    pub location: EntryLocation,
    pub source_node: Option<&'a SourceNode>,
}

/// Who has the names of a folder that are still to be visited.
pub(super) enum Unvisited<'a> {
    Here(Children<'a>),
    /// The look-ahead, with the next slice at this place.
    Shared(Place),
}

/// A folder that the scan is going to enter.
pub(super) struct FoundFolder<'a> {
    pub entry: Entry,
    pub location: EntryLocation,
    /// `None` if it is only above sources, or is not read.
    pub opened: Option<StackedFolder>,
    /// From before it was listed. `None` if it is only above sources.
    pub status: Option<Status>,
    /// `None` if it was not listed ahead of its turn.
    pub listed_at: Option<Instant>,
    pub source_node: Option<&'a SourceNode>,
    pub inherited: Inherited,
    pub unvisited: Unvisited<'a>,
    /// Whether the snapshot will lack something that is in it.
    pub is_partial: bool,
    /// Why it could not be read in full.
    pub failure: Option<io::Error>,
}

impl<'a> FoundFolder<'a> {
    /// Its name, to be visited again. That may lead to anything by now.
    pub fn into_child(self) -> Child<'a> {
        let inode = self.status.map(|status| status.identity.inode);
        let name = ListedName { inode, ..ListedName::bare(self.entry.name) };
        Child { name, is_listed: true, source_node: self.source_node }
    }

    pub fn has_old_listing(&self) -> bool {
        self.listed_at.is_some_and(|time| time.elapsed() > LISTING_LIFETIME)
    }
}

/// How the reading of a folder has ended, short of an error.
enum Listing {
    Done,
    TooLong,
}

impl<'a> Visit<'_, 'a> {
    /// A folder of which nothing has been read.
    fn unread_folder(
        &self,
        entry: Entry,
        location: EntryLocation,
        source_node: Option<&'a SourceNode>,
    ) -> FoundFolder<'a> {
        let inherited = Inherited {
            enclosing: None,
            depth: self.inherited.depth + 1,
            ignore_file: self.inherited.ignore_file.clone(),
            device: None,
            renames: None,
        };
        FoundFolder {
            entry,
            location,
            opened: None,
            status: None,
            listed_at: None,
            source_node,
            inherited,
            unvisited: Unvisited::Here(Children::new(Vec::new(), source_node)),
            is_partial: true,
            failure: None,
        }
    }

    /// Adds a folder that is in the snapshot only because sources lie below it.
    pub fn add_ancestor(
        &mut self,
        name: ByteString,
        location: EntryLocation,
        node: &'a SourceNode,
    ) {
        let mut entry = ancestor_entry(name, node.stand_in.as_ref());
        entry.flags.set(Flags::ANCESTOR);
        let folder = self.unread_folder(entry, location, Some(node));
        self.found.push(Found::Folder(Box::new(folder)));
    }

    pub fn open_folder(&mut self, admitted: AdmittedFolder<'a>) {
        let AdmittedFolder { name, renamed_to, status, location, source_node } = admitted;
        if self.inherited.depth > MAX_DEPTH {
            let reason = format!("it is deeper than the limit of {MAX_DEPTH} folders");
            return self.omit(&location, reason);
        }
        let device = status.identity.device;
        let mut entry = status.entry(name, Body::Folder(Content::default()));
        let mut enclosing = location.enclosing;
        if location.is_source {
            enclosing = enclosing.map(|source| EnclosingSource { device, ..source });
            if location.on_disk.as_path().is_symlink() {
                entry.flags.set(Flags::THROUGH_LINK);
            }
        }
        let mut folder = self.unread_folder(entry, location, source_node);
        folder.status = Some(status);
        folder.inherited.enclosing = enclosing;
        folder.inherited.device = Some(device);

        let is_other_device = enclosing.is_some_and(|source| source.device != device);
        if is_other_device && self.exclusions.one_file_system {
            self.report(remarks::on_boundary(&folder.location.on_disk, &status));
            // The kernel has never been told its metadata, and a restore must not set made-up ones.
            if status.mode == 0 {
                folder.entry =
                    Entry { mode: 0o700, ..Entry::synthetic_ancestor(folder.entry.name) };
            }
            return self.found.push(Found::Folder(Box::new(folder)));
        }
        let name_on_disk = renamed_to.as_ref().unwrap_or(&folder.entry.name);
        if let Some(remark) = self.reason_to_leave_empty(name_on_disk, &status, &folder.location) {
            self.report([remark]);
            return self.found.push(Found::Folder(Box::new(folder)));
        }
        folder.inherited.renames = Some(Arc::new(Renames::new(status)));
        match self.read_folder(&mut folder, renamed_to.as_ref()) {
            Ok(Listing::Done) => {}
            Ok(Listing::TooLong) => return self.found.push(Found::LongFolder(folder.into_child())),
            Err(error) => folder.failure = Some(error),
        }
        folder.listed_at = Some(Instant::now());
        self.found.push(Found::Folder(Box::new(folder)));
    }

    /// What to tell the user, if a folder is one that has nothing to be saved.
    fn reason_to_leave_empty(
        &self,
        name: &[u8],
        status: &Status,
        location: &EntryLocation,
    ) -> Option<ScanEvent> {
        let (parent, name) = self.reach(name, location).ok()?;
        if is_subvolume_placeholder(parent, name, status) {
            let is_frozen = location.enclosing.is_some_and(|it| self.sources.is_frozen(it.number));
            if is_frozen && !has_subvolume_placeholder(&location.on_disk) {
                return Some(location.omitted(
                    "this subvolume was made, moved or removed while the btrfs snapshots were made",
                ));
            }
            return Some(remarks::on_subvolume_placeholder(&location.on_disk));
        }
        if !location.is_source && is_holder(name, status) {
            return Some(remarks::on_holder(&location.on_disk));
        }
        let device = status.identity.device;
        if location.is_source || self.inherited.device == Some(device) {
            return None;
        }
        let kind = pseudo_type(parent, name, device)?;
        Some(remarks::on_pseudo_file_system(&location.on_disk, kind))
    }

    /// Whether a folder's name still leads to what was listed.
    pub fn is_unchanged(&self, folder: &FoundFolder<'_>) -> bool {
        let reached = self.reach(&folder.entry.name, &folder.location);
        let now = reached.and_then(|(parent, name)| Status::at(parent, name));
        now.is_ok_and(|now| folder.status.is_some_and(|then| then.same_version(&now)))
    }

    /// Opens and lists a folder, and reads its markers, its ignore file and its attributes.
    fn read_folder(
        &mut self,
        folder: &mut FoundFolder<'a>,
        renamed_to: Option<&ByteString>,
    ) -> io::Result<Listing> {
        let location = &folder.location;
        let name_on_disk = renamed_to.unwrap_or(&folder.entry.name);
        let mut opened = match location.own_source() {
            Some(number) => StackedFolder::open_path(&self.sources.list[number].given)?,
            None => StackedFolder::open_child(self.handle.fd()?, name_on_disk)?,
        };
        let detour = self.detour_to(location);
        if let Some(detour) = detour {
            opened = opened.found_at(&detour.path);
        }
        let handle = opened.handle();
        let fd = handle.fd()?;
        folder.opened = Some(opened);
        let Some(mut names) = list_folder_up_to(fd, self.longest_listing)? else {
            return Ok(Listing::TooLong);
        };
        let mut file_system = detour.and_then(|detour| detour.real_file_system);
        if file_system.is_none() && (location.is_source || starts_file_system(fd)) {
            file_system = FileSystem::of(fd).ok();
        }
        if let Some(file_system) = file_system {
            self.report([ScanEvent::FileSystem(location.in_snapshot.clone(), file_system)]);
        }

        folder.is_partial = self.exclusions.apply_markers(fd, &mut names);
        match read_ignore_file(fd, &names, &location.on_disk) {
            Ok(Some(patterns)) => {
                let folder_path_len = location.in_snapshot.len();
                let outer = folder.inherited.ignore_file.take();
                folder.inherited.ignore_file =
                    Some(Arc::new(IgnoreFile { patterns, folder_path_len, outer }));
            }
            Ok(None) => {}
            Err(error) => {
                self.report([ScanEvent::Warning(format!("{error}; that file excludes nothing"))])
            }
        }
        folder.unvisited = Unvisited::Here(Children::new(names, folder.source_node));
        if let Some(status) = &folder.status {
            folder.entry.flags.set(chattr::flags_of(fd, status));
        }
        folder.entry.xattrs = Handle::Open(fd).xattrs().map_err(|error| {
            io::Error::other(format!("cannot read its extended attributes: {error}"))
        })?;
        Ok(Listing::Done)
    }
}

/// The entry of a folder above sources. It has the metadata of the folder `stand_in`, if that is there.
fn ancestor_entry(name: ByteString, stand_in: Option<&ByteString>) -> Entry {
    let body = Body::Folder(Content::default());
    let Some(path) = stand_in else { return Entry::synthetic(name, 0o755, Time::default(), body) };
    let Ok(status) = Status::following(path.as_path()) else { return ancestor_entry(name, None) };
    let mut entry = status.entry(name, body);
    // The slash leads through a link.
    entry.xattrs = Handle::Named(CWD, &[path, &b"/"[..]].concat()).xattrs().unwrap_or_default();
    if Status::at(CWD, path).is_ok_and(|status| status.kind == FileType::Symlink) {
        entry.flags.set(Flags::THROUGH_LINK);
    }
    entry
}
