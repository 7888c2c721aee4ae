//! `seqbak rewrite` takes files and folders out of snapshots.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Error, Filter, ForgottenRecords, Originals, PruneSummary, REWRITE_TAG, RehearsedRewrite,
    RemovedPath, Reporter, Repository, RewriteOptions, RewriteRules, RewriteSummary, Rewritten,
    SnapshotFile, SnapshotId, WriteOptions, rehearse_rewrite, rewrite,
};
use serde::Serialize;

use crate::cli::config::Profile;
use crate::cli::exit::{Exit, usage};
use crate::cli::flags::{ExcludeArgs, FilterArgs};
use crate::cli::output::Ui;
use crate::cli::output::format::{count, local_time, size, table};
use crate::cli::output::json::NameField;
use crate::cli::selector::Selector;
use crate::cli::series;
use crate::cli::session::Session;

const SHOWN_PATHS: usize = 20;

#[derive(Args)]
#[command(
    mut_arg("one_file_system", |flag| flag.hide(true)),
    after_help = "A rewritten snapshot gets a new id. The removed data leaves the repository once the \
                  originals are forgotten and `prune --max-unused 0` has run."
)]
pub struct RewriteArgs {
    /// The snapshots to rewrite [default: all that match]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Remove the originals; otherwise they stay, and the new snapshots get the tag `rewrite`
    #[arg(long)]
    forget: bool,
    /// Show what would go and be freed, but change nothing; -v names every path
    #[arg(short = 'n', long)]
    dry_run: bool,
    #[command(flatten)]
    exclude: ExcludeArgs,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct RewriteJson {
    rewritten: Vec<RewrittenJson>,
    unchanged: usize,
    removed: Vec<String>,
    checkpoints: Vec<String>,
    excluded: Vec<ExcludedJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_to_free: Option<u64>,
    errors: usize,
    dry_run: bool,
}

#[derive(Serialize)]
struct RewrittenJson {
    old_id: String,
    /// `None` after a dry run.
    new_id: Option<String>,
    files_excluded: u64,
    bytes_excluded: u64,
}

#[derive(Serialize)]
struct ExcludedJson {
    #[serde(flatten)]
    path: NameField,
    #[serde(rename = "type")]
    kind: &'static str,
    total_bytes: u64,
}

/// What a thorough prune of the `pretended` repository would free of the real one, once the
/// originals are gone. If that cannot be told, it is only a warning.
fn print_forecast(
    ui: &Ui,
    repository: &Repository,
    forecast: Result<PruneSummary, Error>,
) -> Result<Option<u64>> {
    let pruned = match forecast {
        Ok(pruned) => pruned,
        Err(error @ Error::Interrupted) => return Err(error.into()),
        Err(error) => {
            ui.warn(&format!("cannot tell what that would free: {error}"));
            return Ok(None);
        }
    };
    let before = repository.stored_bytes()?;
    let freed = before.saturating_sub(pruned.bytes_after);
    ui.report(format_args!(
        "without the originals, `prune --max-unused 0` would free {} {} of {}",
        if pruned.is_rough { "very roughly" } else { "about" },
        size(freed),
        size(before)
    ));
    Ok(Some(freed))
}

fn print_paths(ui: &Ui, summary: &RewriteSummary) {
    let row = |RemovedPath { path, kind, bytes }: &RemovedPath| {
        [size(*bytes), format!("{path}{}", if *kind == "dir" { "/" } else { "" })]
    };
    ui.report(table([">Size", "Excluded"], summary.removed.iter().take(SHOWN_PATHS).map(row)));
    let unshown = summary.removed.len().saturating_sub(SHOWN_PATHS);
    if unshown > 0 {
        let over = if summary.has_more_removed { "over " } else { "" };
        ui.report(format_args!("and {over}{}, which -v names", count(unshown, "smaller path")));
    }
    ui.report("");
}

/// Says which snapshots could not be rewritten, or are damaged still.
fn tell_of_failures(ui: &Ui, summary: &RewriteSummary) -> Exit {
    for (id, error) in &summary.failed {
        ui.complain(&format!("snapshot {} was left as it is: {error}", id.short()));
    }
    let unsound = summary.rewritten.iter().filter(|each| !each.is_sound).count();
    if unsound > 0 {
        let snapshots = count(unsound, "snapshot");
        ui.warn(&format!("some of what stays in {snapshots} may be damaged; run `seqbak check`"));
    }
    Exit::failed_if(!summary.failed.is_empty())
}

fn tell_of_forgotten(ui: &Ui, repository: &Repository) -> Result<()> {
    let forgotten = ForgottenRecords::list(repository)?.absent();
    if !forgotten.is_empty() {
        ui.report(format_args!(
            "{} may have those paths too, and can be brought back until `seqbak prune --max-unused 0`",
            count(forgotten.len(), "forgotten snapshot")
        ));
    }
    Ok(())
}

impl RewriteArgs {
    /// The rules of the flags alone. A profile's excludes may have changed over the years, and
    /// would take out of old snapshots what nobody has asked for.
    fn options(&self, session: &Session) -> Result<RewriteOptions> {
        let no_profile = Profile::default();
        let patterns = self.exclude.patterns(&no_profile)?;
        if patterns.iter().any(|pattern| pattern.text.trim_ascii().is_empty()) {
            return usage("a pattern is empty; is a variable unset?");
        }
        let exclusions =
            self.exclude.exclusions_with(&patterns, &no_profile, &session.environment)?;
        if exclusions.one_file_system {
            return usage(
                "rewrite has no --one-file-system; exclude the mount points by their paths",
            );
        }
        if patterns.is_empty() && exclusions.markers.is_empty() && exclusions.larger_than.is_none()
        {
            return usage("say what to take out, for example with --exclude PATTERN");
        }
        let compression = session.compression();
        Ok(RewriteOptions {
            rules: RewriteRules::new(exclusions, patterns)?,
            forget: self.forget,
            write: WriteOptions { compression, ..WriteOptions::default() },
        })
    }

