//! Chooses the one copy of each chunk that counts as used. Prune drops all others.

use std::cmp::Reverse;
use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Result, damaged};
use crate::repo::{
    ChunkId, ChunkKind, ChunkLocation, CopyKey, FrameDecoder, FrameKey, FrameRange, Pack, PackId,
    PackKind, Recipe, Repository, lost_base, missing_base, missing_chunk, wrong_length,
};

/// How sure to be that the chosen copy is good.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Scrutiny {
    /// A copy is good unless its frame is known to be damaged.
    TrustIndex,
    /// A copy is read before it is preferred to another, because that one is going to be deleted.
    ReadDuplicates,
    /// A copy in a shunned pack does not count.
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
    /// The same for the tables of packs.
    known_tables: HashMap<PackId, Result<()>>,
    /// The frames whose deltas have been applied, and the deltas that did not give their chunks.
    tried_frames: HashSet<FrameKey>,
    failing_deltas: HashMap<CopyKey, Error>,
}

/// Ranks each pack by the share of its frames that have duplicates. The output of an unfinished
/// prune is nothing but duplicates, and all in use, so it comes first.
fn rank_packs(
    repository: &Repository,
    duplicates: &HashMap<FrameKey, u32>,
) -> Result<HashMap<PackId, u64>> {
    const WHOLE: u64 = 1 << 20;
    let mut ranks = HashMap::<PackId, u64>::default();
    let mut chunks = HashMap::<PackId, u32>::default();
    for (frame, count) in duplicates {
        *ranks.entry(frame.pack).or_default() += WHOLE;
        *chunks.entry(frame.pack).or_default() += count;
    }
    for pack in repository.packs()? {
        if let Some(rank) = ranks.get_mut(&pack.id) {
            *rank /= u64::from(pack.frames);
            *rank += u64::from(chunks[&pack.id] >= pack.chunks);
        }
    }
    Ok(ranks)
}

