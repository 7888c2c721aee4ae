//! Standard input and the output of commands, as streams to save.

use std::ffi::{OsStr, OsString};
use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::process::{Command, Stdio};
use std::time::Duration;

use seqbak::internal::{Error, Escaped, Stream};

use super::child::{Running, TIME_TO_END, strict_shell};

/// What gives a stream its data.
enum Producer {
    StandardInput,
    /// The only input of a run, which no shell reads.
    Program {
        program: OsString,
        arguments: Vec<OsString>,
    },
    /// One of several sources.
    Script(OsString),
}

/// A command's output, or standard input.
pub struct Piped {
    producer: Producer,
    time_limit: Option<Duration>,
    running: Option<Running>,
}

impl Piped {
    /// A program with its arguments. With no words, it is standard input.
    pub fn new(mut words: Vec<OsString>, time_limit: Option<Duration>) -> Self {
        let producer = if words.is_empty() {
            Producer::StandardInput
        } else {
            Producer::Program { program: words.remove(0), arguments: words }
        };
        Self { producer, time_limit, running: None }
    }

    pub fn of_script(script: &OsStr, time_limit: Option<Duration>) -> Self {
        Self { producer: Producer::Script(script.to_owned()), time_limit, running: None }
    }

    /// What to call it in a message. Its arguments may hold a secret.
    fn name(&self) -> String {
        match &self.producer {
            Producer::Program { program, .. } => Escaped::path(Path::new(program)).to_string(),
            _ => "its command".to_owned(),
        }
    }
}

impl Stream for Piped {
    fn open(&mut self) -> Result<BorrowedFd<'_>, Error> {
        let mut action = format!("run {}", self.name());
        let mut command = match &self.producer {
            Producer::StandardInput => return Ok(rustix::stdio::stdin()),
            Producer::Script(script) => strict_shell(script),
            Producer::Program { program, arguments } => {
                if arguments.is_empty() && program.as_encoded_bytes().contains(&b' ') {
                    action.push_str(" (no shell reads it, so give its words one by one)");
                }
                let mut command = Command::new(program);
                command.args(arguments);
                command
            }
        };
        let started = Running::start(command.stdout(Stdio::piped()), self.time_limit);
        let running = self.running.insert(started.map_err(Error::cannot(action))?);
        let output = running.child.stdout.as_ref();
        output.map(AsFd::as_fd).ok_or_else(|| Error::system("the command has no output"))
    }

    /// A process that has left the command's group gets no signal, and may keep the pipe open.
    fn time_limit(&self) -> Option<Duration> {
        let is_command = !matches!(self.producer, Producer::StandardInput);
        let limit = self.time_limit.filter(|_| is_command)?;
        Some(limit.saturating_add(TIME_TO_END + Duration::from_secs(1)))
    }

    fn finish(&mut self) -> Result<(), Error> {
        let Some(mut running) = self.running.take() else { return Ok(()) };
        let status = running.wait().map_err(Error::cannot("wait for the command"))?;
        // One that takes the signal for a request to finish has not written all either.
        let mut failure = match status {
            _ if running.has_timed_out => format!("{} took too long, and was stopped", self.name()),
            _ if status.success() => return Ok(()),
            _ => format!("{} failed ({status})", self.name()),
        };
        if matches!(self.producer, Producer::Program { .. }) {
            failure.push_str(", so no snapshot was saved");
        }
        Err(Error::system(failure))
    }
}
