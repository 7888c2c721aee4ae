//! Threads that visit names before the scan comes to them, so that many look-ups and listings are
//! under way at once.
//!
//! They always take the slice that comes first in the snapshot. The scan takes each result when its
//! turn comes, and visits a slice itself if no thread has begun it.

use std::collections::BTreeMap;
use std::sync::{Arc, Condvar, Mutex, PoisonError};

use super::folder::{Child, Children, Inherited};
use super::subfolder::{FoundFolder, Unvisited};
use super::visit::{Found, Visit};
use crate::common::ByteString;
use crate::fs::{Exclusions, FolderHandle, ReadConcurrency, Sources, StackedFolder, WaitWatch};
use crate::runtime::parallel::lock;
use crate::runtime::{Pending, Promise, promise};

/// A longer folder is left for the scan to list, so that there are never many of them in memory.
const LONGEST_LISTING: usize = 2048;
/// How many slices may lie between the scan and the one that is begun, for each thread.
const SLICES_PER_THREAD: usize = 4;
/// After this many visits in a row without a wait, the names are taken to be cached.
const VISITS_THAT_SHOW_A_CACHE: usize = 16;

/// Where a slice comes in the snapshot. It is the place of the slice that its folder was found in,
/// then a number that no other folder has, and then its own number in that folder.
pub(super) type Place = Vec<usize>;

/// The place of the slice after the one at `place`, in the same folder.
pub(super) fn place_after(place: &[usize]) -> Place {
    let mut next = place.to_vec();
    if let Some(number) = next.last_mut() {
        *number += 1;
    }
    next
}

/// All that a thread needs to visit the names in a folder.
struct SharedFolder {
    path: ByteString,
    handle: FolderHandle,
    inherited: Inherited,
}

/// A folder with slices that nobody has begun.
struct Waiting<'a> {
    folder: Arc<SharedFolder>,
    children: Children<'a>,
}

/// A slice that a thread has taken on.
struct Job<'a> {
    place: Place,
    folder: Arc<SharedFolder>,
    children: Vec<Child<'a>>,
    when_done: Promise<Vec<Found<'a>>>,
}

#[derive(Default)]
struct State<'a> {
    /// By the place of the next slice.
    waiting: BTreeMap<Place, Waiting<'a>>,
    /// The slices that threads have begun, and that the scan has not come to.
    begun: BTreeMap<Place, Pending<Vec<Found<'a>>>>,
    folders_shared: usize,
    has_ended: bool,
}

/// What the scan gets for a place.
pub(super) enum Slice<'a> {
    Visited(Vec<Found<'a>>),
    /// It is empty if the folder has no more names.
    Unvisited(Vec<Child<'a>>),
}

impl<'a> State<'a> {
    fn take_waiting(&mut self, place: &[usize]) -> Option<(Arc<SharedFolder>, Vec<Child<'a>>)> {
        let mut waiting = self.waiting.remove(place)?;
        let folder = waiting.folder.clone();
        let children = waiting.children.next_slice();
        if !waiting.children.is_empty() {
            self.waiting.insert(place_after(place), waiting);
        }
        Some((folder, children))
    }
}

/// What the scan and its threads share.
pub(super) struct LookAhead<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    concurrency: &'a ReadConcurrency,
    state: Mutex<State<'a>>,
    has_work: Condvar,
    pub waits: WaitWatch,
}

impl<'a> LookAhead<'a> {
    pub fn new(
        sources: &'a Sources,
        exclusions: &'a Exclusions,
        concurrency: &'a ReadConcurrency,
    ) -> Self {
        Self {
            sources,
            exclusions,
            concurrency,
            state: Mutex::default(),
            has_work: Condvar::new(),
            waits: concurrency.wait_watch(VISITS_THAT_SHOW_A_CACHE),
        }
    }

    /// How far ahead of the scan a slice may be begun.
    fn reach(&self) -> usize {
        SLICES_PER_THREAD * self.concurrency.threads()
    }

    /// The first slice that is waiting, if threads are worth using, and fewer than `reach` have been
    /// begun before it.
    ///
    /// Slices that come after it do not count. They were begun before it was known, and may have to
    /// wait for a huge folder. But each holds a folder open, so they shorten the reach.
    fn first_within<'s>(&self, state: &'s State<'a>, reach: usize) -> Option<&'s Place> {
        if !self.waits.is_worth_threads() {
            return None;
        }
        let (place, _) = state.waiting.first_key_value()?;
        let room = self.concurrency.open_folders().saturating_sub(state.begun.len());
        let reach = reach.min(room);
        let before = state.begun.range::<Place, _>(..place).take(reach).count();
        (before < reach).then_some(place)
    }

