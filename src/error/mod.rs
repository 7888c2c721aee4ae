//! The errors that end an operation. A source file that cannot be read is not one of them: a backup
//! records it as an `Omission` and goes on.
//!
//! An error's `Display` is its whole message, with the causes. `source` gives those causes again as
//! values.

mod access;
mod problem;
mod store;

use std::fmt::{self, Display};
use std::io;
use std::sync::Arc;

pub use access::{Absence, LockError, PasswordError};
pub use problem::Problem;
pub use store::{StoreError, StoreErrorKind, StoreResult, speaks_of_full_store};

use crate::chunker::ParamsError;

pub type Result<T, E = Error> = std::result::Result<T, E>;

/// The operation stopped because it was asked to.
#[derive(Clone, Copy, Debug)]
pub struct Cancelled;

/// Why an operation failed. It can be cloned, since one failure often ends several threads.
#[derive(Clone, Debug)]
pub enum Error {
    /// There is no repository at the location.
    NoRepository { location: String, reason: Absence },
    /// The password is wrong or missing.
    Password(PasswordError),
    /// Another process is in the way.
    Locked(LockError),
    /// The run was asked to stop.
    Interrupted,
    /// The run has reached its time limit.
    OutOfTime,
    /// Bytes from the repository are wrong or missing.
    Damaged(Problem),
    /// The repository is intact, but uses this feature of a later version.
    Unsupported(String),
    /// The request cannot be carried out as it stands, for this reason.
    Refused(String),
    /// The chunker's parameters are impossible.
    Params(ParamsError),
    /// The store could not read, write or list a file.
    Store(StoreError),
    /// A system call failed. `action` completes the sentence "cannot ...".
    Io { action: String, source: Arc<io::Error> },
    /// Something else on this machine failed, such as the index, a thread or a command.
    System(Problem),
}

impl Error {
    /// Makes an [`Error::Io`] in `map_err`. `action` completes the sentence "cannot ...".
    pub fn cannot<E: Into<io::Error>>(action: impl Display) -> impl FnOnce(E) -> Self {
        move |error| Self::Io { action: action.to_string(), source: Arc::new(error.into()) }
    }

    /// The error of a reader that may have wrapped one of ours.
    pub fn from_reader(error: io::Error) -> Self {
        error.downcast().unwrap_or_else(Self::cannot("read the input"))
    }

    /// Makes an [`Error::System`] that has no underlying error.
    pub fn system(message: impl Into<String>) -> Self {
        Self::System(Problem::new(message))
    }

    /// Makes an [`Error::Damaged`] that has no underlying error.
    pub fn damaged(message: impl Into<String>) -> Self {
        Self::Damaged(Problem::new(message))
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

    /// Whether one file is of no use, through damage or because it is from a later version.
    pub fn is_unusable_file(&self) -> bool {
        self.is_damage() || matches!(self, Self::Unsupported(_))
    }

    /// Says where damage, or a feature from a later version, was found.
    pub fn within(self, place: impl Display) -> Self {
        match self {
            Self::Damaged(cause) => {
                Self::Damaged(Problem::caused_by(format!("{place} is damaged: {cause}"), cause))
            }
            Self::Unsupported(feature) => Self::Unsupported(format!("{place}: {feature}")),
            other => other,
        }
    }
}

/// The value, or `None` if it is lost to damage. Any other error stays one.
pub fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.is_damage() => Ok(None),
        result => result.map(Some),
    }
}

/// Fails with an [`Error::Damaged`].
pub fn damaged<T>(cause: impl Into<String>) -> Result<T> {
    Err(Error::damaged(cause))
}

/// Fails with an [`Error::Refused`].
pub fn refused<T>(reason: impl Into<String>) -> Result<T> {
    Err(Error::Refused(reason.into()))
}

impl Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoRepository { location, reason } => f.write_str(&reason.describe(location)),
            Self::Password(error) => error.fmt(f),
            Self::Locked(error) => error.fmt(f),
            Self::Interrupted => f.write_str("interrupted"),
            Self::OutOfTime => f.write_str("the time is up"),
            Self::Damaged(problem) | Self::System(problem) => problem.fmt(f),
            Self::Unsupported(feature) => {
                write!(f, "{feature}, which this version of seqbak does not know; upgrade seqbak")
            }
            Self::Refused(reason) => f.write_str(reason),
            Self::Params(error) => error.fmt(f),
            Self::Store(error) => error.fmt(f),
            Self::Io { action, source } => write!(f, "cannot {action}: {source}"),
        }
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        match self {
            Self::Password(error) => error.source(),
            Self::Locked(error) => error.source(),
            Self::Damaged(problem) | Self::System(problem) => problem.source(),
            Self::Store(error) => error.source(),
            Self::Io { source, .. } => Some(&**source),
            Self::NoRepository { .. }
            | Self::Interrupted
            | Self::OutOfTime
            | Self::Unsupported(_)
            | Self::Refused(_)
            | Self::Params(_) => None,
        }
    }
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

impl From<ParamsError> for Error {
    fn from(error: ParamsError) -> Self {
        Self::Params(error)
    }
}

impl From<PasswordError> for Error {
    fn from(error: PasswordError) -> Self {
        Self::Password(error)
    }
}

impl From<LockError> for Error {
    fn from(error: LockError) -> Self {
        Self::Locked(error)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn root_cause(error: &Error) -> Option<io::ErrorKind> {
        let first: &(dyn std::error::Error + 'static) = error;
        let last = std::iter::successors(Some(first), |error| error.source()).last()?;
        last.downcast_ref::<io::Error>().map(io::Error::kind)
    }

    #[test]
    fn the_failed_system_call_stays_within_reach() {
        let missing = StoreError::io("read a key", io::ErrorKind::NotFound.into());
        assert_eq!(root_cause(&missing.clone().into()), Some(io::ErrorKind::NotFound));
        let reworded = missing.reworded("in other words");
        assert_eq!(root_cause(&reworded.into()), Some(io::ErrorKind::NotFound));

        let full = Error::cannot("write")(io::ErrorKind::StorageFull);
        assert_eq!(root_cause(&full), Some(io::ErrorKind::StorageFull));
        let nested = Error::Damaged(Problem::caused_by("it is cut short", full)).within("a pack");
        assert_eq!(nested.to_string(), "a pack is damaged: it is cut short");
        assert_eq!(root_cause(&nested), Some(io::ErrorKind::StorageFull));
    }
}
