//! Stores again every delta that has a forgotten base, so that those bases can go.
//!
//! The newest chunk that depends on such a base becomes its *heir*, and is stored whole. The others
//! become deltas of the heir. This only adds copies; the next plan drops the old ones.

use foldhash::HashSet;
use lru::LruCache;

use super::forgotten_bases::ForgottenBases;
use crate::error::{Error, Result, damaged};
use crate::repo::{
    BaseReader, Candidate, ChunkId, ChunkKind, ChunkLocation, ChunkQueue, DeltaEncoder, FrameKey,
    ListedDelta, NewDelta, Writer,
};

const QUEUE_MEMORY_LIMIT: u64 = 16 << 20;
const HEIR_MEMORY_LIMIT: usize = 16 << 20;
/// Cuts move, so it can take several chunks to cover what one base held.
const MOST_HEIRS_OF_A_BASE: usize = 3;

/// The heirs of the forgotten bases that were met last.
struct Heirs {
    by_base: LruCache<ChunkId, Vec<Candidate>>,
    weight: usize,
}

fn weight_of(heir: &Candidate) -> usize {
    256 + heir.data.len()
}

impl Heirs {
    fn add(&mut self, base: ChunkId, heir: &Candidate) {
        let heirs = self.by_base.get_or_insert_mut(base, Vec::new);
        if heirs.len() == MOST_HEIRS_OF_A_BASE {
            self.weight -= weight_of(&heirs.remove(0));
        }
        heirs.push(heir.clone());
        self.weight += weight_of(heir);
        while self.weight > HEIR_MEMORY_LIMIT
            && let Some((_, oldest)) = self.by_base.pop_lru()
        {
            self.weight -= oldest.iter().map(weight_of).sum::<usize>();
        }
    }
}

struct Rebase<'r, 'a> {
    writer: &'r mut Writer<'a>,
    forgotten: &'r ForgottenBases<'r>,
    delta_frames: &'r [FrameKey],
    heirs: Heirs,
    base_reader: BaseReader<'a>,
    encoder: DeltaEncoder,
    /// Why some deltas could not be read, and so keep their bases.
    first_damage: Option<Error>,
}

/// Gives `writer` a new copy of each kept delta in `delta_frames` that has a forgotten base. The
/// frames come newest first. Returns the first damage that made it leave a delta as it is.
pub(super) fn rebase(
    writer: &mut Writer<'_>,
    forgotten: &ForgottenBases<'_>,
    delta_frames: &[FrameKey],
) -> Result<Option<Error>> {
    let repository = writer.repository();
    let mut rebase = Rebase {
        encoder: DeltaEncoder::new(writer.options().verify),
        writer,
        forgotten,
        delta_frames,
        heirs: Heirs { by_base: LruCache::unbounded(), weight: 0 },
        base_reader: BaseReader::new(repository)?,
        first_damage: None,
    };
    let has_forgotten_base = |delta: &ChunkLocation| Ok(!forgotten.of(delta)?.is_empty());
    repository.list_deltas(delta_frames, has_forgotten_base, |list| rebase.rebase_list(list))?;
    Ok(rebase.first_damage)
}

impl Rebase<'_, '_> {
    fn rebase_list(&mut self, list: &[ListedDelta]) -> Result<()> {
        let repository = self.writer.repository();
        let reporter = &repository.context.reporter;
        reporter.expect(list.iter().map(|delta| u64::from(delta.chunk.len)).sum());
        let mut queue = ChunkQueue::new(repository, QUEUE_MEMORY_LIMIT);
        let mut unqueued = list.iter();
        for delta in list {
            while !queue.is_full()
                && let Some(ListedDelta { chunk, .. }) = unqueued.next()
            {
                queue.push(chunk.id, chunk.len.into())?;
            }
            match queue.pop() {
                Ok(data) => {
                    let old = self.old_copy(delta)?;
                    self.store_again(&old, Candidate { id: delta.chunk.id, data })?;
                }
                Err(error) if error.is_damage() => drop(self.first_damage.get_or_insert(error)),
                Err(error) => return Err(error),
            }
            self.writer.check()?;
            reporter.advance(delta.chunk.len.into());
        }
        Ok(())
    }

    fn old_copy(&self, delta: &ListedDelta) -> Result<ChunkLocation> {
        let frame = self.delta_frames[delta.frame as usize];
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
        let forgotten: HashSet<ChunkId> =
            self.forgotten.of(old)?.iter().map(|base| base.entry().id).collect();
        if let Some(delta) = self.new_delta(old, &chunk.data, &forgotten)? {
            return self.writer.add_delta(old.entry(), &delta.bytes, &delta.bases);
        }
        self.writer.add_copy(ChunkKind::Data, chunk.id, &chunk.data)?;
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
                candidates.extend(self.base_reader.read(&id)?.map(|data| Candidate { id, data }));
                continue;
            }
            let Some(heirs) = self.heirs.by_base.get(&id) else { return Ok(None) };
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
