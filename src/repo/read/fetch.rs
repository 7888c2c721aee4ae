//! Getting tables and frames out of the store. Each failure here makes its pack a suspect, and
//! is made up for by the pack's parity where that is enough.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::{Error, Result, damaged};
use crate::repo::format::pack::{LARGEST_PACK, LENGTH_LEN, open_frame};
use crate::repo::read::reread::read_range;
use crate::repo::{
    ChunkEntry, ChunkId, ChunkKind, ChunkLocation, Decoded, Delta, Frame, FrameDecoder, PackHeader,
    PackId, PackKind, Repository,
};
use crate::store::{FileKind, Store, StoreErrorKind};

/// Enough for the table of most packs, so that one request does.
const TAIL_GUESS: u64 = 256 << 10;

/// Neighbouring frames of a remote store are fetched together, up to this many bytes.
pub(super) const LARGEST_REMOTE_REQUEST: u64 = 4 << 20;

/// Frames of one pack, in order, that are fetched with one request.
pub struct FrameRange {
    /// Never empty.
    frames: Vec<Arc<Frame>>,
}

impl FrameRange {
    pub fn of(frame: Arc<Frame>) -> Self {
        Self { frames: vec![frame] }
    }

    pub fn frames(&self) -> &[Arc<Frame>] {
        &self.frames
    }

    fn start(&self) -> u64 {
        self.frames[0].offset.into()
    }

    fn end(&self) -> u64 {
        self.frames.last().map_or(0, |last| u64::from(last.offset) + u64::from(last.stored_len))
    }

    pub fn stored_len(&self) -> u64 {
        self.end() - self.start()
    }

    /// The span's bytes, from those of the whole pack.
    fn cut_from(&self, pack: &[u8]) -> Vec<u8> {
        pack.get(self.start() as usize..self.end() as usize).unwrap_or_default().to_vec()
    }

    /// Takes `frame` in if it follows closely and the span stays within `limit` bytes.
    pub fn absorb(&mut self, frame: &Arc<Frame>, limit: u64) -> bool {
        const WIDEST_GAP: u64 = 64 << 10;
        let offset = u64::from(frame.offset);
        let fits = frame.pack.id == self.frames[0].pack.id
            && offset.checked_sub(self.end()).is_some_and(|gap| gap <= WIDEST_GAP)
            && offset + u64::from(frame.stored_len) - self.start() <= limit;
        if fits {
            self.frames.push(frame.clone());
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
    pub frame: &'a Frame,
    /// Decrypted, and still compressed.
    pub encoded: &'a [u8],
    pub(in crate::repo) decoded: Decoded<&'a [u8]>,
    /// Which chunks have been checked, since one may be wanted many times.
    checked: Vec<bool>,
}

impl OpenFrame<'_> {
    /// The pieces of `count` chunks from the one at `first`, each checked against the pack's table.
    pub fn verified(&mut self, first: usize, count: usize) -> Result<&[u8]> {
        for position in first..first + count {
            let chunk = self.decoded.run(position, 1)?;
            if !self.checked[position] {
                self.repository.verify(self.frame, position, chunk)?;
                self.checked[position] = true;
            }
        }
        self.decoded.run(first, count)
    }

    pub fn verify_all(&mut self) -> Result<()> {
        self.verified(0, self.frame.contents.chunks.len()).map(drop)
    }
}

fn within_frame(frame: &Frame, error: Error) -> Error {
    error.within(format_args!("frame {} of pack {}", frame.ordinal, frame.pack.id))
}

impl Repository {
    /// Passes on the result of reading from a pack, and notes the pack if that met damage.
    fn noting_damage<T>(&self, pack: PackId, result: Result<T>) -> Result<T> {
        if let Err(error) = &result
            && error.is_damage()
            && !error.is_store(StoreErrorKind::NotFound)
        {
            self.suspects.note(pack);
        }
        result
    }

    fn read_from_pack(&self, pack: PackId, offset: u64, len: u64) -> Result<Vec<u8>> {
        Ok(read_range(&*self.store, FileKind::Pack, &pack.to_string(), offset, len)?)
    }

    pub fn read_header(&self, id: PackId, size: u64) -> Result<PackHeader> {
        let read_tail = |len: u64| self.read_from_pack(id, size.saturating_sub(len), len.min(size));
        let read = || {
            let mut tail = read_tail(TAIL_GUESS)?;
            let len = PackHeader::tail_len(&tail)?;
            if len > tail.len() {
                tail = read_tail(len as u64)?;
            }
            PackHeader::decode(&self.keys, id, size, &tail)
        };
        let header = read().or_else(|error| {
            let pack = self.mend_after(id, error)?;
            PackHeader::decode(&self.keys, id, pack.len() as u64, &pack)
        });
        self.noting_damage(id, header).map_err(|error| error.within(format_args!("pack {id}")))
    }

    /// The right bytes of a pack whose reading has ended in `error`. If they cannot be had, the
    /// error stands.
    fn mend_after(&self, pack: PackId, error: Error) -> Result<Bytes> {
        if !error.is_damage() || error.is_store(StoreErrorKind::NotFound) {
            return Err(error);
        }
        self.mended_pack(pack)?.ok_or(error)
    }

    /// The stored bytes of a span, from the store itself.
    pub fn fetch(&self, range: &FrameRange) -> Result<Vec<u8>> {
        self.context.cancel.check()?;
        let pack = range.frames[0].pack.id;
        if let Some(mended) = self.recently_mended(pack) {
            return Ok(range.cut_from(&mended));
        }
        let fetched = match self.read_from_pack(pack, range.start(), range.stored_len()) {
            Ok(bytes) if bytes.len() as u64 == range.stored_len() => Ok(bytes),
            // The frames before the cut are still good.
            Ok(short) => {
                Ok(self.mended_pack(pack)?.map_or(short, |mended| range.cut_from(&mended)))
            }
            Err(error) => self.mend_after(pack, error).map(|mended| range.cut_from(&mended)),
        };
        self.noting_damage(pack, fetched)
    }

