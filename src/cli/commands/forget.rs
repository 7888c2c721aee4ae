//! `seqbak forget` removes snapshots, by id or by a policy.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    Arrivals, Filter, KeepReason, Reporter, Repository, Retained, Retention, SnapshotId, Verdict,
    forget, forget_by_policy,
};
use serde::Serialize;

use super::prune::{PruneFlags, PruneJson, PruneMode};
use crate::cli::config::PolicyArgs;
use crate::cli::exit::{Exit, usage};
use crate::cli::flags::FilterArgs;
use crate::cli::output::Ui;
use crate::cli::output::format::{count, list, local_time, table};
use crate::cli::output::json::SnapshotJson;
use crate::cli::selector::Selector;
use crate::cli::series;
use crate::cli::session::Session;

#[derive(Args)]
// In restic's `forget`, -H is --keep-hourly.
#[command(mut_arg("host", |host| host.short(None)))]
pub struct ForgetArgs {
    /// The snapshots or checkpoints to remove, in place of a policy
    #[arg(value_name = "SNAPSHOT")]
    snapshots: Vec<String>,
    /// Show what would be removed and freed, but change nothing
    #[arg(short = 'n', long)]
    dry_run: bool,
    /// For restic's scripts: each snapshot always takes one line
    #[arg(short, long)]
    compact: bool,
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

#[derive(Serialize)]
pub struct ForgetJson {
    removed: Vec<String>,
    kept: Vec<KeptJson>,
    dry_run: bool,
    /// Only after a dry run that could tell.
    #[serde(skip_serializing_if = "Option::is_none")]
    bytes_to_free: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    prune: Option<PruneJson>,
}

#[derive(Serialize)]
struct KeptJson {
    #[serde(flatten)]
    snapshot: SnapshotJson,
    reasons: Vec<String>,
}

/// What a forget has done, or would do.
pub struct Forgotten {
    pub ids: Vec<SnapshotId>,
    pub json: ForgetJson,
    pub exit: Exit,
}

/// Tells of the snapshots that have been removed, or would be.
fn report(session: &Session, ids: Vec<SnapshotId>, dry_run: bool) -> Forgotten {
    if !dry_run {
        session.metrics.gauge(
            "snapshots_removed",
            "Snapshots that retention removed.",
            ids.len() as u64,
        );
    }
    let verb = if dry_run { "would remove" } else { "removed" };
    session.ui.report(format_args!("{verb} {}", count(ids.len(), "snapshot")));
    let json = ForgetJson {
        removed: ids.iter().map(SnapshotId::to_string).collect(),
        kept: Vec::new(),
        dry_run,
        bytes_to_free: None,
        prune: None,
    };
    Forgotten { ids, json, exit: Exit::Done }
}

fn reasons(verdict: &Verdict) -> Vec<String> {
    verdict.reasons.iter().map(KeepReason::to_string).collect()
}

fn row(verdict: &Verdict) -> [String; 5] {
    let snapshot = &verdict.snapshot;
    let action = if verdict.is_kept() { "keep" } else { "remove" };
    [
        action.into(),
        snapshot.id.short(),
        local_time(snapshot.time),
        list(&snapshot.tags),
        reasons(verdict).join(", "),
    ]
}

/// The verdicts on one group. By the store's clock, they show when each snapshot arrived.
fn verdict_table(verdicts: &[Verdict], arrivals: Option<&Arrivals>) -> String {
    let Some(arrivals) = arrivals else {
        return table(["", "ID", "Time", "Tags", "Why"], verdicts.iter().map(row));
    };
    let row_with_arrival = |verdict| {
        let [action, id, time, tags, why] = row(verdict);
        let arrived = arrivals.of(verdict.snapshot.id).map_or("unknown".into(), local_time);
        [action, id, time, arrived, tags, why]
    };
    table(["", "ID", "Time", "Arrived", "Tags", "Why"], verdicts.iter().map(row_with_arrival))
}

fn warn_of_doubtful_dates<'a>(ui: &Ui, verdicts: impl Iterator<Item = &'a Verdict>) {
    let mut not_as_arrived = Vec::new();
    for Verdict { snapshot, reasons } in verdicts {
        match reasons.first() {
            Some(KeepReason::InFuture) => ui.warn(&format!(
                "snapshot {} is dated in the future ({}), so it is kept; check the clock of {}",
                snapshot.id.short(),
                local_time(snapshot.time),
                snapshot.hostname
            )),
            Some(KeepReason::DateDiffersFromArrival) => not_as_arrived.push(snapshot.id),
            _ => {}
        }
    }
    if let Some(example) = not_as_arrived.first() {
        ui.warn(&format!(
            "kept {} whose date is not when it arrived, such as {}; unless that comes from `tag`, \
             `rewrite`, `copy`, `import` or `repair`, a client has a wrong clock or is forging snapshots",
            count(not_as_arrived.len(), "snapshot"),
            example.short()
        ));
    }
}

