//! Fetches and decodes a list of frames on several threads, and reports those that fail.

use std::iter::Peekable;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use foldhash::HashMap;

use super::ReadCost;
use crate::error::Result;
use crate::repo::read::copies::CopyChooser;
use crate::repo::read::fetch::LARGEST_REMOTE_REQUEST;
use crate::repo::{FrameDecoder, FrameKey, FrameRange, OpenFrame, Repository};
use crate::runtime::parallel::{self, lock};

/// Some frames, numbered in the order in which they were first needed.
#[derive(Default)]
pub(super) struct FrameList {
    keys: Vec<FrameKey>,
    numbers: HashMap<FrameKey, u32>,
}

impl FrameList {
    /// Adds a frame unless it is there, and returns its number.
    pub fn add(&mut self, key: FrameKey) -> u32 {
        *self.numbers.entry(key).or_insert_with(|| {
            self.keys.push(key);
            self.keys.len() as u32 - 1
        })
    }

    pub fn key(&self, number: u32) -> FrameKey {
        self.keys[number as usize]
    }

    pub fn is_empty(&self) -> bool {
        self.keys.is_empty()
    }

    /// The frames pack by pack, with the packs in the order in which they were first needed.
    fn in_reading_order(&self) -> Vec<FrameKey> {
        let mut first_use = HashMap::default();
        for (number, frame) in self.keys.iter().enumerate() {
            first_use.entry(frame.pack).or_insert(number);
        }
        let mut sorted = self.keys.clone();
        sorted.sort_by_cached_key(|frame| (first_use[&frame.pack], frame.ordinal));
        sorted
    }
}

/// Reads frames for one round.
pub(super) struct FrameReader<'r, 'a> {
    repository: &'r Repository,
    /// Hears of every failure.
    pub copies: Mutex<&'r mut CopyChooser<'a>>,
    bytes_fetched: AtomicU64,
    frames_decoded: AtomicU64,
}

impl<'r, 'a> FrameReader<'r, 'a> {
    pub fn new(repository: &'r Repository, copies: &'r mut CopyChooser<'a>) -> Self {
        Self {
            repository,
            copies: Mutex::new(copies),
            bytes_fetched: AtomicU64::new(0),
            frames_decoded: AtomicU64::new(0),
        }
    }

    pub fn cost(self) -> ReadCost {
        ReadCost {
            bytes_fetched: self.bytes_fetched.into_inner(),
            frames_decoded: self.frames_decoded.into_inner(),
        }
    }

    /// Calls `visit` with each good one of `frames`, and its number. Each thread has a `state` of
    /// its own.
    pub fn read<S>(
        &self,
        frames: &FrameList,
        state: impl Fn() -> Result<S> + Sync,
        visit: impl Fn(&mut S, u32, OpenFrame<'_>) -> Result<()> + Sync,
    ) -> Result<()> {
        if frames.is_empty() {
            return Ok(());
        }
        let mut left = frames.in_reading_order().into_iter().peekable();
        let requests = std::iter::from_fn(|| self.next_request(&mut left).transpose());
        parallel::for_each(
            self.repository.readers().min(frames.keys.len()),
            requests,
            || Ok((FrameDecoder::new()?, state()?)),
            |(decoder, state), request| {
                self.serve(&request?, decoder, &mut |open| {
                    visit(state, frames.numbers[&open.frame.key()], open)
                })
            },
        )
    }

    /// Takes the next frame that is `left`, and those after it that can be fetched along with it.
    fn next_request(
        &self,
        left: &mut Peekable<impl Iterator<Item = FrameKey>>,
    ) -> Result<Option<FrameRange>> {
        let mut range = loop {
            let Some(key) = left.next() else { return Ok(None) };
            match self.repository.frame(key)? {
                Some(frame) => break FrameRange::of(frame),
                None => lock(&self.copies).frame_moved(key),
            }
        };
        while self.repository.is_remote()
            && let Some(key) = left.peek()
            && let Some(frame) = self.repository.frame(*key)?
            && range.absorb(&frame, LARGEST_REMOTE_REQUEST)
        {
            left.next();
        }
        Ok(Some(range))
    }

    fn serve(
        &self,
        range: &FrameRange,
        decoder: &mut FrameDecoder,
        visit: &mut impl FnMut(OpenFrame<'_>) -> Result<()>,
    ) -> Result<()> {
        self.repository.fetch_each(range, &mut |frame, stored| {
            let opened = stored.and_then(|stored| {
                self.bytes_fetched.fetch_add(stored.len() as u64, Ordering::Relaxed);
                self.frames_decoded.fetch_add(1, Ordering::Relaxed);
                self.repository.open_frame(frame, stored, decoder)
            });
            match opened {
                Ok(open) => visit(open),
                Err(error) => lock(&self.copies).frame_failed(frame.key(), error),
            }
        })
    }
}
