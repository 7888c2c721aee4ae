//! `seqbak du` shows what takes the space in a snapshot.

use std::ffi::OsString;

use anyhow::Result;
use clap::{Args, ValueEnum};
use seqbak::internal::{
    AnewFinder, ByteString, Compressed, Escaped, Order, Row, SnapshotFile, SpaceUsage, components,
    join_names, join_paths,
};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::bars::Bars;
use crate::cli::output::format::{count, local_time, size};
use crate::cli::output::json::NameField;
use crate::cli::output::{Listing, Ui};
use crate::cli::selector::{Selector, split};
use crate::cli::session::Session;

const BAR_WIDTH: usize = 10;

#[derive(Clone, Copy, ValueEnum)]
enum Sort {
    #[value(alias = "total")]
    Size,
    Stored,
    Added,
    Name,
}

#[derive(Args)]
#[command(after_help = "\
Stored is what an entry takes in the repository, and Added the part of that which no earlier snapshot \
has. Both are estimates. A chunk that the snapshot uses several times is divided equally among those uses.")]
pub struct DuArgs {
    /// An id, a unique prefix or `latest`; add :sub/folder to list that
    #[arg(default_value = "latest")]
    snapshot: OsString,
    /// How many levels to list; 0 gives only the total [default: 1]
    #[arg(short, long, value_name = "N")]
    depth: Option<usize>,
    /// What to sort by, and to draw as bars
    #[arg(short, long, value_enum, default_value = "size")]
    sort: Sort,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct UsageJson {
    #[serde(flatten)]
    path: NameField,
    #[serde(rename = "type")]
    kind: &'static str,
    total_bytes: u64,
    stored_bytes: u64,
    added_bytes: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    stored_anew: Option<&'static str>,
}

/// An entry, and where it is in the snapshot.
struct Placed {
    path: ByteString,
    row: Row,
}

/// A folder whose entries are being printed.
struct PrintedFolder {
    path: ByteString,
    unprinted: std::vec::IntoIter<Row>,
}

/// How the rows of one listing are shown.
struct Layout<'a> {
    order: Order,
    /// Only for the order by what was added.
    anew: Option<AnewFinder<'a>>,
    bars: Bars,
    /// The figure that fills a bar.
    whole: u64,
}

impl Layout<'_> {
    /// `label` names the entry in the text, and `path` in JSON.
    fn print(
        &mut self,
        listing: &mut Listing<'_>,
        path: &[u8],
        label: &str,
        row: &Row,
    ) -> Result<()> {
        let mut stored_anew = None;
        if let Some(finder) = &mut self.anew {
            stored_anew = finder.compression_of(path, row)?.map(Compressed::name);
        }
        let mark = stored_anew.map(|method| format!("  (stored anew: compressed by {method})"));
        let json = || UsageJson {
            path: NameField::new("path", path),
            kind: row.kind,
            total_bytes: row.sizes.total,
            stored_bytes: row.sizes.stored(),
            added_bytes: row.sizes.added(),
            stored_anew,
        };
        listing.row(|| self.line(label, row) + mark.as_deref().unwrap_or_default(), json)
    }

    fn line(&self, label: &str, row: &Row) -> String {
        let sizes = &row.sizes;
        let bar = self.bars.draw(self.order.figure(sizes), self.whole, BAR_WIDTH);
        let slash = if row.is_folder() && !label.ends_with('/') { "/" } else { "" };
        let figures = columns(&size(sizes.total), &size(sizes.stored()), &size(sizes.added()));
        format!("{figures}  {bar}  {label}{slash}")
    }
}

fn columns(total: &str, stored: &str, added: &str) -> String {
    format!("{total:>10}  {stored:>10}  {added:>10}")
}

/// Goes down for as long as a folder holds nothing but one other folder.
fn skip_lone_folders(usage: &mut SpaceUsage<'_>, mut top: Placed) -> Result<Placed> {
    while let [only] = &usage.list(&top.path, &top.row)?[..]
        && only.is_folder()
    {
        top = Placed { path: join_paths(&top.path, &only.name), row: only.clone() };
    }
    Ok(top)
}

fn print_heading(ui: &Ui, snapshot: &SnapshotFile) -> Result<()> {
    let time = local_time(snapshot.time);
    ui.line(format_args!("snapshot {} of {}, {time}\n", snapshot.id.short(), snapshot.hostname))?;
    ui.line(columns("Size", "Stored", "Added"))
}

/// Prints the entries below `top`, down to `depth` levels, each folder before its own.
fn print_entries(
    listing: &mut Listing<'_>,
    usage: &mut SpaceUsage<'_>,
    top: Placed,
    depth: usize,
    layout: &mut Layout<'_>,
) -> Result<()> {
    let order = layout.order;
    let mut open = |Placed { path, row }: Placed| -> Result<PrintedFolder> {
        let mut rows = usage.list(&path, &row)?;
        order.sort(&mut rows);
        Ok(PrintedFolder { path, unprinted: rows.into_iter() })
    };
    let mut folders = vec![open(top)?];
    while let Some(folder) = folders.last_mut() {
        let Some(row) = folder.unprinted.next() else {
            folders.pop();
            continue;
        };
        let path = join_paths(&folder.path, &row.name);
        let label = format!("{}{}", "  ".repeat(folders.len()), row.name);
        layout.print(listing, &path, &label, &row)?;
        if row.is_folder() && folders.len() < depth {
            folders.push(open(Placed { path, row })?);
        }
    }
    Ok(())
}

impl DuArgs {
    fn order(&self) -> Order {
        match self.sort {
            Sort::Size => Order::Size,
            Sort::Stored => Order::Stored,
            Sort::Added => Order::Added,
            Sort::Name => Order::Name,
        }
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        // A mistyped path is told of before the long work.
        let (snapshot, _) = selector.inside(&self.snapshot)?;
        let (_, given_path) = split(&self.snapshot);
        let mut usage =
            SpaceUsage::measure(&repository, &snapshot, &selector.history()?.snapshots)?;
        ui.end_progress();

        let path = join_names(components(&given_path));
        let mut top = Placed { row: usage.find(&path)?, path };
        if !ui.json && given_path.is_empty() && self.depth.is_none() {
            top = skip_lone_folders(&mut usage, top)?;
        }
        let order = self.order();
        let bars = Bars::new(&session.environment);
        let history = &selector.history()?.snapshots;
        let anew =
            (order == Order::Added).then(|| AnewFinder::new(&repository, &snapshot, history));
        let anew = anew.transpose()?;
        let mut layout = Layout { order, anew, bars, whole: order.figure(&top.row.sizes) };
        let depth = if top.row.is_folder() { self.depth.unwrap_or(1) } else { 0 };
        if !ui.json {
            print_heading(ui, &snapshot)?;
        }
        ui.listing(|listing| {
            if depth == 0 || !ui.json {
                layout.print(listing, &top.path, &Escaped(&top.path).to_string(), &top.row)?;
            }
            if depth > 0 {
                print_entries(listing, &mut usage, top, depth, &mut layout)?;
            }
            Ok(())
        })?;
        if !ui.json {
            ui.line("\nStored and Added are estimates. Added is what no earlier snapshot has.")?;
        }
        if usage.damaged_paths > 0 {
            let paths = count(usage.damaged_paths, "path");
            ui.complain(&format!(
                "data of {paths} is missing and was not counted; run `seqbak check`"
            ));
        }
        Ok(Exit::failed_if(usage.damaged_paths > 0).or(selector.verdict(ui)))
    }
}
