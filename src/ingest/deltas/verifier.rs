//! Verifies new deltas on other threads, and only then gives them to the writer.
//!
//! Each base is checked against its id, and each delta is applied. A chunk whose base turns out to
//! be damaged is stored whole.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::error::Result;
use crate::repo::{ChunkEntry, ChunkId, ChunkKind, ChunkLocation, NewDelta, Repository, Writer};
use crate::runtime::{OwnedWorkers, Pending, memory};

/// A group with fewer bytes of bases is verified at once, since a hand-over would cost more.
const WORTH_A_THREAD: usize = 128 << 10;
/// A base is shared with the deltas before if it is among this many latest ones.
const SHARED_BASES: usize = 8;

/// A base as it was read. It is not yet known to match its id.
pub(super) struct ReadBase {
    pub copy: ChunkLocation,
    pub data: Bytes,
}

struct Base {
    copy: ChunkLocation,
    /// Where it is in its group's `base_data`.
    range: Range<usize>,
    /// Whether it has been found to match its id.
    is_genuine: bool,
}

struct GatheredDelta {
    id: ChunkId,
    chunk: Bytes,
    delta: NewDelta,
    /// The numbers of its bases in its group.
    bases: Vec<usize>,
}

/// The deltas that one thread verifies in one go.
#[derive(Default)]
struct Group {
    deltas: Vec<GatheredDelta>,
    bases: Vec<Base>,
    /// The bases are copied here, or each would keep its whole frame in memory.
    base_data: Vec<u8>,
}

impl Group {
    fn data_of(&self, base: &Base) -> &[u8] {
        &self.base_data[base.range.clone()]
    }

    /// Adds a base unless it is among the latest, and returns its number.
    fn add_base(&mut self, ReadBase { copy, data }: ReadBase) -> usize {
        for (number, base) in self.bases.iter().enumerate().rev().take(SHARED_BASES) {
            if base.copy.entry() == copy.entry() && self.data_of(base) == data {
                return number;
            }
        }
        let start = self.base_data.len();
        self.base_data.extend_from_slice(&data);
        self.bases.push(Base { copy, range: start..self.base_data.len(), is_genuine: false });
        self.bases.len() - 1
    }

    fn bases_of(&self, delta: &GatheredDelta) -> impl Iterator<Item = &Base> {
        delta.bases.iter().map(|&number| &self.bases[number])
    }

    fn check_bases(&mut self, repository: &Repository) {
        for base in &mut self.bases {
            let data = &self.base_data[base.range.clone()];
            base.is_genuine = repository.is_genuine(&base.copy, data);
        }
    }

    /// Fails if a delta does not give its chunk.
    fn apply_deltas(&self) -> Result<()> {
        let mut scratch = Vec::new();
        for gathered in &self.deltas {
            let bases: Vec<&[u8]> =
                self.bases_of(gathered).map(|base| self.data_of(base)).collect();
            gathered.delta.verify(&gathered.chunk, &bases, &mut scratch)?;
        }
        Ok(())
    }

    fn write(&self, writer: &mut Writer<'_>) -> Result<()> {
        let repository = writer.repository();
        // A pack may have become a suspect since the base was read from it.
        let is_sound = |base: &Base| base.is_genuine && !repository.is_shunned(&base.copy);
        for gathered in &self.deltas {
            let GatheredDelta { id, chunk, delta, .. } = gathered;
            if self.bases_of(gathered).all(is_sound) {
                let entry = ChunkEntry { id: *id, len: chunk.len() as u32 };
                writer.add_delta(entry, &delta.bytes, &delta.bases)?;
            } else {
                writer.add_copy(ChunkKind::Data, *id, chunk)?;
            }
        }
        Ok(())
    }
}

/// Holds new deltas back until they have been verified, and keeps their order.
pub(super) struct Verifier {
    repository: Arc<Repository>,
    /// They are started when there first is a group that is worth it.
    workers: Option<OwnedWorkers>,
    gathered: Group,
    under_way: VecDeque<Pending<Result<Group>>>,
    /// The `base_data` of a group that has been written.
    spare_buffer: Vec<u8>,
}

impl Verifier {
    pub fn new(repository: &Repository) -> Self {
        Self {
            repository: Arc::new(repository.for_fetching()),
            workers: None,
            gathered: Group::default(),
            under_way: VecDeque::new(),
            spare_buffer: Vec::new(),
        }
    }

    fn workers(&mut self) -> &OwnedWorkers {
        let threads = self.repository.context.threads;
        self.workers.get_or_insert_with(|| OwnedWorkers::start("verify", threads))
    }

    /// Takes a chunk, its delta, and that delta's bases.
    pub fn add(
        &mut self,
        writer: &mut Writer<'_>,
        id: ChunkId,
        chunk: Bytes,
        delta: NewDelta,
        bases: Vec<ReadBase>,
    ) -> Result<()> {
        let bases = bases.into_iter().map(|base| self.gathered.add_base(base)).collect();
        self.gathered.deltas.push(GatheredDelta { id, chunk, delta, bases });
        let is_full = self.gathered.base_data.len() >= memory::BASES_OF_A_GROUP;
        if is_full { self.end_group(writer) } else { Ok(()) }
    }

    /// Has the deltas that were gathered verified. Each keeps the block of its chunk in use, so
    /// this is due after every batch.
    pub fn end_group(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        if self.gathered.deltas.is_empty() {
            return Ok(());
        }
        let repository = self.repository.clone();
        self.write_all_but(repository.context.threads, writer)?;
        let next = Group { base_data: std::mem::take(&mut self.spare_buffer), ..Group::default() };
        let mut group = std::mem::replace(&mut self.gathered, next);
        let is_worth_a_thread = group.base_data.len() >= WORTH_A_THREAD;
        let applies_deltas = writer.options().verify;
        let verify = move || {
            group.check_bases(&repository);
            if applies_deltas {
                group.apply_deltas()?;
            }
            Ok(group)
        };
        let verified =
            if is_worth_a_thread { self.workers().run(verify) } else { Pending::ready(verify()) };
        self.under_way.push_back(verified);
        Ok(())
    }

    /// Writes the oldest groups, until no more than `count` are under way.
    fn write_all_but(&mut self, count: usize, writer: &mut Writer<'_>) -> Result<()> {
        let surplus = self.under_way.len().saturating_sub(count);
        for verified in self.under_way.drain(..surplus) {
            let group = verified.wait()??;
            group.write(writer)?;
            self.spare_buffer = group.base_data;
            self.spare_buffer.clear();
        }
        Ok(())
    }

    /// Gives the writer all that has been held back.
    pub fn flush(&mut self, writer: &mut Writer<'_>) -> Result<()> {
        self.end_group(writer)?;
        self.write_all_but(0, writer)
    }
}
