//! Getting tables and frames out of the store.

use std::sync::Arc;

use super::pack::{LARGEST_PACK, open_frame};
use super::{ChunkKind, Decoded, Frame, FrameDecoder, PackHeader, PackId, Repository};
use crate::error::{Error, Result, damaged};
use crate::store::{FileKind, Store};

/// Enough for the table of most packs, so that one request does.
const TAIL_GUESS: u64 = 256 << 10;

/// Frames of one pack, in order, that are fetched with one request.
pub struct Span(Vec<Arc<Frame>>);

impl Span {
    pub fn of(frame: Arc<Frame>) -> Self {
        Self(vec![frame])
    }

    pub fn frames(&self) -> &[Arc<Frame>] {
        &self.0
    }

    fn start(&self) -> u64 {
        self.0[0].offset.into()
    }

    fn end(&self) -> u64 {
        self.0.last().map_or(0, |last| u64::from(last.offset) + u64::from(last.stored_len))
    }

    pub fn stored_len(&self) -> u64 {
        self.end() - self.start()
    }

    /// Takes `frame` in if it follows closely and the span stays within `limit` bytes.
    pub fn absorb(&mut self, frame: &Arc<Frame>, limit: u64) -> bool {
        const WIDEST_GAP: u64 = 64 << 10;
        let offset = u64::from(frame.offset);
        let fits = frame.pack.id == self.0[0].pack.id
            && offset.checked_sub(self.end()).is_some_and(|gap| gap <= WIDEST_GAP)
            && offset + u64::from(frame.stored_len) - self.start() <= limit;
        if fits {
            self.0.push(frame.clone());
        }
        fits
    }

    /// The part of the span's `bytes` that is `frame`; short if the pack is.
    pub fn part<'a>(&self, frame: &Frame, bytes: &'a mut [u8]) -> &'a mut [u8] {
        let start = ((u64::from(frame.offset) - self.start()) as usize).min(bytes.len());
        let end = (start + frame.stored_len as usize).min(bytes.len());
        &mut bytes[start..end]
    }
}

/// A frame that has been decrypted and decompressed.
pub struct OpenFrame<'a> {
    repository: &'a Repository,
    frame: &'a Frame,
    /// Decrypted, and still compressed.
    pub encoded: &'a [u8],
    pub(super) decoded: Decoded<&'a [u8]>,
    /// Which chunks have been checked, since one may be wanted many times.
    checked: Vec<bool>,
}

impl OpenFrame<'_> {
    /// The bytes of `count` chunks from the one at `first`, each checked against its id.
    pub fn verified(&mut self, first: usize, count: usize) -> Result<&[u8]> {
        for at in first..first + count {
            let chunk = self.decoded.run(at, 1)?;
            if !self.checked[at] {
                self.repository.verify(self.frame, at, chunk)?;
                self.checked[at] = true;
            }
        }
        self.decoded.run(first, count)
    }

    pub fn verify_all(&mut self) -> Result<()> {
        self.verified(0, self.frame.chunks.len()).map(drop)
    }
}

impl Repository {
    pub fn read_header(&self, id: PackId, size: u64) -> Result<PackHeader> {
        let read_tail = |len: u64| {
            self.store.get(FileKind::Pack, &id.to_string(), size.saturating_sub(len), len.min(size))
        };
        let read = || {
            let mut tail = read_tail(TAIL_GUESS)?;
            let len = PackHeader::tail_len(&tail)?;
            if len > tail.len() {
                tail = read_tail(len as u64)?;
            }
            PackHeader::decode(&self.keys, id, size, &tail)
        };
        read().map_err(|error| error.within(format_args!("pack {id}")))
    }

    /// From the store itself.
    pub fn fetch(&self, span: &Span) -> Result<Vec<u8>> {
        self.context.cancel.check()?;
        Ok(self.store.get(
            FileKind::Pack,
            &span.0[0].pack.id.to_string(),
            span.start(),
            span.stored_len(),
        )?)
    }

    /// A tree frame of a remote store from the cache, which takes in its whole pack on first use.
    pub(super) fn fetch_cached(&self, frame: &Frame) -> Option<Vec<u8>> {
        let cache = self.file_cache().filter(|_| frame.pack.kind == ChunkKind::Tree)?;
        let name = frame.pack.id.to_string();
        let read = || {
            cache
                .copies()
                .get(FileKind::Pack, &name, frame.offset.into(), frame.stored_len.into())
                .ok()
        };
        read().or_else(|| {
            let pack =
                self.store.get(FileKind::Pack, &name, 0, frame.pack.size.min(LARGEST_PACK)).ok()?;
            cache.keep(FileKind::Pack, &name, &pack);
            Some(pack.get(frame.offset as usize..)?.get(..frame.stored_len as usize)?.to_vec())
        })
    }

    pub fn open_frame<'a>(
        &'a self,
        frame: &'a Frame,
        stored: &'a mut [u8],
        decoder: &'a mut FrameDecoder,
    ) -> Result<OpenFrame<'a>> {
        let place = |error: Error| {
            error.within(format_args!("frame {} of pack {}", frame.ordinal, frame.pack.id))
        };
        let encoded =
            open_frame(&self.keys.sealer(&frame.pack.salt), frame.pack.kind, frame.offset, stored)
                .map_err(place)?;
        let decoded = decoder.decode(encoded).map_err(place)?;
        if decoded.count() != frame.chunks.len() {
            return damaged("it does not hold the chunks that its table lists").map_err(place);
        }
        Ok(OpenFrame {
            repository: self,
            frame,
            encoded,
            decoded,
            checked: vec![false; frame.chunks.len()],
        })
    }

    pub(super) fn verify(&self, frame: &Frame, at: usize, chunk: &[u8]) -> Result<()> {
        let id = self.keys.chunk_id(frame.pack.kind, chunk);
        match frame.chunks.get(at) {
            Some(entry) if entry.id == id && entry.len as usize == chunk.len() => Ok(()),
            _ => {
                damaged(format!("pack {} is damaged: a chunk does not match its id", frame.pack.id))
            }
        }
    }
}
