//! `seqbak run` does all that a profile says, with its hooks.

mod hooks;
mod outcome;
mod overlap;

use std::sync::Arc;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Error, Filter, Reporter};
use serde::Serialize;

use self::hooks::{Closed, Hooks};
use self::outcome::RunOutcome;
use self::overlap::exclude_overlap;
use super::backup::{BackupArgs, BackupJson};
use super::check::CheckJson;
use super::forget::{ForgetJson, apply_policy};
use super::prune::{PruneFlags, PruneJson, PruneMode};
use crate::cli::config::{Check, Chosen};
use crate::cli::exit::{Exit, describe, usage};
use crate::cli::output::Ui;
use crate::cli::session::Session;
use crate::cli::{series, signals};

#[derive(Args)]
pub struct RunArgs {
    /// The profiles, which run one after the other [default: the one called `default`, or the only one]
    #[arg(value_name = "PROFILE")]
    pub names: Vec<String>,
    /// Show what the backup, retention and prune would do; it runs no hook, but does run the commands whose output is saved
    #[arg(short = 'n', long)]
    dry_run: bool,
}

/// The hooks of a run, and what `--json` prints of it.
struct RunState {
    hooks: Arc<Hooks>,
    json: RunJson,
    dry_run: bool,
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

/// Stops at the first step that fails. A partial backup goes on, since it did save a snapshot.
fn steps(session: &Session, chosen: &Chosen, state: &mut RunState) -> Result<Exit> {
    let profile = &session.profile;
    state.hooks.run_before()?;
    let backup = BackupArgs::of_profile(state.dry_run).perform(session)?;
    state.json.backup = Some(backup.json);
    // The other steps would take time that it was not given.
    if backup.exit == Exit::Stopped {
        return Ok(Exit::Stopped);
    }
    if let Some(id) = backup.summary.id {
        state.hooks.set_variable("SEQBAK_SNAPSHOT_ID", id.to_string());
    }
    let repository = &backup.repository;
    let mut exit = backup.exit;

    let mut forgotten_ids = Vec::new();
    let policy = profile.retention.policy();
    if !policy.is_empty() {
        let paths = backup.summary.snapshot.paths().cloned().collect();
        let own =
            Filter { series: Some(series::for_retention(chosen, paths)), ..Filter::default() };
        let forgotten = apply_policy(session, repository, own, &profile.retention, state.dry_run)?;
        if state.dry_run {
            session.ui.report("a real run also counts its new snapshot, and so may remove more");
        }
        forgotten_ids = forgotten.ids;
        state.json.forget = Some(forgotten.json);
        exit = exit.or(forgotten.exit);
    }
    if profile.prune && exit != Exit::Failed {
        let mode = if state.dry_run {
            PruneMode::DryRun { forgotten: &forgotten_ids }
        } else {
            PruneMode::Real
        };
        let (json, pruned) = PruneFlags::default().perform(session, repository, mode)?;
        state.json.prune = Some(json);
        exit = exit.or(pruned);
    }
    let subset = match profile.check {
        None | Some(Check::Off) => return Ok(exit),
        Some(_) if state.dry_run => {
            session.ui.report("would check the repository");
            return Ok(exit);
        }
        Some(Check::Structure) => None,
        Some(Check::Read(subset)) => Some(subset),
    };
    let (json, checked) = super::check::perform(session, repository, subset)?;
    state.json.check = Some(json);
    Ok(exit.or(checked))
}

/// What has become of one profile.
struct ProfileRun {
    exit: Exit,
    json: RunJson,
}

impl RunArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if self.names.len() > 1 {
            return self.run_several(session);
        }
        let ProfileRun { exit, json } = self.run_profile(session)?;
        session.ui.document(&json);
        Ok(exit)
    }

    /// Runs each profile, whatever has become of those before it.
    fn run_several(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        if session.args.metrics_file.is_some() {
            return usage(
                "--metrics-file takes one profile; give each profile a metrics-file of its own",
            );
        }
        // A mistyped name stops the run before it has begun.
        let sessions = self.names.iter().map(|name| session.with_profile(Some(name.clone())));
        let sessions: Vec<Session> = sessions.collect::<Result<_>>()?;
        for (name, own) in self.names.iter().zip(&sessions) {
            own.refuse_redirection(name)?;
        }
        let mut worst = Exit::Done;
        let mut documents = Vec::new();
        for (name, mut own) in self.names.iter().zip(sessions) {
            session.context.cancel.check().map_err(Error::from)?;
            ui.report(format_args!("profile {name:?}:"));
            // These are the metrics that a signal makes the run write.
            own.metrics = session.metrics.clone();
            own.metrics.restart_for(name, own.profile.metrics_file.clone());
            let ProfileRun { mut exit, json } =
                self.run_profile(&own).unwrap_or_else(|error| not_started(ui, name, &error));
            if let Err(error) = own.metrics.write(exit) {
                ui.complain(&describe(&error));
                exit = exit.or(Exit::Failed);
            }
            if exit.is_failure() {
                ui.complain(&format!("the profile {name:?} ended with exit code {}", exit as u8));
            }
            worst = if exit == Exit::Interrupted { exit } else { worst.or(exit) };
            documents.push(json);
        }
        ui.document(&documents);
        Ok(worst)
    }

    fn run_profile(&self, session: &Session) -> Result<ProfileRun> {
        let Some(chosen) = &session.chosen else {
            return usage("`run` needs a profile");
        };
        let ui = &session.ui;
        if session.is_redirected_by_variable()? {
            ui.note("SEQBAK_REPOSITORY takes the place of the profile's own repository");
        }
        // A dry run must neither keep the real one out, nor pass for it.
        let _lock = if self.dry_run { None } else { Some(exclude_overlap(session, chosen)?) };
        if self.dry_run {
            session.metrics.discard();
        }
        let mut state = RunState {
            hooks: Arc::new(Hooks::new(session, &chosen.name, self.dry_run)),
            json: RunJson { profile: chosen.name.clone(), ..RunJson::default() },
            dry_run: self.dry_run,
        };
        close_even_if_stuck(state.hooks.clone());

        let result = steps(session, chosen, &mut state).and_then(|exit| match exit {
            Exit::Done => state.hooks.run_after().map(|()| exit),
            _ => Ok(exit),
        });
        ui.end_progress();
        let outcome = RunOutcome::of(&result, &session.context.cancel);
        if result.is_err() {
            ui.complain(&outcome.cause);
        }
        if self.dry_run {
            state.hooks.announce_closing(outcome.exit);
        }

        let cause_of_work = outcome.cause.clone();
        let Closed { outcome, failures } = state.hooks.close(outcome);
        for failure in &failures {
            ui.complain(failure);
        }
        if result.is_err() || outcome.cause != cause_of_work {
            state.json.error = Some(outcome.cause);
        }
        state.json.exit_code = outcome.exit as u8;
        Ok(ProfileRun { exit: outcome.exit, json: state.json })
    }
}

/// After a signal, this thread may never come back from a dead mount, a stalled store or a pipe.
fn close_even_if_stuck(hooks: Arc<Hooks>) {
    signals::before_ending_by_force(move || {
        let Closed { mut outcome, .. } = hooks.close(RunOutcome::interrupted());
        if outcome.exit != Exit::Interrupted {
            // The run had been closed before the signal came.
            outcome = RunOutcome::interrupted();
        }
        outcome.cause
    });
}

/// Reports a profile that has done nothing.
fn not_started(ui: &Ui, name: &str, error: &anyhow::Error) -> ProfileRun {
    let exit = Exit::of(error);
    let cause = describe(error);
    ui.complain(&cause);
    let json = RunJson {
        profile: name.into(),
        exit_code: exit as u8,
        error: Some(cause),
        ..RunJson::default()
    };
    ProfileRun { exit, json }
}
