//! One operation's use of a connection: requests, open handles, and the syncing of folders.

use std::sync::Arc;

use bytes::Bytes;

use super::SftpAddress;
use super::connection::{Connection, Ticket};
use super::protocol::{Attributes, FSYNC, status};
use super::wire::{Reply, Request};
use crate::store::context::{StopTimer, StoreContext, cannot_sync};
use crate::store::{StoreError, StoreErrorKind, StoreResult};

/// Folders open at once: half of the 256 files that the stingiest systems allow a process.
pub const FOLDERS_AT_ONCE: usize = 128;

/// One operation's use of a connection.
pub struct Session<'a> {
    pub connection: Arc<Connection>,
    pub address: &'a SftpAddress,
    pub context: &'a StoreContext,
    pub stop_timer: StopTimer,
}

/// An open file or folder, closed on drop without waiting for the reply.
pub struct Handle<'a> {
    connection: &'a Connection,
    id: Option<Bytes>,
}

impl Handle<'_> {
    pub fn id(&self) -> &[u8] {
        self.id.as_deref().unwrap_or_default()
    }

    /// Closes a file that was written, which can fail.
    pub fn close(mut self) -> Ticket {
        self.connection.send(Request::Close(&self.id.take().unwrap_or_default()))
    }
}

impl Drop for Handle<'_> {
    fn drop(&mut self) {
        if let Some(id) = &self.id {
            self.connection.send(Request::Close(id));
        }
    }
}

impl Session<'_> {
    pub fn send(&self, request: Request) -> Ticket {
        self.connection.send(request)
    }

    /// How many blocks of one file to have under way. rclone works on requests side by side, and
    /// yet fails if the blocks of a file reach its storage out of order.
    pub fn window(&self) -> usize {
        if self.address.is_rclone() { 1 } else { self.connection.window() }
    }

    pub fn wait(&self, ticket: Ticket) -> StoreResult<Reply> {
        self.connection.wait(ticket, self.context.stall_timeout(), &self.stop_timer)
    }

    pub fn ask(&self, request: Request) -> StoreResult<Reply> {
        self.wait(self.send(request))
    }

    /// The handle that an open returned, or the server's refusal.
    pub fn opened(&self, ticket: Ticket) -> StoreResult<Result<Handle<'_>, Reply>> {
        Ok(match self.wait(ticket)? {
            Reply::Handle(id) => Ok(Handle { connection: &self.connection, id: Some(id) }),
            reply => Err(reply),
        })
    }

    /// The outcome of a `Stat`: `None` if there is no such file.
    pub fn attributes(&self, ticket: Ticket) -> StoreResult<Option<Attributes>> {
        match self.wait(ticket)? {
            Reply::Attributes(attributes) => Ok(Some(attributes)),
            reply if reply.status() == Some(status::NO_SUCH_FILE) => Ok(None),
            reply => Err(reply.into_error()),
        }
    }

    pub fn stat(&self, path: &str) -> StoreResult<Option<Attributes>> {
        self.attributes(self.send(Request::Stat(path)))
    }

    /// Sends `request` and, in the same round trip, opens folders for [`Self::sync`]. OpenSSH opens
    /// a folder like a file; those that a server will not open are left out.
    pub fn ask_and_open(
        &self,
        request: Request,
        folders: &[&str],
    ) -> StoreResult<(Reply, Vec<Handle<'_>>)> {
        let ticket = self.send(request);
        let handles = self.open_for_sync(folders)?;
        Ok((self.wait(ticket)?, handles))
    }

    pub fn open_for_sync(&self, folders: &[&str]) -> StoreResult<Vec<Handle<'_>>> {
        let mut handles = Vec::new();
        if self.connection.supports(FSYNC) {
            let opens: Vec<_> = folders.iter().map(|path| self.send(Request::Open(path))).collect();
            for open in opens {
                handles.extend(self.opened(open)?.ok());
            }
        }
        Ok(handles)
    }

    pub fn sync(&self, folders: &[Handle]) -> StoreResult<()> {
        let syncs: Vec<_> =
            folders.iter().map(|open| self.send(Request::Sync(open.id()))).collect();
        for sync in syncs {
            let reply = self.wait(sync)?;
            match reply.status() {
                // These say that the server or its file system does not sync folders at all.
                Some(status::DENIED | status::INVALID | status::UNSUPPORTED) => {}
                // The folder is open, so it is not missing: this is how some FUSE file systems decline.
                Some(status::NO_SUCH_FILE) => self.context.warn_once(&cannot_sync(self.address)),
                _ => reply.done()?,
            }
        }
        Ok(())
    }

    pub fn sync_file(&self, file: &Handle) -> StoreResult<()> {
        if !self.connection.supports(FSYNC) {
            return Ok(());
        }
        let reply = self.ask(Request::Sync(file.id()))?;
        if !matches!(reply.status(), Some(status::INVALID | status::UNSUPPORTED)) {
            // OpenSSH says "Failure" for ENOTSUP as it does for EIO, so that must stay an error.
            return reply.done().map_err(|error| {
                let hint = "if its file system has no fsync, start sftp-server with `-P fsync`";
                error.reworded(format!("syncing failed: {error} ({hint})"))
            });
        }
        self.context.warn_once(&cannot_sync(self.address));
        Ok(())
    }
}

pub fn join(folder: &str, below: &str) -> String {
    if below.is_empty() {
        folder.into()
    } else {
        format!("{}/{below}", folder.trim_end_matches('/'))
    }
}

/// `/` and `.` are their own parents.
pub fn parent(path: &str) -> &str {
    match path.rsplit_once('/') {
        Some(("", _)) => "/",
        Some((parent, _)) => parent,
        None => ".",
    }
}

pub fn other(message: &str) -> StoreError {
    StoreError::new(StoreErrorKind::Other, message)
}
