//! Stores a changed chunk as a delta of the chunks that it replaces.
//!
//! No index of similar chunks is needed. New data mostly runs in step with old data, so it is enough
//! to keep a position in the old: in the earlier version of the same file (`guide`), or else in the
//! order in which chunks were stored (`trail`). A lost position is found again by a duplicate, or by
//! `likeness`. `fetch` reads the chunks there, where that pays (`streak`, `budget`), and has the earlier
//! version's `forecast`, and the `upcoming` small files, to read each frame early and only once. `renewal` replaces bases that have grown stale.
//! All that is done on one thread, and the `verifier` has others check the results.

mod budget;
mod fetch;
mod forecast;
mod guide;
mod likeness;
mod renewal;
mod streak;
mod trail;
mod upcoming;
mod verifier;

use bytes::Bytes;
use foldhash::HashSet;

use self::budget::Outlook;
use self::fetch::BaseFetcher;
use self::guide::Guide;
use self::likeness::Likeness;
use self::renewal::Applicant;
use self::streak::Streak;
use self::trail::Trail;
use self::verifier::{ReadBase, Verifier};
use super::feed::{Batch, Event, Origin};
use crate::error::Result;
use crate::repo::{
    Candidate, ChunkId, ChunkKind, ChunkLocation, DeltaEncoder, FRAME_BYTES, NewDelta, PackId,
    PackKind, Presence, Repository, Writer,
};
use crate::snapshot::Content;

/// A shorter chunk would hardly be larger than the id of its base.
const SHORTEST_CHUNK: usize = 128;
const MOST_CANDIDATES: usize = 8;

/// The whole chunks at the position in the old data.
#[derive(Default)]
struct Neighbourhood {
    copies: Vec<ChunkLocation>,
    /// Where the new chunk is expected to start in them, laid end to end.
    start: usize,
    /// Whether some are the bases of the old chunks, and so may not line up with them.
    is_indirect: bool,
}

impl Neighbourhood {
    fn has(&self, copy: &ChunkLocation) -> bool {
        self.copies.iter().any(|other| other.entry() == copy.entry())
    }

    fn add(&mut self, copy: ChunkLocation) {
        if !self.has(&copy) {
            self.copies.push(copy);
        }
    }
}

/// How much old data to look at for a new chunk. It is more than the chunk, since some may have been
/// deleted.
fn reach(chunk_len: usize) -> u64 {
    (chunk_len + chunk_len / 4) as u64
}

/// What is known of the earlier version of the current file.
struct EarlierVersion {
    guide: Guide,
    likeness: Likeness,
}

/// A delta, and the bases that it was made from.
struct FoundDelta {
    delta: NewDelta,
    bases: Vec<ReadBase>,
}

impl FoundDelta {
    fn last_base(&self) -> Option<&ChunkLocation> {
        let mut copies = self.bases.iter().map(|base| &base.copy);
        copies.find(|copy| copy.entry().id == self.delta.last_base)
    }
}

/// Adds the data chunks of one ingest to a writer, as deltas where it can.
pub(super) struct DeltaWriter<'a> {
    repository: &'a Repository,
    earlier: Option<EarlierVersion>,
    trail: Trail,
    fetcher: BaseFetcher<'a>,
    encoder: DeltaEncoder,
    verifier: Verifier,
    streak: Streak,
}

impl<'a> DeltaWriter<'a> {
    /// Returns `None` if no deltas are wanted, or there is nothing to base them on.
    pub fn new(writer: &Writer<'a>) -> Result<Option<Self>> {
        let repository = writer.repository();
        let options = writer.options();
        if !repository.makes_deltas(options) {
            return Ok(None);
        }
        let packs = repository.packs()?;
        if !packs.iter().any(|pack| pack.kind == PackKind::Data) {
            return Ok(None);
        }
        let old_packs: HashSet<PackId> = packs.iter().map(|pack| pack.id).collect();
        Ok(Some(Self {
            repository,
            earlier: None,
            trail: Trail::Lost,
            fetcher: BaseFetcher::new(repository, old_packs, options)?,
            encoder: DeltaEncoder::default(),
            verifier: Verifier::new(repository),
            streak: Streak::default(),
        }))
    }

    /// Looks at a batch before its turn. Returns whether it has bases that can be read meanwhile.
    pub fn foresee(&mut self, writer: &Writer<'_>, batch: &Batch) -> Result<bool> {
        // Where downloads must pay, no base is sure to be read.
        if self.fetcher.budget.is_some() {
            return Ok(false);
        }
        self.fetcher.upcoming.add_batch(writer, batch)
    }

