//! Restores one file onto a block device, and writes only what differs.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::unix::fs::FileTypeExt;
use std::sync::atomic::{AtomicBool, Ordering};

use rustix::fs::{Mode, OFlags, SeekFrom};
use rustix::io::Errno;

use super::job::Job;
use super::output::{ChunkCheck, FileError, Output, differs_when_read_back, runs_of};
use super::{RestoreOptions, RestoreSummary};
use crate::common::ByteString;
use crate::error::{Error, Result, refused};
use crate::fs::Differences;
use crate::repo::{ChunkSink, ChunkWindow, Destination, Piece, Repository, TreeReader};
use crate::runtime::{Phase, memory};
use crate::snapshot::{Entry, FileContent, Span};
use crate::sys::{Status, is_read_only_device, page_cache, user_of_device};

/// Makes the block device `options.target` start with the content of the file `entry`. Of the other
/// options, only `sparse`, `verify` and `dry_run` count.
pub fn restore_to_device(
    repository: &Repository,
    entry: &Entry,
    options: &RestoreOptions,
) -> Result<RestoreSummary> {
    let Some(content) = entry.file() else {
        return refused("only one regular file can go to a device; name it as SNAPSHOT:/vm.img");
    };
    let job = Job::new(repository, options);
    let name = ByteString::from(&*options.target);
    let file = open_unused(&job, &name, content.size())?;
    let device = Device { job: &job, name, file, has_changed: AtomicBool::new(false) };

    job.reporter().phase(Phase::Restoring);
    let mut trees = TreeReader::new(repository)?;
    if let Err(error) = device.update(&mut trees, content) {
        if device.has_changed.load(Ordering::Relaxed) {
            job.mark_mixed(device.name.clone());
        }
        job.warn_of_mixed();
        return Err(device.explain(error));
    }
    if device.has_changed.load(Ordering::Relaxed) {
        job.count_restored(entry, &|| device.name.clone());
    } else {
        job.count_skipped();
    }
    job.summary().bytes_fetched += trees.bytes_fetched;
    Ok(job.take_summary())
}

/// Opens the device, and keeps it from being mounted until it is closed.
fn open_unused(job: &Job<'_>, name: &ByteString, size: u64) -> Result<File> {
    let path = &job.options.target;
    let cannot_open = |error: io::Error| Error::cannot(format_args!("open {name}"))(error);
    // Merely opening another kind of device can have an effect.
    if !path.metadata().map_err(cannot_open)?.file_type().is_block_device() {
        return refused(format!(
            "{name} is no block device; for a file, use --target and --in-place"
        ));
    }
    let access = if job.options.dry_run { OFlags::RDONLY } else { OFlags::RDWR };
    let flags = access | OFlags::EXCL | OFlags::NOCTTY | OFlags::CLOEXEC;
    let file = match rustix::fs::open(path, flags, Mode::empty()) {
        Ok(file) => File::from(file),
        Err(Errno::BUSY) => {
            return refused(format!(
                "{name} is in use: it or a partition of it is mounted, is swap, is part of a \
                 volume or an array, or is held by a program"
            ));
        }
        Err(error) => return Err(cannot_open(error.into())),
    };
    let number = Status::of(&file).map_err(cannot_open)?.rdev;
    if is_read_only_device(number) {
        return refused(format!("{name} is read-only"));
    }
    if let Some(user) = user_of_device(number) {
        return refused(format!("{name} is in use by {user}"));
    }

    let capacity =
        rustix::fs::seek(&file, SeekFrom::End(0)).map_err(|error| cannot_open(error.into()))?;
    if capacity < size {
        return refused(format!(
            "{name} is too small: it has {capacity} bytes, and the file {size}"
        ));
    }
    if capacity > size {
        let rest = capacity - size;
        job.reporter().note(&format!("{name} is larger; its last {rest} bytes stay as they are"));
    }
    // Whoever wrote to it last may have gone past the cache.
    page_cache::evict_all(&file);
    Ok(file)
}

struct Device<'a> {
    job: &'a Job<'a>,
    name: ByteString,
    file: File,
    /// Whether writing has begun, or would have in a dry run.
    has_changed: AtomicBool,
}

impl Device<'_> {
    fn update(
        &self,
        trees: &mut TreeReader<'_>,
        content: FileContent<'_>,
    ) -> Result<(), FileError> {
        let mut differences = Differences::with_progress(self.job.repository, &self.file, content);
        let mut chunks = ChunkWindow::default();
        let mut holes = Vec::new();
        let mut check = ChunkCheck::default();
        while let Some((offset, span)) = differences.next(trees)? {
            let destination = Destination { output: 0, offset };
            match span {
                Span::Hole { len } => holes.push(offset..offset + len),
                Span::Chunk { id, len } => {
                    check.add(self.job, id, len)?;
                    chunks.want(id, len, destination);
                }
                Span::Segment(segment) => {
                    let order = differences.spans.order(trees, &segment)?;
                    check.add_segment(self.job, &order)?;
                    chunks.want_segment(order, destination);
                }
            }
            if !span.is_hole() {
                self.job.reporter().expect(span.size());
            }
            if chunks.weight() + size_of_val(&holes[..]) >= memory::RESTORE_BATCH {
                check.finish(self.job)?;
                self.write(std::mem::take(&mut chunks), std::mem::take(&mut holes))?;
            }
        }
        check.finish(self.job)?;
        self.write(chunks, holes)?;
        if self.job.options.dry_run {
            return Ok(());
        }

        self.job.sync(&self.file)?;
        if self.job.options.verify {
            page_cache::evict_all(&self.file);
            let mut left = Differences::with_progress(self.job.repository, &self.file, content);
            if left.next(trees)?.is_some() {
                return Err(differs_when_read_back().into());
            }
        }
        Ok(())
    }

    fn write(&self, chunks: ChunkWindow, holes: Vec<Range<u64>>) -> Result<(), FileError> {
        if self.job.options.dry_run {
            self.has_changed.fetch_or(chunks.weight() > 0 || !holes.is_empty(), Ordering::Relaxed);
            return Ok(());
        }
        // Holes come first, since the room that they free may be needed.
        for hole in holes {
            self.output().make_hole(hole)?;
        }
        let cost = chunks.read(self.job.repository, || Ok(self))?;
        self.job.count_read(cost);
        Ok(())
    }

    fn output(&self) -> Output<'_> {
        self.has_changed.store(true, Ordering::Relaxed);
        Output { job: self.job, file: &self.file, has_old_content: true }
    }

    fn explain(&self, error: FileError) -> Error {
        match error {
            FileError::Target(error) => {
                Error::cannot(format_args!("restore to {}", self.name))(error)
            }
            FileError::Damage(error) | FileError::Fatal(error) => error,
        }
    }
}

impl ChunkSink for &Device<'_> {
    fn deliver(&mut self, _: u32, pieces: &[Piece<'_>]) -> Result<()> {
        for run in runs_of(pieces) {
            self.output().write_run(run).map_err(|error| self.explain(error))?;
        }
        self.job.reporter().advance(pieces.iter().map(|piece| piece.data.len() as u64).sum());
        Ok(())
    }

    fn lose(&mut self, _: u32, damage: Error) -> Result<()> {
        Err(damage)
    }
}