    fn choose(&self, session: &Session, selector: &mut Selector<'_>) -> Result<Originals> {
        for name in &self.snapshots {
            selector.require_certain(name, "rewrite")?;
        }
        if !self.snapshots.is_empty() {
            let snapshots = selector.many(&self.snapshots)?;
            // A stopped run has taken over the files of the snapshots before it.
            let mut checkpoints = selector.checkpoints(&Filter::default())?;
            checkpoints.retain(|each| snapshots.iter().any(|named| each.shares_source_with(named)));
            return Ok(Originals { snapshots, checkpoints });
        }
        let filter = series::limit_policy(session.chosen.as_ref(), self.filter.filter())?;
        let snapshots: Vec<SnapshotFile> = selector.history()?.matching(&filter).cloned().collect();
        let checkpoints = selector.checkpoints(&filter)?;
        if snapshots.is_empty() && checkpoints.is_empty() && !filter.is_empty() {
            session.ui.warn(&selector.history()?.explain_no_match(&filter));
        }
        Ok(Originals { snapshots, checkpoints })
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let options = self.options(session)?;
        let repository = &session.open()?;
        let mut selector = Selector::new(session, repository, &self.filter);
        let mut choose = || self.choose(session, &mut selector);
        let RehearsedRewrite { summary, forecast } = if self.dry_run {
            rehearse_rewrite(repository, &options, &choose()?)?
        } else {
            RehearsedRewrite { summary: rewrite(repository, &options, choose)?, forecast: None }
        };

        for warning in options.rules.exclusions.patterns.warnings() {
            ui.warn(&warning);
        }
        self.print_summary(ui, &summary);
        self.tell_of_checkpoints(ui, &summary);
        if self.forget {
            tell_of_forgotten(ui, repository)?;
        }
        let mut bytes_to_free = None;
        if let Some(forecast) = forecast {
            bytes_to_free = print_forecast(ui, repository, forecast)?;
        }
        ui.document(&self.document(&summary, bytes_to_free));
        Ok(tell_of_failures(ui, &summary).or(selector.verdict(ui)))
    }

    fn print_summary(&self, ui: &Ui, summary: &RewriteSummary) {
        let unchanged = count(summary.unchanged, "snapshot");
        if summary.rewritten.is_empty() {
            if !summary.removed.is_empty() {
                print_paths(ui, summary);
            } else if summary.failed.is_empty() && summary.checkpoints.is_empty() {
                ui.warn(&format!("nothing matches in {unchanged}, so nothing was changed"));
            }
            return;
        }
        print_paths(ui, summary);
        let new_heading = if self.dry_run { "" } else { "New ID" };
        let row = |each: &Rewritten| {
            [
                each.old_id.short(),
                local_time(each.time),
                each.files_removed.to_string(),
                size(each.bytes_removed),
                if self.dry_run { String::new() } else { each.new_id.short() },
            ]
        };
        let headings = ["ID", "Time", ">Files", ">Excluded", new_heading];
        ui.report(format_args!("{}\n", table(headings, summary.rewritten.iter().map(row))));

        let verb = if self.dry_run { "would rewrite" } else { "rewrote" };
        let mut line = format!("{verb} {}", count(summary.rewritten.len(), "snapshot"));
        if summary.unchanged > 0 {
            line += &format!("; nothing matches in {}", count(summary.unchanged, "other"));
        }
        ui.report(line);
        match (self.dry_run, self.forget) {
            (true, _) => {}
            (false, true) => ui.report(
                "the originals are forgotten; `seqbak prune --max-unused 0` removes their data",
            ),
            (false, false) => ui.report(format_args!(
                "the originals stay, beside new snapshots with the tag `{REWRITE_TAG}`; run it again \
                 with --forget to replace them"
            )),
        }
    }

    fn tell_of_checkpoints(&self, ui: &Ui, summary: &RewriteSummary) {
        let dropped = summary.checkpoints_dropped;
        let rewritten = summary.checkpoints.len() - dropped;
        let is_done = self.forget && !self.dry_run;
        if rewritten > 0 {
            let verb = if is_done { "rewrote" } else { "with --forget, it rewrites" };
            ui.report(format_args!("{verb} {}", count(rewritten, "checkpoint")));
        }
        if dropped > 0 {
            let verb = if is_done { "removed" } else { "with --forget, it removes" };
            let checkpoints = count(dropped, "checkpoint");
            ui.report(format_args!("{verb} {checkpoints} whose files are not all known"));
        }
    }

    fn document(&self, summary: &RewriteSummary, bytes_to_free: Option<u64>) -> RewriteJson {
        let rewritten = summary.rewritten.iter().map(|each| RewrittenJson {
            old_id: each.old_id.to_string(),
            new_id: (!self.dry_run).then(|| each.new_id.to_string()),
            files_excluded: each.files_removed,
            bytes_excluded: each.bytes_removed,
        });
        let excluded = summary.removed.iter().map(|removed| ExcludedJson {
            path: NameField::new("path", &removed.path),
            kind: removed.kind,
            total_bytes: removed.bytes,
        });
        RewriteJson {
            rewritten: rewritten.collect(),
            unchanged: summary.unchanged,
            removed: summary.forgotten.iter().map(SnapshotId::to_string).collect(),
            checkpoints: summary.checkpoints.iter().map(SnapshotId::to_string).collect(),
            excluded: excluded.collect(),
            bytes_to_free,
            errors: summary.failed.len(),
            dry_run: self.dry_run,
        }
    }
}
