//! Feeds the sources to the pipeline, and reads only the files that have changed.

use std::fs::File;
use std::io;
use std::sync::Arc;

use super::absent_mounts::MountWatch;
use super::blocks::OpenFile;
use super::compare::{ComparedScan, Comparison, FOLDERS_OF_THREAD};
use super::file::{FedFile, feed_device, feed_file};
use super::links::{LaterName, LinkedInodes};
use super::parent::{Earlier, ParentTree, Reuse};
use super::plan::{BackupStep, Planner};
use super::small_files::{ReadFile, SmallFiles};
use super::stream::{Dump, StreamFault, feed_as_file};
use super::tally::SourceTallies;
use super::unpacked::Unpacking;
use super::{Backup, BackupOptions, Findings};
use crate::common::ByteString;
use crate::error::{Result, refused};
use crate::fs::{
    EntryLocation, Exclusions, ReadConcurrency, ScanEvent, ScannedItem, Scanner, Sources,
};
use crate::ingest::{Change, Feed};
use crate::runtime::{Reporter, Workers};
use crate::snapshot::{Body, Content, Entry, Flags, LinkGroup, Omission};
use crate::sys::Status;

/// Scans the sources, and feeds all that is found.
pub(super) fn feed(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    sources: &Sources,
    exclusions: &Exclusions,
    dumps: &mut [Dump<'_>],
    findings: &mut Findings,
) -> Result<()> {
    let context = &backup.repository.context;
    let concurrency = &ReadConcurrency::new(sources, backup.options.read_concurrency, context);
    std::thread::scope(|scope| {
        let readers = &Workers::start(scope, "read", concurrency.threads());
        let small_files = SmallFiles::new(readers, concurrency, feed, context.cancel.clone());
        let scanner = Scanner::concurrent(scope, sources, exclusions, concurrency);
        let comparison = Comparison::new(scanner, ParentTree::new(backup, sources)?);
        // A later backup has little to compress, which leaves room even on two cores.
        let has_idle_core = context.threads > 1 && backup.parent.is_some();
        let can_spare_a_thread = (concurrency.has_spare_cores() || has_idle_core)
            && concurrency.open_folders() >= 2 * FOLDERS_OF_THREAD
            && concurrency.suits_all(sources);
        let scan = if can_spare_a_thread {
            ComparedScan::on_thread(scope, comparison)?
        } else {
            ComparedScan::Here(Box::new(comparison))
        };
        let feeder = TreeFeeder {
            backup,
            options: backup.options,
            reporter: &*context.reporter,
            feed,
            findings,
            planner: Planner::new(concurrency, scan, small_files),
            concurrency,
            readers,
            open_folders: Vec::new(),
            links: LinkedInodes::default(),
            tallies: SourceTallies::new(sources.list.len()),
            mounts: MountWatch::new(backup, exclusions),
        };
        feeder.feed_all(sources, dumps)
    })?;
    let mut warnings = exclusions.patterns.warnings();
    // With `--as-path`, the path in the snapshot is the one that patterns are meant for.
    if sources.list.iter().all(|source| source.record.origin.is_none()) {
        warnings.extend(exclusions.patterns.warnings_of_namesakes());
    }
    for warning in warnings {
        context.reporter.warn(&warning);
    }
    Ok(())
}

struct FedFolder {
    entry: Entry,
    is_source: bool,
}

/// Where a file's content comes from.
enum FileInput {
    Read(ReadFile),
    Open(File),
}

struct TreeFeeder<'a, 's, 'f> {
    backup: &'a Backup<'a>,
    options: &'a BackupOptions,
    reporter: &'a dyn Reporter,
    feed: &'a mut Feed<'f>,
    findings: &'a mut Findings,
    planner: Planner<'s, 'a>,
    concurrency: &'a ReadConcurrency,
    readers: &'a Workers<'static>,
    open_folders: Vec<FedFolder>,
    links: LinkedInodes,
    tallies: SourceTallies,
    mounts: MountWatch<'a>,
}

