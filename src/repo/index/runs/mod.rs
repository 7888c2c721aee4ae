//! The map from the prefixes of chunk ids to frames, as a few sorted runs that are merged as they grow.
//!
//! One B-tree of random keys would dirty a page for every new chunk once it is large. Runs are only
//! ever written from end to end, so the cost per chunk stays nearly flat.

mod filter;
mod finder;
mod merge;
mod run;
#[cfg(test)]
mod tests;

pub(super) use finder::Finder;
use merge::{ReadBuckets, merge};
pub(super) use run::Key;
use run::{Run, RunWriter};
use rusqlite::Connection;

use super::db::IndexResult;

/// Adds keys, inside a write transaction. Each run stays over twice the size of the next.
pub(super) fn add(db: &Connection, new_keys: Vec<Key>) -> IndexResult<()> {
    let runs = Run::all(db)?;
    let mut first_to_merge = runs.len();
    let mut merged_keys = new_keys.len() as u64;
    while first_to_merge > 0 && runs[first_to_merge - 1].keys <= 2 * merged_keys {
        first_to_merge -= 1;
        merged_keys += runs[first_to_merge].keys;
    }
    rewrite(db, &runs[first_to_merge..], new_keys, |_| true)
}

/// Drops the keys of frames that are gone, inside a write transaction.
pub(super) fn compact(db: &Connection, frame_exists: impl Fn(u32) -> bool) -> IndexResult<()> {
    rewrite(db, &Run::all(db)?, Vec::new(), frame_exists)
}

/// How many keys there are, those of frames that are gone included.
pub(super) fn count(db: &Connection) -> IndexResult<u64> {
    Ok(Run::all(db)?.iter().map(|run| run.keys).sum())
}

/// Visits every key in order, inside a read transaction.
pub(super) fn scan(db: &Connection, visit: impl FnMut(Key) -> IndexResult<()>) -> IndexResult<()> {
    merge(db, &Run::all(db)?, Vec::new(), ReadBuckets::Keep, visit)
}

/// Replaces `runs` with one run that also holds `new_keys`.
fn rewrite(
    db: &Connection,
    runs: &[Run],
    mut new_keys: Vec<Key>,
    keeps_frame: impl Fn(u32) -> bool,
) -> IndexResult<()> {
    new_keys.sort_unstable();
    let old_keys: u64 = runs.iter().map(|run| run.keys).sum();
    let mut writer = RunWriter::new(db, old_keys + new_keys.len() as u64)?;
    merge(db, runs, new_keys, ReadBuckets::Delete, |key| {
        if keeps_frame(key.frame) { writer.push(key) } else { Ok(()) }
    })?;
    for run in runs {
        run.delete(db)?;
    }
    writer.finish()
}
