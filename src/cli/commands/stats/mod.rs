//! `seqbak stats` shows what deduplication, deltas and compression have saved, and how the repository
//! has grown.

mod text;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{History, SnapshotStats, stats};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::bars::Bars;
use crate::cli::output::format::savings;
use crate::cli::selector::Selector;
use crate::cli::session::Session;

#[derive(Args)]
pub struct StatsArgs {
    /// Only these [default: the whole repository]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// List every snapshot, and not only the latest ones
    #[arg(long)]
    all: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct StatsJson {
    snapshots: usize,
    total_bytes: u64,
    unpacked_bytes: u64,
    bytes_saved_by_unpacking: i64,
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
    exclusive_bytes: u64,
    exclusive_is_rough: bool,
}

impl SnapshotStatsJson {
    fn new(stats: &SnapshotStats) -> Self {
        Self {
            id: stats.snapshot.id.to_string(),
            time: stats.snapshot.time.to_string(),
            total_bytes: stats.snapshot.totals.bytes,
            added_bytes: stats.added_bytes,
            added_stored_bytes: stats.added_stored_bytes,
            exclusive_bytes: stats.exclusive_bytes,
            exclusive_is_rough: stats.exclusive_is_rough,
        }
    }
}

impl StatsArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let chosen = selector.many(&self.snapshots)?;
        let stats = if let Some(history) = selector.loaded_history() {
            stats(&repository, &chosen, &history.snapshots)?
        } else {
            // Past the selector, since a snapshot that was not named is no reason to fail.
            stats(&repository, &chosen, &History::load(&repository)?.snapshots)?
        };
        let stored_bytes = repository.stored_bytes()?;
        let totals = StatsJson {
            snapshots: stats.snapshots.len(),
            total_bytes: stats.total_bytes,
            unpacked_bytes: stats.unpacked_bytes,
            bytes_saved_by_unpacking: stats.saved_by_unpacking,
            unique_bytes: stats.unique_bytes,
            bytes_after_deltas: stats.bytes_after_deltas,
            stored_bytes,
            used_bytes: stats.used_bytes,
            chunks: stats.chunks,
            mean_chunk_size: stats.unique_bytes.checked_div(stats.chunks).unwrap_or(0),
            dedup_savings: savings(stats.unique_bytes, stats.unpacked_bytes),
            delta_savings: savings(stats.bytes_after_deltas, stats.unique_bytes),
            total_savings: savings(stored_bytes, stats.total_bytes),
            by_snapshot: stats.snapshots.iter().map(SnapshotStatsJson::new).collect(),
        };

        ui.document(&totals);
        if !ui.json {
            let page = text::Page {
                totals: &totals,
                snapshots: &stats.snapshots,
                is_whole_repository: self.snapshots.is_empty() && selector.filter.is_empty(),
                lists_all: self.all || !self.snapshots.is_empty(),
                bars: Bars::new(&session.environment),
            };
            ui.line(page.render())?;
        }
        if stats.damaged_paths > 0 {
            ui.complain("some data is missing and was not counted; run `seqbak check`");
        }
        Ok(Exit::failed_if(stats.damaged_paths > 0).or(selector.verdict(ui)))
    }
}
