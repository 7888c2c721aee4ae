//! The SQLite file: its schema, and rows that carry their own checksum.

use std::path::Path;
use std::time::Duration;

use rusqlite::{Connection, ErrorCode, OpenFlags, OptionalExtension, TransactionBehavior};

use crate::runtime::memory;

const SCHEMA_VERSION: i64 = 1;
const SCHEMA: &str = "
    CREATE TABLE packs (no INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE pack_numbers (id BLOB PRIMARY KEY, no INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE frames (no INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE runs (no INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE blocks (no INTEGER PRIMARY KEY, data BLOB NOT NULL);
    CREATE TABLE whole (snapshot BLOB PRIMARY KEY, epoch INTEGER NOT NULL) WITHOUT ROWID;
    CREATE TABLE counters (name TEXT PRIMARY KEY, value INTEGER NOT NULL) WITHOUT ROWID;
    INSERT INTO counters VALUES ('frame', 0), ('run', 0), ('epoch', 0);
";
/// A process that is suspended while it writes must not hold up the others for long.
const BUSY_TIMEOUT: Duration = Duration::from_secs(15);
const CHECKSUM_LEN: usize = 8;

pub type IndexResult<T> = Result<T, IndexError>;

/// Why an index cannot be used.
#[derive(Debug, thiserror::Error)]
pub enum IndexError {
    #[error("it is corrupt: {0}")]
    Corrupt(&'static str),
    #[error(transparent)]
    Sqlite(#[from] rusqlite::Error),
}

impl IndexError {
    /// Whether starting again in the same place could help, unlike with a full disk or a busy file.
    pub fn is_corruption(&self) -> bool {
        use ErrorCode::*;
        let Self::Sqlite(error) = self else { return true };
        !matches!(
            error.sqlite_error_code(),
            Some(DatabaseBusy | DatabaseLocked | DiskFull | SystemIoFailure)
        )
    }
}

/// Where an index lives, best first.
#[derive(Clone, Copy)]
pub enum IndexStorage<'a> {
    File(&'a Path),
    Temporary,
    Memory,
}

/// Opens an index, and gives a new one its tables.
pub(super) fn connect(storage: IndexStorage<'_>) -> IndexResult<Connection> {
    // No URI flag: a path is only a path.
    let flags = OpenFlags::SQLITE_OPEN_READ_WRITE
        | OpenFlags::SQLITE_OPEN_CREATE
        | OpenFlags::SQLITE_OPEN_NO_MUTEX;
    let mut db = match storage {
        IndexStorage::File(path) => Connection::open_with_flags(Path::new(".").join(path), flags)?,
        IndexStorage::Temporary => Connection::open_with_flags("", flags)?,
        IndexStorage::Memory => Connection::open_in_memory()?,
    };
    db.busy_timeout(BUSY_TIMEOUT)?;
    db.set_prepared_statement_cache_capacity(32);
    let cache_kib = memory::SQLITE_PAGES >> 10;
    db.execute_batch(&format!("PRAGMA page_size = 8192; PRAGMA cache_size = -{cache_kib};"))?;
    if let IndexStorage::File(_) = storage {
        use_write_ahead_log(&db)?;
    }
    let version =
        |db: &Connection| db.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0));
    if version(&db)? == 0 {
        let transaction = db.transaction_with_behavior(TransactionBehavior::Immediate)?;
        if version(&transaction)? == 0 {
            transaction.execute_batch(SCHEMA)?;
            transaction.pragma_update(None, "user_version", SCHEMA_VERSION)?;
        }
        transaction.commit()?;
    }
    if version(&db)? != SCHEMA_VERSION {
        return Err(IndexError::Corrupt("another version of seqbak wrote it"));
    }
    Ok(db)
}

fn use_write_ahead_log(db: &Connection) -> IndexResult<()> {
    const MOST_TRIES: u32 = 100;
    let switch = || db.execute_batch("PRAGMA journal_mode = WAL; PRAGMA synchronous = NORMAL;");
    let is_busy =
        |error: &rusqlite::Error| error.sqlite_error_code() == Some(ErrorCode::DatabaseBusy);
    // Changing the journal mode does not wait for other processes by itself.
    let mut result = switch();
    for _ in 1..MOST_TRIES {
        if !result.as_ref().is_err_and(is_busy) {
            break;
        }
        db.busy_timeout(Duration::ZERO)?;
        std::thread::sleep(Duration::from_millis(20));
        result = switch();
    }
    result?;
    db.busy_timeout(BUSY_TIMEOUT)?;
    Ok(db.execute_batch("PRAGMA wal_autocheckpoint = 4096;")?)
}

/// Adds `by` to a counter and returns its value before.
pub(super) fn bump(db: &Connection, counter: &str, by: u32) -> IndexResult<u32> {
    let mut update = db
        .prepare_cached("UPDATE counters SET value = value + ?2 WHERE name = ?1 RETURNING value")?;
    let after: i32 = update.query_row((counter, by), |row| row.get(0))?;
    u32::try_from(after)
        .ok()
        .and_then(|after| after.checked_sub(by))
        .ok_or(IndexError::Corrupt("a counter is wrong"))
}

/// A table of numbered blobs. SQLite does not notice a flipped bit, so each blob ends in a checksum.
pub(super) struct Blobs {
    select: &'static str,
    select_all: &'static str,
    insert: &'static str,
    delete: &'static str,
}

macro_rules! blobs {
    ($table:literal) => {
        Blobs {
            select: concat!("SELECT data FROM ", $table, " WHERE no = ?1"),
            select_all: concat!("SELECT no, data FROM ", $table, " ORDER BY no"),
            insert: concat!("INSERT INTO ", $table, " VALUES (?1, ?2)"),
            delete: concat!("DELETE FROM ", $table, " WHERE no >= ?1 AND no < ?2"),
        }
    };
}

pub(super) const PACKS: Blobs = blobs!("packs");
pub(super) const FRAMES: Blobs = blobs!("frames");
pub(super) const RUNS: Blobs = blobs!("runs");
pub(super) const BLOCKS: Blobs = blobs!("blocks");

fn checksum(no: i64, data: &[u8]) -> [u8; CHECKSUM_LEN] {
    let mut sum = [0; CHECKSUM_LEN];
    blake3::Hasher::new().update(data).update(&no.to_le_bytes()).finalize_xof().fill(&mut sum);
    sum
}

fn verified(no: i64, mut blob: Vec<u8>) -> IndexResult<Vec<u8>> {
    match blob.split_last_chunk() {
        Some((data, sum)) if checksum(no, data) == *sum => blob.truncate(data.len()),
        _ => return Err(IndexError::Corrupt("a row does not match its checksum")),
    }
    Ok(blob)
}

impl Blobs {
    pub fn get(&self, db: &Connection, no: i64) -> IndexResult<Option<Vec<u8>>> {
        let blob = db.prepare_cached(self.select)?.query_row([no], |row| row.get(0)).optional()?;
        blob.map(|blob| verified(no, blob)).transpose()
    }

    pub fn all<T>(
        &self,
        db: &Connection,
        parse: impl Fn(i64, &[u8]) -> IndexResult<T>,
    ) -> IndexResult<Vec<T>> {
        let mut select = db.prepare_cached(self.select_all)?;
        let rows = select.query_map([], |row| Ok((row.get(0)?, row.get(1)?)))?;
        rows.map(|row| {
            row.map_err(IndexError::from).and_then(|(no, blob)| parse(no, &verified(no, blob)?))
        })
        .collect()
    }

    pub fn put(&self, db: &Connection, no: i64, mut data: Vec<u8>) -> IndexResult<()> {
        data.extend(checksum(no, &data));
        db.prepare_cached(self.insert)?.execute((no, data))?;
        Ok(())
    }

    pub fn delete(&self, db: &Connection, from: i64, count: i64) -> IndexResult<()> {
        db.prepare_cached(self.delete)?.execute((from, from + count))?;
        Ok(())
    }
}
