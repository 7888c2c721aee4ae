//! The commands that we start. None outlives a run that failed or was interrupted.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, getpgrp, kill_process, kill_process_group, waitid,
};
use rustix::termios::tcgetpgrp;

use seqbak::internal::lock;

use super::relay::Relay;

/// What is needed to signal a child.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ChildHandle {
    pid: Pid,
    /// Whether it leads a process group, all of which then gets the signal.
    leads_group: bool,
    duty: Duty,
}

/// What a child is for, which decides whether a request to stop concerns it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Duty {
    Work,
    /// It cleans up or raises the alarm, which is most needed after such a request.
    Closing,
}

struct Children {
    running: Vec<ChildHandle>,
    /// The duties for which no further child is started.
    stopped: Vec<Duty>,
}

static CHILDREN: Mutex<Children> =
    Mutex::new(Children { running: Vec::new(), stopped: Vec::new() });

fn send(ChildHandle { pid, leads_group, .. }: ChildHandle, signal: Signal) {
    // It may have ended by itself.
    let _ = if leads_group { kill_process_group(pid, signal) } else { kill_process(pid, signal) };
}

/// Sends `signal` to all children with this `duty`, and lets no more of them start.
pub fn stop(duty: Duty, signal: Signal) {
    let mut children = lock(&CHILDREN);
    children.stopped.push(duty);
    for &child in children.running.iter().filter(|child| child.duty == duty) {
        send(child, signal);
    }
}

/// Whether a child gets a process group of its own. There all of a pipeline can be stopped, and a
/// signal to our group, as from `timeout`, does not reach it. But it could not use a terminal.
fn gets_own_group(duty: Duty) -> bool {
    let Ok(terminal) = File::open("/dev/tty") else { return true };
    let is_in_foreground = tcgetpgrp(terminal).is_ok_and(|group| group == getpgrp());
    duty == Duty::Closing && !is_in_foreground
}

/// The command that runs `script` in the shell.
pub fn shell(script: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new("/bin/sh");
    command.arg("-c").arg(script);
    // Our standard input may be the data to back up.
    if !io::stdin().is_terminal() {
        command.stdin(Stdio::null());
    }
    command
}

/// A child process. It is stopped when dropped, unless it has been waited for.
pub struct Running {
    pub child: Child,
    handle: Option<ChildHandle>,
    relay: Option<Relay>,
    /// Whether something that it printed to the log was lost. It is known once it has been waited for.
    pub has_lost_output: bool,
}

impl Running {
    /// Starts a child that is part of the work, and whose standard output the caller reads.
    pub fn start(command: &mut Command) -> io::Result<Self> {
        let (relay, input) = Relay::start().unzip();
        if let Some(input) = input {
            command.stderr(input);
        }
        Self::spawn(Duty::Work, command, relay)
    }

    /// Starts a hook. All that it prints goes to standard error, since our own result may follow.
    pub fn start_hook(duty: Duty, command: &mut Command) -> io::Result<Self> {
        let (relay, input) = Relay::start().unzip();
        match input {
            Some(input) => command.stdout(input.try_clone()?).stderr(input),
            None => command.stdout(io::stderr()),
        };
        Self::spawn(duty, command, relay)
    }

    fn spawn(duty: Duty, command: &mut Command, relay: Option<Relay>) -> io::Result<Self> {
        let leads_group = gets_own_group(duty);
        if leads_group {
            command.process_group(0);
        }

        let mut children = lock(&CHILDREN);
        if children.stopped.contains(&duty) {
            return Err(io::Error::other("the run was interrupted"));
        }
        let child = command.spawn()?;
        // Until `command` lets go of the relay's input, that never ends.
        command.stdout(Stdio::null()).stderr(Stdio::null());
        let handle = ChildHandle { pid: Pid::from_child(&child), leads_group, duty };
        children.running.push(handle);
        Ok(Self { child, handle: Some(handle), relay, has_lost_output: false })
    }

    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        if let Some(handle) = self.handle.take() {
            // It leaves the list before it is reaped, so its id is never signalled after reuse.
            let _ = rustix::io::retry_on_intr(|| {
                waitid(WaitId::Pid(handle.pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)
            });
            lock(&CHILDREN).running.retain(|other| *other != handle);
        }
        let status = self.child.wait();
        self.has_lost_output |= self.relay.take().is_some_and(Relay::finish);
        status
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        let Some(handle) = self.handle else { return };
        drop(self.child.stdout.take());
        send(handle, Signal::TERM);
        let start = Instant::now();
        let peek = WaitIdOptions::EXITED | WaitIdOptions::NOWAIT | WaitIdOptions::NOHANG;
        while start.elapsed() < Duration::from_millis(500)
            && matches!(waitid(WaitId::Pid(handle.pid), peek), Ok(None))
        {
            std::thread::sleep(Duration::from_millis(10));
        }
        send(handle, Signal::KILL);
        let _ = self.wait();
    }
}
