use std::ffi::OsString;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Difference, Error, Escaped, Kind, TreeReader, diff, diff_live};
use serde_json::json;

use crate::cli::args::ExcludeArgs;
use crate::cli::exit::{Exit, usage};
use crate::cli::format::{entry_json, merged};
use crate::cli::selector::{FilterArgs, Selector, split};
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

/// The sign and the word for a kind of difference.
pub fn describe(kind: Kind) -> (char, &'static str) {
    match kind {
        Kind::Added => ('+', "added"),
        Kind::Removed => ('-', "removed"),
        Kind::Modified => ('M', "modified"),
        Kind::TypeChanged => ('T', "type"),
        Kind::Metadata => ('U', "metadata"),
    }
}

impl DiffArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        if self.live && !split(&self.snapshot).1.is_empty() {
            return usage("--live compares a whole snapshot; leave out the :sub/folder");
        }
        let exclusions = self
            .live
            .then(|| self.excludes.exclusions(&session.profile, &session.environment))
            .transpose()?;
        let (repository, ui) = (session.open()?, &session.ui);
        let mut selector = Selector::new(session, &repository, &self.filter);
        let (saved, old) = selector.inside(&self.snapshot)?;
        let new = self.other.as_ref().map(|other| selector.inside(other)).transpose()?;
        ui.listing(|listing| {
            let mut output = Ok(());
            let visit = |Difference { kind, path, entry }: Difference<'_>| {
                if kind != Kind::Metadata || self.metadata {
                    let (sign, word) = describe(kind);
                    let text = || {
                        format!(
                            "{sign} {}{}",
                            Escaped(path),
                            if entry.folder().is_some() { "/" } else { "" }
                        )
                    };
                    output = listing
                        .row(text, || merged(entry_json(path, entry), json!({ "change": word })));
                }
                // Only stops the comparison; the cause is in `output`.
                if output.is_ok() { Ok(()) } else { Err(Error::Interrupted) }
            };
            let compared = match &new {
                Some((_, new)) => diff(&mut TreeReader::new(&repository)?, &old, new, visit),
                None => diff_live(&repository, &saved, exclusions.unwrap_or_default(), visit),
            };
            output.and(compared.map_err(Into::into))
        })?;
        Ok(selector.verdict(ui))
    }
}
