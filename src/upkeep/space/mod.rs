//! Where the space goes: what each path of a snapshot takes, and what forgetting one would free.
//!
//! All of these are estimates, since chunks are compressed together. `usage::Shares` says how a
//! frame is divided among its chunks.

mod anew;
mod exclusive;
mod folders;
mod rows;

pub use anew::AnewFinder;
pub(super) use exclusive::{Exclusive, Freed, find_exclusive};
pub use folders::SpaceUsage;
pub use rows::{Order, Row, Sizes};

use crate::error::Result;
use crate::repo::{ChunkLocation, FrameKey, Pack, Recipe, Repository};
use crate::runtime::{Phase, Reporter};
use crate::snapshot::{Entry, SnapshotFile};
use crate::usage::{ChunkWalk, Role, Visitor};

/// Progress is reported in steps of this many bytes of files.
const PROGRESS_STEP: u64 = 4 << 20;

/// Starts the progress of walks through these snapshots. One that is walked twice is given twice.
pub(super) fn start_measuring<'s>(
    repository: &Repository,
    walks: impl IntoIterator<Item = &'s SnapshotFile>,
) {
    let reporter = &repository.context.reporter;
    reporter.phase(Phase::Measuring);
    reporter.expect(walks.into_iter().map(|each| each.totals.bytes).fold(0, u64::saturating_add));
}

/// Passes a walk on to a visitor, and reports how far it has come.
struct Reporting<'v, V> {
    visitor: &'v mut V,
    reporter: &'v dyn Reporter,
    unreported: u64,
    /// What is left of the snapshot's size.
    remaining: u64,
}

impl<V: Visitor> Visitor for Reporting<'_, V> {
    fn enter_entry(&mut self, entry: &Entry) -> bool {
        self.visitor.enter_entry(entry)
    }

    fn leave_entry(&mut self) {
        self.visitor.leave_entry();
    }

    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, role: Role) -> bool {
        self.visitor.enter_tree_chunk(copy, role)
    }

    fn leave_tree_chunk(&mut self, copy: &ChunkLocation, role: Role, is_whole: bool) {
        self.visitor.leave_tree_chunk(copy, role, is_whole);
    }

    fn data_chunk(&mut self, recipe: &Recipe) {
        self.visitor.data_chunk(recipe);
        self.unreported += u64::from(recipe.copy.entry().len);
        if self.unreported >= PROGRESS_STEP {
            let step = std::mem::take(&mut self.unreported).min(self.remaining);
            self.remaining -= step;
            self.reporter.advance(step);
        }
    }
}

/// Walks a whole snapshot, with progress. Returns how many of its paths are damaged.
pub(super) fn walk_snapshot(
    walk: &mut ChunkWalk<'_>,
    snapshot: &SnapshotFile,
    visitor: &mut impl Visitor,
) -> Result<u64> {
    let reporter = &*walk.repository.context.reporter;
    let mut reporting =
        Reporting { visitor, reporter, unreported: 0, remaining: snapshot.totals.bytes };
    let mut damaged_paths = 0;
    walk.run(&snapshot.root, &mut reporting, |_, _| {
        damaged_paths += 1;
        Ok(())
    })?;
    reporter.advance(reporting.remaining);
    Ok(damaged_paths)
}

/// Calls `visit` with the chunks of each frame of a pack.
pub(super) fn for_each_frame(
    repository: &Repository,
    pack: &Pack,
    mut visit: impl FnMut(&[ChunkLocation]),
) -> Result<()> {
    for ordinal in 0..pack.frames {
        repository.context.cancel.check()?;
        visit(&repository.copies_in(FrameKey { pack: pack.id, ordinal })?);
    }
    Ok(())
}
