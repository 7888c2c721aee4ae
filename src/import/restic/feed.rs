//! Feeds the steps of one snapshot to the target's pipeline.

use std::ops::Range;

use bytes::Bytes;

use super::plan::ImportStep;
use super::read_ahead::BlobReadAhead;
use super::splice::Piece;
use crate::common::ByteString;
use crate::error::{Error, Result};
use crate::ingest::{Change, Feed};
use crate::repo::TreeReader;
use crate::snapshot::{Content, Entry, Extents, Flags, Omission, Omissions};

/// Why reading has stopped.
enum Stop {
    Reuse(Range<u64>),
    EndOfFile,
    /// One of the file's blobs is damaged.
    Lost(Error),
    Failed(Error),
}

/// The next bytes of the current file that come from restic's blobs.
fn next_bytes(steps: &mut BlobReadAhead<'_, '_>) -> Result<Bytes, Stop> {
    match steps.next_piece().map_err(Stop::Failed)? {
        Some(Piece::Read { blob, range }) => match steps.bytes_of(&blob) {
            Ok(bytes) => Ok(bytes.slice(range)),
            Err(error) if error.is_damage() => Err(Stop::Lost(error)),
            Err(error) => Err(Stop::Failed(error)),
        },
        Some(Piece::Reuse(range)) => Err(Stop::Reuse(range)),
        None => Err(Stop::EndOfFile),
    }
}

struct Feeder<'a, 'p, 'f> {
    feed: &'p mut Feed<'f>,
    steps: BlobReadAhead<'a, 'p>,
    target_trees: TreeReader<'a>,
    omissions: &'p mut Omissions,
    /// For each open folder, whether something in it has been left out.
    is_partial: Vec<bool>,
}

/// Feeds all steps, and notes in `omissions` what had to be left out.
pub(super) fn feed<'a, 'p>(
    feed: &'p mut Feed<'_>,
    steps: BlobReadAhead<'a, 'p>,
    target_trees: TreeReader<'a>,
    omissions: &'p mut Omissions,
) -> Result<()> {
    let mut feeder = Feeder { feed, steps, target_trees, omissions, is_partial: Vec::new() };
    while let Some(step) = feeder.steps.next()? {
        feeder.take(step)?;
    }
    Ok(())
}

impl Feeder<'_, '_, '_> {
    fn take(&mut self, step: ImportStep) -> Result<()> {
        match step {
            ImportStep::Enter(name) => {
                self.is_partial.push(false);
                self.feed.enter(name)?;
            }
            ImportStep::Leave(mut folder) => {
                if self.is_partial.pop() == Some(true) {
                    folder.flags.set(Flags::PARTIAL);
                }
                self.feed.leave(folder)?;
            }
            ImportStep::Add(entry) => self.feed.entry(entry, Change::Unmodified)?,
            ImportStep::File { entry, path, earlier, change } => {
                self.feed_file(entry, path, earlier, change)?
            }
            // The rest of a file that has been left out.
            ImportStep::Piece(_) => {}
            ImportStep::Omit { path, cause } => self.omit(path, &cause),
        }
        Ok(())
    }

    fn feed_file(
        &mut self,
        entry: Entry,
        path: ByteString,
        earlier: Option<Content>,
        change: Change,
    ) -> Result<()> {
        let earlier = earlier.unwrap_or_default();
        if earlier.size() > 0 {
            self.feed.follow(&earlier)?;
        }
        loop {
            match self.feed.pieces(|| next_bytes(&mut self.steps))? {
                Stop::Reuse(range) => self.reuse(&earlier, range)?,
                Stop::EndOfFile => return self.feed.file(entry, change),
                Stop::Lost(cause) => {
                    self.omit(path, &cause);
                    return self.feed.discard();
                }
                Stop::Failed(error) => return Err(error),
            }
        }
    }

    fn reuse(&mut self, earlier: &Content, range: Range<u64>) -> Result<()> {
        let mut extents = Extents::starting_at(earlier, range.start);
        while let Some((offset, extent)) = extents.next(&mut self.target_trees)?
            && offset < range.end
        {
            self.feed.stored(extent)?;
        }
        Ok(())
    }

    fn omit(&mut self, path: ByteString, cause: &Error) {
        if let Some(is_partial) = self.is_partial.last_mut() {
            *is_partial = true;
        }
        let reporter = &*self.target_trees.repository.context.reporter;
        self.omissions.add(reporter, Omission { path, reason: cause.to_string().as_str().into() });
    }
}
