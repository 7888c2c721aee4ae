//! Runs the shell commands of a profile, and tells them how the run has gone.

use anyhow::{Context, Result, bail};
use seqbak::internal::Error;

use super::RunState;
use crate::cli::child::{Running, shell};
use crate::cli::exit::{Exit, describe};
use crate::cli::output::Ui;
use crate::cli::session::Session;

fn hook(ui: &Ui, kind: &str, number: usize, script: &str, state: &RunState) -> Result<()> {
    if state.dry_run {
        return ui.report(format_args!("would run `{kind}` command {}", number + 1));
    }
    // Standard output is for our own result. The script is not quoted, since it may hold a secret.
    let mut command = shell(script);
    command.envs(state.variables.iter().cloned()).stdout(std::io::stderr());
    let status = Running::start(&mut command).and_then(|mut running| running.wait());
    match status.with_context(|| format!("cannot run `{kind}` command {}", number + 1))? {
        status if status.success() => Ok(()),
        status => bail!("`{kind}` command {} failed ({status})", number + 1),
    }
}

pub(super) fn hooks(
    session: &Session,
    kind: &str,
    scripts: &[String],
    state: &RunState,
) -> Result<()> {
    for (number, script) in scripts.iter().enumerate() {
        session.context.cancel.check().map_err(Error::from)?;
        hook(&session.ui, kind, number, script, state)?;
    }
    Ok(())
}

/// How the run has gone so far.
pub(super) struct Outcome {
    pub exit: Exit,
    /// Why it is no success; empty if it is one.
    pub cause: String,
}

impl Outcome {
    pub fn of(session: &Session, result: &Result<Exit>) -> Self {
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

    pub fn add_failure(&mut self, cause: String) {
        self.exit = self.exit.or(Exit::Failed);
        if !self.cause.is_empty() {
            self.cause.push_str("; ");
        }
        self.cause.push_str(&cause);
    }
}

/// Runs the hooks that clean up or raise the alarm, each even if the one before it failed. Returns
/// their failures.
pub(super) fn closing_hooks(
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
        if let Err(error) = hook(&session.ui, kind, number, script, state) {
            let failure = describe(&error);
            session.ui.complain(&failure);
            failures.push(failure);
        }
    }
    failures
}
