//! Examines some names of one folder. Any thread may do that, and in any order.

use std::io;
use std::os::fd::BorrowedFd;
use std::sync::Arc;

use rustix::fs::CWD;

use super::admit::Examined;
use super::event::{EnclosingSource, ItemHandle};
use super::folder::{Child, Inherited};
use super::subfolder::{AdmittedFolder, FoundFolder};
use super::{EntryLocation, ScanEvent, ScannedItem, remarks};
use crate::common::{ByteString, push_name};
use crate::fs::freeze::Detour;
use crate::fs::{Exclusions, FolderHandle, ListedName, Sources, open_without_links};
use crate::snapshot::check_name;

/// One result of a visit.
pub(super) enum Found<'a> {
    Event(ScanEvent),
    /// A folder that has been listed. Its own names have not been visited.
    Folder(Box<FoundFolder<'a>>),
    /// A folder with more names than this visit was allowed to list.
    LongFolder(Child<'a>),
}

/// A visit to some names of one folder.
pub(super) struct Visit<'v, 'a> {
    pub sources: &'a Sources,
    pub exclusions: &'a Exclusions,
    /// The folder's path in the snapshot.
    pub folder_path: &'v [u8],
    pub handle: FolderHandle,
    pub inherited: &'v Inherited,
    /// The most names to list of any folder that turns up.
    pub longest_listing: usize,
    pub found: Vec<Found<'a>>,
}

impl<'a> Visit<'_, 'a> {
    /// Visits `children`, and returns what it has found, in the order of the snapshot.
    pub fn run(mut self, children: Vec<Child<'a>>) -> Vec<Found<'a>> {
        self.found.reserve_exact(children.len());
        for child in children {
            self.visit(child);
        }
        self.found
    }

    pub fn report(&mut self, events: impl IntoIterator<Item = ScanEvent>) {
        self.found.extend(events.into_iter().map(Found::Event));
    }

    /// The folder and the name by which an entry is reached.
    pub fn reach<'s>(
        &'s self,
        name: &'s [u8],
        location: &EntryLocation,
    ) -> io::Result<(BorrowedFd<'s>, &'s [u8])> {
        match location.own_source() {
            Some(number) => Ok((CWD, &self.sources.list[number].given)),
            None => Ok((self.handle.fd()?, name)),
        }
    }

    fn locate(&self, child: &Child<'_>) -> EntryLocation {
        let mut in_snapshot =
            Vec::with_capacity(self.folder_path.len() + 1 + child.name.text.len());
        in_snapshot.extend_from_slice(self.folder_path);
        push_name(&mut in_snapshot, &child.name.text);
        let own_source = child.source_node.and_then(|node| node.source);
        let enclosing = match own_source {
            Some(number) => {
                Some(EnclosingSource { number, device: 0, path_len: in_snapshot.len() })
            }
            None => self.inherited.enclosing,
        };

        let mut on_disk = ByteString::default();
        if let Some(source) = enclosing {
            let origin = self.sources.list[source.number].record.origin();
            let below = &in_snapshot[source.path_len..];
            on_disk.0.reserve_exact(origin.len() + 1 + below.len());
            on_disk.0.extend_from_slice(origin);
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
        if let Some(number) = location.own_source()
            && self.sources.list[number].is_stream()
        {
            return self.report([ScanEvent::Stream(number)]);
        }
        match self.detour_to(&location) {
            Some(detour) if !location.is_source => self.take_detour(detour, child, location),
            _ => self.examine(child, location),
        }
    }

    pub fn detour_to(&self, location: &EntryLocation) -> Option<&'a Detour> {
        self.sources.detour(location.enclosing?.number, &location.in_snapshot)
    }

    /// Examines a child in the folder that its detour leads to.
    fn take_detour(&mut self, detour: &Detour, child: Child<'a>, location: EntryLocation) {
        let handle = match open_without_links(detour.folder()) {
            Ok(folder) => FolderHandle::Open(folder),
            Err(error) => FolderHandle::Lost(Arc::new(error)),
        };
        let inherited = &Inherited { renames: None, ..self.inherited.clone() };
        let mut elsewhere = Visit { handle, inherited, found: Vec::new(), ..*self };
        elsewhere.examine(child, location);
        self.found.append(&mut elsewhere.found);
    }

    fn examine(&mut self, child: Child<'a>, location: EntryLocation) {
        let Child { name, is_listed, source_node } = child;
        if is_listed || location.is_source {
            let admitted = self.admit(&name, &location);
            let detour = self.detour_to(&location);
            if let (Ok(Some(_)), Some(Detour { flaw: Some(flaw), .. })) = (&admitted, detour) {
                self.report([ScanEvent::Unfrozen(location.omission(flaw))]);
            }
            let may_be_deleted = !location.is_source && detour.is_none();
            match admitted {
                Ok(Some(Examined { status, renamed_to, .. })) if status.is_folder() => {
                    let name = name.text;
                    return self.open_folder(AdmittedFolder {
                        name,
                        renamed_to,
                        status,
                        location,
                        source_node,
                    });
                }
                Ok(Some(examined)) => return self.visit_item(name, examined, location),
                Ok(None) if location.is_source => {
                    self.report([ScanEvent::Note(format!("{} is excluded", location.on_disk))])
                }
                Ok(None) => {}
                // It has been deleted since the listing, so there is nothing to save.
                Err(error) if error.kind() == io::ErrorKind::NotFound && may_be_deleted => {}
                Err(error) => self.omit(&location, error),
            }
        }
        // It is not saved for its own sake, but sources may lie below it, and the root must exist.
        if let Some(node) = source_node
            && (!node.children.is_empty() || self.inherited.depth == 0)
        {
            self.add_ancestor(name.text, location, node);
        }
    }

    pub fn omit(&mut self, location: &EntryLocation, reason: impl ToString) {
        self.report([location.omitted(reason)]);
    }

    fn visit_item(&mut self, listed: ListedName, examined: Examined, location: EntryLocation) {
        let ListedName { text: name, inode, .. } = listed;
        let Examined { status, renamed_to, .. } = examined;
        if location.is_source && !status.is_file() {
            self.report(remarks::on_node(&location.on_disk, &status));
        }
        if let Err(cause) = check_name(&name) {
            return self.omit(&location, cause);
        }
        let name_on_disk = renamed_to.unwrap_or_else(|| name.clone());
        let reached = self.reach(&name_on_disk, &location);
        let body = match reached.and_then(|(folder, name)| status.body(folder, name)) {
            Ok(body) => body,
            Err(error) => return self.omit(&location, error),
        };
        let handle = match location.own_source() {
            Some(number) => ItemHandle {
                folder: FolderHandle::Working,
                name: self.sources.list[number].given.clone(),
                inode: None,
                renames: None,
            },
            None => ItemHandle {
                folder: self.handle.clone(),
                name: name_on_disk,
                inode,
                renames: self.inherited.renames.clone(),
            },
        };
        let entry = status.entry(name, body);
        let item = ScannedItem { entry, status, location, handle };
        self.report([ScanEvent::Item(Box::new(item))]);
    }
}
