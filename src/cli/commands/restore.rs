//! `seqbak restore` writes a snapshot's files to a folder, or one file to a block device.

use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::time::Instant;

use anyhow::{Context, Result, bail};
use clap::{Args, ValueEnum};
use seqbak::internal::{
    DeletionScope, Entry, Escaped, Overwrite, OwnerMap, Pattern, Patterns, Reporter,
    RestoreOptions, RestoreSummary, Selection, SnapshotFile, TreeReader, components,
    restic_reading, restore, restore_to_device,
};
use serde::Serialize;

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::{ExcludeArgs, FilterArgs, SelectionArgs};
use crate::cli::output::Ui;
use crate::cli::output::format::{count, list, share_saved, size};
use crate::cli::output::json::ProblemJson;
use crate::cli::selector::{Selector, split};
use crate::cli::session::Session;
use crate::cli::signals;

#[derive(Clone, Copy, ValueEnum)]
enum When {
    Always,
    IfChanged,
    IfNewer,
    Never,
}

#[derive(Args)]
pub struct RestoreArgs {
    /// An id, a unique prefix or `latest`; add :sub/folder to restore what is inside that
    snapshot: OsString,
    /// The folder to restore into
    #[arg(short, long, value_name = "DIR", required_unless_present = "to_device")]
    target: Option<PathBuf>,
    /// Write the one file that SNAPSHOT:/path names onto this block device, only where it differs
    #[arg(long, value_name = "DEV", conflicts_with_all = ["target", "overwrite", "delete", "ownership_by_name"])]
    to_device: Option<PathBuf>,
    /// When to replace an existing file; if-changed fetches only the chunks that differ
    #[arg(long, value_enum, value_name = "WHEN", default_value = "always")]
    overwrite: When,
    /// Write into existing files, only where they differ; an interrupted run leaves mixed files until it is run again
    #[arg(long)]
    in_place: bool,
    /// Delete what the snapshot does not have, below its sources only; give the backup's excludes again to spare those files
    #[arg(long)]
    delete: bool,
    /// Give files to the users and groups that have their owners' names here, not their numbers
    #[arg(long)]
    ownership_by_name: bool,
    /// Also make holes where a file has chunks of zeros; its own holes always come back
    #[arg(long)]
    sparse: bool,
    /// Read each file back and compare it with the snapshot
    #[arg(long)]
    verify: bool,
    /// Report what would be done, but change nothing; -v names the files
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    selection: SelectionArgs,
    #[command(flatten)]
    filter: FilterArgs,
}

/// What the patterns stand for below `roots`.
fn resolve(
    trees: &mut TreeReader<'_>,
    patterns: Vec<Pattern>,
    roots: &[&Entry],
) -> Result<Vec<Pattern>> {
    patterns.into_iter().map(|pattern| Ok(pattern.resolve(trees, roots)?)).collect()
}

/// Whether an `--include` is a plain path that the snapshot lacks.
fn is_mistyped(trees: &mut TreeReader<'_>, pattern: &Pattern, roots: &[&Entry]) -> Result<bool> {
    let is_path = pattern.is_anchored() || pattern.is_relative_path();
    let is_plain = !pattern.has_wildcards() && !pattern.is_negated() && !pattern.ignore_case;
    let is_root = components(&pattern.text).next().is_none();
    Ok(is_path && is_plain && !is_root && !pattern.is_path_in(trees, roots)?)
}

#[derive(Serialize)]
struct RestoreJson {
    snapshot_id: String,
    files_restored: u64,
    files_skipped: u64,
    deleted: u64,
    total_bytes: u64,
    bytes_written: u64,
    bytes_fetched: u64,
    frames_decoded: u64,
    errors: u64,
    failures: Vec<ProblemJson>,
    not_set: Vec<NotSetJson>,
    seconds: f64,
    dry_run: bool,
}

#[derive(Serialize)]
struct NotSetJson {
    what: String,
    count: u64,
    reason: String,
}

impl From<When> for Overwrite {
    fn from(when: When) -> Self {
        match when {
            When::Always => Self::Always,
            When::IfChanged => Self::IfChanged,
            When::IfNewer => Self::IfNewer,
            When::Never => Self::Never,
        }
    }
}

/// The patterns that `--delete` spares: what the profile's backups leave out, and then `excludes`.
fn spared_patterns(session: &Session, excludes: Vec<Pattern>) -> Result<Vec<Pattern>> {
    let mut spared = ExcludeArgs::default()
        .patterns(&session.profile)
        .context("cannot tell what the profile's backups leave out, so nothing was changed")?;
    spared.extend(excludes);
    // Each comes right before its own pattern, so that a later `!` takes both back.
    let with_reading =
        |pattern: Pattern| as_in_restic(session, &pattern).into_iter().chain([pattern]);
    Ok(spared.into_iter().flat_map(with_reading).collect())
}

