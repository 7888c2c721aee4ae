//! Walks the sources in the order of the snapshot, leaving out what is excluded.
//!
//! A `visit` examines a slice of a folder's names, and lists the folders among them. The threads of
//! the `look_ahead` do most visits, and the [`Scanner`] hands out what they have found, in order.

mod admit;
mod event;
mod folder;
mod look_ahead;
mod remarks;
mod renames;
mod subfolder;
mod visit;

use std::collections::VecDeque;
use std::sync::Arc;
use std::thread::Scope;

pub use event::{EntryLocation, ItemHandle, ScanEvent, ScannedItem};
use folder::{Child, Children, Inherited};
use look_ahead::{LookAhead, Place, Slice, place_after};
use subfolder::{FoundFolder, Unvisited};
use visit::{Found, Visit};

use super::{Exclusions, FolderStack, ListedName, ReadConcurrency, Sources};
use crate::common::ByteString;
use crate::runtime::parallel::spawn;

/// A folder that has been entered and not yet left.
struct ScannedFolder<'a> {
    inherited: Inherited,
    unvisited: Unvisited<'a>,
    /// What the latest slice has given, and has not been handed out yet.
    found: VecDeque<Found<'a>>,
    /// The place of that slice. If the look-ahead does not have the folder, it is that of its parent.
    place: Place,
    /// The length of its path in the snapshot.
    path_len: usize,
    /// Whether the scanner's stack has a handle on it.
    is_on_stack: bool,
    /// Whether the snapshot will lack something that is in it.
    is_partial: bool,
}

/// An iterator over the sources, and the folders above them, as the snapshot will have them.
pub struct Scanner<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    look_ahead: Option<Arc<LookAhead<'a>>>,
    /// Stands for a folder above the root, in which only the root is.
    outside: ScannedFolder<'a>,
    /// From the root to the current folder.
    open_folders: Vec<ScannedFolder<'a>>,
    /// The current folder's path in the snapshot.
    folder_path: Vec<u8>,
    /// Handles on the open folders.
    stack: FolderStack,
}

impl Iterator for Scanner<'_> {
    type Item = ScanEvent;

    fn next(&mut self) -> Option<ScanEvent> {
        loop {
            match self.current().found.pop_front() {
                Some(Found::Event(event)) => {
                    self.current().is_partial |= matches!(event, ScanEvent::Omitted { .. });
                    return Some(event);
                }
                Some(Found::Folder(folder)) if self.is_out_of_date(&folder) => {
                    self.list_again(*folder)
                }
                Some(Found::Folder(folder)) => return Some(self.enter(*folder)),
                Some(Found::LongFolder(child)) => self.visit_here(vec![child]),
                None if self.advance_to_next_slice() => {}
                None => return self.leave(),
            }
        }
    }
}

impl<'a> Scanner<'a> {
    /// A scan that does one thing at a time.
    pub fn new(sources: &'a Sources, exclusions: &'a Exclusions) -> Self {
        Self::start(sources, exclusions, None)
    }

