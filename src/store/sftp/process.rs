//! The `ssh` process, or whatever stands in for it.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::process::CommandExt;
use std::process::{Child, ChildStderr, ChildStdin, ChildStdout, Command, Stdio};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, WaitId, WaitIdOptions};

use crate::store::context::printable;
use crate::store::rclone::is_harmful_variable;

/// ssh states its reason last, after any banner.
const STDERR_KEPT: usize = 1500;
/// How long a process has to end by itself, and then again after a polite signal.
const PATIENCE: Duration = Duration::from_millis(500);

/// The child process, usually `ssh`, that speaks SFTP.
pub struct Process {
    child: Child,
    leads_group: bool,
    stderr: Arc<Mutex<Vec<u8>>>,
    listener: Option<JoinHandle<()>>,
}

/// Whether a person could answer a prompt: only the terminal's foreground job may read from it.
pub fn may_prompt() -> bool {
    let foreground = File::open("/dev/tty").ok().and_then(|t| rustix::termios::tcgetpgrp(t).ok());
    foreground == Some(rustix::process::getpgrp())
}

impl Process {
    pub fn start(
        mut command: Command,
        may_prompt: bool,
    ) -> io::Result<(Self, ChildStdin, ChildStdout)> {
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        // ssh has no use for a repository's password, and SendEnv could pass it on.
        for (name, _) in std::env::vars_os() {
            let text = name.to_string_lossy();
            let is_of_backups = text.starts_with("SEQBAK_") || text.starts_with("RESTIC_");
            if is_of_backups && text.contains("PASSWORD") || is_harmful_variable(&text) {
                command.env_remove(name);
            }
        }
        if !may_prompt {
            // A group of its own lets us end a wrapper script together with its children.
            command.process_group(0);
            if std::env::var_os("SSH_ASKPASS_REQUIRE").is_none() {
                command.env("SSH_ASKPASS_REQUIRE", "never");
            }
        }
        let child = command.spawn()?;
        let mut process =
            Self { child, leads_group: !may_prompt, stderr: Arc::default(), listener: None };
        let Child { stdin, stdout, stderr, .. } = &mut process.child;
        let (Some(stdin), Some(stdout), Some(stderr)) =
            (stdin.take(), stdout.take(), stderr.take())
        else {
            return Err(io::Error::other("it has no pipes"));
        };
        let kept = process.stderr.clone();
        process.listener = Some(start_thread("ssh-stderr", move || keep_tail(stderr, &kept))?);
        Ok((process, stdin, stdout))
    }

    /// What the process wrote to its standard error, given a moment to finish.
    pub fn last_words(&self) -> String {
        wait_until(|| self.listener.as_ref().is_none_or(JoinHandle::is_finished));
        let kept = self.stderr.lock().unwrap_or_else(PoisonError::into_inner);
        // rclone recommends its write cache at every start, and that is never the cause of a failure.
        let text = String::from_utf8_lossy(&kept);
        let lines: Vec<&str> =
            text.lines().filter(|line| !line.contains("--vfs-cache-mode")).collect();
        printable(&lines.join("\n"))
    }

    /// Does not reap, so the id cannot pass to another process while we may still signal it.
    fn has_ended(&self) -> bool {
        let options = WaitIdOptions::EXITED | WaitIdOptions::NOHANG | WaitIdOptions::NOWAIT;
        let id = WaitId::Pid(Pid::from_child(&self.child));
        !matches!(rustix::process::waitid(id, options), Ok(None))
    }

    fn signal(&self, signal: Signal) {
        let pid = Pid::from_child(&self.child);
        // This fails only if nothing is left to signal.
        let _ = if self.leads_group {
            rustix::process::kill_process_group(pid, signal)
        } else {
            rustix::process::kill_process(pid, signal)
        };
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // The end of its input ends a healthy ssh. TERM lets one at a prompt restore the terminal.
        for signal in [Signal::TERM, Signal::KILL] {
            if !wait_until(|| self.has_ended()) {
                self.signal(signal);
            }
        }
        if wait_until(|| self.has_ended()) {
            let _ = self.child.wait();
        }
    }
}

pub fn start_thread(
    name: &str,
    work: impl FnOnce() + Send + 'static,
) -> io::Result<JoinHandle<()>> {
    let started = thread::Builder::new().name(name.into()).spawn(work);
    started.map_err(|error| io::Error::other(format!("cannot start a thread: {error}")))
}

fn wait_until(done: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !done() {
        if start.elapsed() > PATIENCE {
            return false;
        }
        thread::sleep(Duration::from_millis(2));
    }
    true
}

fn keep_tail(mut stderr: ChildStderr, kept: &Mutex<Vec<u8>>) {
    let mut buffer = [0; 1024];
    loop {
        let len = match stderr.read(&mut buffer) {
            Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
            Ok(0) | Err(_) => return,
            Ok(len) => len,
        };
        let mut kept = kept.lock().unwrap_or_else(PoisonError::into_inner);
        kept.extend(buffer.iter().take(len));
        let excess = kept.len().saturating_sub(STDERR_KEPT);
        kept.drain(..excess);
    }
}
