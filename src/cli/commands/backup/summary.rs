//! What a backup did, as text, JSON and metrics.

use std::time::Duration;

use seqbak::internal::{BackupSummary, Compressed, Reporter, StoredAnew};
use serde::Serialize;

use crate::cli::output::format::{count, share_saved, size};
use crate::cli::output::json::{NameField, ProblemJson};
use crate::cli::session::Session;

#[derive(Serialize)]
pub struct BackupJson {
    snapshot_id: Option<String>,
    checkpoint_id: Option<String>,
    files_new: u64,
    files_changed: u64,
    files_unmodified: u64,
    files_unpacked: u64,
    total_bytes: u64,
    bytes_read: u64,
    bytes_new: u64,
    bytes_saved_by_deltas: u64,
    bytes_stored: u64,
    bytes_downloaded: u64,
    errors: u64,
    omissions: Vec<ProblemJson>,
    stored_anew: Vec<StoredAnewJson>,
    seconds: f64,
    kernel: &'static str,
    dry_run: bool,
}

#[derive(Serialize)]
struct StoredAnewJson {
    #[serde(flatten)]
    path: NameField,
    size: u64,
    compression: &'static str,
}

impl StoredAnewJson {
    fn new(file: &StoredAnew) -> Self {
        let path = NameField::new("path", &file.path);
        Self { path, size: file.size, compression: file.kind.name() }
    }
}

fn note_stored_anew(session: &Session, files: &[StoredAnew]) {
    const MOST_NAMED: usize = 3;
    for StoredAnew { path, size: bytes, kind } in files.iter().take(MOST_NAMED) {
        let bytes = size(*bytes);
        let method = kind.name();
        session.ui.note(&format!(
            "{path} ({bytes}) was stored anew, since {method} has compressed it; {}",
            advice_on(*kind)
        ));
    }
    if files.len() > MOST_NAMED {
        let others = count(files.len() - MOST_NAMED, "more compressed file");
        session.ui.note(&format!("so were {others}, which `seqbak du --sort added` marks"));
    }
}

fn advice_on(kind: Compressed) -> String {
    let without = match kind {
        Compressed::PgDump { .. } => "give pg_dump -Z0",
        _ => "write it uncompressed",
    };
    let otherwise = if kind.can_be_unpacked() {
        ", or use --unpack if it is from zlib or GNU gzip"
    } else {
        ""
    };
    format!("to store only what changes, {without}{otherwise}")
}

/// Prints the summary and records its metrics. Returns the document, which the caller prints.
/// `downloaded` is `None` for a local repository.
pub fn present(
    session: &Session,
    summary: &BackupSummary,
    downloaded: Option<u64>,
    elapsed: Duration,
    dry_run: bool,
) -> BackupJson {
    let BackupSummary { id, snapshot, counts, bytes_read, written, stored_anew, unpacked, stopped } =
        summary;
    let checkpoint = stopped.and_then(|progress| progress.checkpoint);
    let ui = &session.ui;
    let kernel = session.context.kernel.name();
    let omitted = snapshot.totals.omitted;
    let bytes_downloaded = downloaded.unwrap_or(0);
    for (name, help, value) in [
        ("backup_files_new", "Files that the parent snapshot lacked.", counts.new),
        ("backup_files_changed", "Files that had changed.", counts.changed),
        ("backup_files_unmodified", "Files that had not changed.", counts.unmodified),
        ("backup_total_bytes", "The size of the snapshot's files.", counts.bytes),
        ("backup_read_bytes", "Bytes read from the sources.", *bytes_read),
        ("backup_new_bytes", "New content, before compression.", written.data_bytes),
        (
            "backup_delta_saved_bytes",
            "What deltas saved of that content.",
            written.delta_saved_bytes,
        ),
        ("backup_stored_bytes", "Bytes added to the repository.", written.stored_bytes),
        ("backup_downloaded_bytes", "Bytes read from a remote repository.", bytes_downloaded),
        ("backup_errors", "Sources that were left out, in whole or in part.", omitted),
        (
            "backup_checkpoint_bytes",
            "How far a backup has come that has stopped at its time limit; otherwise 0.",
            stopped.map_or(0, |progress| progress.bytes_done),
        ),
    ] {
        session.metrics.gauge(name, help, value);
    }

    ui.report(format_args!(
        "files   {} new, {} changed, {} unmodified",
        counts.new, counts.changed, counts.unmodified
    ));
    ui.report(format_args!(
        "size    {}, of which {} read in {:.2} s ({kernel})",
        size(counts.bytes),
        size(*bytes_read),
        elapsed.as_secs_f64()
    ));
    let content_bytes = counts.bytes.saturating_sub(unpacked.bytes) + unpacked.plain_bytes;
    if unpacked.files > 0 {
        let files = count(unpacked.files, "file");
        ui.report(format_args!("plain   {} after unpacking {files}", size(content_bytes)));
    }
    if written.data_bytes < content_bytes {
        ui.report(format_args!(
            "new     {} after deduplication ({})",
            size(written.data_bytes),
            share_saved(written.data_bytes, content_bytes)
        ));
    }
    if written.delta_saved_bytes > 0 {
        let after_deltas = written.data_bytes - written.delta_saved_bytes;
        ui.report(format_args!(
            "deltas  {} after deltas ({})",
            size(after_deltas),
            share_saved(after_deltas, written.data_bytes)
        ));
    }
    let mut stored =
        format!("stored  {} after compression, with metadata", size(written.stored_bytes));
    if written.stored_bytes < counts.bytes {
        stored += &format!(" ({} in all)", share_saved(written.stored_bytes, counts.bytes));
    }
    ui.report(stored);
    if let Some(bytes) = downloaded {
        ui.report(format_args!("down    {} downloaded from the repository", size(bytes)));
    }
    ui.report(match (id, checkpoint) {
        (Some(id), _) => format!("snapshot {} saved", id.short()),
        (_, Some(id)) => format!(
            "the time is up, so no snapshot was saved; the next run goes on from checkpoint {}",
            id.short()
        ),
        _ if stopped.is_some() => "dry run: the time is up, and nothing was written".to_owned(),
        _ if dry_run => "dry run: nothing was written".to_owned(),
        _ => "nothing has changed, so no snapshot was saved".to_owned(),
    });
    note_stored_anew(session, stored_anew);
    if omitted > 0 && stopped.is_none() {
        ui.end_progress();
        ui.warn(&format!(
            "the snapshot is partial: {} could not be saved whole",
            count(omitted, "path")
        ));
    }
    BackupJson {
        snapshot_id: id.map(|id| id.to_string()),
        checkpoint_id: checkpoint.map(|id| id.to_string()),
        files_new: counts.new,
        files_changed: counts.changed,
        files_unmodified: counts.unmodified,
        files_unpacked: unpacked.files,
        total_bytes: counts.bytes,
        bytes_read: *bytes_read,
        bytes_new: written.data_bytes,
        bytes_saved_by_deltas: written.delta_saved_bytes,
        bytes_stored: written.stored_bytes,
        bytes_downloaded,
        errors: omitted,
        omissions: ProblemJson::of_omissions(&snapshot.omissions),
        stored_anew: stored_anew.iter().map(StoredAnewJson::new).collect(),
        seconds: elapsed.as_secs_f64(),
        kernel,
        dry_run,
    }
}