    /// Looks at how much has changed in the next batch, if that decides which bases are fetched.
    pub fn preview(&mut self, writer: &Writer<'_>, batch: &Batch) -> Result<()> {
        let Some(budget) = &mut self.fetcher.budget else { return Ok(()) };
        let mut outlook = Outlook::default();
        for event in batch {
            match event {
                Event::Chunk { data, id } => {
                    outlook.len += data.len() as u64;
                    if writer.presence_of(ChunkKind::Data, id)? == Presence::Absent {
                        outlook.new_len += data.len() as u64;
                    }
                }
                Event::StoredChunk { len, .. } => outlook.len += len,
                Event::Entry(fed) if matches!(fed.origin, Origin::Given) => {
                    // Of a large file, only the ends share frames with other files.
                    outlook.len += fed.entry.size().min(FRAME_BYTES as u64);
                }
                _ => {}
            }
        }
        budget.outlook = outlook;
        Ok(())
    }

    pub fn end_batch(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.verifier.end_group(writer)
    }

    /// Gives the writer the chunks that are still being verified.
    pub fn flush(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.verifier.flush(writer)
    }

    /// Says that the file which follows is a later version of `earlier`.
    pub fn follow(&mut self, earlier: Content) {
        self.fetcher.follow(Some(&earlier));
        let likeness = Likeness::new(&earlier);
        self.earlier = Some(EarlierVersion { guide: Guide::new(earlier, 0), likeness });
        self.streak = Streak::default();
    }

    /// Says that the current file is going to be read again from its start.
    pub fn restart_file(&mut self) {
        if let Some(earlier) = self.earlier.take() {
            self.follow(earlier.guide.content);
        }
    }

    pub fn end_file(&mut self) {
        if self.earlier.take().is_some() {
            self.fetcher.follow(None);
        }
    }

    /// Moves past a file that has not been read, since it is unchanged.
    pub fn pass_file(&mut self, size: u64) {
        self.fetcher.advance(size, None);
    }

    /// Tells the fetcher that the guide has moved past `len` bytes.
    fn advance(&mut self, len: u64) {
        self.fetcher.advance(len, self.earlier.as_ref().map(|earlier| earlier.guide.position));
    }

    /// Moves past a hole in the current file, or past a chunk that is stored whole.
    pub fn pass(&mut self, len: u64) {
        if let Some(earlier) = &mut self.earlier {
            earlier.guide.pass(len);
        }
        self.advance(len);
    }

    /// Adds the next chunk of the current file, unless there is a sound copy.
    pub fn add(&mut self, writer: &mut Writer<'_>, id: ChunkId, chunk: Bytes) -> Result<()> {
        let len = chunk.len() as u64;
        let presence = writer.presence_of(ChunkKind::Data, &id)?;
        if presence == Presence::Sound {
            return self.pass_duplicate(id, len);
        }
        writer.announce(ChunkKind::Data, id);
        // A chunk that was stored before and is lost goes in whole, since it may be a base.
        if presence == Presence::Absent
            && self.is_worth_trying(&id, &chunk)?
            && let Some(found) = self.find_delta(&id, &chunk)?
        {
            let delta_len = found.delta.bytes.len() as u64;
            let is_renewed = self.is_renewed(Applicant { id, chunk: &chunk, delta_len })?;
            self.pass_delta(&found, len);
            if is_renewed {
                return writer.add_copy(ChunkKind::Data, id, &chunk);
            }
            if let Some(base) = found.last_base() {
                self.fetcher.note_saving(&base.frame, len - delta_len);
            }
            return self.verifier.add(writer, id, chunk, found.delta, found.bases);
        }
        self.pass_unmatched(len);
        writer.add_copy(ChunkKind::Data, id, &chunk)
    }

    /// Moves past a chunk that the repository has.
    pub fn pass_duplicate(&mut self, id: ChunkId, len: u64) -> Result<()> {
        self.streak = Streak::default();
        self.trail = Trail::After(id);
        if let Some(EarlierVersion { guide, likeness }) = &mut self.earlier {
            guide.pass_duplicate(&mut self.fetcher.trees, &id, len)?;
            likeness.note_duplicate(guide.position, len);
        }
        self.advance(len);
        Ok(())
    }

    /// Moves past a chunk of `len` bytes for which a delta has been found.
    fn pass_delta(&mut self, found: &FoundDelta, len: u64) {
        self.streak.note_delta();
        if let Some(EarlierVersion { guide, likeness }) = &mut self.earlier {
            guide.pass_delta(&found.delta, len);
            likeness.note_match(guide.position, len);
        }
        self.advance(len);
        if let Some(base) = found.last_base() {
            self.trail = Trail::At { copy: base.clone(), offset: found.delta.end_offset as u64 };
        }
    }

