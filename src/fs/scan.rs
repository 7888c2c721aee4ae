//! Walks the sources in the order of the snapshot, leaving out what is excluded.

use std::collections::VecDeque;
use std::fmt::Display;
use std::fs::File;
use std::io;
use std::iter::Peekable;
use std::os::fd::BorrowedFd;

use rustix::fs::{CWD, FileType};

use super::exclude::read_ignore_file;
use super::mounts::is_subvolume;
use super::sources::Spot;
use super::{
    EntryPaths, Exclusions, FolderStack, Handle, Name, Sources, Status, is_mount_point,
    list_folder, open_device, open_file, starts_file_system,
};
use crate::common::{Escaped, Text, Time, as_path, push_name};
use crate::parse::Patterns;
use crate::snapshot::{
    Body, Content, Entry, FileSystem, Flags, MAX_DEPTH, Omission, Xattr, check_name,
};

pub enum Scanned {
    /// A folder, the root first. Its entries follow, and then `Leave`.
    Enter(Entry),
    /// `partial`: something in the folder could not be read.
    Leave {
        partial: bool,
    },
    /// Anything but a folder, still without content or extended attributes.
    Item(Entry, Status),
    /// The folder at this path in the snapshot is a source or a mount point, and is being read.
    FileSystem(Text, FileSystem),
    Omitted(Omission),
    Warning(String),
    /// Data that the user probably expects in the snapshot, but that the options leave out.
    Skipped(String),
    /// Something that may surprise the user about a source.
    Note(String),
}

/// The source being walked.
#[derive(Clone, Copy)]
struct Within {
    source: usize,
    device: u64,
    /// The length of its path in the snapshot.
    stored_len: usize,
}

#[derive(Default)]
struct Level<'a> {
    names: VecDeque<Name>,
    spots: Option<Peekable<std::collections::btree_map::Iter<'a, Text, Spot>>>,
    /// `None` for a folder that is only above sources.
    within: Option<Within>,
    is_open: bool,
    stored_len: usize,
    has_ignore_file: bool,
    partial: bool,
}

pub struct Scanner<'a> {
    sources: &'a Sources,
    exclusions: &'a Exclusions,
    folders: FolderStack,
    levels: Vec<Level<'a>>,
    /// The `.seqbakignore` files in force, each with the length of its folder's path.
    ignores: Vec<(Patterns, usize)>,
    ready: VecDeque<Scanned>,
    /// The current entry: its path in the snapshot and on disk, its source, and whether it is that source.
    stored: Vec<u8>,
    origin: Vec<u8>,
    within: Option<Within>,
    is_source: bool,
}

impl<'a> Scanner<'a> {
    pub fn new(sources: &'a Sources, exclusions: &'a Exclusions) -> Self {
        let (folders, levels, ignores, ready, origin, within, is_source) = Default::default();
        let mut scanner = Self {
            sources,
            exclusions,
            folders,
            levels,
            ignores,
            ready,
            stored: b"/".to_vec(),
            origin,
            within,
            is_source,
        };
        scanner.visit(Name { text: Text::default(), is_folder: None }, false, Some(&sources.root));
        scanner
    }

    /// The current entry's path in the snapshot.
    pub fn stored_path(&self) -> &[u8] {
        &self.stored
    }

    /// The position in the list of the source that the current entry is, if it is one.
    pub fn own_source(&self) -> Option<usize> {
        self.within.filter(|_| self.is_source).map(|within| within.source)
    }

    pub fn is_source(&self) -> bool {
        self.is_source
    }

