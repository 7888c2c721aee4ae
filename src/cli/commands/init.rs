//! `seqbak init` creates a repository.

use anyhow::Result;
use clap::{Args, ValueEnum};
use seqbak::internal::{Format, HashKind, InitOptions, Reporter};
use serde::Serialize;

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::ChunkerArgs;
use crate::cli::password::new_password;
use crate::cli::session::Session;

#[derive(Clone, Copy, ValueEnum)]
enum Hash {
    Blake3,
    Sha256,
}

fn parse_format(text: &str) -> Result<Format, String> {
    let format = text.trim().parse().ok().and_then(Format::from_number);
    format.ok_or_else(|| "expected 1 or 2".into())
}

#[derive(Args)]
pub struct InitArgs {
    /// Store everything readable by anyone who can read the repository
    #[arg(long)]
    no_encryption: bool,
    /// The hash that names chunks
    #[arg(long, value_enum, default_value = "blake3")]
    hash: Hash,
    /// The repository's format: 2 has deltas, and 1 stays usable by seqbak 1.0
    #[arg(long, value_name = "1|2", default_value = "2", value_parser = parse_format)]
    format: Format,
    #[command(flatten)]
    chunker: ChunkerArgs,
}

#[derive(Serialize)]
struct InitJson {
    id: String,
    repository: String,
    encrypted: bool,
    format_version: u32,
}

impl InitArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let params = *self.chunker.chunker(session.context.kernel)?.params();
        let opener = session.opener()?;
        opener.ensure_vacant()?;
        let password = match (self.no_encryption, session.password_source.as_ref()) {
            (true, Some(source)) if !source.is_empty_variable() => {
                return usage(
                    "--no-encryption was given together with a password; drop one of them",
                );
            }
            (true, _) => None,
            (false, source) => Some(new_password(
                source,
                "use --password-file, --password-command or SEQBAK_PASSWORD, or --no-encryption",
            )?),
        };
        let hash =
            if matches!(self.hash, Hash::Sha256) { HashKind::Sha256 } else { HashKind::Blake3 };
        let options = InitOptions { format: self.format, hash, chunker: params };
        let config = opener.init(options, password.as_ref().map(|password| &password[..]))?.config;

        let ui = &session.ui;
        ui.report(format_args!(
            "created {} repository {} at {}",
            if config.encrypted { "encrypted" } else { "unencrypted" },
            config.id.short(),
            opener.shown()
        ))?;
        if config.encrypted {
            ui.report(
                "Keep the password somewhere else too: without it, nothing can be restored.",
            )?;
        } else {
            ui.warn("the repository is unencrypted: whoever can read its files can read your data");
        }
        ui.document(&InitJson {
            id: config.id.to_string(),
            repository: opener.name,
            encrypted: config.encrypted,
            format_version: config.format.number(),
        })?;
        Ok(Exit::Done)
    }
}