    fn pass_unmatched(&mut self, len: u64) {
        self.streak.note_miss();
        if let Some(earlier) = &mut self.earlier {
            earlier.likeness.note_unmatched(len);
        }
        self.fetcher.note_stored_whole(len);
        self.trail.pass(len);
        self.pass(len);
    }

    fn is_worth_trying(&mut self, id: &ChunkId, chunk: &[u8]) -> Result<bool> {
        if !self.streak.is_worth_a_try() || chunk.len() < SHORTEST_CHUNK {
            return Ok(false);
        }
        let Some(earlier) = &mut self.earlier else { return Ok(true) };
        // If the earlier file had it, it has been lost too.
        Ok(!earlier.guide.lists(&mut self.fetcher.trees, id, reach(chunk.len()))?)
    }

    fn is_renewed(&mut self, applicant: Applicant<'_>) -> Result<bool> {
        let Some(earlier) = &self.earlier else { return Ok(false) };
        applicant.is_renewed(&earlier.guide, &mut self.fetcher, &mut self.encoder)
    }

    fn find_delta(&mut self, id: &ChunkId, chunk: &[u8]) -> Result<Option<FoundDelta>> {
        if self.streak.is_worth_a_try_in_step()
            && let Some(found) = self.try_in_step(chunk)?
        {
            return Ok(Some(found));
        }
        self.try_by_likeness(id, chunk)
    }

    /// Tries the guide, and the trail where that is not enough.
    fn try_in_step(&mut self, chunk: &[u8]) -> Result<Option<FoundDelta>> {
        let guided = match &self.earlier {
            Some(earlier) => earlier.guide.neighbourhood(self.repository, reach(chunk.len()))?,
            None => Neighbourhood::default(),
        };
        if !guided.is_indirect
            && let Some(found) = self.encode(chunk, &guided)?
        {
            return Ok(Some(found));
        }
        let mut old = self.trail.neighbourhood(self.repository, reach(chunk.len()))?;
        if !guided.copies.is_empty() {
            // The guide has had its say, so the trail is too long a shot to read a frame again.
            old.copies.retain(|copy| !self.fetcher.has_let_go_of(copy));
        }
        if !guided.is_indirect && old.copies.iter().all(|copy| guided.has(copy)) {
            return Ok(None);
        }
        for copy in guided.copies {
            old.add(copy);
        }
        self.encode(chunk, &old)
    }

    /// Tries a place in the earlier version that is like the chunk. If that works, the guide goes there.
    fn try_by_likeness(&mut self, id: &ChunkId, chunk: &[u8]) -> Result<Option<FoundDelta>> {
        let Some(EarlierVersion { guide, likeness }) = &mut self.earlier else { return Ok(None) };
        let Some(position) = likeness.find(chunk, &guide.content, &mut self.fetcher)? else {
            return Ok(None);
        };
        let mut guide = Guide::new(guide.content.clone(), position);
        if guide.lists(&mut self.fetcher.trees, id, reach(chunk.len()))? {
            return Ok(None);
        }
        let old = guide.neighbourhood(self.repository, reach(chunk.len()))?;
        let Some(found) = self.encode(chunk, &old)? else { return Ok(None) };
        if let Some(earlier) = &mut self.earlier {
            earlier.guide = guide;
        }
        Ok(Some(found))
    }

    /// The delta of `chunk` against those of the old chunks that can be had, if it is worth storing.
    fn encode(&mut self, chunk: &[u8], old: &Neighbourhood) -> Result<Option<FoundDelta>> {
        let mut copies = Vec::new();
        let mut candidates = Vec::new();
        for copy in old.copies.iter().filter(|copy| copy.can_be_base()).take(MOST_CANDIDATES) {
            if !self.streak.is_worth_reading_again() && self.fetcher.has_let_go_of(copy) {
                continue;
            }
            if let Some(data) = self.fetcher.get(copy)? {
                copies.push(copy);
                candidates.push(Candidate { id: copy.entry().id, data });
            }
        }
        if candidates.is_empty() {
            return Ok(None);
        }
        let Some(delta) = self.encoder.encode(chunk, &candidates, old.start) else {
            return Ok(None);
        };
        let mut bases = Vec::new();
        for &number in &delta.candidates {
            let data = candidates[number].data.clone();
            bases.push(ReadBase { copy: copies[number].clone(), data });
        }
        Ok(Some(FoundDelta { delta, bases }))
    }
}
