//! The map from short keys to frames, as a few sorted runs that are merged as they grow.
//!
//! One B-tree of random keys would dirty a page for every new chunk once it is large. Runs are only
//! ever written from end to end, so the cost per chunk stays nearly flat.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use rusqlite::Connection;

use super::db::{BLOCKS, IndexError, IndexResult, RUNS, bump};
use super::filter::{self, BLOCK_LEN, Block};

/// The first eight bytes of a chunk id, and the number of a frame that holds it.
pub(super) type Key = (u64, u32);

const KEY_LEN: usize = 12;
const KEYS_PER_BUCKET: u64 = 192;
/// A run's rows in `blocks`: its buckets from 0, and the pieces of its filter from here.
const FILTER_ROWS: i64 = 1 << 31;
const BLOCKS_PER_PIECE: usize = 1 << 13;
/// All filters in memory together. A run whose filter does not fit is asked in SQLite.
const FILTER_BUDGET: u64 = 48 << 20;
const MISSING: IndexError = IndexError::Corrupt("a block of keys is missing");

#[derive(Clone, Copy, PartialEq, Eq)]
struct Run {
    no: i64,
    keys: u64,
    buckets: u64,
    filter_blocks: u64,
}

impl Run {
    fn all(db: &Connection) -> IndexResult<Vec<Self>> {
        RUNS.all(db, |no, data| {
            match data.as_chunks().0.iter().copied().map(u64::from_le_bytes).collect::<Vec<_>>()[..]
            {
                [keys, buckets, filter_blocks] => Ok(Self { no, keys, buckets, filter_blocks }),
                _ => Err(IndexError::Corrupt("a run is malformed")),
            }
        })
    }

    fn row(&self, offset: i64) -> i64 {
        (self.no << 32) + offset
    }

    fn bucket(&self, db: &Connection, bucket: usize) -> IndexResult<Option<Vec<Key>>> {
        let parse = |&[a, b, c, d, e, f, g, h, frame @ ..]: &[u8; KEY_LEN]| {
            (u64::from_le_bytes([a, b, c, d, e, f, g, h]), u32::from_le_bytes(frame))
        };
        Ok(BLOCKS
            .get(db, self.row(bucket as i64))?
            .map(|data| data.as_chunks().0.iter().map(parse).collect()))
    }

    fn load_filter(&self, db: &Connection) -> IndexResult<Vec<Block>> {
        let mut filter = Vec::with_capacity(self.filter_blocks as usize);
        for piece in 0..self.filter_blocks.div_ceil(BLOCKS_PER_PIECE as u64) {
            let data = BLOCKS.get(db, self.row(FILTER_ROWS + piece as i64))?.ok_or(MISSING)?;
            filter.extend_from_slice(data.as_chunks().0);
        }
        Ok(filter)
    }
}

/// Visits the keys of `runs` and `fresh` in order. With `consume`, each bucket is deleted once read,
/// so that a merge reuses its pages.
fn merge(
    db: &Connection,
    runs: &[Run],
    fresh: Vec<Key>,
    consume: bool,
    mut visit: impl FnMut(Key) -> IndexResult<()>,
) -> IndexResult<()> {
    let mut sources: Vec<(std::vec::IntoIter<Key>, usize)> = vec![Default::default(); runs.len()];
    sources.push((fresh.into_iter(), 0));
    let mut next = |source: usize| -> IndexResult<Option<Reverse<(Key, usize)>>> {
        let (keys, bucket) = &mut sources[source];
        loop {
            if let Some(key) = keys.next() {
                return Ok(Some(Reverse((key, source))));
            }
            let Some(run) = runs.get(source).filter(|run| (*bucket as u64) < run.buckets) else {
                return Ok(None);
            };
            *keys = run.bucket(db, *bucket)?.ok_or(MISSING)?.into_iter();
            if consume {
                BLOCKS.delete(db, run.row(*bucket as i64), 1)?;
            }
            *bucket += 1;
        }
    };
    let mut heads = BinaryHeap::new();
    for source in 0..=runs.len() {
        heads.extend(next(source)?);
    }
    while let Some(mut head) = heads.peek_mut() {
        let Reverse((key, source)) = *head;
        visit(key)?;
        match next(source)? {
            Some(following) => *head = following,
            None => drop(std::collections::binary_heap::PeekMut::pop(head)),
        }
    }
    Ok(())
}

/// Writes one run from keys that come in order.
struct RunWriter<'a> {
    db: &'a Connection,
    run: Run,
    bucket: (usize, Vec<u8>),
    piece: (usize, Vec<Block>),
}

impl<'a> RunWriter<'a> {
    fn new(db: &'a Connection, at_most: u64) -> IndexResult<Self> {
        let filter_blocks = Some(filter::blocks_for(at_most))
            .filter(|blocks| blocks * BLOCK_LEN as u64 <= FILTER_BUDGET);
        let run = Run {
            no: bump(db, "run", 1)?.into(),
            keys: 0,
            buckets: at_most.div_ceil(KEYS_PER_BUCKET).max(1),
            filter_blocks: filter_blocks.unwrap_or(0),
        };
        let piece = vec![Block::default(); BLOCKS_PER_PIECE.min(run.filter_blocks as usize)];
        Ok(Self { db, run, bucket: (0, Vec::new()), piece: (0, piece) })
    }

