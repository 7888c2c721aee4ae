//! `seqbak prune` frees the space that no snapshot uses.

use std::cmp::Ordering;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Amount, Error, Escaped, PruneOptions, PruneSummary, Reporter, Repository, SnapshotId,
    estimate_prune, parse_duration, prune,
};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, size};
use crate::cli::session::Session;
use crate::cli::values::parse_max_unused;

#[derive(Args, Default)]
pub struct PruneFlags {
    /// How much may stay unused, to save copying: a percentage, a size or `unlimited` [default: 5%]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_max_unused)]
    max_unused: Option<Amount>,
    /// Keep the snapshots that were forgotten within this time, such as 7d, for `undo-forget`
    #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
    keep_forgotten: Option<Duration>,
    /// Write no lease, for a store that is too full to take one; make sure that no backup starts meanwhile
    #[arg(long)]
    without_lease: bool,
}

#[derive(Args)]
pub struct PruneArgs {
    #[command(flatten)]
    flags: PruneFlags,
    /// Show what would be freed, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
}

/// Whether to prune, or only to say what would happen.
#[derive(Clone, Copy)]
pub enum PruneMode<'a> {
    Real,
    /// The snapshots in `forgotten` are thought of as gone.
    DryRun {
        forgotten: &'a [SnapshotId],
    },
}

#[derive(Serialize)]
pub struct PruneJson {
    packs_deleted: usize,
    packs_repacked: usize,
    packs_without_room: usize,
    leftovers_deleted: usize,
    checkpoints_kept: usize,
    forgotten_kept: usize,
    forgotten_dropped: usize,
    pub bytes_freed: u64,
    stored_bytes: u64,
    unused_bytes: u64,
    forgotten_base_bytes: u64,
    errors: usize,
    dry_run: bool,
}

impl PruneArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let repository = self.flags.open(session)?;
        let mode =
            if self.dry_run { PruneMode::DryRun { forgotten: &[] } } else { PruneMode::Real };
        let (json, exit) = self.flags.perform(session, &repository, mode)?;
        session.ui.document(&json);
        Ok(exit)
    }
}

impl PruneFlags {
    /// Opens the repository for `forget` or `prune`.
    pub fn open(&self, session: &Session) -> Result<Repository> {
        let mut repository = session.open()?;
        repository.context.without_lease = self.without_lease;
        Ok(repository)
    }

    fn options(&self, session: &Session) -> PruneOptions {
        let mut options = PruneOptions::default();
        options.max_unused =
            self.max_unused.or(session.profile.max_unused).unwrap_or(options.max_unused);
        // Whoever types `--max-unused 0` wants something gone, whatever the nightly runs keep.
        let is_purge = self.max_unused.is_some() && options.drops_all_forgotten_content();
        let of_profile = session.profile.keep_forgotten.filter(|_| !is_purge);
        options.keep_forgotten = self.keep_forgotten.or(of_profile).unwrap_or_default();
        options.write.compression = session.compression();
        options
    }

    /// Says what a prune would free once the `forgotten` snapshots are gone, and returns that. If it
    /// cannot be told, that is only a warning.
    pub fn forecast(
        &self,
        session: &Session,
        repository: &Repository,
        forgotten: &[SnapshotId],
    ) -> Result<Option<u64>> {
        let ui = &session.ui;
        let summary = match estimate_prune(repository, self.options(session), forgotten) {
            Ok(summary) => summary,
            Err(error @ Error::Interrupted) => return Err(error.into()),
            Err(error) => {
                ui.warn(&format!("cannot tell what that would free: {error}"));
                return Ok(None);
            }
        };
        let freed = summary.bytes_freed();
        let before = size(summary.bytes_before);
        ui.report(match freed {
            0 => format!("a prune would then free nothing of the repository's {before}"),
            _ => format!("a prune would then free about {} of {before}", size(freed)),
        });
        tell_if_rough(ui, &summary);
        if summary.unused_bytes > 0 {
            let unused = size(summary.unused_bytes);
            ui.report(format_args!("about {unused} would stay unused, as --max-unused allows"));
        }
        Ok(Some(freed))
    }

