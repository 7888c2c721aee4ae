//! Reads deltas, and sorts them by the turn of their bases. A frame's turn is its number in the index.

use std::collections::BTreeMap;

use foldhash::HashMap;

use super::bins::Bins;
use super::{DeltaFault, DeltaVisitor, SweptDelta};
use crate::common::ByteString;
use crate::error::Result;
use crate::repo::read::copies::{CopyKey, lost_base, missing_base};
use crate::repo::{ChunkLocation, FrameKey, PieceReader, Repository, record};
use crate::runtime::memory;

/// What a base takes, here or in the reader, while it waits for another frame's turn.
const WEIGHT_PER_WAITING_BASE: usize = 100;

/// A base that is wanted after its own frame's turn.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct WaitingBase {
    pub own_turn: u32,
    pub position: u32,
}

pub(super) struct SortedDeltas<'a> {
    repository: &'a Repository,
    /// The records of the deltas, by their turns.
    pub bins: Bins<'a>,
    /// The frames of their bases, by their turns.
    pub base_frames: BTreeMap<u32, FrameKey>,
    /// The last turn at which each is wanted.
    pub waiting: HashMap<WaitingBase, u32>,
    /// The length of those bases.
    waiting_len: u64,
}

impl<'a> SortedDeltas<'a> {
    pub fn new(repository: &'a Repository) -> Self {
        Self {
            repository,
            bins: Bins::new(repository),
            base_frames: BTreeMap::new(),
            waiting: HashMap::default(),
            waiting_len: 0,
        }
    }

    pub fn has_room(&self) -> bool {
        let weight = self.bins.list_weight() + WEIGHT_PER_WAITING_BASE * self.waiting.len();
        let beyond_memory = self.waiting_len.saturating_sub(memory::SWEEP_PIECES as u64 / 4);
        self.bins.has_room()
            && weight < memory::SWEEP_LISTS
            && (beyond_memory == 0 || beyond_memory < self.bins.room_on_disk())
    }

    /// Adds the deltas that `visitor` chooses in some frames.
    pub fn add<V: DeltaVisitor>(
        &mut self,
        frames: &[FrameKey],
        reader: &mut PieceReader<'_>,
        visitor: &mut V,
    ) -> Result<()> {
        reader.expect_nothing();
        let mut chosen = Vec::new();
        for frame in frames {
            self.repository.context.cancel.check()?;
            for copy in self.repository.copies_in(*frame)? {
                if let Some(note) = visitor.choose(&copy)? {
                    reader.expect_verified(CopyKey::of(&copy), chosen.len() as u64);
                    chosen.push((copy, note));
                }
            }
        }
        for ((copy, note), time) in chosen.into_iter().zip(0..) {
            reader.advance_to(time);
            let mut delta = SweptDelta {
                copy: CopyKey::of(&copy),
                chunk: copy.entry(),
                bases: copy.bases().to_vec(),
                bytes: ByteString::default(),
                note,
            };
            match self.read(&copy, reader, &mut delta.bytes)? {
                Ok(turn) => self.bins.add(turn, &record::encode(&delta)?),
                Err(fault) => visitor.fail(delta, fault),
            }
        }
        Ok(())
    }

    /// Reads a delta into `bytes`, and notes that its bases are wanted. Returns its turn.
    fn read(
        &mut self,
        delta: &ChunkLocation,
        reader: &mut PieceReader<'_>,
        bytes: &mut ByteString,
    ) -> Result<Result<u32, DeltaFault>> {
        *bytes = match reader.next_unverified(delta) {
            Ok(piece) => piece[..].into(),
            Err(error) if error.is_damage() => return Ok(Err(DeltaFault::Unreadable(error))),
            Err(error) => return Err(error),
        };
        if let Err(error) = reader.verify(delta, bytes) {
            return Ok(Err(DeltaFault::Wrong(error)));
        }
        let mut bases = Vec::new();
        for id in delta.bases() {
            let Some(base) = self.repository.locate_base(id)? else {
                let cause = missing_base(self.repository, id)?;
                return Ok(Err(DeltaFault::Unreadable(lost_base(&delta.entry().id, cause))));
            };
            bases.push(base);
        }
        let Some(turn) = bases.iter().map(|base| base.frame.number()).max() else {
            return Ok(Err(DeltaFault::Wrong(
                self.repository.note_wrong_chunk(delta.frame.pack.id),
            )));
        };
        for base in &bases {
            self.note_wanted(base, turn);
        }
        Ok(Ok(turn))
    }

    fn note_wanted(&mut self, base: &ChunkLocation, turn: u32) {
        let own_turn = base.frame.number();
        self.base_frames.insert(own_turn, base.frame.key());
        if turn > own_turn {
            let entry = self.waiting.entry(WaitingBase { own_turn, position: base.position });
            let last_turn = entry.or_insert_with(|| {
                self.waiting_len += u64::from(base.entry().len);
                turn
            });
            *last_turn = turn.max(*last_turn);
        }
    }
}
