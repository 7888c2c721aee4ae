//! Makes the target's folders, and gives them their metadata last of all.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, CWD, Mode, OFlags};

use super::{Level, Planner, State};
use crate::error::{Error, Result};
use crate::fs::{Handle, Status, list_folder, open_up};
use crate::restore::Overwrite;
use crate::restore::layout::{Folder, Spot};
use crate::restore::selection::Choice;
use crate::snapshot::{Body, Content, Entry, Flags};
use crate::text::Text;

fn open_for_reading(folder: BorrowedFd<'_>) -> io::Result<std::os::fd::OwnedFd> {
    Ok(rustix::fs::openat(
        folder,
        ".",
        OFlags::RDONLY | OFlags::DIRECTORY | OFlags::CLOEXEC,
        Mode::empty(),
    )?)
}

fn has_default_acl(folder: BorrowedFd<'_>) -> bool {
    let names = open_for_reading(folder).and_then(|fd| Handle::Open(fd.as_fd()).xattr_names());
    names.is_ok_and(|names| names.contains(&"system.posix_acl_default".into()))
}

impl Overwrite {
    pub(super) fn allows(self, entry: &Entry, existing: &Status) -> bool {
        match self {
            Self::Always | Self::IfChanged => true,
            Self::IfNewer => entry.mtime > existing.mtime,
            Self::Never => false,
        }
    }
}

