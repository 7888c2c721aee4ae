//! `seqbak diff` compares two snapshots, or a snapshot and the disk.

use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    ChangeKind, Difference, Error, Escaped, Exclusions, TreeReader, diff, diff_live,
};
use serde::Serialize;

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::{ExcludeArgs, FilterArgs};
use crate::cli::output::Listing;
use crate::cli::output::format::{count, size, size_change};
use crate::cli::output::json::EntryJson;
use crate::cli::selector::{Selector, split};
use crate::cli::session::Session;

#[derive(Args)]
#[command(
    after_help = "Each line starts with + (added), - (removed), M (content), T (type) or U (metadata only)."
)]
pub struct DiffArgs {
    /// The older snapshot; add :sub/folder to compare what is inside that
    snapshot: OsString,
    /// The newer snapshot
    #[arg(required_unless_present = "live")]
    other: Option<OsString>,
    /// Compare with the snapshot's sources as they are now; give the backup's excludes again
    #[arg(long, conflicts_with = "other")]
    live: bool,
    /// Also show changes of mode, owner, time, flags and extended attributes
    #[arg(long)]
    metadata: bool,
    /// Show how the size of each file has changed, and the totals
    #[arg(long)]
    stat: bool,
    #[command(flatten)]
    filter: FilterArgs,
    #[command(flatten)]
    excludes: ExcludeArgs,
}

#[derive(Serialize)]
struct DifferenceJson {
    change: &'static str,
    #[serde(flatten)]
    entry: EntryJson,
    /// Only with `--stat`.
    #[serde(flatten)]
    sizes: Option<SizesJson>,
}

#[derive(Clone, Copy, Serialize)]
struct SizesJson {
    old_bytes: u64,
    new_bytes: u64,
}

/// The entries other than folders that have changed in one way.
#[derive(Clone, Copy, Default, Serialize)]
struct DiffTotals {
    files: u64,
    old_bytes: u64,
    new_bytes: u64,
}

#[derive(Default, Serialize)]
struct Totals {
    added: DiffTotals,
    removed: DiffTotals,
    modified: DiffTotals,
}

impl Totals {
    fn count(&mut self, difference: &Difference<'_>) {
        let is_folder = difference.entry.folder().is_some();
        let tally = match difference.kind {
            ChangeKind::Added if !is_folder => &mut self.added,
            ChangeKind::Removed if !is_folder => &mut self.removed,
            ChangeKind::Modified | ChangeKind::TypeChanged => &mut self.modified,
            _ => return,
        };
        tally.files += 1;
        tally.old_bytes = tally.old_bytes.saturating_add(difference.old_size);
        tally.new_bytes = tally.new_bytes.saturating_add(difference.new_size);
    }

    /// Such as `2 files added (+1.0 MiB), 1 file removed (-4 B); +1.0 MiB in all`.
    fn describe(&self) -> String {
        let mut parts = Vec::new();
        let mut old_bytes = 0u64;
        let mut new_bytes = 0u64;
        for (word, tally) in
            [("added", self.added), ("removed", self.removed), ("modified", self.modified)]
        {
            if tally.files > 0 {
                let change = size_change(tally.old_bytes, tally.new_bytes);
                parts.push(format!("{} {word} ({change})", count(tally.files, "file")));
            }
            old_bytes = old_bytes.saturating_add(tally.old_bytes);
            new_bytes = new_bytes.saturating_add(tally.new_bytes);
        }
        match parts.len() {
            0 => "no file has changed".to_owned(),
            1 => parts.concat(),
            _ => format!("{}; {} in all", parts.join(", "), size_change(old_bytes, new_bytes)),
        }
    }
}

fn change_sign(kind: ChangeKind) -> char {
    match kind {
        ChangeKind::Added => '+',
        ChangeKind::Removed => '-',
        ChangeKind::Modified => 'M',
        ChangeKind::TypeChanged => 'T',
        ChangeKind::Metadata => 'U',
    }
}

pub fn change_word(kind: ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Added => "added",
        ChangeKind::Removed => "removed",
        ChangeKind::Modified => "modified",
        ChangeKind::TypeChanged => "type",
        ChangeKind::Metadata => "metadata",
    }
}

impl DiffArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let mut exclusions = Exclusions::default();
        if self.live {
            let (_, sub_folder) = split(&self.snapshot);
            if !sub_folder.is_empty() {
                return usage("--live compares a whole snapshot; leave out the :sub/folder");
            }
            exclusions = self.excludes.exclusions(&session.profile, &session.environment)?;
        }
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (snapshot, old) = selector.inside(&self.snapshot)?;
        let new = self.other.as_ref().map(|other| selector.inside(other)).transpose()?;

        let compare = |listing: &mut Listing<'_>| -> Result<Totals> {
            let mut totals = Totals::default();
            let mut printed = Ok(());
            let visit = |difference: Difference<'_>| {
                totals.count(&difference);
                printed = self.print(listing, difference);
                // This only stops the comparison; the cause is in `printed`.
                if printed.is_ok() { Ok(()) } else { Err(Error::Interrupted) }
            };
            let compared = match &new {
                Some((_, new)) => diff(&mut TreeReader::new(&repository)?, &old, new, visit),
                None => diff_live(&repository, &snapshot, exclusions, visit),
            };
            printed?;
            compared?;
            Ok(totals)
        };
        let ui = &session.ui;
        if self.stat {
            let totals = ui.listing_with_totals("changes", compare)?;
            if !ui.json {
                ui.line(totals.describe())?;
            }
        } else {
            ui.listing(|listing| compare(listing).map(drop))?;
        }
        Ok(selector.verdict(ui))
    }

    fn print(&self, listing: &mut Listing<'_>, difference: Difference<'_>) -> Result<()> {
        let Difference { kind, path, entry, old_size, new_size } = difference;
        if kind == ChangeKind::Metadata && !self.metadata {
            return Ok(());
        }
        let text = || {
            let slash = if entry.folder().is_some() { "/" } else { "" };
            let sizes = if self.stat { size_columns(&difference) } else { String::new() };
            format!("{} {sizes}{}{slash}", change_sign(kind), Escaped(path))
        };
        listing.row(text, || DifferenceJson {
            change: change_word(kind),
            entry: EntryJson::new(path, entry),
            sizes: self.stat.then_some(SizesJson { old_bytes: old_size, new_bytes: new_size }),
        })
    }
}

/// The size that a file has now, and how that has changed.
fn size_columns(difference: &Difference<'_>) -> String {
    let Difference { kind, entry, old_size, new_size, .. } = *difference;
    let mut now = String::new();
    if entry.file().is_some() && kind != ChangeKind::Removed {
        now = size(new_size);
    }
    let change = if old_size == new_size { String::new() } else { size_change(old_size, new_size) };
    format!("{now:>10} {change:>11}  ")
}
