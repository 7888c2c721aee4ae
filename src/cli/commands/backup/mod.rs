//! `seqbak backup` saves files and folders, or a stream, as a new snapshot.

mod summary;

use std::path::Path;
use std::sync::atomic::Ordering;
use std::time::Instant;

use anyhow::Result;
use clap::Args;

use seqbak::internal::{
    Absence, BackupOptions, BackupSummary, ByteString, Dump, Error, Format, FsSnapshot,
    InitOptions, Input, LocalStore, Probe, Reporter, Repository, RepositoryOpener, Time,
    UnpackPatterns, WriteOptions, backup,
};
pub use summary::BackupJson;

use super::key::write_label;
use crate::cli::exit::Exit;
use crate::cli::flags::{
    ExcludeArgs, FilterArgs, InputArgs, StoringArgs, TimeLimitArgs, UnpackArgs, Wanted,
};
use crate::cli::password::unavailable;
use crate::cli::selector::Selector;
use crate::cli::session::Session;
use crate::cli::values::{parse_fs_snapshot, parse_threads, parse_time, tags};

#[derive(Args, Default)]
#[command(
    after_help = "A local repository is created if there is none: encrypted if a password or key file was given, and otherwise not. The exit code is 3 if the snapshot was saved but something was left out, and 4 if the time limit came first."
)]
pub struct BackupArgs {
    #[command(flatten)]
    input: InputArgs,
    /// Tag the snapshot (repeatable)
    #[arg(long, value_name = "TAG[,TAG]")]
    tag: Vec<String>,
    /// The host name to record [default: this machine's]
    #[arg(short = 'H', long)]
    host: Option<String>,
    /// The time to record, such as "2026-03-01 02:30:00" [default: now]
    #[arg(long, value_parser = parse_time)]
    time: Option<Time>,
    /// The snapshot that tells which files are unchanged [default: the latest of these sources]
    #[arg(long, value_name = "SNAPSHOT")]
    parent: Option<String>,
    /// Read every file, even if it looks unchanged
    #[arg(short, long)]
    force: bool,
    /// Take a file as unchanged even if its inode number and ctime differ
    #[arg(long)]
    ignore_inode: bool,
    /// Take a file as unchanged even if its ctime differs
    #[arg(long)]
    ignore_ctime: bool,
    /// Save no snapshot if it would equal its parent
    #[arg(long)]
    skip_if_unchanged: bool,
    /// Accept an empty input, or an empty source that had files before
    #[arg(long)]
    allow_empty: bool,
    /// Read from read-only snapshots of the file system, which are removed afterwards [default: none]
    #[arg(long, value_name = "btrfs|none", value_parser = parse_fs_snapshot)]
    fs_snapshot: Option<FsSnapshot>,
    /// How many files to look up and read at once [default: 8; 32 on a network; 1 on a spinning disk]
    #[arg(long, value_name = "N", value_parser = parse_threads)]
    read_concurrency: Option<usize>,
    #[command(flatten)]
    storing: StoringArgs,
    #[command(flatten)]
    unpack: UnpackArgs,
    #[command(flatten)]
    time_limit: TimeLimitArgs,
    /// Do not add up the sources' sizes for the progress bar
    #[arg(long)]
    no_scan: bool,
    /// Do not decode and compare each frame and delta before it is written
    #[arg(long)]
    no_extra_verify: bool,
    /// Read everything and report, but write nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    excludes: ExcludeArgs,
}

/// A backup that has saved its snapshot or has run out of time, and the repository for whatever follows it.
pub struct Finished {
    pub repository: Repository,
    pub summary: BackupSummary,
    pub json: BackupJson,
    pub exit: Exit,
    /// The folder of a repository that a dry run has only pretended to create.
    _scratch: Option<tempfile::TempDir>,
}

/// Fails if the vacant `path` looks like the mount point of a disk that is not mounted.
fn refuse_unmounted(opener: &RepositoryOpener, path: &Path) -> Result<()> {
    let has_parent = std::path::absolute(path)?.parent().is_none_or(Path::is_dir);
    let reason = if opener.was_seen() {
        Absence::Vanished
    } else if !has_parent {
        Absence::NoParentFolder
    } else {
        return Ok(());
    };
    // Another backup may have created it just now.
    if matches!(opener.probe(), Ok(Probe::Repository(_))) {
        return Ok(());
    }
    Err(Error::NoRepository { location: opener.name.clone(), reason }.into())
}

impl BackupArgs {
    /// A backup that takes all its settings from the profile.
    pub fn of_profile(dry_run: bool) -> Self {
        Self { dry_run, ..Self::default() }
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let finished = self.perform(session)?;
        session.ui.document(&finished.json);
        Ok(finished.exit)
    }

