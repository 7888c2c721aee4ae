use anyhow::Result;
use clap::Args;
use seqbak::internal::{SnapshotStats, stats};
use serde_json::{Value, json};

use crate::cli::exit::Exit;
use crate::cli::format::{count, list, local_time, saved, savings, size, table};
use crate::cli::selector::{FilterArgs, Selector};
use crate::cli::session::Session;

#[derive(Args)]
pub struct StatsArgs {
    /// Only these [default: the whole repository]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    #[command(flatten)]
    filter: FilterArgs,
}

fn row(SnapshotStats { saved, added_bytes, added_stored_bytes }: &SnapshotStats) -> [String; 6] {
    [
        saved.id.short(),
        local_time(saved.time),
        size(saved.totals.bytes),
        size(*added_bytes),
        size(*added_stored_bytes),
        list(saved.paths()),
    ]
}

fn row_json(SnapshotStats { saved, added_bytes, added_stored_bytes }: &SnapshotStats) -> Value {
    json!({
        "id": saved.id.to_string(),
        "time": saved.time.to_string(),
        "total_bytes": saved.totals.bytes,
        "added_bytes": added_bytes,
        "added_stored_bytes": added_stored_bytes,
    })
}

impl StatsArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (repository, ui) = (session.open()?, &session.ui);
        let mut selector = Selector::new(session, &repository, &self.filter);
        let stats = stats(&repository, &selector.many(&self.snapshots)?)?;
        let (total, unique, stored) =
            (stats.total_bytes, stats.unique_bytes, repository.stored_bytes()?);
        let mean = unique.checked_div(stats.chunks).unwrap_or(0);
        ui.document(&json!({
            "snapshots": stats.snapshots.len(),
            "total_bytes": total,
            "unique_bytes": unique,
            "stored_bytes": stored,
            "used_bytes": stats.used_bytes,
            "chunks": stats.chunks,
            "mean_chunk_size": mean,
            "dedup_savings": savings(unique, total),
            "total_savings": savings(stored, total),
            "by_snapshot": stats.snapshots.iter().map(row_json).collect::<Value>(),
        }))?;
        if !ui.json {
            if !stats.snapshots.is_empty() {
                ui.line(
                    table(
                        ["ID", "Time", ">Size", ">Added", ">Stored", "Paths"],
                        stats.snapshots.iter().map(row),
                    ) + "\n",
                )?;
            }
            let (used, is_all) =
                (stats.used_bytes, self.snapshots.is_empty() && selector.filter.is_empty());
            ui.line(format_args!(
                "files         {:>10}  in {}",
                size(total),
                count(stats.snapshots.len(), "snapshot")
            ))?;
            ui.line(format_args!(
                "deduplicated  {:>10}  {} by deduplication; {} of mean size {}",
                size(unique),
                saved(unique, total),
                count(stats.chunks, "chunk"),
                size(mean)
            ))?;
            ui.line(format_args!(
                "compressed    {:>10}  {} by compression, metadata included",
                size(used),
                saved(used, unique)
            ))?;
            match is_all {
                true => ui.line(format_args!(
                    "repository    {:>10}  {} in all",
                    size(stored),
                    saved(stored, total)
                ))?,
                false => ui.line(format_args!(
                    "{} in all; the whole repository takes {}",
                    saved(used, total),
                    size(stored)
                ))?,
            }
        }
        if stats.damaged_paths > 0 {
            ui.complain("some data is missing and was not counted; run `seqbak check`");
        }
        Ok(Exit::failed_if(stats.damaged_paths > 0).or(selector.verdict(ui)))
    }
}
