//! Feeds the sources to the pipeline, and reads only the files that have changed.

use std::io;

use super::file::{FedFile, feed_device, feed_file};
use super::links::{LaterName, LinkedInodes};
use super::parent::ParentTree;
use super::tally::SourceTallies;
use super::{Backup, Findings, namesake};
use crate::error::{Result, refused};
use crate::fs::{EntryLocation, Exclusions, ScanEvent, ScannedItem, Scanner, Sources, Status};
use crate::ingest::{Change, Feed};
use crate::runtime::Reporter;
use crate::snapshot::{Body, Entry, Flags, LinkGroup, Omission};

/// Scans the sources, and feeds all that is found.
pub(super) fn feed(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    sources: &Sources,
    exclusions: &Exclusions,
    findings: &mut Findings,
) -> Result<()> {
    let reporter = &*backup.repository.context.reporter;
    let mut feeder = TreeFeeder {
        reporter,
        skips_if_unchanged: backup.options.skip_if_unchanged,
        feed,
        findings,
        scanner: Scanner::new(sources, exclusions),
        parent: ParentTree::new(backup)?,
        open_folders: Vec::new(),
        links: LinkedInodes::default(),
        tallies: SourceTallies::new(sources.list.len()),
    };
    feeder.omit_missing(sources);
    while let Some(scanned) = feeder.scanner.next() {
        feeder.take(scanned)?;
    }
    feeder.finish()?;
    for warning in exclusions.patterns.warnings() {
        reporter.warn(&warning);
    }
    Ok(())
}

struct OpenFolder {
    entry: Entry,
    is_source: bool,
}

struct TreeFeeder<'a, 'f> {
    reporter: &'a dyn Reporter,
    skips_if_unchanged: bool,
    feed: &'a mut Feed<'f>,
    findings: &'a mut Findings,
    scanner: Scanner<'a>,
    parent: ParentTree<'a>,
    open_folders: Vec<OpenFolder>,
    links: LinkedInodes,
    tallies: SourceTallies,
}

