//! Why a store failed, sorted by what the caller can do about it.

use std::fmt::Display;
use std::io;

use crate::cancel::Cancelled;

pub type StoreResult<T> = Result<T, StoreError>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum StoreErrorKind {
    NotFound,
    Exists,
    /// No space or quota is left.
    Full,
    /// The medium could not deliver these bytes, as with a bad sector.
    Unreadable,
    /// The same request may succeed later.
    Transient,
    Cancelled,
    Other,
}

#[derive(Clone, Debug, thiserror::Error)]
#[error("{message}")]
pub struct StoreError {
    pub kind: StoreErrorKind,
    message: String,
}

impl StoreError {
    pub fn new(kind: StoreErrorKind, message: impl Into<String>) -> Self {
        Self { kind, message: message.into() }
    }

    /// `action` completes the sentence "cannot ...".
    pub fn io(action: impl Display, error: &io::Error) -> Self {
        let kind = match error.kind() {
            io::ErrorKind::NotFound => StoreErrorKind::NotFound,
            io::ErrorKind::AlreadyExists => StoreErrorKind::Exists,
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => StoreErrorKind::Full,
            _ if error.raw_os_error() == Some(rustix::io::Errno::IO.raw_os_error()) => {
                StoreErrorKind::Unreadable
            }
            _ => StoreErrorKind::Other,
        };
        Self::new(kind, format!("cannot {action}: {error}"))
    }
}

impl From<Cancelled> for StoreError {
    fn from(_: Cancelled) -> Self {
        Self::new(StoreErrorKind::Cancelled, "interrupted")
    }
}