    /// The folder and the name by which the current item is reached.
    pub fn place<'s>(&'s mut self, name: &'s [u8]) -> io::Result<(BorrowedFd<'s>, &'s [u8])> {
        match self.within.filter(|_| self.is_source) {
            Some(within) => Ok((CWD, &self.sources.list[within.source].given)),
            None => Ok((self.folders.top()?, name)),
        }
    }

    /// Opens the current item, which `status` has shown to have content.
    pub fn open(&mut self, name: &[u8], status: &Status) -> io::Result<(File, Status)> {
        let (folder, name) = self.place(name)?;
        if status.is_device_content { open_device(as_path(name)) } else { open_file(folder, name) }
    }

    /// The status of the current entry. A device whose content is wanted shows as a regular file.
    fn status(&mut self, name: &[u8]) -> io::Result<Status> {
        let sources = self.sources;
        if let Some(source) = self.own_source().map(|number| &sources.list[number])
            && source.read_special
            && Status::following(source.given.as_path())
                .is_ok_and(|it| it.kind == FileType::BlockDevice)
        {
            return open_device(source.given.as_path()).map(|(_, status)| status);
        }
        let (folder, name) = self.place(name)?;
        Status::at(folder, name)
    }

    /// What to tell of a source that is neither a file nor a folder, and so has no content saved.
    fn remark_on_node(&self, status: &Status) -> Option<Scanned> {
        let path = Escaped(&self.origin);
        let is_link = status.kind == FileType::Symlink;
        let (kind, advice) = match Status::following(as_path(&self.origin)).ok()?.kind {
            FileType::BlockDevice => ("a block device", "use --read-special"),
            FileType::CharacterDevice => ("a character device", "use --stdin"),
            FileType::Fifo => ("a pipe", "use --stdin-from-command or --stdin"),
            FileType::Directory => {
                return Some(Scanned::Note(format!(
                    "{path} is a link, and only the link is saved; {path}/ is what it leads to"
                )));
            }
            FileType::RegularFile if is_link => {
                return Some(Scanned::Note(format!(
                    "{path} is a link, and only the link is saved"
                )));
            }
            _ => return None,
        };
        let (verb, saved) = if is_link { ("leads to", "link") } else { ("is", "node") };
        Some(Scanned::Skipped(format!(
            "{path} {verb} {kind}, and only the {saved} is saved, with no data; for the data, {advice}"
        )))
    }

    /// What to tell of a folder that `--one-file-system` does not enter. A btrfs subvolume looks
    /// like any other folder, so nobody expects it to be left out.
    fn remark_on_boundary(&self, status: &Status) -> Option<Scanned> {
        if !is_subvolume(as_path(&self.origin), status) {
            return None;
        }
        let message = format!(
            "{} is a btrfs subvolume, which --one-file-system does not enter; name it as a source \
             to save it, or exclude it",
            Escaped(&self.origin)
        );
        // One that is mounted by itself is just what the option is for.
        let is_mounted = is_mount_point(CWD, &self.origin);
        Some(if is_mounted { Scanned::Note(message) } else { Scanned::Skipped(message) })
    }

    /// Of the current item, without opening it.
    pub fn xattrs(&mut self, name: &[u8]) -> io::Result<Vec<Xattr>> {
        match self.place(name).and_then(|(folder, name)| Handle::Named(folder, name).xattrs()) {
            // No `/proc`, as in a chroot.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {
                Handle::Named(CWD, &self.origin).xattrs()
            }
            result => result,
        }
    }

    /// Records that the current entry is left out, in whole or in part.
    pub fn omit(&mut self, reason: impl Display) -> Omission {
        if let Some(level) = self.levels.last_mut() {
            level.partial = true;
        }
        Omission { path: Text(self.origin.clone()), reason: reason.to_string().as_str().into() }
    }

    fn fail(&mut self, reason: impl Display) {
        let omission = self.omit(reason);
        self.ready.push_back(Scanned::Omitted(omission));
    }

    fn move_into(&mut self, within: Option<Within>) {
        self.within = within;
        if let Some(within) = within {
            self.sources.list[within.source].record.origin().0.clone_into(&mut self.origin);
            let below = &self.stored[within.stored_len..];
            if !below.is_empty() {
                push_name(&mut self.origin, below.strip_prefix(b"/").unwrap_or(below));
            }
        }
    }

    fn is_excluded(&self, is_folder: bool) -> bool {
        let below_source = &self.stored[self.within.map_or(0, |within| within.stored_len)..];
        let by_file = || {
            self.ignores
                .iter()
                .rev()
                .find_map(|(patterns, from)| patterns.find(&self.stored[*from..], is_folder))
        };
        let patterns = &self.exclusions.patterns;
        let paths = EntryPaths { on_disk: &self.origin, in_snapshot: &self.stored, below_source };
        let found = patterns.find(paths, is_folder).or_else(by_file);
        if found.is_none() {
            patterns.note_unmatched(&self.origin, is_folder);
        }
        found.is_some_and(|found| found.positive)
    }

    /// The status of the current entry, unless it is excluded.
    fn admit(&mut self, name: &Name) -> io::Result<Option<Status>> {
        // Where the listing tells the type, an excluded entry is not touched at all.
        let known = name.is_folder.filter(|_| !self.is_source);
        if known.is_some_and(|is_folder| self.is_excluded(is_folder)) {
            return Ok(None);
        }
        let status = match self.status(&name.text) {
            Err(_) if known.is_none() && !self.is_source && self.is_excluded(false) => {
                return Ok(None);
            }
            status => status?,
        };
        let is_own = self.exclusions.folders.contains(&status.identity);
        if self.is_source && status.is_folder() {
            return if is_own {
                Err(io::Error::other("it is the repository or its cache"))
            } else {
                Ok(Some(status))
            };
        }
        let too_large = status.is_file()
            && self.exclusions.larger_than.is_some_and(|limit| status.size > limit);
        Ok((!is_own && !too_large && (known.is_some() || !self.is_excluded(status.is_folder())))
            .then_some(status))
    }

    fn visit(&mut self, name: Name, listed: bool, spot: Option<&'a Spot>) {
        let source = spot.and_then(|spot| spot.source);
        self.is_source = source.is_some();
        let own = source.map(|source| Within { source, device: 0, stored_len: self.stored.len() });
        self.move_into(own.or(self.levels.last().and_then(|level| level.within)));
        match if listed || self.is_source { self.admit(&name) } else { Ok(None) } {
            Ok(Some(status)) if status.is_folder() => return self.enter(name.text, status, spot),
            Ok(Some(status)) => {
                if self.is_source && !status.is_file() {
                    self.ready.extend(self.remark_on_node(&status));
                }
                let body =
                    self.place(&name.text).and_then(|(folder, name)| status.body(folder, name));
                return match check_name(&name.text).map_err(io::Error::other).and(body) {
                    Ok(body) => {
                        self.ready.push_back(Scanned::Item(status.entry(name.text, body), status))
                    }
                    Err(error) => self.fail(error),
                };
            }
            Ok(None) if self.is_source => self
                .ready
                .push_back(Scanned::Note(format!("{} is excluded", Escaped(&self.origin)))),
            Ok(None) => {}
            // Deleted since the listing, so there is nothing to save.
            Err(error) if error.kind() == io::ErrorKind::NotFound && !self.is_source => {}
            Err(error) => self.fail(error),
        }
        if let Some(spot) = spot.filter(|spot| !spot.children.is_empty() || self.levels.is_empty())
        {
            self.enter_ancestor(name.text, spot);
        }
    }

    fn enter_ancestor(&mut self, name: Text, spot: &'a Spot) {
        let folder = || Body::Folder(Content::default());
        let real = spot
            .stand_in
            .as_ref()
            .and_then(|path| Some((path, Status::following(path.as_path()).ok()?)));
        let mut entry = Entry::synthetic(name, 0o755, Time::default(), folder());
        if let Some((path, status)) = real {
            entry = status.entry(entry.name, folder());
            entry.xattrs =
                Handle::Named(CWD, &[path, &b"/"[..]].concat()).xattrs().unwrap_or_default();
            if Status::at(CWD, path).is_ok_and(|status| status.kind == FileType::Symlink) {
                entry.flags.set(Flags::THROUGH_LINK);
            }
        }
        entry.flags.set(Flags::ANCESTOR);
        let spots = Some(spot.children.iter().peekable());
        self.levels.push(Level {
            spots,
            stored_len: self.stored.len(),
            partial: true,
            ..Level::default()
        });
        self.ready.push_back(Scanned::Enter(entry));
    }

    fn enter(&mut self, name: Text, status: Status, spot: Option<&'a Spot>) {
        if self.levels.len() > MAX_DEPTH {
            return self.fail(format_args!("it is deeper than the limit of {MAX_DEPTH} folders"));
        }
        if let Some(within) = self.within.as_mut().filter(|_| self.is_source) {
            within.device = status.identity.device;
        }
        let spots = spot.map(|spot| spot.children.iter().peekable());
        let mut level =
            Level { spots, within: self.within, stored_len: self.stored.len(), ..Level::default() };
        let mut entry = status.entry(name, Body::Folder(Content::default()));
        if self.is_source && as_path(&self.origin).is_symlink() {
            entry.flags.set(Flags::THROUGH_LINK);
        }
        let elsewhere = self.within.is_some_and(|within| within.device != status.identity.device);
        let mut result = Ok(());
        if elsewhere && self.exclusions.one_file_system {
            level.partial = true;
            self.ready.extend(self.remark_on_boundary(&status));
        } else {
            result = self.read_folder(&mut entry, &mut level);
        }
        self.levels.push(level);
        self.ready.push_back(Scanned::Enter(entry));
        result.unwrap_or_else(|error| self.fail(error));
    }

    fn read_folder(&mut self, entry: &mut Entry, level: &mut Level<'a>) -> io::Result<()> {
        match self.within.filter(|_| self.is_source) {
            Some(within) => self.folders.push_path(&self.sources.list[within.source].given)?,
            None => self.folders.push(&entry.name)?,
        };
        level.is_open = true;
        let folder = self.folders.top()?;
        let mut names = list_folder(folder)?;
        if (self.is_source || starts_file_system(folder))
            && let Ok(file_system) = FileSystem::of(folder)
        {
            self.ready.push_back(Scanned::FileSystem(Text(self.stored.clone()), file_system));
        }
        level.partial = self.exclusions.apply_markers(folder, &mut names);
        match read_ignore_file(folder, &names, &self.origin) {
            Ok(patterns) => {
                level.has_ignore_file = patterns.is_some();
                self.ignores.extend(patterns.map(|patterns| (patterns, self.stored.len())));
            }
            Err(error) => self
                .ready
                .push_back(Scanned::Warning(format!("{error}; that file excludes nothing"))),
        }
        level.names = names.into();
        entry.xattrs = Handle::Open(folder).xattrs().map_err(|error| {
            io::Error::other(format!("cannot read its extended attributes: {error}"))
        })?;
        Ok(())
    }
}

impl Iterator for Scanner<'_> {
    type Item = Scanned;

    fn next(&mut self) -> Option<Scanned> {
        while self.ready.is_empty() {
            let level = self.levels.last_mut()?;
            self.stored.truncate(level.stored_len);
            let comes_first = |(text, _): &(&Text, _)| {
                level.names.front().is_none_or(|listed| **text <= listed.text)
            };
            let spot = level.spots.as_mut().and_then(|spots| spots.next_if(comes_first));
            let is_next = level
                .names
                .front()
                .is_some_and(|listed| spot.is_none_or(|(text, _)| *text == listed.text));
            let name = if is_next {
                level.names.pop_front()
            } else {
                spot.map(|(text, _)| Name { text: text.clone(), is_folder: None })
            };
            if let Some(name) = name {
                push_name(&mut self.stored, &name.text);
                self.visit(name, is_next, spot.map(|(_, spot)| spot));
                continue;
            }
            let level = self.levels.pop()?;
            if level.is_open {
                self.folders.pop();
            }
            self.ignores.truncate(self.ignores.len() - usize::from(level.has_ignore_file));
            return Some(Scanned::Leave { partial: level.partial });
        }
        self.ready.pop_front()
    }
}
