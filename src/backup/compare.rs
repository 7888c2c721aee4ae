//! Compares the scan with the parent snapshot: on a thread of its own, if there is a core for it.

use std::thread::Scope;

use crossbeam_channel::{Receiver, Sender, bounded};

use super::parent::{Earlier, ParentTree};
use crate::error::Result;
use crate::fs::{ScanEvent, Scanner};
use crate::runtime::parallel::{spawn, worker_stopped};
use crate::runtime::{Promise, promise};
use crate::snapshot::{Entry, Flags};

/// A thread hands its results over once it has this many, or they keep this many folders open.
const EVENTS_PER_BATCH: usize = 256;
const FOLDERS_PER_BATCH: usize = 16;
const QUEUED_BATCHES: usize = 2;
/// No name is taken from the scan while this much is waiting to be read. Reading it may take long,
/// and what has been listed would then be out of date at its turn.
pub(super) const MOST_UNREAD_BYTES: u64 = 8 << 20;
/// The folders that are kept open by the queue, the batch being filled and the one being emptied.
pub(super) const FOLDERS_OF_THREAD: usize = (QUEUED_BATCHES + 2) * FOLDERS_PER_BATCH;

/// One event of the scan, and what earlier runs have of it.
pub(super) struct Compared {
    pub event: ScanEvent,
    pub earlier: Earlier,
    /// Whether it is an item in another folder than the item before, and so keeps one more open.
    pub holds_new_folder: bool,
}

impl Compared {
    /// How much has to be read for it, up to the limit.
    pub fn bytes_to_read(&self) -> u64 {
        match &self.event {
            ScanEvent::Item(item) if item.status.is_file() && !self.earlier.can_reuse() => {
                item.status.size.min(MOST_UNREAD_BYTES)
            }
            _ => 0,
        }
    }
}

/// Follows the scan in the parent snapshot.
pub(super) struct Comparison<'a> {
    scanner: Scanner<'a>,
    parent: ParentTree<'a>,
    has_changed_folder: bool,
}

impl<'a> Comparison<'a> {
    pub fn new(scanner: Scanner<'a>, parent: ParentTree<'a>) -> Self {
        Self { scanner, parent, has_changed_folder: false }
    }

    fn next(&mut self) -> Result<Option<Compared>> {
        let Some(mut event) = self.scanner.next() else { return Ok(None) };
        let mut earlier = Earlier::default();
        let mut holds_new_folder = false;
        match &mut event {
            ScanEvent::Enter { entry, .. } => {
                self.enter_folder(entry)?;
                self.has_changed_folder = true;
            }
            ScanEvent::Leave { .. } => {
                self.parent.leave();
                self.has_changed_folder = true;
            }
            ScanEvent::Item(item) => {
                if item.status.is_file() {
                    earlier = self.parent.find(item)?;
                }
                holds_new_folder = std::mem::take(&mut self.has_changed_folder);
            }
            _ => {}
        }
        Ok(Some(Compared { event, earlier, holds_new_folder }))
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

    fn next_batch(&mut self) -> Result<Batch> {
        let mut events = Vec::with_capacity(EVENTS_PER_BATCH);
        let mut folders = 0;
        let mut bytes_to_read = 0;
        let mut is_last = false;
        while events.len() < EVENTS_PER_BATCH
            && folders < FOLDERS_PER_BATCH
            && bytes_to_read < MOST_UNREAD_BYTES
        {
            let Some(compared) = self.next()? else {
                is_last = true;
                break;
            };
            folders += usize::from(compared.holds_new_folder);
            bytes_to_read += compared.bytes_to_read();
            events.push(compared);
        }
        Ok(Batch { events: events.into_iter(), bytes_to_read, is_last, when_used_up: None })
    }

    /// Sends batches until the scan ends or fails, or nobody takes them.
    fn send_all(mut self, queue: Sender<Result<Batch>>) {
        loop {
            let mut batch = match self.next_batch() {
                Ok(batch) => batch,
                Err(error) => return drop(queue.send(Err(error))),
            };
            let is_last = batch.is_last;
            let (when_used_up, used_up) = promise();
            let is_long_to_read = batch.bytes_to_read >= MOST_UNREAD_BYTES;
            batch.when_used_up = Some(when_used_up);
            if queue.send(Ok(batch)).is_err() || is_last {
                return;
            }
            if is_long_to_read && used_up.wait().is_err() {
                return;
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Batch {
    events: std::vec::IntoIter<Compared>,
    bytes_to_read: u64,
    is_last: bool,
    when_used_up: Option<Promise<()>>,
}

/// The compared events, in the order of the snapshot.
pub(super) enum ComparedScan<'a> {
    Here(Box<Comparison<'a>>),
    OnThread { queue: Receiver<Result<Batch>>, current: Batch },
}

impl<'a> ComparedScan<'a> {
    /// Moves the comparison to a thread, which ends when the result is dropped.
    pub fn on_thread<'scope>(
        scope: &'scope Scope<'scope, '_>,
        comparison: Comparison<'a>,
    ) -> Result<Self>
    where
        'a: 'scope,
    {
        let (sender, queue) = bounded(QUEUED_BATCHES);
        spawn(scope, "compare", move || comparison.send_all(sender))?;
        Ok(Self::OnThread { queue, current: Batch::default() })
    }

    pub fn next(&mut self) -> Result<Option<Compared>> {
        match self {
            Self::Here(comparison) => comparison.next(),
            Self::OnThread { queue, current } => {
                if current.events.len() == 0 && !current.is_last {
                    if let Some(when_used_up) = current.when_used_up.take() {
                        when_used_up.fulfil(());
                    }
                    *current = queue.recv().map_err(|_| worker_stopped())??;
                }
                Ok(current.events.next())
            }
        }
    }
}
