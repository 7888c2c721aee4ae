//! Turns a stream of folders and file data into stored trees. `backup` and `copy` both feed it.
//!
//! One thread reads and cuts into batches, several hash them, and the caller's thread takes the
//! batches in their first order, stores the new chunks and builds the trees. So all cores work on
//! one huge file as on many small ones, and frames keep the order of the source.

mod assemble;
mod feed;

use std::time::Duration;

use crossbeam_channel::{RecvTimeoutError, Sender, bounded, unbounded};

use assemble::Assembler;
pub use assemble::Counts;
pub use feed::{Change, Feed};

use crate::cancel::Cancel;
use crate::error::{Error, Result};
use crate::parallel::{Pool, join};
use crate::repo::{ChunkKind, Writer};
use crate::snapshot::Entry;
use feed::{Batch, Event};

/// Runs `produce` on a thread of its own. Returns its result, the root that it fed, and counts.
pub fn ingest<T: Send>(
    writer: &mut Writer<'_>,
    produce: impl FnOnce(&mut Feed<'_>) -> Result<T> + Send,
) -> Result<(T, Entry, Counts)> {
    let repository = writer.repository();
    let (chunker, threads) = (repository.chunker()?, repository.context.threads);
    let (buffers, abandoned) = (&Pool::default(), &Cancel::default());
    std::thread::scope(|scope| {
        // This queue bounds the batches under way; fewer are allowed where chunks are huge.
        let (in_order, hashed) =
            bounded(((threads + 3) << 21).div_ceil(Feed::buffer_len(&chunker)));
        let (to_hash, unhashed) = unbounded::<(Batch, Sender<Batch>)>();
        for _ in 0..threads {
            let unhashed = unhashed.clone();
            scope.spawn(move || {
                for (mut batch, done) in unhashed {
                    for event in &mut batch.events {
                        if let Event::Chunk(range, id) = event {
                            *id = repository
                                .keys
                                .chunk_id(ChunkKind::Data, &batch.buffer[range.clone()]);
                        }
                    }
                    let _ = done.send(batch);
                }
            });
        }
        let producer = scope.spawn(move || {
            let mut feed = Feed::new(repository, chunker, buffers, abandoned, to_hash, in_order);
            let value = produce(&mut feed)?;
            feed.send(0).map(|()| value)
        });

        let mut assembler = Assembler::new(writer);
        let mut assemble = || loop {
            match hashed.recv_timeout(Duration::from_millis(100)) {
                Ok(slot) => {
                    let batch: Batch =
                        slot.recv().map_err(|_| Error::System("a worker thread stopped".into()))?;
                    buffers.give(assembler.take(batch)?);
                }
                // A slow source must not hide that the store has failed.
                Err(RecvTimeoutError::Timeout) => assembler.writer.check()?,
                Err(RecvTimeoutError::Disconnected) => return Ok::<(), Error>(()),
            }
        };
        let assembled = assemble();
        abandoned.request();
        drop(hashed);
        let value = assembled.and(join(producer))?;
        let (root, counts) = assembler.finish()?;
        Ok((value, root, counts))
    })
}
