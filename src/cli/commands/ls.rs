//! `seqbak ls` lists the files in a snapshot.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::{ArgAction, Args};
use seqbak::internal::{
    Body, ByteString, Entry, Escaped, Reporter, TreeReader, Walk, WalkEvent, components, join_names,
};

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::format::{local_time, mode, size};
use crate::cli::output::json::EntryJson;
use crate::cli::output::{Listing, Ui};
use crate::cli::selector::{Selector, find_in};
use crate::cli::session::Session;

#[derive(Args)]
// As in restic, -h is for sizes. Without a snapshot it still asks for help.
#[command(disable_help_flag = true)]
pub struct LsArgs {
    /// An id, a unique prefix or `latest`; add :sub/folder to list what is inside that
    snapshot: OsString,
    /// Only these paths and the entries right inside them [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Show mode, owner, size and time
    #[arg(short, long)]
    long: bool,
    /// With -l, show sizes in KiB, MiB and so on
    #[arg(short, long)]
    human_readable: bool,
    /// Print help
    #[arg(long, action = ArgAction::HelpShort)]
    help: Option<bool>,
    /// List all that is below the paths
    #[arg(short = 'R', long)]
    recursive: bool,
    #[command(flatten)]
    filter: FilterArgs,
}

impl LsArgs {
    fn row(&self, listing: &mut Listing<'_>, path: &[u8], entry: &Entry) -> Result<()> {
        let long = || {
            let target = if let Body::Symlink(target) = &entry.body {
                format!(" -> {target}")
            } else {
                String::new()
            };
            format!(
                "{} {:>5} {:>5} {:>12} {} {}{target}",
                mode(entry),
                entry.uid,
                entry.gid,
                if self.human_readable { size(entry.size()) } else { entry.size().to_string() },
                local_time(entry.mtime),
                Escaped(path)
            )
        };
        listing.row(
            || if self.long { long() } else { Escaped(path).to_string() },
            || EntryJson::new(path, entry),
        )
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (snapshot, top) = selector.inside(&self.snapshot)?;
        let mut trees = TreeReader::new(&repository)?;
        // All paths are found before anything is printed.
        let mut starts = Vec::new();
        for path in &self.paths {
            let path = join_names(components(&ByteString::from(&**path)));
            let entry = find_in(&mut trees, &snapshot, &top, &path)?;
            starts.push((path, entry));
        }
        if starts.is_empty() {
            starts.push(("/".into(), top));
        }

        let mut is_whole = true;
        ui.listing(|listing| {
            for (path, entry) in &starts {
                let is_top = path[..] == *b"/";
                if !is_top {
                    self.row(listing, path, entry)?;
                }
                if is_top || entry.folder().is_some() {
                    is_whole &=
                        self.list_inside(ui, listing, &mut trees, Walk::new(entry, path))?;
                }
            }
            Ok(())
        })?;
        Ok(Exit::failed_if(!is_whole).or(selector.verdict(ui)))
    }

    /// Lists what a walk finds. Returns false if some entries are lost.
    fn list_inside(
        &self,
        ui: &Ui,
        listing: &mut Listing<'_>,
        trees: &mut TreeReader<'_>,
        mut walk: Walk,
    ) -> Result<bool> {
        let is_recursive = self.recursive || self.paths.is_empty();
        let mut is_whole = true;
        while let Some(step) = walk.next(trees)? {
            match step {
                WalkEvent::Entry(entry) => {
                    self.row(listing, walk.path(), &entry)?;
                    if is_recursive && let Some(content) = entry.folder() {
                        walk.descend(content)?;
                    }
                }
                WalkEvent::Damaged(error) => {
                    ui.warn(&format!("entries of {} are lost: {error}", Escaped(walk.path())));
                    is_whole = false;
                }
                WalkEvent::Leave => {}
            }
        }
        Ok(is_whole)
    }
}
