//! `seqbak status` shows how recent each job's last complete snapshot is.

mod limits;

use std::cmp::Reverse;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{
    CheckpointFile, Filter, GroupBy, History, LastComplete, Operation, Repository, SnapshotFile,
    Time, last_complete, parse_duration,
};
use serde::Serialize;

use self::limits::ChangeLimits;
use crate::cli::config::all_profiles;
use crate::cli::exit::{Exit, describe};
use crate::cli::flags::FilterArgs;
use crate::cli::output::checkpoints::{CheckpointJson, describe_progress};
use crate::cli::output::format::{age, count, list, size, size_change, table};
use crate::cli::output::json::SnapshotJson;
use crate::cli::selector::Selector;
use crate::cli::series::limit_latest;
use crate::cli::session::Session;
use crate::cli::values::parse_group_by;

#[derive(Args)]
#[command(after_help = "\
A job is each profile that has sources. Without any, or with --repo or --group-by, it is each host and \
set of paths in the repository.")]
pub struct StatusArgs {
    /// Exit with 1 if a job has no complete snapshot as recent as this, such as 36h
    #[arg(long, value_name = "TIME", value_parser = parse_duration)]
    max_age: Option<Duration>,
    #[command(flatten)]
    limits: ChangeLimits,
    /// What the snapshots of one job have in common, of host, paths and tags [default: host,paths]
    #[arg(long, value_name = "LIST", value_parser = parse_group_by)]
    group_by: Option<GroupBy>,
    #[command(flatten)]
    filter: FilterArgs,
}

/// What has been found of one job.
#[derive(Default)]
struct Job {
    name: String,
    profile: Option<String>,
    /// For the copies of a profile's snapshots, the profile that has them.
    copy_target: Option<String>,
    /// How much older the newest complete copy is than the newest complete original.
    lag_seconds: Option<u64>,
    last: Option<LastComplete>,
    /// How many partial snapshots have come since.
    later_partial: usize,
    /// The furthest that a backup has come which has not finished.
    checkpoint: Option<CheckpointFile>,
    /// Why its repository could not be read.
    error: Option<String>,
}

#[derive(Serialize)]
struct JobJson<'a> {
    name: &'a str,
    profile: Option<&'a str>,
    copy_target: Option<&'a str>,
    lag_seconds: Option<u64>,
    snapshot: Option<SnapshotJson>,
    age_seconds: Option<u64>,
    previous_total_bytes: Option<u64>,
    added_stored_bytes: Option<u64>,
    later_partial: usize,
    checkpoint: Option<CheckpointJson>,
    too_old: bool,
    has_shrunk_too_much: bool,
    has_added_too_much: bool,
    error: Option<&'a str>,
}

impl Job {
    /// `snapshots` are its own, the oldest first.
    fn new(repository: &Repository, name: String, snapshots: &[&SnapshotFile]) -> Result<Self> {
        let last = last_complete(repository, snapshots)?;
        let last_order = last.as_ref().map(|last| last.snapshot.order());
        let later = snapshots.iter().filter(|each| Some(each.order()) > last_order);
        let later_partial = later.filter(|each| each.is_partial()).count();
        Ok(Self { name, last, later_partial, ..Self::default() })
    }

    fn age_seconds(&self) -> Option<u64> {
        let time = self.last.as_ref()?.snapshot.time;
        Some(u64::try_from(Time::now().seconds.saturating_sub(time.seconds)).unwrap_or(0))
    }

    fn is_older_than(&self, max_age: Option<Duration>) -> bool {
        let Some(max_age) = max_age else { return false };
        self.age_seconds().is_none_or(|age| age > max_age.as_secs())
    }

    fn row(&self) -> [String; 6] {
        let mut name = self.name.clone();
        match self.lag_seconds {
            Some(0) => name += " (up to date)",
            Some(seconds) => name += &format!(" ({} behind)", age(seconds)),
            None => {}
        }
        if self.later_partial > 0 {
            name += &format!(" ({} since)", count(self.later_partial, "partial snapshot"));
        }
        let (Some(LastComplete { snapshot, growth }), Some(seconds)) =
            (&self.last, self.age_seconds())
        else {
            let word = if self.error.is_some() { "unknown" } else { "none" };
            return [word.into(), "-".into(), "-".into(), "-".into(), "-".into(), name];
        };
        let bytes = snapshot.totals.bytes;
        [
            snapshot.id.short(),
            age(seconds),
            size(bytes),
            growth.map_or("-".into(), |growth| size_change(growth.bytes_before, bytes)),
            growth.map_or("-".into(), |growth| size(growth.added_stored_bytes)),
            name,
        ]
    }

