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
    /// Also show changes of mode, owner, time and extended attributes
    #[arg(long)]
    metadata: bool,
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

        session.ui.listing(|listing| {
            let mut printed = Ok(());
            let visit = |difference: Difference<'_>| {
                printed = self.print(listing, difference);
                // This only stops the comparison; the cause is in `printed`.
                if printed.is_ok() { Ok(()) } else { Err(Error::Interrupted) }
            };
            let compared = match &new {
                Some((_, new)) => diff(&mut TreeReader::new(&repository)?, &old, new, visit),
                None => diff_live(&repository, &snapshot, exclusions, visit),
            };
            printed?;
            Ok(compared?)
        })?;
        Ok(selector.verdict(&session.ui))
    }

    fn print(
        &self,
        listing: &mut Listing<'_>,
        Difference { kind, path, entry }: Difference<'_>,
    ) -> Result<()> {
        if kind == ChangeKind::Metadata && !self.metadata {
            return Ok(());
        }
        let slash = if entry.folder().is_some() { "/" } else { "" };
        listing.row(
            || format!("{} {}{slash}", change_sign(kind), Escaped(path)),
            || DifferenceJson { change: change_word(kind), entry: EntryJson::new(path, entry) },
        )
    }
}
