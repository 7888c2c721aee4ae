//! The commands that we start. None outlives a run that failed or was interrupted.

use std::ffi::OsStr;
use std::io::{self, IsTerminal};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;
use std::time::{Duration, Instant};

use rustix::process::{
    Pid, Signal, WaitId, WaitIdOptions, kill_process, kill_process_group, waitid,
};

use seqbak::internal::lock;

/// What is needed to signal a child.
#[derive(Clone, Copy, PartialEq, Eq)]
struct ChildHandle {
    pid: Pid,
    /// Whether it leads a process group, all of which then gets the signal.
    leads_group: bool,
}

static RUNNING: Mutex<Vec<ChildHandle>> = Mutex::new(Vec::new());

fn send(ChildHandle { pid, leads_group }: ChildHandle, signal: Signal) {
    // It may have ended by itself.
    let _ = if leads_group { kill_process_group(pid, signal) } else { kill_process(pid, signal) };
}

/// Asks all running children to end.
pub fn stop_all() {
    for &child in lock(&RUNNING).iter() {
        send(child, Signal::TERM);
    }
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
}

impl Running {
    pub fn start(command: &mut Command) -> io::Result<Self> {
        // In a group of its own, all of a pipeline can be stopped; but it could not use a terminal.
        let leads_group = std::fs::File::open("/dev/tty").is_err();
        if leads_group {
            command.process_group(0);
        }

        let mut running = lock(&RUNNING);
        let child = command.spawn()?;
        let handle = ChildHandle { pid: Pid::from_child(&child), leads_group };
        running.push(handle);
        Ok(Self { child, handle: Some(handle) })
    }

    pub fn wait(&mut self) -> io::Result<ExitStatus> {
        if let Some(handle) = self.handle.take() {
            // It leaves the list before it is reaped, so its id is never signalled after reuse.
            let _ = rustix::io::retry_on_intr(|| {
                waitid(WaitId::Pid(handle.pid), WaitIdOptions::EXITED | WaitIdOptions::NOWAIT)
            });
            lock(&RUNNING).retain(|other| *other != handle);
        }
        self.child.wait()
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
