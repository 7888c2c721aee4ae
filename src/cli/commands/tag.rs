use anyhow::Result;
use clap::{ArgGroup, Args};
use seqbak::internal::{Access, TagEdit, retag};
use serde_json::json;

use crate::cli::args::tags;
use crate::cli::exit::Exit;
use crate::cli::format::count;
use crate::cli::selector::{FilterArgs, Selector};
use crate::cli::session::Session;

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

impl TagArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let edit = TagEdit {
            set: (!self.set.is_empty()).then(|| tags(&self.set)),
            add: tags(&self.add),
            remove: tags(&self.remove),
        };
        let (repository, ui) = (session.open()?, &session.ui);
        let lease = repository.lease(Access::Editing)?;
        let (mut selector, mut changed) =
            (Selector::new(session, &repository, &self.filter), Vec::new());
        for saved in selector.many(&self.snapshots)? {
            if let Some(id) = retag(&repository, &lease, &saved, &edit)? {
                ui.report(format_args!("snapshot {} is now {}", saved.id.short(), id.short()))?;
                changed.push(json!({ "old_id": saved.id.to_string(), "new_id": id.to_string() }));
            }
        }
        ui.report(format_args!("changed the tags of {}", count(changed.len(), "snapshot")))?;
        ui.document(&json!({ "changed": changed }))?;
        Ok(selector.verdict(ui))
    }
}