    /// Visits slices until the scan has ended.
    pub fn serve(&self) {
        while let Some(Job { place, folder, children, when_done }) = self.next_job() {
            let visit = Visit {
                sources: self.sources,
                exclusions: self.exclusions,
                folder_path: &folder.path,
                handle: folder.handle.clone(),
                inherited: &folder.inherited,
                longest_listing: LONGEST_LISTING,
                found: Vec::new(),
            };
            let mut found = self.waits.watch(|| visit.run(children));
            self.share_folders(&mut found, &place);
            when_done.fulfil(found);
        }
    }

    fn next_job(&self) -> Option<Job<'a>> {
        let mut state = lock(&self.state);
        let place = loop {
            if state.has_ended {
                return None;
            }
            if let Some(place) = self.first_within(&state, self.reach()) {
                break place.clone();
            }
            state = self.has_work.wait(state).unwrap_or_else(PoisonError::into_inner);
        };
        let (folder, children) = state.take_waiting(&place)?;
        let (when_done, result) = promise();
        state.begun.insert(place.clone(), result);
        // Each thread wakes the next, for as long as there is work.
        if self.first_within(&state, self.reach()).is_some() {
            drop(state);
            self.has_work.notify_one();
        }
        Some(Job { place, folder, children, when_done })
    }

    /// Lets the threads visit the folders that the slice at `place` has brought up.
    pub fn share_folders(&self, found: &mut [Found<'a>], place: &[usize]) {
        for found in found {
            if let Found::Folder(folder) = found {
                self.share(folder, place);
            }
        }
    }

    fn share(&self, folder: &mut FoundFolder<'a>, found_at: &[usize]) {
        let may_share = folder.inherited.depth <= ReadConcurrency::DEEPEST_FOLDER
            && folder.status.is_none_or(|status| self.concurrency.suits(status.identity.device));
        let Unvisited::Here(children) = &mut folder.unvisited else { return };
        if !may_share || children.is_empty() {
            return;
        }
        let shared = SharedFolder {
            path: folder.location.in_snapshot.clone(),
            handle: folder.opened.as_ref().map_or(FolderHandle::Working, StackedFolder::handle),
            inherited: folder.inherited.clone(),
        };
        let waiting = Waiting { folder: Arc::new(shared), children: std::mem::take(children) };
        let mut state = lock(&self.state);
        state.folders_shared += 1;
        let place = [found_at, &[state.folders_shared, 0]].concat();
        state.waiting.insert(place.clone(), waiting);
        folder.unvisited = Unvisited::Shared(place);
    }

    /// Sets the threads going once they are only half as far ahead as they may be. Waking one for
    /// every slice would cost more than a visit to cached names.
    pub fn wake_if_behind(&self) {
        let is_behind = self.first_within(&lock(&self.state), self.reach() / 2).is_some();
        if is_behind {
            self.has_work.notify_one();
        }
    }

    /// The slice at `place`, which is the scan's next. This waits if a thread is visiting it.
    pub fn take(&self, place: &[usize]) -> Slice<'a> {
        let mut state = lock(&self.state);
        let result = state.begun.remove(place);
        let waiting = state.take_waiting(place);
        drop(state);
        self.wake_if_behind();
        match result {
            Some(result) => {
                Slice::Visited(result.wait().expect("a thread of the scan has panicked"))
            }
            None => Slice::Unvisited(waiting.map(|(_, children)| children).unwrap_or_default()),
        }
    }

    /// Forgets the folder whose first slice is at `place`, and all that has been found below it.
    pub fn abandon(&self, place: &[usize]) {
        let folder = &place[..place.len() - 1];
        loop {
            let mut state = lock(&self.state);
            state.waiting.retain(|place, _| !place.starts_with(folder));
            let below = state.begun.keys().find(|place| place.starts_with(folder)).cloned();
            let Some(result) = below.and_then(|place| state.begun.remove(&place)) else { return };
            drop(state);
            // Until its visit has ended, it may bring up further folders.
            drop(result.wait());
        }
    }

    /// Ends the threads.
    pub fn end(&self) {
        lock(&self.state).has_ended = true;
        self.has_work.notify_all();
    }
}
