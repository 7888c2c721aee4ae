//! Feeds one snapshot of the source to the target's pipeline.

use bytes::Bytes;

use super::neighbours::Guide;
use super::plan::{CopyPlan, CopyStep, Form, Forms};
use crate::error::{Error, Result, damaged};
use crate::ingest::{Change, Feed};
use crate::repo::{ChunkQueue, Repository, TreeReader};
use crate::runtime::memory;
use crate::snapshot::{
    Body, EarlierFiles, FilePart, ReadAhead, Segments, SnapshotFile, Unpacked, out_of_step,
};

/// Feeds the tree of `snapshot`. The `guide` is a similar snapshot that has been copied before.
pub(super) fn feed(
    feed: &mut Feed<'_>,
    from: &Repository,
    to: &Repository,
    snapshot: &SnapshotFile,
    guide: Option<&Guide>,
    earlier_files: EarlierFiles<'_>,
    forms: Forms<'_>,
) -> Result<()> {
    let target_trees = TreeReader::with_cache_limit(to, memory::SHARED_TREE_FRAMES)?;
    let plan = CopyPlan::new(snapshot, guide, target_trees, earlier_files, forms)?;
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
            CopyStep::Read { entry, path, earlier, form } => {
                if let Some(earlier) = &earlier {
                    feed.follow(earlier)?;
                }
                let fed = match &entry.body {
                    Body::UnpackedFile(file) if form == Form::Plain => {
                        source.feed_unpacked(feed, file)
                    }
                    _ => source.feed_content(feed, form),
                };
                fed.map_err(|error| error.within(path))?;
                feed.file(entry, Change::New)?;
            }
            CopyStep::Recipes => return Err(out_of_step()),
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
    /// The recipes were proven when they were made, and hold under any key.
    fn feed_unpacked(&mut self, feed: &mut Feed<'_>, file: &Unpacked) -> Result<()> {
        feed.begin_unpacked();
        self.feed_content(feed, Form::Plain)?;
        let Some(CopyStep::Recipes) = self.steps.next_item(&mut self.trees)? else {
            return Err(out_of_step());
        };
        let mut segments = Segments::starting_at(file, 0);
        let mut plain_end = 0;
        while let Some((_, segment)) = segments.next(&mut self.trees)? {
            let mut recipe = None;
            if segment.recipe.is_some() {
                let Some(FilePart::Data(data)) = self.steps.next_part(&mut self.trees)? else {
                    return Err(out_of_step());
                };
                recipe = Some(data);
            }
            plain_end = segment.plain_end();
            feed.segment(segment, recipe)?;
        }
        if plain_end != file.plain.size() {
            return damaged("its segments do not fit its plain content");
        }
        feed.end_unpacked(file.is_gunzipped)
    }

    fn feed_content(&mut self, feed: &mut Feed<'_>, form: Form) -> Result<()> {
        loop {
            let stop = if form == Form::ToUnpack {
                feed.unpack_pieces(|| self.next_chunk())?
            } else {
                feed.pieces(|| self.next_chunk())?
            };
            match stop {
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
