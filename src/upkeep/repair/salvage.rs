//! Finds the good frames of a damaged pack, with or without its table.

use foldhash::HashSet;

use crate::error::{Error, Result};
use crate::repo::{
    ChunkEntry, ChunkId, FrameContents, FrameDecoder, LARGEST_FRAME, PACK_CHUNKS, PackHeader,
    PackKind, Repository, SALT_LEN, Salt, TRAILER_LEN, stored_len,
};

/// The most bytes to decrypt in vain while searching one pack for the start of a frame.
const SEARCH_BUDGET: usize = 4 << 30;
/// Of the packs that seqbak writes.
const LARGEST_TABLE: usize = 40 * PACK_CHUNKS;
/// A length field, a tag and the shortest content.
const SHORTEST_FRAME: usize = 25;

/// What a frame must be opened with.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Sealing {
    salt: Salt,
    kind: PackKind,
}

/// A chunk, or the delta of one, from a frame that still opens.
pub(super) struct FoundPiece<'a> {
    pub kind: PackKind,
    pub bytes: &'a [u8],
    /// For a delta that a table lists, its chunk and its bases.
    pub listed: Option<(ChunkEntry, &'a [ChunkId])>,
}

/// Calls `save` with each piece of each frame that still opens.
pub(super) struct Salvage<'a, F> {
    repository: &'a Repository,
    save: F,
    decoder: FrameDecoder,
    scratch: Vec<u8>,
    /// The frames that have been saved, each by its sealing and its offset.
    saved: HashSet<(Sealing, usize)>,
    /// Whether a frame of a later version is passed over. If not, it is an error.
    pub skips_unsupported: bool,
}

/// The frame that the length field at `offset` describes, if it fits in the pack.
fn frame_at(pack: &[u8], offset: usize) -> Option<&[u8]> {
    let rest = pack.get(offset..)?;
    rest.get(..stored_len(rest)?).filter(|stored| stored.len() >= SHORTEST_FRAME)
}

impl<'a, F: FnMut(FoundPiece<'_>) -> Result<()>> Salvage<'a, F> {
    pub fn new(repository: &'a Repository, save: F) -> Result<Self> {
        let decoder = FrameDecoder::new()?;
        Ok(Self {
            repository,
            save,
            decoder,
            scratch: Vec::new(),
            saved: HashSet::default(),
            skips_unsupported: false,
        })
    }

    pub fn frames_saved(&self) -> usize {
        self.saved.len()
    }

    /// Looks for frames where any of the `headers` has them. If that finds none, it searches.
    pub fn search(&mut self, pack: &[u8], headers: &[PackHeader]) -> Result<()> {
        let mut found_any = false;
        for header in headers {
            let sealing = Sealing { salt: header.salt, kind: header.table.kind };
            for (offset, frame) in header.table.placed() {
                let offset = offset as usize;
                if let Some(stored) = pack.get(offset..offset + frame.stored_len as usize) {
                    found_any |= self.try_frame(sealing, offset, stored, Some(&frame.contents))?;
                }
            }
        }
        if found_any { Ok(()) } else { self.search_without_table(pack) }
    }

    /// Tries to open a frame, and saves its pieces. Returns whether `stored` is a frame that was
    /// sealed at `offset`.
    fn try_frame(
        &mut self,
        sealing: Sealing,
        offset: usize,
        stored: &[u8],
        contents: Option<&FrameContents>,
    ) -> Result<bool> {
        self.repository.context.cancel.check()?;
        stored.clone_into(&mut self.scratch);
        let Sealing { salt, kind } = sealing;
        let opened =
            self.repository.open_loose_frame(&salt, kind, offset as u32, &mut self.scratch);
        let Ok(frame) = opened else { return Ok(false) };
        match self.decoder.decode(frame) {
            Ok(decoded) if self.saved.insert((sealing, offset)) => {
                for (position, bytes) in decoded.chunks().enumerate() {
                    let mut listed = None;
                    if let Some(contents) = contents
                        && kind == PackKind::Delta
                        && self.repository.is_listed_delta(contents, position, bytes)
                    {
                        listed = Some((contents.chunks[position], contents.bases_of(position)));
                    }
                    (self.save)(FoundPiece { kind, bytes, listed })?;
                }
            }
            Err(Error::Unsupported(_)) if self.skips_unsupported => {}
            Err(error) if !error.is_damage() => return Err(error),
            _ => {}
        }
        Ok(true)
    }

    /// Tries each guess. Once one has opened a frame, it is the only one left.
    fn try_guesses(
        &mut self,
        guesses: &mut Vec<Sealing>,
        offset: usize,
        stored: &[u8],
    ) -> Result<bool> {
        for guess in guesses.clone() {
            if self.try_frame(guess, offset, stored, None)? {
                *guesses = vec![guess];
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Follows the frames' length fields, and where that fails goes on byte by byte.
    fn search_without_table(&mut self, pack: &[u8]) -> Result<()> {
        // The salt stands at both ends, and either may have been hit.
        let salt_at = |offset: usize| pack[offset..].first_chunk().copied();
        let mut salts: Vec<Salt> =
            [0, pack.len().saturating_sub(TRAILER_LEN)].into_iter().filter_map(salt_at).collect();
        salts.dedup();
        let of_each_kind = |salt| PackKind::ALL.map(|kind| Sealing { salt, kind });
        let mut guesses: Vec<Sealing> = salts.into_iter().flat_map(of_each_kind).collect();

        let mut budget = SEARCH_BUDGET;
        let mut expected = Some(SALT_LEN);
        while let Some(mut good_until) = expected {
            // A frame that is bad inside still leads to the next.
            let mut offset = good_until;
            while let Some(stored) = frame_at(pack, offset) {
                if self.try_guesses(&mut guesses, offset, stored)? {
                    good_until = offset + stored.len();
                }
                offset += stored.len();
            }
            expected = self.find_next_frame(pack, good_until + 1, &mut guesses, &mut budget)?;
        }
        Ok(())
    }

    /// Tries each offset from `from` on. Returns where the first frame that opens ends.
    fn find_next_frame(
        &mut self,
        pack: &[u8],
        from: usize,
        guesses: &mut Vec<Sealing>,
        budget: &mut usize,
    ) -> Result<Option<usize>> {
        // Random bytes often pass for a length, but seldom for two in a row. Only the last frame
        // has no successor, and it ends near the end.
        let is_followed =
            |end: usize| stored_len(&pack[end..]).is_none_or(|len| len <= LARGEST_FRAME);
        let is_last = |end: usize| pack.len() - end <= LARGEST_TABLE;
        for is_likely in [&is_followed as &dyn Fn(usize) -> bool, &is_last] {
            for offset in from..pack.len() {
                let Some(stored) = frame_at(pack, offset) else { continue };
                if *budget == 0 || !is_likely(offset + stored.len()) {
                    continue;
                }
                *budget = budget.saturating_sub(stored.len());
                if self.try_guesses(guesses, offset, stored)? {
                    return Ok(Some(offset + stored.len()));
                }
            }
        }
        Ok(None)
    }
}
