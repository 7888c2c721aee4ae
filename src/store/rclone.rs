//! A repository on any storage that rclone reaches, through `rclone serve sftp --stdio`.
//!
//! rclone remembers the folders that it has listed. Leases and snapshots must be seen as they are
//! now, but without that memory each request lists all folders on its path again. So there are two
//! processes: one that remembers nothing, and one that only moves packs.

use std::fmt;
use std::process::Command;
use std::sync::Arc;

use tempfile::TempDir;

use super::StoreErrorKind::{Cancelled, Full, Transient};
use super::context::StoreContext;
use super::sftp::{SftpAddress, SftpStore};
use super::{Bytes, FileKind, ListedFile, Store, StoreResult};

/// Flags override rclone's variables and config file.
const FLAGS: [&str; 4] = [
    // With a cache, rclone confirms a write before the upload, and ends without making it.
    "--vfs-cache-mode=off",
    // Reads are of short ranges.
    "--buffer-size=0",
    "--poll-interval=0",
    // It would ask for the password of its config file on the input that carries SFTP.
    "--ask-password=false",
];

/// How long the process that must remember nothing keeps a listing: minus 150 years.
///
/// Any time up to zero makes each listing outdated at once. But newer rclones also start a timer of
/// twice this time, again and again, for each folder in which a file has changed. With zero, those
/// timers take all processors. Twice this value overflows rclone's 64 bits, to centuries ahead.
const REMEMBER_NOTHING: &str = "-1314000h";

/// The beginnings of the variables that could make rclone hide a file, skip a write, or write
/// something other than SFTP to its output.
const HARMFUL_VARIABLES: [&str; 15] = [
    "RCLONE_VFS_",
    "RCLONE_DRY_RUN",
    "RCLONE_INTERACTIVE",
    "RCLONE_PROGRESS",
    "RCLONE_FILTER",
    "RCLONE_EXCLUDE",
    "RCLONE_INCLUDE",
    "RCLONE_FILES_FROM",
    "RCLONE_HASH_FILTER",
    "RCLONE_NAME_TRANSFORM",
    "RCLONE_METADATA_",
    "RCLONE_MIN_",
    "RCLONE_MAX_AGE",
    "RCLONE_MAX_SIZE",
    "RCLONE_MAX_DEPTH",
];

pub(super) fn is_harmful_variable(name: &str) -> bool {
    HARMFUL_VARIABLES.iter().any(|start| name.starts_with(start))
}

/// Gives rclone the `AWS_*` variables of its own location, which a remote with `env_auth` reads.
pub(super) fn set_variables(rclone: &mut Command, context: &StoreContext) {
    for (name, _) in std::env::vars_os() {
        if name.as_encoded_bytes().starts_with(b"AWS_") {
            rclone.env_remove(name);
        }
    }
    rclone.envs(context.aws_variables().iter().cloned());
    // An SFTP remote has a prompt of its own. A flag that says the default would not override it.
    rclone.env("RCLONE_SFTP_ASK_PASSWORD", "false");
}

/// What follows `rclone:`, as rclone takes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct RcloneAddress(String);

impl RcloneAddress {
    pub(super) fn parse(text: &str) -> Result<Self, &'static str> {
        // Without a remote, rclone would take it for a folder on this very machine.
        let has_remote = text.split('/').next().is_some_and(|first| first.contains([':', ',']));
        if !has_remote || text.contains(char::is_control) {
            return Err("write rclone:remote:path, with a remote from `rclone listremotes`");
        }
        Ok(Self(text.to_owned()))
    }

    /// The remote with its settings, but without the path.
    pub(super) fn remote(&self) -> &str {
        let mut open_quote = None;
        // A remote without a name starts with a colon, and a quoted setting may hold some.
        for (at, character) in self.0.char_indices().skip(1) {
            match (open_quote, character) {
                (None, ':') => return &self.0[..at],
                (None, '"' | '\'') => open_quote = Some(character),
                (Some(quote), _) if quote == character => open_quote = None,
                _ => {}
            }
        }
        &self.0
    }

    fn command(
        &self,
        remembers_folders_for: &str,
        spool: Option<&TempDir>,
        context: &StoreContext,
    ) -> Vec<String> {
        let mut words = ["rclone", "serve", "sftp", "--stdio"].map(String::from).to_vec();
        words.extend(FLAGS.map(String::from));
        words.push(format!("--dir-cache-time={remembers_folders_for}"));
        words.extend(spool.map(|folder| format!("--temp-dir={}", folder.path().display())));
        let roots = context.root_certificates().iter();
        words.extend(roots.map(|file| format!("--ca-cert={}", file.display())));
        words.extend(["--".to_owned(), self.0.clone()]);
        words
    }
}

impl fmt::Display for RcloneAddress {
    /// Leaves out the settings in `remote,setting=value:path`, which may be secret.
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.0.split_once(',') {
            Some((remote, _)) if !remote.trim_start_matches(':').contains(':') => {
                write!(f, "rclone:{remote},...")
            }
            _ => write!(f, "rclone:{}", self.0),
        }
    }
}

/// A store behind rclone. Each process starts when it is first needed.
pub struct RcloneStore {
    address: RcloneAddress,
    current: SftpStore,
    for_packs: SftpStore,
    /// Where rclone keeps uploads whose size it must know first. It leaves them there if it is
    /// stopped, so this goes once both processes have ended.
    _spool: Option<TempDir>,
}

impl RcloneStore {
    pub fn new(address: &RcloneAddress, context: &Arc<StoreContext>) -> Self {
        let top = SftpAddress::of_rclone(address.to_string());
        let spool = tempfile::Builder::new().prefix("seqbak-rclone-").tempdir().ok();
        let serve = |remembers_folders_for| {
            SftpStore::new(
                &top,
                Some(address.command(remembers_folders_for, spool.as_ref(), context)),
                context.clone(),
            )
        };
        Self {
            address: address.clone(),
            current: serve(REMEMBER_NOTHING),
            for_packs: serve("5m"),
            _spool: spool,
        }
    }

    /// Moves a file. If that fails for a pack, an outdated listing may be the cause.
    fn transfer<T>(
        &self,
        kind: FileKind,
        work: impl Fn(&SftpStore) -> StoreResult<T>,
    ) -> StoreResult<T> {
        if !kind.has_subfolders() {
            return work(&self.current);
        }
        match work(&self.for_packs) {
            Err(error) if !matches!(error.kind, Cancelled | Transient | Full) => {
                work(&self.current)
            }
            result => result,
        }
    }
}

impl Store for RcloneStore {
    fn create(&self) -> StoreResult<()> {
        self.current.create()
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.transfer(kind, |store| store.put(kind, name, data.clone()))
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.transfer(kind, |store| store.replace(kind, name, data.clone()))
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        self.transfer(kind, |store| store.get(kind, name, offset, len))
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.current.list(kind)
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.current.delete(kind, name)
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        self.current.set_aside(kind, name, new_name)
    }

    fn lacks_folder(&self, kind: FileKind) -> StoreResult<bool> {
        self.current.lacks_folder(kind)
    }

    fn route(&self) -> Option<String> {
        Some(self.address.0.clone())
    }
}