    pub fn perform(&self, session: &Session) -> Result<Finished> {
        let started = Instant::now();
        let profile = &session.profile;
        if self.dry_run {
            session.metrics.discard();
        }
        // All that can be wrong with the request is found before a repository is created.
        let time_limit = self.time_limit.time_limit(session)?;
        let opener = session.opener()?;
        let exclusions = self.excludes.exclusions(profile, &session.environment)?;
        let unpack = self.unpack.patterns(profile)?;
        let mut wanted = self.input.wanted(profile)?;
        let input = match &mut wanted {
            Wanted::Paths(paths, commands) => {
                let dumps = commands.iter_mut();
                let dumps = dumps.map(|(source, stream)| Dump { source: source.clone(), stream });
                Input::paths_and_dumps(std::mem::take(paths), exclusions, dumps.collect())?
            }
            Wanted::Stream(name, piped) => Input::stream(name, piped)?,
        };
        // A dry run that would create a repository makes it here.
        let scratch = if self.dry_run { tempfile::tempdir().ok() } else { None };
        let received = || session.ui.activity().bytes_received.load(Ordering::Relaxed);
        let received_before = received();
        let format = unpack.format_of_new_repository();
        let repository = self.open_or_create(session, opener, format, scratch.as_ref())?;

        let options = self.options(session, &repository, time_limit, unpack)?;
        let summary = backup(&repository, input, &options)?;
        let downloaded = repository.is_remote().then(|| received() - received_before);
        let json = summary::present(session, &summary, downloaded, started.elapsed(), self.dry_run);
        let exit = if summary.stopped.is_some() {
            Exit::Stopped
        } else if summary.snapshot.is_partial() {
            Exit::Partial
        } else {
            Exit::Done
        };
        Ok(Finished { repository, summary, json, exit, _scratch: scratch })
    }

    /// The settings of the backup, from the flags and the profile.
    fn options(
        &self,
        session: &Session,
        repository: &Repository,
        time_limit: Option<Time>,
        unpack: UnpackPatterns,
    ) -> Result<BackupOptions> {
        let profile = &session.profile;
        let parent = match &self.parent {
            Some(name) => {
                Some(Selector::new(session, repository, &FilterArgs::default()).one(name)?.id)
            }
            None => None,
        };
        // An empty one is a variable that was not set.
        let host = self.host.as_deref().filter(|host| !host.is_empty());
        Ok(BackupOptions {
            hostname: host.map_or_else(|| profile.host_name(), ByteString::from),
            username: session.environment.user_name(),
            tags: tags(profile.tags.iter().chain(&self.tag)),
            profile: match &session.chosen {
                Some(chosen) if !self.input.names_input() => Some(chosen.name.clone()),
                _ => None,
            },
            time: self.time,
            parent,
            force: self.force,
            ignore_inode: self.ignore_inode || profile.ignore_inode,
            ignore_ctime: self.ignore_ctime || profile.ignore_ctime,
            skip_if_unchanged: self.skip_if_unchanged || profile.skip_if_unchanged,
            allow_empty: self.allow_empty || profile.allow_empty,
            fs_snapshot: self.fs_snapshot.or(profile.fs_snapshot).unwrap_or_default(),
            unpack,
            read_concurrency: self.read_concurrency.or(profile.read_concurrency),
            no_scan: self.no_scan,
            write: WriteOptions {
                verify: !self.no_extra_verify,
                dry_run: self.dry_run,
                time_limit,
                ..self.storing.write_options(session)
            },
        })
    }

    /// Opens the repository or, at a vacant local path, creates one of this `format`.
    fn open_or_create(
        &self,
        session: &Session,
        mut opener: RepositoryOpener,
        format: Format,
        scratch: Option<&tempfile::TempDir>,
    ) -> Result<Repository> {
        let path = match (opener.probe()?, opener.store.local_path()) {
            (Probe::Vacant, Some(path)) => path,
            (found, _) => {
                return Ok(session.unlock(opener.require(found)?, &opener.name)?.repository);
            }
        };
        refuse_unmounted(&opener, path)?;
        let password = session.given_password()?.map(|given| &given.credential);
        if password.is_none()
            && let Some(variable) = session.environment.foreign_password()
        {
            return Err(unavailable(format!(
                "{variable} is set, but seqbak does not read it, so no repository was created; set \
                 SEQBAK_PASSWORD, SEQBAK_PASSWORD_FILE or SEQBAK_PASSWORD_COMMAND instead, or run \
                 `seqbak init --no-encryption`"
            ))
            .into());
        }
        if self.dry_run {
            let scratch = scratch.ok_or_else(|| {
                Error::system("a dry run without a repository needs a temporary folder")
            })?;
            opener.store = std::sync::Arc::new(LocalStore::new(scratch.path()));
            opener.cache_root = None;
        }
        let repository =
            match opener.init(InitOptions { format, ..InitOptions::default() }, password) {
                Ok(repository) => repository,
                // Another backup may have been faster.
                Err(error) => match opener.find() {
                    Ok(found) => return Ok(session.unlock(found, &opener.name)?.repository),
                    Err(_) => return Err(error.into()),
                },
            };
        if let Ok(key) = repository.key_in_use() {
            write_label(session, &repository, key, None);
        }
        let verb = if self.dry_run { "would create" } else { "created" };
        match password {
            Some(_) => {
                session.ui.note(&format!("{verb} an encrypted repository at {}", opener.name))
            }
            None => session.ui.warn(&format!(
                "{verb} an unencrypted repository at {}, since no password was given",
                opener.name
            )),
        }
        Ok(repository)
    }
}
