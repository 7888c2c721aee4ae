//! The text of `stats`: the snapshots, the growth over time, and the steps of saving.

use seqbak::internal::SnapshotStats;

use super::StatsJson;
use crate::cli::output::bars::Bars;
use crate::cli::output::format::{count, list, local_time, share_saved, size, table};

const LISTED_SNAPSHOTS: usize = 10;
const MOST_GROWTH_ROWS: usize = 12;
const GROWTH_WIDTH: usize = 24;
const STEP_WIDTH: usize = 20;

/// All that the text is made from.
pub(super) struct Page<'a> {
    pub totals: &'a StatsJson,
    /// The oldest first.
    pub snapshots: &'a [SnapshotStats],
    pub is_whole_repository: bool,
    pub lists_all: bool,
    pub bars: Bars,
}

/// The size after one way of saving.
struct Saving {
    name: &'static str,
    bytes: u64,
    remark: String,
}

impl Page<'_> {
    pub fn render(&self) -> String {
        let mut parts = Vec::new();
        if !self.snapshots.is_empty() {
            parts.push(self.snapshot_table());
        }
        if self.snapshots.len() > 1 {
            parts.push(self.growth());
        }
        parts.push(self.savings());
        parts.join("\n\n")
    }

    fn snapshot_table(&self) -> String {
        let unlisted =
            if self.lists_all { 0 } else { self.snapshots.len().saturating_sub(LISTED_SNAPSHOTS) };
        let listed = &self.snapshots[unlisted..];
        let rows = listed.iter().map(|stats| {
            let snapshot = &stats.snapshot;
            let rough_mark = if stats.exclusive_is_rough { "~" } else { "" };
            [
                snapshot.id.short(),
                local_time(snapshot.time),
                snapshot.hostname.to_string(),
                size(snapshot.totals.bytes),
                size(stats.added_stored_bytes),
                format!("{rough_mark}{}", size(stats.exclusive_bytes)),
                list(snapshot.paths()),
            ]
        });
        let mut lines =
            vec![table(["ID", "Time", "Host", ">Size", ">Added", ">Exclusive", "Paths"], rows)];
        if unlisted > 0 {
            lines.push(format!("and {}, which --all lists", count(unlisted, "earlier snapshot")));
        }
        let beyond = if self.is_whole_repository {
            "all earlier snapshots"
        } else {
            "the earlier ones of those chosen; others do not count"
        };
        lines.push(format!("\nAdded: about what it takes beyond {beyond}."));
        lines.push("Exclusive: about what forgetting it alone would free.".to_owned());
        if listed.iter().any(|stats| stats.exclusive_is_rough) {
            lines.push(
                "~: a rough figure, since the deltas of other snapshots are based on it."
                    .to_owned(),
            );
        }
        lines.join("\n")
    }

    /// Each row has equally many snapshots, so that thinned-out years take no more room than days.
    fn growth(&self) -> String {
        let per_row = self.snapshots.len().div_ceil(MOST_GROWTH_ROWS);
        let mut rows = Vec::new();
        let mut before = 0;
        for group in self.snapshots.chunks(per_row) {
            let added: u64 = group.iter().map(|stats| stats.added_stored_bytes).sum();
            rows.push([
                local_time(group[group.len() - 1].snapshot.time),
                group.len().to_string(),
                size(added),
                size(before + added),
                self.bars.draw_on_top(before, added, self.totals.used_bytes, GROWTH_WIDTH),
            ]);
            before += added;
        }
        table(["Growth until", ">Snapshots", ">Added", ">Total", ""], rows)
    }

    fn steps(&self) -> Vec<Saving> {
        let totals = self.totals;
        let remark = format!("in {}", count(totals.snapshots, "snapshot"));
        let mut steps = vec![Saving { name: "files", bytes: totals.total_bytes, remark }];
        if totals.unpacked_bytes != totals.total_bytes {
            let saved = totals.bytes_saved_by_unpacking;
            let verb = if saved < 0 { "cost" } else { "saved" };
            let remark =
                format!("in the end, about {} {verb} by unpacking", size(saved.unsigned_abs()));
            steps.push(Saving { name: "unpacked", bytes: totals.unpacked_bytes, remark });
        }
        let mut add = |name, bytes, means: &str| {
            let before = steps[steps.len() - 1].bytes;
            let remark = format!("{} by {means}", share_saved(bytes, before));
            steps.push(Saving { name, bytes, remark });
        };
        add("deduplicated", totals.unique_bytes, "deduplication");
        if totals.bytes_after_deltas != totals.unique_bytes {
            add("with deltas", totals.bytes_after_deltas, "deltas");
        }
        add("compressed", totals.used_bytes, "compression");
        if self.is_whole_repository {
            let remark = format!("{} in all", share_saved(totals.stored_bytes, totals.total_bytes));
            steps.push(Saving { name: "repository", bytes: totals.stored_bytes, remark });
        }
        steps
    }

    fn savings(&self) -> String {
        let totals = self.totals;
        let steps = self.steps();
        let largest = steps.iter().map(|step| step.bytes).max().unwrap_or(0);
        let mut lines = Vec::new();
        for Saving { name, bytes, remark } in steps {
            let bar = self.bars.draw(bytes, largest, STEP_WIDTH);
            lines.push(format!("{name:<12}  {:>10}  {bar}  {remark}", size(bytes)));
        }
        if !self.is_whole_repository {
            let in_all = share_saved(totals.used_bytes, totals.total_bytes);
            let repository = size(totals.stored_bytes);
            lines.push(format!("{in_all} in all; the whole repository takes {repository}"));
        }
        if totals.chunks > 0 {
            let chunks = count(totals.chunks, "chunk");
            lines.push(format!("{chunks} of mean size {}", size(totals.mean_chunk_size)));
        }
        lines.join("\n")
    }
}
