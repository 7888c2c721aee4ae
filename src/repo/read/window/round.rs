//! Carries out a plan: reads its deltas, then its frames of whole chunks, and hands out each chunk
//! once it has been checked against its id.

use std::sync::Arc;

use bytes::Bytes;

use super::frames::FrameReader;
use super::outbox::{Buffer, Outbox};
use super::plan::{BaseToHold, Plan, PlannedDelta, Source};
use super::{ChunkSink, ReadCost, WantedChunk};
use crate::error::Result;
use crate::repo::read::copies::CopyChooser;
use crate::repo::read::shelf::{Shelf, Shelved};
use crate::repo::{OpenFrame, Repository};
use crate::runtime::parallel::lock;

/// One try at each chunk of a plan. Each failure is reported to the chooser of copies, and the
/// chunks that it affects stay unsettled.
struct Round<'r, 'a> {
    repository: &'r Repository,
    plan: &'r Plan<'r>,
    shelf: &'r Shelf<'r>,
    reader: FrameReader<'r, 'a>,
}

pub(super) fn run<S: ChunkSink>(
    repository: &Repository,
    plan: &Plan<'_>,
    shelf: &Shelf<'_>,
    copies: &mut CopyChooser<'_>,
    new_sink: &(impl Fn() -> Result<S> + Sync),
) -> Result<ReadCost> {
    let round = Round { repository, plan, shelf, reader: FrameReader::new(repository, copies) };
    round.reader.read(
        &plan.delta_frames,
        || Ok(()),
        |(), number, mut frame| {
            round.keep_deltas(number, &mut frame);
            Ok(())
        },
    )?;
    round.reader.read(
        &plan.frames,
        || new_sink().map(Outbox::new),
        |outbox, number, mut frame| {
            round.deliver_chunks(number, &mut frame, outbox)?;
            round.hold_bases(number, &mut frame, outbox)
        },
    )?;
    Ok(round.reader.cost())
}

impl Round<'_, '_> {
    /// The piece at `position`, unless it is not what the pack's table lists.
    fn verified<'f>(&self, frame: &'f mut OpenFrame<'_>, position: u32) -> Option<&'f [u8]> {
        let key = frame.frame.key();
        match frame.verified(position as usize, 1) {
            Ok(piece) => Some(piece),
            Err(error) => {
                lock(&self.reader.copies).chunk_failed(key, position, error);
                None
            }
        }
    }

    fn keep_deltas(&self, number: u32, frame: &mut OpenFrame<'_>) {
        for delta in self.plan.deltas_in(number) {
            if let Some(bytes) = self.verified(frame, delta.place.position)
                && let Some(shelved) = self.shelf.put(bytes)
            {
                delta.bytes.get_or_init(|| shelved);
            }
        }
    }

    /// Hands out the chunks that this frame is enough for.
    fn deliver_chunks(
        &self,
        number: u32,
        frame: &mut OpenFrame<'_>,
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> Result<()> {
        let same_output = |one: &WantedChunk, next: &WantedChunk| {
            one.destination.output == next.destination.output
        };
        for chunks in self.plan.wanted_from(number).chunk_by(same_output) {
            let output = chunks[0].destination.output;
            for chunk in chunks {
                match chunk.source {
                    Source::Whole(place) => {
                        self.take_whole(chunk, place.position, frame, outbox)?
                    }
                    Source::Delta { delta, .. } => {
                        self.take_delta(chunk, &self.plan.deltas[delta as usize], frame, outbox)?
                    }
                    Source::StraddlingDelta { .. } | Source::Nowhere => {}
                }
                if outbox.is_full() {
                    outbox.send(output, frame.decoded.data)?;
                }
            }
            outbox.send(output, frame.decoded.data)?;
        }
        Ok(())
    }

    fn take_whole(
        &self,
        chunk: &WantedChunk,
        position: u32,
        frame: &mut OpenFrame<'_>,
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> Result<()> {
        if self.verified(frame, position).is_some() {
            let range = frame.decoded.range(position as usize, 1)?;
            outbox.push(chunk.destination.offset, Buffer::Frame, range);
            chunk.settle();
        }
        Ok(())
    }

    fn take_delta(
        &self,
        chunk: &WantedChunk,
        delta: &PlannedDelta,
        frame: &mut OpenFrame<'_>,
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> Result<()> {
        let Some(bytes) = self.bytes_of(delta) else { return Ok(()) };
        let mut bases = Vec::new();
        for base in &delta.bases {
            bases.push(frame.decoded.run(base.position as usize, 1)?);
        }
        if !self.rebuild(chunk, &bytes, &bases, outbox)
            && delta.bases.iter().all(|base| self.verified(frame, base.position).is_some())
        {
            self.blame(delta);
        }
        Ok(())
    }

    /// Keeps this frame's bases of straddling deltas, and applies the deltas that then have all.
    fn hold_bases(
        &self,
        number: u32,
        frame: &mut OpenFrame<'_>,
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> Result<()> {
        let same_place = |one: &BaseToHold<'_>, next: &BaseToHold<'_>| one.place == next.place;
        for uses in self.plan.bases_to_hold_from(number).chunk_by(same_place) {
            let Some(base) = self.verified(frame, uses[0].place.position) else { continue };
            let Some(base) = self.shelf.put(base).map(Arc::new) else { continue };
            for to_hold in uses {
                self.hold_base(to_hold, base.clone(), outbox)?;
            }
        }
        Ok(())
    }

    fn hold_base(
        &self,
        &BaseToHold { slot, delta, chunk, .. }: &BaseToHold<'_>,
        base: Arc<Shelved>,
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> Result<()> {
        let delta = &self.plan.deltas[delta as usize];
        let mut held = lock(&delta.held_bases);
        held.resize(delta.bases.len(), None);
        held[slot] = Some(base);
        if held.iter().any(Option::is_none) {
            return Ok(());
        }
        let held = std::mem::take(&mut *held).into_iter().flatten();
        let bases: Option<Vec<Bytes>> = held.map(|base| self.shelf.get(&base)).collect();
        let (Some(bytes), Some(bases)) = (self.bytes_of(delta), bases) else { return Ok(()) };
        let bases: Vec<&[u8]> = bases.iter().map(|base| &base[..]).collect();
        if self.rebuild(chunk, &bytes, &bases, outbox) {
            return outbox.send(chunk.destination.output, &[]);
        }
        self.blame(delta);
        Ok(())
    }

    /// `None` if the delta could not be read, or the shelf has failed.
    fn bytes_of(&self, delta: &PlannedDelta) -> Option<Bytes> {
        self.shelf.get(delta.bytes.get()?)
    }

    /// Applies a delta, and puts the chunk in the outbox. Returns false if it is not that chunk.
    fn rebuild(
        &self,
        chunk: &WantedChunk,
        delta: &[u8],
        bases: &[&[u8]],
        outbox: &mut Outbox<impl ChunkSink>,
    ) -> bool {
        let start = outbox.rebuilt.len();
        if !self.repository.rebuild(&chunk.id, delta, bases, &mut outbox.rebuilt) {
            return false;
        }
        outbox.push(chunk.destination.offset, Buffer::Rebuilt, start..outbox.rebuilt.len());
        chunk.settle();
        true
    }

    fn blame(&self, delta: &PlannedDelta) {
        lock(&self.reader.copies).delta_failed(self.plan.copy_of(delta));
    }
}
