//! The file which marks a repository as one that untrusted hosts add to, and the times at which
//! their snapshots arrived.

use foldhash::HashMap;
use jiff::Timestamp;

use super::{Repository, SnapshotId};
use crate::common::Time;
use crate::error::Result;
use crate::store::{FileKind, StoreErrorKind};

pub const APPEND_ONLY_MARKER: &str = "append-only";

/// The content of the marker. It has its own time, since copying the repository may re-date the file.
pub fn append_only_marker(since: Time) -> String {
    let since = Time { nanoseconds: 0, ..since };
    format!(
        "{since}\nSince then, `seqbak serve --append-only` has let clients add snapshots here.\n"
    )
}

/// Which clock dates the snapshots for retention.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Clock {
    /// The date in the snapshot, which is whatever its host said.
    Snapshot,
    /// When the store received the snapshot's file.
    Store,
}

/// When each snapshot arrived, by the store's clock.
pub struct Arrivals {
    seconds: HashMap<SnapshotId, i64>,
    /// Until then only trusted hosts wrote to the repository.
    untrusted_since: Option<Time>,
}

impl Arrivals {
    /// It is `None` if the store does not tell, or has only the snapshot's second copy.
    pub fn of(&self, id: SnapshotId) -> Option<Time> {
        Some(Time { seconds: *self.seconds.get(&id)?, nanoseconds: 0 })
    }

    /// Whether a snapshot was there before the repository became append-only.
    pub fn is_trusted(&self, id: SnapshotId) -> bool {
        self.of(id).zip(self.untrusted_since).is_some_and(|(arrival, since)| arrival < since)
    }
}

fn time_in_marker(marker: &[u8]) -> Option<Time> {
    let first_line = str::from_utf8(marker).ok()?.lines().next()?;
    first_line.trim().parse::<Timestamp>().ok().map(Time::from)
}

impl Repository {
    /// The snapshots' arrivals, if retention is to go by those. Unless a `clock` is chosen, it does
    /// in a repository that has the marker.
    pub fn arrivals(&self, clock: Option<Clock>) -> Result<Option<Arrivals>> {
        if clock == Some(Clock::Snapshot) {
            return Ok(None);
        }
        let marker = match self.store.get(FileKind::Top, APPEND_ONLY_MARKER, 0, 1024) {
            Ok(marker) => marker,
            Err(error) if error.kind != StoreErrorKind::NotFound => return Err(error.into()),
            Err(_) if clock.is_none() => return Ok(None),
            Err(_) => Vec::new(),
        };
        let listed = self.store.list(FileKind::Snapshot)?;
        let mut seconds: HashMap<SnapshotId, i64> = listed
            .iter()
            .filter_map(|file| Some((SnapshotId::parse(&file.name)?, file.modified?)))
            .collect();
        // One that has come back has a new file. No client can write these records.
        let records = self.forgotten_records()?;
        seconds.extend(records.iter().filter_map(|record| Some((record.id, record.arrived?))));
        Ok(Some(Arrivals { seconds, untrusted_since: time_in_marker(&marker) }))
    }
}
