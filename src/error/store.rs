//! Why a store failed, sorted by what the caller can do about it.

use std::fmt::{self, Display};
use std::io;

use rustix::io::Errno;

use super::{Cancelled, Problem};

pub type StoreResult<T> = Result<T, StoreError>;

/// The kinds of failure that callers tell apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreErrorKind {
    NotFound,
    Exists,
    /// No space or quota is left.
    Full,
    /// The medium could not deliver these bytes, as with a bad sector.
    Unreadable,
    /// The rules of `seqbak serve` do not allow it.
    Forbidden,
    /// The same request may succeed later.
    Transient,
    Cancelled,
    Other,
}

/// A failed request to a store.
#[derive(Clone, Debug)]
pub struct StoreError {
    pub kind: StoreErrorKind,
    problem: Problem,
}

/// Whether the disk or its file system is damaged. ext4 and XFS report a bad checksum or a broken
/// structure with the last two of these.
fn is_media_error(error: &io::Error) -> bool {
    matches!(Errno::from_io_error(error), Some(Errno::IO | Errno::BADMSG | Errno::UCLEAN))
}

/// Whether the words of a server or of rclone say that no space or quota is left.
pub fn speaks_of_full_store(words: &str) -> bool {
    const PHRASES: [&str; 6] = [
        // B2. Its caps on downloads and requests are worded alike.
        "storage cap exceeded",
        // Garage, of bytes and of objects.
        "quota is reached",
        // The code of Ceph, and the end of those of MinIO and Google Drive.
        "quotaexceeded",
        // HTTP's status 507.
        "insufficient storage",
        // Linux.
        "no space left on device",
        "disk quota exceeded",
    ];
    let words = words.to_ascii_lowercase();
    PHRASES.iter().any(|phrase| words.contains(phrase))
}

impl StoreError {
    pub fn new(kind: StoreErrorKind, message: impl Into<String>) -> Self {
        Self { kind, problem: Problem::new(message) }
    }

    /// The same failure with another message, which should quote this one.
    pub fn reworded(&self, message: impl Into<String>) -> Self {
        Self { kind: self.kind, problem: Problem::caused_by(message, self.clone()) }
    }

    /// The failure as it was before it was reworded.
    pub fn root(&self) -> &Self {
        match std::error::Error::source(self).and_then(|cause| cause.downcast_ref::<Self>()) {
            Some(cause) => cause.root(),
            None => self,
        }
    }

    /// A failed system call. `action` completes the sentence "cannot ...".
    pub fn io(action: impl Display, error: io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => StoreErrorKind::NotFound,
            io::ErrorKind::AlreadyExists => StoreErrorKind::Exists,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => StoreErrorKind::Full,
            _ if is_media_error(&error) => StoreErrorKind::Unreadable,
            _ => StoreErrorKind::Other,
        };
        Self { kind, problem: Problem::caused_by(format!("cannot {action}: {error}"), error) }
    }
}

impl Display for StoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.problem.fmt(f)
    }
}

impl std::error::Error for StoreError {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.problem.source()
    }
}

impl From<Cancelled> for StoreError {
    fn from(_: Cancelled) -> Self {
        Self::new(StoreErrorKind::Cancelled, "interrupted")
    }
}
