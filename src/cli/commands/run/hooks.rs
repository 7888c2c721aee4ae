//! Runs the shell commands of a profile, and tells them how the run has gone.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use anyhow::{Context, Result, bail};
use seqbak::internal::{Cancel, Error, PingUrl, Reporter, lock};

use super::outcome::RunOutcome;
use crate::cli::child::{Duty, Running, shell};
use crate::cli::exit::{Exit, describe};
use crate::cli::output::Ui;
use crate::cli::session::Session;
use crate::cli::signals;

/// The commands of one key of a profile.
struct Commands {
    key: &'static str,
    duty: Duty,
    scripts: Vec<String>,
}

/// How the run has ended, its closing commands included.
#[derive(Clone)]
pub(super) struct Closed {
    pub outcome: RunOutcome,
    /// What has gone wrong since the work ended.
    pub failures: Vec<String>,
    /// Why the last ping has failed, which fails nothing else.
    pub ping_failure: Option<String>,
}

impl Closed {
    pub fn print(&self, ui: &Ui) {
        for failure in &self.failures {
            ui.complain(failure);
        }
        if let Some(failure) = &self.ping_failure {
            ui.warn(failure);
        }
    }
}

/// The hooks of one run. The thread that handles signals shares them, to close a run that is stuck.
pub(super) struct Hooks {
    before: Commands,
    after: Commands,
    finally: Commands,
    on_failure: Commands,
    /// For each command.
    time_limit: Option<Duration>,
    ping: Option<PingUrl>,
    ui: Arc<Ui>,
    cancel: Cancel,
    dry_run: bool,
    variables: Mutex<Vec<(&'static str, String)>>,
    /// It is locked while the closing commands run.
    closed: Mutex<Option<Closed>>,
}

impl Hooks {
    pub fn new(session: &Session, profile_name: &str, dry_run: bool) -> Self {
        let profile = &session.profile;
        let commands =
            |key, duty, scripts: &[String]| Commands { key, duty, scripts: scripts.to_vec() };
        Self {
            before: commands("before", Duty::Work, &profile.before),
            after: commands("after", Duty::Work, &profile.after),
            finally: commands("finally", Duty::Closing, &profile.finally),
            on_failure: commands("on-failure", Duty::Closing, &profile.on_failure),
            time_limit: profile.hook_timeout,
            ping: profile.ping.clone().filter(|_| !dry_run),
            ui: session.ui.clone(),
            cancel: session.context.cancel.clone(),
            dry_run,
            variables: Mutex::new(vec![("SEQBAK_PROFILE_NAME", profile_name.to_owned())]),
            closed: Mutex::new(None),
        }
    }

    /// Gives all later commands this variable.
    pub fn set_variable(&self, name: &'static str, value: String) {
        lock(&self.variables).push((name, value));
    }

    pub fn ping_start(&self) {
        if let Some(failure) = self.ping("start") {
            self.ui.warn(&failure);
        }
    }

    /// Returns why it has failed, if it has.
    fn ping(&self, event: &str) -> Option<String> {
        let cause = self.ping.as_ref()?.send(event).err()?;
        Some(format!("cannot send the ping /{event}: {cause}"))
    }

    pub fn run_before(&self) -> Result<()> {
        self.run_until_failure(&self.before)
    }

    pub fn run_after(&self) -> Result<()> {
        self.run_until_failure(&self.after)
    }

    fn run_until_failure(&self, commands: &Commands) -> Result<()> {
        if self.dry_run {
            self.announce(commands);
            return Ok(());
        }
        for position in 0..commands.scripts.len() {
            self.cancel.check().map_err(Error::from)?;
            self.run_one(commands, position)?;
        }
        Ok(())
    }

    /// Says what [`Hooks::close`] leaves undone in a dry run.
    pub fn announce_closing(&self, exit: Exit) {
        self.announce(&self.finally);
        if exit.is_failure() {
            self.announce(&self.on_failure);
        }
    }

    /// Cleans up and, if need be, raises the alarm. Only the first call does that; any other waits
    /// for it, and gets its result. Nothing is printed meanwhile, since the log may block.
    pub fn close(&self, outcome: RunOutcome) -> Closed {
        lock(&self.closed).get_or_insert_with(|| self.run_closing(outcome)).clone()
    }

    fn run_closing(&self, mut outcome: RunOutcome) -> Closed {
        if self.cancel.is_requested() {
            signals::wait_out_repeats();
        }
        let mut failures = self.run_all(&self.finally, &outcome);
        for failure in &failures {
            outcome.add_failure(Exit::Failed, failure);
        }
        if let Some(loss) = self.ui.loss() {
            // The alarm may be the only way in which anybody hears of it.
            outcome.add_failure(Exit::Failed, loss);
        }
        failures.extend(outcome.note_interruption(&self.cancel));
        self.raise_alarm(outcome, failures)
    }

    /// Runs `on-failure` if the run has failed, and sends the last ping.
    pub fn raise_alarm(&self, mut outcome: RunOutcome, mut failures: Vec<String>) -> Closed {
        if outcome.exit.is_failure() {
            for failure in self.run_all(&self.on_failure, &outcome) {
                outcome.exit = outcome.exit.or(Exit::Failed);
                failures.push(failure);
            }
            failures.extend(outcome.note_interruption(&self.cancel));
        }
        let ping_failure = self.ping(&(outcome.exit as u8).to_string());
        Closed { outcome, failures, ping_failure }
    }

    /// Runs each command, even if the one before it has failed. Returns their failures.
    fn run_all(&self, commands: &Commands, outcome: &RunOutcome) -> Vec<String> {
        let mut failures = Vec::new();
        if self.dry_run {
            return failures;
        }
        self.set_variable("SEQBAK_EXIT_CODE", (outcome.exit as u8).to_string());
        self.set_variable("SEQBAK_ERROR", outcome.cause.replace('\0', ""));
        for position in 0..commands.scripts.len() {
            if let Err(error) = self.run_one(commands, position) {
                failures.push(describe(&error));
            }
        }
        failures
    }

    fn announce(&self, commands: &Commands) {
        for position in 0..commands.scripts.len() {
            self.ui.report(format_args!("would run {}", commands.name(position)));
        }
    }

    fn run_one(&self, commands: &Commands, position: usize) -> Result<()> {
        // The script is not quoted, since it may hold a secret.
        let name = commands.name(position);
        let mut command = shell(&commands.scripts[position]);
        command.envs(lock(&self.variables).clone());
        let cannot_run = || format!("cannot run {name}");
        let mut running = Running::start_hook(commands.duty, &mut command, self.time_limit)
            .with_context(cannot_run)?;
        let status = running.wait();
        if running.has_lost_output {
            self.ui.note_loss_by(&name);
        }
        match status.with_context(cannot_run)? {
            _ if running.has_timed_out => bail!("{name} took too long, and was stopped"),
            status if status.success() => Ok(()),
            status => bail!("{name} failed ({status})"),
        }
    }
}

impl Commands {
    fn name(&self, position: usize) -> String {
        format!("`{}` command {}", self.key, position + 1)
    }
}
