//! A repository in a folder of an SFTP server, laid out as the local store would.

mod address;
mod connection;
mod entry;
mod list;
mod process;
pub mod protocol;
mod read;
mod session;
mod wire;
mod write;

use std::collections::HashSet;
use std::process::Command;
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};
use std::time::Instant;

pub use address::SftpAddress;
use connection::Connection;
use protocol::{Attributes, FSYNC};
use session::{FOLDERS_AT_ONCE, Session, join, parent};
use wire::Request;
use write::Target;

use super::context::{StopTimer, StoreContext, cannot_sync};
use super::permissions::Permissions;
use super::rclone;
use super::{Bytes, FileKind, ListedFile, Store, StoreError, StoreErrorKind, StoreResult};
use crate::runtime::parallel::lock;

/// When the last attempt to connect ended, and how.
type Login = (Instant, StoreResult<Arc<Connection>>);

/// A store on an SFTP server. It connects on first use, and again when the connection breaks.
pub struct SftpStore {
    address: SftpAddress,
    command: Option<Vec<String>>,
    context: Arc<StoreContext>,
    connection: Mutex<Option<Login>>,
    /// Folders that this store has seen to be there and durable.
    folders: Mutex<HashSet<String>>,
    /// Folders that this store has begun to make. It is locked while one is made, so that no thread
    /// uses a folder that lacks its permissions yet.
    begun_folders: Mutex<HashSet<String>>,
    permissions: OnceLock<Permissions>,
}

impl SftpStore {
    pub fn new(
        address: &SftpAddress,
        command: Option<Vec<String>>,
        context: Arc<StoreContext>,
    ) -> Self {
        Self {
            address: address.clone(),
            command,
            context,
            connection: Mutex::default(),
            folders: Mutex::default(),
            begun_folders: Mutex::default(),
            permissions: OnceLock::new(),
        }
    }

    /// Runs `work` on the server's path for `path`, and words its failure as "cannot `verb` ...".
    fn run<T>(
        &self,
        verb: &str,
        path: &str,
        work: impl FnOnce(&Session, &str) -> StoreResult<T>,
    ) -> StoreResult<T> {
        let stop_timer = StopTimer::new(&self.context);
        let result = self.connected(&stop_timer).and_then(|connection| {
            let session =
                Session { connection, address: &self.address, context: &self.context, stop_timer };
            work(&session, &join(self.top(), path))
        });
        result.map_err(|error| {
            let place = join(&self.address.to_string(), path);
            error.reworded(format!("cannot {verb} {place}: {error}"))
        })
    }

    fn top(&self) -> &str {
        &self.address.path
    }

    /// The connection, which is made if there is none. Threads that queued behind a failed login
    /// share its failure, instead of each waiting out a login of their own.
    fn connected(&self, stop_timer: &StopTimer) -> StoreResult<Arc<Connection>> {
        let asked = Instant::now();
        let mut slot = self.connection.lock().unwrap_or_else(PoisonError::into_inner);
        match &*slot {
            Some((_, Ok(connection))) if !connection.is_broken() => return Ok(connection.clone()),
            Some((ended, Err(error))) if *ended > asked => return Err(error.clone()),
            _ => *slot = None,
        }
        let result = self.connect(stop_timer).map(Arc::new);
        *slot = Some((Instant::now(), result.clone()));
        result
    }

    /// The process that is to speak SFTP.
    fn server_command(&self, may_prompt: bool) -> StoreResult<Command> {
        let words = self.command.clone().unwrap_or_else(|| self.address.ssh_command(may_prompt));
        let Some((program, arguments)) = words.split_first() else {
            return Err(StoreError::new(StoreErrorKind::Other, "the SFTP command is empty"));
        };
        let mut command = Command::new(program);
        command.args(arguments);
        if self.address.is_rclone() {
            rclone::set_variables(&mut command, &self.context);
        }
        Ok(command)
    }

