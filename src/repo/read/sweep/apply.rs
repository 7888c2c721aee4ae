//! Gives each frame of bases its turn, and applies the deltas of its bin on several threads.

use std::collections::BTreeMap;

use bytes::Bytes;
use foldhash::HashMap;

use super::sort::{SortedDeltas, WaitingBase};
use super::{DeltaFault, DeltaVisitor, Rebuilt, SweptDelta};
use crate::error::{Result, unless_damaged};
use crate::repo::read::copies::{CopyKey, lost_base};
use crate::repo::{ChunkId, ChunkKind, ChunkLocation, FrameKey, PieceReader, Repository, record};
use crate::runtime::{memory, parallel};

/// Some deltas of one turn, with their bases.
struct DeltaBatch<T> {
    deltas: Vec<SweptDelta<T>>,
    /// They are not yet checked. `None` if one cannot be read.
    bases: HashMap<ChunkId, Option<Bytes>>,
    /// The memory that it takes once the deltas have been applied.
    weight: usize,
}

impl<T> Default for DeltaBatch<T> {
    fn default() -> Self {
        Self { deltas: Vec::new(), bases: HashMap::default(), weight: 0 }
    }
}

pub(super) fn apply_all<V: DeltaVisitor>(
    repository: &Repository,
    sorted: SortedDeltas<'_>,
    reader: &mut PieceReader<'_>,
    visitor: &mut V,
) -> Result<()> {
    let SortedDeltas { mut bins, base_frames, waiting, .. } = sorted;
    tell_itinerary(reader, &base_frames, waiting);
    for (turn, key) in base_frames {
        reader.advance_to(turn.into());
        if let Some(frame) = repository.frame(key)? {
            unless_damaged(reader.next_unverified(&ChunkLocation { frame, position: 0 }))?;
        }
        let mut batch = DeltaBatch::default();
        for records in bins.take(turn) {
            let records = records?;
            let mut rest = &records[..];
            while !rest.is_empty() {
                let delta;
                (delta, rest) = record::decode_prefix(rest)?;
                batch.add(delta, repository, reader)?;
                if batch.weight >= memory::SWEEP_BATCH {
                    std::mem::take(&mut batch).apply(repository, reader, visitor)?;
                }
            }
        }
        batch.apply(repository, reader, visitor)?;
    }
    Ok(())
}

/// A frame's first piece stands for all that are wanted only at its own turn.
fn tell_itinerary(
    reader: &mut PieceReader<'_>,
    base_frames: &BTreeMap<u32, FrameKey>,
    waiting: HashMap<WaitingBase, u32>,
) {
    let first_piece = |&own_turn: &u32| (WaitingBase { own_turn, position: 0 }, own_turn);
    let mut visits: Vec<_> =
        waiting.into_iter().chain(base_frames.keys().map(first_piece)).collect();
    visits.sort_unstable_by_key(|(_, turn)| *turn);
    reader.expect_nothing();
    for (WaitingBase { own_turn, position }, turn) in visits {
        reader.expect(CopyKey { frame: base_frames[&own_turn], position }, turn.into());
    }
}

impl<T: Sync> DeltaBatch<T> {
    fn add(
        &mut self,
        delta: SweptDelta<T>,
        repository: &Repository,
        reader: &mut PieceReader<'_>,
    ) -> Result<()> {
        for id in &delta.bases {
            if self.bases.contains_key(id) {
                continue;
            }
            let mut data = None;
            if let Some(base) = repository.locate_base(id)? {
                // A slice would keep its whole frame in memory.
                data =
                    unless_damaged(reader.unverified(&base))?.map(|it| Bytes::copy_from_slice(&it));
                self.weight += base.entry().len as usize;
            }
            self.bases.insert(*id, data);
        }
        self.weight += size_of_val(&delta) + delta.bytes.len() + delta.chunk.len as usize;
        self.deltas.push(delta);
        Ok(())
    }

    fn apply(
        self,
        repository: &Repository,
        reader: &mut PieceReader<'_>,
        visitor: &mut impl DeltaVisitor<Note = T>,
    ) -> Result<()> {
        repository.context.cancel.check()?;
        let threads = repository.context.threads;
        let unchecked = Vec::from_iter(self.bases);
        let checked = parallel::map(threads, &unchecked, |(id, data)| {
            let is_genuine = |data: &Bytes| repository.chunk_id(ChunkKind::Data, data) == *id;
            Ok((*id, data.clone().filter(is_genuine)))
        })?;
        let genuine: HashMap<ChunkId, Option<Bytes>> = checked.into_iter().collect();
        let outcomes = parallel::map(threads, &self.deltas, |delta| {
            let bases: Option<Vec<Bytes>> =
                delta.bases.iter().map(|id| genuine[id].clone()).collect();
            Ok(bases.and_then(|bases| rebuild(repository, delta, bases)))
        })?;
        for (delta, outcome) in self.deltas.into_iter().zip(outcomes) {
            let outcome = match outcome {
                Some(rebuilt) => Ok(rebuilt),
                None => rebuild_from_good_bases(repository, &delta, reader)?,
            };
            match outcome {
                Ok(rebuilt) => visitor.take(delta, rebuilt)?,
                Err(fault) => visitor.fail(delta, fault),
            }
        }
        Ok(())
    }
}

fn rebuild<T>(
    repository: &Repository,
    delta: &SweptDelta<T>,
    bases: Vec<Bytes>,
) -> Option<Rebuilt> {
    let chunk = repository.rebuilt(delta.chunk, &delta.bytes, &bases)?;
    Some(Rebuilt { chunk, bases })
}

/// Finds out who is at fault. Another copy of a base may do.
fn rebuild_from_good_bases<T>(
    repository: &Repository,
    delta: &SweptDelta<T>,
    reader: &mut PieceReader<'_>,
) -> Result<Result<Rebuilt, DeltaFault>> {
    let mut bases = Vec::new();
    for id in &delta.bases {
        match reader.read_base(id) {
            Ok(base) => bases.push(base),
            Err(cause) if cause.is_damage() => {
                return Ok(Err(DeltaFault::Unreadable(lost_base(&delta.chunk.id, cause))));
            }
            Err(error) => return Err(error),
        }
    }
    let wrong = || DeltaFault::Wrong(repository.note_wrong_chunk(delta.copy.frame.pack));
    Ok(rebuild(repository, delta, bases).ok_or_else(wrong))
}
