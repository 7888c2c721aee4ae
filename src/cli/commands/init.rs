//! `seqbak init` creates a repository.

use anyhow::Result;
use clap::{Args, ValueEnum};
use seqbak::internal::{ByteString, Format, HashKind, InitOptions, Reporter};
use serde::Serialize;

use super::key::{parse_label, write_label};
use super::parity::{ParitySetting, parse_setting};
use crate::cli::exit::{Exit, usage};
use crate::cli::flags::{ChunkerArgs, UnpackArgs};
use crate::cli::password::{PasswordSource, new_credential};
use crate::cli::session::Session;

#[derive(Clone, Copy, ValueEnum)]
enum Hash {
    Blake3,
    Sha256,
}

pub fn parse_format(text: &str) -> Result<Format, String> {
    let format = text.trim().parse().ok().and_then(Format::from_number);
    format.ok_or_else(|| "expected 1, 2 or 3".into())
}

#[derive(Args)]
pub struct InitArgs {
    /// Store everything readable by anyone who can read the repository
    #[arg(long)]
    no_encryption: bool,
    /// What `key list` is to call the first key
    #[arg(long, value_name = "TEXT", value_parser = parse_label, conflicts_with = "no_encryption")]
    label: Option<ByteString>,
    /// The hash that names chunks
    #[arg(long, value_enum, default_value = "blake3")]
    hash: Hash,
    /// The repository's format: 1 stays usable by seqbak 1.0, 2 adds deltas, and 3 adds --unpack and shuts out 1.1 [default: 2, or 3 if the profile has `unpack`]
    #[arg(long, value_name = "1|2|3", value_parser = parse_format)]
    format: Option<Format>,
    /// Guard against bit rot with this much parity, such as 2%
    #[arg(long, value_name = "N%|off", default_value = "off", value_parser = parse_setting)]
    parity: ParitySetting,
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
        let unpack = UnpackArgs::default().patterns(&session.profile)?;
        let format = self.format.unwrap_or(unpack.format_of_new_repository());
        let opener = session.opener()?;
        opener.ensure_vacant()?;
        let ui = &session.ui;
        let source = session.password_source.as_ref();
        let has_key_file = source.is_some_and(PasswordSource::is_key_file);
        let credential = if self.no_encryption {
            if source.is_some_and(|source| !source.is_empty_variable()) {
                let noun = if has_key_file { "key file" } else { "password" };
                return usage(format!(
                    "--no-encryption was given together with a {noun}; drop one of them"
                ));
            }
            None
        } else if has_key_file && format == Format::V1 {
            return usage("key files need format 2; drop --format 1, or use a password");
        } else {
            let how = "use --password-file, --password-command or SEQBAK_PASSWORD, or --key-file \
                       or --no-encryption";
            Some(new_credential(ui, source, opener.store.local_path(), how)?)
        };
        let hash =
            if matches!(self.hash, Hash::Sha256) { HashKind::Sha256 } else { HashKind::Blake3 };
        let options = InitOptions { format, hash, chunker: params, parity: self.parity.0 };
        let repository = opener.init(options, credential.as_ref())?;
        if let Ok(key) = repository.key_in_use() {
            write_label(session, &repository, key, self.label.clone());
        }
        let config = repository.config();

        ui.report(format_args!(
            "created {} repository {} at {}{}",
            if config.encrypted { "encrypted" } else { "unencrypted" },
            config.id.short(),
            opener.shown(),
            config.parity.map_or_else(String::new, |parity| format!(", with {parity} parity"))
        ));
        if let Some(credential) = credential {
            let noun = credential.noun();
            ui.report(format_args!(
                "Keep the {noun} somewhere else too: without it, nothing can be restored."
            ));
        } else {
            ui.warn("the repository is unencrypted: whoever can read its files can read your data");
        }
        ui.document(&InitJson {
            id: config.id.to_string(),
            repository: opener.name,
            encrypted: config.encrypted,
            format_version: config.format.number(),
        });
        Ok(Exit::Done)
    }
}
