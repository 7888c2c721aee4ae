//! Runs ahead of the feed, so that blobs are fetched in few requests and decoded on all cores.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashMap;

use super::blobs::{Blob, Blobs};
use super::id::ResticId;
use super::plan::{ImportStep, Plan};
use super::splice::Piece;
use crate::error::{Error, Result};
use crate::runtime::{Pending, Workers, memory};

const BATCH_STEPS: usize = 4096;
/// A request takes in further blobs until they decode to this much.
const REQUEST_BYTES: u64 = 2 << 20;
/// Skipping less than this of a remote pack is not worth another request.
const LARGEST_REMOTE_GAP: u64 = 128 << 10;

struct Request {
    ids: Vec<ResticId>,
    results: Pending<Vec<Result<Bytes>>>,
}

/// Some steps, and the requests for the blobs that they read.
#[derive(Default)]
struct Batch {
    steps: VecDeque<ImportStep>,
    requests: Vec<Request>,
}

/// The steps of a plan, with their blobs.
pub(super) struct BlobReadAhead<'a, 'p> {
    plan: &'p mut Plan<'a>,
    blobs: Blobs<'a>,
    workers: Workers<'a>,
    steps: VecDeque<ImportStep>,
    /// The blobs of those steps.
    decoded: HashMap<ResticId, Result<Bytes>>,
    next_batch: Batch,
}

impl<'a, 'p> BlobReadAhead<'a, 'p> {
    pub fn new(plan: &'p mut Plan<'a>, blobs: Blobs<'a>, workers: Workers<'a>) -> Result<Self> {
        let mut read_ahead = Self {
            plan,
            blobs,
            workers,
            steps: VecDeque::new(),
            decoded: HashMap::default(),
            next_batch: Batch::default(),
        };
        read_ahead.next_batch = read_ahead.start_batch()?;
        Ok(read_ahead)
    }

    pub fn next(&mut self) -> Result<Option<ImportStep>> {
        self.refill()?;
        Ok(self.steps.pop_front())
    }

    /// The next piece of the current file, or `None` at its end.
    pub fn next_piece(&mut self) -> Result<Option<Piece>> {
        match self.next()? {
            Some(ImportStep::Piece(piece)) => return Ok(Some(piece)),
            Some(other) => self.steps.push_front(other),
            None => {}
        }
        Ok(None)
    }

    /// The bytes of the blob that the latest piece reads.
    pub fn bytes_of(&self, blob: &Blob) -> Result<Bytes> {
        let decoded = self.decoded.get(&blob.id).cloned();
        decoded.unwrap_or_else(|| Err(Error::system("a blob was not read ahead")))
    }

    fn refill(&mut self) -> Result<()> {
        if !self.steps.is_empty() {
            return Ok(());
        }
        self.decoded.clear();
        let following = self.start_batch()?;
        let Batch { steps, requests } = std::mem::replace(&mut self.next_batch, following);
        for Request { ids, results } in requests {
            self.decoded.extend(ids.into_iter().zip(results.wait()?));
        }
        self.steps = steps;
        Ok(())
    }

    fn start_batch(&mut self) -> Result<Batch> {
        let mut steps = VecDeque::new();
        let mut wanted: HashMap<ResticId, Blob> = HashMap::default();
        let mut bytes = 0;
        while bytes < memory::RESTIC_BATCH as u64
            && steps.len() < BATCH_STEPS
            && let Some(step) = self.plan.next()?
        {
            if let ImportStep::Piece(Piece::Read { blob, .. }) = &step
                && wanted.insert(blob.id, *blob).is_none()
            {
                bytes += blob.copy.plain_len();
            }
            steps.push_back(step);
        }
        let largest_gap = if self.blobs.source.is_remote() { LARGEST_REMOTE_GAP } else { 0 };
        let groups = group_neighbours(wanted.into_values().collect(), largest_gap);
        Ok(Batch { steps, requests: groups.into_iter().map(|group| self.request(group)).collect() })
    }

    fn request(&self, group: Vec<Blob>) -> Request {
        let ids = group.iter().map(|blob| blob.id).collect();
        let blobs = self.blobs;
        Request { ids, results: self.workers.run(move || blobs.read_together(&group)) }
    }
}

/// Sorts blobs into groups that one request can read.
fn group_neighbours(mut blobs: Vec<Blob>, largest_gap: u64) -> Vec<Vec<Blob>> {
    blobs.sort_by_key(|blob| (blob.copy.pack_number, blob.copy.offset));
    let mut groups = Vec::new();
    let mut group: Vec<Blob> = Vec::new();
    let mut group_bytes = 0;
    for blob in blobs {
        if let Some(Blob { copy: last, .. }) = group.last() {
            let gap = u64::from(blob.copy.offset).saturating_sub(last.end());
            let is_near = last.pack_number == blob.copy.pack_number && gap <= largest_gap;
            if is_near && group_bytes < REQUEST_BYTES {
                group_bytes += gap;
            } else {
                groups.push(std::mem::take(&mut group));
                group_bytes = 0;
            }
        }
        group_bytes += blob.copy.plain_len();
        group.push(blob);
    }
    groups.push(group);
    groups
}