    /// Gives `visit` the stored bytes of each frame of a span, or the reason why it has none.
    pub(super) fn fetch_each(
        &self,
        range: &FrameRange,
        visit: &mut impl FnMut(&Frame, Result<&mut [u8]>) -> Result<()>,
    ) -> Result<()> {
        let mut fetched = self.fetch(range);
        for frame in range.frames() {
            match &mut fetched {
                Ok(stored) => visit(frame, Ok(range.part(frame, stored)))?,
                // A bad sector in one frame must not cost its neighbours.
                Err(error)
                    if error.is_store(StoreErrorKind::Unreadable) && range.frames.len() > 1 =>
                {
                    self.fetch_each(&FrameRange::of(frame.clone()), visit)?
                }
                Err(error) => visit(frame, Err(error.clone()))?,
            }
        }
        Ok(())
    }

    /// A tree frame of a remote store from the cache, which takes in its whole pack on first use.
    pub(in crate::repo) fn fetch_cached(&self, frame: &Frame) -> Option<Vec<u8>> {
        if frame.pack.kind != PackKind::Tree {
            return None;
        }
        let cache = self.file_cache()?;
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

    /// Decrypts and decompresses a frame that has come from the store.
    pub fn open_frame<'a>(
        &'a self,
        frame: &'a Frame,
        stored: &'a mut [u8],
        decoder: &'a mut FrameDecoder,
    ) -> Result<OpenFrame<'a>> {
        let unsealed = self.unseal(frame, stored).or_else(|error| {
            let pack = self.mend_after(frame.pack.id, error.clone())?;
            let right = pack.get(frame.offset as usize..).and_then(|rest| rest.get(..stored.len()));
            stored.copy_from_slice(right.ok_or(error)?);
            self.unseal(frame, stored)
        });
        let open = unsealed.and_then(|encoded| self.decode(frame, &stored[encoded], decoder));
        self.noting_damage(frame.pack.id, open)
    }

    /// The same for bytes from the cache, whose faults say nothing of the pack in the store.
    pub(in crate::repo) fn open_cached_frame<'a>(
        &'a self,
        frame: &'a Frame,
        stored: &'a mut [u8],
        decoder: &'a mut FrameDecoder,
    ) -> Result<OpenFrame<'a>> {
        let encoded = self.unseal(frame, stored)?;
        self.decode(frame, &stored[encoded], decoder)
    }

    /// Decrypts a frame in place, and returns where in `stored` it then is.
    fn unseal(&self, frame: &Frame, stored: &mut [u8]) -> Result<Range<usize>> {
        let sealer = self.keys.sealer(&frame.pack.salt);
        match open_frame(&sealer, frame.pack.kind, frame.offset, stored) {
            Ok(encoded) => Ok(LENGTH_LEN..LENGTH_LEN + encoded.len()),
            Err(error) => Err(within_frame(frame, error)),
        }
    }

    fn decode<'a>(
        &'a self,
        frame: &'a Frame,
        encoded: &'a [u8],
        decoder: &'a mut FrameDecoder,
    ) -> Result<OpenFrame<'a>> {
        let place = |error| within_frame(frame, error);
        let decoded = decoder.decode(encoded).map_err(place)?;
        if decoded.count() != frame.contents.chunks.len() {
            return damaged("it does not hold the chunks that its table lists").map_err(place);
        }
        Ok(OpenFrame {
            repository: self,
            frame,
            encoded,
            decoded,
            checked: vec![false; frame.contents.chunks.len()],
        })
    }

    /// Checks the piece at `position` of a frame against the pack's table.
    pub(in crate::repo) fn verify(
        &self,
        frame: &Frame,
        position: usize,
        piece: &[u8],
    ) -> Result<()> {
        if frame.contents.lists(&self.keys, frame.pack.kind, position, piece) {
            return Ok(());
        }
        Err(self.note_wrong_chunk(frame.pack.id))
    }

    /// Whether the bytes that were read for a copy match its id. If not, its pack becomes a suspect.
    pub fn is_genuine(&self, copy: &ChunkLocation, data: &[u8]) -> bool {
        self.verify(&copy.frame, copy.position as usize, data).is_ok()
    }

    /// Applies a delta, and appends the chunk to `out`. Returns false if it is not the chunk with this
    /// `id`. A right result vouches for the bases, so they need checking only to find who is at fault.
    pub(super) fn rebuild(
        &self,
        id: &ChunkId,
        delta: &[u8],
        bases: &[&[u8]],
        out: &mut Vec<u8>,
    ) -> bool {
        let start = out.len();
        let applied = Delta::parse(delta).and_then(|delta| delta.apply(bases, out));
        let is_right = applied.is_ok() && self.keys.chunk_id(ChunkKind::Data, &out[start..]) == *id;
        if !is_right {
            out.truncate(start);
        }
        is_right
    }

    /// The same, into a buffer of its own.
    pub fn rebuilt(&self, chunk: ChunkEntry, delta: &[u8], bases: &[Bytes]) -> Option<Bytes> {
        let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
        let mut data = Vec::with_capacity(chunk.len as usize);
        self.rebuild(&chunk.id, delta, &bases, &mut data).then(|| data.into())
    }

    /// Makes a pack a suspect because it gave the wrong bytes for a chunk, and returns the error.
    pub(in crate::repo) fn note_wrong_chunk(&self, pack: PackId) -> Error {
        self.suspects.note(pack);
        Error::damaged(format!("pack {pack} is damaged: a chunk does not match its id"))
    }
}
