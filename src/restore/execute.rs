//! Carries out a window of the plan on several threads.

use std::fs::File;
use std::io;
use std::os::fd::AsFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::Ordering;

use foldhash::HashMap;

use super::layout::{Cursor, Layout};
use super::window::{PendingFile, Run, Window};
use super::{Job, nodes};
use crate::common::close;
use crate::error::{Error, Result};
use crate::fs::{Handle, same_content};
use crate::repo::{ChunkReader, FrameDecoder, FrameKey, OpenFrame, Span};
use crate::runtime::parallel::{self, lock};
use crate::snapshot::{Extents, Piece};

/// Neighbouring frames of a remote store are fetched together, up to this many bytes.
const REMOTE_SPAN: u64 = 4 << 20;

type Planned = (FrameKey, Vec<Run>);

struct Worker<'a> {
    job: &'a Job<'a>,
    layout: &'a Layout,
    files: &'a [PendingFile],
    cursor: Cursor,
    reader: ChunkReader<'a>,
}

/// Why one file cannot be finished.
enum Setback {
    Target(io::Error),
    Repository(Error),
}

impl From<io::Error> for Setback {
    fn from(error: io::Error) -> Self {
        Self::Target(error)
    }
}

impl From<Error> for Setback {
    fn from(error: Error) -> Self {
        Self::Repository(error)
    }
}

pub(super) fn execute(job: &Job<'_>, layout: &Layout, window: &mut Window) -> Result<()> {
    let repository = job.repository;
    // Pack by pack, in the order in which the packs are first needed.
    let mut ranks = HashMap::default();
    for (rank, (key, _)) in window.frames.iter().enumerate() {
        ranks.entry(key.pack).or_insert(rank);
    }
    window.frames.sort_by_cached_key(|(key, _)| (ranks[&key.pack], key.ordinal));

    let files = &window.files[..];
    let worker = || {
        Ok(Worker {
            job,
            layout,
            files,
            cursor: Cursor::new(&job.options.target),
            reader: ChunkReader::new(repository)?,
        })
    };
    let mut rest = &window.frames[..];
    let batches = std::iter::from_fn(|| {
        let span = rest.first().map(|_| next_span(job, rest))?;
        let count =
            span.as_ref().ok().and_then(Option::as_ref).map_or(1, |span| span.frames().len());
        Some((span, rest.split_off(..count)?))
    });
    let state = || Ok((worker()?, FrameDecoder::new()?));
    parallel::for_each(
        repository.readers(),
        batches,
        state,
        |(worker, decoder), (span, planned)| worker.span(span?, planned, decoder),
    )?;

    // What is left needed no frame, or needed one that failed.
    let is_due = |file: &&PendingFile, retry| {
        let progress = lock(&file.progress);
        !progress.ended && progress.waiting_for == 0 && progress.retry == retry
    };
    let plain = files.iter().filter(|file| is_due(file, false));
    parallel::for_each(repository.context.threads, plain, worker, |worker, file| {
        worker.attempt(file, |worker, handle| worker.finish(file, handle))
    })?;
    // On one thread, whose reader then keeps the frames that these files share.
    let mut worker = worker()?;
    for file in files.iter().filter(|file| is_due(file, true)) {
        worker.attempt(file, |worker, handle| worker.refetch(file, handle))?;
    }
    job.bytes_fetched.fetch_add(worker.reader.fetched, Ordering::Relaxed);
    Ok(())
}

/// The first frame of `planned` and those that can be fetched with it, or `None` if it is gone.
fn next_span(job: &Job<'_>, planned: &[Planned]) -> Result<Option<Span>> {
    let Some(mut span) = job.repository.frame(planned[0].0)?.map(Span::of) else { return Ok(None) };
    for (key, _) in planned[1..].iter().take_while(|_| job.repository.is_remote()) {
        if !job.repository.frame(*key)?.is_some_and(|frame| span.absorb(&frame, REMOTE_SPAN)) {
            break;
        }
    }
    Ok(Some(span))
}

/// `None` for damage, which the retry of each file will name.
fn unless_damaged<T>(result: Result<T>) -> Result<Option<T>> {
    result.map(Some).or_else(|error| if error.is_damage() { Ok(None) } else { Err(error) })
}