impl Planner<'_> {
    fn level(&self, entry: &Entry, state: State, choice: Choice) -> Level {
        let is_complete = entry.folder().is_some() && !entry.flags.has(Flags::PARTIAL);
        Level { state, choice, names: (self.job.options.delete && is_complete).then(Vec::new) }
    }

    /// Returns whether the target is to get the metadata of `top`. A folder in use, such as
    /// `/tmp`, keeps its own.
    pub(super) fn open_target(&mut self, top: &Entry) -> Result<bool> {
        let options = self.job.options;
        let target = Text::from(&*options.target);
        let mut root =
            Folder { parent: 0, depth: 0, entry: top.clone(), existed: false, bequeaths: false };
        self.layout.0.push(Folder { entry: top.clone(), ..root });
        self.levels.push(self.level(top, State::Made(0), options.selection.root()));
        if options.dry_run && !options.target.exists() {
            return Ok(false);
        }
        let cannot_use = || Error::cannot(format!("use the target {target}"));
        let folder = self.cursor.go(&self.layout, 0).map_err(cannot_use())?;
        let status = Status::of(folder).map_err(cannot_use())?;
        if self.protected.contains(&status.identity) {
            return crate::error::refused(format!(
                "the target {target} is the repository or its cache"
            ));
        }
        root.existed = !list_folder(folder).map_err(cannot_use())?.is_empty();
        root.bequeaths = has_default_acl(folder);
        let is_source = top.folder().is_some() && !top.flags.has(Flags::ANCESTOR);
        // The same mode is what an earlier restore of this folder leaves.
        let owns = is_source
            && (!root.existed
                || options.delete
                || (status.mode, status.uid, status.gid) == (top.mode, top.uid, top.gid));
        if owns && !options.dry_run {
            open_up(CWD, &[&target[..], b"/."].concat(), &status);
        }
        self.layout.0[0] = root;
        Ok(owns)
    }

    /// Returns whether to walk into the folder.
    pub(super) fn enter(&mut self, entry: Entry, choice: Choice) -> bool {
        let level = self.level(&entry, State::Failed, choice);
        self.levels.push(Level {
            state: State::Waiting(Entry { body: Body::Folder(Content::default()), ..entry }),
            ..level
        });
        let wanted = choice == Choice::Search || self.make_folders().is_some();
        self.levels.truncate(self.levels.len() - usize::from(!wanted));
        wanted
    }

    /// Makes the folders that the walk is in, and returns the number of the innermost.
    pub(super) fn make_folders(&mut self) -> Option<usize> {
        let settled =
            self.levels.iter().rposition(|level| !matches!(level.state, State::Waiting(_)))?;
        let State::Made(mut parent) = self.levels[settled].state else { return None };
        for at in settled + 1..self.levels.len() {
            let State::Waiting(entry) =
                std::mem::replace(&mut self.levels[at].state, State::Failed)
            else {
                return None;
            };
            let name = entry.name.clone();
            parent = self
                .make_folder(parent, entry)
                .inspect_err(|error| self.job.fail(self.layout.path(parent, &name), error))
                .ok()??;
            self.levels[at].state = State::Made(parent);
        }
        Some(parent)
    }

    /// What has this name in the target now.
    pub(super) fn existing(&mut self, folder: usize, name: &[u8]) -> io::Result<Option<Status>> {
        if !self.layout.0[folder].existed {
            return Ok(None);
        }
        match Status::at(self.cursor.go(&self.layout, folder)?, name) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            status => status.map(Some),
        }
    }

    /// `None` if something else has the name and is to stay.
    fn make_folder(&mut self, parent: usize, entry: Entry) -> io::Result<Option<usize>> {
        let options = self.job.options;
        let existing = self.existing(parent, &entry.name)?;
        match existing {
            Some(status) if self.protected.contains(&status.identity) => {
                return Err(io::Error::other("the repository or its cache is there"));
            }
            Some(status) if status.is_folder() => {}
            Some(status) if !options.overwrite.allows(&entry, &status) => return Ok(None),
            Some(_) if entry.flags.has(Flags::THROUGH_LINK) => {
                return Err(io::Error::other(
                    "the source was reached through a link here, and a restore neither follows nor replaces \
                     it; restore SNAPSHOT:this/path with the link as the target",
                ));
            }
            _ => {}
        }
        let existed = existing.is_some_and(|status| status.is_folder());
        if !options.dry_run {
            let folder = self.cursor.go(&self.layout, parent)?;
            match existing {
                Some(status) if existed => open_up(folder, &entry.name, &status),
                Some(_) => rustix::fs::unlinkat(folder, &entry.name[..], AtFlags::empty())?,
                None => {}
            }
            if !existed {
                rustix::fs::mkdirat(folder, &entry.name[..], Mode::RWXU)?;
            }
        }
        let Folder { depth, bequeaths, .. } = self.layout.0[parent];
        self.layout.0.push(Folder { parent, depth: depth + 1, entry, existed, bequeaths });
        let number = self.layout.0.len() - 1;
        if existed {
            self.layout.0[number].bequeaths =
                has_default_acl(self.cursor.go(&self.layout, number)?);
        }
        Ok(Some(number))
    }

    pub(super) fn leave(&mut self) {
        let Some(Level { state: State::Made(folder), choice, names: Some(names) }) =
            self.levels.pop()
        else {
            return;
        };
        if !self.layout.0[folder].existed {
            return;
        }
        match self
            .cursor
            .go(&self.layout, folder)
            .and_then(open_for_reading)
            .and_then(|fd| list_folder(fd.as_fd()))
        {
            Ok(listed) => {
                let extra =
                    listed.into_iter().filter(|name| names.binary_search(&name.text).is_err());
                self.extras.extend(extra.map(|name| (Spot { folder, name: name.text }, choice)));
            }
            Err(error) => self
                .job
                .fail(self.layout.path(folder, b""), format_args!("cannot list it: {error}")),
        }
    }

    /// Inner folders first, since a folder's mode may shut us out of it. After a failure, only
    /// the folders that were opened up get their mode back.
    pub(super) fn finish_folders(&mut self, owns_target: bool, succeeded: bool) {
        for (number, folder) in
            self.layout.0.iter().enumerate().skip(usize::from(!owns_target)).rev()
        {
            if self.job.options.dry_run
                || !succeeded && (!folder.existed || folder.entry.mode & 0o700 == 0o700)
            {
                continue;
            }
            let path = || self.layout.path(number, b"");
            let result =
                self.cursor.go(&self.layout, number).and_then(open_for_reading).and_then(|fd| {
                    self.job.shortfalls.apply(
                        Handle::Open(fd.as_fd()),
                        &folder.entry,
                        folder.existed || folder.bequeaths,
                        &path,
                    )
                });
            result.unwrap_or_else(|error| self.job.fail(path(), error));
        }
    }
}
