//! Finds the chunks that snapshots use. Prune, check and stats all start here, and so does a
//! transaction that has met damage.

mod keeper;
mod marks;
mod per_chunk;
mod shares;
mod soundness;
mod unpacked;
mod walk;

use std::cmp::Reverse;

use foldhash::HashMap;
pub use keeper::Scrutiny;
pub use marks::{ChunkSet, Marks, is_needed};
pub use per_chunk::{PerChunk, UseCounts};
pub use shares::{Shares, SplitFrames};
pub use soundness::{SoundnessCheck, is_whole_despite_damage, sound_snapshots};
pub use unpacked::UnpackedFiles;
pub use walk::{ChunkWalk, Role, Visitor};

use crate::error::{Error, Result};
use crate::repo::{
    ChunkLocation, DamagedPack, FrameKey, Pack, PackId, PackKind, Recipe, Repository,
};
use crate::snapshot::{Entry, Unpacked};

/// The chunks that a walk was the first to mark.
#[derive(Clone, Copy, Debug, Default)]
pub struct Added {
    /// The number of data chunks.
    pub chunks: u64,
    /// Their size before compression.
    pub bytes: u64,
    /// The same with deltas in the place of their chunks, and with the bases that those need.
    pub bytes_after_deltas: u64,
    /// An estimate of what they, those bases and the tree chunks take in the packs.
    pub stored: u64,
}

/// Walks snapshots and marks one copy of each chunk that they use, with the bases of those that are
/// deltas. A part of a tree that an earlier walk has found whole, in the same role, is skipped.
pub struct UsageScan<'a> {
    walk: ChunkWalk<'a>,
    pub marker: Marker,
}

/// The chunks that have been marked so far.
#[derive(Default)]
pub struct Marker {
    pub marks: HashMap<PackId, Marks>,
    /// The role in which each tree chunk was last found whole, with all below it.
    whole_as: PerChunk<Option<Role>>,
    /// The frames with a marked delta, each with the number of those that had one before it.
    delta_frames: HashMap<FrameKey, usize>,
    added: Added,
    shares: Shares,
}

impl<'a> UsageScan<'a> {
    pub fn new(repository: &'a Repository, scrutiny: Scrutiny) -> Result<Self> {
        Ok(Self { walk: ChunkWalk::new(repository, scrutiny)?, marker: Marker::default() })
    }

    /// A scan that takes the bad frames of the `damaged_packs` for lost.
    pub fn around(repository: &'a Repository, damaged_packs: &[DamagedPack]) -> Result<Self> {
        let mut scan = Self::new(repository, Scrutiny::TrustIndex)?;
        for pack in damaged_packs {
            for &frame in &pack.bad_frames {
                scan.walk.keepers.note_damaged(frame, pack.cause.clone());
            }
        }
        Ok(scan)
    }

    /// Has these unpacked files count as damaged.
    pub fn distrust(&mut self, bad_files: HashMap<Unpacked, Error>) {
        self.walk.bad_files = bad_files;
    }

    /// Frees what the walks have read.
    pub fn into_marker(self) -> Marker {
        self.marker
    }

    /// Has the copies in this pack chosen before others that are as good.
    pub fn prefer(&mut self, pack: PackId) {
        self.walk.keepers.prefer(pack);
    }

    /// Has the copies in this pack chosen first, and without reading them.
    pub fn trust(&mut self, pack: &Pack) {
        self.walk.keepers.prefer(pack.id);
        self.walk.keepers.trust(pack);
    }

    /// Marks all that `root` uses. `on_damage` hears once of each path that cannot be restored whole.
    pub fn visit(
        &mut self,
        root: &Entry,
        on_damage: impl FnMut(&[u8], Error) -> Result<()>,
    ) -> Result<Added> {
        self.walk.run(root, &mut self.marker, on_damage)?;
        Ok(self.marker.take_added())
    }
}

impl Visitor for Marker {
    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, role: Role) -> bool {
        self.mark_named(copy);
        self.whole_as.get(copy) != Some(role)
    }

    fn leave_tree_chunk(&mut self, copy: &ChunkLocation, role: Role, is_whole: bool) {
        if is_whole {
            *self.whole_as.get_mut(copy) = Some(role);
        }
    }

    fn data_chunk(&mut self, Recipe { copy, bases }: &Recipe) {
        self.mark_named(copy);
        for base in bases {
            self.mark_needed(base);
        }
    }
}

impl Marker {
    pub fn with_shares(shares: Shares) -> Self {
        Self { shares, ..Self::default() }
    }

    /// What has been marked since the last call.
    pub fn take_added(&mut self) -> Added {
        std::mem::take(&mut self.added)
    }

    /// The frames with a marked delta. Those that the latest walk was the first to need come first.
    pub fn delta_frames(&self) -> Vec<FrameKey> {
        let mut frames: Vec<FrameKey> = self.delta_frames.keys().copied().collect();
        frames.sort_by_key(|frame| Reverse(self.delta_frames[frame]));
        frames
    }

    pub fn is_marked(&self, copy: &ChunkLocation) -> bool {
        is_needed(&self.marks, copy)
    }

    fn mark_named(&mut self, copy: &ChunkLocation) {
        let pack = &copy.frame.pack;
        let is_new = self.marks.entry(pack.id).or_default().named.insert(copy);
        if is_new && pack.kind != PackKind::Tree {
            self.added.chunks += 1;
            self.added.bytes += u64::from(copy.entry().len);
        }
        self.mark_needed(copy);
    }

    fn mark_needed(&mut self, copy: &ChunkLocation) {
        let pack = &copy.frame.pack;
        let marks = self.marks.entry(pack.id).or_default();
        if !marks.needed.insert(copy) {
            return;
        }
        let share = self.shares.of(copy);
        marks.stored += share;
        if copy.is_delta() {
            let earlier_frames = self.delta_frames.len();
            self.delta_frames.entry(copy.frame.key()).or_insert(earlier_frames);
        }
        self.added.stored += share;
        if pack.kind != PackKind::Tree {
            self.added.bytes_after_deltas += u64::from(copy.piece_len());
        }
    }
}
