//! `seqbak run` does all that a profile says, with its hooks.

use std::fs::{File, TryLockError};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, bail};
use clap::Args;
use seqbak::internal::{
    Access, Error, Filter, LockError, content_name, host_name, make_private_folder,
};
use serde::Serialize;

use super::backup::{BackupArgs, BackupJson};
use super::check::CheckJson;
use super::forget::{ForgetJson, apply_policy};
use super::prune::{PruneFlags, PruneJson, PruneMode};
use crate::cli::child::{Running, shell};
use crate::cli::config::{Check, Chosen};
use crate::cli::exit::{Exit, describe, usage};
use crate::cli::series;
use crate::cli::session::Session;

#[derive(Args)]
pub struct RunArgs {
    /// The profile [default: the one called `default`, or the only one]
    #[arg(value_name = "PROFILE")]
    pub name: Option<String>,
}

/// A lock on this machine that the kernel releases when the run ends, however it ends.
fn exclude_overlap(session: &Session, chosen: &Chosen) -> Result<File> {
    let file = chosen.file.canonicalize().unwrap_or_else(|_| chosen.file.clone());
    // With the host, since other hosts may share this home folder and its config file.
    let parts = [file.as_os_str().as_bytes(), chosen.name.as_bytes(), &host_name()];
    let name = hex::encode(&content_name(&parts.join(&0))[..16]);
    let open = |path: &Path| {
        let no_follow = rustix::fs::OFlags::NOFOLLOW.bits() as i32;
        File::options().append(true).create(true).mode(0o600).custom_flags(no_follow).open(path)
    };
    let folder = session.cache_root.as_ref().map(|top| top.join("running"));
    let in_cache = folder.and_then(|folder| {
        make_private_folder(&folder).and_then(|()| open(&folder.join(&name))).ok()
    });
    let in_temporary = || {
        open(
            &std::env::temp_dir()
                .join(format!("seqbak-{}-{name}", rustix::process::geteuid().as_raw())),
        )
    };
    let lock =
        in_cache.map_or_else(in_temporary, Ok).context("cannot create the profile's lock file")?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::WouldBlock) => {
            // The metrics are those of the run that is under way.
            session.metrics.discard();
            Err(Error::from(LockError::ProfileRunning { profile: chosen.name.clone() }).into())
        }
        Err(TryLockError::Error(error)) => {
            Err(error).context("cannot lock the profile's lock file")
        }
    }
}

/// What the hooks are told, and what `--json` prints.
struct RunState {
    variables: Vec<(&'static str, String)>,
    json: RunJson,
}

#[derive(Default, Serialize)]
struct RunJson {
    profile: String,
    exit_code: u8,
    #[serde(skip_serializing_if = "Option::is_none")]
    error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    backup: Option<BackupJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    forget: Option<ForgetJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prune: Option<PruneJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    check: Option<CheckJson>,
}

fn hook(kind: &str, number: usize, script: &str, state: &RunState) -> Result<()> {
    // Standard output is for our own result. The script is not quoted, since it may hold a secret.
    let mut command = shell(script);
    command.envs(state.variables.iter().cloned()).stdout(std::io::stderr());
    let status = Running::start(&mut command).and_then(|mut running| running.wait());
    match status.with_context(|| format!("cannot run `{kind}` command {}", number + 1))? {
        status if status.success() => Ok(()),
        status => bail!("`{kind}` command {} failed ({status})", number + 1),
    }
}

fn hooks(session: &Session, kind: &str, scripts: &[String], state: &RunState) -> Result<()> {
    for (number, script) in scripts.iter().enumerate() {
        session.context.cancel.check().map_err(Error::from)?;
        hook(kind, number, script, state)?;
    }
    Ok(())
}

/// How the run has gone so far.
struct Outcome {
    exit: Exit,
    /// Why it is no success; empty if it is one.
    cause: String,
}

impl Outcome {
    fn of(session: &Session, result: &Result<Exit>) -> Self {
        let (exit, cause) = match result {
            Err(_) if session.context.cancel.is_requested() => {
                (Exit::Interrupted, "interrupted".to_owned())
            }
            Err(error) => (Exit::of(error), describe(error)),
            Ok(Exit::Done) => (Exit::Done, String::new()),
            Ok(Exit::Partial) => (Exit::Partial, "some sources were left out".to_owned()),
            Ok(exit) => (*exit, "the repository is damaged".to_owned()),
        };
        Self { exit, cause }
    }

