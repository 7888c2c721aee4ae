//! Copies a profile's snapshots to the profiles in its `copy-to`, and does their upkeep.

use anyhow::{Result, bail};
use seqbak::internal::{Error, Filter, History, Repository, SnapshotFile, release_large_blocks};
use serde::Serialize;

use super::upkeep::{self, UpkeepJson};
use crate::cli::commands::copy::{self, CopyJson};
use crate::cli::commands::forget::retention_of;
use crate::cli::exit::{Exit, describe};
use crate::cli::flags::{StoringArgs, UnpackArgs};
use crate::cli::output::format::count;
use crate::cli::session::Session;

/// What has become of one target.
#[derive(Default, Serialize)]
pub(super) struct TargetJson {
    pub profile: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub error: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    copy: Option<CopyJson>,
    #[serde(flatten)]
    upkeep: UpkeepJson,
}

/// What goes to each target.
pub(super) struct Originals<'a> {
    pub repository: &'a Repository,
    pub own: &'a Filter,
    pub dry_run: bool,
}

impl Originals<'_> {
    /// Goes through all targets, whatever becomes of each. Only an interruption is an error.
    pub fn copy_to_all(&self, session: &Session) -> Result<Vec<TargetJson>> {
        let mut targets = Vec::new();
        for name in &session.profile.copy_to {
            session.ui.report(format_args!("copy to {name:?}:"));
            let mut json = TargetJson { profile: name.clone(), ..TargetJson::default() };
            let copied =
                session.of_copy_target(name).and_then(|target| self.copy_to(&target, &mut json));
            session.context.cancel.check().map_err(Error::from)?;
            json.error = copied.err().map(|error| describe(&error));
            targets.push(json);
        }
        Ok(targets)
    }

    fn copy_to(&self, target: &Session, json: &mut TargetJson) -> Result<()> {
        release_large_blocks();
        let to = target.open()?;
        // Its retention would then remove the originals.
        if !self.dry_run && to.shares_files_with(self.repository)? {
            bail!("{} is the very repository that is to be copied", to.name);
        }
        let snapshots = self.worth_copying(target, &to)?;
        let unpack = UnpackArgs::default().patterns(&target.profile)?;
        if self.dry_run {
            unpack.check_format(&to)?;
            let snapshots = count(snapshots.len(), "snapshot");
            target
                .ui
                .report(format_args!("would copy what it lacks of {snapshots}, and the new one"));
        } else {
            let write = StoringArgs::default().write_options(target);
            let (document, exit) =
                copy::perform(&target.ui, self.repository, &snapshots, &to, write, &unpack)?;
            json.copy = Some(document);
            if exit != Exit::Done {
                bail!("some snapshots are damaged, and were not copied");
            }
        }
        match upkeep::perform(target, &to, self.own.clone(), self.dry_run, &mut json.upkeep)? {
            Exit::Done => Ok(()),
            _ => bail!("its repository is damaged"),
        }
    }

    fn worth_copying(&self, target: &Session, to: &Repository) -> Result<Vec<SnapshotFile>> {
        let offered = History::load(self.repository)?.matching(self.own).cloned().collect();
        let retention = retention_of(target, self.own.clone(), &target.profile.retention)?;
        Ok(retention.worth_copying(offered, &History::load(to)?.snapshots)?)
    }
}
