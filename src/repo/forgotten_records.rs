//! The files of snapshots that `forget` has removed. Each has the snapshot's own bytes, so that it can
//! come back under its id, and all else is in its name.

use super::read::reread::read_range;
use super::{Repository, SmallFile, SnapshotId, content_name};
use crate::common::Time;
use crate::error::{Result, damaged};
use crate::store::FileKind;

/// Stands for a time of arrival that the store did not tell.
const UNKNOWN: &str = "unknown";

/// The file `forgotten/ID_FORGOTTEN_ARRIVED`. It stays when its snapshot comes back, to tell when that
/// first arrived.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct ForgottenRecord {
    /// It is the same for all snapshots of one `forget`.
    pub forgotten: Time,
    pub id: SnapshotId,
    /// In seconds, by the store's clock.
    pub arrived: Option<i64>,
}

impl ForgottenRecord {
    pub(super) fn name(&self) -> String {
        let arrived = self.arrived.map_or(UNKNOWN.to_owned(), |seconds| seconds.to_string());
        format!("{}_{}_{arrived}", self.id, self.forgotten.as_nanoseconds())
    }

    pub fn parse(name: &str) -> Option<Self> {
        let [id, forgotten, arrived] = name.split('_').collect::<Vec<_>>()[..] else { return None };
        let forgotten: i64 = forgotten.parse().ok()?;
        let record = Self {
            forgotten: Time::from_nanoseconds(forgotten.into()),
            id: SnapshotId::parse(id)?,
            arrived: arrived.parse().ok(),
        };
        (record.name() == name).then_some(record)
    }
}

impl Repository {
    /// In the order in which they were forgotten. List them after the snapshots: a record is written
    /// before its snapshot is deleted.
    pub fn forgotten_records(&self) -> Result<Vec<ForgottenRecord>> {
        let files = self.store.list(FileKind::Forgotten)?;
        let mut records: Vec<ForgottenRecord> =
            files.iter().filter_map(|file| ForgottenRecord::parse(&file.name)).collect();
        records.sort();
        Ok(records)
    }

    /// The bytes that the snapshot's file had.
    pub fn read_forgotten(&self, record: ForgottenRecord) -> Result<Vec<u8>> {
        let most = SmallFile::LARGEST_SNAPSHOT;
        let file = read_range(&*self.store, FileKind::Forgotten, &record.name(), 0, most)?;
        if content_name(&file) != record.id.0 {
            return damaged("its content does not match its name");
        }
        Ok(file)
    }
}
