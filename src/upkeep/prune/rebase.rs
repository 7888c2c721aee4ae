//! Stores again every delta that has a forgotten base, so that those bases can go.
//!
//! The newest chunk that depends on such a base becomes its *heir*, and is stored whole. The others
//! become deltas of the heir. This only adds copies; the next plan drops the old ones.

use foldhash::HashSet;

use super::forgotten_bases::{ForgottenBases, ForgottenTotals};
use super::heirs::Heirs;
use crate::error::{Error, Result, damaged};
use crate::repo::{
    Candidate, ChunkId, ChunkKind, ChunkLocation, ChunkQueue, DeltaEncoder, FrameKey, ListedDelta,
    NewDelta, PackId, PackKind, WriteOptions, Writer,
};
use crate::runtime::memory;

/// About how many bytes of chunks are rebased on trial, to see what that gives.
const SAMPLE_BYTES: u64 = 64 << 20;

struct Rebase<'r, 'a> {
    writer: &'r mut Writer<'a>,
    forgotten: &'r ForgottenBases<'r>,
    frames: &'r [FrameKey],
    heirs: Heirs,
    /// The chunks that are to be stored again.
    queue: ChunkQueue<'a>,
    encoder: DeltaEncoder,
    outcome: RebaseOutcome,
}

#[derive(Default)]
struct RebaseOutcome {
    /// The deltas that have been stored again.
    replaced: ForgottenTotals,
    /// Why some deltas could not be read, and so keep their bases.
    first_damage: Option<Error>,
}

/// Stores a new copy of each kept delta that has a forgotten base. Returns the first damage that
/// made it leave a delta as it is.
pub(super) fn rebase(
    forgotten: &ForgottenBases<'_>,
    options: WriteOptions,
) -> Result<Option<Error>> {
    let (outcome, _) =
        forgotten.repository.write(options, |writer| rebase_some(writer, forgotten, 1))?;
    Ok(outcome.first_damage)
}

/// An estimate of the bytes that rebasing `all` would write. The index cannot tell that: deltas of one
/// file's history shrink against their heir, and those of files that have drifted apart grow. So
/// a sample is rebased, with nothing stored.
pub(super) fn estimate_written(
    forgotten: &ForgottenBases<'_>,
    options: WriteOptions,
    all: &ForgottenTotals,
) -> Result<u64> {
    let one_in = u32::try_from(all.chunk_bytes.div_ceil(SAMPLE_BYTES)).unwrap_or(u32::MAX);
    let trial = WriteOptions { dry_run: true, verify: false, ..options };
    let (outcome, written) =
        forgotten.repository.write(trial, |writer| rebase_some(writer, forgotten, one_in))?;
    let scaled = u128::from(written.stored_bytes) * u128::from(all.stored());
    let estimate = scaled.checked_div(outcome.replaced.stored().into());
    Ok(estimate.map_or(all.stored(), |bytes| bytes as u64))
}

/// The frames of deltas to go through. Those with second copies come first: a prune that was
/// interrupted has left heirs, whose old deltas tell which bases they stand for.
fn frames_to_search(forgotten: &ForgottenBases<'_>) -> Result<Vec<FrameKey>> {
    let packs = forgotten.repository.packs()?;
    let delta_packs: HashSet<PackId> =
        packs.iter().filter(|pack| pack.kind == PackKind::Delta).map(|pack| pack.id).collect();
    let mut with_duplicates = forgotten.repository.frames_with_duplicates()?;
    with_duplicates.retain(|frame| delta_packs.contains(&frame.pack));
    for frame in forgotten.delta_frames {
        with_duplicates.remove(frame);
    }
    let mut frames: Vec<FrameKey> = with_duplicates.into_iter().collect();
    frames.sort();
    frames.extend(forgotten.delta_frames);
    Ok(frames)
}

