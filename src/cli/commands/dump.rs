//! `seqbak dump` writes a file or a tar archive to standard output.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufWriter, IntoInnerError, IsTerminal};
use std::os::unix::fs::FileTypeExt;
use std::path::PathBuf;

use anyhow::{Result, bail};
use clap::Args;
use seqbak::internal::{
    Body, ByteString, DumpError, TreeReader, close, components, dump_file, dump_tar, join_names,
};

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::FilterArgs;
use crate::cli::output::output_error;
use crate::cli::selector::{Selector, find_in};
use crate::cli::session::Session;

#[derive(Args)]
pub struct DumpArgs {
    /// An id, a unique prefix or `latest`; add :sub/folder to start inside that
    snapshot: OsString,
    /// The file or folder in the snapshot
    #[arg(value_name = "PATH", default_value = "/")]
    inner: PathBuf,
    #[command(flatten)]
    filter: FilterArgs,
}

/// Delivers the last of the output, and returns the errors that only show then.
fn finish(out: BufWriter<File>) -> std::io::Result<()> {
    let file = out.into_inner().map_err(IntoInnerError::into_error)?;
    // A block device reports a failed write only to a sync.
    if file.metadata()?.file_type().is_block_device() {
        file.sync_all()?;
    }
    close(file)
}

impl DumpArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if session.ui.json {
            return usage("dump writes the data itself, so it has no --json");
        }
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (snapshot, top) = selector.inside(&self.snapshot)?;
        let mut trees = TreeReader::new(&repository)?;
        let path = join_names(components(&ByteString::from(&*self.inner)));
        let entry = find_in(&mut trees, &snapshot, &top, &path)?;
        // Past the standard library's handle, which would search all data for line ends.
        let mut out = BufWriter::with_capacity(
            1 << 17,
            File::from(rustix::stdio::stdout().try_clone_to_owned()?),
        );
        let written = match &entry.body {
            Body::File(content) => dump_file(&mut trees, content, &mut out),
            Body::Folder(_) if std::io::stdout().is_terminal() => {
                return usage(
                    "a folder is dumped as a tar archive; redirect the output to a file or a pipe",
                );
            }
            Body::Folder(_) => dump_tar(&mut trees, &entry, &path[1..], &mut out),
            other => {
                bail!("{path} is a {}; only files and folders can be dumped", other.kind_name())
            }
        };
        match written.and_then(|()| Ok(finish(out)?)) {
            Ok(()) => Ok(selector.verdict(&session.ui)),
            // Whoever closed it knows why, but the data was not all delivered.
            Err(DumpError::Output(error)) if error.kind() == std::io::ErrorKind::BrokenPipe => {
                Ok(Exit::Failed)
            }
            Err(DumpError::Output(error)) => Err(output_error(error)),
            Err(DumpError::Repository(error)) => {
                Err(anyhow::Error::from(error).context("the output is incomplete"))
            }
        }
    }
}
