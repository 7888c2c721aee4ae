//! The settings of a writer.

use std::time::Duration;

use crate::common::Time;
use crate::error::{Result, refused};
use crate::repo::{Compression, Repository};

/// When a changed chunk is stored as a delta, in a repository whose format has them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Deltas {
    /// Always on a local store, and on a remote one where downloading the bases pays.
    #[default]
    Auto,
    Always,
    Never,
}

/// How new chunks are stored.
#[derive(Clone, Copy, Debug)]
pub struct WriteOptions {
    pub compression: Compression,
    pub deltas: Deltas,
    /// The most bytes of bases from a remote store to keep in the cache.
    pub base_cache: u64,
    /// Decode each frame and apply each delta, and compare with the input, before it is written.
    pub verify: bool,
    /// Do all the work, but store nothing.
    pub dry_run: bool,
    /// How often a transaction saves a checkpoint. With `None`, it saves none after a signal either.
    pub checkpoint_every: Option<Duration>,
    /// When a transaction is to stop, with a checkpoint.
    pub time_limit: Option<Time>,
}

impl Default for WriteOptions {
    fn default() -> Self {
        Self {
            compression: Compression::default(),
            deltas: Deltas::default(),
            base_cache: 256 << 20,
            verify: true,
            dry_run: false,
            checkpoint_every: Some(Duration::from_secs(30 * 60)),
            time_limit: None,
        }
    }
}

impl Repository {
    /// Fails if deltas are demanded, and the repository's format has none.
    pub fn check_write_options(&self, options: WriteOptions) -> Result<()> {
        if options.deltas == Deltas::Always && !self.config().format.has_deltas() {
            return refused(format!(
                "{} has format 1, which has no deltas; run `seqbak upgrade`, or use --deltas auto",
                self.name
            ));
        }
        Ok(())
    }

    /// Fails unless the repository's format has unpacked files.
    pub fn require_unpacking(&self) -> Result<()> {
        let format = self.config().format;
        if format.has_unpacked_files() {
            return Ok(());
        }
        refused(format!(
            "unpacking needs format 3, and {} has format {}; `seqbak upgrade --format 3` changes \
             that, and shuts out seqbak 1.1",
            self.name,
            format.number()
        ))
    }

    pub fn makes_deltas(&self, options: WriteOptions) -> bool {
        options.deltas != Deltas::Never && self.config().format.has_deltas()
    }
}
