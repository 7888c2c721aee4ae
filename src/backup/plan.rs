//! Runs far enough ahead of the feed that many small files are being read at once.

use std::collections::VecDeque;

use foldhash::HashSet;

use super::compare::{Compared, ComparedScan, FOLDERS_OF_THREAD, MOST_UNREAD_BYTES};
use super::links::LinkedInodes;
use super::parent::Earlier;
use super::small_files::{ReadFile, SmallFiles};
use crate::error::Result;
use crate::fs::{ReadConcurrency, ScanEvent, ScannedItem};
use crate::ingest::Feed;
use crate::sys::Identity;

/// The most steps that may wait for a small file.
const MOST_STEPS: usize = 4096;

/// One event of the scan, with all that has been prepared for it.
pub(super) struct BackupStep {
    pub event: ScanEvent,
    pub earlier: Earlier,
    pub read_ahead: Option<ReadFile>,
}

struct WaitingStep {
    compared: Compared,
    is_being_read: bool,
}

/// Gives the steps of a backup, in the order of the snapshot.
pub(super) struct Planner<'s, 'a> {
    concurrency: &'a ReadConcurrency,
    scan: ComparedScan<'s>,
    small_files: SmallFiles<'a>,
    waiting: VecDeque<WaitingStep>,
    /// How many folders those keep open, and how many they may.
    open_folders: usize,
    most_open_folders: usize,
    /// How much of those is left to be read at their turn.
    unread_bytes: u64,
    /// The inodes with several names of which one is being read.
    linked_inodes: HashSet<Identity>,
}

impl<'s, 'a> Planner<'s, 'a> {
    pub fn new(
        concurrency: &'a ReadConcurrency,
        scan: ComparedScan<'s>,
        small_files: SmallFiles<'a>,
    ) -> Self {
        let mut most_open_folders = concurrency.open_folders();
        if matches!(scan, ComparedScan::OnThread { .. }) {
            most_open_folders -= FOLDERS_OF_THREAD;
        }
        Self {
            concurrency,
            scan,
            small_files,
            waiting: VecDeque::new(),
            open_folders: 0,
            most_open_folders,
            unread_bytes: 0,
            linked_inodes: HashSet::default(),
        }
    }

    /// The next step. `links` has the hard links of all steps so far.
    pub fn next(
        &mut self,
        feed: &mut Feed<'_>,
        links: &LinkedInodes,
    ) -> Result<Option<BackupStep>> {
        while self.should_plan_further() {
            feed.check_cancel()?;
            let Some(compared) = self.scan.next()? else {
                self.small_files.start_group();
                break;
            };
            self.plan(compared, links);
        }
        let Some(WaitingStep { compared, is_being_read }) = self.waiting.pop_front() else {
            return Ok(None);
        };
        if !is_being_read {
            self.unread_bytes -= compared.bytes_to_read();
        }
        let Compared { event, earlier, holds_new_folder } = compared;
        self.open_folders -= usize::from(holds_new_folder);
        let mut read_ahead = None;
        if is_being_read && let ScanEvent::Item(item) = &event {
            self.linked_inodes.remove(&item.status.identity);
            read_ahead = self.small_files.next(feed)?;
        }
        Ok(Some(BackupStep { event, earlier, read_ahead }))
    }

    /// Whether the first step would have to wait for its file, and there is room for more.
    fn should_plan_further(&self) -> bool {
        let Some(first) = self.waiting.front() else { return true };
        let has_room = self.waiting.len() < MOST_STEPS
            && self.open_folders < self.most_open_folders
            && self.unread_bytes < MOST_UNREAD_BYTES
            && self.small_files.wants_more();
        first.is_being_read && !self.small_files.has_next() && has_room
    }

    fn plan(&mut self, compared: Compared, links: &LinkedInodes) {
        let is_being_read = match &compared.event {
            ScanEvent::Item(item) => !compared.earlier.can_reuse() && self.read_ahead(item, links),
            _ => false,
        };
        if !is_being_read {
            self.unread_bytes += compared.bytes_to_read();
        }
        self.open_folders += usize::from(compared.holds_new_folder);
        self.waiting.push_back(WaitingStep { compared, is_being_read });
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
