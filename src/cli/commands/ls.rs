use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Body, Entry, Escaped, Reporter, Step, Text, TreeReader, Walk, components, join_names,
};

use crate::cli::exit::Exit;
use crate::cli::format::{entry_json, local_time, mode};
use crate::cli::selector::{FilterArgs, Selector, find_in};
use crate::cli::session::Session;
use crate::cli::ui::Listing;

#[derive(Args)]
pub struct LsArgs {
    /// An id, a unique prefix or `latest`; add :sub/folder to list what is inside that
    snapshot: OsString,
    /// Only these paths and the entries right inside them [default: everything]
    #[arg(value_name = "PATH")]
    paths: Vec<PathBuf>,
    /// Show mode, owner, size and time
    #[arg(short, long)]
    long: bool,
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
                entry.size(),
                local_time(entry.mtime),
                Escaped(path)
            )
        };
        listing.row(
            || if self.long { long() } else { Escaped(path).to_string() },
            || entry_json(path, entry),
        )
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let (repository, ui) = (session.open()?, &session.ui);
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (saved, top) = selector.inside(&self.snapshot)?;
        let (mut reader, mut damaged) = (TreeReader::new(&repository)?, false);
        let mut starts =
            Vec::from_iter(self.paths.is_empty().then(|| (Text::from("/"), top.clone())));
        for path in self.paths.iter().map(|path| join_names(components(&Text::from(&**path)))) {
            starts.push((path.clone(), find_in(&mut reader, &saved, &top, &path)?));
        }
        ui.listing(|listing| {
            for (path, start) in &starts {
                if path.len() > 1 {
                    self.row(listing, path, start)?;
                }
                let mut walk = Walk::new(start, path);
                while (path.len() == 1 || start.folder().is_some())
                    && let Some(step) = walk.next(&mut reader)?
                {
                    match step {
                        Step::Entry(entry) => {
                            self.row(listing, walk.path(), &entry)?;
                            entry
                                .folder()
                                .filter(|_| self.recursive || self.paths.is_empty())
                                .map_or(Ok(()), |content| walk.descend(content))?;
                        }
                        Step::Damaged(error) => {
                            ui.warn(&format!(
                                "entries of {} are lost: {error}",
                                Escaped(walk.path())
                            ));
                            damaged = true;
                        }
                        Step::Leave => {}
                    }
                }
            }
            Ok(())
        })?;
        Ok(Exit::failed_if(damaged).or(selector.verdict(ui)))
    }
}
