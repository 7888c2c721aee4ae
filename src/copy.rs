//! Copies snapshots to another repository. Chunk ids depend on the key, so the data is read and
//! fed through the target's own pipeline; what an earlier copy brought over is not read again.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use foldhash::HashMap;

use crate::error::{Error, Result};
use crate::ingest::{Change, Feed, ingest};
use crate::repo::{Access, ChunkReader, Repository, SnapshotId, WriteOptions};
use crate::snapshot::{
    Content, ContentReader, Entry, FolderReader, GroupBy, History, Piece, Saved, Snapshot, Step,
    Walk, content_exists,
};
use crate::text::Escaped;
use crate::upkeep::incomplete;

#[derive(Debug, Default)]
pub struct CopySummary {
    /// Each snapshot's id in the source and in the target.
    pub copied: Vec<(SnapshotId, SnapshotId)>,
    pub already_there: usize,
    /// Snapshots that are damaged in the source.
    pub failed: Vec<(SnapshotId, Error)>,
    pub bytes_stored: u64,
}

/// `snapshots` are those of `from`, oldest first.
pub fn copy(
    from: &Repository,
    snapshots: &[Saved],
    to: &Repository,
    write: WriteOptions,
) -> Result<CopySummary> {
    let lease = to.lease(Access::Shared)?;
    let mut there: HashMap<SnapshotId, Saved> =
        History::load(to)?.snapshots.into_iter().map(|saved| (saved.lineage(), saved)).collect();
    let (history, reliance) = (History::load(from)?, to.rely()?);
    // An earlier copy that has lost chunks since is fed again, which heals it.
    let copies = snapshots.iter().filter_map(|saved| there.get(&saved.lineage()));
    let doubtful: Vec<Saved> =
        copies.filter(|copy| !to.is_whole(copy.id).unwrap_or(false)).cloned().collect();
    let broken = incomplete(to, &doubtful)?;
    let mut summary = CopySummary::default();
    for saved in snapshots {
        if there.get(&saved.lineage()).is_some_and(|copy| !broken.contains(&copy.id)) {
            summary.already_there += 1;
            continue;
        }
        let key = GroupBy::default().key(saved);
        let relatives =
            history.snapshots.iter().filter(|other| GroupBy::default().key(other) == key);
        let pairs = relatives.filter_map(|other| Some((other, there.get(&other.lineage())?)));
        let guide = pairs.min_by_key(|(other, _)| {
            other.time.as_nanoseconds().abs_diff(saved.time.as_nanoseconds())
        });

        to.context.reporter.phase("copying");
        to.context.reporter.expect(saved.totals.bytes);
        let mut damage = None;
        let result = to.write(write, |writer| {
            ingest(writer, |feed| {
                let copier =
                    Copier { feed, source: ChunkReader::new(from)?, target: ChunkReader::new(to)? };
                copier
                    .run(saved, guide)
                    .inspect_err(|error| damage = error.is_damage().then(|| error.clone()))
            })
        });
        let (((), root, _), written) = match (result, damage) {
            (Err(_), Some(error)) => {
                summary.failed.push((saved.id, error));
                continue;
            }
            (result, _) => result?,
        };
        let snapshot = Snapshot {
            root,
            parent: None,
            original: Some(saved.lineage()),
            ..saved.snapshot.clone()
        };
        let (id, size) =
            match there.get(&saved.lineage()).filter(|healed| healed.root == snapshot.root) {
                Some(healed) => reliance.confirm().map(|()| (healed.id, 0))?,
                None => snapshot.commit(to, &lease, &reliance)?,
            };
        summary.bytes_stored += written.stored_bytes + size;
        summary.copied.push((saved.id, id));
        there.insert(saved.lineage(), Saved { id, snapshot });
    }
    Ok(summary)
}

struct Copier<'a, 'f> {
    feed: &'a mut Feed<'f>,
    source: ChunkReader<'a>,
    target: ChunkReader<'a>,
}

/// The same folder of a snapshot that was copied before: in the source, and in the target.
type Guide = Option<(FolderReader, FolderReader)>;

fn guide_into(pair: Option<(&Entry, &Entry)>) -> Guide {
    pair.and_then(|(old, new)| {
        Some((FolderReader::new(old.folder()?), FolderReader::new(new.folder()?)))
    })
}

impl Copier<'_, '_> {
    fn run(mut self, saved: &Saved, guide: Option<(&Saved, &Saved)>) -> Result<()> {
        let is_whole =
            guide.map_or(Ok(false), |(_, copy)| self.target.repository.is_whole(copy.id))?;
        let mut open =
            vec![(saved.root.clone(), guide_into(guide.map(|(old, new)| (&old.root, &new.root))))];
        self.feed.enter(saved.root.name.clone())?;
        let mut walk = Walk::new(&saved.root, b"/");
        while let Some(step) = walk.next(&mut self.source)? {
            let entry = match step {
                Step::Entry(entry) => entry,
                Step::Damaged(error) => return Err(error.within(Escaped(walk.path()))),
                Step::Leave => {
                    open.pop().map_or(Ok(()), |(folder, _)| self.feed.leave(folder))?;
                    continue;
                }
            };
            let pair = match open.last_mut() {
                Some((_, Some((old, new)))) => old
                    .advance_to(&mut self.source, &entry.name)?
                    .zip(new.advance_to(&mut self.target, &entry.name)?),
                _ => None,
            };
            let same = pair.as_ref().filter(|(old, _)| old.body == entry.body).map(|(_, new)| new);
            let reusable = match same.and_then(Entry::file) {
                Some(content) if !is_whole => content_exists(&mut self.target, content)?,
                _ => is_whole,
            };
            if let Some(copy) = same.filter(|_| reusable) {
                self.feed.entry(Entry { body: copy.body.clone(), ..entry }, Change::Unmodified)?;
            } else if let Some(content) = entry.folder() {
                walk.descend(content)?;
                self.feed.enter(entry.name.clone())?;
                open.push((entry, guide_into(pair.as_ref().map(|(old, new)| (old, new)))));
            } else if let Some(content) = entry.file() {
                self.content(content).map_err(|error| error.within(Escaped(walk.path())))?;
                self.feed.file(entry, Change::New)?;
            } else {
                self.feed.entry(entry, Change::New)?;
            }
        }
        Ok(())
    }

    fn content(&mut self, content: &Content) -> Result<()> {
        let mut stretch = Stretch {
            pieces: ContentReader::new(content),
            reader: &mut self.source,
            rest: Bytes::new(),
            end: None,
        };
        loop {
            self.feed
                .data(&mut stretch, u64::MAX)?
                .map_err(Error::cannot("read the source repository"))?;
            match stretch.end.take().transpose()?.flatten() {
                Some(len) => self.feed.hole(len)?,
                None => return Ok(()),
            }
        }
    }
}

/// Reads a stored file as far as its next hole.
struct Stretch<'a, 'r> {
    pieces: ContentReader,
    reader: &'a mut ChunkReader<'r>,
    rest: Bytes,
    /// Why reading stopped: at a hole of this length, at the file's end, or at an error.
    end: Option<Result<Option<u64>>>,
}

impl Read for Stretch<'_, '_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.rest.is_empty() && self.end.is_none() {
            match self.pieces.next(self.reader) {
                Ok(Some(Piece::Data(data))) => self.rest = data,
                Ok(Some(Piece::Hole(len))) => self.end = Some(Ok(Some(len))),
                other => self.end = Some(other.map(|_| None)),
            }
        }
        (&mut self.rest).reader().read(buffer)
    }
}
