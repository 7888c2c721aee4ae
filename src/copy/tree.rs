//! Feeds one snapshot of the source to the target's pipeline.

use bytes::Bytes;

use super::neighbours::Guide;
use super::plan::{CopyPlan, CopyStep};
use crate::error::{Error, Result};
use crate::ingest::{Change, Feed};
use crate::repo::{ChunkQueue, Repository, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{EarlierFiles, FilePart, ReadAhead, SnapshotFile};

/// Feeds the tree of `snapshot`. The `guide` is a similar snapshot that has been copied before.
pub(super) fn feed(
    feed: &mut Feed<'_>,
    from: &Repository,
    to: &Repository,
    snapshot: &SnapshotFile,
    guide: Option<&Guide>,
    earlier_files: EarlierFiles<'_>,
) -> Result<()> {
    let target_trees = TreeReader::with_cache_limit(to, memory::SHARED_TREE_FRAMES)?;
    let plan = CopyPlan::new(snapshot, guide, target_trees, earlier_files)?;
    let mut source = Source {
        steps: ReadAhead::new(plan, ChunkQueue::new(from, memory::COPY_QUEUE)),
        trees: TreeReader::with_cache_limit(from, memory::SHARED_TREE_FRAMES)?,
    };
    feed.enter(snapshot.root.name.clone())?;
    while let Some(step) = source.steps.next_item(&mut source.trees)? {
        match step {
            CopyStep::Enter(name) => feed.enter(name)?,
            CopyStep::Leave(folder) => feed.leave(folder)?,
            CopyStep::Reuse(entry) => feed.entry(entry, Change::Unmodified)?,
            CopyStep::Add(entry) => feed.entry(entry, Change::New)?,
            CopyStep::Read { entry, path, earlier } => {
                if let Some(earlier) = &earlier {
                    feed.follow(earlier)?;
                }
                source.feed_content(feed).map_err(|error| error.within(path))?;
                feed.file(entry, Change::New)?;
            }
        }
    }
    Ok(())
}

/// The source snapshot.
struct Source<'a> {
    steps: ReadAhead<'a, CopyPlan<'a>>,
    trees: TreeReader<'a>,
}

/// Why reading has stopped.
enum Stop {
    Hole(u64),
    EndOfFile,
    Failed(Error),
}

impl Source<'_> {
    fn feed_content(&mut self, feed: &mut Feed<'_>) -> Result<()> {
        loop {
            match feed.pieces(|| self.next_chunk())? {
                Stop::Hole(len) => feed.hole(len)?,
                Stop::Failed(error) => return Err(error),
                Stop::EndOfFile => return Ok(()),
            }
        }
    }

    fn next_chunk(&mut self) -> Result<Bytes, Stop> {
        match self.steps.next_part(&mut self.trees).map_err(Stop::Failed)? {
            Some(FilePart::Data(data)) => Ok(data),
            Some(FilePart::Hole(len)) => Err(Stop::Hole(len)),
            None => Err(Stop::EndOfFile),
        }
    }
}
