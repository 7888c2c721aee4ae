//! What is to be backed up: paths, lists of paths, standard input or a command's output.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    ByteString, Error, Escaped, SourcePath, as_path, decode_text, numbered_lines, read_limited,
};

use crate::cli::config::Profile;
use crate::cli::exit::usage;
use crate::cli::piped::Piped;
use crate::cli::values::{DumpCommand, check_dump_names, parse_dump_command, parse_max_duration};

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
    /// Save a source under this path, as when it is a mounted file system snapshot; give one for each source, in order
    #[arg(long, value_name = "PATH")]
    as_path: Vec<PathBuf>,
    /// Save the content of the block devices that are named as sources, each as one file
    #[arg(long)]
    read_special: bool,
    /// Save a shell command's output under this name, beside the paths (repeatable)
    #[arg(long, value_name = "NAME=COMMAND", value_parser = parse_dump_command)]
    command: Vec<DumpCommand>,
    /// Stop a command that runs for longer than this, which counts as its failure
    #[arg(long, value_name = "DURATION", value_parser = parse_max_duration)]
    command_timeout: Option<Duration>,
    /// Save standard input as one file
    #[arg(long, conflicts_with_all = ["command", "paths", "files_from", "files_from_raw", "as_path", "stdin_from_command"])]
    stdin: bool,
    /// Save a command's output as one file, and no snapshot if it fails
    #[arg(long, requires = "paths", conflicts_with_all = ["command", "files_from", "files_from_raw", "as_path"])]
    stdin_from_command: bool,
    /// The name of that file [default: stdin]
    #[arg(long, value_name = "NAME")]
    stdin_filename: Option<PathBuf>,
}

/// The input as the flags or the profile name it, before any list is read.
enum Request {
    Paths {
        paths: Vec<PathBuf>,
        lists: Vec<PathBuf>,
        as_path: Vec<PathBuf>,
        commands: Vec<DumpCommand>,
    },
    /// With no command, the stream is standard input.
    Stream { command: Vec<OsString>, name: Option<PathBuf> },
}

/// What is to be backed up.
pub enum Wanted {
    /// Paths, and the commands whose output is saved beside them.
    Paths(Vec<SourcePath>, Vec<(SourcePath, Piped)>),
    /// A stream, and the name of its file in the snapshot.
    Stream(PathBuf, Piped),
}

fn list_name(file: &Path) -> String {
    format!("the path list {}", Escaped::path(file))
}

fn read_list(file: &Path) -> Result<Vec<u8>, Error> {
    let name = list_name(file);
    if file == Path::new("-") {
        return read_limited(std::io::stdin(), &name);
    }
    let opened = std::fs::File::open(file).map_err(Error::cannot(format_args!("read {name}")))?;
    read_limited(opened, &name)
}

fn read_lines(file: &Path) -> Result<Vec<PathBuf>, Error> {
    let text = decode_text(&read_list(file)?).map_err(|cause| {
        Error::Refused(format!("{} {cause}, or use --files-from-raw", list_name(file)))
    })?;
    Ok(numbered_lines(&text).map(|(_, line)| as_path(line).to_owned()).collect())
}

fn read_nul_separated(file: &Path) -> Result<Vec<PathBuf>, Error> {
    let bytes = read_list(file)?;
    // A list that was cut short would end in half a path.
    if bytes.last().is_some_and(|&last| last != 0) {
        let name = list_name(file);
        return Err(Error::Refused(format!(
            "{name} does not end in a NUL byte; for a list of lines, use --files-from"
        )));
    }
    let paths = bytes.split(|&byte| byte == 0).filter(|path| !path.is_empty());
    Ok(paths.map(|path| as_path(path).to_owned()).collect())
}

impl InputArgs {
    /// Whether the flags say what to back up, so that the profile's sources do not count.
    pub fn names_input(&self) -> bool {
        self.stdin
            || !self.paths.is_empty()
            || !self.command.is_empty()
            || !self.files_from.is_empty()
            || !self.files_from_raw.is_empty()
    }

