mod policy;

use anyhow::Result;
use clap::Args;
use jiff::tz::TimeZone;
pub use policy::PolicyArgs;
use seqbak::internal::{
    Access, Filter, History, KeepReason, Lease, Reporter, Repository, SnapshotId, Time, Verdict,
    forget, plan_forget,
};
use serde_json::{Value, json};

use super::prune::PruneFlags;
use crate::cli::exit::{Exit, usage};
use crate::cli::format::{count, list, local_time, merged, snapshot_json, table};
use crate::cli::selector::{FilterArgs, Selector};
use crate::cli::series;
use crate::cli::session::Session;

#[derive(Args)]
// In restic's `forget`, -H is --keep-hourly.
#[command(mut_arg("host", |host| host.short(None)))]
pub struct ForgetArgs {
    /// The snapshots to remove, in place of a policy
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Show what would be removed, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// Then free the space, as `prune` does
    #[arg(long)]
    prune: bool,
    #[command(flatten)]
    prune_flags: PruneFlags,
    #[command(flatten)]
    policy: PolicyArgs,
    #[command(flatten)]
    filter: FilterArgs,
}

pub struct Forgotten {
    pub ids: Vec<SnapshotId>,
    pub json: Value,
    pub exit: Exit,
}

/// Without a lease it is a dry run.
fn remove(
    session: &Session,
    repository: &Repository,
    lease: Option<&Lease>,
    ids: Vec<SnapshotId>,
    kept: Vec<Value>,
) -> Result<Forgotten> {
    if let Some(lease) = lease {
        forget(repository, lease, &ids)?;
        session.metrics.gauge(
            "snapshots_removed",
            "Snapshots that retention removed.",
            ids.len() as u64,
        );
    }
    session.ui.report(format_args!(
        "{} {}",
        if lease.is_some() { "removed" } else { "would remove" },
        count(ids.len(), "snapshot")
    ))?;
    let json = json!({ "removed": ids.iter().map(SnapshotId::to_string).collect::<Value>(), "kept": kept, "dry_run": lease.is_none() });
    Ok(Forgotten { ids, json, exit: Exit::Done })
}

fn row(Verdict { saved, reasons }: &Verdict) -> [String; 5] {
    [
        if reasons.is_empty() { "remove" } else { "keep" }.into(),
        saved.id.short(),
        local_time(saved.time),
        list(&saved.tags),
        reasons.iter().map(KeepReason::to_string).collect::<Vec<_>>().join(", "),
    ]
}

pub fn apply_policy(
    session: &Session,
    repository: &Repository,
    lease: Option<&Lease>,
    filter: &Filter,
    args: &PolicyArgs,
) -> Result<Forgotten> {
    let ui = &session.ui;
    let mut history = History::load(repository)?;
    if history.matching(filter).next().is_none() && !filter.is_empty() {
        ui.warn(&history.explain_no_match(filter));
    }
    history.snapshots.retain(|saved| filter.matches(saved));
    // A zone that cannot be found would silently shift every day's border.
    let zone = TimeZone::try_system().or_else(|error| match session.environment.text("TZ") {
        Some(name) => Err(anyhow::anyhow!("cannot use the time zone TZ={name}: {error}")),
        None => Ok(TimeZone::UTC),
    })?;
    let groups =
        plan_forget(&history.snapshots, args.group_by.unwrap_or_default(), &args.policy(), &zone)?;
    for (key, verdicts) in &groups {
        ui.report(format_args!(
            "{key}\n{}\n",
            table(["", "ID", "Time", "Tags", "Why"], verdicts.iter().map(row))
        ))?;
    }
    let (removed, kept): (Vec<&Verdict>, Vec<&Verdict>) = groups
        .iter()
        .flat_map(|(_, verdicts)| verdicts)
        .partition(|verdict| verdict.reasons.is_empty());
    for Verdict { saved, .. } in
        kept.iter().filter(|verdict| verdict.saved.is_in_future(Time::now()))
    {
        ui.warn(&format!(
            "snapshot {} is dated in the future ({}), so it is kept; check the clock of {}",
            saved.id.short(),
            local_time(saved.time),
            saved.hostname
        ));
    }
    let kept = kept
        .iter()
        .map(|verdict| merged(snapshot_json(&verdict.saved), json!({ "reasons": verdict.reasons.iter().map(KeepReason::to_string).collect::<Value>() })))
        .collect();
    let forgotten = remove(
        session,
        repository,
        lease,
        removed.iter().map(|verdict| verdict.saved.id).collect(),
        kept,
    )?;
    history.unreadable.iter().for_each(|(_, error)| {
        ui.complain(&format!("{error}; it was left alone, so run `seqbak check`"))
    });
    Ok(Forgotten { exit: Exit::failed_if(!history.unreadable.is_empty()), ..forgotten })
}

impl ForgetArgs {
    /// The flags' policy or, if they give none, the profile's; and the snapshots that it applies to.
    fn rules<'a>(&'a self, session: &'a Session) -> Result<(Filter, &'a PolicyArgs)> {
        let chosen = session.chosen.as_ref();
        let filter = self.filter.filter();
        if !self.policy.policy().is_empty() {
            return Ok((series::limit_policy(chosen, filter)?, &self.policy));
        }
        match chosen {
            Some(chosen) if !chosen.profile.retention.policy().is_empty() => {
                let series = Some(series::for_own_policy(chosen)?);
                Ok((Filter { series, ..filter }, &chosen.profile.retention))
            }
            _ => usage("name the snapshots to forget, or give a policy such as --keep-daily 7"),
        }
    }

    fn named(&self, session: &Session, repository: &Repository) -> Result<Vec<SnapshotId>> {
        let mut selector = Selector::new(session, repository, &self.filter);
        let mut ids = Vec::new();
        for name in &self.snapshots {
            selector.require_certain(name, "forget")?;
            // By its id alone, so that an unreadable snapshot can be forgotten too.
            let id = if name == "latest" {
                selector.one(name)?.id
            } else {
                repository.resolve_snapshot(name)?
            };
            ids.extend((!ids.contains(&id)).then_some(id));
        }
        Ok(ids)
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        if !self.snapshots.is_empty() && !self.policy.policy().is_empty() {
            return usage("give either snapshots or a policy, not both");
        }
        let rules = self.snapshots.is_empty().then(|| self.rules(session)).transpose()?;
        let repository = &self.prune_flags.open(session)?;
        let lease = (!self.dry_run).then(|| repository.lease(Access::Editing)).transpose()?;
        let Forgotten { ids, mut json, mut exit } = match rules {
            Some((filter, args)) => {
                apply_policy(session, repository, lease.as_ref(), &filter, args)?
            }
            None => remove(
                session,
                repository,
                lease.as_ref(),
                self.named(session, repository)?,
                Vec::new(),
            )?,
        };
        drop(lease);
        if self.prune {
            let (pruned, prune_exit) =
                self.prune_flags.perform(session, repository, self.dry_run.then_some(&ids))?;
            (json["prune"], exit) = (pruned, exit.or(prune_exit));
        }
        session.ui.document(&json)?;
        Ok(exit)
    }
}
