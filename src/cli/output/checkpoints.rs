//! How checkpoints are shown.

use seqbak::internal::{CheckpointFile, Operation};
use serde::Serialize;

use super::format::{count, list, local_time, size, table};
use super::json::SnapshotJson;

#[derive(Serialize)]
pub struct CheckpointJson {
    #[serde(flatten)]
    whole_files: SnapshotJson,
    command: &'static str,
    saved: String,
    expires: String,
    bytes_done: u64,
}

fn command_of(checkpoint: &CheckpointFile) -> &'static str {
    match checkpoint.operation {
        Operation::Backup => "backup",
        Operation::Copy => "copy",
        Operation::ResticImport | Operation::TarImport => "import",
    }
}

impl CheckpointJson {
    pub fn new(checkpoint: &CheckpointFile) -> Self {
        Self {
            whole_files: SnapshotJson::new(&checkpoint.whole_files()),
            command: command_of(checkpoint),
            saved: checkpoint.saved.to_string(),
            expires: checkpoint.expiry().to_string(),
            bytes_done: checkpoint.bytes_done,
        }
    }
}

pub fn checkpoint_table(checkpoints: &[CheckpointFile]) -> String {
    let row = |checkpoint: &CheckpointFile| {
        let snapshot = &checkpoint.snapshot;
        [
            checkpoint.id.short(),
            local_time(checkpoint.saved),
            snapshot.hostname.to_string(),
            command_of(checkpoint).to_owned(),
            snapshot.totals.files.to_string(),
            size(checkpoint.bytes_done),
            list(&snapshot.tags),
            list(snapshot.paths()),
        ]
    };
    let headings = ["ID", "Saved", "Host", "Of", ">Files", ">Done", "Tags", "Paths"];
    table(headings, checkpoints.iter().map(row))
}

/// Says how far a job has come.
pub fn describe_progress(checkpoint: &CheckpointFile) -> String {
    format!(
        "unfinished, with {} and {} as of {} (checkpoint {})",
        size(checkpoint.bytes_done),
        count(checkpoint.snapshot.totals.files, "whole file"),
        local_time(checkpoint.saved),
        checkpoint.id.short()
    )
}
