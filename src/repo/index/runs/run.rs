//! One sorted run of keys, and how it is laid out in the table `blocks`.
//!
//! Its keys are spread over *buckets*, one row each, so that a look-up reads a single row. Its Bloom
//! filter is cut into *pieces*, which are rows too.

use rusqlite::Connection;

use super::filter::{self, BLOCK_LEN, Block};
use crate::repo::index::db::{BLOCKS, IndexError, IndexResult, RUNS, bump};
use crate::repo::index::rows::take;
use crate::runtime::memory;

const KEY_LEN: usize = 12;
const KEYS_PER_BUCKET: u64 = 192;
/// Each run has this many row numbers: its buckets from 0, and its filter from the middle.
const ROWS_PER_RUN: i64 = 1 << 32;
const FIRST_FILTER_ROW: i64 = ROWS_PER_RUN / 2;
const BLOCKS_PER_PIECE: usize = 1 << 13;
pub(super) const MISSING: IndexError = IndexError::Corrupt("a block of keys is missing");

/// Says that a frame holds a chunk whose id has this prefix.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key {
    /// The first eight bytes of the id.
    pub prefix: u64,
    /// The frame's number in the index.
    pub frame: u32,
}

/// A run's row in the table `runs`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Run {
    number: i64,
    pub keys: u64,
    pub buckets: u64,
    /// 0 if it has no filter.
    filter_blocks: u64,
}

impl Run {
    /// All runs, the oldest and largest first.
    pub fn all(db: &Connection) -> IndexResult<Vec<Self>> {
        RUNS.all(db, |number, mut row| {
            let keys = u64::from_le_bytes(take(&mut row)?);
            let buckets = u64::from_le_bytes(take(&mut row)?);
            let filter_blocks = u64::from_le_bytes(take(&mut row)?);
            Ok(Self { number, keys, buckets, filter_blocks })
        })
    }

    fn bucket_row(&self, bucket: usize) -> i64 {
        self.number * ROWS_PER_RUN + bucket as i64
    }

    fn piece_row(&self, piece: usize) -> i64 {
        self.number * ROWS_PER_RUN + FIRST_FILTER_ROW + piece as i64
    }

    fn piece_count(&self) -> usize {
        (self.filter_blocks as usize).div_ceil(BLOCKS_PER_PIECE)
    }

    pub fn bucket_of(&self, prefix: u64) -> usize {
        filter::block_of(prefix, self.buckets)
    }

    /// The keys of a bucket, or `None` if another process has merged this run away.
    pub fn read_bucket(&self, db: &Connection, bucket: usize) -> IndexResult<Option<Vec<Key>>> {
        let Some(row) = BLOCKS.get(db, self.bucket_row(bucket))? else { return Ok(None) };
        let mut keys = Vec::with_capacity(row.len() / KEY_LEN);
        let mut rest = &row[..];
        while !rest.is_empty() {
            let prefix = u64::from_le_bytes(take(&mut rest)?);
            let frame = u32::from_le_bytes(take(&mut rest)?);
            keys.push(Key { prefix, frame });
        }
        Ok(Some(keys))
    }

    pub fn delete_bucket(&self, db: &Connection, bucket: usize) -> IndexResult<()> {
        BLOCKS.delete(db, self.bucket_row(bucket), 1)
    }

    pub fn delete(&self, db: &Connection) -> IndexResult<()> {
        RUNS.delete(db, self.number, 1)?;
        BLOCKS.delete(db, self.bucket_row(0), ROWS_PER_RUN)
    }

    pub fn filter_bytes(&self) -> u64 {
        self.filter_blocks * BLOCK_LEN as u64
    }

    pub fn load_filter(&self, db: &Connection) -> IndexResult<Vec<Block>> {
        let mut filter = Vec::with_capacity(self.filter_blocks as usize);
        for piece in 0..self.piece_count() {
            let row = BLOCKS.get(db, self.piece_row(piece))?.ok_or(MISSING)?;
            filter.extend_from_slice(row.as_chunks().0);
        }
        Ok(filter)
    }
}

/// Writes one run from keys that come in order. It holds one bucket and one piece at a time.
pub(super) struct RunWriter<'a> {
    db: &'a Connection,
    run: Run,
    bucket_number: usize,
    bucket: Vec<u8>,
    piece_number: usize,
    piece: Vec<Block>,
}

impl<'a> RunWriter<'a> {
    pub fn new(db: &'a Connection, most_keys: u64) -> IndexResult<Self> {
        let mut run = Run {
            number: bump(db, "run", 1)?.into(),
            keys: 0,
            buckets: most_keys.div_ceil(KEYS_PER_BUCKET).max(1),
            filter_blocks: filter::blocks_for(most_keys),
        };
        if run.filter_bytes() > memory::INDEX_FILTERS as u64 {
            run.filter_blocks = 0;
        }
        let piece = vec![Block::default(); BLOCKS_PER_PIECE.min(run.filter_blocks as usize)];
        Ok(Self { db, run, bucket_number: 0, bucket: Vec::new(), piece_number: 0, piece })
    }

    pub fn push(&mut self, Key { prefix, frame }: Key) -> IndexResult<()> {
        self.write_buckets_before(self.run.bucket_of(prefix))?;
        self.bucket.extend(prefix.to_le_bytes());
        self.bucket.extend(frame.to_le_bytes());

        let block = filter::block_of(prefix, self.run.filter_blocks);
        self.write_pieces_before(block / BLOCKS_PER_PIECE)?;
        if let Some(block) = self.piece.get_mut(block % BLOCKS_PER_PIECE) {
            filter::insert(block, prefix);
        }
        self.run.keys += 1;
        Ok(())
    }

    fn write_buckets_before(&mut self, next_bucket: usize) -> IndexResult<()> {
        while self.bucket_number < next_bucket {
            let empty = Vec::with_capacity(2 * KEYS_PER_BUCKET as usize * KEY_LEN);
            let row = std::mem::replace(&mut self.bucket, empty);
            BLOCKS.put(self.db, self.run.bucket_row(self.bucket_number), row)?;
            self.bucket_number += 1;
        }
        Ok(())
    }

    fn write_pieces_before(&mut self, next_piece: usize) -> IndexResult<()> {
        while self.piece_number < next_piece {
            let blocks_left =
                self.run.filter_blocks as usize - self.piece_number * BLOCKS_PER_PIECE;
            let row = self.piece[..blocks_left.min(BLOCKS_PER_PIECE)].concat();
            BLOCKS.put(self.db, self.run.piece_row(self.piece_number), row)?;
            self.piece.fill(Block::default());
            self.piece_number += 1;
        }
        Ok(())
    }

    pub fn finish(mut self) -> IndexResult<()> {
        let Run { number, keys, buckets, filter_blocks } = self.run;
        self.write_buckets_before(buckets as usize)?;
        self.write_pieces_before(self.run.piece_count())?;
        RUNS.put(self.db, number, [keys, buckets, filter_blocks].map(u64::to_le_bytes).concat())
    }
}
