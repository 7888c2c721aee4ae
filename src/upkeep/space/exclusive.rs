//! What forgetting one snapshot alone would free, for every snapshot at once.

use std::sync::Arc;

use foldhash::HashSet;

use super::{for_each_frame, walk_snapshot};
use crate::error::Result;
use crate::repo::{ChunkLocation, FrameKey, Pack, Recipe, Repository};
use crate::snapshot::SnapshotFile;
use crate::usage::{ChunkWalk, PerChunk, Role, Shares, SplitFrames, Visitor};

/// Which snapshots need a chunk. It is the number of the first, from 1 up, below some flags.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
struct Users(u32);

impl Users {
    const NEEDED_BY_OTHERS: u32 = 1 << 31;
    /// A snapshot *names* the chunks of its files, and also needs their bases.
    const NAMED_BY_FIRST: u32 = 1 << 30;
    const NAMED_BY_OTHERS: u32 = 1 << 29;
    /// A delta has been found that would take its place.
    const HAS_HEIR: u32 = 1 << 28;
    const NUMBER: u32 = Self::HAS_HEIR - 1;

    fn has(self, flag: u32) -> bool {
        self.0 & flag != 0
    }

    fn first(self) -> Option<usize> {
        ((self.0 & Self::NUMBER) as usize).checked_sub(1)
    }

    fn add(&mut self, snapshot: usize, names_it: bool) {
        if self.first().is_none() {
            self.0 = snapshot as u32 + 1;
        }
        self.0 |= match (self.first() == Some(snapshot), names_it) {
            (true, true) => Self::NAMED_BY_FIRST,
            (true, false) => 0,
            (false, true) => Self::NEEDED_BY_OTHERS | Self::NAMED_BY_OTHERS,
            (false, false) => Self::NEEDED_BY_OTHERS,
        };
    }

    /// The snapshot that needs it, if no other does.
    fn only(self) -> Option<usize> {
        if self.has(Self::NEEDED_BY_OTHERS) { None } else { self.first() }
    }

    /// The snapshot without which it would be a forgotten base.
    fn last_to_name_base(self) -> Option<usize> {
        let is_such = self.has(Self::NEEDED_BY_OTHERS)
            && self.has(Self::NAMED_BY_FIRST)
            && !self.has(Self::NAMED_BY_OTHERS);
        if is_such { self.first() } else { None }
    }
}

/// Finds the users of every chunk. It looks inside a tree chunk for its first two snapshots only,
/// since all below it is then known to have several.
#[derive(Default)]
struct UserFinder {
    users: PerChunk<Users>,
    snapshot: usize,
    /// In the order in which they were first needed.
    delta_frames: Vec<FrameKey>,
    known_delta_frames: HashSet<FrameKey>,
}

impl Visitor for UserFinder {
    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, _: Role) -> bool {
        let users = self.users.get_mut(copy);
        let before = *users;
        users.add(self.snapshot, true);
        *users != before
    }

    fn data_chunk(&mut self, Recipe { copy, bases }: &Recipe) {
        self.users.get_mut(copy).add(self.snapshot, true);
        for base in bases {
            self.users.get_mut(base).add(self.snapshot, false);
        }
        if copy.is_delta() && self.known_delta_frames.insert(copy.frame.key()) {
            self.delta_frames.push(copy.frame.key());
        }
    }
}

/// What forgetting one snapshot would free in the packs.
#[derive(Clone, Copy, Default)]
pub(in crate::upkeep) struct Freed {
    /// Rebasing can make this negative.
    gain: i64,
    /// What the chunks take that would become forgotten bases.
    base_bytes: u64,
    /// The length of the chunks that would have to be rebased.
    pub rebased_bytes: u64,
    /// How much more than their share of parity the packs have that would go as a whole.
    pub extra_parity: u64,
}

impl Freed {
    pub fn bytes(&self) -> u64 {
        u64::try_from(self.gain).unwrap_or(0)
    }

    /// Whether it may be off by more than 5%. The gain of rebasing has been seen to be off by a
    /// tenth of what the bases take.
    pub fn is_rough(&self) -> bool {
        self.base_bytes / 10 > self.bytes() / 20
    }
}

/// The bytes that each snapshot has to itself.
pub(in crate::upkeep) struct Exclusive {
    /// In the order of the snapshots.
    pub freed: Vec<Freed>,
    /// What the chunks were taken to cost.
    pub shares: Shares,
}

