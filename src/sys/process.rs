//! What the kernel tells of this process, of others, and of the machine.

use std::path::PathBuf;
use std::{fmt, fs};

use nix::sys::resource::{UsageWho, getrusage};

const CAP_SYS_ADMIN: i32 = 21;
/// The kernel gives the machine's own user namespace this fixed number.
const FIRST_USER_NAMESPACE: &str = "user:[4026531837]";

/// What `/proc` says of a process.
pub struct ProcessStatus {
    pub pid: u32,
    pub has_ended: bool,
    /// In clock ticks since the boot.
    pub started: u64,
}

/// `process` is an id, or `self`.
pub fn process_status(process: impl fmt::Display) -> Option<ProcessStatus> {
    // Positions among the fields that follow the command's name.
    const STATE: usize = 0;
    const START_TIME: usize = 19;
    let stat =
        String::from_utf8_lossy(&fs::read(format!("/proc/{process}/stat")).ok()?).into_owned();
    // The command's name, in brackets, may hold anything.
    let (_, after_name) = stat.rsplit_once(") ")?;
    let fields: Vec<&str> = after_name.split(' ').collect();
    Some(ProcessStatus {
        pid: stat.split(' ').next()?.parse().ok()?,
        has_ended: matches!(*fields.get(STATE)?, "Z" | "X"),
        started: fields.get(START_TIME)?.parse().ok()?,
    })
}

pub fn boot_time() -> Option<i64> {
    fs::read_to_string("/proc/stat")
        .ok()?
        .lines()
        .find_map(|line| line.strip_prefix("btime ")?.parse().ok())
}

pub fn boot_id() -> Option<Vec<u8>> {
    fs::read("/proc/sys/kernel/random/boot_id").ok()
}

pub fn machine_id() -> Option<Vec<u8>> {
    fs::read("/etc/machine-id").ok()
}

/// The name of this process's namespace of one kind, such as `pid`, if the kernel has that kind.
pub fn namespace(kind: &str) -> Option<PathBuf> {
    fs::read_link(format!("/proc/self/ns/{kind}")).ok()
}

pub fn is_in_user_namespace() -> bool {
    namespace("user").is_some_and(|name| name.as_os_str() != FIRST_USER_NAMESPACE)
}

/// How the ids of users, and then those of groups, are mapped into this process's namespace.
pub fn id_maps() -> String {
    let users = fs::read_to_string("/proc/self/uid_map").unwrap_or_default();
    let groups = fs::read_to_string("/proc/self/gid_map").unwrap_or_default();
    format!("{users};{groups}")
}

/// Whether a bit is set in one of the masks of this process's status.
fn status_has_bit(mask_name: &str, bit: i32) -> Option<bool> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let mask = status.lines().find_map(|line| line.strip_prefix(mask_name))?;
    Some(u64::from_str_radix(mask.trim(), 16).ok()? >> bit & 1 == 1)
}

pub fn has_admin_capability() -> Option<bool> {
    status_has_bit("CapEff:", CAP_SYS_ADMIN)
}

pub fn ignores_signal(signal: i32) -> Option<bool> {
    status_has_bit("SigIgn:", signal - 1)
}

/// How often this thread has gone to sleep.
pub fn sleep_count() -> Option<i64> {
    getrusage(UsageWho::RUSAGE_THREAD).ok().map(|usage| usage.voluntary_context_switches())
}
