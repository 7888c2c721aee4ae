//! Rebuilds the unpacked files of a repository, to see that they give their original bytes.

use std::sync::Mutex;

use foldhash::{HashMap, HashSet};

use crate::error::{Error, Result};
use crate::repo::{
    ChunkSink, ChunkWindow, Destination, Piece, Repository, SegmentOrder, TreeReader, record,
};
use crate::runtime::parallel::lock;
use crate::runtime::{Phase, Reporter, memory};
use crate::snapshot::{Segments, SnapshotFile, Unpacked};
use crate::usage::UnpackedFiles;

/// Stands for a segment with all its chunks.
type Digest = [u8; 32];

/// Remembers the segments that are right, so that each is rebuilt only once.
#[derive(Default)]
pub(super) struct Rebuilds {
    right: HashSet<Digest>,
}

/// Calls `visit` with each segment of `file`. The inner error is damage in its tree.
fn for_each_segment(
    trees: &mut TreeReader<'_>,
    file: &Unpacked,
    mut visit: impl FnMut(Digest, SegmentOrder) -> Result<()>,
) -> Result<Result<()>> {
    let mut segments = Segments::starting_at(file, 0);
    loop {
        let order = match segments.next(trees) {
            Ok(Some((_, segment))) => segment.order(trees, &file.plain),
            Ok(None) => return Ok(Ok(())),
            Err(error) => Err(error),
        };
        match order {
            Ok(order) => visit(record::digest(&order)?, order)?,
            Err(error) if error.is_damage() => return Ok(Err(error)),
            Err(error) => return Err(error),
        }
    }
}

impl Rebuilds {
    /// The files that cannot be rebuilt, each with the reason.
    pub fn find_bad_files(
        &mut self,
        repository: &Repository,
        snapshots: &[SnapshotFile],
    ) -> Result<HashMap<Unpacked, Error>> {
        let files = UnpackedFiles::of(repository, snapshots)?.distinct;
        let mut bad_files = HashMap::default();
        if files.is_empty() {
            return Ok(bad_files);
        }
        let trees = &mut TreeReader::with_cache_limit(repository, memory::SHARED_TREE_FRAMES)?;
        let faults = self.rebuild_all(trees, &files)?;
        for file in files {
            let mut fault = None;
            let walked = for_each_segment(trees, &file, |digest, _| {
                fault = fault.take().or_else(|| faults.get(&digest).cloned());
                Ok(())
            })?;
            if let Some(error) = fault.or(walked.err()) {
                bad_files.insert(file, error);
            }
        }
        Ok(bad_files)
    }

    /// Returns the segments that have failed.
    fn rebuild_all(
        &mut self,
        trees: &mut TreeReader<'_>,
        files: &[Unpacked],
    ) -> Result<HashMap<Digest, Error>> {
        let repository = trees.repository;
        let reporter = &*repository.context.reporter;
        reporter.phase(Phase::Rebuilding);
        let faults = Mutex::new(Vec::new());
        let read = |window: ChunkWindow| {
            window.read(repository, || Ok(Judge { faults: &faults, reporter }))
        };
        let mut digests = Vec::new();
        let mut window = ChunkWindow::default();
        for file in files {
            let _told_later = for_each_segment(trees, file, |digest, order| {
                if self.right.insert(digest) {
                    reporter.expect(order.size.into());
                    window.want_segment(
                        order,
                        Destination { output: digests.len() as u32, offset: 0 },
                    );
                    digests.push(digest);
                }
                if window.weight() >= memory::SWEEP_LISTS {
                    read(std::mem::take(&mut window))?;
                }
                Ok(())
            })?;
        }
        read(window)?;
        let faults = std::mem::take(&mut *lock(&faults)).into_iter();
        let faults: HashMap<_, _> =
            faults.map(|(output, it)| (digests[output as usize], it)).collect();
        self.right.retain(|digest| !faults.contains_key(digest));
        Ok(faults)
    }
}

struct Judge<'a> {
    faults: &'a Mutex<Vec<(u32, Error)>>,
    reporter: &'a dyn Reporter,
}

impl ChunkSink for Judge<'_> {
    fn deliver(&mut self, _: u32, pieces: &[Piece<'_>]) -> Result<()> {
        self.reporter.advance(pieces.iter().map(|piece| piece.data.len() as u64).sum());
        Ok(())
    }

    fn lose(&mut self, output: u32, damage: Error) -> Result<()> {
        lock(self.faults).push((output, damage));
        Ok(())
    }
}