/// Estimates what a prune that leaves nothing unused would free after forgetting each of
/// `snapshots`, which are all that there are, the oldest first.
pub(in crate::upkeep) fn find_exclusive(
    walk: &mut ChunkWalk<'_>,
    snapshots: &[SnapshotFile],
) -> Result<Exclusive> {
    let repository = walk.repository;
    let mut finder = UserFinder::default();
    for (number, snapshot) in snapshots.iter().enumerate() {
        finder.snapshot = number;
        walk_snapshot(walk, snapshot, &mut finder)?;
    }
    let packs = repository.packs()?;
    let shares = split_frames(repository, &packs, &finder.users)?.weigh(repository)?;

    let mut freed = vec![Freed::default(); snapshots.len()];
    for pack in &packs {
        add_own_chunks(repository, pack, &finder.users, &shares, &mut freed)?;
    }
    for &frame in finder.delta_frames.iter().rev() {
        repository.context.cancel.check()?;
        for delta in repository.copies_in(frame)? {
            add_gain_of_heir(repository, &delta, &mut finder.users, &shares, &mut freed)?;
        }
    }
    Ok(Exclusive { freed, shares })
}

fn split_frames(
    repository: &Repository,
    packs: &[Arc<Pack>],
    users: &PerChunk<Users>,
) -> Result<SplitFrames> {
    let mut split = SplitFrames::default();
    for pack in packs {
        for_each_frame(repository, pack, |copies| {
            if let [first, others @ ..] = copies
                && others.iter().any(|copy| users.get(copy).only() != users.get(first).only())
            {
                split.add(&first.frame);
            }
        })?;
    }
    Ok(split)
}

/// Counts the chunks of a pack that only one snapshot needs.
fn add_own_chunks(
    repository: &Repository,
    pack: &Pack,
    users: &PerChunk<Users>,
    shares: &Shares,
    freed: &mut [Freed],
) -> Result<()> {
    let mut owners = HashSet::default();
    let mut counted = 0;
    for_each_frame(repository, pack, |copies| {
        for copy in copies {
            let owner = users.get(copy).only();
            owners.insert(owner);
            if let Some(owner) = owner {
                freed[owner].gain += shares.of(copy) as i64;
                counted += shares.of(copy) as i64;
            }
        }
    })?;
    // For a pack that would go as a whole, the figure is exact.
    if let [Some(owner)] = Vec::from_iter(owners)[..] {
        freed[owner].gain += pack.size as i64 - counted;
        if let Some(parity) = repository.config().parity {
            freed[owner].extra_parity +=
                parity.file_size(pack.size).saturating_sub(parity.of(pack.size));
        }
    }
    Ok(())
}

/// Counts what rebasing gains if `delta` is the newest that depends on some forgotten bases: they
/// go, and it is stored whole. The other deltas are taken to stay as large as they are.
fn add_gain_of_heir(
    repository: &Repository,
    delta: &ChunkLocation,
    users: &mut PerChunk<Users>,
    shares: &Shares,
    freed: &mut [Freed],
) -> Result<()> {
    let delta_users = users.get(delta);
    if delta_users.first().is_none() {
        return Ok(());
    }
    let mut heir_for = Vec::new();
    for id in delta.bases() {
        let Some(base) = repository.locate_base(id)? else { continue };
        let base_users = users.get_mut(&base);
        let Some(snapshot) = base_users.last_to_name_base() else { continue };
        if delta_users.only() == Some(snapshot) {
            continue;
        }
        freed[snapshot].rebased_bytes += u64::from(delta.entry().len) / delta.bases().len() as u64;
        if base_users.has(Users::HAS_HEIR) {
            continue;
        }
        base_users.0 |= Users::HAS_HEIR;
        freed[snapshot].gain += shares.of(&base) as i64;
        freed[snapshot].base_bytes += shares.of(&base);
        if !heir_for.contains(&snapshot) {
            heir_for.push(snapshot);
            // It would compress as its base does.
            let content = shares.of(&base) - base.table_share();
            let whole = content * u64::from(delta.entry().len) / u64::from(base.entry().len).max(1);
            freed[snapshot].gain += shares.of(delta) as i64 - (whole + base.table_share()) as i64;
        }
    }
    Ok(())
}