    fn connect(&self, stop_timer: &StopTimer) -> StoreResult<Connection> {
        let first = !self.context.has_answered();
        let may_prompt = process::may_prompt();
        let command = self.server_command(may_prompt)?;
        // rclone may have to log in to its storage first.
        let timeout = if may_prompt || self.address.is_rclone() {
            self.context.full_stall_timeout()
        } else {
            self.context.stall_timeout()
        };
        let connection = match Connection::open(command, may_prompt, timeout, stop_timer) {
            // A wrong key or host does not mend itself, and repeated logins get an address banned.
            Err(error) if first && error.kind == StoreErrorKind::Transient => {
                self.context.cancel.check()?;
                return Err(StoreError::new(StoreErrorKind::Other, error.to_string()));
            }
            result => result?,
        };
        self.context.note_answer();
        // Whether rclone's writes are durable is up to its storage.
        if first && !connection.supports(FSYNC) && !self.address.is_rclone() {
            self.context.warn_once(&cannot_sync(&self.address));
        }
        Ok(connection)
    }

    fn known_folders(&self) -> MutexGuard<'_, HashSet<String>> {
        self.folders.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn permissions(&self, session: &Session) -> StoreResult<Permissions> {
        if let Some(permissions) = self.permissions.get() {
            return Ok(*permissions);
        }
        let config = session.send(Request::Stat(&join(self.top(), "config")));
        let top = session.stat(self.top())?.and_then(Attributes::ownership);
        let config = session.attributes(config)?.and_then(Attributes::ownership);
        Ok(*self.permissions.get_or_init(|| Permissions::new(config, top)))
    }

    /// Runs `write` towards `path`, and remembers the folders that it made durable.
    fn write_to(
        &self,
        session: &Session,
        path: &str,
        write: impl Fn(&Target) -> StoreResult<()>,
    ) -> StoreResult<()> {
        let make_folders_and_write = |target: &Target| {
            if !target.new_folders.is_empty() {
                session.make_folders(target, &mut lock(&self.begun_folders))?;
            }
            write(target)
        };
        let permissions = self.permissions(session)?;
        let above = std::iter::successors(Some(parent(path)), |folder| Some(parent(folder)));
        let mut all: Vec<_> = above.take_while(|folder| folder.len() > self.top().len()).collect();
        all.reverse();
        let new_folders = all.iter().copied().filter(|f| !self.known_folders().contains(*f));
        let target = Target { path, new_folders: new_folders.collect(), permissions };
        match make_folders_and_write(&target) {
            // Someone may have removed a folder once it was empty.
            Err(error) if error.kind == StoreErrorKind::NotFound && target.new_folders != all => {
                make_folders_and_write(&Target { new_folders: all.clone(), ..target })?;
            }
            result => result?,
        }
        self.known_folders().extend(all.into_iter().map(String::from));
        Ok(())
    }
}

impl Store for SftpStore {
    fn create(&self) -> StoreResult<()> {
        self.run("create", "", |session, top| session.make_top(top))
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.run("write", &kind.path(name), |session, path| {
            self.write_to(session, path, |target| session.put(target, &data, kind != FileKind::Top))
        })
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.run("replace", &kind.path(name), |session, path| {
            self.write_to(session, path, |target| session.put(target, &data, true))
        })
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        self.run("read", &kind.path(name), |session, path| session.read(path, offset, len))
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.run("list", kind.folder(), |session, _| session.list(self.top(), kind))
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.run("delete", &kind.path(name), |session, path| session.delete(path))
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        let to = join(self.top(), &FileKind::Damaged.path(new_name));
        self.run("set aside", &kind.path(name), |session, from| {
            self.write_to(session, &to, |target| session.relocate(from, target))
        })
    }

    fn route(&self) -> Option<String> {
        self.command.as_ref().map(|words| words.join(" "))
    }

    fn lacks_folder(&self, kind: FileKind) -> StoreResult<bool> {
        self.run("examine", kind.folder(), |session, path| {
            Ok(!session.stat(path)?.is_some_and(|found| found.is_folder()))
        })
    }

    /// Syncs every folder: without the server's clock, their times do not tell which are recent.
    fn settle(&self) -> StoreResult<()> {
        self.run("sync", "", |session, top| {
            if !session.connection.supports(FSYNC) {
                return Ok(());
            }
            let mut folders = session.subfolders(top, FileKind::Pack)?;
            folders.extend(FileKind::ALL.map(|kind| join(top, kind.folder())));
            let folders: Vec<_> = folders.iter().map(String::as_str).collect();
            let mut batches = folders.chunks(FOLDERS_AT_ONCE);
            batches.try_for_each(|batch| session.sync(&session.open_for_sync(batch)?))
        })
    }
}