pub fn retention_of(session: &Session, filter: Filter, args: &PolicyArgs) -> Result<Retention> {
    Ok(Retention {
        policy: args.policy(),
        filter,
        group_by: args.group_by.unwrap_or_default(),
        clock: args.clock,
        zone: session.time_zone()?,
    })
}

/// Applies a policy to the snapshots that match `filter`.
pub fn apply_policy(
    session: &Session,
    repository: &Repository,
    filter: Filter,
    args: &PolicyArgs,
    dry_run: bool,
) -> Result<Forgotten> {
    let ui = &session.ui;
    let retention = retention_of(session, filter, args)?;
    let Retained { groups, removed, arrivals, unreadable } =
        forget_by_policy(repository, &retention, dry_run)?;
    for (key, verdicts) in &groups {
        ui.report(format_args!("{key}\n{}\n", verdict_table(verdicts, arrivals.as_ref())));
    }
    warn_of_doubtful_dates(ui, groups.iter().flat_map(|(_, verdicts)| verdicts));

    let mut forgotten = report(session, removed, dry_run);
    for verdict in groups.iter().flat_map(|(_, verdicts)| verdicts).filter(|it| it.is_kept()) {
        let snapshot = SnapshotJson::new(&verdict.snapshot);
        forgotten.json.kept.push(KeptJson { snapshot, reasons: reasons(verdict) });
    }
    for error in &unreadable {
        ui.complain(&format!("{error}; it was left alone, so run `seqbak check`"));
        forgotten.exit = Exit::Failed;
    }
    Ok(forgotten)
}

impl ForgetArgs {
    /// The flags' policy or, if they give none, the profile's; and the snapshots that it applies to.
    fn rules(&self, session: &Session) -> Result<(Filter, PolicyArgs)> {
        let chosen = session.chosen.as_ref();
        let filter = self.filter.filter();
        // Whether clients are trusted does not depend on where the policy comes from.
        let clock = self.policy.clock.or(session.profile.retention.clock);
        let with_clock = |args: &PolicyArgs| {
            let mut args = args.clone();
            args.clock = clock;
            args
        };
        if !self.policy.policy().is_empty() {
            return Ok((series::limit_policy(chosen, filter)?, with_clock(&self.policy)));
        }
        match chosen {
            Some(chosen) if !chosen.profile.retention.policy().is_empty() => {
                Ok((series::for_own_policy(chosen, filter)?, with_clock(&chosen.profile.retention)))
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
                repository.resolve(name)?.id()
            };
            if !ids.contains(&id) {
                ids.push(id);
            }
        }
        Ok(ids)
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        if !self.snapshots.is_empty() && !self.policy.policy().is_empty() {
            return usage("give either snapshots or a policy, not both");
        }
        let rules = if self.snapshots.is_empty() { Some(self.rules(session)?) } else { None };
        let repository = &self.prune_flags.open(session)?;
        let Forgotten { ids, mut json, mut exit } = match rules {
            Some((filter, args)) => apply_policy(session, repository, filter, &args, self.dry_run)?,
            None => {
                let ids = forget(repository, self.dry_run, || self.named(session, repository))?;
                report(session, ids, self.dry_run)
            }
        };

        if self.prune {
            let mode =
                if self.dry_run { PruneMode::DryRun { forgotten: &ids } } else { PruneMode::Real };
            let (pruned, prune_exit) = self.prune_flags.perform(session, repository, mode)?;
            json.bytes_to_free = self.dry_run.then_some(pruned.bytes_freed);
            json.prune = Some(pruned);
            exit = exit.or(prune_exit);
        } else if self.dry_run && !ids.is_empty() {
            json.bytes_to_free = self.prune_flags.forecast(session, repository, &ids)?;
        }
        session.ui.document(&json);
        Ok(exit)
    }
}
