use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Instant;

use anyhow::{Context, Result};
use clap::{Args, ValueEnum};
use seqbak::internal::{
    DeletionScope, Entry, Escaped, Overwrite, Pattern, Patterns, Reporter, RestoreOptions,
    Selection, TreeReader, components, restore,
};
use serde_json::{Value, json};

use super::backup::profile_host;
use crate::cli::args::ExcludeArgs;
use crate::cli::exit::{Exit, usage};
use crate::cli::format::{count, problem_json, saved as share_saved, size};
use crate::cli::selector::{FilterArgs, Selector, split};
use crate::cli::session::Session;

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
    #[arg(short, long, value_name = "DIR")]
    target: PathBuf,
    /// Restore only what matches a gitignore pattern or a path in the snapshot (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    include: Vec<OsString>,
    /// Leave out what matches (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// When to replace an existing file; if-changed fetches only the chunks that differ
    #[arg(long, value_enum, value_name = "WHEN", default_value = "always")]
    overwrite: When,
    /// Delete what the snapshot does not have, below its sources only; give the backup's excludes again to spare those files
    #[arg(long)]
    delete: bool,
    /// Read each file back and compare it with the snapshot
    #[arg(long)]
    verify: bool,
    /// Report what would be done, but change nothing; -v names the files
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

/// The patterns that the values of a flag stand for below `roots`.
fn resolve(
    reader: &mut TreeReader<'_>,
    values: &[OsString],
    roots: &[&Entry],
) -> Result<Vec<Pattern>> {
    values.iter().map(|value| Ok(Pattern::new(&**value, false).resolve(reader, roots)?)).collect()
}

/// Whether an `--include` is a plain path that the snapshot lacks.
fn is_mistyped(reader: &mut TreeReader<'_>, pattern: &Pattern, roots: &[&Entry]) -> Result<bool> {
    let is_path = pattern.is_anchored() || pattern.is_relative_path();
    let is_plain = !pattern.has_wildcards() && !pattern.is_negated();
    let is_root = components(&pattern.text).next().is_none();
    Ok(is_path && is_plain && !is_root && !pattern.is_path_in(reader, roots)?)
}

impl RestoreArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (started, ui) = (Instant::now(), &session.ui);
        if self
            .include
            .iter()
            .chain(&self.exclude)
            .any(|value| value.to_string_lossy().trim().is_empty())
        {
            return usage("a pattern is empty; is a variable unset?");
        }
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (name, start) = split(&self.snapshot);
        if self.delete {
            selector.require_certain(&name, "restore with --delete")?;
        }
        let (saved, top) = selector.inside(&self.snapshot)?;
        let mut reader = TreeReader::new(&repository)?;
        let roots = [&top, &saved.root];
        let include = resolve(&mut reader, &self.include, &roots)?;
        let exclude = resolve(&mut reader, &self.exclude, &roots)?;
        let selection = Selection {
            include: Patterns::new(&include)?,
            exclude: Patterns::new(&exclude)?,
            start,
        };
        let mut delete = None;
        if self.delete {
            let mut spared = ExcludeArgs::default().patterns(&session.profile).context(
                "cannot tell what the profile's backups leave out, so nothing was changed",
            )?;
            spared.extend(exclude);
            let scope =
                DeletionScope::new(&repository, &saved, &top, &selection, &spared, &self.target)?;
            if scope.restores_in_place() {
                selector.require_own_host(&name, &saved, &profile_host(&session.profile))?;
            }
            delete = Some(scope);
        }
        let options = RestoreOptions {
            target: self.target.clone(),
            selection,
            overwrite: match self.overwrite {
                When::Always => Overwrite::Always,
                When::IfChanged => Overwrite::IfChanged,
                When::IfNewer => Overwrite::IfNewer,
                When::Never => Overwrite::Never,
            },
            delete,
            verify: self.verify,
            dry_run: self.dry_run,
        };
        let summary = restore(&repository, &top, &options)?;
        let seconds = started.elapsed().as_secs_f64();

        let (restored, deleted) =
            if self.dry_run { ("would restore", "would delete") } else { ("restored", "deleted") };
        let (files, total, target) = (
            count(summary.files_restored, "file"),
            size(summary.total_bytes),
            Escaped::path(&self.target),
        );
        ui.report(format_args!(
            "{restored} {files} ({total}) of snapshot {} to {target} in {seconds:.2} s",
            saved.id.short()
        ))?;
        if !self.dry_run && summary.total_bytes > 0 {
            let savings = share_saved(summary.bytes_fetched, summary.total_bytes);
            ui.report(format_args!(
                "fetched {} for them ({savings} by deduplication and compression)",
                size(summary.bytes_fetched)
            ))?;
        }
        if summary.files_skipped > 0 || self.delete {
            ui.report(format_args!(
                "kept {}; {deleted} {}",
                count(summary.files_skipped, "existing file"),
                count(summary.deleted, "path")
            ))?;
        }
        ui.document(&json!({
            "snapshot_id": saved.id.to_string(),
            "files_restored": summary.files_restored,
            "files_skipped": summary.files_skipped,
            "deleted": summary.deleted,
            "total_bytes": summary.total_bytes,
            "bytes_fetched": summary.bytes_fetched,
            "frames_decoded": summary.frames_decoded,
            "errors": summary.errors,
            "failures": summary.failures.iter().map(|failed| problem_json(&failed.path, &failed.reason)).collect::<Value>(),
            "not_set": summary.not_set.iter().map(|(what, paths)| json!({ "what": what.to_string(), "count": paths.count, "reason": paths.cause })).collect::<Value>(),
            "seconds": seconds,
            "dry_run": self.dry_run,
        }))?;
        for (what, paths) in &summary.not_set {
            ui.warn(&format!(
                "could not restore the {what} of {}, such as {}: {}",
                count(paths.count, "path"),
                paths.example,
                paths.cause
            ));
        }
        if saved.is_partial() {
            ui.note(&format!("this snapshot was partial when it was saved; `seqbak snapshots {}` says what it lacks", saved.id.short()));
        }
        if summary.errors > 0 {
            ui.complain(&format!("{} could not be restored", count(summary.errors, "path")));
        }
        // One mistyped path must not hide behind the others.
        let mut failed = summary.errors > 0;
        for pattern in &include {
            if is_mistyped(&mut reader, pattern, &roots)? {
                ui.complain(&format!("the snapshot has no {pattern}"));
                failed = true;
            }
        }
        Ok(Exit::failed_if(failed).or(selector.verdict(ui)))
    }
}
