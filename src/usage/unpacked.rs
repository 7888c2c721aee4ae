//! Finds the unpacked files of some snapshots.

use foldhash::HashSet;

use super::{ChunkWalk, PerChunk, Role, Scrutiny, Visitor};
use crate::error::Result;
use crate::repo::{ChunkLocation, Recipe, Repository};
use crate::snapshot::{Body, Entry, SnapshotFile, Unpacked};

#[derive(Default)]
pub struct UnpackedFiles {
    /// Each once, in the order in which they first appear.
    pub distinct: Vec<Unpacked>,
    /// How much larger the plain content is than the files, counting each name in each snapshot.
    pub growth: i64,
}

#[derive(Default)]
struct Finder {
    found: UnpackedFiles,
    seen: HashSet<Unpacked>,
    /// The growth below each tree chunk that has been walked.
    growth_below: PerChunk<Option<i64>>,
    /// For each tree chunk that the walk is in, the growth before it.
    growth_before: Vec<i64>,
}

impl UnpackedFiles {
    /// What is damaged is left out.
    pub fn of(repository: &Repository, snapshots: &[SnapshotFile]) -> Result<Self> {
        let mut finder = Finder::default();
        if repository.config().format.has_unpacked_files() {
            let mut walk = ChunkWalk::new(repository, Scrutiny::TrustIndex)?;
            for snapshot in snapshots {
                walk.run(&snapshot.root, &mut finder, |_, _| Ok(()))?;
            }
        }
        Ok(finder.found)
    }
}

impl Visitor for Finder {
    fn enter_entry(&mut self, entry: &Entry) -> bool {
        if let Body::UnpackedFile(file) = &entry.body {
            let growth = file.plain.size() as i64 - entry.size() as i64;
            self.found.growth = self.found.growth.saturating_add(growth);
            if self.seen.insert(Unpacked::clone(file)) {
                self.found.distinct.push(Unpacked::clone(file));
            }
        }
        entry.folder().is_some()
    }

    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, _: Role) -> bool {
        let known = self.growth_below.get(copy);
        match known {
            Some(growth) => self.found.growth = self.found.growth.saturating_add(growth),
            None => self.growth_before.push(self.found.growth),
        }
        known.is_none()
    }

    fn leave_tree_chunk(&mut self, copy: &ChunkLocation, _: Role, _is_whole: bool) {
        let before = self.growth_before.pop().unwrap_or_default();
        *self.growth_below.get_mut(copy) = Some(self.found.growth.saturating_sub(before));
    }

    fn data_chunk(&mut self, _: &Recipe) {}
}
