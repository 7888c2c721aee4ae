//! `seqbak copy` copies snapshots from another repository.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use seqbak::internal::{
    Copied, Reporter, Repository, SnapshotFile, UnpackPatterns, WriteOptions, copy,
    release_large_blocks,
};
use serde::Serialize;

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::{FilterArgs, StoringArgs, UnpackArgs};
use crate::cli::output::Ui;
use crate::cli::output::format::{count, size};
use crate::cli::password::{PasswordSource, unavailable};
use crate::cli::selector::Selector;
use crate::cli::session::{Session, SourceLocation, open_with};

#[derive(Args)]
#[command(after_help = "\
If the source is on another S3 server, give it its own AWS_* variables, each with SEQBAK_FROM_ before \
its name.")]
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
    /// Its key file [env: SEQBAK_FROM_KEY_FILE]
    #[arg(long, value_name = "FILE", conflicts_with_all = ["from_password_file", "from_password_command"])]
    from_key_file: Option<PathBuf>,
    /// Run this in place of ssh to reach it
    #[arg(long, value_name = "COMMAND")]
    from_sftp_command: Option<String>,
    #[command(flatten)]
    storing: StoringArgs,
    #[command(flatten)]
    unpack: UnpackArgs,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
pub struct CopyJson {
    copied: Vec<CopiedJson>,
    already_there: usize,
    bytes_stored: u64,
    errors: usize,
}

#[derive(Serialize)]
struct CopiedJson {
    from_id: String,
    id: String,
}

/// Copies, and prints the summary. Returns the document, which the caller prints.
pub fn perform(
    ui: &Ui,
    from: &Repository,
    snapshots: &[SnapshotFile],
    to: &Repository,
    write: WriteOptions,
    unpack: &UnpackPatterns,
) -> Result<(CopyJson, Exit)> {
    let summary = copy(from, snapshots, to, write, unpack)?;
    if from.config().format.has_unpacked_files() && !to.config().format.has_unpacked_files() {
        ui.note(&format!(
            "{} lacks format 3, so unpacked files are stored there as they were",
            to.name
        ));
    }
    let mut copied = Vec::new();
    for Copied { original, copy } in &summary.copied {
        ui.report(format_args!("copied snapshot {} as {}", original.short(), copy.short()));
        copied.push(CopiedJson { from_id: original.to_string(), id: copy.to_string() });
    }
    ui.report(format_args!(
        "{} copied, {} already there; added {}",
        count(copied.len(), "snapshot"),
        summary.already_there,
        size(summary.bytes_stored)
    ));
    for (id, error) in &summary.failed {
        ui.warn(&format!("snapshot {} was not copied: {error}", id.short()));
    }
    let json = CopyJson {
        copied,
        already_there: summary.already_there,
        bytes_stored: summary.bytes_stored,
        errors: summary.failed.len(),
    };
    Ok((json, Exit::failed_if(!summary.failed.is_empty())))
}

impl CopyArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        release_large_blocks();
        let ui = &session.ui;
        let from = self.open_source(session)?;
        let to = session.open()?;
        if to.shares_files_with(&from)? {
            return usage(format!(
                "{} and {} lead to the same repository, so there is nothing to copy; if they are on \
                 two servers, give the source its own --from-sftp-command or SEQBAK_FROM_AWS_* variables",
                from.name, to.name
            ));
        }
        let mut selector = Selector::new(session, &from, &self.filter);
        let snapshots = selector.many(&self.snapshots)?;
        let write = self.storing.write_options(session);
        let unpack = self.unpack.patterns(&session.profile)?;
        let (json, exit) = perform(ui, &from, &snapshots, &to, write, &unpack)?;
        ui.document(&json);
        Ok(exit.or(selector.verdict(ui)))
    }

    /// Opens the repository to copy from.
    fn open_source(&self, session: &Session) -> Result<Repository> {
        let environment = &session.environment;
        let Some(location) =
            self.from_repo.clone().or_else(|| environment.get("SEQBAK_FROM_REPOSITORY"))
        else {
            return usage("name the repository to copy from with --from-repo");
        };
        let password_source = PasswordSource::of(
            self.from_key_file.clone(),
            self.from_password_command.clone(),
            self.from_password_file.clone(),
        )
        .or_else(|| PasswordSource::from_environment(environment, "SEQBAK_FROM"));
        let opener = session.opener_of_source(&SourceLocation {
            location: &location,
            sftp_command: self.from_sftp_command.as_deref(),
            server: None,
        })?;
        let found = opener.find()?;
        if found.is_encrypted() && password_source.is_none() && !std::io::stdin().is_terminal() {
            let how = "give its password with --from-password-file or SEQBAK_FROM_PASSWORD, or use --from-key-file";
            return Err(unavailable(format!("{} is encrypted; {how}", opener.name)).into());
        }
        let open = || {
            let password = password_source.as_ref().map(PasswordSource::read).transpose()?;
            open_with(found, password, &opener.name).map(|unlocked| unlocked.repository)
        };
        open().context("the repository to copy from")
    }
}
