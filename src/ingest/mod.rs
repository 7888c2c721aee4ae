//! Turns a stream of folders and file data into stored trees. `backup`, `copy` and `import` feed it.
//!
//! One thread reads and cuts into batches, several hash them, and the caller's thread takes the
//! batches in their first order, stores the new chunks and builds the trees. So all cores work on
//! one huge file as on many small ones, and frames keep the order of the source.

mod anew;
mod assemble;
mod block;
mod deltas;
mod feed;
mod naming;
mod pieces;
mod stream;
mod unpacker;

use std::time::Duration;

use crossbeam_channel::{Receiver, RecvTimeoutError, bounded, unbounded};

pub use anew::StoredAnew;
use assemble::Assembler;
pub use assemble::{Ingested, UnpackedCounts};
pub use block::{Block, BlockPool};
use deltas::DeltaWriter;
pub use feed::{Change, Feed, KeptContent};
pub use pieces::PieceReader;
pub use stream::{CancellableRead, Stream};
pub use unpacker::UnpackPatterns;

use crate::error::Result;
use crate::repo::{Repository, Writer};
use crate::runtime::parallel::{join, spawn};
use crate::runtime::{Cancel, Pending, memory};
use crate::transaction::Checkpointer;
use feed::{Batch, Event, HashJob};
use naming::ChunkNamer;

/// Stores the tree that `produce` feeds. `produce` runs on a thread of its own.
pub fn ingest(
    writer: &mut Writer<'_>,
    checkpointer: &mut Checkpointer<'_>,
    produce: impl FnOnce(&mut Feed<'_>) -> Result<()> + Send,
) -> Result<Ingested> {
    let repository = writer.repository();
    let chunker = repository.chunker()?;
    let threads = repository.context.threads;
    let blocks = BlockPool::new(&chunker);
    let abandoned = &Cancel::default();
    // Fewer batches are allowed where chunks are huge.
    let most_bytes = (threads + 2) * memory::BATCHES_PER_THREAD;
    let most_batches = most_bytes.div_ceil(blocks.capacity());
    std::thread::scope(|scope| {
        let deltas = DeltaWriter::new(writer)?;
        let (in_order, hashed) = bounded(most_batches);
        let (to_hash, unhashed) = unbounded();
        for _ in 0..threads {
            let unhashed = unhashed.clone();
            spawn(scope, "hash", move || hash_batches(repository, unhashed))?;
        }
        let producer = spawn(scope, "feed", move || {
            let mut feed = Feed::new(repository, chunker, blocks, abandoned, to_hash, in_order);
            produce(&mut feed)?;
            feed.send()
        })?;

        let mut assembler = Assembler::new(writer, deltas);
        let assembled = assemble_batches(&mut assembler, checkpointer, hashed);
        abandoned.request();
        // Before the producer is waited for, since a dead mount may hold it.
        assembler.wind_up(checkpointer);
        let produced = join(producer);
        assembled.and(produced)?;
        assembler.finish()
    })
}

/// Fills in the chunk ids of each batch, and sends the batch on to the slot that comes with it.
fn hash_batches(repository: &Repository, jobs: Receiver<HashJob>) {
    let mut namer = ChunkNamer::new(repository);
    for HashJob { mut batch, when_done } in jobs {
        for event in &mut batch {
            if let Event::Chunk { data, id } = event {
                *id = namer.id_of(data);
            }
        }
        when_done.fulfil(batch);
    }
}

/// Takes each batch from its slot, in the order of the source, until the producer has ended.
fn assemble_batches(
    assembler: &mut Assembler<'_, '_>,
    checkpointer: &mut Checkpointer<'_>,
    slots: Receiver<Pending<Batch>>,
) -> Result<()> {
    loop {
        match slots.recv_timeout(Duration::from_millis(100)) {
            Ok(slot) => assembler.take(slot.wait()?)?,
            // A slow source must not hold back what has come, nor hide that the store has failed.
            Err(RecvTimeoutError::Timeout) => {
                assembler.catch_up()?;
                assembler.writer.check()?;
            }
            Err(RecvTimeoutError::Disconnected) => return assembler.catch_up(),
        }
        assembler.save_checkpoint_if_due(checkpointer)?;
    }
}