impl<'a> KeeperChooser<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        let duplicates = repository.count_duplicates()?;
        let ranks = rank_packs(repository, &duplicates)?;
        Ok(Self {
            repository,
            scrutiny,
            frames_with_duplicates: duplicates.into_keys().collect(),
            ranks,
            known_frames: HashMap::default(),
            known_tables: HashMap::default(),
            tried_frames: HashSet::default(),
            failing_deltas: HashMap::default(),
        })
    }

    pub fn prefer(&mut self, pack: PackId) {
        self.ranks.insert(pack, u64::MAX);
    }

    /// Takes a pack for good without reading it.
    pub fn trust(&mut self, pack: &Pack) {
        self.known_tables.insert(pack.id, Ok(()));
        for ordinal in 0..pack.frames {
            self.known_frames.insert(FrameKey { pack: pack.id, ordinal }, Ok(()));
        }
    }

    pub fn note_damaged(&mut self, frame: FrameKey, damage: Error) {
        self.known_frames.insert(frame, Err(damage));
    }

    /// The copy of a chunk that counts, with those of its bases. They are the same every time.
    /// A copy that is not `len` bytes long is a false one.
    pub fn choose_data(&mut self, id: &ChunkId, len: u64) -> Result<Recipe> {
        let is_data = |copy: &ChunkLocation| copy.kind() == ChunkKind::Data;
        let fits = |copy: &ChunkLocation| is_data(copy) && u64::from(copy.entry().len) == len;
        let chosen = self.choose_among(id, fits);
        if chosen.is_err()
            && self.repository.locate_where(id, fits)?.is_none()
            && self.repository.locate_where(id, is_data)?.is_some()
        {
            return Err(wrong_length(id));
        }
        chosen
    }

    /// The copy of a tree chunk that counts.
    pub fn choose_tree(&mut self, id: &ChunkId) -> Result<ChunkLocation> {
        let is_tree = |copy: &ChunkLocation| copy.kind() == ChunkKind::Tree;
        Ok(self.choose_among(id, is_tree)?.copy)
    }

    fn choose_among(
        &mut self,
        id: &ChunkId,
        is_eligible: impl Fn(&ChunkLocation) -> bool,
    ) -> Result<Recipe> {
        let mut copies = self.copies_by_preference(id)?;
        copies.retain(is_eligible);
        let must_read = copies.len() > 1 && self.scrutiny == Scrutiny::ReadDuplicates;
        let mut last_damage = None;
        for copy in copies {
            match self.try_copy(copy, must_read) {
                Ok(recipe) => return Ok(recipe),
                Err(error) if error.is_damage() => last_damage = Some(error),
                Err(error) => return Err(error),
            }
        }
        Err(last_damage.unwrap_or_else(|| missing_chunk(id)))
    }

    /// A whole copy goes before a delta, since it may be another delta's base, and needs none itself.
    fn copies_by_preference(&self, id: &ChunkId) -> Result<Vec<ChunkLocation>> {
        let Some(any_copy) = self.repository.locate(id)? else { return Ok(Vec::new()) };
        if !self.frames_with_duplicates.contains(&any_copy.frame.key()) {
            return Ok(vec![any_copy]);
        }
        let mut copies = Vec::new();
        for copy in self.repository.locate_all(id)? {
            let is_in_doubt = !self.repository.is_sound(&copy)?;
            let rank = Reverse(self.ranks.get(&copy.frame.pack.id));
            copies.push((
                (is_in_doubt, copy.is_delta(), rank, copy.frame.key(), copy.position),
                copy,
            ));
        }
        copies.sort_by_key(|(order, _)| *order);
        Ok(copies.into_iter().map(|(_, copy)| copy).collect())
    }

    /// Chooses the bases of `copy`. It fails if the copy or one of them is known to be damaged or,
    /// with `must_read`, turns out to be.
    fn try_copy(&mut self, copy: ChunkLocation, must_read: bool) -> Result<Recipe> {
        let id = copy.entry().id;
        if self.scrutiny == Scrutiny::AvoidSuspects && self.repository.is_shunned(&copy) {
            return damaged(format!("chunk {} is in a damaged pack", id.short()));
        }
        let mut bases = Vec::new();
        for base in copy.bases() {
            match self.choose_base(base, must_read) {
                Ok(base) => bases.push(base),
                Err(error) if error.is_damage() => return Err(lost_base(&id, error)),
                Err(error) => return Err(error),
            }
        }
        let key = copy.frame.key();
        if must_read && !self.known_frames.contains_key(&key) {
            let outcome = self.read_frame(&copy);
            self.known_frames.insert(key, outcome);
        }
        self.known_frames.get(&key).cloned().unwrap_or(Ok(()))?;
        match self.failing_deltas.get(&CopyKey::of(&copy)) {
            Some(error) => Err(error.clone()),
            None => Ok(Recipe { copy, bases }),
        }
    }

    /// A base is a whole copy, which has no bases in turn. Two hosts may each have stored one of
    /// two chunks as a delta of the other, so no other copy will do.
    ///
    /// With `must_read`, applying the delta checks the base's bytes, which leaves only its table.
    fn choose_base(&mut self, id: &ChunkId, must_read: bool) -> Result<ChunkLocation> {
        if self.repository.locate_base(id)?.is_none() {
            return Err(missing_base(self.repository, id)?);
        }
        let base = self.choose_among(id, ChunkLocation::can_be_base)?.copy;
        if must_read {
            self.read_table(&base.frame.pack)?;
        }
        Ok(base)
    }

    fn read_table(&mut self, pack: &Pack) -> Result<()> {
        let read = || self.repository.read_header(pack.id, pack.size).map(drop);
        self.known_tables.entry(pack.id).or_insert_with(read).clone()
    }

    /// Reads a frame and its pack's table, since another host needs both. Deltas are applied.
    fn read_frame(&mut self, copy: &ChunkLocation) -> Result<()> {
        let repository = self.repository;
        let frame = &copy.frame;
        self.read_table(&frame.pack)?;
        if copy.is_delta() {
            return self.try_deltas(frame.key());
        }
        let mut stored = repository.fetch(&FrameRange::of(frame.clone()))?;
        repository.open_frame(frame, &mut stored, &mut FrameDecoder::new()?)?.verify_all()
    }

    /// Applies the deltas of a frame. Those of the packs that rank alike are likely to be chosen too,
    /// and share their bases with them, so they are applied in the same sweep.
    fn try_deltas(&mut self, frame: FrameKey) -> Result<()> {
        if self.tried_frames.contains(&frame) {
            return Ok(());
        }
        let rank = self.ranks.get(&frame.pack);
        let mut packs = self.repository.packs()?;
        packs.retain(|pack| pack.kind == PackKind::Delta && self.ranks.get(&pack.id) == rank);
        let packs: HashSet<PackId> = packs.iter().map(|pack| pack.id).collect();
        let mut frames = BTreeSet::from([frame]);
        frames.extend(self.frames_with_duplicates.iter().filter(|key| packs.contains(&key.pack)));
        let frames = Vec::from_iter(frames);
        self.repository.try_deltas(&frames, |delta, fault| {
            self.failing_deltas.insert(delta, fault.into());
        })?;
        self.tried_frames.extend(frames);
        Ok(())
    }
}
