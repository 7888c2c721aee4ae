//! Tells where the chunks are that have second copies.

use foldhash::HashSet;

use crate::error::Result;
use crate::repo::{FrameKey, Pack, PackId, PackKind, Repository};

/// The places of all copies of such chunks. A few more may be named.
pub(super) struct Duplicates {
    packs: HashSet<PackId>,
    delta_packs: HashSet<PackId>,
    pub delta_frames: HashSet<FrameKey>,
}

impl Duplicates {
    pub fn find(repository: &Repository) -> Result<Self> {
        let mut frames = repository.frames_with_duplicates()?;
        let packs: HashSet<PackId> = frames.iter().map(|frame| frame.pack).collect();
        let mut delta_packs = HashSet::default();
        for pack in repository.packs()? {
            if pack.kind == PackKind::Delta && packs.contains(&pack.id) {
                delta_packs.insert(pack.id);
            }
        }
        frames.retain(|frame| delta_packs.contains(&frame.pack));
        Ok(Self { packs, delta_packs, delta_frames: frames })
    }

    /// Whether a pack has a delta that is one of the copies.
    pub fn has_delta_in(&self, pack: &Pack) -> bool {
        self.delta_packs.contains(&pack.id)
    }

    /// Whether one of the copies may go with this pack. A delta also goes with its bases.
    pub fn may_lose_a_copy_with(&self, pack: &Pack) -> bool {
        let may_hold_bases = pack.kind == PackKind::Data && !self.delta_packs.is_empty();
        self.packs.contains(&pack.id) || may_hold_bases
    }
}
