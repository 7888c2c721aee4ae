//! Passes what a command prints on to our standard error, and drops it if that cannot be written.
//!
//! On a full disk or a closed pipe, most commands would otherwise fail halfway through their work.
//! The relay is a process, so that it goes on for a daemon which a hook has started.

use std::io::{self, IsTerminal, PipeWriter};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

const SCRIPT: &str = "trap '' HUP INT TERM
command -p cat >&2 2>/dev/null || { while read -r line; do :; done; exit 1; }";

/// How long to wait for the last of the output. A daemon or a stalled log keeps it from ending.
const PATIENCE: Duration = Duration::from_secs(2);

/// The process that copies one command's output.
pub struct Relay(Child);

impl Relay {
    /// Returns the relay and its input. A terminal gets none, since a command may want to use it.
    pub fn start() -> Option<(Self, PipeWriter)> {
        if io::stderr().is_terminal() {
            return None;
        }
        // Without a shell, the command writes to the log itself.
        let (output, input) = io::pipe().ok()?;
        let mut shell = Command::new("/bin/sh");
        shell.args(["-c", SCRIPT]).stdin(output).stdout(Stdio::null()).process_group(0);
        Some((Self(shell.spawn().ok()?), input))
    }

    /// Waits for the output of a command that has ended. Returns whether any is known to be lost.
    pub fn finish(mut self) -> bool {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            match self.0.try_wait() {
                Ok(Some(status)) => return !status.success(),
                Ok(None) => std::thread::sleep(Duration::from_millis(2)),
                Err(_) => break,
            }
        }
        false
    }
}
