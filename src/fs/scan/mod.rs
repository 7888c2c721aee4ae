//! Walks the sources in the order of the snapshot, leaving out what is excluded.

mod admit;
mod event;
mod folder;
mod remarks;

use std::collections::VecDeque;
use std::fs::File;
use std::io;
use std::os::fd::BorrowedFd;

use admit::IgnoreFile;
use event::EnclosingSource;
pub use event::{EntryLocation, ScanEvent, ScannedItem};
use folder::{Child, ScannedFolder};
use rustix::fs::{CWD, FileType};

use super::exclude::read_ignore_file;
use super::sources::SourceNode;
use super::{
    Exclusions, FolderStack, Handle, ListedName, Sources, Status, list_folder, open_device,
    open_file, starts_file_system,
};
use crate::common::{ByteString, Time, as_path, push_name};
use crate::snapshot::{Body, Content, Entry, FileSystem, Flags, MAX_DEPTH, Xattr, check_name};

/// An iterator over the sources, and the folders above them, as the snapshot will have them.
pub struct Scanner<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    /// From the root to the current folder.
    open_folders: Vec<ScannedFolder<'a>>,
    /// The current folder's path in the snapshot.
    folder_path: Vec<u8>,
    /// Handles on the open folders.
    stack: FolderStack,
    ignore_files: Vec<IgnoreFile>,
    /// What the latest visit has found, and has not been handed out yet.
    found: VecDeque<ScanEvent>,
}

impl Iterator for Scanner<'_> {
    type Item = ScanEvent;

    fn next(&mut self) -> Option<ScanEvent> {
        while self.found.is_empty() {
            match self.open_folders.last_mut()?.next_child() {
                Some(child) => self.visit(child),
                None => self.leave_folder(),
            }
        }
        self.found.pop_front()
    }
}

impl<'a> Scanner<'a> {
    pub fn new(sources: &'a Sources, exclusions: &'a Exclusions) -> Self {
        let mut scanner = Self {
            sources,
            exclusions,
            open_folders: Vec::new(),
            folder_path: b"/".to_vec(),
            stack: FolderStack::default(),
            ignore_files: Vec::new(),
            found: VecDeque::new(),
        };
        let name = ListedName { text: ByteString::default(), is_folder: None };
        scanner.visit(Child { name, is_listed: false, source_node: Some(&sources.root) });
        scanner
    }

    /// Opens the item that was handed out last, which must have content.
    pub fn open(&mut self, item: &ScannedItem) -> io::Result<(File, Status)> {
        let (folder, name) = self.reach(&item.entry.name, &item.location)?;
        if item.status.is_device_content {
            open_device(as_path(name))
        } else {
            open_file(folder, name)
        }
    }

