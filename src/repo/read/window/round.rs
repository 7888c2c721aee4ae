//! Fetches and decodes the frames of a window on several threads, and hands out their chunks.

use std::iter::Peekable;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};

use super::{ChunkSink, Piece, ReadCost, WantedChunk};
use crate::error::Result;
use crate::repo::read::copies::CopyChooser;
use crate::repo::{FrameDecoder, FrameKey, FrameRange, OpenFrame, Repository};
use crate::runtime::parallel::{self, lock};
use crate::store::StoreErrorKind;

/// Neighbouring frames of a remote store are fetched together, up to this many bytes.
const LARGEST_REMOTE_REQUEST: u64 = 4 << 20;

/// One request to the store, and the chunks that are wanted from each frame that it brings.
struct Request<'w> {
    range: FrameRange,
    chunks_by_frame: Vec<&'w mut [WantedChunk]>,
}

/// One try at every chunk that still has an untried copy.
pub(super) struct Round<'r, 'a> {
    repository: &'a Repository,
    copies: Mutex<&'r mut CopyChooser<'a>>,
    bytes_fetched: AtomicU64,
    frames_decoded: AtomicU64,
}

impl<'r, 'a> Round<'r, 'a> {
    pub fn new(repository: &'a Repository, copies: &'r mut CopyChooser<'a>) -> Self {
        Self {
            repository,
            copies: Mutex::new(copies),
            bytes_fetched: AtomicU64::new(0),
            frames_decoded: AtomicU64::new(0),
        }
    }

    /// Reads `frames`. The `wanted` chunks are sorted by their number in that list.
    pub fn run<S: ChunkSink>(
        self,
        frames: &[FrameKey],
        wanted: &mut [WantedChunk],
        new_sink: &(impl Fn() -> Result<S> + Sync),
    ) -> Result<ReadCost> {
        let chunks_by_frame = wanted.chunk_by_mut(|one, next| one.frame == next.frame);
        let mut left = frames.iter().copied().zip(chunks_by_frame).peekable();
        let requests = std::iter::from_fn(|| self.next_request(&mut left).transpose());
        parallel::for_each(
            self.repository.readers().min(frames.len()),
            requests,
            || Ok((FrameDecoder::new()?, new_sink()?)),
            |(decoder, sink), request| self.serve(request?, decoder, sink),
        )?;
        Ok(ReadCost {
            bytes_fetched: self.bytes_fetched.into_inner(),
            frames_decoded: self.frames_decoded.into_inner(),
        })
    }

    /// Takes the next frame that is `left`, and those after it that can be fetched along with it.
    fn next_request<'w>(
        &self,
        left: &mut Peekable<impl Iterator<Item = (FrameKey, &'w mut [WantedChunk])>>,
    ) -> Result<Option<Request<'w>>> {
        let mut request = loop {
            let Some((key, chunks)) = left.next() else { return Ok(None) };
            match self.repository.frame(key)? {
                Some(frame) => {
                    break Request { range: FrameRange::of(frame), chunks_by_frame: vec![chunks] };
                }
                None => lock(&self.copies).frame_moved(key),
            }
        };
        while self.repository.is_remote()
            && let Some((key, _)) = left.peek()
            && let Some(frame) = self.repository.frame(*key)?
            && request.range.absorb(&frame, LARGEST_REMOTE_REQUEST)
        {
            request.chunks_by_frame.extend(left.next().map(|(_, chunks)| chunks));
        }
        Ok(Some(request))
    }

    fn serve(
        &self,
        Request { range, chunks_by_frame }: Request<'_>,
        decoder: &mut FrameDecoder,
        sink: &mut impl ChunkSink,
    ) -> Result<()> {
        let mut stored = match self.repository.fetch(&range) {
            Ok(stored) => stored,
            Err(error)
                if error.is_store(StoreErrorKind::Unreadable) && range.frames().len() > 1 =>
            {
                // A bad sector in one frame must not cost its neighbours.
                for (frame, chunks) in range.frames().iter().zip(chunks_by_frame) {
                    let alone = Request {
                        range: FrameRange::of(frame.clone()),
                        chunks_by_frame: vec![chunks],
                    };
                    self.serve(alone, decoder, sink)?;
                }
                return Ok(());
            }
            Err(error) => {
                for frame in range.frames() {
                    lock(&self.copies).frame_failed(frame.key(), error.clone())?;
                }
                return Ok(());
            }
        };
        self.bytes_fetched.fetch_add(stored.len() as u64, Ordering::Relaxed);
        for (frame, chunks) in range.frames().iter().zip(chunks_by_frame) {
            self.frames_decoded.fetch_add(1, Ordering::Relaxed);
            match self.repository.open_frame(frame, range.part(frame, &mut stored), decoder) {
                Ok(open) => self.deliver(frame.key(), open, chunks, sink)?,
                Err(error) => lock(&self.copies).frame_failed(frame.key(), error)?,
            }
        }
        Ok(())
    }

    /// Checks the wanted chunks of a frame against their ids, and gives the good ones to `sink`.
    fn deliver(
        &self,
        key: FrameKey,
        mut frame: OpenFrame<'_>,
        chunks: &mut [WantedChunk],
        sink: &mut impl ChunkSink,
    ) -> Result<()> {
        let same_output = |one: &WantedChunk, next: &WantedChunk| {
            one.destination.output == next.destination.output
        };
        for chunks in chunks.chunk_by_mut(same_output) {
            for chunk in chunks.iter_mut() {
                match frame.verified(chunk.position as usize, 1) {
                    Ok(_) => chunk.is_settled = true,
                    Err(error) => lock(&self.copies).chunk_failed(key, chunk.position, error),
                }
            }
            let mut pieces = Vec::new();
            for run in chunks.chunk_by(are_adjacent).filter(|run| run[0].is_settled) {
                let data = frame.decoded.run(run[0].position as usize, run.len())?;
                pieces.push(Piece { offset: run[0].destination.offset, data });
            }
            if !pieces.is_empty() {
                sink.deliver(chunks[0].destination.output, &pieces)?;
            }
        }
        Ok(())
    }
}

/// Whether two good chunks follow each other both in their frame and in their output.
fn are_adjacent(one: &WantedChunk, next: &WantedChunk) -> bool {
    one.is_settled
        && next.is_settled
        && one.position + 1 == next.position
        && one.destination.offset + u64::from(one.len) == next.destination.offset
}
