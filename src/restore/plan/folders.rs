//! Makes the target's folders, and gives them their metadata last of all.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags};

use super::{Level, Planner, State};
use crate::common::Text;
use crate::error::{Error, Result};
use crate::fs::{Handle, Status, list_folder, open_up};
use crate::restore::layout::{Deletion, Folder, Spot, WorkingNames, name_for_displaced};
use crate::restore::selection::Choice;
use crate::restore::{Overwrite, nodes};
use crate::snapshot::{Body, Content, Entry, Flags};

pub(super) fn open_for_reading(folder: BorrowedFd<'_>) -> io::Result<std::os::fd::OwnedFd> {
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
    fn level(&mut self, entry: &Entry, state: State, choice: Choice) -> Result<Level> {
        let is_complete = entry.folder().is_some() && !entry.flags.has(Flags::PARTIAL);
        let content = entry.folder().cloned().unwrap_or_default();
        Ok(Level {
            state,
            choice,
            names: (self.job.options.delete.is_some() && is_complete).then(Vec::new),
            working_names: WorkingNames::within(&mut self.reader, &content)?,
            content,
            spellings: Default::default(),
        })
    }

    pub(super) fn open_target(&mut self, top: &Entry) -> Result<()> {
        let options = self.job.options;
        let target = Text::from(&*options.target);
        let entry = top.clone();
        let level = self.level(top, State::Made(0), options.selection.root())?;
        self.layout.0.push(Folder {
            parent: 0,
            depth: 0,
            entry,
            existed: false,
            own_mode: None,
            bequeaths: false,
            deletion: if options.delete.is_some() { Deletion::Allowed } else { Deletion::Unwanted },
            working_names: level.working_names,
        });
        self.levels.push(level);
        if options.dry_run && !options.target.exists() {
            return Ok(());
        }
        let cannot_use = || Error::cannot(format!("use the target {target}"));
        let folder = self.cursor.go(&self.layout, 0).map_err(cannot_use())?;
        let status = Status::of(folder).map_err(cannot_use())?;
        let root = &mut self.layout.0[0];
        root.existed = !list_folder(folder).map_err(cannot_use())?.is_empty();
        root.bequeaths = has_default_acl(folder);
        // A folder in use, such as `/tmp`, keeps its metadata, unless an earlier restore of `top` made it.
        let user = rustix::process::geteuid();
        let same_owner = (status.uid, status.gid) == (top.uid, top.gid)
            || !user.is_root() && status.uid == user.as_raw();
        let is_source = top.folder().is_some() && !top.flags.has(Flags::ANCESTOR);
        if !is_source
            || root.existed && options.delete.is_none() && !(same_owner && status.mode == top.mode)
        {
            root.own_mode = Some(status.mode | 0o700);
        } else if !options.dry_run {
            open_up(CWD, &[&target[..], b"/."].concat(), &status);
        }
        Ok(())
    }

    /// Returns whether to walk into the folder.
    pub(super) fn enter(&mut self, entry: Entry, choice: Choice) -> Result<bool> {
        let level = self.level(&entry, State::Failed, choice)?;
        self.levels.push(Level { state: State::Waiting(entry), ..level });
        let wanted = choice == Choice::Search || self.make_folders().is_some();
        self.levels.truncate(self.levels.len() - usize::from(!wanted));
        Ok(wanted)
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
                .make_folder(parent, entry, at)
                .inspect_err(|error| self.job.fail(self.layout.path(parent, &name), error))
                .ok()?;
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

    /// Whether `--delete` may remove things from the existing folder with this number.
    fn deletion_in(&mut self, number: usize, is_empty: bool) -> io::Result<Deletion> {
        let inherited = self.layout.0[self.layout.0[number].parent].deletion;
        let Some(scope) = &self.job.options.delete else { return Ok(Deletion::Unwanted) };
        let path = self.layout.path(number, b"");
        // As in a backup, patterns do not apply to the folders above a source.
        let is_ancestor = self.layout.0[number].entry.flags.has(Flags::ANCESTOR);
        if inherited == Deletion::Unwanted || !is_ancestor && scope.excludes(&path, true) {
            return Ok(Deletion::Unwanted);
        }
        let folder = self.cursor.go(&self.layout, number)?;
        if scope.covers_file_system(folder, &path, is_empty, inherited == Deletion::Allowed)? {
            Ok(Deletion::Allowed)
        } else {
            Ok(Deletion::OtherFileSystem)
        }
    }

    fn make_folder(&mut self, parent: usize, entry: Entry, level: usize) -> io::Result<usize> {
        let options = self.job.options;
        let Level { choice, working_names, .. } = self.levels[level];
        let existing = self.existing_unless_twin(level - 1, parent, &entry.name)?;
        // Whatever is in the place of such a folder is no part of what is being restored.
        let is_on_the_way = entry.flags.has(Flags::ANCESTOR) || choice == Choice::Search;
        let obstacle = match existing {
            Some(status) if self.protected.contains(&status.identity) => {
                Some("the repository or its cache is there")
            }
            Some(status) if status.is_folder() => None,
            Some(status) if !options.overwrite.allows(&entry, &status) => {
                Some("something else is in this folder's place, and --overwrite keeps it")
            }
            Some(status)
                if status.kind == FileType::Symlink
                    && (is_on_the_way || entry.flags.has(Flags::THROUGH_LINK)) =>
            {
                Some(
                    "the way here is through a link, which a restore neither follows nor replaces; \
                     restore SNAPSHOT:this/path with the link as the target",
                )
            }
            Some(_) if is_on_the_way => Some(
                "a file is in this folder's place, and is no part of what is restored; move it away",
            ),
            _ => None,
        };
        obstacle.map_or(Ok(()), |cause| Err(io::Error::other(cause)))?;
        let before = existing.filter(Status::is_folder);
        if !options.dry_run {
            let folder = self.cursor.go(&self.layout, parent)?;
            match existing {
                Some(status) if status.is_folder() => open_up(folder, &entry.name, &status),
                Some(status) if status.is_file() => {
                    let kept = name_for_displaced()?;
                    nodes::rename(folder, &entry.name, &kept, false)?;
                    self.displaced.push((Spot { folder: parent, name: entry.name.clone() }, kept));
                }
                Some(_) => rustix::fs::unlinkat(folder, &entry.name[..], AtFlags::empty())?,
                None => {}
            }
            if before.is_none() {
                match rustix::fs::mkdirat(folder, &entry.name[..], Mode::RWXU) {
                    Err(rustix::io::Errno::EXIST) => return Err(nodes::name_is_taken()),
                    result => result?,
                }
            }
        }
        // A folder that is only on the way to what is restored stays as it is.
        let is_passed = is_on_the_way || options.overwrite == Overwrite::Never;
        let is_empty = entry.folder().is_some_and(|content| content.extents.is_empty());
        let (existed, own_mode) =
            (before.is_some(), before.filter(|_| is_passed).map(|status| status.mode));
        let Folder { depth, bequeaths, deletion, .. } = self.layout.0[parent];
        self.layout.0.push(Folder {
            parent,
            depth: depth + 1,
            entry: Entry { body: Body::Folder(Content::default()), ..entry },
            existed,
            own_mode,
            bequeaths,
            deletion,
            working_names,
        });
        let number = self.layout.0.len() - 1;
        if existed {
            self.layout.0[number].bequeaths =
                has_default_acl(self.cursor.go(&self.layout, number)?);
            self.layout.0[number].deletion = self.deletion_in(number, is_empty)?;
        }
        Ok(number)
    }

    /// Inner folders first, since a folder's mode may shut us out of it. This follows a failure too:
    /// the next restore would take a folder that is left private for the user's own.
    pub(super) fn finish_folders(&mut self) {
        for (number, folder) in self.layout.0.iter().enumerate().rev() {
            if self.job.options.dry_run || folder.own_mode.is_some_and(|mode| mode & 0o700 == 0o700)
            {
                continue;
            }
            let path = || self.layout.path(number, b"");
            let result =
                self.cursor.go(&self.layout, number).and_then(open_for_reading).and_then(|fd| {
                    match folder.own_mode {
                        Some(mode) if Status::of(&fd)?.mode == mode => Ok(()),
                        Some(mode) => Ok(rustix::fs::fchmod(fd, Mode::from_raw_mode(mode))?),
                        None => self.job.shortfalls.apply(
                            Handle::Open(fd.as_fd()),
                            &folder.entry,
                            folder.existed || folder.bequeaths,
                            &path,
                        ),
                    }
                });
            result.unwrap_or_else(|error| self.job.fail(path(), error));
        }
    }
}
