//! Chooses the one copy of each chunk that counts as used. Prune drops all others.

use std::cmp::Reverse;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Result, damaged};
use crate::repo::{
    ChunkId, ChunkKind, ChunkLocation, FrameDecoder, FrameKey, FrameRange, PackId, Repository,
    missing_chunk,
};

/// How sure to be that the chosen copy is good.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrutiny {
    /// A copy is good unless its frame is known to be damaged.
    TrustIndex,
    /// A copy is read before it is preferred to another, because that one is going to be deleted.
    ReadDuplicates,
    /// A copy in a suspect pack does not count.
    AvoidSuspects,
}

/// Chooses among the copies of a chunk.
pub(super) struct KeeperChooser<'a> {
    repository: &'a Repository,
    scrutiny: Scrutiny,
    /// The frames with a chunk that may have a second copy.
    frames_with_duplicates: HashSet<FrameKey>,
    /// Of several copies, the one in the pack with the highest rank is preferred.
    ranks: HashMap<PackId, u64>,
    /// The frames that are known to be good, or to be damaged.
    known_frames: HashMap<FrameKey, Result<()>>,
}

/// Ranks each pack by the share of its frames that have duplicates. The output of an unfinished
/// prune is all duplicates, and all in use, so it comes first.
fn rank_packs(repository: &Repository, frames: &HashSet<FrameKey>) -> Result<HashMap<PackId, u64>> {
    const WHOLE: u64 = 1 << 20;
    let mut ranks = HashMap::<PackId, u64>::default();
    for frame in frames {
        *ranks.entry(frame.pack).or_default() += WHOLE;
    }
    for pack in repository.packs()? {
        if let Some(rank) = ranks.get_mut(&pack.id) {
            *rank /= u64::from(pack.frames);
        }
    }
    Ok(ranks)
}

impl<'a> KeeperChooser<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        let frames_with_duplicates = repository.frames_with_duplicates()?;
        let ranks = rank_packs(repository, &frames_with_duplicates)?;
        Ok(Self {
            repository,
            scrutiny,
            frames_with_duplicates,
            ranks,
            known_frames: HashMap::default(),
        })
    }

    pub fn note_damaged(&mut self, frame: FrameKey, damage: Error) {
        self.known_frames.insert(frame, Err(damage));
    }

    /// The copy of a chunk that counts. It is the same one every time.
    pub fn choose(&mut self, id: &ChunkId, kind: ChunkKind) -> Result<ChunkLocation> {
        let found = self.repository.locate(id)?.filter(|copy| copy.frame.pack.kind == kind);
        let any_copy = found.ok_or_else(|| missing_chunk(id))?;
        if self.scrutiny == Scrutiny::AvoidSuspects && self.repository.is_suspect(&any_copy) {
            return damaged(format!("chunk {} is in a damaged pack", id.short()));
        }
        if !self.frames_with_duplicates.contains(&any_copy.frame.key()) {
            self.check_frame(&any_copy, false)?;
            return Ok(any_copy);
        }

        let mut copies = self.repository.locate_all(id)?;
        copies.sort_by_cached_key(|copy| {
            let rank = Reverse(self.ranks.get(&copy.frame.pack.id));
            (self.repository.is_suspect(copy), rank, copy.frame.key(), copy.position)
        });
        let must_read = copies.len() > 1 && self.scrutiny == Scrutiny::ReadDuplicates;
        let mut last_damage = None;
        for copy in copies {
            match self.check_frame(&copy, must_read) {
                Ok(()) => return Ok(copy),
                Err(error) if error.is_damage() => last_damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        Err(last_damage.unwrap_or_else(|| missing_chunk(id)))
    }

    /// Fails if the frame of `copy` is known to be damaged or, with `must_read`, turns out to be.
    fn check_frame(&mut self, copy: &ChunkLocation, must_read: bool) -> Result<()> {
        let key = copy.frame.key();
        if must_read && !self.known_frames.contains_key(&key) {
            self.known_frames.insert(key, self.read_frame(copy));
        }
        self.known_frames.get(&key).cloned().unwrap_or(Ok(()))
    }

    /// Reads a frame and its pack's table, since another host needs both.
    fn read_frame(&self, copy: &ChunkLocation) -> Result<()> {
        let repository = self.repository;
        let frame = &copy.frame;
        repository.read_header(frame.pack.id, frame.pack.size)?;
        let mut stored = repository.fetch(&FrameRange::of(frame.clone()))?;
        repository.open_frame(frame, &mut stored, &mut FrameDecoder::new()?)?.verify_all()
    }
}
