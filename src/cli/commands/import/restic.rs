//! `seqbak import --from-restic` imports snapshot after snapshot, and compares the two repositories.

use anyhow::Result;
use seqbak::internal::{
    Filter, Reporter, Repository, ResticImport, ResticOutcome, ResticRepository, ResticSnapshot,
    SnapshotFile, WriteOptions,
};
use serde::Serialize;

use super::{ImportJson, ImportedJson};
use crate::cli::exit::Exit;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, local_time, percent, savings, size};

/// What the two repositories hold once the import has ended, and what it read.
#[derive(Serialize)]
pub struct ComparisonJson {
    restic_snapshots: usize,
    restic_stored_bytes: u64,
    restic_bytes_fetched: u64,
    snapshots: usize,
    stored_bytes: u64,
}

/// One run of the command.
pub struct FromRestic<'a> {
    pub ui: &'a Ui,
    pub source: &'a ResticRepository,
    pub target: &'a Repository,
    pub write: WriteOptions,
}

impl FromRestic<'_> {
    /// Imports the snapshots that are named or, if none is, all that match the filter.
    pub fn run(&self, names: &[String], filter: &Filter) -> Result<Exit> {
        let ui = self.ui;
        let history = self.source.history()?;
        let restic_snapshots = history.snapshots.len() + history.unreadable.len();
        let chosen = history.clone().choose(names, filter)?;
        let mut json = ImportJson::default();
        for (id, error) in &chosen.unreadable {
            ui.warn(&format!("restic's snapshot {} was not imported: {error}", id.short()));
            json.errors += 1;
        }

        let mut import = ResticImport::start(self.source, &history, self.target, self.write)?;
        for original in &chosen.snapshots {
            let outcome = import.import(original)?;
            self.record(original, outcome, &mut json);
        }
        json.bytes_stored = import.bytes_stored();
        drop(import);
        ui.report(format_args!(
            "{} imported, {} already there; added {}",
            count(json.imported.len(), "snapshot"),
            json.already_there,
            size(json.bytes_stored)
        ));

        let comparison = ComparisonJson {
            restic_snapshots,
            restic_stored_bytes: self.source.stored_bytes()?,
            restic_bytes_fetched: self.source.bytes_fetched(),
            snapshots: self.target.snapshot_ids()?.len(),
            stored_bytes: self.target.stored_bytes()?,
        };
        let present = json.imported.len() + json.already_there;
        let is_same_history =
            json.partial == 0 && present == restic_snapshots && present == comparison.snapshots;
        ui.report(describe(&comparison, is_same_history));
        json.comparison = Some(comparison);
        Ok(json.finish(ui))
    }

    fn record(&self, original: &ResticSnapshot, outcome: ResticOutcome, json: &mut ImportJson) {
        let from = original.id.short();
        let snapshot: SnapshotFile = match outcome {
            ResticOutcome::Imported(snapshot) => {
                self.ui.report(format_args!(
                    "imported snapshot {from} of {} ({}, {}) as {}",
                    local_time(snapshot.time),
                    snapshot.hostname,
                    size(snapshot.totals.bytes),
                    snapshot.id.short()
                ));
                json.imported.push(ImportedJson::new(Some(original.id.to_string()), &snapshot));
                *snapshot
            }
            ResticOutcome::AlreadyThere(snapshot) => {
                json.already_there += 1;
                *snapshot
            }
            ResticOutcome::Lost(error) => {
                self.ui.warn(&format!("restic's snapshot {from} was not imported: {error}"));
                json.errors += 1;
                return;
            }
        };
        json.note_if_partial(self.ui, &snapshot);
    }
}

fn describe(comparison: &ComparisonJson, is_same_history: bool) -> String {
    let theirs = comparison.restic_stored_bytes;
    let ours = comparison.stored_bytes;
    if !is_same_history || comparison.snapshots == 0 {
        return format!(
            "restic's repository takes {} for {}, and this one {} for {}",
            size(theirs),
            count(comparison.restic_snapshots, "snapshot"),
            size(ours),
            count(comparison.snapshots, "snapshot")
        );
    }
    let difference = if ours <= theirs {
        format!("{} less", percent(savings(ours, theirs)))
    } else {
        format!("{} more", size(ours - theirs))
    };
    format!(
        "the same history takes {} in restic and {} in seqbak ({difference})",
        size(theirs),
        size(ours)
    )
}
