//! Finds the snapshots that cannot be restored whole, and the paths in them that damage affects.

use std::io::{self, Read, Seek, SeekFrom, Write};
use std::ops::Range;
use std::sync::Mutex;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tempfile::SpooledTempFile;

use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::repo::{DamagedPack, Repository, SnapshotId, record};
use crate::runtime::memory;
use crate::runtime::parallel::lock;
use crate::snapshot::{SnapshotFile, Unpacked};
use crate::usage::UsageScan;

/// For each snapshot, all affected paths are counted and this many are listed.
const LISTED_PATHS: usize = 1000;

/// A path that cannot be restored whole.
#[derive(Debug, Serialize, Deserialize)]
pub struct AffectedPath {
    pub path: ByteString,
    pub reason: String,
}

/// A snapshot that cannot be restored whole.
#[derive(Debug)]
pub struct AffectedSnapshot {
    pub id: SnapshotId,
    pub time: Time,
    /// How many of its paths are affected.
    pub count: u64,
    /// Where the list of the first of them is kept.
    list: Range<u64>,
}

/// The affected snapshots. One lost pack can hit thousands of paths in each of thousands of them,
/// so their lists of paths are kept packed, and are read one at a time.
#[derive(Debug)]
pub struct Affected {
    pub snapshots: Vec<AffectedSnapshot>,
    lists: Mutex<SpooledTempFile>,
}

impl Default for Affected {
    fn default() -> Self {
        Self {
            snapshots: Vec::new(),
            lists: Mutex::new(SpooledTempFile::new(memory::AFFECTED_PATHS)),
        }
    }
}

impl Affected {
    /// Walks `snapshots`, taking the bad frames of the `damaged_packs`, and the `bad_files`, for lost.
    pub(super) fn find(
        repository: &Repository,
        snapshots: &[SnapshotFile],
        damaged_packs: &[DamagedPack],
        bad_files: HashMap<Unpacked, Error>,
    ) -> Result<Self> {
        let mut usage = UsageScan::around(repository, damaged_packs)?;
        usage.distrust(bad_files);
        let mut affected = Self::default();
        for snapshot in snapshots {
            let mut count = 0;
            let mut paths = Vec::new();
            usage.visit(&snapshot.root, |path, error| {
                count += 1;
                if paths.len() < LISTED_PATHS {
                    paths.push(AffectedPath { path: path.into(), reason: error.to_string() });
                }
                Ok(())
            })?;
            if count > 0 {
                let list = affected.keep(&record::encode(&paths)?);
                let list = list.map_err(Error::cannot("keep the list of affected paths"))?;
                affected.snapshots.push(AffectedSnapshot {
                    id: snapshot.id,
                    time: snapshot.time,
                    count,
                    list,
                });
            }
        }
        Ok(affected)
    }

    fn keep(&mut self, list: &[u8]) -> io::Result<Range<u64>> {
        let mut lists = lock(&self.lists);
        let start = lists.seek(SeekFrom::End(0))?;
        lists.write_all(&zstd::bulk::compress(list, 1)?)?;
        Ok(start..lists.stream_position()?)
    }

    /// The first of the affected paths of one of these snapshots.
    pub fn paths(&self, snapshot: &AffectedSnapshot) -> Result<Vec<AffectedPath>> {
        let Range { start, end } = snapshot.list;
        let lists = &mut *lock(&self.lists);
        let list = lists
            .seek(SeekFrom::Start(start))
            .and_then(|_| zstd::decode_all(lists.take(end - start)));
        record::decode(&list.map_err(Error::cannot("read the list of affected paths"))?)
    }

    pub fn is_empty(&self) -> bool {
        self.snapshots.is_empty()
    }
}