/// Rebases the dependants of one in `one_in` of the frames of bases.
fn rebase_some(
    writer: &mut Writer<'_>,
    forgotten: &ForgottenBases<'_>,
    one_in: u32,
) -> Result<RebaseOutcome> {
    let repository = writer.repository();
    let frames = &frames_to_search(forgotten)?;
    let mut rebase = Rebase {
        encoder: DeltaEncoder::new(writer.options().verify),
        writer,
        forgotten,
        frames,
        heirs: Heirs::new(),
        queue: ChunkQueue::new(repository, memory::REBASE_QUEUE),
        outcome: RebaseOutcome::default(),
    };
    let is_wanted = |delta: &ChunkLocation| {
        let is_in_use = forgotten.is_kept(delta) || forgotten.is_named_whole(&delta.entry().id)?;
        Ok(is_in_use && !forgotten.of(delta)?.is_empty())
    };
    repository.list_deltas(frames, is_wanted, |list| {
        let by_base_frame = list.chunk_by(|one, next| one.base_frame == next.base_frame);
        let chosen: Vec<&ListedDelta> =
            by_base_frame.step_by(one_in.max(1) as usize).flatten().collect();
        rebase.rebase_list(&chosen)
    })?;
    Ok(rebase.outcome)
}

impl Rebase<'_, '_> {
    fn rebase_list(&mut self, list: &[&ListedDelta]) -> Result<()> {
        let repository = self.writer.repository();
        let reporter = &repository.context.reporter;
        reporter.expect(list.iter().map(|delta| u64::from(delta.chunk.len)).sum());
        let mut unqueued = list.iter();
        for delta in list {
            while !self.queue.is_full()
                && let Some(ListedDelta { chunk, .. }) = unqueued.next()
            {
                self.queue.push(chunk.id, chunk.len.into())?;
            }
            match self.queue.pop() {
                Ok(data) => {
                    let old = self.old_copy(delta)?;
                    self.store_again(&old, Candidate { id: delta.chunk.id, data })?;
                }
                Err(error) if error.is_damage() => {
                    self.outcome.first_damage.get_or_insert(error);
                }
                Err(error) => return Err(error),
            }
            self.writer.check()?;
            reporter.advance(delta.chunk.len.into());
        }
        Ok(())
    }

    fn old_copy(&self, delta: &ListedDelta) -> Result<ChunkLocation> {
        let frame = self.frames[delta.frame as usize];
        let copies = self.writer.repository().locate_all(&delta.chunk.id)?;
        let is_listed =
            |copy: &ChunkLocation| copy.frame.key() == frame && copy.position == delta.position;
        match copies.into_iter().find(is_listed) {
            Some(copy) => Ok(copy),
            None => damaged(format!("pack {} has vanished", frame.pack)),
        }
    }

    /// Stores a chunk as a delta without forgotten bases or, failing that, as their heir.
    fn store_again(&mut self, old: &ChunkLocation, chunk: Candidate) -> Result<()> {
        let forgotten_bases = self.forgotten.of(old)?;
        let forgotten: HashSet<ChunkId> =
            forgotten_bases.iter().map(|base| base.entry().id).collect();
        // A delta that is not kept belongs to a chunk that is whole already.
        if self.forgotten.is_kept(old) {
            self.outcome.replaced.add(old, &forgotten_bases);
            if let Some(delta) = self.new_delta(old, &chunk.data, &forgotten)? {
                return self.writer.add_delta(old.entry(), &delta.bytes, &delta.bases);
            }
            self.writer.add_copy(ChunkKind::Data, chunk.id, &chunk.data)?;
        }
        for base in forgotten {
            self.heirs.add(base, &chunk);
        }
        Ok(())
    }

    /// The delta of a chunk with heirs in the place of its `forgotten` bases, if each has one, and
    /// if it is not much worse than the `old` one.
    fn new_delta(
        &mut self,
        old: &ChunkLocation,
        chunk: &[u8],
        forgotten: &HashSet<ChunkId>,
    ) -> Result<Option<NewDelta>> {
        let mut candidates: Vec<Candidate> = Vec::new();
        for &id in old.bases() {
            if !forgotten.contains(&id) {
                candidates.extend(self.queue.read_base(&id)?.map(|data| Candidate { id, data }));
                continue;
            }
            let Some(heirs) = self.heirs.of(&id) else { return Ok(None) };
            for heir in heirs {
                if candidates.iter().all(|candidate| candidate.id != heir.id) {
                    candidates.push(heir.clone());
                }
            }
        }
        // A much larger delta means that the heirs lack a part which other chunks will need too.
        let largest = old.piece_len() as usize + chunk.len() / 4;
        Ok(self.encoder.encode(chunk, &candidates, 0)?.filter(|delta| delta.bytes.len() <= largest))
    }
}
