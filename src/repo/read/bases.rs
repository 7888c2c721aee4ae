//! Reads bases one at a time, for those who make deltas, and keeps the frames that were decoded last.

use std::sync::Arc;
use std::thread::Scope;

use bytes::Bytes;
use crossbeam_channel::{Receiver, Sender, bounded, unbounded};
use lru::LruCache;

use crate::error::{Error, Result};
use crate::repo::{
    ChunkId, ChunkLocation, Decoded, FRAME_BYTES, Frame, FrameDecoder, FrameKey, FrameRange,
    Repository,
};
use crate::runtime::parallel::{BufferPool, spawn};

/// The most memory for decoded frames, those that are being read ahead included.
const CACHE_BYTES: u64 = 32 << 20;

/// A frame that a helper thread is to read, and where it goes afterwards.
struct Job {
    frame: Arc<Frame>,
    when_done: Sender<Result<Decoded<Bytes>>>,
}

enum State {
    Coming(Receiver<Result<Decoded<Bytes>>>),
    Done(Result<Decoded<Bytes>>),
}

struct CachedFrame {
    state: State,
    weight: u64,
    /// Which of its chunks have been checked against their ids.
    checked: Vec<bool>,
}

/// Reads chunks that are stored whole.
///
/// Which base a delta needs is known only once the delta before it has been made, so bases cannot
/// be planned in a window. But they mostly come in the order in which they were stored.
pub struct BaseReader<'a> {
    repository: &'a Repository,
    decoder: FrameDecoder,
    frames: LruCache<FrameKey, CachedFrame>,
    cached_bytes: u64,
    buffers: Arc<BufferPool>,
    /// The way to the helper threads, if there are any.
    jobs: Option<Sender<Job>>,
}

/// Whether a frame is large enough to be kept in one of the buffers that are used again.
fn fills_a_buffer(raw_len: u64) -> bool {
    raw_len > FRAME_BYTES as u64 / 2
}

fn load(
    repository: &Repository,
    frame: &Arc<Frame>,
    decoder: &mut FrameDecoder,
    buffers: &BufferPool,
) -> Result<Decoded<Bytes>> {
    let mut stored = repository.fetch(&FrameRange::of(frame.clone()))?;
    let decoded = repository.open_frame(frame, &mut stored, decoder)?.decoded;
    if !fills_a_buffer(frame.raw_len) {
        return Ok(decoded.into_owned());
    }
    let mut buffer = buffers.take_empty(FRAME_BYTES);
    if !decoded.was_compressed {
        buffer.extend_from_slice(decoded.data);
        return Ok(decoded.with_data(buffer.into()));
    }
    let chunks = decoded.with_data(());
    Ok(chunks.with_data(decoder.swap_buffer(buffer).into()))
}

impl<'a> BaseReader<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        Ok(Self {
            repository,
            decoder: FrameDecoder::new()?,
            frames: LruCache::unbounded(),
            cached_bytes: 0,
            buffers: Arc::default(),
            jobs: None,
        })
    }

    /// Starts threads that can [read ahead](Self::read_ahead). They end when the reader is dropped.
    pub fn start_helpers<'scope>(
        &mut self,
        scope: &'scope Scope<'scope, '_>,
        count: usize,
    ) -> Result<()>
    where
        'a: 'scope,
    {
        let repository = self.repository;
        let (jobs, queue) = unbounded();
        for _ in 0..count {
            let queue = queue.clone();
            let buffers = self.buffers.clone();
            let mut decoder = FrameDecoder::new()?;
            let helper = spawn(scope, "bases", move || {
                for Job { frame, when_done } in queue {
                    // Nobody waits for a frame that has been pushed out of the cache.
                    let _ = when_done.send(load(repository, &frame, &mut decoder, &buffers));
                }
            });
            // Without helpers, each frame is read when it is needed.
            if helper.is_ok() {
                self.jobs = Some(jobs.clone());
            }
        }
        Ok(())
    }

    /// Whether a frame has been read, or is being read.
    pub fn has(&self, frame: FrameKey) -> bool {
        self.frames.contains(&frame)
    }

    /// Has a helper start on a frame that will probably be needed. Returns whether one will.
    pub fn read_ahead(&mut self, frame: &Arc<Frame>) -> bool {
        let Some(jobs) = &self.jobs else { return false };
        // A frame that is still to come must outlast those that have been used since it was asked for.
        let is_there = self.frames.get(&frame.key()).is_some();
        // The frames ahead must not push out those in use.
        if is_there || frame.raw_len > CACHE_BYTES / 12 {
            return false;
        }
        let (when_done, coming) = bounded(1);
        let is_sent = jobs.send(Job { frame: frame.clone(), when_done }).is_ok();
        if is_sent {
            self.keep(frame, State::Coming(coming));
        }
        is_sent
    }

    fn keep(&mut self, frame: &Frame, state: State) {
        let checked = vec![false; frame.contents.chunks.len()];
        let least_room = if fills_a_buffer(frame.raw_len) { FRAME_BYTES as u64 } else { 0 };
        let weight = 1024 + frame.raw_len.max(least_room) + 5 * checked.len() as u64;
        self.cached_bytes += weight;
        while self.cached_bytes > CACHE_BYTES
            && let Some((_, oldest)) = self.frames.pop_lru()
        {
            self.cached_bytes -= oldest.weight;
            if let State::Done(Ok(decoded)) = oldest.state
                && fills_a_buffer(decoded.data.len() as u64)
                && let Ok(buffer) = decoded.data.try_into_mut()
            {
                self.buffers.give(buffer.into());
            }
        }
        self.frames.put(frame.key(), CachedFrame { state, weight, checked });
    }

    /// The bytes of a copy. [`verify`](Self::verify) them before anything relies on them.
    pub fn unverified(&mut self, copy: &ChunkLocation) -> Result<Bytes> {
        let key = copy.frame.key();
        if !self.has(key) {
            let decoded = load(self.repository, &copy.frame, &mut self.decoder, &self.buffers);
            self.keep(&copy.frame, State::Done(decoded));
        }
        let stopped = || Error::system("a worker thread stopped");
        let state = &mut self.frames.get_mut(&key).ok_or_else(stopped)?.state;
        if let State::Coming(coming) = state {
            *state = State::Done(coming.recv().map_err(|_| stopped())?);
        }
        match state {
            State::Done(Ok(frame)) => Ok(frame.data.slice(frame.range(copy.position as usize, 1)?)),
            State::Done(Err(error)) => Err(error.clone()),
            State::Coming(_) => Err(stopped()),
        }
    }

    /// Checks the bytes that [`unverified`](Self::unverified) gave against the chunk's id.
    pub fn verify(&mut self, copy: &ChunkLocation, data: &[u8]) -> Result<()> {
        let position = copy.position as usize;
        let cached = self.frames.peek_mut(&copy.frame.key());
        if cached.as_ref().is_some_and(|frame| frame.checked[position]) {
            return Ok(());
        }
        self.repository.verify(&copy.frame, position, data)?;
        if let Some(frame) = cached {
            frame.checked[position] = true;
        }
        Ok(())
    }

    /// Any good whole copy of a chunk, checked against its id. `None` if there is none.
    pub fn read(&mut self, id: &ChunkId) -> Result<Option<Bytes>> {
        for copy in self.repository.locate_all(id)?.iter().filter(|copy| copy.can_be_base()) {
            let data = self.unverified(copy);
            match data.and_then(|data| self.verify(copy, &data).map(|()| data)) {
                Err(error) if error.is_damage() => {}
                result => return result.map(Some),
            }
        }
        Ok(None)
    }
}
