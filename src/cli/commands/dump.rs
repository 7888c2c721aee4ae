//! `seqbak dump` writes a file or a tar archive to standard output.

use std::ffi::OsString;
use std::fs::File;
use std::io::{BufWriter, IntoInnerError, IsTerminal};
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use clap::Args;
use seqbak::internal::{
    Body, ByteString, DumpError, Escaped, TreeReader, close, components, dump_file, dump_gunzipped,
    dump_tar, join_names,
};
use tempfile::TempPath;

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
    /// Write to this file, which is replaced only once all is written
    #[arg(short, long, value_name = "FILE")]
    target: Option<PathBuf>,
    /// Write a gzip file's plain content, as `gunzip` would
    #[arg(long)]
    unpacked: bool,
    /// The format of a folder's archive; there is no other
    #[arg(short, long, value_name = "FORMAT", value_parser = ["tar"], default_value = "tar", hide_possible_values = true)]
    archive: String,
    #[command(flatten)]
    filter: FilterArgs,
}

/// Where the data goes.
struct Output {
    /// It bypasses the standard library's handle, which would search all data for line ends.
    writer: BufWriter<File>,
    /// For a regular file, the name under which it is written until it is whole.
    temporary: Option<TempPath>,
}

impl Output {
    fn open(target: Option<&Path>) -> std::io::Result<Self> {
        let mut temporary = None;
        let file = match target {
            None => File::from(rustix::stdio::stdout().try_clone_to_owned()?),
            // Such as a device, or `/dev/stdout`.
            Some(path) if path.symlink_metadata().is_ok_and(|found| !found.is_file()) => {
                File::create(path)?
            }
            Some(path) => {
                let folder = std::path::absolute(path)?.with_file_name("");
                let (file, name) =
                    tempfile::Builder::new().prefix(".seqbak-").tempfile_in(folder)?.into_parts();
                temporary = Some(name);
                file
            }
        };
        Ok(Self { writer: BufWriter::with_capacity(1 << 17, file), temporary })
    }

    /// Delivers the last of the output, and returns the errors that only show then.
    fn finish(self, target: Option<&Path>) -> std::io::Result<()> {
        let file = self.writer.into_inner().map_err(IntoInnerError::into_error)?;
        let replaces_a_file = self.temporary.is_some() && target.is_some_and(Path::exists);
        // A block device reports a failed write only to a sync.
        if replaces_a_file || file.metadata()?.file_type().is_block_device() {
            file.sync_all()?;
        }
        close(file)?;
        if let (Some(temporary), Some(target)) = (self.temporary, target) {
            temporary.persist(target)?;
        }
        Ok(())
    }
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
        let target = self.target.as_deref();
        let shown = target.map_or("the output".into(), |path| Escaped::path(path).to_string());
        let mut output = Output::open(target).with_context(|| format!("cannot write {shown}"))?;
        let out = &mut output.writer;
        let written = match (entry.file(), &entry.body) {
            (Some(content), _) if self.unpacked => dump_gunzipped(&mut trees, content, out),
            (Some(content), _) => dump_file(&mut trees, content, out),
            _ if self.unpacked => {
                return usage(format!("--unpacked needs a gzip file, and {path} is none"));
            }
            (_, Body::Folder(_)) if out.get_ref().is_terminal() => {
                return usage(
                    "a folder is dumped as a tar archive; redirect the output to a file or a pipe",
                );
            }
            (_, Body::Folder(_)) => dump_tar(&mut trees, &entry, &path[1..], out),
            (_, other) => {
                bail!("{path} is a {}; only files and folders can be dumped", other.kind_name())
            }
        };
        match written.and_then(|()| Ok(output.finish(target)?)) {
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