    fn json(&self, StatusArgs { max_age, limits, .. }: &StatusArgs) -> JobJson<'_> {
        let last = self.last.as_ref();
        let growth = last.and_then(|last| last.growth);
        JobJson {
            name: &self.name,
            profile: self.profile.as_deref(),
            copy_target: self.copy_target.as_deref(),
            lag_seconds: self.lag_seconds,
            snapshot: self.last.as_ref().map(|last| SnapshotJson::new(&last.snapshot)),
            age_seconds: self.age_seconds(),
            previous_total_bytes: growth.map(|growth| growth.bytes_before),
            added_stored_bytes: growth.map(|growth| growth.added_stored_bytes),
            later_partial: self.later_partial,
            checkpoint: self.checkpoint.as_ref().map(CheckpointJson::new),
            too_old: self.is_older_than(*max_age),
            has_shrunk_too_much: last.and_then(|last| limits.excess_shrinking(last)).is_some(),
            has_added_too_much: last.and_then(|last| limits.excess_addition(last)).is_some(),
            error: self.error.as_deref(),
        }
    }
}

/// The checkpoints of backups that match `filter`. One that has come further comes first.
fn unfinished_backups(selector: &mut Selector<'_>, filter: &Filter) -> Result<Vec<CheckpointFile>> {
    let mut checkpoints = selector.checkpoints(filter)?;
    checkpoints.retain(|checkpoint| checkpoint.operation == Operation::Backup);
    checkpoints.sort_by_key(|checkpoint| Reverse(checkpoint.bytes_done));
    Ok(checkpoints)
}

/// The job of copying to the profile `target` the snapshots of `original`, which match `filter`.
fn job_of_copy(session: &Session, original: &Job, target: &str, filter: &Filter) -> Job {
    let mut job = Job {
        name: format!("{}, copied to {target:?}", original.name),
        profile: original.profile.clone(),
        copy_target: Some(target.to_owned()),
        ..Job::default()
    };
    let load =
        || -> Result<History> { Ok(History::load(&session.of_copy_target(target)?.open()?)?) };
    match load() {
        Ok(history) => {
            let newest = history.matching(filter).rfind(|each| each.vouches_for_job(Time::now()));
            job.last = newest.map(|each| LastComplete { snapshot: each.clone(), growth: None });
        }
        Err(error) => job.error = Some(describe(&error)),
    }
    if let (Some(own), Some(copy)) = (&original.last, &job.last) {
        let lag = own.snapshot.time.as_nanoseconds() - copy.snapshot.time.as_nanoseconds();
        job.lag_seconds = Some(u64::try_from(lag).unwrap_or(0).div_ceil(1_000_000_000));
    }
    job
}

/// The jobs, and whether all snapshots could be read.
struct Found {
    jobs: Vec<Job>,
    /// Those of all jobs.
    snapshots: Vec<SnapshotFile>,
    exit: Exit,
}

/// A host, a set of tags or a profile that the command line names.
struct Asked {
    name: String,
    filter: Filter,
}

/// The hosts and tags of `filter`. Each is an alternative, so that any one would hide the lack of
/// another. Paths are not: a snapshot must have them all.
fn alternatives(filter: &Filter) -> Vec<Asked> {
    let mut asked = Vec::new();
    for host in &filter.hosts {
        let filter = Filter { hosts: vec![host.clone()], ..Filter::default() };
        asked.push(Asked { name: format!("host {host}"), filter });
    }
    for tags in &filter.tags {
        let filter = Filter { tags: vec![tags.clone()], ..Filter::default() };
        asked.push(Asked { name: format!("tags [{}]", list(&tags.0)), filter });
    }
    asked
}

impl StatusArgs {
    /// The names of the profiles to report on. There are none if the jobs are a repository's groups.
    fn profiles(&self, session: &Session) -> Result<Vec<String>> {
        let named = session.args.profile.clone().or(session.environment.text("SEQBAK_PROFILE"));
        if self.group_by.is_some() || session.args.names_repository() && named.is_none() {
            return Ok(Vec::new());
        }
        let mut profiles = all_profiles(&session.environment, session.args.config.clone())?;
        profiles.retain(|name, profile| {
            profile.has_sources() && named.as_ref().is_none_or(|named| named == name)
        });
        Ok(profiles.into_keys().collect())
    }

    fn find_groups(&self, session: &Session) -> Result<Found> {
        let session = &session.with_profile(session.args.profile.clone())?;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let snapshots = selector.many(&[])?;
        let group_by = self.group_by.unwrap_or_default();
        let checkpoints = unfinished_backups(&mut selector, &self.filter.filter())?;
        let mut groups = group_by.group(&snapshots);
        for checkpoint in &checkpoints {
            groups.entry(group_by.key(&checkpoint.snapshot)).or_default();
        }
        let mut jobs = Vec::new();
        for (key, group) in groups {
            let checkpoint = checkpoints.iter().find(|each| group_by.key(&each.snapshot) == key);
            let job = Job::new(&repository, key.to_string(), &group)?;
            jobs.push(Job { checkpoint: checkpoint.cloned(), ..job });
        }
        let mut found = Found { jobs, snapshots, exit: selector.verdict(&session.ui) };
        // The groups are those of the whole repository, and others' must not vouch for the profile.
        let filter = limit_latest(session.chosen.as_ref(), self.filter.filter());
        if let Some(series) = &filter.series {
            let name = format!("profile {:?}", series.own.profile);
            self.add_if_overdue(&mut found, Asked { name, filter });
        }
        Ok(found)
    }

