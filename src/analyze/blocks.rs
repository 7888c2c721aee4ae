//! Reads many files into large blocks, so that several chunkers can go over each while it is in memory.

use std::fs::File;
use std::io::{self, Read};
use std::ops::Range;
use std::path::{Path, PathBuf};

use walkdir::WalkDir;

use crate::common::Escaped;
use crate::error::{Error, Result};
use crate::runtime::Context;

const BLOCK_BYTES: usize = 16 << 20;

/// The data of several files, end to end.
#[derive(Clone, Default)]
pub(super) struct Block {
    pub data: Vec<u8>,
    pub parts: Vec<Part>,
}

/// The part of one file that is in a block. A file that goes on has its last bytes repeated before
/// its part in the next block.
#[derive(Clone)]
pub(super) struct Part {
    pub range: Range<usize>,
    pub ends_file: bool,
}

/// The regular files that are to be read.
pub(super) struct Files {
    /// With their sizes.
    pub list: Vec<(PathBuf, u64)>,
    pub unreadable: u64,
}

fn with_cause(error: walkdir::Error) -> io::Error {
    match (error.path(), error.io_error()) {
        (Some(path), Some(cause)) => io::Error::other(format!("{}: {cause}", Escaped::path(path))),
        _ => io::Error::other(error),
    }
}

impl Files {
    /// The regular files at and below `paths`.
    pub fn find(context: &Context, paths: &[PathBuf]) -> Result<Self> {
        let mut files = Self { list: Vec::new(), unreadable: 0 };
        for path in paths {
            path.metadata().map_err(Error::cannot(format_args!("read {}", Escaped::path(path))))?;
            for entry in WalkDir::new(path).sort_by_file_name() {
                context.cancel.check()?;
                let metadata = entry.map_err(with_cause).and_then(|entry| {
                    // A link that the user named is followed.
                    let metadata = if entry.depth() == 0 {
                        entry.path().metadata()?
                    } else {
                        entry.path().symlink_metadata()?
                    };
                    Ok((entry.into_path(), metadata))
                });
                match metadata {
                    Ok((path, metadata)) if metadata.is_file() => {
                        files.list.push((path, metadata.len()))
                    }
                    Ok(_) => {}
                    Err(error) => files.skip(context, path, &error),
                }
            }
        }
        Ok(files)
    }

    fn skip(&mut self, context: &Context, path: &Path, error: &io::Error) {
        context.reporter.warn(&format!("{}: {error}", Escaped::path(path)));
        self.unreadable += 1;
    }
}

/// Reads up to `per_file` bytes of each file.
pub(super) fn read_blocks(
    context: &Context,
    files: &mut Files,
    per_file: u64,
    overlap: usize,
    mut take: impl FnMut(&Block) -> Result<()>,
) -> Result<()> {
    let mut block = Block::default();
    let capacity = BLOCK_BYTES + overlap;
    for (path, size) in std::mem::take(&mut files.list) {
        let mut file = match File::open(&path) {
            Ok(file) => file.take(size.min(per_file)),
            Err(error) => {
                files.skip(context, &path, &error);
                continue;
            }
        };
        loop {
            context.cancel.check()?;
            let start = block.data.len();
            let read = (&mut file).take((capacity - start) as u64).read_to_end(&mut block.data);
            context.reporter.advance((block.data.len() - start) as u64);
            if let Err(error) = &read {
                files.skip(context, &path, error);
            }
            let ends_file = read.is_err() || block.data.len() < capacity;
            block.parts.push(Part { range: start..block.data.len(), ends_file });
            if ends_file {
                break;
            }
            take(&block)?;
            block.data.drain(..capacity - overlap);
            block.parts.clear();
        }
    }
    take(&block)
}
