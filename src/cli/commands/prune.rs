use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Amount, PruneOptions, Reporter, Repository, SnapshotId, estimate_prune, prune,
};
use serde_json::{Value, json};

use crate::cli::args::parse_max_unused;
use crate::cli::exit::Exit;
use crate::cli::format::{count, size};
use crate::cli::session::Session;

#[derive(Args, Default)]
pub struct PruneFlags {
    /// How much may stay unused, to save copying: a percentage, a size or `unlimited` [default: 5%]
    #[arg(long, value_name = "AMOUNT", value_parser = parse_max_unused)]
    max_unused: Option<Amount>,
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

impl PruneArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let repository = self.flags.open(session)?;
        let (json, exit) = self.flags.perform(session, &repository, self.dry_run.then_some(&[]))?;
        session.ui.document(&json)?;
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

    /// A dry run is given the snapshots that it is to think of as forgotten.
    pub fn perform(
        &self,
        session: &Session,
        repository: &Repository,
        dry_run: Option<&[SnapshotId]>,
    ) -> Result<(Value, Exit)> {
        let (ui, mut options) = (&session.ui, PruneOptions::default());
        options.max_unused =
            self.max_unused.or(session.profile.max_unused).unwrap_or(options.max_unused);
        options.write.compression = session.profile.compression.unwrap_or_default();
        let summary = match dry_run {
            Some(forgotten) => estimate_prune(repository, options, forgotten)?,
            None => prune(repository, options)?,
        };
        let freed = summary.bytes_before.saturating_sub(summary.bytes_after);
        let [delete, repack, free] = if dry_run.is_some() {
            ["would delete", "repack", "would free about"]
        } else {
            ["deleted", "repacked", "freed"]
        };
        let (packs, leftovers) = (
            count(summary.packs_deleted, "unused pack"),
            count(summary.leftovers_deleted, "leftover file"),
        );
        ui.report(format_args!(
            "{delete} {packs} and {leftovers}; {repack} {}",
            count(summary.packs_repacked, "pack")
        ))?;
        ui.report(format_args!(
            "{free} {}, leaving {}, of which about {} is unused",
            size(freed),
            size(summary.bytes_after),
            size(summary.unused_bytes)
        ))?;
        if dry_run.is_none() {
            session.metrics.gauge("prune_freed_bytes", "Bytes that prune freed.", freed);
            session.metrics.gauge(
                "repository_bytes",
                "The repository's size after prune.",
                summary.bytes_after,
            );
        }
        if summary.packs_without_room > 0 {
            let (packs, unused) =
                (count(summary.packs_without_room, "pack"), size(summary.unused_bytes));
            ui.warn(&format!("the repository's disk is full, so {packs} could not be repacked and about {unused} stays unused; free 20 MiB and prune again"));
        }
        summary.damage.iter().for_each(|error| {
            ui.complain(&format!("{error}; it was left alone, so run `seqbak repair`"))
        });
        let json = json!({
            "packs_deleted": summary.packs_deleted,
            "packs_repacked": summary.packs_repacked,
            "packs_without_room": summary.packs_without_room,
            "leftovers_deleted": summary.leftovers_deleted,
            "bytes_freed": freed,
            "stored_bytes": summary.bytes_after,
            "unused_bytes": summary.unused_bytes,
            "errors": summary.damage.len(),
            "dry_run": dry_run.is_some(),
        });
        Ok((json, Exit::failed_if(!summary.damage.is_empty())))
    }
}
