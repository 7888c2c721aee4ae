//! `seqbak stats` shows what deduplication, deltas and compression have saved.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{SnapshotStats, stats};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, list, local_time, savings, share_saved, size, table};
use crate::cli::selector::Selector;
use crate::cli::session::Session;

#[derive(Args)]
pub struct StatsArgs {
    /// Only these [default: the whole repository]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    #[command(flatten)]
    filter: FilterArgs,
}

fn row(SnapshotStats { snapshot, added_bytes, added_stored_bytes }: &SnapshotStats) -> [String; 6] {
    [
        snapshot.id.short(),
        local_time(snapshot.time),
        size(snapshot.totals.bytes),
        size(*added_bytes),
        size(*added_stored_bytes),
        list(snapshot.paths()),
    ]
}

#[derive(Serialize)]
struct StatsJson {
    snapshots: usize,
    total_bytes: u64,
    unique_bytes: u64,
    bytes_after_deltas: u64,
    stored_bytes: u64,
    used_bytes: u64,
    chunks: u64,
    mean_chunk_size: u64,
    dedup_savings: f64,
    delta_savings: f64,
    total_savings: f64,
    by_snapshot: Vec<SnapshotStatsJson>,
}

#[derive(Serialize)]
struct SnapshotStatsJson {
    id: String,
    time: String,
    total_bytes: u64,
    added_bytes: u64,
    added_stored_bytes: u64,
}

impl SnapshotStatsJson {
    fn new(stats: &SnapshotStats) -> Self {
        Self {
            id: stats.snapshot.id.to_string(),
            time: stats.snapshot.time.to_string(),
            total_bytes: stats.snapshot.totals.bytes,
            added_bytes: stats.added_bytes,
            added_stored_bytes: stats.added_stored_bytes,
        }
    }
}

impl StatsArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let stats = stats(&repository, &selector.many(&self.snapshots)?)?;
        let stored_bytes = repository.stored_bytes()?;
        let totals = StatsJson {
            snapshots: stats.snapshots.len(),
            total_bytes: stats.total_bytes,
            unique_bytes: stats.unique_bytes,
            bytes_after_deltas: stats.bytes_after_deltas,
            stored_bytes,
            used_bytes: stats.used_bytes,
            chunks: stats.chunks,
            mean_chunk_size: stats.unique_bytes.checked_div(stats.chunks).unwrap_or(0),
            dedup_savings: savings(stats.unique_bytes, stats.total_bytes),
            delta_savings: savings(stats.bytes_after_deltas, stats.unique_bytes),
            total_savings: savings(stored_bytes, stats.total_bytes),
            by_snapshot: stats.snapshots.iter().map(SnapshotStatsJson::new).collect(),
        };

        ui.document(&totals)?;
        if !ui.json {
            if !stats.snapshots.is_empty() {
                let headings = ["ID", "Time", ">Size", ">Added", ">Stored", "Paths"];
                ui.line(table(headings, stats.snapshots.iter().map(row)) + "\n")?;
            }
            let is_whole_repository = self.snapshots.is_empty() && selector.filter.is_empty();
            print_totals(ui, &totals, is_whole_repository)?;
        }
        if stats.damaged_paths > 0 {
            ui.complain("some data is missing and was not counted; run `seqbak check`");
        }
        Ok(Exit::failed_if(stats.damaged_paths > 0).or(selector.verdict(ui)))
    }
}

fn print_totals(ui: &Ui, totals: &StatsJson, is_whole_repository: bool) -> Result<()> {
    let StatsJson {
        total_bytes, unique_bytes, bytes_after_deltas, used_bytes, stored_bytes, ..
    } = *totals;
    ui.line(format_args!(
        "files         {:>10}  in {}",
        size(total_bytes),
        count(totals.snapshots, "snapshot")
    ))?;
    ui.line(format_args!(
        "deduplicated  {:>10}  {} by deduplication; {} of mean size {}",
        size(unique_bytes),
        share_saved(unique_bytes, total_bytes),
        count(totals.chunks, "chunk"),
        size(totals.mean_chunk_size)
    ))?;
    if bytes_after_deltas != unique_bytes {
        let by_deltas = share_saved(bytes_after_deltas, unique_bytes);
        ui.line(format_args!(
            "with deltas   {:>10}  {by_deltas} by deltas, their bases included",
            size(bytes_after_deltas)
        ))?;
    }
    let by_compression = share_saved(used_bytes, bytes_after_deltas);
    ui.line(format_args!(
        "compressed    {:>10}  {by_compression} by compression, metadata included",
        size(used_bytes)
    ))?;
    if is_whole_repository {
        let in_all = share_saved(stored_bytes, total_bytes);
        ui.line(format_args!("repository    {:>10}  {in_all} in all", size(stored_bytes)))
    } else {
        let in_all = share_saved(used_bytes, total_bytes);
        ui.line(format_args!("{in_all} in all; the whole repository takes {}", size(stored_bytes)))
    }
}
