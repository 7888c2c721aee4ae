//! `seqbak run` does all that a profile says, with its hooks.

mod copies;
mod hooks;
mod outcome;
mod overlap;
mod upkeep;

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, bail};
use clap::Args;
use seqbak::internal::{Error, Filter, LockError, Reporter, Repository};
use serde::Serialize;

use self::copies::{Originals, TargetJson};
use self::hooks::{Closed, Hooks};
use self::outcome::RunOutcome;
use self::overlap::{Turn, take_turn};
use self::upkeep::UpkeepJson;
use super::backup::{BackupArgs, BackupJson};
use crate::cli::config::{Chosen, all_profiles};
use crate::cli::exit::{Exit, describe, usage};
use crate::cli::output::Ui;
use crate::cli::output::format::age;
use crate::cli::session::Session;
use crate::cli::{series, signals};

/// A run that shuts the next one out after this long is taken to hang.
const OVERDUE_AFTER: Duration = Duration::from_secs(12 * 3600);

#[derive(Args)]
pub struct RunArgs {
    /// The profiles, which run one after the other [default: the one called `default`, or the only one]
    #[arg(value_name = "PROFILE")]
    pub names: Vec<String>,
    /// Run every profile that has sources, and then those that only do upkeep
    #[arg(long, conflicts_with = "names")]
    pub all: bool,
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
    #[serde(skip_serializing_if = "Vec::is_empty")]
    copies: Vec<TargetJson>,
    #[serde(flatten)]
    upkeep: UpkeepJson,
}

/// Stops at the first step that fails. A partial backup goes on, since it did save a snapshot.
fn steps(session: &Session, chosen: &Chosen, state: &mut RunState) -> Result<Exit> {
    state.hooks.run_before()?;
    if !session.profile.hosts.is_empty() {
        let of_hosts = series::for_own_policy(chosen, Filter::default())?;
        return copy_and_tidy(session, &session.open()?, of_hosts, state);
    }
    let backup = BackupArgs::of_profile(state.dry_run).perform(session)?;
    state.json.backup = Some(backup.json);
    // The other steps would take time that it was not given.
    if backup.exit == Exit::Stopped {
        return Ok(Exit::Stopped);
    }
    if let Some(id) = backup.summary.id {
        state.hooks.set_variable("SEQBAK_SNAPSHOT_ID", id.to_string());
    }
    let paths = backup.summary.snapshot.paths().cloned().collect();
    let own = Filter { series: Some(series::for_retention(chosen, paths)), ..Filter::default() };
    Ok(backup.exit.or(copy_and_tidy(session, &backup.repository, own, state)?))
}

/// The copies come first, so that retention removes nothing which a target was still to get. One that
/// fails holds up nothing else, or the disk would fill up while a far server is down.
fn copy_and_tidy(
    session: &Session,
    repository: &Repository,
    own: Filter,
    RunState { json, dry_run, .. }: &mut RunState,
) -> Result<Exit> {
    json.copies = Originals { repository, own: &own, dry_run: *dry_run }.copy_to_all(session)?;
    let tidied = upkeep::perform(session, repository, own, *dry_run, &mut json.upkeep);
    let mut failures = Vec::new();
    for TargetJson { profile, error, .. } in &json.copies {
        failures
            .extend(error.iter().map(|error| format!("the copy to {profile:?} failed: {error}")));
    }
    if failures.is_empty() {
        return tidied;
    }
    failures.extend(tidied.err().map(|error| describe(&error)));
    bail!("{}", failures.join("; "))
}

/// The names of all profiles that `run` has something to do for.
fn all_jobs(session: &Session) -> Result<Vec<String>> {
    let mut jobs = Vec::from_iter(all_profiles(&session.environment, session.args.config.clone())?);
    jobs.retain(|(_, profile)| profile.is_job());
    jobs.sort_by_key(|(_, profile)| !profile.has_sources());
    if jobs.is_empty() {
        return usage("there is no profile with sources or hosts to run");
    }
    Ok(jobs.into_iter().map(|(name, _)| name).collect())
}

/// What has become of one profile.
struct ProfileRun {
    exit: Exit,
    json: RunJson,
}

impl RunArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if self.all {
            return self.run_several(session, &all_jobs(session)?);
        }
        if self.names.len() > 1 {
            return self.run_several(session, &self.names);
        }
        let ProfileRun { exit, json } = self.run_profile(session)?;
        session.ui.document(&json);
        Ok(exit)
    }

    /// Runs each profile, whatever has become of those before it.
    fn run_several(&self, session: &Session, names: &[String]) -> Result<Exit> {
        let ui = &session.ui;
        if session.args.metrics_file.is_some() {
            return usage(
                "--metrics-file takes one profile; give each profile a metrics-file of its own",
            );
        }
        // A mistyped name stops the run before it has begun.
        let sessions = names.iter().map(|name| session.with_profile(Some(name.clone())));
        let sessions: Vec<Session> = sessions.collect::<Result<_>>()?;
        for (name, own) in names.iter().zip(&sessions) {
            own.refuse_redirection(name)?;
        }
        let mut worst = Exit::Done;
        let mut documents = Vec::new();
        for (name, mut own) in names.iter().zip(sessions) {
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
        let turn = if self.dry_run { None } else { Some(take_turn(session, chosen)?) };
        if let Some(Turn::Taken { running_for }) = turn {
            return Err(shut_out(session, chosen, running_for));
        }
        if self.dry_run {
            session.metrics.discard();
        }
        let mut state = RunState {
            hooks: Arc::new(Hooks::new(session, &chosen.name, self.dry_run)),
            json: RunJson { profile: chosen.name.clone(), ..RunJson::default() },
            dry_run: self.dry_run,
        };
        close_even_if_stuck(state.hooks.clone());
        state.hooks.ping_start();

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
        let closed = state.hooks.close(outcome);
        closed.print(ui);
        let outcome = closed.outcome;
        if result.is_err() || outcome.cause != cause_of_work {
            state.json.error = Some(outcome.cause);
        }
        state.json.exit_code = outcome.exit as u8;
        Ok(ProfileRun { exit: outcome.exit, json: state.json })
    }
}

/// The error of a run that an earlier one keeps out. If that is overdue, this raises the alarm for it.
fn shut_out(session: &Session, chosen: &Chosen, running_for: Duration) -> anyhow::Error {
    // The metrics are those of the run that is under way.
    session.metrics.discard();
    let error = Error::from(LockError::ProfileRunning { profile: chosen.name.clone() });
    if running_for < session.profile.overdue_after.unwrap_or(OVERDUE_AFTER) {
        return error.into();
    }
    let overdue = format!("an earlier run has not ended after {}", age(running_for.as_secs()));
    let error = anyhow::Error::from(error).context(overdue);
    let outcome = RunOutcome { exit: Exit::Locked, cause: describe(&error) };
    Hooks::new(session, &chosen.name, false).raise_alarm(outcome, Vec::new()).print(&session.ui);
    error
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
