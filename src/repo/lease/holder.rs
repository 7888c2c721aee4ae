//! Who holds a lease, as its file name tells, and whether that process still lives.

use std::fmt;
use std::sync::LazyLock;

use rustix::io::Errno;
use rustix::process::{Pid, test_kill_process};

use crate::repo::content_name;
use crate::sys::process::{boot_id, boot_time, machine_id, namespace, process_status};

/// The process that holds a lease.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Holder {
    /// Stays the same across reboots; 0 if unknown.
    pub machine: u64,
    /// One boot and one namespace, within which `pid` and `started` name a process; 0 if unknown.
    pub boot: u64,
    pub pid: u32,
    /// In clock ticks since the boot.
    pub started: u64,
}

/// Whether the holder of a lease still runs.
pub(super) enum Liveness {
    Alive,
    Dead,
    /// It is on another machine, so only its renewals can tell.
    Unknown,
}

pub fn host_name() -> Vec<u8> {
    rustix::system::uname().nodename().to_bytes().to_vec()
}

/// A digest of `id` and `more`, or 0 if the id says nothing.
fn fingerprint(id: Option<Vec<u8>>, more: &[u8]) -> u64 {
    let Some(content) = id.filter(|content| content.len() > 16) else { return 0 };
    u64::from_le_bytes(
        content_name(&[b"seqbak lease", &content[..], more].concat()).as_chunks().0[0],
    )
}

pub(super) static THIS_PROCESS: LazyLock<Holder> = LazyLock::new(|| {
    let pid = std::process::id();
    // A `/proc` that belongs to another namespace would tell of other processes.
    let status = process_status("self").filter(|status| status.pid == pid);
    let namespaces = ["pid", "time"].map(namespace);
    let boot = fingerprint(boot_id(), format!("{namespaces:?}").as_bytes());
    Holder {
        machine: fingerprint(machine_id(), &host_name()),
        boot: if status.is_some() && namespaces[0].is_some() { boot } else { 0 },
        pid,
        started: status.map_or(0, |status| status.started),
    }
});

impl Holder {
    /// Whether the holder still runs. `renewed` is the time of its last sign of life.
    pub fn liveness(&self, renewed: i64) -> Liveness {
        let here = &*THIS_PROCESS;
        if self.boot != here.boot || self.boot == 0 {
            let rebooted = self.machine == here.machine
                && self.machine != 0
                && boot_time().is_some_and(|boot| renewed < boot);
            return if rebooted { Liveness::Dead } else { Liveness::Unknown };
        }
        match (process_status(self.pid), i32::try_from(self.pid).ok().and_then(Pid::from_raw)) {
            (Some(status), _) if !status.has_ended && status.started == self.started => {
                Liveness::Alive
            }
            (Some(_), _) | (_, None) => Liveness::Dead,
            (None, Some(pid)) if test_kill_process(pid) == Err(Errno::SRCH) => Liveness::Dead,
            // `/proc` may hide other users' processes.
            (None, Some(_)) => Liveness::Unknown,
        }
    }

    pub fn parse(text: &str) -> Option<Self> {
        let [machine, boot, pid, started] = text.split('-').collect::<Vec<_>>()[..] else {
            return None;
        };
        let hex = |digits| u64::from_str_radix(digits, 16).ok();
        Some(Self {
            machine: hex(machine)?,
            boot: hex(boot)?,
            pid: pid.parse().ok()?,
            started: started.parse().ok()?,
        })
    }
}

impl fmt::Display for Holder {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:016x}-{:016x}-{}-{}", self.machine, self.boot, self.pid, self.started)
    }
}
