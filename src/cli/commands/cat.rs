//! `seqbak cat config` prints a repository's settings. restic's scripts use it to learn whether
//! there is a repository.

use anyhow::Result;
use clap::Args;
use seqbak::internal::HashKind;
use serde::Serialize;

use crate::cli::exit::{Exit, usage};
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "The exit code is 10 if there is no repository, and 12 if the password is wrong."
)]
pub struct CatArgs {
    /// What to print; there is only `config`
    #[arg(value_name = "config")]
    what: String,
    #[arg(hide = true)]
    ids: Vec<String>,
}

#[derive(Serialize)]
struct ConfigJson {
    version: u32,
    id: String,
    encrypted: bool,
    hash: &'static str,
    parity_percent: Option<f64>,
}

impl CatArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if self.what != "config" || !self.ids.is_empty() {
            return usage(
                "there is only `cat config`; for the rest, see `snapshots --json`, `ls --json`, \
                 `dump`, `key list` and `list`",
            );
        }
        let config = session.open()?.config();
        let json = ConfigJson {
            version: config.format.number(),
            id: config.id.to_string(),
            encrypted: config.encrypted,
            hash: match config.hash {
                HashKind::Blake3 => "blake3",
                HashKind::Sha256 => "sha256",
            },
            parity_percent: config.parity.map(|parity| parity.percent()),
        };
        session.ui.line(serde_json::to_string_pretty(&json)?)?;
        Ok(Exit::Done)
    }
}
