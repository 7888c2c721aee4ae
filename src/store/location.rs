//! What the user gave as `--repo`, and the store that it names.

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use super::{LocalStore, Store, StoreResult};
use crate::cancel::Cancel;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PathBuf),
}

#[derive(Clone, Default)]
pub struct StoreOptions {
    /// The `AWS_*` variables. Stores do not read the environment themselves.
    pub aws: Vec<(String, String)>,
    /// A program and its arguments that speak SFTP on standard input and output, in place of `ssh`.
    pub sftp_command: Option<Vec<String>>,
    /// Bytes per second.
    pub limit_upload: Option<u64>,
    pub limit_download: Option<u64>,
    /// How long a request may make no progress.
    pub stall_timeout: Option<Duration>,
    /// How long a failing request is tried again.
    pub retry_for: Option<Duration>,
    /// Told of each retry.
    pub warn: Option<Arc<dyn Fn(&str) + Send + Sync>>,
    pub cancel: Cancel,
}

impl Location {
    pub fn parse(text: &OsStr) -> StoreResult<Self> {
        Ok(Self::Local(text.into()))
    }

    pub fn open(&self, _options: &StoreOptions) -> StoreResult<Arc<dyn Store>> {
        let Self::Local(path) = self;
        Ok(Arc::new(LocalStore::new(path)))
    }
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self::Local(path) = self;
        path.display().fmt(f)
    }
}