    /// Prunes, and prints the summary. Returns the document, which the caller prints.
    pub fn perform(
        &self,
        session: &Session,
        repository: &Repository,
        mode: PruneMode<'_>,
    ) -> Result<(PruneJson, Exit)> {
        let options = self.options(session);
        let summary = match mode {
            PruneMode::Real => prune(repository, options)?,
            PruneMode::DryRun { forgotten } => estimate_prune(repository, options, forgotten)?,
        };
        let json = PruneJson {
            packs_deleted: summary.packs_deleted,
            packs_repacked: summary.packs_repacked,
            packs_without_room: summary.packs_without_room,
            leftovers_deleted: summary.leftovers_deleted,
            checkpoints_kept: summary.checkpoints_kept,
            forgotten_kept: summary.forgotten_kept,
            forgotten_dropped: summary.forgotten_dropped,
            bytes_freed: summary.bytes_freed(),
            stored_bytes: summary.bytes_after,
            unused_bytes: summary.unused_bytes,
            forgotten_base_bytes: summary.forgotten_base_bytes,
            errors: summary.damage.len(),
            dry_run: matches!(mode, PruneMode::DryRun { .. }),
        };

        print_summary(&session.ui, &json, summary.bytes_before);
        tell_if_rough(&session.ui, &summary);
        let forgotten_exit = tell_of_forgotten_content(&session.ui, &summary, options);
        if !json.dry_run {
            let metrics = &session.metrics;
            metrics.gauge("prune_freed_bytes", "Bytes that prune freed.", json.bytes_freed);
            metrics.gauge(
                "repository_bytes",
                "The repository's size after prune.",
                json.stored_bytes,
            );
        }
        for error in &summary.damage {
            session.ui.complain(&format!("{error}; it was left alone, so run `seqbak repair`"));
        }
        Ok((json, Exit::failed_if(!summary.damage.is_empty()).or(forgotten_exit)))
    }
}

fn tell_if_rough(ui: &Ui, summary: &PruneSummary) {
    if summary.is_rough {
        ui.report(
            "that is a rough figure, since deltas would be rebased and only a sample was tried",
        );
    }
}

/// Says what old content stays. That is a failure if all of it was to go.
fn tell_of_forgotten_content(ui: &Ui, summary: &PruneSummary, options: PruneOptions) -> Exit {
    let must_go = options.drops_all_forgotten_content();
    let mut exit = Exit::Done;
    if let Some(name) = &summary.forgotten_in_damaged_folder {
        ui.complain(&format!(
            "damaged/{} may hold forgotten content, and prune leaves that folder alone; empty it \
             once `seqbak check --read-data` passes",
            Escaped(name.as_bytes())
        ));
        exit = Exit::Failed;
    }
    if must_go && summary.unused_bytes > 0 {
        ui.complain("forgotten content may stay in the packs that could not be repacked");
        exit = Exit::Failed;
    }
    if summary.forgotten_base_bytes == 0 {
        return exit;
    }
    let stays = format!(
        "about {} of forgotten content stays as the bases of deltas",
        size(summary.forgotten_base_bytes)
    );
    let message = match summary.room_needed_to_rebase {
        Some(room) => format!(
            "{stays}, because the repository's disk is full; rebasing needs about {} free",
            size(room)
        ),
        None if must_go && summary.has_revived_bases => {
            format!("{stays}, because a backup has built on it meanwhile; prune again")
        }
        None => stays,
    };
    if must_go {
        ui.complain(&message);
    } else if summary.room_needed_to_rebase.is_some() {
        ui.warn(&message);
    } else {
        ui.report(format_args!("{message}; --max-unused 0 drops it"));
    }
    Exit::failed_if(must_go)
}

fn print_summary(ui: &Ui, pruned: &PruneJson, bytes_before: u64) {
    let verb = |done: &'static str, planned| if pruned.dry_run { planned } else { done };
    let unused = size(pruned.unused_bytes);
    let steps = [
        (verb("deleted", "would delete"), pruned.packs_deleted, "unused pack"),
        (verb("deleted", "would delete"), pruned.leftovers_deleted, "leftover file"),
        (verb("repacked", "would repack"), pruned.packs_repacked, "pack"),
    ];
    let mut done = Vec::new();
    for (verb, number, noun) in steps {
        if number > 0 {
            done.push(format!("{verb} {}", count(number, noun)));
        }
    }
    if !done.is_empty() {
        ui.report(done.join("; "));
    }
    let change = match pruned.stored_bytes.cmp(&bytes_before) {
        Ordering::Less => {
            format!("{} {}", verb("freed", "would free about"), size(pruned.bytes_freed))
        }
        Ordering::Equal => "nothing to free".to_owned(),
        Ordering::Greater => {
            format!(
                "{} {}",
                verb("added", "would add about"),
                size(pruned.stored_bytes - bytes_before)
            )
        }
    };
    let mut line = format!("{change}, leaving {}", size(pruned.stored_bytes));
    if pruned.unused_bytes > 0 {
        line += &format!(", of which about {unused} is unused");
    }
    ui.report(line);
    if pruned.checkpoints_kept > 0 {
        ui.report(format_args!(
            "the data of {} stays; `seqbak snapshots --checkpoints` lists them",
            count(pruned.checkpoints_kept, "checkpoint")
        ));
    }
    if pruned.forgotten_kept > 0 {
        ui.report(format_args!(
            "the data of {} stays for `seqbak undo-forget`",
            count(pruned.forgotten_kept, "forgotten snapshot")
        ));
    }
    if pruned.packs_without_room > 0 {
        let packs = count(pruned.packs_without_room, "pack");
        ui.warn(&format!(
            "the repository's disk is full, so {packs} could not be repacked and about {unused} stays \
             unused; free 20 MiB and prune again"
        ));
    }
}
