//! `seqbak chunks` prints the chunks of a file.

use std::io::Read;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use seqbak::internal::{Error, Escaped};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::ChunkerArgs;
use crate::cli::session::Session;

#[derive(Args)]
pub struct ChunksArgs {
    /// The file to cut; - is standard input
    file: PathBuf,
    #[command(flatten)]
    chunker: ChunkerArgs,
}

#[derive(Serialize)]
struct ChunkJson<'a> {
    offset: u64,
    length: usize,
    blake3: &'a str,
}

impl ChunksArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let chunker = self.chunker.chunker(session.context.kernel)?;
        let cannot_read = || format!("cannot read {}", Escaped::path(&self.file));
        let input: Box<dyn Read> = match self.file.to_str() {
            Some("-") => Box::new(std::io::stdin()),
            _ => Box::new(std::fs::File::open(&self.file).with_context(cannot_read)?),
        };
        let mut chunks = chunker.stream(input);
        session.ui.listing(|listing| {
            while let Some(chunk) = chunks.next_chunk().with_context(cannot_read)? {
                session.context.cancel.check().map_err(Error::from)?;
                let offset = chunk.offset;
                let length = chunk.data.len();
                let hash = blake3::hash(chunk.data).to_hex();
                listing.row(
                    || format!("{offset}\t{length}\t{hash}"),
                    || ChunkJson { offset, length, blake3: hash.as_str() },
                )?;
            }
            Ok(())
        })?;
        Ok(Exit::Done)
    }
}
