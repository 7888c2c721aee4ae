//! What is to be backed up: paths, lists of paths, standard input or a command's output.

use std::ffi::OsString;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Error, Escaped, SourcePath, Stream, Text, as_path, decode_text, numbered_lines, read_limited,
};

use crate::cli::child::Running;
use crate::cli::config::Profile;
use crate::cli::exit::usage;

#[derive(Args, Default)]
pub struct InputArgs {
    /// Files and folders to save; with --stdin-from-command, the command, after `--`
    #[arg(value_name = "PATH")]
    paths: Vec<OsString>,
    /// Read paths from a file, one a line and taken literally; - is standard input
    #[arg(long, value_name = "FILE", alias = "files-from-verbatim")]
    files_from: Vec<PathBuf>,
    /// The same, with each path ended by a NUL byte
    #[arg(long, value_name = "FILE")]
    files_from_raw: Vec<PathBuf>,
    /// Save the one source under this path, as when it is a mounted file system snapshot
    #[arg(long, value_name = "PATH")]
    as_path: Option<PathBuf>,
    /// Save the content of the block devices that are named as sources, each as one file
    #[arg(long)]
    read_special: bool,
    /// Save standard input as one file
    #[arg(long, conflicts_with_all = ["paths", "files_from", "files_from_raw", "as_path", "stdin_from_command"])]
    stdin: bool,
    /// Save a command's output as one file, and no snapshot if it fails
    #[arg(long, requires = "paths", conflicts_with_all = ["files_from", "files_from_raw", "as_path"])]
    stdin_from_command: bool,
    /// The name of that file [default: stdin]
    #[arg(long, value_name = "NAME")]
    stdin_filename: Option<PathBuf>,
}

pub enum Wanted {
    Paths(Vec<SourcePath>),
    Stream(PathBuf, Piped),
}

fn read_list(file: &Path, raw: bool) -> Result<Vec<PathBuf>, Error> {
    let name = format!("the path list {}", Escaped::path(file));
    let bytes = match file.to_str() {
        Some("-") => read_limited(std::io::stdin(), &name)?,
        _ => read_limited(
            std::fs::File::open(file).map_err(Error::cannot(format_args!("read {name}")))?,
            &name,
        )?,
    };
    let owned = |path: &[u8]| as_path(path).to_owned();
    if raw {
        // A list that was cut short would end in half a path.
        if bytes.last().is_some_and(|&last| last != 0) {
            return Err(Error::Refused(format!(
                "{name} does not end in a NUL byte; for a list of lines, use --files-from"
            )));
        }
        return Ok(bytes
            .split(|&byte| byte == 0)
            .filter(|path| !path.is_empty())
            .map(owned)
            .collect());
    }
    let text = decode_text(&bytes)
        .map_err(|cause| Error::Refused(format!("{name} {cause}, or use --files-from-raw")))?;
    Ok(numbered_lines(&text).map(|(_, line)| owned(line)).collect())
}

impl InputArgs {
    /// Whether the flags say what to back up, so that the profile's sources do not count.
    pub fn names_input(&self) -> bool {
        self.stdin
            || !self.paths.is_empty()
            || !self.files_from.is_empty()
            || !self.files_from_raw.is_empty()
    }

    /// The paths that a snapshot of this input is listed under.
    pub fn snapshot_paths(&self, profile: &Profile) -> Result<Vec<Text>> {
        let sources = match self.wanted(profile)? {
            Wanted::Paths(sources) => sources,
            Wanted::Stream(name, _) => vec![SourcePath::new(Path::new("/"), Some(&name))?],
        };
        Ok(sources.into_iter().map(|source| source.record.path).collect())
    }

    /// The profile's input counts only if the flags name none.
    pub fn wanted(&self, profile: &Profile) -> Result<Wanted> {
        let from_flags = self.names_input();
        let fallback = Some(profile).filter(|_| !from_flags);
        let command = match fallback {
            Some(profile) => profile.stdin_from_command.iter().map(OsString::from).collect(),
            None => {
                self.paths.iter().filter(|_| self.stdin_from_command).cloned().collect::<Vec<_>>()
            }
        };
        if self.stdin || !command.is_empty() {
            if fallback.is_some_and(|profile| {
                !profile.sources.is_empty() || !profile.files_from.is_empty()
            }) {
                return usage(
                    "a profile takes either sources or stdin-from-command; make two profiles",
                );
            }
            let name = self.stdin_filename.clone().or_else(|| fallback?.stdin_filename.clone());
            return Ok(Wanted::Stream(
                name.unwrap_or_else(|| "stdin".into()),
                Piped { command, running: None },
            ));
        }
        if self.stdin_filename.is_some() {
            return usage("--stdin-filename needs --stdin or --stdin-from-command");
        }

        let mut paths: Vec<PathBuf> = fallback.map_or_else(
            || self.paths.iter().map(PathBuf::from).collect(),
            |profile| profile.sources.clone(),
        );
        let lists = fallback.map_or(&self.files_from, |profile| &profile.files_from);
        if !from_flags && paths.is_empty() && lists.is_empty() {
            return usage(
                "there is nothing to back up; name a path, or give the profile its sources",
            );
        }
        for (file, raw) in lists
            .iter()
            .map(|file| (file, false))
            .chain(self.files_from_raw.iter().map(|file| (file, true)))
        {
            paths.extend(read_list(file, raw)?);
        }
        let as_path = self.as_path.as_deref().or_else(|| fallback?.as_path.as_deref());
        if as_path.is_some() && paths.len() > 1 {
            return usage("--as-path takes only one source");
        }
        let read_special = self.read_special || profile.read_special;
        let source =
            |path: &PathBuf| Ok(SourcePath { read_special, ..SourcePath::new(path, as_path)? });
        Ok(Wanted::Paths(paths.iter().map(source).collect::<Result<_, Error>>()?))
    }
}

/// A command's output or, if there is no command, standard input.
pub struct Piped {
    command: Vec<OsString>,
    running: Option<Running>,
}

impl Piped {
    /// Its arguments may hold a secret.
    fn program(&self) -> String {
        self.command
            .first()
            .map(|program| Escaped::path(Path::new(program)).to_string())
            .unwrap_or_default()
    }
}

impl Stream for Piped {
    fn open(&mut self) -> Result<BorrowedFd<'_>, Error> {
        if let Some((program, arguments)) = self.command.split_first() {
            let started =
                Running::start(Command::new(program).args(arguments).stdout(Stdio::piped()));
            self.running =
                Some(started.map_err(Error::cannot(format_args!("run {}", self.program())))?);
        }
        Ok(self
            .running
            .as_ref()
            .and_then(|running| running.child.stdout.as_ref())
            .map_or(rustix::stdio::stdin(), AsFd::as_fd))
    }

    fn finish(&mut self) -> Result<(), Error> {
        match self
            .running
            .as_mut()
            .map(Running::wait)
            .transpose()
            .map_err(Error::cannot("wait for the command"))?
        {
            Some(status) if !status.success() => Err(Error::system(format!(
                "{} failed ({status}), so no snapshot was saved",
                self.program()
            ))),
            _ => Ok(()),
        }
    }
}
