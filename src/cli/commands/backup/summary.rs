//! What a backup did, as text, JSON and metrics.

use std::time::Duration;

use anyhow::Result;
use seqbak::internal::{BackupSummary, Reporter};
use serde_json::{Value, json};

use crate::cli::format::{count, problem_json, saved, size};
use crate::cli::session::Session;

pub fn present(
    session: &Session,
    summary: &BackupSummary,
    elapsed: Duration,
    dry_run: bool,
) -> Result<Value> {
    let BackupSummary { id, snapshot, counts, bytes_read, written } = summary;
    let (ui, kernel, omitted) =
        (&session.ui, session.context.kernel.name(), snapshot.totals.omitted);
    for (name, help, value) in [
        ("backup_files_new", "Files that the parent snapshot lacked.", counts.new),
        ("backup_files_changed", "Files that had changed.", counts.changed),
        ("backup_files_unmodified", "Files that had not changed.", counts.unmodified),
        ("backup_total_bytes", "The size of the snapshot's files.", counts.bytes),
        ("backup_read_bytes", "Bytes read from the sources.", *bytes_read),
        ("backup_new_bytes", "New content, before compression.", written.data_bytes),
        ("backup_stored_bytes", "Bytes added to the repository.", written.stored_bytes),
        ("backup_errors", "Sources that were left out, in whole or in part.", omitted),
    ] {
        session.metrics.gauge(name, help, value);
    }

    ui.report(format_args!(
        "files   {} new, {} changed, {} unmodified",
        counts.new, counts.changed, counts.unmodified
    ))?;
    ui.report(format_args!(
        "size    {}, of which {} read in {:.2} s ({kernel})",
        size(counts.bytes),
        size(*bytes_read),
        elapsed.as_secs_f64()
    ))?;
    ui.report(format_args!(
        "new     {} after deduplication ({})",
        size(written.data_bytes),
        saved(written.data_bytes, counts.bytes)
    ))?;
    ui.report(format_args!(
        "stored  {} after compression, with metadata ({} in all)",
        size(written.stored_bytes),
        saved(written.stored_bytes, counts.bytes)
    ))?;
    ui.report(match id {
        Some(id) => format!("snapshot {} saved", id.short()),
        None if dry_run => "dry run: nothing was written".to_owned(),
        None => "nothing has changed, so no snapshot was saved".to_owned(),
    })?;
    if omitted > 0 {
        ui.end_progress();
        ui.warn(&format!(
            "the snapshot is partial: {} could not be saved whole",
            count(omitted, "path")
        ));
    }
    Ok(json!({
        "snapshot_id": id.map(|id| id.to_string()),
        "files_new": counts.new,
        "files_changed": counts.changed,
        "files_unmodified": counts.unmodified,
        "total_bytes": counts.bytes,
        "bytes_read": bytes_read,
        "bytes_new": written.data_bytes,
        "bytes_stored": written.stored_bytes,
        "errors": omitted,
        "omissions": snapshot.omissions.iter().map(|omission| problem_json(&omission.path, &omission.reason)).collect::<Value>(),
        "seconds": elapsed.as_secs_f64(),
        "kernel": kernel,
        "dry_run": dry_run,
    }))
}