impl TreeFeeder<'_, '_> {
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
        self.findings.bytes_read = self.feed.bytes_read;
        if self.findings.sources.iter().all(|source| source.files.is_none()) {
            return refused("nothing in the sources could be read, so no snapshot was saved");
        }
        Ok(())
    }

    fn take(&mut self, scanned: ScanEvent) -> Result<()> {
        match scanned {
            ScanEvent::Enter { entry, location } => self.enter_folder(entry, &location)?,
            ScanEvent::Leave { is_partial } => self.leave_folder(is_partial)?,
            ScanEvent::Item(item) => self.take_item(item)?,
            ScanEvent::FileSystem(path, file_system) => {
                self.findings.file_systems.insert(path, file_system)
            }
            ScanEvent::Omitted { omission, source } => self.record_omission(omission, source),
            ScanEvent::Skipped(message) | ScanEvent::Warning(message) => {
                self.reporter.warn(&message)
            }
            ScanEvent::Note(message) => self.reporter.note(&message),
        }
        Ok(())
    }

    fn enter_folder(&mut self, mut entry: Entry, location: &EntryLocation) -> Result<()> {
        // Activity beside the sources, as in `/tmp`, is no change to them.
        if let Some(before) = self.parent.enter(&entry.name)?
            && self.skips_if_unchanged
            && entry.flags.has(Flags::ANCESTOR)
        {
            entry.mtime = before.mtime;
        }
        if let Some(number) = location.own_source() {
            self.tallies.enter_source(number);
        }
        self.feed.enter(entry.name.clone())?;
        self.open_folders.push(OpenFolder { entry, is_source: location.is_source });
        Ok(())
    }

    fn leave_folder(&mut self, is_partial: bool) -> Result<()> {
        let Some(OpenFolder { mut entry, is_source }) = self.open_folders.pop() else {
            return Ok(());
        };
        self.parent.leave();
        if is_source {
            self.tallies.leave_source();
        }
        if is_partial {
            entry.flags.set(Flags::PARTIAL);
        }
        self.feed.leave(entry)
    }

    fn take_item(&mut self, item: ScannedItem) -> Result<()> {
        let own_source = item.location.own_source();
        // A link that has taken a source's place must not hide that its files are gone.
        let is_mere_link = item.location.is_source && matches!(item.entry.body, Body::Symlink(_));
        let before = self.parent.file(&item.entry.name)?;

        let mut is_saved = true;
        if let Some(later_name) = self.links.later_name(&item.status) {
            self.feed_later_name(item, later_name, before.as_ref())?;
        } else if !item.status.is_file() {
            self.feed_without_content(item)?;
        } else if let Some(before) = &before
            && self.parent.can_reuse(before, &item.status)?
        {
            self.feed_unmodified(item, before)?;
        } else {
            is_saved = self.read_and_feed(&item, before.as_ref())?;
        }
        if is_saved && !is_mere_link {
            self.tallies.count_file(own_source);
        }
        Ok(())
    }

    fn feed_later_name(
        &mut self,
        item: ScannedItem,
        name: LaterName,
        before: Option<&Entry>,
    ) -> Result<()> {
        let ScannedItem { mut entry, status, .. } = item;
        entry.link_group = Some(name.group);
        if status.is_file() {
            self.reporter.advance(status.size);
        }
        self.feed.link(entry, name.is_last, self.parent.change(before, &status))
    }

    fn feed_without_content(&mut self, mut item: ScannedItem) -> Result<()> {
        self.read_xattrs(&mut item);
        item.entry.link_group = self.link_group(&item.status, &item.location)?;
        self.feed.entry(item.entry, Change::New)
    }

    fn feed_unmodified(&mut self, mut item: ScannedItem, before: &Entry) -> Result<()> {
        item.entry.body = before.body.clone();
        if self.parent.heeds_ctime() {
            // A change of attributes would have moved the ctime.
            item.entry.xattrs.clone_from(&before.xattrs);
        } else {
            self.read_xattrs(&mut item);
            // What is ignored is carried over, so that the tree stays the same as well.
            item.entry.ctime = before.ctime;
            item.entry.inode = before.inode;
        }
        item.entry.link_group = self.link_group(&item.status, &item.location)?;
        self.feed.entry(item.entry, Change::Unmodified)
    }

    /// Reads a file into the pipeline. Returns whether it was saved.
    fn read_and_feed(&mut self, item: &ScannedItem, before: Option<&Entry>) -> Result<bool> {
        let name = &item.entry.name;
        self.follow_earlier_version(item, before)?;
        let fed = match self.scanner.open(item) {
            Ok((device, status)) if status.is_device_content => {
                feed_device(self.feed, &device, status, name)?
            }
            Ok((file, status)) => feed_file(self.feed, &file, status, name)?,
            Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
            Err(_) if item.location.is_source => Err(io::Error::other("it has vanished")),
            // It has been deleted since the listing, so there is nothing to save.
            Err(_) => return Ok(false),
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
        self.feed.file(entry, self.parent.change(before, &status))?;
        Ok(true)
    }

    /// Tells the pipeline where to look for the bases of a file that is about to be read.
    fn follow_earlier_version(&mut self, item: &ScannedItem, before: Option<&Entry>) -> Result<()> {
        if let Some(content) = before.and_then(Entry::file) {
            return self.feed.follow(content);
        }
        let source = item.location.own_source().map(|number| &self.findings.sources[number]);
        if item.status.size >= namesake::SMALLEST_FILE
            && let Some(content) = self.parent.namesake(&item.entry.name, source)?
        {
            self.feed.follow(&content)?;
        }
        Ok(())
    }

    fn read_xattrs(&mut self, item: &mut ScannedItem) {
        match self.scanner.xattrs(item) {
            Ok(xattrs) => item.entry.xattrs = xattrs,
            Err(error) => {
                item.entry.flags.set(Flags::UNSETTLED);
                self.omit(&item.location, format!("cannot read its extended attributes: {error}"));
            }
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
        self.scanner.mark_folder_partial();
        self.record_omission(location.omission(reason), location.own_source());
    }

    fn record_omission(&mut self, omission: Omission, own_source: Option<usize>) {
        self.tallies.count_omission(own_source);
        self.findings.omit(self.reporter, omission);
    }
}
