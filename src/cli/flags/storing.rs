//! The flags of all commands that store file data.

use std::time::Duration;

use clap::Args;
use seqbak::internal::{Deltas, WriteOptions};

use crate::cli::session::Session;
use crate::cli::values::{parse_deltas, parse_interval};

#[derive(Args, Default)]
pub struct StoringArgs {
    /// When to store only the changed bytes of a chunk; on a remote store, auto does where that pays [default: auto]
    #[arg(long, value_name = "auto|always|never", value_parser = parse_deltas)]
    deltas: Option<Deltas>,
    /// How often to save a checkpoint; with `never`, a signal saves none either [default: 30m]
    #[arg(long, value_name = "TIME", value_parser = parse_interval)]
    checkpoint_every: Option<Duration>,
}

impl StoringArgs {
    /// How new data is to be stored, by these flags, the global ones and the profile.
    pub fn write_options(&self, session: &Session) -> WriteOptions {
        let profile = &session.profile;
        let default = WriteOptions::default();
        let base_cache = session.args.base_cache.or(profile.base_cache);
        let interval = self.checkpoint_every.or(profile.checkpoint_every);
        WriteOptions {
            compression: session.compression(),
            deltas: self.deltas.or(profile.deltas).unwrap_or_default(),
            base_cache: base_cache.unwrap_or(default.base_cache),
            checkpoint_every: interval.or(default.checkpoint_every).filter(|it| !it.is_zero()),
            ..default
        }
    }
}
