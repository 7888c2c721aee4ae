//! Opens the tar archive to import: standard input, a file, or a compressed file.

use std::fs::File;
use std::io::IsTerminal;
use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::fs::FileExt;
use std::path::Path;

use anyhow::Result;
use seqbak::internal::{Error, Escaped, Stream, decompressor_for};

use crate::cli::exit::usage;
use crate::cli::piped::Piped;

pub const STANDARD_INPUT: &str = "-";

struct PlainFile(File);

impl Stream for PlainFile {
    fn open(&mut self) -> Result<BorrowedFd<'_>, Error> {
        Ok(self.0.as_fd())
    }

    fn finish(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

/// The output of the program that unpacks a compressed file.
struct Unpacked(Piped);

impl Stream for Unpacked {
    fn open(&mut self) -> Result<BorrowedFd<'_>, Error> {
        // The user has named no program, and must learn why one is missing.
        self.0.open().map_err(|error| Error::system(format!("the archive is compressed: {error}")))
    }

    fn finish(&mut self) -> Result<(), Error> {
        self.0.finish()
    }
}

pub fn open(path: &Path) -> Result<Box<dyn Stream>> {
    if path == Path::new(STANDARD_INPUT) {
        if std::io::stdin().is_terminal() {
            return usage("--from-tar - reads standard input; pipe an archive into it");
        }
        return Ok(Box::new(Piped::new(Vec::new(), None)));
    }
    let shown = Escaped::path(path);
    let file = File::open(path).map_err(Error::cannot(format_args!("read the archive {shown}")))?;
    // This fails for a pipe, which is then taken as it is.
    let mut start = [0; 512];
    let len = file.read_at(&mut start, 0).unwrap_or(0);
    Ok(match decompressor_for(&start[..len]) {
        Some(program) => {
            // xz and zstd pass over a symbolic link.
            let real_path = path.canonicalize().unwrap_or_else(|_| path.to_owned());
            let command = vec![program.into(), "-dc".into(), "--".into(), real_path.into()];
            Box::new(Unpacked(Piped::new(command, None)))
        }
        None => Box::new(PlainFile(file)),
    })
}
