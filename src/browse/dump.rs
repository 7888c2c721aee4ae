//! Writes a stored file to a stream.

use std::io::{self, Read, Write};

use crate::error::Error;
use crate::repo::ChunkReader;
use crate::snapshot::{Content, ContentReader, Piece};

#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error(transparent)]
    Repository(#[from] Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

/// With `fill_holes` the holes are written as zeros; otherwise they are left out.
pub fn dump_file(
    reader: &mut ChunkReader<'_>,
    content: &Content,
    fill_holes: bool,
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    let mut pieces = ContentReader::new(content);
    while let Some(piece) = pieces.next(reader)? {
        match piece {
            Piece::Data(data) => out.write_all(&data)?,
            Piece::Hole(len) if fill_holes => drop(io::copy(&mut io::repeat(0).take(len), out)?),
            Piece::Hole(_) => {}
        }
    }
    Ok(())
}
