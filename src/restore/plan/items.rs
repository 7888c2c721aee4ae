//! Plans everything that is not a folder.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;

use rustix::fs::{AtFlags, FileType};
use rustix::io::Errno;

use super::Planner;
use crate::common::close;
use crate::error::Result;
use crate::fs::{Handle, Status, open_file, same_content};
use crate::restore::layout::{Deletion, Spot};
use crate::restore::local::OldFile;
use crate::runtime::parallel::lock;

use crate::restore::{Overwrite, nodes};
use crate::snapshot::{Body, Content, Entry, Extents, Flags};

impl Planner<'_> {
    pub(super) fn item(&mut self, folder: usize, mut entry: Entry) -> Result<()> {
        let level = self.levels.len() - 1;
        let mut existing = match self.existing_unless_twin(level, folder, &entry.name) {
            Ok(existing) => existing,
            Err(error) => return self.job.fail_io(self.layout.path(folder, &entry.name), &error),
        };
        if existing.is_some_and(|status| !self.job.options.overwrite.allows(&entry, &status)) {
            lock(&self.job.summary).files_skipped += 1;
            return Ok(());
        }
        if entry.flags.has(Flags::DEVICE_CONTENT)
            && existing.is_some()
            && self.is_device(folder, &entry)
        {
            let reason = "a block device is in its place; to overwrite that, use `seqbak dump`";
            self.job.fail(self.layout.path(folder, &entry.name), reason);
            return Ok(());
        }
        let may_delete = self.layout.0[folder].deletion == Deletion::Allowed;
        if may_delete && existing.is_some_and(|status| status.is_folder()) {
            // The folder goes only once what replaces it is whole.
            let name = std::mem::take(&mut entry.name);
            entry.name = self.layout.0[folder].working_names.waiting(&name);
            existing = self.existing(folder, &entry.name).unwrap_or(None);
            self.blocking.push(Spot { folder, name });
        }
        if self.join_group(folder, &entry, existing.is_some()) {
            return Ok(());
        }
        self.write(folder, entry, existing)
    }

    /// Whether the entry's name in the target is a block device, or a link to one.
    fn is_device(&mut self, folder: usize, entry: &Entry) -> bool {
        let Ok(folder) = self.cursor.go(&self.layout, folder) else { return false };
        rustix::fs::statat(folder, &entry.name[..], AtFlags::empty())
            .is_ok_and(|stat| Status::from(stat).kind == FileType::BlockDevice)
    }

    pub(super) fn write(
        &mut self,
        folder: usize,
        entry: Entry,
        existing: Option<Status>,
    ) -> Result<()> {
        let Some(content) = entry.file().cloned() else {
            return self.special(folder, &entry, existing);
        };
        let mut old = None;
        if self.job.options.overwrite == Overwrite::IfChanged
            && existing.is_some_and(|status| status.is_file())
            && let Ok((file, status)) =
                self.cursor.go(&self.layout, folder).and_then(|at| open_file(at, &entry.name))
        {
            if self.keep(folder, &entry, &content, &file, &status)? {
                lock(&self.job.summary).files_skipped += 1;
                return Ok(());
            }
            old = Some(OldFile::new(file));
        }
        if self.job.options.dry_run {
            self.job.restored(&entry, &|| self.layout.path(folder, &entry.name));
            return Ok(());
        }
        self.window.begin_file(folder, entry, existing.is_some());
        match self.plan_content(&content, old) {
            // The retry meets the same damage, and names it.
            Err(error) if error.is_damage() => lock(&self.window.current().progress).retry = true,
            result => result?,
        }
        self.window.end_file();
        if self.window.is_full() { self.flush() } else { Ok(()) }
    }

    /// Whether the existing file can stay. If so, it is given the entry's metadata.
    fn keep(
        &mut self,
        folder: usize,
        entry: &Entry,
        content: &Content,
        file: &File,
        status: &Status,
    ) -> Result<bool> {
        let handle = Handle::Open(file.as_fd());
        let current = handle
            .xattrs()
            .map(|xattrs| Entry { xattrs, ..status.entry(entry.name.clone(), Body::Fifo) });
        let has_xattrs = !entry.xattrs.is_empty()
            || current.as_ref().is_ok_and(|current| !current.xattrs.is_empty());
        let same_metadata = current.is_ok_and(|current| current.same_metadata(entry));
        // Its other names may lie outside the target, or belong to other entries.
        if status.links > 1 && !(same_metadata && self.claim_inode(entry, status)) {
            return Ok(false);
        }
        // Attributes cannot be set on a read-only file.
        if !same_metadata && has_xattrs && status.mode & 0o200 == 0 {
            return Ok(false);
        }
        match same_content(&mut self.reader, file, content) {
            Ok(true) if same_metadata || self.job.options.dry_run => Ok(true),
            Ok(true) => Ok(self
                .job
                .shortfalls
                .apply(handle, entry, true, &|| self.layout.path(folder, &entry.name))
                .is_ok()),
            Err(error) if !error.is_damage() => Err(error),
            _ => Ok(false),
        }
    }

    fn plan_content(&mut self, content: &Content, mut old: Option<OldFile>) -> Result<()> {
        let repository = self.job.repository;
        let (mut extents, mut output) = (Extents::new(content), None);
        while let Some((offset, extent)) = extents.next(&mut self.reader)? {
            let Some(id) = &extent.id else { continue };
            repository.context.cancel.check()?;
            let found = old
                .as_mut()
                .map(|old| old.find(repository, id, offset, extent.len))
                .transpose()?
                .flatten();
            // If the copy fails, so will the write of the fetched chunk, and that is reported.
            if found.is_some_and(|chunk| self.copy(&mut output, chunk, offset).is_ok()) {
                continue;
            }
            match repository.locate(id)?.filter(|place| u64::from(place.entry().len) == extent.len)
            {
                Some(place) => self.window.add_chunk(&place, offset),
                None => lock(&self.window.current().progress).retry = true,
            }
            repository.context.reporter.expect(extent.len);
            if self.window.is_full() {
                self.flush()?;
            }
        }
        if output.is_some_and(|output| close(output).is_err()) {
            // What was copied may not have arrived. Fetching it all either works or names the cause.
            lock(&self.window.current().progress).retry = true;
        }
        Ok(())
    }

    fn copy(&mut self, output: &mut Option<File>, chunk: &[u8], offset: u64) -> io::Result<()> {
        let file = self.window.current();
        match output {
            Some(output) => output,
            None => output.insert(file.open(&self.layout, &mut self.cursor)?),
        }
        .write_all_at(chunk, offset)
    }

    fn special(&mut self, number: usize, entry: &Entry, existing: Option<Status>) -> Result<()> {
        let (job, layout) = (self.job, &self.layout);
        let path = || layout.path(number, &entry.name);
        let mut make = || {
            if job.options.dry_run && existing.is_none() {
                return Ok(true);
            }
            let folder = self.cursor.go(layout, number)?;
            let current = existing.filter(|status| {
                job.options.overwrite == Overwrite::IfChanged && status.links == 1
            });
            if current.is_some_and(|status| {
                status.body(folder, &entry.name).is_ok_and(|body| body == entry.body)
            }) {
                if !job.options.dry_run {
                    job.shortfalls.apply(Handle::Named(folder, &entry.name), entry, true, &path)?;
                }
                return Ok(false);
            }
            if !job.options.dry_run {
                let temporary = layout.temporary_name(number, &entry.name);
                nodes::create_special(folder, &temporary, &entry.body)?;
                let applied = job.shortfalls.apply(
                    Handle::Named(folder, &temporary),
                    entry,
                    layout.0[number].bequeaths,
                    &path,
                );
                applied
                    .and_then(|()| {
                        nodes::rename(folder, &temporary, &entry.name, existing.is_some())
                    })
                    .inspect_err(|_| nodes::abandon(folder, &temporary))?;
            }
            Ok(true)
        };
        let error: io::Error = match make() {
            Ok(made) => {
                if made {
                    job.restored(entry, &path);
                }
                return Ok(());
            }
            Err(error) => error,
        };
        if let Some(group) = entry.link_group.and_then(|group| self.groups.get_mut(&group)) {
            group.failed = true;
        }
        match (Errno::from_io_error(&error), &entry.body) {
            // A link's target is data, so its loss is an error, though one told only once.
            (Some(Errno::PERM | Errno::NOTSUP | Errno::NOSYS), Body::Symlink(_)) => {
                job.shortfalls.note("symbolic link (not created)", &path, &error);
                lock(&job.summary).errors += 1;
            }
            (Some(Errno::PERM | Errno::NOTSUP | Errno::NOSYS), _) => {
                job.shortfalls.note("device, FIFO or socket (not created)", &path, &error)
            }
            _ => job.fail_io(path(), &error)?,
        }
        Ok(())
    }
}
