//! `seqbak key` lists, adds, removes and changes passwords.

use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use seqbak::internal::{Access, KeyId, Password, Repository};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::format::{local_time, table};
use crate::cli::password::{PasswordSource, new_password};
use crate::cli::session::Session;

#[derive(Args)]
pub struct KeyArgs {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the keys; * marks the one that the password opened
    List,
    /// Add a password
    Add(NewPassword),
    /// Remove a key other than the one in use
    Remove {
        /// The key's id, or a unique prefix
        id: String,
    },
    /// Replace the password in use
    Passwd(NewPassword),
}

#[derive(Args)]
struct NewPassword {
    /// Read the new password from a file [env: SEQBAK_NEW_PASSWORD_FILE, or SEQBAK_NEW_PASSWORD itself]
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
}

impl NewPassword {
    fn read(&self, session: &Session) -> Result<Password> {
        let source = PasswordSource::of(self.new_password_file.clone(), None).or_else(|| {
            PasswordSource::from_environment(&session.environment, "SEQBAK_NEW_PASSWORD")
        });
        Ok(new_password(source.as_ref(), "use --new-password-file or SEQBAK_NEW_PASSWORD")?)
    }
}

/// One row of `key list`.
#[derive(Serialize)]
struct KeyJson {
    id: String,
    created: String,
    current: bool,
}

#[derive(Serialize)]
struct KeyChangeJson {
    added: Option<String>,
    removed: Option<String>,
}

fn list(session: &Session, repository: &Repository, current: KeyId) -> Result<Exit> {
    let ui = &session.ui;
    let mut document = Vec::new();
    let mut rows = Vec::new();
    let mut errors = Vec::new();
    for (id, key) in repository.stored_keys()? {
        match key {
            Ok(key) => {
                let mark = if id == current { "*" } else { "" };
                rows.push([mark.into(), id.short(), local_time(key.created)]);
                document.push(KeyJson {
                    id: id.to_string(),
                    created: key.created.to_string(),
                    current: id == current,
                });
            }
            Err(error) => errors.push(error),
        }
    }
    ui.document(&document)?;
    if !ui.json {
        ui.line(table(["", "ID", "Created"], rows))?;
    }
    for error in &errors {
        ui.complain(&error.to_string());
    }
    Ok(Exit::failed_if(!errors.is_empty()))
}

/// The one key whose id starts with `prefix`.
fn resolve(repository: &Repository, prefix: &str) -> Result<KeyId> {
    let mut ids: Vec<KeyId> = repository.stored_keys()?.into_iter().map(|(id, _)| id).collect();
    ids.retain(|id| !prefix.is_empty() && id.to_string().starts_with(prefix));
    match ids[..] {
        [id] => Ok(id),
        [] => bail!("there is no key {prefix:?}; `seqbak key list` shows them"),
        _ => bail!("several keys start with {prefix:?}; give more of the id"),
    }
}

impl KeyArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let repository = &session.open()?;
        let ui = &session.ui;
        let Some(current) = repository.key_id else {
            bail!("this repository is not encrypted, so it has no keys")
        };
        let (password, removed) = match &self.action {
            Action::List => return list(session, repository, current),
            Action::Add(new) => (Some(new.read(session)?), None),
            Action::Passwd(new) => (Some(new.read(session)?), Some(current)),
            Action::Remove { id } => (None, Some(resolve(repository, id)?)),
        };
        let _lease =
            repository.lease(if removed.is_some() { Access::Exclusive } else { Access::Shared })?;
        let added = password.map(|password| repository.add_key(&password)).transpose()?;
        if let Some(id) = added {
            ui.report(format_args!("added key {}", id.short()))?;
        }
        if let Some(id) = removed {
            repository.remove_key(id, added.unwrap_or(current))?;
            ui.report(format_args!("removed key {}", id.short()))?;
        }
        ui.document(&KeyChangeJson {
            added: added.map(|id| id.to_string()),
            removed: removed.map(|id| id.to_string()),
        })?;
        Ok(Exit::Done)
    }
}