    fn add_failure(&mut self, cause: String) {
        self.exit = self.exit.or(Exit::Failed);
        if !self.cause.is_empty() {
            self.cause.push_str("; ");
        }
        self.cause.push_str(&cause);
    }
}

/// Runs the hooks that clean up or raise the alarm, each even if the one before it failed. Returns
/// their failures.
fn closing_hooks(
    session: &Session,
    kind: &str,
    scripts: &[String],
    outcome: &Outcome,
    state: &mut RunState,
) -> Vec<String> {
    state.variables.extend([
        ("SEQBAK_EXIT_CODE", (outcome.exit as u8).to_string()),
        ("SEQBAK_ERROR", outcome.cause.replace('\0', "")),
    ]);
    let mut failures = Vec::new();
    for (number, script) in scripts.iter().enumerate() {
        if let Err(error) = hook(kind, number, script, state) {
            let failure = describe(&error);
            session.ui.complain(&failure);
            failures.push(failure);
        }
    }
    failures
}

/// Stops at the first step that fails. A partial backup goes on, since it did save a snapshot.
fn steps(session: &Session, chosen: &Chosen, state: &mut RunState) -> Result<Exit> {
    let profile = &session.profile;
    hooks(session, "before", &profile.before, state)?;
    let backup = BackupArgs::default().perform(session)?;
    state.json.backup = Some(backup.json);
    state.variables.extend(backup.summary.id.map(|id| ("SEQBAK_SNAPSHOT_ID", id.to_string())));
    let repository = &backup.repository;
    let mut exit = backup.exit;

    let policy = profile.retention.policy();
    if !policy.is_empty() {
        let paths = backup.summary.snapshot.paths().cloned().collect();
        let own =
            Filter { series: Some(series::for_retention(chosen, paths)), ..Filter::default() };
        let lease = repository.lease(Access::Editing)?;
        let forgotten = apply_policy(session, repository, Some(&lease), &own, &profile.retention)?;
        state.json.forget = Some(forgotten.json);
        exit = exit.or(forgotten.exit);
    }
    if profile.prune && exit != Exit::Failed {
        let (json, pruned) = PruneFlags::default().perform(session, repository, PruneMode::Real)?;
        state.json.prune = Some(json);
        exit = exit.or(pruned);
    }
    let subset = match profile.check {
        None | Some(Check::Off) => return Ok(exit),
        Some(Check::Structure) => None,
        Some(Check::Read(subset)) => Some(subset),
    };
    let (json, checked) = super::check::perform(session, repository, subset)?;
    state.json.check = Some(json);
    Ok(exit.or(checked))
}

impl RunArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let Some(chosen) = &session.chosen else {
            return usage("`run` needs a profile");
        };
        let profile = &session.profile;
        let ui = &session.ui;
        let _lock = exclude_overlap(session, chosen)?;
        let mut state = RunState {
            variables: vec![("SEQBAK_PROFILE_NAME", chosen.name.clone())],
            json: RunJson { profile: chosen.name.clone(), ..RunJson::default() },
        };

        let result = steps(session, chosen, &mut state).and_then(|exit| match exit {
            Exit::Done => hooks(session, "after", &profile.after, &state).map(|()| exit),
            _ => Ok(exit),
        });
        ui.end_progress();
        let mut outcome = Outcome::of(session, &result);
        if result.is_err() {
            ui.complain(&outcome.cause);
            state.json.error = Some(outcome.cause.clone());
        }

        for failure in closing_hooks(session, "finally", &profile.finally, &outcome, &mut state) {
            outcome.add_failure(failure);
            state.json.error = Some(outcome.cause.clone());
        }
        if outcome.exit != Exit::Done {
            let scripts = &profile.on_failure;
            if !closing_hooks(session, "on-failure", scripts, &outcome, &mut state).is_empty() {
                outcome.exit = outcome.exit.or(Exit::Failed);
            }
        }
        let exit = outcome.exit;
        state.json.exit_code = exit as u8;
        ui.document(&state.json)?;
        Ok(exit)
    }
}
