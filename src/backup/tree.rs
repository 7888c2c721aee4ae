//! Feeds the sources to the pipeline, beside the parent snapshot, and reads only what has changed.

use super::file::{FedFile, feed_device, feed_file};
use super::links::Links;
use super::{Backup, BackupOptions, Findings};
use crate::common::Time;
use crate::error::{Result, refused};
use crate::fs::{Exclusions, Scanned, Scanner, Sources, Status};
use crate::ingest::{Change, Feed};
use crate::repo::{Repository, TreeReader};
use crate::snapshot::{Body, Entry, Flags, FolderReader, Omission, Saved, content_exists};

struct Walker<'a, 'f> {
    repository: &'a Repository,
    options: &'a BackupOptions,
    feed: &'a mut Feed<'f>,
    findings: &'a mut Findings,
    scanner: Scanner<'a>,
    reader: TreeReader<'a>,
    parent: Option<&'a Saved>,
    /// Whether the parent's chunks are known to exist.
    parent_is_whole: bool,
    /// Each open folder, with the same folder of the parent.
    open: Vec<(Entry, Option<FolderReader>)>,
    links: Links,
    /// The sources that the open folders lie in, each with the depth at which it was entered.
    inside: Vec<(usize, usize)>,
    /// For each source: its entries other than folders, and whether any of it was left out.
    tallies: Vec<(u64, bool)>,
}

pub(super) fn feed(
    backup: &Backup<'_>,
    feed: &mut Feed<'_>,
    sources: &Sources,
    exclusions: &Exclusions,
    findings: &mut Findings,
) -> Result<()> {
    let Backup { repository, options, .. } = *backup;
    let parent = backup.parent.as_ref();
    let mut tallies = vec![(0, false); sources.list.len()];
    for (at, error) in &sources.missing {
        tallies[*at].1 = true;
        let path = sources.list[*at].record.origin().clone();
        let hint = if path.last().is_some_and(u8::is_ascii_whitespace) {
            "; its name ends in white space"
        } else {
            ""
        };
        findings.omit(
            &*repository.context.reporter,
            Omission { path, reason: format!("{error}{hint}").as_str().into() },
        );
    }
    let mut walker = Walker {
        repository,
        options,
        feed,
        findings,
        scanner: Scanner::new(sources, exclusions),
        reader: TreeReader::new(repository)?,
        parent,
        parent_is_whole: parent.map_or(Ok(false), |parent| repository.is_whole(parent.id))?,
        open: Vec::new(),
        links: Links::default(),
        inside: Vec::new(),
        tallies,
    };
    while let Some(scanned) = walker.scanner.next() {
        walker.step(scanned)?;
    }
    let Walker { tallies, findings, feed, .. } = walker;
    for (source, (files, troubled)) in findings.sources.iter_mut().zip(tallies) {
        source.files = (files > 0 || !troubled).then_some(files);
    }
    if findings.sources.iter().all(|source| source.files.is_none()) {
        return refused("nothing in the sources could be read, so no snapshot was saved");
    }
    for warning in exclusions.patterns.warnings() {
        repository.context.reporter.warn(&warning);
    }
    findings.bytes_read = feed.bytes_read;
    Ok(())
}

/// Whether a write after `started` could have left a file with the timestamp `stamp`.
fn within_tick(stamp: Time, started: Time) -> bool {
    // A stamp without a fraction suggests a file system that counts in seconds, or in twos.
    let tick: i128 = if stamp.nanoseconds == 0 { 2_050_000_000 } else { 50_000_000 };
    stamp.as_nanoseconds() + tick >= started.as_nanoseconds()
}

impl Walker<'_, '_> {
    fn step(&mut self, scanned: Scanned) -> Result<()> {
        match scanned {
            Scanned::Enter(mut entry) => {
                let before = if self.open.is_empty() {
                    self.parent.map(|parent| parent.root.clone())
                } else {
                    self.before(&entry)?
                };
                // Activity beside the sources, as in `/tmp`, is no change to them.
                if let Some(before) = &before
                    && self.options.skip_if_unchanged
                    && entry.flags.has(Flags::ANCESTOR)
                {
                    entry.mtime = before.mtime;
                }
                self.feed.enter(entry.name.clone())?;
                self.inside
                    .extend(self.scanner.own_source().map(|source| (source, self.open.len())));
                self.open
                    .push((entry, before.as_ref().and_then(Entry::folder).map(FolderReader::new)));
            }
            Scanned::Leave { partial } => {
                if let Some((mut entry, _)) = self.open.pop() {
                    if partial {
                        entry.flags.set(Flags::PARTIAL);
                    }
                    self.feed.leave(entry)?;
                    self.inside.pop_if(|(_, depth)| *depth == self.open.len());
                }
            }
            Scanned::Item(entry, status) => {
                // A link that has taken a source's place must not hide that its files are gone.
                let is_mere_link =
                    self.scanner.is_source() && matches!(entry.body, Body::Symlink(_));
                if self.item(entry, status)? && !is_mere_link {
                    self.tally(|(files, _)| *files += 1);
                }
            }
            Scanned::FileSystem(path, file_system) => {
                self.findings.file_systems.insert(path, file_system)
            }
            Scanned::Omitted(omission) => self.record(omission),
            Scanned::Skipped(message) => self.repository.context.reporter.warn(&message),
            Scanned::Note(message) => self.repository.context.reporter.note(&message),
            Scanned::Warning(message) => self.repository.context.reporter.warn(&message),
        }
        Ok(())
    }

