//! Copies snapshots to another repository. Chunk ids depend on the key, so the data is read and
//! fed through the target's own pipeline; what an earlier copy brought over is not read again.

use std::io::{self, Read};

use bytes::{Buf, Bytes};
use foldhash::{HashMap, HashSet};

use crate::common::Escaped;
use crate::error::{Error, Result, damaged};
use crate::ingest::{Change, Feed, ingest};
use crate::repo::{Access, ChunkReader, Lease, Reliance, Repository, SnapshotId, WriteOptions};
use crate::runtime::Phase;
use crate::snapshot::{
    Content, ContentReader, Entry, FolderReader, GroupBy, History, Piece, Saved, Snapshot, Step,
    Walk, content_exists,
};
use crate::upkeep::{SoundnessCheck, relies_on_new_damage};

#[derive(Debug, Default)]
pub struct CopySummary {
    /// Each snapshot's id in the source and in the target.
    pub copied: Vec<(SnapshotId, SnapshotId)>,
    pub already_there: usize,
    /// Snapshots that are damaged in the source.
    pub failed: Vec<(SnapshotId, Error)>,
    pub bytes_stored: u64,
}

/// How often a snapshot is fed before damage that keeps turning up in the target ends the copy.
const MOST_PASSES: usize = 3;

/// What the copies of all snapshots share.
struct Copying<'a> {
    from: &'a Repository,
    to: &'a Repository,
    write: WriteOptions,
    lease: Lease,
    reliance: Reliance<'a>,
    /// All snapshots of the source.
    originals: Vec<Saved>,
    /// The snapshots of the target, by their lineage.
    copies: HashMap<SnapshotId, Saved>,
    summary: CopySummary,
}

/// Copies `snapshots` of `from`, which come oldest first, into `to`.
pub fn copy(
    from: &Repository,
    snapshots: &[Saved],
    to: &Repository,
    write: WriteOptions,
) -> Result<CopySummary> {
    let lease = to.lease(Access::Shared)?;
    // Past the cache, whose good copy of a snapshot file would hide a damaged one in the store.
    let copies = History::load(&to.without_cache())?.snapshots;
    let mut copying = Copying {
        from,
        to,
        write,
        lease,
        originals: History::load(from)?.snapshots,
        reliance: to.rely()?,
        copies: copies.into_iter().map(|saved| (saved.lineage(), saved)).collect(),
        summary: CopySummary::default(),
    };
    for _ in 0..MOST_PASSES {
        let mut done = copying.sound_copies(snapshots)?;
        let suspects = to.suspects.all();
        for saved in snapshots {
            if !done.contains(&saved.lineage()) && copying.copy_snapshot(saved)? {
                done.insert(saved.lineage());
            }
        }
        // Damage that was met on the way may affect a copy that had passed for sound.
        if to.suspects.all() == suspects {
            return Ok(copying.finish(snapshots));
        }
    }
    keeps_finding_damage(to)
}

fn keeps_finding_damage<T>(target: &Repository) -> Result<T> {
    damaged(format!("damage keeps turning up in {}; run `seqbak check` on it", target.name))
}

impl Copying<'_> {
    fn finish(self, snapshots: &[Saved]) -> CopySummary {
        let CopySummary { copied, failed, .. } = &self.summary;
        CopySummary { already_there: snapshots.len() - copied.len() - failed.len(), ..self.summary }
    }

    /// The lineages of those `snapshots` that the target has, with all their chunks. An earlier
    /// copy that has lost some is fed again, which heals it.
    fn sound_copies(&mut self, snapshots: &[Saved]) -> Result<HashSet<SnapshotId>> {
        loop {
            let mut sound = HashSet::default();
            let mut check = None;
            for copy in snapshots.iter().filter_map(|saved| self.copies.get(&saved.lineage())) {
                let is_sound = match &mut check {
                    _ if self.to.is_whole(copy.id)? => true,
                    Some(check) => SoundnessCheck::is_sound(check, &copy.root)?,
                    None => check.insert(SoundnessCheck::new(self.to)?).is_sound(&copy.root)?,
                };
                if is_sound {
                    sound.insert(copy.lineage());
                }
            }
            if !self.reliance.take_new_damage() {
                return Ok(sound);
            }
        }
    }

    /// The snapshot of the same host and paths, nearest in time, that has been copied, and its copy.
    fn nearest_copied(&self, saved: &Saved) -> Option<(&Saved, &Saved)> {
        let key = GroupBy::default().key(saved);
        let relatives = self.originals.iter().filter(|other| GroupBy::default().key(other) == key);
        let pairs = relatives.filter_map(|other| Some((other, self.copies.get(&other.lineage())?)));
        pairs.min_by_key(|(other, _)| {
            other.time.as_nanoseconds().abs_diff(saved.time.as_nanoseconds())
        })
    }

    /// Stores a snapshot's tree in the target. The inner error is damage in the source.
    fn store_tree(&mut self, saved: &Saved) -> Result<Result<Entry>> {
        let guide = self.nearest_copied(saved);
        self.to.context.reporter.phase(Phase::Copying);
        self.to.context.reporter.expect(saved.totals.bytes);
        let source = ChunkReader::new(self.from)?;
        let target = ChunkReader::new(self.to)?;
        let mut damage = None;
        let produce = |feed: &mut Feed<'_>| {
            let fed = Copier { feed, source, target }.run(saved, guide);
            damage = fed.clone().err().filter(Error::is_damage);
            fed
        };
        match (self.to.write(self.write, |writer| ingest(writer, produce)), damage) {
            (Ok((ingested, written)), _) => {
                self.summary.bytes_stored += written.stored_bytes;
                Ok(Ok(ingested.root))
            }
            (Err(_), Some(damage)) => Ok(Err(damage)),
            (Err(error), None) => Err(error),
        }
    }

    /// Returns false if the snapshot is damaged in the source.
    fn copy_snapshot(&mut self, saved: &Saved) -> Result<bool> {
        self.summary.copied.retain(|(id, _)| *id != saved.id);
        self.summary.failed.retain(|(id, _)| *id != saved.id);
        for _ in 0..MOST_PASSES {
            let root = match self.store_tree(saved)? {
                Ok(root) => root,
                Err(damage) => {
                    self.summary.failed.push((saved.id, damage));
                    return Ok(false);
                }
            };
            if !relies_on_new_damage(self.to, &mut self.reliance, &root)? {
                self.commit(saved, root)?;
                return Ok(true);
            }
        }
        keeps_finding_damage(self.to)
    }

    fn commit(&mut self, saved: &Saved, root: Entry) -> Result<()> {
        let lineage = saved.lineage();
        let snapshot =
            Snapshot { root, parent: None, original: Some(lineage), ..saved.snapshot.clone() };
        let id = match self.copies.get(&lineage) {
            Some(healed) if healed.root == snapshot.root => {
                self.reliance.confirm()?;
                healed.id
            }
            _ => {
                let (id, size) = snapshot.commit(self.to, &self.lease, &self.reliance)?;
                self.summary.bytes_stored += size;
                id
            }
        };
        self.summary.copied.push((saved.id, id));
        self.copies.insert(lineage, Saved { id, snapshot });
        Ok(())
    }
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
