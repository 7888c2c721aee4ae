//! Where a repository's files are kept. A store moves named bytes and knows nothing of their meaning.

mod context;
mod disk;
mod limited;
mod limiter;
mod local;
mod location;
mod names;
mod permissions;
mod rclone;
mod retry;
mod s3;
mod sftp;

use std::path::Path;

pub use bytes::Bytes;
pub use disk::{Disk, RealDisk};
pub use local::LocalStore;
pub use location::{Location, StoreOptions};
pub use names::{is_own_file, is_subfolder};
pub use s3::PingUrl;
pub use sftp::protocol as sftp_protocol;

pub use crate::error::{StoreError, StoreErrorKind, StoreResult};

/// The kinds of file in a repository; each has its own folder.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum FileKind {
    /// Whatever lies in the repository's top folder: `config`.
    Top,
    Key,
    Pack,
    Snapshot,
    Lock,
    /// Files that `repair` set aside.
    Damaged,
    /// The parity of a pack, under the pack's name.
    Parity,
    /// The second copy of the config, a key or a snapshot.
    Copy,
    /// What an unfinished run has stored so far.
    Checkpoint,
    /// The file of a snapshot that `forget` has removed.
    Forgotten,
    /// Whose a key is, under the key's name.
    Label,
    /// The packs of a restic repository, which is only read.
    ResticPack,
    ResticIndex,
}

impl FileKind {
    /// The kinds in a seqbak repository.
    pub const ALL: [Self; 11] = [
        Self::Top,
        Self::Key,
        Self::Pack,
        Self::Snapshot,
        Self::Lock,
        Self::Damaged,
        Self::Parity,
        Self::Copy,
        Self::Checkpoint,
        Self::Forgotten,
        Self::Label,
    ];

    /// Whether its files are spread over subfolders, by the first two digits of their names.
    pub fn has_subfolders(self) -> bool {
        matches!(self, Self::Pack | Self::Parity | Self::ResticPack)
    }

    pub fn folder(self) -> &'static str {
        match self {
            Self::Top => "",
            Self::Key => "keys",
            Self::Pack => "packs",
            Self::Snapshot => "snapshots",
            Self::Lock => "locks",
            Self::Damaged => "damaged",
            Self::Parity => "parity",
            Self::Copy => "copies",
            Self::Checkpoint => "checkpoints",
            Self::Forgotten => "forgotten",
            Self::Label => "labels",
            Self::ResticPack => "data",
            Self::ResticIndex => "index",
        }
    }

    /// The file's path below the repository's top folder.
    pub fn path(self, name: &str) -> String {
        match self {
            Self::Top => name.to_owned(),
            _ if self.has_subfolders() => {
                format!("{}/{}/{name}", self.folder(), name.get(..2).unwrap_or("00"))
            }
            _ => format!("{}/{name}", self.folder()),
        }
    }
}

/// One line of a listing.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ListedFile {
    pub name: String,
    pub size: u64,
    /// When it was written, in seconds since 1970 by the store's clock, if the store tells.
    pub modified: Option<i64>,
}

const TEMPORARY_MARK: &str = ".tmp-";

/// A fresh name to write `name` under until it is whole.
pub fn temporary_name(name: &str) -> std::io::Result<String> {
    let random = getrandom::u64().map_err(std::io::Error::other)?;
    Ok(format!("{name}{TEMPORARY_MARK}{random:016x}"))
}

/// Whether a listed file is an unfinished write.
pub fn is_temporary(name: &str) -> bool {
    name.contains(TEMPORARY_MARK)
}

/// Every method may be called from many threads at once.
pub trait Store: Send + Sync {
    /// Makes the top folder and any missing parents.
    fn create(&self) -> StoreResult<()>;

    /// Writes a file: on success it is whole and durable, and at no time is a part of it visible
    /// under `name`. Folders below the top one are made as needed.
    ///
    /// A [`FileKind::Top`] file is never replaced: that fails with [`StoreErrorKind::Exists`].
    /// Other names are only ever written with one content, so a repeat succeeds.
    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()>;

    /// Writes a file in the place of one with other content. At all times the name has either the
    /// old content or the new, and on success the new is durable.
    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()>;

    /// Reads `len` bytes from `offset`, or fewer (even none) if the file ends first. Memory is
    /// allocated for what the file holds, however large `len` is.
    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>>;

    /// Every file of a kind, temporary ones too, in any order. A missing folder is empty.
    /// [`FileKind::Top`] lists folders as well, with size 0. Subfolders count only if they are
    /// named by two hex digits, and a stray entry that cannot be examined is left out.
    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>>;

    /// Removes a file durably. A file that is already gone is no error.
    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()>;

    /// Moves a file to [`FileKind::Damaged`] under `new_name`; at no time is there no copy.
    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()>;

    /// Makes durable what other processes renamed or removed but did not live to sync.
    fn settle(&self) -> StoreResult<()> {
        Ok(())
    }

    /// Whether a kind's folder is missing, where folders exist apart from their files.
    fn lacks_folder(&self, _kind: FileKind) -> StoreResult<bool> {
        Ok(false)
    }

    /// Whatever decides which server is reached, apart from the location: an endpoint or a command.
    fn route(&self) -> Option<String> {
        None
    }

    /// A count of the bytes that have been sent, which moves within a file too. It is `None` where no
    /// link or limit is in the way.
    fn bytes_sent(&self) -> Option<u64> {
        None
    }

    /// Whether a local store holds its reads to a rate limit.
    fn paces_reads(&self) -> bool {
        false
    }

    /// The top folder, if it is on this machine.
    fn local_path(&self) -> Option<&Path> {
        None
    }
}
