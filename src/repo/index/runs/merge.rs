//! Reads several runs as one sorted sequence.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::collections::binary_heap::PeekMut;

use rusqlite::Connection;

use super::run::{Key, MISSING, Run};
use crate::repo::index::db::IndexResult;

/// What becomes of a bucket once it has been read.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum ReadBuckets {
    Keep,
    /// The run that is being written then reuses its pages.
    Delete,
}

/// The keys of one run, or of no run, that have not been visited yet.
struct Input<'a> {
    run: Option<&'a Run>,
    next_bucket: usize,
    keys: std::vec::IntoIter<Key>,
}

impl Input<'_> {
    fn next(&mut self, db: &Connection, read_buckets: ReadBuckets) -> IndexResult<Option<Key>> {
        while self.keys.as_slice().is_empty()
            && let Some(run) = self.run
            && (self.next_bucket as u64) < run.buckets
        {
            self.keys = run.read_bucket(db, self.next_bucket)?.ok_or(MISSING)?.into_iter();
            if read_buckets == ReadBuckets::Delete {
                run.delete_bucket(db, self.next_bucket)?;
            }
            self.next_bucket += 1;
        }
        Ok(self.keys.next())
    }
}

/// The lowest key that is left of one input.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Head {
    key: Key,
    input: usize,
}

/// Visits the keys of `runs` and the sorted `new_keys`, all in order.
pub(super) fn merge(
    db: &Connection,
    runs: &[Run],
    new_keys: Vec<Key>,
    read_buckets: ReadBuckets,
    mut visit: impl FnMut(Key) -> IndexResult<()>,
) -> IndexResult<()> {
    let mut inputs = vec![Input { run: None, next_bucket: 0, keys: new_keys.into_iter() }];
    for run in runs {
        inputs.push(Input { run: Some(run), next_bucket: 0, keys: Vec::new().into_iter() });
    }
    let mut heads = BinaryHeap::new();
    for (number, input) in inputs.iter_mut().enumerate() {
        if let Some(key) = input.next(db, read_buckets)? {
            heads.push(Reverse(Head { key, input: number }));
        }
    }
    while let Some(mut lowest) = heads.peek_mut() {
        let Reverse(Head { key, input }) = *lowest;
        visit(key)?;
        if let Some(key) = inputs[input].next(db, read_buckets)? {
            *lowest = Reverse(Head { key, input });
        } else {
            PeekMut::pop(lowest);
        }
    }
    Ok(())
}