impl Worker<'_> {
    fn span(
        &mut self,
        span: Option<Span>,
        planned: &[Planned],
        decoder: &mut FrameDecoder,
    ) -> Result<()> {
        let repository = self.job.repository;
        let fetched =
            span.as_ref().map(|span| unless_damaged(repository.fetch(span))).transpose()?.flatten();
        let (Some(span), Some(mut bytes)) = (span, fetched) else {
            return planned.iter().try_for_each(|(_, runs)| self.frame(None, runs));
        };
        self.job.bytes_fetched.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        lock(&self.job.summary).frames_decoded += planned.len() as u64;
        for (frame, (_, runs)) in span.frames().iter().zip(planned) {
            self.frame(
                unless_damaged(repository.open_frame(
                    frame,
                    span.part(frame, &mut bytes),
                    decoder,
                ))?,
                runs,
            )?;
        }
        Ok(())
    }

    fn frame(&mut self, mut frame: Option<OpenFrame<'_>>, runs: &[Run]) -> Result<()> {
        for runs in runs.chunk_by(|a, b| a.file == b.file) {
            let file = &self.files[runs[0].file as usize];
            self.attempt(file, |worker, handle| {
                let context = &worker.job.repository.context;
                let mut intact = true;
                for run in runs {
                    context.cancel.check().map_err(Error::from)?;
                    let data = frame.as_mut().and_then(|frame| {
                        frame.verified(run.first as usize, run.count as usize).ok()
                    });
                    match data.filter(|data| data.len() == run.len as usize) {
                        Some(data) => handle.write_all_at(data, run.offset)?,
                        None => intact = false,
                    }
                    context.reporter.advance(run.len.into());
                }
                worker.count_written(file, handle, runs.len() as u32, intact)
            })?;
        }
        Ok(())
    }

    /// Takes `runs` off what the file waits for, and finishes it if they were the last.
    fn count_written(
        &mut self,
        file: &PendingFile,
        handle: File,
        runs: u32,
        intact: bool,
    ) -> Result<(), Setback> {
        // Writes count only once their handle has closed without an error. The handle that writes
        // the last runs stays open, since `finish` closes it before the file gets its name.
        let mut handle = Some(handle);
        let others_remain = lock(&file.progress).waiting_for > runs;
        if let Some(handle) = handle.take_if(|_| others_remain) {
            close(handle)?;
        }
        let mut progress = lock(&file.progress);
        progress.retry |= !intact;
        progress.waiting_for -= runs;
        let is_whole = progress.waiting_for == 0 && !progress.retry && !progress.ended;
        drop(progress);
        match handle {
            Some(handle) if is_whole => self.finish(file, handle),
            Some(handle) => Ok(close(handle)?),
            None if is_whole => {
                let handle = file.open(self.layout, &mut self.cursor)?;
                self.finish(file, handle)
            }
            None => Ok(()),
        }
    }

    /// Runs `work` on a file that has not ended. If it fails, the file is given up.
    fn attempt(
        &mut self,
        file: &PendingFile,
        work: impl FnOnce(&mut Self, File) -> Result<(), Setback>,
    ) -> Result<()> {
        self.job.repository.context.cancel.check()?;
        if lock(&file.progress).ended {
            return Ok(());
        }
        let opened = file.open(self.layout, &mut self.cursor);
        let Err(setback) = opened.map_err(Setback::from).and_then(|handle| work(self, handle))
        else {
            return Ok(());
        };
        let is_first = !std::mem::replace(&mut lock(&file.progress).ended, true);
        lock(&file.progress).failed = true;
        if let Ok(folder) = self.cursor.go(self.layout, file.folder) {
            nodes::abandon(folder, &file.temporary_name(self.layout));
        }
        let path = self.layout.path(file.folder, &file.entry.name);
        match setback {
            Setback::Repository(error) if !error.is_damage() => return Err(error),
            Setback::Repository(error) if is_first => self.job.fail(path, error),
            Setback::Target(error) if is_first => self.job.fail_io(path, &error)?,
            _ => {}
        }
        Ok(())
    }

    /// Chunk by chunk, trying every copy and following a prune that is under way.
    fn refetch(&mut self, file: &PendingFile, handle: File) -> Result<(), Setback> {
        let mut extents = Extents::new(&file.entry.file().cloned().unwrap_or_default());
        while let Some((offset, extent)) = extents.next(&mut self.reader)? {
            if let Piece::Data(data) = Piece::load(&mut self.reader, &extent)? {
                handle.write_all_at(&data, offset)?;
            }
        }
        self.finish(file, handle)
    }

    fn finish(&mut self, file: &PendingFile, handle: File) -> Result<(), Setback> {
        let PendingFile { folder, entry, .. } = file;
        let (layout, content) = (self.layout, entry.file().cloned().unwrap_or_default());
        let path = || layout.path(*folder, &entry.name);
        // A hole at the end is not written.
        if content.level > 0 || content.extents.last().is_some_and(|last| last.id.is_none()) {
            handle.set_len(content.size())?;
        }
        if self.job.options.verify && !same_content(&mut self.reader, &handle, &content)? {
            return Err(io::Error::other("what was read back differs from what was written").into());
        }
        self.job.shortfalls.apply(
            Handle::Open(handle.as_fd()),
            entry,
            layout.0[*folder].bequeaths,
            &path,
        )?;
        if file.replaces {
            self.job.sync(&handle)?;
        }
        close(handle)?;
        let temporary = file.temporary_name(layout);
        nodes::rename(self.cursor.go(layout, *folder)?, &temporary, &entry.name, file.replaces)?;
        lock(&file.progress).ended = true;
        self.job.restored(entry, &path);
        Ok(())
    }
}
