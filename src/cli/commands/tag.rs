//! `seqbak tag` changes the tags of snapshots.

use anyhow::Result;
use clap::{ArgGroup, Args};
use seqbak::internal::{TagEdit, retag};
use serde::Serialize;

use crate::cli::exit::Exit;
use crate::cli::flags::FilterArgs;
use crate::cli::output::format::count;
use crate::cli::selector::Selector;
use crate::cli::session::Session;
use crate::cli::values::tags;

#[derive(Args)]
#[command(group(ArgGroup::new("edit").required(true).multiple(true)), after_help = "A snapshot whose tags change gets a new id.")]
pub struct TagArgs {
    /// The snapshots to change [default: all that match]
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Add tags
    #[arg(long, value_name = "TAG[,TAG]", group = "edit")]
    add: Vec<String>,
    /// Remove tags
    #[arg(long, value_name = "TAG[,TAG]", group = "edit")]
    remove: Vec<String>,
    /// Replace all tags; '' leaves none
    #[arg(long, value_name = "TAG[,TAG]", group = "edit", conflicts_with_all = ["add", "remove"])]
    set: Vec<String>,
    #[command(flatten)]
    filter: FilterArgs,
}

#[derive(Serialize)]
struct TagJson {
    changed: Vec<RetaggedJson>,
}

#[derive(Serialize)]
struct RetaggedJson {
    old_id: String,
    new_id: String,
}

impl TagArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let edit = TagEdit {
            set: (!self.set.is_empty()).then(|| tags(&self.set)),
            add: tags(&self.add),
            remove: tags(&self.remove),
        };
        let repository = session.open()?;
        let ui = &session.ui;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let mut changed = Vec::new();
        retag(
            &repository,
            &edit,
            || selector.many(&self.snapshots),
            |old, new| {
                changed.push(RetaggedJson { old_id: old.to_string(), new_id: new.to_string() });
                ui.report(format_args!("snapshot {} is now {}", old.short(), new.short()));
            },
        )?;
        ui.report(format_args!("changed the tags of {}", count(changed.len(), "snapshot")));
        ui.document(&TagJson { changed });
        Ok(selector.verdict(ui))
    }
}
