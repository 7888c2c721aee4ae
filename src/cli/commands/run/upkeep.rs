//! The steps of a run that follow the backup: retention, prune and check.

use anyhow::Result;
use seqbak::internal::{Filter, Repository};
use serde::Serialize;

use crate::cli::commands::check::{self, CheckJson};
use crate::cli::commands::forget::{ForgetJson, apply_policy};
use crate::cli::commands::prune::{PruneFlags, PruneJson, PruneMode};
use crate::cli::config::Check;
use crate::cli::exit::Exit;
use crate::cli::session::Session;

/// The documents of those steps that have run.
#[derive(Default, Serialize)]
pub(super) struct UpkeepJson {
    #[serde(skip_serializing_if = "Option::is_none")]
    forget: Option<ForgetJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prune: Option<PruneJson>,
    #[serde(skip_serializing_if = "Option::is_none")]
    check: Option<CheckJson>,
}

/// Does what the session's profile asks for. Its retention applies to the snapshots that match `own`.
pub(super) fn perform(
    session: &Session,
    repository: &Repository,
    own: Filter,
    dry_run: bool,
    json: &mut UpkeepJson,
) -> Result<Exit> {
    let profile = &session.profile;
    let mut exit = Exit::Done;
    let mut forgotten_ids = Vec::new();
    if !profile.retention.policy().is_empty() {
        let forgotten = apply_policy(session, repository, own, &profile.retention, dry_run)?;
        if dry_run && profile.hosts.is_empty() {
            session.ui.report("a real run also counts its new snapshot, and so may remove more");
        }
        forgotten_ids = forgotten.ids;
        json.forget = Some(forgotten.json);
        exit = forgotten.exit;
    }
    if profile.prune && exit != Exit::Failed {
        let mode =
            if dry_run { PruneMode::DryRun { forgotten: &forgotten_ids } } else { PruneMode::Real };
        let (document, pruned) = PruneFlags::default().perform(session, repository, mode)?;
        json.prune = Some(document);
        exit = exit.or(pruned);
    }
    let subset = match profile.check {
        None | Some(Check::Off) => return Ok(exit),
        Some(_) if dry_run => {
            session.ui.report("would check the repository");
            return Ok(exit);
        }
        Some(Check::Structure) => None,
        Some(Check::Read(subset)) => Some(subset),
    };
    let (document, checked) = check::perform(session, repository, subset)?;
    json.check = Some(document);
    Ok(exit.or(checked))
}
