//! When `check` last read each pack whole, so that nightly subsets reach all packs in turn.
//!
//! The file has a line for each pack: its id, `read` or `seen`, and a time as seconds and nanoseconds.

use std::fmt::Write as _;
use std::fs;
use std::io::{self, Write as _};
use std::path::PathBuf;

use foldhash::HashMap;

use crate::common::Time;
use crate::repo::PackId;

const READ: &str = "read";
const SEEN: &str = "seen";

#[derive(Clone, Copy)]
struct Wait {
    /// When the pack was last read or, if it never was, when a check first saw it. So a new pack
    /// joins the end of the queue, and cannot keep the old ones from their turn.
    since: Time,
    was_read: bool,
}

/// How long each pack has waited for a check.
pub struct ReadLog {
    /// `None` without a cache. Every pack then counts as new.
    file: Option<PathBuf>,
    waits: HashMap<PackId, Wait>,
}

fn parse_line(line: &str) -> Option<(PackId, Wait)> {
    let [id, state, seconds, nanoseconds] = line.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let since = Time { seconds: seconds.parse().ok()?, nanoseconds: nanoseconds.parse().ok()? };
    Some((PackId::parse(id)?, Wait { since, was_read: state == READ }))
}

impl ReadLog {
    /// The log of just these packs. A line that makes no sense counts as missing.
    pub fn load(file: Option<PathBuf>, packs: impl Iterator<Item = PackId>) -> Self {
        let text = file.as_ref().and_then(|file| fs::read_to_string(file).ok()).unwrap_or_default();
        let logged: HashMap<PackId, Wait> = text.lines().filter_map(parse_line).collect();
        let now = Time::now();
        let wait_of = |id| match logged.get(&id) {
            // A time from a clock that ran ahead would put the pack's turn off until then.
            Some(wait) if wait.since <= now => (id, *wait),
            _ => (id, Wait { since: now, was_read: false }),
        };
        Self { file, waits: packs.map(wait_of).collect() }
    }

    pub fn waiting_since(&self, id: PackId) -> Option<Time> {
        Some(self.waits.get(&id)?.since)
    }

    pub fn note_read(&mut self, id: PackId, time: Time) {
        if let Some(wait) = self.waits.get_mut(&id) {
            *wait = Wait { since: time, was_read: true };
        }
    }

    /// The earliest of the times at which packs were last read.
    pub fn oldest_read(&self) -> Option<Time> {
        self.waits.values().filter(|wait| wait.was_read).map(|wait| wait.since).min()
    }

    pub fn never_read(&self) -> usize {
        self.waits.values().filter(|wait| !wait.was_read).count()
    }

    pub fn save(&self) -> io::Result<()> {
        let Some(file) = &self.file else { return Err(io::Error::other("there is no cache")) };
        let mut text = String::new();
        for (id, Wait { since, was_read }) in &self.waits {
            let state = if *was_read { READ } else { SEEN };
            let _ = writeln!(text, "{id} {state} {} {}", since.seconds, since.nanoseconds);
        }
        let mut new_file = tempfile::NamedTempFile::new_in(file.parent().unwrap_or(file))?;
        new_file.write_all(text.as_bytes())?;
        new_file.persist(file)?;
        Ok(())
    }
}
