//! What ends an operation. A problem with one source file is not here: it is an `Omission`.

use std::fmt::Display;
use std::io;

use crate::cancel::Cancelled;
use crate::chunker::ParamsError;
use crate::store::{StoreError, StoreErrorKind};

pub type Result<T, E = Error> = std::result::Result<T, E>;

#[derive(Clone, Debug, thiserror::Error)]
pub enum Error {
    #[error("{0}")]
    NoRepository(String),
    #[error("{0}")]
    Password(String),
    #[error("{0}")]
    Locked(String),
    #[error("interrupted")]
    Interrupted,
    /// Bytes from the repository are wrong or missing.
    #[error("{0}")]
    Damaged(String),
    /// Intact, but written by a later version.
    #[error("{0}, which this version of seqbak does not know; upgrade seqbak")]
    Unsupported(String),
    /// The request cannot be carried out as it stands.
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Params(#[from] ParamsError),
    #[error(transparent)]
    Store(StoreError),
    /// This machine failed us: a target folder, the cache, a command.
    #[error("{0}")]
    System(String),
}

impl Error {
    /// For `map_err`; `action` completes the sentence "cannot ...".
    pub fn cannot<E: Into<io::Error>>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::System(format!("cannot {action}: {}", error.into()))
    }

    pub fn is_store(&self, kind: StoreErrorKind) -> bool {
        matches!(self, Self::Store(error) if error.kind == kind)
    }

    /// Whether this concerns one file's bytes, so that other files are still worth trying.
    pub fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged(_))
            || self.is_store(StoreErrorKind::Unreadable)
            || self.is_store(StoreErrorKind::NotFound)
    }

    /// Says where damage, or a feature from a later version, was found.
    pub fn within(self, place: impl Display) -> Self {
        match self {
            Self::Damaged(cause) => Self::Damaged(format!("{place} is damaged: {cause}")),
            Self::Unsupported(what) => Self::Unsupported(format!("{place}: {what}")),
            other => other,
        }
    }
}

pub fn damaged<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Damaged(cause.into()))
}

pub fn refused<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::Refused(cause.into()))
}

impl From<StoreError> for Error {
    fn from(error: StoreError) -> Self {
        if error.kind == StoreErrorKind::Cancelled { Self::Interrupted } else { Self::Store(error) }
    }
}

impl From<Cancelled> for Error {
    fn from(_: Cancelled) -> Self {
        Self::Interrupted
    }
}
