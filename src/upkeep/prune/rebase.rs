//! Stores again every delta that has a forgotten base, so that those bases can go.
//!
//! The newest chunk that depends on such a base becomes its *heir*, and is stored whole. The others
//! become deltas of the heir. This only adds copies; the next plan drops the old ones.

use foldhash::HashSet;
use serde::{Deserialize, Serialize};

use super::duplicates::Duplicates;
use super::forgotten_bases::{ForgottenBases, ForgottenTotals};
use super::heirs::Heirs;
use crate::error::{Error, Result};
use crate::repo::{
    Candidate, ChunkId, ChunkKind, ChunkLocation, DeltaEncoder, DeltaFault, DeltaVisitor, FrameKey,
    NewDelta, Rebuilt, SweptDelta, WriteOptions, Writer,
};
use crate::runtime::Phase;

/// About how many bytes of chunks are rebased on trial, to see what that gives.
const SAMPLE_BYTES: u64 = 64 << 20;

struct Rebase<'r, 'a> {
    writer: &'r mut Writer<'a>,
    forgotten: &'r ForgottenBases<'r>,
    /// On trial, only the dependants of the bases in these frames are rebased.
    sample: Option<&'r HashSet<FrameKey>>,
    heirs: Heirs,
    encoder: DeltaEncoder,
    outcome: RebaseOutcome,
}

/// What is noted of a delta with forgotten bases.
#[derive(Serialize, Deserialize)]
struct Dependant {
    forgotten_bases: Vec<ChunkId>,
    /// One that is not kept belongs to a chunk that is whole already.
    is_kept: bool,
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
        forgotten.repository.write(options, |writer| rebase_some(writer, forgotten, None))?;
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
    forgotten.repository.context.reporter.phase(Phase::Rebasing);
    let one_in = all.chunk_bytes.div_ceil(SAMPLE_BYTES).max(1) as usize;
    let sample = all.base_frames.iter().copied().step_by(one_in).collect();
    let trial = WriteOptions { dry_run: true, verify: false, ..options };
    let (outcome, written) = forgotten
        .repository
        .write(trial, |writer| rebase_some(writer, forgotten, Some(&sample)))?;
    let scaled = u128::from(written.stored_bytes) * u128::from(all.stored());
    let estimate = scaled.checked_div(outcome.replaced.stored().into());
    Ok(estimate.map_or(all.stored(), |bytes| bytes as u64))
}

/// The frames of deltas to go through. Those with second copies come first: a prune that was
/// interrupted has left heirs, whose old deltas tell which bases they stand for.
fn frames_to_search(forgotten: &ForgottenBases<'_>) -> Result<Vec<FrameKey>> {
    let mut with_duplicates = Duplicates::find(forgotten.repository)?.delta_frames;
    for frame in forgotten.delta_frames {
        with_duplicates.remove(frame);
    }
    let mut frames: Vec<FrameKey> = with_duplicates.into_iter().collect();
    frames.sort();
    frames.extend(forgotten.delta_frames);
    Ok(frames)
}

fn rebase_some(
    writer: &mut Writer<'_>,
    forgotten: &ForgottenBases<'_>,
    sample: Option<&HashSet<FrameKey>>,
) -> Result<RebaseOutcome> {
    let mut rebase = Rebase {
        encoder: DeltaEncoder::default(),
        writer,
        forgotten,
        sample,
        heirs: Heirs::new(),
        outcome: RebaseOutcome::default(),
    };
    forgotten.repository.sweep_deltas(&frames_to_search(forgotten)?, &mut rebase)?;
    Ok(rebase.outcome)
}

impl DeltaVisitor for Rebase<'_, '_> {
    type Note = Dependant;

    fn is_only_estimating(&self) -> bool {
        self.sample.is_some()
    }

    fn choose(&mut self, delta: &ChunkLocation) -> Result<Option<Dependant>> {
        let is_kept = self.forgotten.is_kept(delta);
        if !is_kept && !self.forgotten.is_named_whole(&delta.entry().id)? {
            return Ok(None);
        }
        let bases = self.forgotten.of(delta)?;
        let Some(last) = bases.last() else { return Ok(None) };
        if self.sample.is_some_and(|sample| !sample.contains(&last.frame.key())) {
            return Ok(None);
        }
        if is_kept {
            self.outcome.replaced.add(delta, &bases);
        }
        self.forgotten.repository.context.reporter.expect(delta.entry().len.into());
        let forgotten_bases = bases.iter().map(|base| base.entry().id).collect();
        Ok(Some(Dependant { forgotten_bases, is_kept }))
    }

    /// Stores the chunk as a delta without forgotten bases or, failing that, as their heir.
    fn take(&mut self, old: SweptDelta<Dependant>, rebuilt: Rebuilt) -> Result<()> {
        self.writer.check()?;
        self.forgotten.repository.context.reporter.advance(old.chunk.len.into());
        if old.note.is_kept {
            if let Some(delta) = self.new_delta(&old, &rebuilt)? {
                return self.writer.add_delta(old.chunk, &delta.bytes, &delta.bases);
            }
            self.writer.add_copy(ChunkKind::Data, old.chunk.id, &rebuilt.chunk)?;
        }
        let heir = Candidate { id: old.chunk.id, data: rebuilt.chunk };
        for base in old.note.forgotten_bases {
            self.heirs.add(base, &heir);
        }
        Ok(())
    }

    fn fail(&mut self, old: SweptDelta<Dependant>, fault: DeltaFault) {
        if old.note.is_kept {
            self.outcome.first_damage.get_or_insert(fault.into());
        }
    }
}

impl Rebase<'_, '_> {
    /// The delta of a chunk with heirs in the place of its forgotten bases, if each has one, and
    /// if it is not much worse than the `old` one.
    fn new_delta(
        &mut self,
        old: &SweptDelta<Dependant>,
        Rebuilt { chunk, bases }: &Rebuilt,
    ) -> Result<Option<NewDelta>> {
        let mut candidates: Vec<Candidate> = Vec::new();
        for (&id, data) in old.bases.iter().zip(bases) {
            if !old.note.forgotten_bases.contains(&id) {
                candidates.push(Candidate { id, data: data.clone() });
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
        let largest = old.bytes.len() + chunk.len() / 4;
        let delta = self.encoder.encode(chunk, &candidates, 0);
        let Some(delta) = delta.filter(|delta| delta.bytes.len() <= largest) else {
            return Ok(None);
        };
        if self.writer.options().verify {
            let bases: Vec<&[u8]> =
                delta.candidates.iter().map(|&number| &*candidates[number].data).collect();
            delta.verify(chunk, &bases, &mut Vec::new())?;
        }
        Ok(Some(delta))
    }
}