    /// Updates the tally of every source that the current entry lies in.
    fn tally(&mut self, update: impl Fn(&mut (u64, bool))) {
        for source in self.inside.iter().map(|(source, _)| *source).chain(self.scanner.own_source())
        {
            update(&mut self.tallies[source]);
        }
    }

    fn record(&mut self, omission: Omission) {
        self.tally(|(_, troubled)| *troubled = true);
        self.findings.omit(&*self.repository.context.reporter, omission);
    }

    fn omit(&mut self, reason: impl std::fmt::Display) {
        let omission = self.scanner.omit(reason);
        self.record(omission);
    }

    /// The parent's entry of the same name.
    fn before(&mut self, entry: &Entry) -> Result<Option<Entry>> {
        match self.open.last_mut() {
            Some((_, Some(folder))) => folder.advance_to(&mut self.reader, &entry.name),
            _ => Ok(None),
        }
    }

    /// As in restic, ignoring the inode ignores the ctime too: what changes one changes the other.
    fn heeds_ctime(&self) -> bool {
        !self.options.ignore_ctime && !self.options.ignore_inode
    }

    fn looks_same(&self, before: &Entry, status: &Status) -> bool {
        (before.size(), before.mtime) == (status.size, status.mtime)
            && (self.options.ignore_inode || before.inode == status.identity.inode)
            && (!self.heeds_ctime() || before.ctime == status.ctime)
    }

    fn can_reuse(&mut self, before: &Entry, status: &Status) -> Result<bool> {
        let stamp = if self.heeds_ctime() { status.ctime } else { status.mtime };
        let settled = self.parent.is_some_and(|parent| !within_tick(stamp, parent.started))
            && !before.flags.has(Flags::UNSETTLED)
            && !status.is_device_content;
        match before
            .file()
            .filter(|_| settled && !self.options.force && self.looks_same(before, status))
        {
            Some(content) => Ok(self.parent_is_whole || content_exists(&mut self.reader, content)?),
            None => Ok(false),
        }
    }

    fn read_xattrs(&mut self, entry: &mut Entry) {
        match self.scanner.xattrs(&entry.name) {
            Ok(xattrs) => entry.xattrs = xattrs,
            Err(error) => {
                entry.flags.set(Flags::UNSETTLED);
                self.omit(format_args!("cannot read its extended attributes: {error}"));
            }
        }
    }

    /// Returns whether it was saved.
    fn item(&mut self, mut entry: Entry, status: Status) -> Result<bool> {
        let before = self.before(&entry)?.filter(|before| before.file().is_some());
        let change = |walker: &Self, status: &Status| match &before {
            None => Change::New,
            Some(before) if walker.looks_same(before, status) => {
                Change::UnlessContent(before.file().cloned().unwrap_or_default(), None)
            }
            Some(_) => Change::Changed,
        };
        if let Some((group, last)) = self.links.repeat(&status) {
            entry.link_group = Some(group);
            self.repository.context.reporter.advance(if status.is_file() {
                status.size
            } else {
                0
            });
            return self.feed.link(entry, last, change(self, &status)).map(|()| true);
        }

        if !status.is_file() {
            self.read_xattrs(&mut entry);
            entry.link_group = self.link_group(&status)?;
            self.feed.entry(entry, Change::New)?;
        } else if let Some(before) = &before
            && self.can_reuse(before, &status)?
        {
            entry.body = before.body.clone();
            // A change of attributes would have moved the ctime.
            if self.heeds_ctime() {
                entry.xattrs.clone_from(&before.xattrs);
            } else {
                self.read_xattrs(&mut entry);
                // What is ignored is carried over, so that the tree stays the same as well.
                entry.ctime = before.ctime;
                entry.inode = before.inode;
            }
            entry.link_group = self.link_group(&status)?;
            self.feed.entry(entry, Change::Unmodified)?;
        } else {
            let fed = match self.scanner.open(&entry.name, &status) {
                Ok((device, status)) if status.is_device_content => {
                    feed_device(self.feed, &device, status, &entry.name)?
                }
                Ok((file, status)) => feed_file(self.feed, &file, status, &entry.name)?,
                Err(error) if error.kind() != std::io::ErrorKind::NotFound => Err(error),
                // Deleted since the listing, so there is nothing to save.
                Err(_) if !self.scanner.is_source() => return Ok(false),
                Err(_) => Err(std::io::Error::other("it has vanished")),
            };
            match fed {
                Ok(FedFile { mut entry, status, flaw }) => {
                    if let Some(flaw) = flaw {
                        entry.flags.set(Flags::UNSETTLED);
                        self.omit(flaw);
                    }
                    entry.link_group = self.link_group(&status)?;
                    self.feed.file(entry, change(self, &status))?;
                }
                Err(error) => {
                    self.omit(error);
                    return Ok(false);
                }
            }
        }
        Ok(true)
    }

    /// For an entry that is about to be fed.
    fn link_group(&mut self, status: &Status) -> Result<Option<[u8; 16]>> {
        let Some((group, remember)) = self.links.join(status, self.scanner.stored_path()) else {
            return Ok(None);
        };
        if remember {
            self.feed.remember_next()?;
        }
        Ok(Some(group))
    }
}
