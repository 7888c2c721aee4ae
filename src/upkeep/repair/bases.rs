//! Stores whole again the lost bases that have come back as deltas. A backup cannot tell that a chunk
//! which is new to it was once a base, and a delta cannot serve as one.

use foldhash::HashSet;

use super::Repair;
use crate::error::Result;
use crate::repo::{ChunkEntry, ChunkKind, ChunkQueue, FrameKey, PackKind, WriteOptions};
use crate::runtime::memory;

/// The most chunks to store in one go.
const LONGEST_LIST: usize = 1 << 16;

impl Repair<'_> {
    /// Returns whether it stored any base.
    pub(super) fn store_bases_whole(&mut self) -> Result<bool> {
        let before = self.summary.bases_saved;
        // Each base that is back can make further ones readable.
        loop {
            let stored = self.store_whole(&self.bases_that_are_only_deltas()?)?;
            if stored == 0 {
                return Ok(self.summary.bases_saved > before);
            }
            self.summary.bases_saved += stored;
        }
    }

    fn bases_that_are_only_deltas(&self) -> Result<Vec<ChunkEntry>> {
        let repository = self.repository;
        let mut found = Vec::new();
        let mut seen = HashSet::default();
        for pack in repository.packs()?.iter().filter(|pack| pack.kind == PackKind::Delta) {
            for ordinal in 0..pack.frames {
                repository.context.cancel.check()?;
                let Some(frame) = repository.frame(FrameKey { pack: pack.id, ordinal })? else {
                    continue;
                };
                for base in &frame.contents.bases {
                    if repository.is_only_a_delta(base)?
                        && let Some(copy) = repository.locate(base)?
                        && seen.insert(*base)
                    {
                        found.push(copy.entry());
                    }
                }
                if found.len() >= LONGEST_LIST {
                    return Ok(found);
                }
            }
        }
        Ok(found)
    }

    /// Stores those of `chunks` that can be read, and returns how many those were.
    fn store_whole(&self, chunks: &[ChunkEntry]) -> Result<usize> {
        if chunks.is_empty() {
            return Ok(0);
        }
        let mut queue = ChunkQueue::new(self.repository, memory::REPAIR_QUEUE);
        for chunk in chunks {
            queue.push(chunk.id, chunk.len.into())?;
        }
        let (stored, _) = self.repository.write(WriteOptions::default(), |writer| {
            let mut stored = 0;
            for chunk in chunks {
                match queue.pop() {
                    Ok(data) => {
                        writer.add_copy(ChunkKind::Data, chunk.id, &data)?;
                        stored += 1;
                    }
                    Err(error) if error.is_damage() => {}
                    Err(error) => return Err(error),
                }
            }
            Ok(stored)
        })?;
        Ok(stored)
    }
}
