//! Compares the scan with the parent snapshot, and runs far enough ahead of the feed that many
//! small files are being read at once.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::links::LinkedInodes;
use super::namesake;
use super::parent::ParentTree;
use super::small_files::{ReadFile, SmallFiles};
use crate::error::Result;
use crate::fs::{Identity, ReadConcurrency, ScanEvent, ScannedItem, Scanner, Sources};
use crate::ingest::Feed;
use crate::snapshot::{Content, Entry, Flags};

/// The most steps that may wait for a small file.
const MOST_STEPS: usize = 4096;

/// What the parent snapshot has of an item.
#[derive(Default)]
pub(super) struct Earlier {
    /// The regular file of the same path.
    pub entry: Option<Box<Entry>>,
    /// Whether its content can be taken over without reading the file.
    pub can_reuse: bool,
    /// If there is no such file, an earlier version that had another name.
    pub namesake: Option<Content>,
}

/// One event of the scan, with all that has been prepared for it.
pub(super) struct Step {
    pub event: ScanEvent,
    pub earlier: Earlier,
    pub read_ahead: Option<ReadFile>,
}

struct WaitingStep {
    event: ScanEvent,
    earlier: Earlier,
    is_being_read: bool,
}

/// Gives the steps of a backup, in the order of the snapshot.
pub(super) struct Planner<'s, 'a> {
    sources: &'a Sources,
    concurrency: &'a ReadConcurrency,
    scanner: Scanner<'s>,
    pub parent: ParentTree<'a>,
    small_files: SmallFiles<'a>,
    waiting: VecDeque<WaitingStep>,
    /// How many of those leave a folder, which the steps before them may be keeping open.
    folders_left: usize,
    /// The inodes with several names of which one is being read.
    linked_inodes: HashSet<Identity>,
}

impl<'s, 'a> Planner<'s, 'a> {
    pub fn new(
        sources: &'a Sources,
        concurrency: &'a ReadConcurrency,
        scanner: Scanner<'s>,
        parent: ParentTree<'a>,
        small_files: SmallFiles<'a>,
    ) -> Self {
        Self {
            sources,
            concurrency,
            scanner,
            parent,
            small_files,
            waiting: VecDeque::new(),
            folders_left: 0,
            linked_inodes: HashSet::default(),
        }
    }

    /// The next step. `links` has the hard links of all steps so far.
    pub fn next(&mut self, feed: &mut Feed<'_>, links: &LinkedInodes) -> Result<Option<Step>> {
        while self.should_plan_further() {
            feed.check_cancel()?;
            let Some(event) = self.scanner.next() else {
                self.small_files.start_group();
                break;
            };
            self.plan(event, links)?;
        }
        let Some(WaitingStep { event, earlier, is_being_read }) = self.waiting.pop_front() else {
            return Ok(None);
        };
        let mut read_ahead = None;
        match &event {
            ScanEvent::Leave { .. } => self.folders_left -= 1,
            ScanEvent::Item(item) if is_being_read => {
                self.linked_inodes.remove(&item.status.identity);
                read_ahead = self.small_files.next(feed)?;
            }
            _ => {}
        }
        Ok(Some(Step { event, earlier, read_ahead }))
    }

    /// Whether the first step would have to wait for its file, and there is room for more.
    fn should_plan_further(&self) -> bool {
        let Some(first) = self.waiting.front() else { return true };
        let has_room = self.waiting.len() < MOST_STEPS
            && self.folders_left < self.concurrency.open_folders()
            && self.small_files.wants_more();
        first.is_being_read && !self.small_files.has_next() && has_room
    }

    fn plan(&mut self, mut event: ScanEvent, links: &LinkedInodes) -> Result<()> {
        let mut earlier = Earlier::default();
        let mut is_being_read = false;
        match &mut event {
            ScanEvent::Enter { entry, .. } => self.enter_folder(entry)?,
            ScanEvent::Leave { .. } => {
                self.parent.leave();
                self.folders_left += 1;
            }
            ScanEvent::Item(item) => {
                earlier = self.find_earlier(item)?;
                is_being_read = !earlier.can_reuse && self.read_ahead(item, links);
            }
            _ => {}
        }
        self.waiting.push_back(WaitingStep { event, earlier, is_being_read });
        Ok(())
    }

    fn enter_folder(&mut self, entry: &mut Entry) -> Result<()> {
        // Activity beside the sources, as in `/tmp`, is no change to them.
        if let Some(before) = self.parent.enter(&entry.name)?
            && self.parent.options().skip_if_unchanged
            && entry.flags.has(Flags::ANCESTOR)
        {
            entry.mtime = before.mtime;
        }
        Ok(())
    }

    fn find_earlier(&mut self, item: &ScannedItem) -> Result<Earlier> {
        let name = &item.entry.name;
        let mut earlier = Earlier::default();
        if !item.status.is_file() {
            return Ok(earlier);
        }
        if let Some(before) = self.parent.file(name)? {
            earlier.can_reuse = self.parent.can_reuse(&before, &item.status)?;
            earlier.entry = Some(Box::new(before));
        } else if item.status.size >= namesake::SMALLEST_FILE {
            let source = item.location.own_source().map(|number| &self.sources.list[number].record);
            earlier.namesake = self.parent.namesake(name, source)?;
        }
        Ok(earlier)
    }

    /// Has a thread read an item, if it is a small file whose content no other name has brought.
    /// Returns whether one will.
    fn read_ahead(&mut self, item: &ScannedItem, links: &LinkedInodes) -> bool {
        let status = &item.status;
        let is_suitable = status.is_file()
            && self.small_files.is_small(status)
            && self.concurrency.suits(status.identity.device);
        if !is_suitable {
            return false;
        }
        if status.links > 1
            && (links.is_remembered(status) || !self.linked_inodes.insert(status.identity))
        {
            return false;
        }
        self.small_files.request(item);
        true
    }
}