    /// A scan with threads that look ahead. They end when it is dropped.
    pub fn concurrent<'scope>(
        scope: &'scope Scope<'scope, '_>,
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        concurrency: &'a ReadConcurrency,
    ) -> Self
    where
        'a: 'scope,
    {
        if concurrency.threads() == 0 {
            return Self::new(sources, exclusions);
        }
        let look_ahead = Arc::new(LookAhead::new(sources, exclusions, concurrency));
        let scanner = Self::start(sources, exclusions, Some(look_ahead.clone()));
        for _ in 0..concurrency.threads() {
            let look_ahead = look_ahead.clone();
            // What no thread visits, the scan does.
            if spawn(scope, "scan", move || look_ahead.serve()).is_err() {
                break;
            }
        }
        scanner
    }

    fn start(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        look_ahead: Option<Arc<LookAhead<'a>>>,
    ) -> Self {
        let outside = ScannedFolder {
            inherited: Inherited::default(),
            unvisited: Unvisited::Here(Children::default()),
            found: VecDeque::new(),
            place: Place::new(),
            path_len: 1,
            is_on_stack: false,
            is_partial: false,
        };
        let mut scanner = Self {
            sources,
            exclusions,
            look_ahead,
            outside,
            open_folders: Vec::new(),
            folder_path: b"/".to_vec(),
            stack: FolderStack::default(),
        };
        let name = ListedName::bare(ByteString::default());
        let root = Child { name, is_listed: false, source_node: Some(&sources.root) };
        scanner.visit_here(vec![root]);
        scanner
    }

    fn current(&mut self) -> &mut ScannedFolder<'a> {
        self.open_folders.last_mut().unwrap_or(&mut self.outside)
    }

    /// Gets what is in the current folder's next slice. Returns false if there is none.
    fn advance_to_next_slice(&mut self) -> bool {
        let folder = self.open_folders.last_mut().unwrap_or(&mut self.outside);
        let slice = match (&mut folder.unvisited, &self.look_ahead) {
            (Unvisited::Here(children), _) => Slice::Unvisited(children.next_slice()),
            (Unvisited::Shared(next), Some(look_ahead)) => {
                folder.place = std::mem::replace(next, place_after(next));
                look_ahead.take(&folder.place)
            }
            (Unvisited::Shared(_), None) => unreachable!("only a look-ahead shares folders"),
        };
        match slice {
            Slice::Visited(found) => folder.found = found.into(),
            Slice::Unvisited(children) if children.is_empty() => return false,
            Slice::Unvisited(children) => self.visit_here(children),
        }
        true
    }

    /// A visit to the current folder, for this thread.
    fn begin_visit(&mut self) -> Visit<'_, 'a> {
        let folder = self.open_folders.last().unwrap_or(&self.outside);
        Visit {
            sources: self.sources,
            exclusions: self.exclusions,
            folder_path: &self.folder_path,
            handle: self.stack.top_handle(),
            inherited: &folder.inherited,
            longest_listing: usize::MAX,
            found: Vec::new(),
        }
    }

    /// Visits names of the current folder on this thread. What it finds is handed out next.
    fn visit_here(&mut self, children: Vec<Child<'a>>) {
        let mut found = match self.look_ahead.clone() {
            Some(look_ahead) => {
                let mut found = look_ahead.waits.watch(|| self.begin_visit().run(children));
                look_ahead.share_folders(&mut found, &self.current().place);
                look_ahead.wake_if_behind();
                found
            }
            None => self.begin_visit().run(children),
        };
        let folder = self.current();
        found.extend(folder.found.drain(..));
        folder.found = found.into();
    }

    /// Whether a folder was listed long before its turn, and has changed since.
    fn is_out_of_date(&mut self, folder: &FoundFolder<'a>) -> bool {
        folder.has_old_listing() && !self.begin_visit().is_unchanged(folder)
    }

    fn list_again(&mut self, folder: FoundFolder<'a>) {
        if let (Unvisited::Shared(place), Some(look_ahead)) = (&folder.unvisited, &self.look_ahead)
        {
            look_ahead.abandon(place);
        }
        self.visit_here(vec![folder.into_child()]);
        // A folder that never stops changing must still get its turn.
        for found in &mut self.current().found {
            if let Found::Folder(folder) = found {
                folder.listed_at = None;
                break;
            }
        }
    }

    fn enter(&mut self, folder: FoundFolder<'a>) -> ScanEvent {
        let FoundFolder { entry, location, opened, inherited, unvisited, .. } = folder;
        let failure = folder.failure.map(|error| Found::Event(location.omitted(error)));
        let place = self.current().place.clone();
        self.open_folders.push(ScannedFolder {
            inherited,
            unvisited,
            found: failure.into_iter().collect(),
            place,
            path_len: location.in_snapshot.len(),
            is_on_stack: opened.is_some(),
            is_partial: folder.is_partial,
        });
        if let Some(opened) = opened {
            self.stack.push_opened(opened);
        }
        self.folder_path.clone_from(&location.in_snapshot.0);
        ScanEvent::Enter { entry: Box::new(entry), location }
    }

    /// Returns `None` after the root.
    fn leave(&mut self) -> Option<ScanEvent> {
        let folder = self.open_folders.pop()?;
        if folder.is_on_stack {
            self.stack.pop();
        }
        let parent_path_len = self.current().path_len;
        self.folder_path.truncate(parent_path_len);
        Some(ScanEvent::Leave { is_partial: folder.is_partial })
    }
}

impl Drop for Scanner<'_> {
    fn drop(&mut self) {
        if let Some(look_ahead) = &self.look_ahead {
            look_ahead.end();
        }
        // From the inside out, or a long chain of ignore files would be dropped by recursion.
        while self.open_folders.pop().is_some() {}
    }
}
