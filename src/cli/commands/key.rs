//! `seqbak key` lists, adds, removes and changes passwords and key files.

use std::path::PathBuf;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use seqbak::internal::{
    ByteString, Credential, KeyId, KeyLabel, ReplacedKeys, Reporter, Repository,
};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::format::{local_time, table};
use crate::cli::password::{PasswordSource, new_credential};
use crate::cli::session::{Session, Unlocked};

#[derive(Args)]
pub struct KeyArgs {
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// List the keys; * marks the one in use
    List,
    /// Add a password or a key file
    Add(NewKey),
    /// Remove a key other than the one in use
    Remove {
        /// The key's id, or a unique prefix
        id: String,
    },
    /// Replace the password or key file in use
    Passwd(NewKey),
}

#[derive(Args)]
struct NewKey {
    /// Read the new password from a file [env: SEQBAK_NEW_PASSWORD_FILE, or SEQBAK_NEW_PASSWORD itself]
    #[arg(long, value_name = "FILE")]
    new_password_file: Option<PathBuf>,
    /// Create this key file, or use it if it is there [env: SEQBAK_NEW_KEY_FILE]
    #[arg(long, value_name = "FILE", conflicts_with = "new_password_file")]
    new_key_file: Option<PathBuf>,
    /// What `key list` is to call the new key
    #[arg(long, value_name = "TEXT", value_parser = parse_label)]
    label: Option<ByteString>,
}

const LONGEST_LABEL: usize = 200;

pub fn parse_label(text: &str) -> Result<ByteString, String> {
    if text.chars().count() > LONGEST_LABEL {
        return Err(format!("a label has at most {LONGEST_LABEL} characters"));
    }
    Ok(text.trim().into())
}

/// Records who has added a key. It works without that, so a failure is only a warning.
pub fn write_label(
    session: &Session,
    repository: &Repository,
    key: KeyId,
    text: Option<ByteString>,
) {
    let label = KeyLabel {
        text: text.unwrap_or_default(),
        hostname: session.profile.host_name(),
        username: session.environment.user_name(),
    };
    if let Err(error) = repository.write_key_label(key, label) {
        session.ui.warn(&format!("key {} has no label: {error}", key.short()));
    }
}

fn read_label(session: &Session, repository: &Repository, key: KeyId) -> Option<KeyLabel> {
    repository.key_label(key).unwrap_or_else(|error| {
        session.ui.warn(&format!("cannot read the label of key {}: {error}", key.short()));
        None
    })
}

impl NewKey {
    fn obtain(&self, session: &Session, repository: &Repository) -> Result<Credential> {
        let source =
            PasswordSource::of(self.new_key_file.clone(), None, self.new_password_file.clone())
                .or_else(|| PasswordSource::from_environment(&session.environment, "SEQBAK_NEW"));
        if source.as_ref().is_some_and(PasswordSource::is_key_file) {
            repository.config().format.check_key_files()?;
        }
        let how = "use --new-password-file or SEQBAK_NEW_PASSWORD, or --new-key-file";
        new_credential(&session.ui, source.as_ref(), repository.local_path(), how)
    }
}

/// One row of `key list`.
#[derive(Serialize)]
struct KeyJson {
    id: String,
    created: String,
    current: bool,
    kind: &'static str,
    label: Option<String>,
    hostname: Option<String>,
    username: Option<String>,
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
                let kind = if key.is_for_key_file() { "key-file" } else { "password" };
                let label = read_label(session, repository, id);
                let texts = label.map(|it| [it.hostname, it.username, it.text]).unwrap_or_default();
                let [host, user, text] = texts.each_ref().map(ByteString::to_string);
                let created = local_time(key.created);
                rows.push([mark.into(), id.short(), created, kind.into(), host, user, text]);
                let [hostname, username, label] = texts.map(|text| {
                    (!text.is_empty()).then(|| String::from_utf8_lossy(&text).into_owned())
                });
                document.push(KeyJson {
                    id: id.to_string(),
                    created: key.created.to_string(),
                    current: id == current,
                    kind,
                    label,
                    hostname,
                    username,
                });
            }
            Err(error) => errors.push(error),
        }
    }
    ui.document(&document);
    if !ui.json {
        ui.line(table(["", "ID", "Created", "Kind", "Host", "User", "Label"], rows))?;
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

/// A key file that opens the repository already is not added again.
fn add(session: &Session, repository: &Repository, new: &Credential) -> Result<Option<KeyId>> {
    if matches!(new, Credential::Key(_))
        && let Some(id) = repository.keys_opened_by(new)?.first()
    {
        session.ui.report(format_args!("this key file is key {} already", id.short()));
        return Ok(None);
    }
    Ok(Some(repository.add_key(new)?))
}

impl KeyArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let Unlocked { repository, credential } = &session.open_with_credential()?;
        let ui = &session.ui;
        let current = repository.key_in_use()?;
        let (added, removed) = match &self.action {
            Action::List => return list(session, repository, current),
            Action::Add(new) => {
                let added = add(session, repository, &new.obtain(session, repository)?)?;
                if let Some(id) = added {
                    write_label(session, repository, id, new.label.clone());
                }
                (added, Vec::new())
            }
            Action::Passwd(new) => {
                let old = credential.as_ref().context("no password or key file is in use")?;
                let old_text = read_label(session, repository, current).map(|label| label.text);
                let ReplacedKeys { added, removed } =
                    repository.replace_key(old, &new.obtain(session, repository)?)?;
                write_label(session, repository, added, new.label.clone().or(old_text));
                (Some(added), removed)
            }
            Action::Remove { id } => {
                let id = resolve(repository, id)?;
                repository.remove_key(id)?;
                (None, vec![id])
            }
        };
        if let Some(id) = added {
            ui.report(format_args!("added key {}", id.short()));
        }
        for id in &removed {
            ui.report(format_args!("removed key {}", id.short()));
        }
        ui.document(&KeyChangeJson {
            added: added.map(|id| id.to_string()),
            removed: removed.first().map(|id| id.to_string()),
        });
        Ok(Exit::Done)
    }
}