    fn write_before(&mut self, bucket: usize, piece: usize) -> IndexResult<()> {
        while self.bucket.0 < bucket {
            let keys = std::mem::replace(
                &mut self.bucket.1,
                Vec::with_capacity(2 * KEYS_PER_BUCKET as usize * KEY_LEN),
            );
            BLOCKS.put(self.db, self.run.row(self.bucket.0 as i64), keys)?;
            self.bucket.0 += 1;
        }
        while self.piece.0 < piece {
            let len = BLOCKS_PER_PIECE
                .min(self.run.filter_blocks as usize - self.piece.0 * BLOCKS_PER_PIECE);
            BLOCKS.put(
                self.db,
                self.run.row(FILTER_ROWS + self.piece.0 as i64),
                self.piece.1[..len].concat(),
            )?;
            self.piece.1.fill(Block::default());
            self.piece.0 += 1;
        }
        Ok(())
    }

    fn push(&mut self, (key, frame): Key) -> IndexResult<()> {
        let block = filter::block_of(key, self.run.filter_blocks);
        self.write_before(filter::block_of(key, self.run.buckets), block / BLOCKS_PER_PIECE)?;
        self.bucket.1.extend(key.to_le_bytes());
        self.bucket.1.extend(frame.to_le_bytes());
        if let Some(block) = self.piece.1.get_mut(block % BLOCKS_PER_PIECE) {
            filter::insert(block, key);
        }
        self.run.keys += 1;
        Ok(())
    }

    fn finish(mut self) -> IndexResult<()> {
        let Run { no, keys, buckets, filter_blocks } = self.run;
        self.write_before(buckets as usize, (filter_blocks as usize).div_ceil(BLOCKS_PER_PIECE))?;
        RUNS.put(self.db, no, [keys, buckets, filter_blocks].map(u64::to_le_bytes).concat())
    }
}

/// Replaces the `merged` runs with one that also holds `fresh`.
fn rewrite(
    db: &Connection,
    merged: &[Run],
    mut fresh: Vec<Key>,
    keep: impl Fn(u32) -> bool,
) -> IndexResult<()> {
    fresh.sort_unstable();
    let mut writer =
        RunWriter::new(db, fresh.len() as u64 + merged.iter().map(|run| run.keys).sum::<u64>())?;
    merge(db, merged, fresh, true, |key| if keep(key.1) { writer.push(key) } else { Ok(()) })?;
    for run in merged {
        RUNS.delete(db, run.no, 1)?;
        BLOCKS.delete(db, run.row(0), 1 << 32)?;
    }
    writer.finish()
}

/// Adds keys, inside a write transaction. Each run stays over twice the size of the next.
pub(super) fn add(db: &Connection, fresh: Vec<Key>) -> IndexResult<()> {
    let runs = Run::all(db)?;
    let (mut first, mut total) = (runs.len(), fresh.len() as u64);
    while first > 0 && runs[first - 1].keys <= 2 * total {
        first -= 1;
        total += runs[first].keys;
    }
    rewrite(db, &runs[first..], fresh, |_| true)
}

/// Drops the keys of frames that are gone, inside a write transaction.
pub(super) fn compact(db: &Connection, frame_exists: impl Fn(u32) -> bool) -> IndexResult<()> {
    rewrite(db, &Run::all(db)?, Vec::new(), frame_exists)
}

pub(super) fn count(db: &Connection) -> IndexResult<u64> {
    Ok(Run::all(db)?.iter().map(|run| run.keys).sum())
}

/// Visits every key in order, inside a read transaction.
pub(super) fn scan(db: &Connection, visit: impl FnMut(Key) -> IndexResult<()>) -> IndexResult<()> {
    merge(db, &Run::all(db)?, Vec::new(), false, visit)
}

/// This process's view of the runs, with their filters. An empty filter is one that is not loaded.
#[derive(Default)]
pub(super) struct Finder {
    runs: Vec<(Run, Vec<Block>)>,
    current: bool,
}

impl Finder {
    pub fn invalidate(&mut self) {
        self.current = false;
    }

    fn reload(&mut self, db: &Connection) -> IndexResult<()> {
        let runs = Run::all(db)?;
        let mut known = std::mem::take(&mut self.runs);
        known.retain(|(run, _)| runs.contains(run));
        let mut budget = FILTER_BUDGET;
        for run in runs.into_iter().rev() {
            let loaded =
                known.iter().position(|(old, _)| *old == run).map(|at| known.swap_remove(at).1);
            let filter = match budget.checked_sub(run.filter_blocks * BLOCK_LEN as u64) {
                Some(left) => {
                    budget = left;
                    loaded.map_or_else(|| run.load_filter(db), Ok)?
                }
                None => Vec::new(),
            };
            self.runs.push((run, filter));
        }
        self.current = true;
        Ok(())
    }

    /// `None` if another process has merged a run away.
    fn try_frames(&self, db: &Connection, key: u64) -> IndexResult<Option<Vec<u32>>> {
        let mut frames = Vec::new();
        for (run, filter) in &self.runs {
            if filter.is_empty() || filter::may_contain(filter, key) {
                let Some(keys) = run.bucket(db, filter::block_of(key, run.buckets))? else {
                    return Ok(None);
                };
                frames.extend(keys.iter().filter(|found| found.0 == key).map(|found| found.1));
            }
        }
        Ok(Some(frames))
    }

    /// The frames that hold, or held, a chunk whose id starts with `key`.
    pub fn frames(&mut self, db: &Connection, key: u64) -> IndexResult<Vec<u32>> {
        if self.current
            && let Some(frames) = self.try_frames(db, key)?
        {
            return Ok(frames);
        }
        let transaction = db.unchecked_transaction()?;
        self.reload(&transaction)?;
        self.try_frames(&transaction, key)?.ok_or(MISSING)
    }
}
