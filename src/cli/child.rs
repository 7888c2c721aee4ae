//! The commands that we start. None outlives a run that failed or was interrupted.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, getpgrp, kill_process, kill_process_group, waitid,
};
use rustix::termios::tcgetpgrp;

use seqbak::internal::lock;

use super::relay::Relay;

/// How long a child has between SIGTERM and SIGKILL, once its time is up.
pub const TIME_TO_END: Duration = Duration::from_secs(5);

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
    with_script(Command::new("/bin/sh"), script)
}

/// The same, but it fails as soon as any of its commands does, even within a pipe.
pub fn strict_shell(script: impl AsRef<OsStr>) -> Command {
    // Debian's `sh` has no `pipefail`, and systems without bash have one that does.
    let mut shells = ["/bin/bash", "/usr/bin/bash"].into_iter();
    let mut command = Command::new(shells.find(|it| Path::new(it).exists()).unwrap_or("/bin/sh"));
    command.args(["-e", "-o", "pipefail"]);
    with_script(command, script)
}

fn with_script(mut command: Command, script: impl AsRef<OsStr>) -> Command {
    command.arg("-c").arg(script);
    // Our standard input may be the data to back up.
    if !io::stdin().is_terminal() {
        command.stdin(Stdio::null());
    }
    command
}

/// A thread that stops a child which takes too long.
struct Watchdog {
    /// Dropping it tells that the child has ended.
    ended: mpsc::Sender<()>,
    /// It returns whether the time was up.
    thread: JoinHandle<bool>,
}

impl Watchdog {
    fn start(child: ChildHandle, limit: Duration) -> io::Result<Self> {
        let (ended, has_ended) = mpsc::channel();
        let thread = thread::Builder::new().spawn(move || {
            if has_ended.recv_timeout(limit) != Err(RecvTimeoutError::Timeout) {
                return false;
            }
            send(child, Signal::TERM);
            let _ = has_ended.recv_timeout(TIME_TO_END);
            send(child, Signal::KILL);
            true
        })?;
        Ok(Self { ended, thread })
    }

    /// Call it before the child is reaped, since its id could then be another's.
    fn dismiss(self) -> bool {
        drop(self.ended);
        self.thread.join().unwrap_or(false)
    }
}

/// A child process. It is stopped when dropped, unless it has been waited for.
pub struct Running {
    pub child: Child,
    handle: Option<ChildHandle>,
    relay: Option<Relay>,
    watchdog: Option<Watchdog>,
    /// Whether it was stopped for taking too long. It is known once it has been waited for.
    pub has_timed_out: bool,
    /// Whether something that it printed to the log was lost. It is known once it has been waited for.
    pub has_lost_output: bool,
}

impl Running {
    /// Starts a child that is part of the work, and whose standard output the caller reads.
    pub fn start(command: &mut Command, limit: Option<Duration>) -> io::Result<Self> {
        let (relay, input) = Relay::start().unzip();
        if let Some(input) = input {
            command.stderr(input);
        }
        Self::spawn(Duty::Work, command, relay, limit)
    }

    /// Starts a hook. All that it prints goes to standard error, since our own result may follow.
    pub fn start_hook(
        duty: Duty,
        command: &mut Command,
        limit: Option<Duration>,
    ) -> io::Result<Self> {
        let (relay, input) = Relay::start().unzip();
        match input {
            Some(input) => command.stdout(input.try_clone()?).stderr(input),
            None => command.stdout(io::stderr()),
        };
        Self::spawn(duty, command, relay, limit)
    }

    fn spawn(
        duty: Duty,
        command: &mut Command,
        relay: Option<Relay>,
        limit: Option<Duration>,
    ) -> io::Result<Self> {
        // A time limit must reach all of a pipeline.
        let leads_group = limit.is_some() || gets_own_group(duty);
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
        drop(children);
        let mut running = Self {
            child,
            handle: Some(handle),
            relay,
            watchdog: None,
            has_timed_out: false,
            has_lost_output: false,
        };
        running.watchdog = limit.map(|limit| Watchdog::start(handle, limit)).transpose()?;
        Ok(running)
    }

    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        if let Some(handle) = self.handle.take() {
            // It leaves the list before it is reaped, so its id is never signalled after reuse.
            let _ = rustix::io::retry_on_intr(|| {
                waitid(WaitId::Pid(handle.pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)
            });
            self.has_timed_out = self.watchdog.take().is_some_and(Watchdog::dismiss);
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
