//! Changing the server's disk, in the local store's order: temporary file, sync, rename, sync the
//! folder. Each step waits for the one before, since a server may run requests side by side.

use std::collections::{HashSet, VecDeque};

use bytes::{Buf, Bytes};

use super::protocol::{POSIX_RENAME, STATVFS, status};
use super::session::{Handle, Session, parent};
use super::wire::{BLOCK, Reply, Request, full};
use crate::error::speaks_of_full_store;
use crate::store::permissions::Permissions;
use crate::store::{StoreError, StoreErrorKind, StoreResult, temporary_name};

/// File systems refuse writes somewhat before their last block is used.
const NEARLY_NOTHING: u64 = 1 << 20;

/// Where a file is to go.
pub struct Target<'a> {
    pub path: &'a str,
    /// The folders above it, outermost first, that may be missing or not yet durable.
    pub new_folders: Vec<&'a str>,
    pub permissions: Permissions,
}

impl Target<'_> {
    fn folders_to_sync(&self) -> Vec<&str> {
        self.new_folders.iter().chain([&self.path]).map(|path| parent(path)).collect()
    }
}

impl Session<'_> {
    /// Makes `path` and its missing parents.
    pub fn make_top(&self, path: &str) -> StoreResult<()> {
        let is_folder = || Ok::<_, StoreError>(self.stat(path)?.is_some_and(|a| a.is_folder()));
        if parent(path) == path || is_folder()? {
            return Ok(());
        }
        self.make_top(parent(path))?;
        self.make_folder(path, Permissions::PRIVATE)?;
        self.sync(&self.open_for_sync(&[parent(path)])?)
    }

    /// Makes the missing folders above a target. `begun` holds those that a broken connection may
    /// have left without their permissions.
    pub fn make_folders(&self, target: &Target, begun: &mut HashSet<String>) -> StoreResult<()> {
        let stats: Vec<_> =
            target.new_folders.iter().map(|path| self.send(Request::Stat(path))).collect();
        for (&path, stat) in target.new_folders.iter().zip(stats) {
            if self.attributes(stat)?.is_none() || begun.contains(path) {
                begun.insert(path.to_owned());
                self.make_folder(path, target.permissions)?;
                begun.remove(path);
            }
        }
        Ok(())
    }

    /// Another process, or an earlier try, may have made it already.
    fn make_folder(&self, path: &str, permissions: Permissions) -> StoreResult<()> {
        let made = self.ask(Request::MakeFolder { path, mode: permissions.folder_mode() })?.done();
        let status = self.ask(Request::Stat(path))?;
        if matches!(status, Reply::Attributes(found) if found.is_folder()) {
            return self.apply(permissions, path, None, &status);
        }
        made.map_err(|error| self.explain(error, parent(path)))
    }

    pub fn put(&self, target: &Target, data: &Bytes, replace: bool) -> StoreResult<()> {
        let temporary =
            temporary_name(target.path).map_err(|error| StoreError::io("pick a name", error))?;
        let (file, folders) = self.create(target, &temporary)?;
        let written =
            self.fill(file, &temporary, data, target.permissions).and_then(|()| match replace {
                true => self.replace(&temporary, target.path),
                false => self.rename_new(&temporary, target.path),
            });
        if let Err(error) = written {
            // Asked first, because the removal frees space. What stays is left for prune.
            let error = self.explain(error, parent(target.path));
            let _ = self.ask(Request::Remove(&temporary));
            return Err(error);
        }
        self.sync(&folders)
    }

    /// Creates a file. Returns the new file, and the folders to sync once it has its name.
    fn create(&self, target: &Target, path: &str) -> StoreResult<(Handle<'_>, Vec<Handle<'_>>)> {
        let create = self.send(Request::Create { path, mode: target.permissions.file_mode() });
        let folders = self.open_for_sync(&target.folders_to_sync())?;
        match self.opened(create)? {
            Ok(file) => Ok((file, folders)),
            Err(reply) => Err(self.explain(reply.into_error(), parent(path))),
        }
    }

    /// Gives a new file its content and permissions, and syncs and closes it.
    fn fill(
        &self,
        file: Handle,
        path: &str,
        data: &Bytes,
        permissions: Permissions,
    ) -> StoreResult<()> {
        let status = self.send(Request::StatOpen(file.id()));
        let mut rest = data.clone();
        let mut sent = VecDeque::new();
        loop {
            while !rest.is_empty() && sent.len() < self.window() {
                let offset = (data.len() - rest.len()) as u64;
                let data = rest.split_to(self.context.upload.slice(rest.len().min(BLOCK)));
                self.stop_timer.pass(&self.context.upload, data.len())?;
                sent.push_back(self.send(Request::Write { handle: file.id(), offset, data }));
            }
            let Some(ticket) = sent.pop_front() else { break };
            self.wait(ticket)?.done()?;
        }
        self.apply(permissions, path, Some(&file), &self.wait(status)?)?;
        self.sync_file(&file)?;
        self.wait(file.close())?.done()
    }

    fn rename_new(&self, from: &str, to: &str) -> StoreResult<()> {
        let exists = || StoreError::new(StoreErrorKind::Exists, "it exists already");
        // The protocol forbids this rename to replace, but not every server obeys.
        if self.stat(to)?.is_some() {
            return Err(exists());
        }
        match self.ask(Request::Rename(from, to))?.done() {
            Err(_) if self.stat(to)?.is_some() => Err(exists()),
            result => result,
        }
    }

    fn replace(&self, from: &str, to: &str) -> StoreResult<()> {
        if self.connection.supports(POSIX_RENAME) {
            return self.ask(Request::Replace(from, to))?.done();
        }
        // Removing the target first would leave a moment with no copy, so keep it if it is right.
        match self.ask(Request::Rename(from, to))?.done() {
            Err(_) if self.stat(to)?.is_some() => {
                if self.read(from, 0, u64::MAX)? != self.read(to, 0, u64::MAX)? {
                    let message =
                        "a different file has that name, and the server cannot replace it";
                    return Err(StoreError::new(StoreErrorKind::Other, message));
                }
                self.ask(Request::Remove(from))?.done()
            }
            result => result,
        }
    }

    pub fn delete(&self, path: &str) -> StoreResult<()> {
        let (reply, folders) = self.ask_and_open(Request::Remove(path), &[parent(path)])?;
        // A file that is gone may have been removed by a try that never got to sync.
        if reply.status() != Some(status::NO_SUCH_FILE) {
            reply.done()?;
        }
        self.sync(&folders)
    }

    pub fn relocate(&self, from: &str, target: &Target) -> StoreResult<()> {
        if from != target.path {
            self.replace(from, target.path)?;
        }
        self.sync(&self.open_for_sync(&target.folders_to_sync())?)?;
        self.sync(&self.open_for_sync(&[parent(from)])?)
    }

    /// Version 3 has no status for a full disk, so after a failure ask how much room is left.
    fn explain(&self, error: StoreError, folder: &str) -> StoreError {
        // rclone answers with a broken pipe of its own, and logs the cause.
        if error.kind == StoreErrorKind::Other && self.address.is_rclone() {
            let words = self.connection.last_words();
            let mut explained = error.reworded(format!("{error}; rclone said: {words}"));
            if speaks_of_full_store(&explained.to_string()) {
                explained.kind = StoreErrorKind::Full;
            }
            return explained;
        }
        if error.kind != StoreErrorKind::Other || !self.connection.supports(STATVFS) {
            return error;
        }
        match self.ask(Request::Space(folder)) {
            Ok(Reply::Extended(fields)) if is_full(&fields) == Some(true) => {
                StoreError::new(StoreErrorKind::Full, format!("{}: {error}", full()))
            }
            _ => error,
        }
    }
}

