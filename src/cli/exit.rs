//! The one place where errors become exit codes.

use seqbak::internal::{Error, StoreError};

/// The exit codes, which are promised to scripts.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    Done = 0,
    Failed = 1,
    Usage = 2,
    Partial = 3,
    /// A backup has reached its time limit, and saved a checkpoint.
    Stopped = 4,
    NoRepository = 10,
    Locked = 11,
    Password = 12,
    Interrupted = 130,
}

/// Arguments or settings that cannot be right, whatever the repository holds.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct Usage(pub String);

pub fn usage<T>(message: impl Into<String>) -> anyhow::Result<T> {
    Err(Usage(message.into()).into())
}

/// Whoever was reading a listing has seen enough.
#[derive(Debug, thiserror::Error)]
#[error("the output was closed")]
pub struct ClosedPipe;

/// The message of an error, after the context that was added to it on its way up.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts = Vec::new();
    for cause in error.chain() {
        parts.push(cause.to_string());
        // The library's messages quote their own causes.
        if cause.is::<Error>() || cause.is::<StoreError>() {
            break;
        }
    }
    parts.join(": ")
}

impl Exit {
    pub fn of(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(Error::NoRepository { .. }) => Self::NoRepository,
            Some(Error::Locked(_)) => Self::Locked,
            Some(Error::Password(_)) => Self::Password,
            Some(Error::Interrupted) => Self::Interrupted,
            Some(Error::Params(_)) => Self::Usage,
            None if error.is::<Usage>() => Self::Usage,
            None if error.is::<ClosedPipe>() => Self::Done,
            _ => Self::Failed,
        }
    }

    pub fn failed_if(failed: bool) -> Self {
        if failed { Self::Failed } else { Self::Done }
    }

    /// The worse of the two.
    pub fn or(self, other: Self) -> Self {
        if other.severity() > self.severity() { other } else { self }
    }

    fn severity(self) -> u8 {
        match self {
            Self::Done => 0,
            Self::Stopped => 1,
            Self::Partial => 2,
            _ => 3,
        }
    }

    /// Whether somebody should look into it.
    pub fn is_failure(self) -> bool {
        !matches!(self, Self::Done | Self::Stopped)
    }
}
