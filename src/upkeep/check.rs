//! Finds damage, and names the snapshots and paths that it affects. It trusts the store alone.

use super::census::Census;
use super::inspect::{Flawed, inspect_packs};
use crate::error::{Error, Result};
use crate::random::SplitMix;
use crate::repo::{PackId, Repository, SnapshotId};
use crate::snapshot::{History, Saved};
use crate::text::Text;
use crate::time::Time;
use crate::typed::Amount;

/// For each snapshot, all affected paths are counted and this many are listed.
const LISTED_PATHS: usize = 1000;
/// How often to start again when a prune has moved things during the check.
const MOST_ROUNDS: usize = 5;

/// Which packs to read whole.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Subset {
    /// The n-th of t parts, from 1. The parts are disjoint and cover all packs.
    Part(u64, u64),
    /// A random choice.
    Sample(Amount),
}

impl Subset {
    pub const ALL: Self = Self::Part(1, 1);

    pub fn parse(text: &str) -> Result<Self, String> {
        let Some((part, parts)) = text.split_once('/') else {
            return match Amount::parse(text)? {
                _ if text.trim().bytes().all(|byte| byte.is_ascii_digit()) => {
                    Err(format!("{text:?} is ambiguous; write it like 2/7, 5% or 10G"))
                }
                amount if amount.of(1) == 0 => Err("a subset of nothing checks nothing".into()),
                amount => Ok(Self::Sample(amount)),
            };
        };
        match (part.trim().parse(), parts.trim().parse()) {
            (Ok(part @ 1..), Ok(parts)) if part <= parts => Ok(Self::Part(part, parts)),
            _ => Err(format!("{text:?} is not a part; write n/t, with n from 1 to t")),
        }
    }

    fn choose(self, mut packs: Vec<(PackId, u64)>) -> Vec<(PackId, u64)> {
        match self {
            Self::Part(part, parts) => packs.retain(|(id, _)| id.prefix() % parts == part - 1),
            Self::Sample(amount) => {
                let seed = Time::now().as_nanoseconds() as u64;
                packs.sort_by_key(|(id, _)| SplitMix(seed ^ id.prefix()).next_u64());
                let mut left = amount.of(packs.iter().map(|(_, size)| size).sum());
                packs.retain(|(_, size)| {
                    let wanted = left > 0;
                    left = left.saturating_sub(*size);
                    wanted
                });
            }
        }
        packs
    }
}

/// A snapshot that cannot be restored whole.
#[derive(Debug)]
pub struct Affected {
    pub id: SnapshotId,
    pub time: Time,
    pub count: u64,
    pub paths: Vec<(Text, Error)>,
}

#[derive(Debug, Default)]
pub struct CheckReport {
    pub snapshots: usize,
    pub packs: usize,
    pub packs_read: usize,
    pub bytes_read: u64,
    /// Files of the repository that are damaged.
    pub damaged_files: Vec<Error>,
    pub affected: Vec<Affected>,
}

impl CheckReport {
    pub fn is_sound(&self) -> bool {
        self.damaged_files.is_empty() && self.affected.is_empty()
    }
}

pub(super) fn find_affected(
    repository: &Repository,
    snapshots: &[Saved],
    flawed: &[Flawed],
) -> Result<Vec<Affected>> {
    let mut census = Census::new(repository)?;
    census.verdicts.extend(
        flawed
            .iter()
            .flat_map(|pack| pack.bad_frames.iter().map(|&key| (key, Err(pack.cause.clone())))),
    );
    let mut all = Vec::new();
    for saved in snapshots {
        let mut affected = Affected { id: saved.id, time: saved.time, count: 0, paths: Vec::new() };
        census.visit(&saved.root, |path, error| {
            affected.count += 1;
            affected
                .paths
                .extend((affected.paths.len() < LISTED_PATHS).then(|| (path.into(), error)));
            Ok(())
        })?;
        all.extend((affected.count > 0).then_some(affected));
    }
    Ok(all)
}

/// Those of `snapshots` whose chunks are not all in the index.
pub fn incomplete(repository: &Repository, snapshots: &[Saved]) -> Result<Vec<SnapshotId>> {
    let affected =
        if snapshots.is_empty() { Vec::new() } else { find_affected(repository, snapshots, &[])? };
    Ok(affected.iter().map(|affected| affected.id).collect())
}

pub fn check(cached: &Repository, read: Option<Subset>) -> Result<CheckReport> {
    let repository = &cached.without_cache();
    let chosen = read
        .map(|subset| {
            repository.list_packs().map(|packs| subset.choose(packs.into_iter().collect()))
        })
        .transpose()?
        .unwrap_or_default();
    let flawed = inspect_packs(repository, &chosen)?;
    let mut report = CheckReport {
        packs_read: chosen.len(),
        bytes_read: chosen.iter().map(|(_, size)| size).sum(),
        ..CheckReport::default()
    };

    for round in 1..=MOST_ROUNDS {
        let history = History::load(repository)?;
        repository.refresh()?;
        let packs = repository.packs()?;
        report.affected = find_affected(repository, &history.snapshots, &flawed)?;
        let mut unreadable: Vec<(PackId, Error)> =
            repository.unreadable_packs().into_iter().collect();
        unreadable.sort_by_key(|(id, _)| *id);
        (report.snapshots, report.packs) =
            (history.snapshots.len() + history.unreadable.len(), packs.len() + unreadable.len());
        unreadable.retain(|(id, _)| !flawed.iter().any(|pack| pack.id == *id));
        report.damaged_files = (flawed.iter().map(|pack| pack.cause.clone()))
            .chain(unreadable.into_iter().map(|(_, error)| error))
            .chain(history.unreadable.into_iter().map(|(_, error)| error))
            .chain(repository.key_files()?.into_iter().filter_map(|(_, key)| key.err()))
            .collect();

        // A check takes no lease, so what looks like damage may be the work of a prune.
        let same_snapshots = || {
            Ok::<_, Error>(repository.snapshot_ids()?)
                .map(|ids| report.affected.iter().all(|hit| ids.contains(&hit.id)))
        };
        if report.affected.is_empty()
            || repository.refresh().and_then(|_| repository.packs())? == packs && same_snapshots()?
        {
            break;
        }
        if round == MOST_ROUNDS {
            repository
                .context
                .reporter
                .warn("the repository kept changing; check it again when no prune is running");
        }
    }
    if let Some(cache) = &cached.cache {
        let listed = repository.list_packs()?;
        let damaged =
            flawed.iter().map(|pack| pack.id).chain(repository.unreadable_packs().into_keys());
        cache.update_suspects(damaged, |id| {
            !listed.contains_key(id) || chosen.iter().any(|(read, _)| read == id)
        });
    }
    Ok(report)
}
