//! How a run has gone, as its hooks and its exit code tell it.

use anyhow::Result;
use seqbak::internal::Cancel;

use crate::cli::exit::{Exit, describe};

const INTERRUPTED: &str = "interrupted";

/// How the run has gone so far.
#[derive(Clone)]
pub(super) struct RunOutcome {
    pub exit: Exit,
    /// Why it is no success; empty if it is one.
    pub cause: String,
}

impl RunOutcome {
    pub fn interrupted() -> Self {
        Self { exit: Exit::Interrupted, cause: INTERRUPTED.to_owned() }
    }

    pub fn of(result: &Result<Exit>, cancel: &Cancel) -> Self {
        let (exit, cause) = match result {
            Err(_) if cancel.is_requested() => return Self::interrupted(),
            Err(error) => (Exit::of(error), describe(error)),
            Ok(Exit::Done) => (Exit::Done, String::new()),
            Ok(Exit::Partial) => (Exit::Partial, "some sources were left out".to_owned()),
            Ok(Exit::Stopped) => {
                (Exit::Stopped, "the backup has reached its time limit".to_owned())
            }
            Ok(exit) => (*exit, "the repository is damaged".to_owned()),
        };
        Self { exit, cause }
    }

    pub fn add_failure(&mut self, exit: Exit, cause: &str) {
        self.exit = self.exit.or(exit);
        if !self.cause.is_empty() {
            self.cause.push_str("; ");
        }
        self.cause.push_str(cause);
    }

    /// Takes in a request to stop that came after the work. Returns the cause, if it is a new one.
    pub fn note_interruption(&mut self, cancel: &Cancel) -> Option<String> {
        if !cancel.is_requested() || self.exit == Exit::Interrupted {
            return None;
        }
        self.exit = Exit::Interrupted;
        self.add_failure(Exit::Interrupted, INTERRUPTED);
        Some(INTERRUPTED.to_owned())
    }
}