    /// The extended attributes of the item that was handed out last. It is not opened.
    pub fn xattrs(&mut self, item: &ScannedItem) -> io::Result<Vec<Xattr>> {
        let reached = self.reach(&item.entry.name, &item.location);
        match reached.and_then(|(folder, name)| Handle::Named(folder, name).xattrs()) {
            // There is no `/proc`, as in a chroot.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Handle::Named(CWD, &item.location.on_disk).xattrs()
            }
            result => result,
        }
    }

    /// Records that the snapshot will lack something of the current folder.
    pub fn mark_folder_partial(&mut self) {
        if let Some(folder) = self.open_folders.last_mut() {
            folder.is_partial = true;
        }
    }

    /// The folder and the name by which an entry of the current folder is reached.
    fn reach<'s>(
        &'s mut self,
        name: &'s [u8],
        location: &EntryLocation,
    ) -> io::Result<(BorrowedFd<'s>, &'s [u8])> {
        match location.own_source() {
            Some(number) => Ok((CWD, &self.sources.list[number].given)),
            None => Ok((self.stack.top()?, name)),
        }
    }

    fn locate(&self, child: &Child<'_>) -> EntryLocation {
        let mut in_snapshot =
            Vec::with_capacity(self.folder_path.len() + 1 + child.name.text.len());
        in_snapshot.extend_from_slice(&self.folder_path);
        push_name(&mut in_snapshot, &child.name.text);
        let own_source = child.source_node.and_then(|node| node.source);
        let enclosing = match own_source {
            Some(number) => {
                Some(EnclosingSource { number, device: 0, path_len: in_snapshot.len() })
            }
            None => self.open_folders.last().and_then(|folder| folder.enclosing),
        };

        let mut on_disk = ByteString::default();
        if let Some(source) = enclosing {
            on_disk = self.sources.list[source.number].record.origin().clone();
            let below = &in_snapshot[source.path_len..];
            if !below.is_empty() {
                push_name(&mut on_disk.0, below.strip_prefix(b"/").unwrap_or(below));
            }
        }
        EntryLocation {
            in_snapshot: ByteString(in_snapshot),
            on_disk,
            enclosing,
            is_source: own_source.is_some(),
        }
    }

    fn visit(&mut self, child: Child<'a>) {
        let location = self.locate(&child);
        let Child { name, is_listed, source_node } = child;
        if is_listed || location.is_source {
            match self.admit(&name, &location) {
                Ok(Some(status)) if status.is_folder() => {
                    return self.enter_folder(name.text, status, location, source_node);
                }
                Ok(Some(status)) => return self.visit_item(name.text, status, location),
                Ok(None) if location.is_source => self
                    .found
                    .push_back(ScanEvent::Note(format!("{} is excluded", location.on_disk))),
                Ok(None) => {}
                // It has been deleted since the listing, so there is nothing to save.
                Err(error) if error.kind() == io::ErrorKind::NotFound && !location.is_source => {}
                Err(error) => self.omit(&location, error),
            }
        }
        // It is not saved for its own sake, but sources may lie below it, and the root must exist.
        if let Some(node) = source_node
            && (!node.children.is_empty() || self.open_folders.is_empty())
        {
            self.enter_ancestor(name.text, location, node);
        }
    }

    fn omit(&mut self, location: &EntryLocation, reason: impl ToString) {
        self.mark_folder_partial();
        let omission = location.omission(reason);
        self.found.push_back(ScanEvent::Omitted { omission, source: location.own_source() });
    }

    fn visit_item(&mut self, name: ByteString, status: Status, location: EntryLocation) {
        if location.is_source && !status.is_file() {
            self.found.extend(remarks::on_node(&location.on_disk, &status));
        }
        if let Err(cause) = check_name(&name) {
            return self.omit(&location, cause);
        }
        match self.reach(&name, &location).and_then(|(folder, name)| status.body(folder, name)) {
            Ok(body) => {
                let entry = status.entry(name, body);
                self.found.push_back(ScanEvent::Item(ScannedItem { entry, status, location }));
            }
            Err(error) => self.omit(&location, error),
        }
    }

    /// Enters a folder that is in the snapshot only because sources lie below it.
    fn enter_ancestor(&mut self, name: ByteString, location: EntryLocation, node: &'a SourceNode) {
        let mut entry = ancestor_entry(name, node.stand_in.as_ref());
        entry.flags.set(Flags::ANCESTOR);
        let mut folder = ScannedFolder::new(location.in_snapshot.len(), Some(node));
        folder.is_partial = true;
        self.open_folders.push(folder);
        self.folder_path.clone_from(&location.in_snapshot.0);
        self.found.push_back(ScanEvent::Enter { entry, location });
    }

    fn enter_folder(
        &mut self,
        name: ByteString,
        status: Status,
        location: EntryLocation,
        source_node: Option<&'a SourceNode>,
    ) {
        if self.open_folders.len() > MAX_DEPTH {
            return self
                .omit(&location, format!("it is deeper than the limit of {MAX_DEPTH} folders"));
        }
        let device = status.identity.device;
        let mut entry = status.entry(name, Body::Folder(Content::default()));
        let mut folder = ScannedFolder::new(location.in_snapshot.len(), source_node);
        folder.enclosing = location.enclosing;
        if location.is_source {
            folder.enclosing =
                location.enclosing.map(|source| EnclosingSource { device, ..source });
            if location.on_disk.as_path().is_symlink() {
                entry.flags.set(Flags::THROUGH_LINK);
            }
        }

        let mut failure = None;
        let is_other_device = folder.enclosing.is_some_and(|source| source.device != device);
        if is_other_device && self.exclusions.one_file_system {
            folder.is_partial = true;
            self.found.extend(remarks::on_boundary(&location.on_disk, &status));
        } else if let Err(error) = self.read_folder(&mut entry, &location, &mut folder) {
            folder.is_partial = true;
            let omission = location.omission(error);
            failure = Some(ScanEvent::Omitted { omission, source: location.own_source() });
        }
        self.open_folders.push(folder);
        self.folder_path.clone_from(&location.in_snapshot.0);
        self.found.push_back(ScanEvent::Enter { entry, location });
        self.found.extend(failure);
    }

    /// Opens and lists a folder, and reads its markers, its ignore file and its attributes.
    fn read_folder(
        &mut self,
        entry: &mut Entry,
        location: &EntryLocation,
        folder: &mut ScannedFolder<'a>,
    ) -> io::Result<()> {
        match location.own_source() {
            Some(number) => self.stack.push_path(&self.sources.list[number].given)?,
            None => self.stack.push(&entry.name)?,
        };
        folder.is_on_stack = true;
        let handle = self.stack.top()?;
        let mut names = list_folder(handle)?;
        if (location.is_source || starts_file_system(handle))
            && let Ok(file_system) = FileSystem::of(handle)
        {
            self.found.push_back(ScanEvent::FileSystem(location.in_snapshot.clone(), file_system));
        }

        folder.is_partial = self.exclusions.apply_markers(handle, &mut names);
        match read_ignore_file(handle, &names, &location.on_disk) {
            Ok(Some(patterns)) => {
                folder.has_ignore_file = true;
                self.ignore_files.push(IgnoreFile { patterns, folder_path_len: folder.path_len });
            }
            Ok(None) => {}
            Err(error) => self
                .found
                .push_back(ScanEvent::Warning(format!("{error}; that file excludes nothing"))),
        }
        folder.listed = names.into();
        entry.xattrs = Handle::Open(handle).xattrs().map_err(|error| {
            io::Error::other(format!("cannot read its extended attributes: {error}"))
        })?;
        Ok(())
    }

    fn leave_folder(&mut self) {
        let Some(folder) = self.open_folders.pop() else { return };
        if folder.is_on_stack {
            self.stack.pop();
        }
        if folder.has_ignore_file {
            self.ignore_files.pop();
        }
        if let Some(parent) = self.open_folders.last() {
            self.folder_path.truncate(parent.path_len);
        }
        self.found.push_back(ScanEvent::Leave { is_partial: folder.is_partial });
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