    /// The paths that a snapshot of this input is listed under.
    pub fn snapshot_paths(&self, profile: &Profile) -> Result<Vec<ByteString>> {
        let sources = match self.wanted(profile)? {
            Wanted::Paths(mut sources, dumps) => {
                sources.extend(dumps.into_iter().map(|(source, _)| source));
                sources
            }
            Wanted::Stream(name, _) => vec![SourcePath::new(Path::new("/"), Some(&name))?],
        };
        Ok(sources.into_iter().map(|source| source.record.path).collect())
    }

    /// What to back up. The profile's input counts only if the flags name none.
    pub fn wanted(&self, profile: &Profile) -> Result<Wanted> {
        let request = if self.names_input() {
            self.request_of_flags()
        } else {
            self.request_of_profile(profile)?
        };
        let time_limit = self.command_timeout.or(profile.command_timeout);
        let (mut paths, lists, as_path, commands) = match request {
            Request::Stream { command, name } => {
                let name = name.unwrap_or_else(|| "stdin".into());
                return Ok(Wanted::Stream(name, Piped::new(command, time_limit)));
            }
            Request::Paths { paths, lists, as_path, commands } => (paths, lists, as_path, commands),
        };
        if self.stdin_filename.is_some() {
            return usage("--stdin-filename needs --stdin or --stdin-from-command");
        }
        for list in lists {
            paths.extend(read_lines(&list)?);
        }
        for list in &self.files_from_raw {
            paths.extend(read_nul_separated(list)?);
        }
        if !as_path.is_empty() && !paths.is_empty() && as_path.len() != paths.len() {
            return usage("each --as-path takes only one source, and then every source needs one");
        }

        let read_special = self.read_special || profile.read_special;
        let mut sources = Vec::new();
        for (number, path) in paths.iter().enumerate() {
            let as_path = as_path.get(number).map(PathBuf::as_path);
            sources.push(SourcePath { read_special, ..SourcePath::new(path, as_path)? });
        }
        check_dump_names(&commands).or_else(usage)?;
        let mut dumps = Vec::new();
        for DumpCommand { name, script } in &commands {
            let source = SourcePath::of_stream(name.as_path())?;
            dumps.push((source, Piped::of_script(script.as_ref(), time_limit)));
        }
        Ok(Wanted::Paths(sources, dumps))
    }

    fn request_of_flags(&self) -> Request {
        if self.stdin || self.stdin_from_command {
            return Request::Stream {
                command: self.paths.clone(),
                name: self.stdin_filename.clone(),
            };
        }
        let paths = self.paths.iter().map(PathBuf::from).collect();
        Request::Paths {
            paths,
            lists: self.files_from.clone(),
            as_path: self.as_path.clone(),
            commands: self.command.clone(),
        }
    }

    fn request_of_profile(&self, profile: &Profile) -> Result<Request> {
        let has_paths = !profile.sources.is_empty()
            || !profile.files_from.is_empty()
            || !profile.commands.is_empty();
        let has_command = !profile.stdin_from_command.is_empty();
        match (has_paths, has_command) {
            (true, true) => usage(
                "a profile takes either sources or stdin-from-command; for a dump beside files, use `commands`",
            ),
            (false, false) => {
                usage("there is nothing to back up; name a path, or give the profile its sources")
            }
            (true, false) => Ok(Request::Paths {
                paths: profile.sources.clone(),
                lists: profile.files_from.clone(),
                as_path: if self.as_path.is_empty() { &profile.as_path } else { &self.as_path }
                    .clone(),
                commands: profile.commands.clone(),
            }),
            (false, true) => Ok(Request::Stream {
                command: profile.stdin_from_command.iter().map(OsString::from).collect(),
                name: self.stdin_filename.clone().or_else(|| profile.stdin_filename.clone()),
            }),
        }
    }
}
