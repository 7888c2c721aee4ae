//! Writes a stored file to a stream.

use std::io::{self, Read, Write};

use crate::error::Error;
use crate::repo::TreeReader;
use crate::runtime::memory;
use crate::snapshot::{FileContent, FilePart, FileReader, FileSource, ReadAhead};
use crate::unpack::Gunzip;

/// Why a dump stopped. The two are told apart because a closed pipe is no fault of the repository.
#[derive(Debug, thiserror::Error)]
pub enum DumpError {
    #[error(transparent)]
    Repository(#[from] Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

/// What becomes of a file's holes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Holes {
    WriteZeros,
    LeaveOut,
}

/// Writes a file's content to `out`, with zeros for its holes.
pub fn dump_file(
    trees: &mut TreeReader<'_>,
    content: FileContent<'_>,
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    let mut file = ReadAhead::of_file(trees, content, 0, memory::DUMP_QUEUE)?;
    write_content(&mut file, trees, Holes::WriteZeros, out)
}

/// Writes what `gunzip` would make of a file.
pub fn dump_gunzipped(
    trees: &mut TreeReader<'_>,
    content: FileContent<'_>,
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    if let FileContent::Unpacked(file) = content
        && file.is_gunzipped
    {
        return dump_file(trees, FileContent::AsItIs(&file.plain), out);
    }
    let mut gunzip = Gunzip::new(FileReader::new(trees, content, memory::DUMP_QUEUE)?);
    while let Some(plain) = gunzip.next_stretch()? {
        out.write_all(&plain)?;
    }
    Ok(())
}

/// Writes the content of the current item of `files`.
pub(super) fn write_content(
    files: &mut ReadAhead<'_, impl FileSource>,
    trees: &mut TreeReader<'_>,
    holes: Holes,
    out: &mut dyn Write,
) -> Result<(), DumpError> {
    while let Some(part) = files.next_part(trees)? {
        match part {
            FilePart::Data(data) => out.write_all(&data)?,
            FilePart::Hole(len) if holes == Holes::WriteZeros => {
                io::copy(&mut io::repeat(0).take(len), out)?;
            }
            FilePart::Hole(_) => {}
        }
    }
    Ok(())
}