    /// Adds a job for something that was asked about, if it is too old and no other job shows that.
    fn add_if_overdue(&self, found: &mut Found, Asked { name, filter }: Asked) {
        let now = Time::now();
        let own = found.snapshots.iter().filter(|each| filter.matches(each));
        let complete = own.filter(|each| each.vouches_for_job(now));
        let newest = complete.max_by_key(|each| each.order());
        let shows_it = |job: &Job| match (&job.last, newest) {
            (Some(last), Some(newest)) => last.snapshot.id == newest.id,
            _ => false,
        };
        let last = newest.map(|snapshot| LastComplete { snapshot: snapshot.clone(), growth: None });
        let job = Job { name, last, ..Job::default() };
        if job.is_older_than(self.max_age) && !found.jobs.iter().any(shows_it) {
            found.jobs.push(job);
        }
    }

    fn find_profile(&self, session: &Session, name: &str, is_alone: bool) -> Result<Found> {
        let session = &session.with_profile(Some(name.to_owned()))?;
        if !is_alone {
            session.refuse_redirection(name)?;
        }
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let filter = limit_latest(session.chosen.as_ref(), self.filter.filter());
        let checkpoint = unfinished_backups(&mut selector, &filter)?.into_iter().next();
        let snapshots: Vec<&SnapshotFile> = selector.history()?.matching(&filter).collect();
        let job = Job::new(&repository, format!("profile {name:?}"), &snapshots)?;
        let mut jobs = vec![Job { profile: Some(name.to_owned()), checkpoint, ..job }];
        for target in &session.profile.copy_to {
            jobs.push(job_of_copy(session, &jobs[0], target, &filter));
        }
        let snapshots = snapshots.into_iter().cloned().collect();
        Ok(Found { jobs, snapshots, exit: selector.verdict(&session.ui) })
    }

    /// One repository that cannot be read does not hide the others.
    fn find_profiles(&self, session: &Session, names: Vec<String>) -> Result<Found> {
        let mut all = Found { jobs: Vec::new(), snapshots: Vec::new(), exit: Exit::Done };
        let is_alone = names.len() == 1;
        for name in names {
            match self.find_profile(session, &name, is_alone) {
                Ok(Found { jobs, snapshots, exit }) => {
                    all.snapshots.extend(snapshots);
                    all.jobs.extend(jobs);
                    all.exit = all.exit.or(exit);
                }
                Err(error) if session.context.cancel.is_requested() => return Err(error),
                Err(error) => all.jobs.push(Job {
                    name: format!("profile {name:?}"),
                    profile: Some(name),
                    error: Some(describe(&error)),
                    ..Job::default()
                }),
            }
        }
        Ok(all)
    }

    /// What is wrong with a job, if anything is.
    fn problem(&self, job: &Job) -> Option<String> {
        match (&job.error, job.age_seconds()) {
            (Some(error), _) => Some(error.clone()),
            _ if !job.is_older_than(self.max_age) => {
                let last = job.last.as_ref()?;
                self.limits.excess_shrinking(last).or_else(|| self.limits.excess_addition(last))
            }
            (None, Some(seconds)) => {
                Some(format!("the last complete snapshot is {} old", age(seconds)))
            }
            (None, None) => Some("there is no complete snapshot".to_owned()),
        }
    }

    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let profiles = self.profiles(session)?;
        let mut found = if profiles.is_empty() {
            self.find_groups(session)?
        } else {
            self.find_profiles(session, profiles)?
        };
        for asked in alternatives(&self.filter.filter()) {
            self.add_if_overdue(&mut found, asked);
        }
        let Found { jobs, mut exit, .. } = found;
        ui.document(&jobs.iter().map(|job| job.json(self)).collect::<Vec<_>>());
        if jobs.is_empty() {
            ui.report("there are no snapshots");
        } else {
            let headings = ["Snapshot", ">Age", ">Size", ">Growth", ">Added", "Job"];
            ui.report(table(headings, jobs.iter().map(Job::row)));
        }
        for job in &jobs {
            if let Some(checkpoint) = &job.checkpoint {
                ui.report(format_args!("{}: {}", job.name, describe_progress(checkpoint)));
            }
        }
        if jobs.is_empty() && self.max_age.is_some() {
            ui.complain("there is no complete snapshot");
            exit = Exit::Failed;
        }
        for job in &jobs {
            if let Some(problem) = self.problem(job) {
                ui.complain(&format!("{}: {problem}", job.name));
                exit = Exit::Failed;
            }
        }
        Ok(exit)
    }
}