/// What restic would make of a pattern, if that differs.
fn as_in_restic(session: &Session, pattern: &Pattern) -> Option<Pattern> {
    restic_reading(pattern, &|name| session.environment.text(name))
}

/// Warns of an exclude that is no path in the snapshot, but might be one to restic.
fn warn_if_meant_for_restic(
    session: &Session,
    trees: &mut TreeReader<'_>,
    pattern: &Pattern,
    roots: &[&Entry],
) -> Result<()> {
    let Some(reading) = as_in_restic(session, pattern) else { return Ok(()) };
    if reading.text != pattern.text {
        session.ui.warn(&format!(
            "the pattern {pattern} is taken as written; seqbak expands neither variables nor ~"
        ));
    } else if !pattern.has_wildcards() && !pattern.is_path_in(trees, roots)? {
        session.ui.warn(&format!(
            "the snapshot has no {pattern}; to match at any depth, as restic does, write **/{}",
            pattern.text
        ));
    }
    Ok(())
}

impl RestoreArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if self.in_place && matches!(self.overwrite, When::IfNewer | When::Never) {
            return usage(
                "--in-place goes with neither --overwrite if-newer nor never, since the next run \
                 would keep a file that an interrupted one has left mixed",
            );
        }
        match (&self.to_device, &self.target) {
            (Some(device), _) => self.run_on_device(session, device),
            (None, Some(target)) => self.run_on_folder(session, target),
            (None, None) => usage("give --target or --to-device"),
        }
    }

    fn run_on_device(&self, session: &Session, device: &Path) -> Result<Exit> {
        let started = Instant::now();
        let ui = &session.ui;
        if !self.selection.includes()?.is_empty() || !self.selection.excludes()?.is_empty() {
            return usage("--to-device takes no patterns; name the file as SNAPSHOT:/vm.img");
        }
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (name, _) = split(&self.snapshot);
        selector.require_certain(&name, "overwrite a device")?;
        let (snapshot, file) = selector.inside(&self.snapshot)?;
        let options = RestoreOptions {
            target: device.to_owned(),
            // An image of a device has chunks of zeros in the place of holes.
            sparse: true,
            verify: self.verify,
            dry_run: self.dry_run,
            ..RestoreOptions::default()
        };
        self.warn_if_ended_by_force();
        let summary = restore_to_device(&repository, &file, &options)?;
        self.report(ui, &snapshot, device, &summary, started);
        Ok(selector.verdict(ui))
    }

    fn run_on_folder(&self, session: &Session, target: &Path) -> Result<Exit> {
        let started = Instant::now();
        let ui = &session.ui;
        let include = self.selection.includes()?;
        let exclude = self.selection.excludes()?;

        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (name, start) = split(&self.snapshot);
        if self.delete {
            selector.require_certain(&name, "restore with --delete")?;
            if selector.is_checkpoint(&name)? {
                bail!("{name} is a checkpoint, which lacks files; restore it without --delete");
            }
        }
        let (snapshot, top) = selector.inside(&self.snapshot)?;
        let mut trees = TreeReader::new(&repository)?;
        let roots = [&top, &snapshot.root];
        let include = resolve(&mut trees, include, &roots)?;
        let exclude = resolve(&mut trees, exclude, &roots)?;
        for pattern in &exclude {
            warn_if_meant_for_restic(session, &mut trees, pattern, &roots)?;
            if pattern.has_line_break() && !pattern.is_path_in(&mut trees, &roots)? {
                ui.warn(&format!(
                    "the pattern {pattern} has a line break in it, and counts as one pattern; give \
                     each by itself, or put them into an exclude file"
                ));
            }
        }
        let selection = Selection {
            include: Patterns::new(&include)?,
            exclude: Patterns::new(&exclude)?,
            start,
        };
        let mut delete = None;
        if self.delete {
            let spared = spared_patterns(session, exclude)?;
            let scope =
                DeletionScope::new(&repository, &snapshot, &top, &selection, &spared, target)?;
            if scope.restores_in_place() {
                selector.require_own_host(&name, &snapshot, &session.profile.host_name())?;
            }
            delete = Some(scope);
        }

        let options = RestoreOptions {
            target: target.to_owned(),
            selection,
            overwrite: self.overwrite.into(),
            in_place: self.in_place,
            delete,
            owners: self.owner_map(ui, &snapshot)?,
            sparse: self.sparse,
            verify: self.verify,
            dry_run: self.dry_run,
        };
        self.warn_if_ended_by_force();
        let summary = restore(&repository, &top, &options)?;
        self.report(ui, &snapshot, target, &summary, started);
        if summary.errors > 0 {
            ui.complain(&format!("{} could not be restored", count(summary.errors, "path")));
        }

        // One mistyped path must not hide behind the others.
        let mut has_failed = summary.errors > 0;
        for pattern in &include {
            if is_mistyped(&mut trees, pattern, &roots)? {
                ui.complain(&format!("the snapshot has no {pattern}"));
                has_failed = true;
            }
        }
        Ok(Exit::failed_if(has_failed).or(selector.verdict(ui)))
    }

    fn writes_in_place(&self) -> bool {
        !self.dry_run && (self.in_place || self.to_device.is_some())
    }

    /// A run that hangs in the store or in a sync never comes to name what it has left mixed.
    fn warn_if_ended_by_force(&self) {
        if self.writes_in_place() {
            signals::before_ending_by_force(|| {
                "interrupted; what was being written may now be a mix of its old content and the \
                 snapshot's; do not use it until this restore has been run again and has finished"
                    .to_owned()
            });
        }
    }

    /// The owners that the snapshot's own stand for.
    fn owner_map(&self, ui: &Ui, snapshot: &SnapshotFile) -> Result<OwnerMap> {
        if !self.ownership_by_name {
            return Ok(OwnerMap::default());
        }
        let Some(names) = snapshot.owner_names()? else {
            bail!(
                "snapshot {} has no names of owners, since seqbak 1.0 recorded none; restore it \
                 without --ownership-by-name",
                snapshot.id.short()
            );
        };
        let map = OwnerMap::by_name(&names);
        for (kind, owners) in [("users", &map.users), ("groups", &map.groups)] {
            if !owners.unknown_names.is_empty() {
                let names = list(&owners.unknown_names);
                ui.warn(&format!("these {kind} are unknown here, and keep their numbers: {names}"));
            }
        }
        Ok(map)
    }

    fn report(
        &self,
        ui: &Ui,
        snapshot: &SnapshotFile,
        target: &Path,
        summary: &RestoreSummary,
        started: Instant,
    ) {
        let seconds = started.elapsed().as_secs_f64();
        self.print_summary(ui, snapshot, target, summary, seconds);
        ui.document(&self.document(snapshot, summary, seconds));
        warn_of_gaps(ui, snapshot, summary);
    }

    fn print_summary(
        &self,
        ui: &Ui,
        snapshot: &SnapshotFile,
        target: &Path,
        summary: &RestoreSummary,
        seconds: f64,
    ) {
        let verb = |done: &'static str, planned| if self.dry_run { planned } else { done };
        ui.report(format_args!(
            "{} {} ({}) of snapshot {} to {} in {seconds:.2} s",
            verb("restored", "would restore"),
            count(summary.files_restored, "file"),
            size(summary.total_bytes),
            snapshot.id.short(),
            Escaped::path(target)
        ));
        let fetched = size(summary.bytes_fetched);
        if self.writes_in_place() {
            let written = size(summary.bytes_written);
            ui.report(format_args!("wrote {written}, and fetched {fetched} for that"));
        } else if !self.dry_run && summary.bytes_fetched < summary.total_bytes {
            let savings = share_saved(summary.bytes_fetched, summary.total_bytes);
            ui.report(format_args!(
                "fetched {fetched} for them ({savings} by deduplication and compression)"
            ));
        }
        if summary.files_skipped > 0 || self.delete {
            ui.report(format_args!(
                "kept {}; {} {}",
                count(summary.files_skipped, "existing file"),
                verb("deleted", "would delete"),
                count(summary.deleted, "path")
            ));
        }
    }

    fn document(
        &self,
        snapshot: &SnapshotFile,
        summary: &RestoreSummary,
        seconds: f64,
    ) -> RestoreJson {
        let failures =
            summary.failures.iter().map(|failed| ProblemJson::new(&failed.path, &failed.reason));
        let not_set = summary.not_set.iter().map(|(attribute, paths)| NotSetJson {
            what: attribute.to_string(),
            count: paths.count,
            reason: paths.cause.clone(),
        });
        RestoreJson {
            snapshot_id: snapshot.id.to_string(),
            files_restored: summary.files_restored,
            files_skipped: summary.files_skipped,
            deleted: summary.deleted,
            total_bytes: summary.total_bytes,
            bytes_written: summary.bytes_written,
            bytes_fetched: summary.bytes_fetched,
            frames_decoded: summary.frames_decoded,
            errors: summary.errors,
            failures: failures.collect(),
            not_set: not_set.collect(),
            seconds,
            dry_run: self.dry_run,
        }
    }
}

/// Tells what the restored files lack, though no path has failed for it.
pub fn warn_of_gaps(ui: &Ui, snapshot: &SnapshotFile, summary: &RestoreSummary) {
    for (attribute, paths) in &summary.not_set {
        ui.warn(&format!(
            "could not restore the {attribute} of {}, such as {}: {}",
            count(paths.count, "path"),
            paths.example,
            paths.cause
        ));
    }
    if snapshot.is_partial() {
        let id = snapshot.id.short();
        ui.note(&format!("this snapshot was partial when it was saved; `seqbak snapshots {id}` says what it lacks"));
    }
}