impl TreeFeeder<'_, '_, '_> {
    fn feed_all(mut self, sources: &Sources, dumps: &mut [Dump<'_>]) -> Result<()> {
        self.omit_missing(sources);
        while let Some(step) = self.planner.next(self.feed, &self.links)? {
            self.take(step, dumps)?;
        }
        self.finish()
    }

    fn omit_missing(&mut self, sources: &Sources) {
        for (number, error) in &sources.missing {
            let path = sources.list[*number].record.origin().clone();
            let mut reason = error.to_string();
            if path.last().is_some_and(u8::is_ascii_whitespace) {
                reason.push_str("; its name ends in white space");
            }
            self.record_omission(Omission { path, reason: reason.as_str().into() }, Some(*number));
        }
    }

    fn finish(self) -> Result<()> {
        self.tallies.record(&mut self.findings.sources);
        if self.findings.sources.iter().all(|source| source.files.is_none()) {
            return refused("nothing in the sources could be read, so no snapshot was saved");
        }
        self.mounts.report(self.findings)
    }

    fn take(
        &mut self,
        BackupStep { event, earlier, read_ahead }: BackupStep,
        dumps: &mut [Dump<'_>],
    ) -> Result<()> {
        match event {
            ScanEvent::Enter { entry, location } => self.enter_folder(*entry, location)?,
            ScanEvent::Leave { is_partial } => self.leave_folder(is_partial)?,
            ScanEvent::Item(item) => self.take_item(item, earlier, read_ahead)?,
            ScanEvent::Stream(number) => self.feed_dump(number, dumps)?,
            ScanEvent::FileSystem(path, file_system) => {
                self.findings.file_systems.insert(path, file_system)
            }
            ScanEvent::Omitted { omission, source } => self.record_omission(omission, source),
            ScanEvent::Unfrozen(omission) => self.findings.omissions.add(self.reporter, omission),
            ScanEvent::Skipped(message) | ScanEvent::Warning(message) => {
                self.reporter.warn(&message)
            }
            ScanEvent::Note(message) => self.reporter.note(&message),
        }
        Ok(())
    }

    fn enter_folder(&mut self, entry: Entry, location: EntryLocation) -> Result<()> {
        if let Some(number) = location.own_source() {
            self.tallies.enter_source(number);
        }
        self.reporter.working_on(&location.in_snapshot);
        self.feed.enter_known(entry.clone())?;
        self.open_folders.push(FedFolder { entry, is_source: location.is_source });
        self.mounts.enter(location);
        Ok(())
    }

    fn leave_folder(&mut self, is_partial: bool) -> Result<()> {
        let Some(FedFolder { mut entry, is_source }) = self.open_folders.pop() else {
            return Ok(());
        };
        if is_source {
            self.tallies.leave_source();
        }
        let lacks_its_mount = self.mounts.leave(&self.findings.file_systems);
        if is_partial || lacks_its_mount {
            entry.flags.set(Flags::PARTIAL);
        }
        self.feed.leave(entry)
    }

    fn take_item(
        &mut self,
        item: Box<ScannedItem>,
        mut earlier: Earlier,
        read_ahead: Option<ReadFile>,
    ) -> Result<()> {
        let own_source = item.location.own_source();
        // A link that has taken a source's place must not hide that its files are gone.
        let is_mere_link = item.location.is_source && matches!(item.entry.body, Body::Symlink(_));

        let mut is_saved = true;
        if let Some(later_name) = self.links.later_name(&item.status) {
            self.feed_later_name(item.entry, &item.status, later_name, earlier.entry.as_deref())?;
        } else if !item.status.is_file() {
            is_saved = self.feed_without_content(item)?;
        } else if let Some((before, change)) = self.take_reusable(&mut earlier, &item.status) {
            is_saved = self.feed_unread(item, *before, change, earlier.has_all_attributes)?;
        } else {
            is_saved = self.read_and_feed(item, &earlier, read_ahead)?;
        }
        if is_saved && !is_mere_link {
            self.tallies.count_file(own_source);
            self.mounts.count_file();
        }
        Ok(())
    }

    /// Runs the command of the source with this `number`. If it fails, only its output is left out.
    fn feed_dump(&mut self, number: usize, dumps: &mut [Dump<'_>]) -> Result<()> {
        let source = self.findings.sources[number].clone();
        let Some(dump) = dumps.iter_mut().find(|dump| dump.source.record == source) else {
            return refused(format!("there is no command for {}", source.path));
        };
        self.reporter.working_on(&source.path);
        let reason = match feed_as_file(self.backup, self.feed, dump.stream, &source)? {
            Ok(()) => {
                self.tallies.count_dump(number);
                return Ok(());
            }
            Err(StreamFault::Failed(error)) => error.to_string(),
            Err(StreamFault::Empty) => {
                "its command printed nothing; use --allow-empty if this is right".to_owned()
            }
        };
        if let Some(folder) = self.open_folders.last_mut() {
            folder.entry.flags.set(Flags::PARTIAL);
        }
        self.tallies.count_failed_dump(number);
        let omission = Omission { path: source.path, reason: reason.as_str().into() };
        self.findings.omissions.add(self.reporter, omission);
        Ok(())
    }

    fn feed_later_name(
        &mut self,
        mut entry: Entry,
        status: &Status,
        name: LaterName,
        before: Option<&Entry>,
    ) -> Result<()> {
        entry.link_group = Some(name.group);
        if status.is_file() {
            self.reporter.advance(status.size);
        }
        self.feed.link(entry, name.is_last, self.options.change(before, status))
    }

    /// Returns whether it was saved.
    fn feed_without_content(&mut self, mut item: Box<ScannedItem>) -> Result<bool> {
        if !self.read_xattrs(&mut item) {
            return Ok(false);
        }
        item.entry.link_group = self.link_group(&item.status, &item.location)?;
        self.feed.entry(item.entry, Change::New)?;
        Ok(true)
    }

    /// The entry whose content a file takes over, and how the file compares with the parent's.
    fn take_reusable(
        &self,
        earlier: &mut Earlier,
        status: &Status,
    ) -> Option<(Box<Entry>, Change)> {
        match std::mem::take(&mut earlier.reuse) {
            Reuse::Nothing => None,
            Reuse::FromParent => Some((earlier.entry.take()?, Change::Unmodified)),
            Reuse::FromCheckpoint(entry) => {
                Some((entry, self.options.change(earlier.entry.as_deref(), status)))
            }
        }
    }

    /// Feeds a file with the content that it had `before`. Returns whether it was saved.
    fn feed_unread(
        &mut self,
        mut item: Box<ScannedItem>,
        before: Entry,
        change: Change,
        has_all_attributes: bool,
    ) -> Result<bool> {
        item.entry.body = before.body;
        let mut flags = before.flags.only(Flags::CHATTR);
        if has_all_attributes {
            item.entry.xattrs = before.xattrs;
        } else if self.read_xattrs(&mut item) {
            flags = item.chattr_flags().unwrap_or(flags);
        } else {
            return Ok(false);
        }
        item.entry.flags.set(flags);
        if !self.options.heeds_ctime() {
            // What is ignored is carried over, so that the tree stays the same as well.
            item.entry.ctime = before.ctime;
            item.entry.inode = before.inode;
        }
        item.entry.link_group = self.link_group(&item.status, &item.location)?;
        self.feed.entry(item.entry, change)?;
        Ok(true)
    }

    /// Reads a file into the pipeline. Returns whether it was saved.
    fn read_and_feed(
        &mut self,
        item: Box<ScannedItem>,
        earlier: &Earlier,
        read_ahead: Option<ReadFile>,
    ) -> Result<bool> {
        let name = &item.entry.name;
        let before = earlier.entry.as_deref();
        self.reporter.working_on(&item.location.in_snapshot);
        // Lost chunks come back only if the file is stored in the same way again.
        let is_chosen = || self.options.unpack.choose(item.location.paths());
        let unpacks = earlier.was_unpacked_when_lost.unwrap_or_else(is_chosen);
        let read_ahead = read_ahead.filter(|_| !unpacks);
        // Another file may have taken the name, and `open` then looks for the one that was listed.
        let read_ahead = read_ahead.filter(|file| file.status().identity == item.status.identity);
        let (input, status) = match read_ahead {
            Some(file) => {
                let status = *file.status();
                (FileInput::Read(file), status)
            }
            None => match item.open() {
                Ok((file, status)) => (FileInput::Open(file), status),
                Err(error) => {
                    self.omit_unless_deleted(&item.location, error);
                    return Ok(false);
                }
            },
        };
        // The file may have changed since the scan saw it, and been saved so under another name.
        if let Some(later_name) = self.links.later_name(&status) {
            self.feed_later_name(item.entry, &status, later_name, before)?;
            return Ok(true);
        }
        // That is where the pipeline looks for the file's bases.
        if let Some(content) = before.and_then(Entry::chunked).or(earlier.namesake.as_ref()) {
            self.feed.follow(content)?;
        }
        // It was found for the file as the scan saw it.
        let is_as_scanned =
            status.identity == item.status.identity && status.same_version(&item.status);
        let start = earlier.start.as_ref().filter(|_| is_as_scanned);
        let unpacking =
            if unpacks { Unpacking::of_chosen(&status, before) } else { Unpacking::Off };
        let fed = match input {
            FileInput::Read(file) => Ok(file.feed(self.feed, name)),
            FileInput::Open(file) => self.feed_opened(file, status, name, start, unpacking)?,
        };
        let FedFile { mut entry, status, flaw } = match fed {
            Ok(fed) => fed,
            Err(error) => {
                self.omit(&item.location, error);
                return Ok(false);
            }
        };
        if let Some(flaw) = flaw {
            entry.flags.set(Flags::UNSETTLED);
            self.omit(&item.location, flaw);
        }
        entry.link_group = self.link_group(&status, &item.location)?;
        self.feed.file(entry, self.options.change(before, &status))?;
        Ok(true)
    }

    /// The inner error is the file's.
    fn feed_opened(
        &mut self,
        file: File,
        status: Status,
        name: &ByteString,
        start: Option<&Content>,
        unpacking: Unpacking,
    ) -> Result<io::Result<FedFile>> {
        let device = if status.is_device_content { status.rdev } else { status.identity.device };
        let readers = self.concurrency.suits(device).then_some(self.readers);
        let open = &OpenFile {
            file: Arc::new(file),
            readers,
            has_spare_cores: self.concurrency.has_spare_cores(),
        };
        if status.is_device_content {
            feed_device(self.feed, open, status, name)
        } else {
            feed_file(self.feed, open, status, name, start, unpacking)
        }
    }

    /// Returns false if the item is no longer there.
    fn read_xattrs(&mut self, item: &mut ScannedItem) -> bool {
        match item.xattrs() {
            Ok(xattrs) => item.entry.xattrs = xattrs,
            Err(error) if error.kind() == io::ErrorKind::NotFound && item.is_gone() => {
                self.omit_unless_deleted(&item.location, error);
                return false;
            }
            Err(error) => {
                item.entry.flags.set(Flags::UNSETTLED);
                self.omit(&item.location, format!("cannot read its extended attributes: {error}"));
            }
        }
        true
    }

    /// Records that an item is left out. If it has been deleted since the listing, there is nothing
    /// to save, unless the user has named it.
    fn omit_unless_deleted(&mut self, location: &EntryLocation, error: io::Error) {
        if error.kind() != io::ErrorKind::NotFound {
            self.omit(location, error);
        } else if location.is_source {
            self.omit(location, "it has vanished");
        }
    }

    /// The group of hard links of the entry that is about to be fed.
    fn link_group(
        &mut self,
        status: &Status,
        location: &EntryLocation,
    ) -> Result<Option<LinkGroup>> {
        let Some(membership) = self.links.join_group(status, &location.in_snapshot) else {
            return Ok(None);
        };
        if membership.should_remember {
            self.feed.remember_next()?;
        }
        Ok(Some(membership.group))
    }

    /// Records that an item of the current folder is left out, in whole or in part.
    fn omit(&mut self, location: &EntryLocation, reason: impl ToString) {
        if let Some(folder) = self.open_folders.last_mut() {
            folder.entry.flags.set(Flags::PARTIAL);
        }
        self.record_omission(location.omission(reason), location.own_source());
    }

    fn record_omission(&mut self, omission: Omission, own_source: Option<usize>) {
        self.tallies.count_omission(own_source);
        self.findings.omissions.add(self.reporter, omission);
    }
}