/// Reads the fields of `statvfs(3)`. A total of 0 means that the file system keeps no count.
fn is_full(mut fields: &[u8]) -> Option<bool> {
    let mut next = || fields.try_get_u64().ok();
    let _ = next()?;
    let block_size = next()?;
    let blocks = next()?;
    let _ = next()?;
    let usable_blocks = next()?;
    let inodes = next()?;
    let _ = next()?;
    let usable_inodes = next()?;
    let no_blocks = blocks > 0 && usable_blocks.saturating_mul(block_size) < NEARLY_NOTHING;
    Some(no_blocks || (inodes > 0 && usable_inodes == 0))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_disk_is_full_without_usable_blocks_or_inodes() {
        let full = |[blocks, usable, inodes, free]: [u64; 4]| {
            let fields = [4096, 4096, blocks, blocks / 20, usable, inodes, free, free, 0, 0, 255];
            is_full(&fields.map(u64::to_be_bytes).concat())
        };
        assert_eq!(full([1 << 20, 1000, 100, 5]), Some(false));
        assert_eq!(full([1 << 20, 3, 100, 5]), Some(true));
        assert_eq!(full([1 << 20, 1000, 100, 0]), Some(true));
        assert_eq!(full([0, 0, 0, 0]), Some(false));
        assert_eq!(is_full(&[0; 20]), None);
    }
}
