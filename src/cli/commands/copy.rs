use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use seqbak::internal::{Compression, Copied, Reporter, WriteOptions, copy};
use serde_json::{Value, json};

use crate::cli::args::parse_compression;
use crate::cli::exit::{Exit, usage};
use crate::cli::format::{count, size};
use crate::cli::password::{PasswordSource, unavailable};
use crate::cli::selector::{FilterArgs, Selector};
use crate::cli::session::{Session, open_with};

#[derive(Args)]
pub struct CopyArgs {
    /// The snapshots to copy [default: all that match]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// The repository to copy from [env: SEQBAK_FROM_REPOSITORY]
    #[arg(long, value_name = "LOCATION")]
    from_repo: Option<OsString>,
    /// Its password [env: SEQBAK_FROM_PASSWORD_FILE, or SEQBAK_FROM_PASSWORD itself]
    #[arg(long, value_name = "FILE")]
    from_password_file: Option<PathBuf>,
    /// A shell command that prints its password [env: SEQBAK_FROM_PASSWORD_COMMAND]
    #[arg(long, value_name = "COMMAND", conflicts_with = "from_password_file")]
    from_password_command: Option<OsString>,
    /// A zstd level from -7 to 22, off, max (19) or auto (a tuned 2) [default: auto]
    #[arg(long, value_name = "LEVEL|off", value_parser = parse_compression, allow_negative_numbers = true)]
    compression: Option<Compression>,
    #[command(flatten)]
    filter: FilterArgs,
}

impl CopyArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let Some(location) =
            self.from_repo.clone().or_else(|| session.environment.get("SEQBAK_FROM_REPOSITORY"))
        else {
            return usage("name the repository to copy from with --from-repo");
        };
        let source =
            PasswordSource::of(self.from_password_file.clone(), self.from_password_command.clone())
                .or_else(|| {
                    PasswordSource::from_environment(&session.environment, "SEQBAK_FROM_PASSWORD")
                });
        let site = session.site_at(&location)?;
        let found = site.find()?;
        if found.is_encrypted()
            && source.is_none()
            && !std::io::IsTerminal::is_terminal(&std::io::stdin())
        {
            let name = &site.name;
            let how = "give its password with --from-password-file or SEQBAK_FROM_PASSWORD";
            return Err(unavailable(format!("{name} is encrypted; {how}")).into());
        }
        let from = source
            .map(|source| source.read())
            .transpose()
            .map_err(Into::into)
            .and_then(|password| open_with(found, password, &site.name));
        let (from, to, ui) =
            (from.context("the repository to copy from")?, session.open()?, &session.ui);

        let mut selector = Selector::new(session, &from, &self.filter);
        let snapshots = selector.many(&self.snapshots)?;
        let write = WriteOptions {
            compression: self.compression.or(session.profile.compression).unwrap_or_default(),
            ..WriteOptions::default()
        };
        let summary = copy(&from, &snapshots, &to, write)?;
        for Copied { original: old, copy: new } in &summary.copied {
            ui.report(format_args!("copied snapshot {} as {}", old.short(), new.short()))?;
        }
        ui.report(format_args!(
            "{} copied, {} already there; added {}",
            count(summary.copied.len(), "snapshot"),
            summary.already_there,
            size(summary.bytes_stored)
        ))?;
        ui.document(&json!({
            "copied": summary.copied.iter().map(|Copied { original: old, copy: new }| json!({ "from_id": old.to_string(), "id": new.to_string() })).collect::<Value>(),
            "already_there": summary.already_there,
            "bytes_stored": summary.bytes_stored,
            "errors": summary.failed.len(),
        }))?;
        summary.failed.iter().for_each(|(id, error)| {
            ui.warn(&format!("snapshot {} was not copied: {error}", id.short()))
        });
        Ok(Exit::failed_if(!summary.failed.is_empty()).or(selector.verdict(ui)))
    }
}
