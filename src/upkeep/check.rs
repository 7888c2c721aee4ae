//! Finds damage, and names the snapshots and paths that it affects. It trusts the store alone.

use std::collections::BTreeMap;

use foldhash::{HashMap, HashSet};

use super::parity::{Coverage, audit_small_files};
use super::rebuilds::Rebuilds;
use super::{Affected, Subset};
use crate::common::Time;
use crate::error::{Error, Result};
use crate::repo::{Cache, DamagedPack, DeltaScrutiny, PackId, ReadLog, Repository};
use crate::snapshot::History;

/// How often to start again when a prune has moved things during the check.
const MOST_ROUNDS: usize = 5;

/// How long ago the checks with this cache have read the packs.
#[derive(Clone, Copy, Debug)]
pub struct Rotation {
    /// When the pack was read whose last reading lies furthest back.
    pub oldest_read: Option<Time>,
    pub packs_never_read: usize,
}

/// What a check has read and found.
#[derive(Debug, Default)]
pub struct CheckReport {
    pub snapshots: usize,
    pub packs: usize,
    pub packs_read: usize,
    pub bytes_read: u64,
    /// Files of the repository that are damaged, and that no parity or copy makes up for.
    pub damaged_files: Vec<Error>,
    /// Damaged files that `repair` can put back as they were.
    pub mendable_files: Vec<Error>,
    /// How many files lack their parity or their copy. That is no damage.
    pub unprotected_files: usize,
    /// Whether some packs are gone and their parity is not. It has all of a very small pack.
    pub may_rebuild_packs: bool,
    pub affected: Affected,
    /// Known only after a check that was asked to read data.
    pub rotation: Option<Rotation>,
}

impl CheckReport {
    pub fn is_sound(&self) -> bool {
        self.damaged_files.is_empty() && self.mendable_files.is_empty() && self.affected.is_empty()
    }
}

/// The packs that a check has read whole.
#[derive(Default)]
struct Inspected {
    ids: HashSet<PackId>,
    bytes: u64,
    damaged_packs: Vec<DamagedPack>,
    with_faulty_parity: Vec<PackId>,
}

impl Inspected {
    /// Reads those of the listed packs that are `wanted` and have not been read yet. Returns
    /// whether there were any.
    fn read(
        &mut self,
        repository: &Repository,
        wanted: &HashSet<PackId>,
        scrutiny: DeltaScrutiny,
    ) -> Result<bool> {
        if wanted.is_subset(&self.ids) {
            return Ok(false);
        }
        let mut packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
        packs.retain(|(id, _)| wanted.contains(id) && !self.ids.contains(id));
        let inspection = repository.inspect_packs(&packs, scrutiny)?;
        self.damaged_packs.extend(inspection.damaged);
        self.with_faulty_parity.extend(inspection.with_faulty_parity);
        self.ids.extend(packs.iter().map(|(id, _)| id));
        self.bytes += packs.iter().map(|(_, size)| size).sum::<u64>();
        Ok(!packs.is_empty())
    }
}

/// Checks a repository, and reads `subset` of its packs whole. Packs in which any command has met
/// damage are always read, so each check reports them until they are repaired.
pub fn check(cached: &Repository, subset: Option<Subset>) -> Result<CheckReport> {
    let repository = &cached.without_cache();
    let suspects = &repository.suspects;
    suspects.reload();
    let mut wanted = suspects.all();
    wanted.extend(suspects.doubtful());
    let mut scrutiny = DeltaScrutiny::ApplyIfInDoubt;
    let mut read_log = None;
    if let Some(subset) = subset {
        let packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
        let pack_count = packs.len();
        let log_file = cached.cache.as_ref().map(Cache::read_log_path);
        let log = read_log.insert(ReadLog::load(log_file, packs.iter().map(|(id, _)| *id)));
        let chosen = subset.choose(packs, log);
        if chosen.len() == pack_count {
            scrutiny = DeltaScrutiny::ApplyAll;
        }
        wanted.extend(chosen.into_iter().map(|(id, _)| id));
    }
    let mut inspected = Inspected::default();
    inspected.read(repository, &wanted, scrutiny)?;

    let mut rebuilds = (scrutiny == DeltaScrutiny::ApplyAll).then(Rebuilds::default);
    let mut round = check_structure(repository, &inspected, &mut rebuilds)?;
    for number in 1.. {
        // The walk may have met damage, whose extent is known only once its pack is read.
        let has_read_more = inspected.read(repository, &suspects.all(), scrutiny)?;
        if !has_read_more && !may_be_the_work_of_a_prune(repository, &round)? {
            break;
        }
        round = check_structure(repository, &inspected, &mut rebuilds)?;
        if number == MOST_ROUNDS {
            let warning = "the repository kept changing; check it again when no prune is running";
            repository.context.reporter.warn(warning);
            break;
        }
    }
    repository.clear_suspects_that_are_gone()?;
    let mut report = round.report;
    if repository.config().parity.is_some() {
        check_parity(repository, &inspected, &mut report)?;
    }
    if let Some(log) = read_log {
        report.rotation = Some(log_reading(repository, log, &inspected));
    }
    Ok(report)
}

fn log_reading(repository: &Repository, mut log: ReadLog, inspected: &Inspected) -> Rotation {
    let now = Time::now();
    for id in &inspected.ids {
        log.note_read(*id, now);
    }
    if let Err(error) = log.save()
        && log.never_read() > 0
    {
        repository.context.reporter.note(&format!(
            "cannot remember which packs were read ({error}), so the next check may read the same"
        ));
    }
    Rotation { oldest_read: log.oldest_read(), packs_never_read: log.never_read() }
}

fn check_parity(
    repository: &Repository,
    inspected: &Inspected,
    report: &mut CheckReport,
) -> Result<()> {
    let mendable_packs = inspected.damaged_packs.iter().filter(|pack| pack.is_mendable());
    report.mendable_files.extend(mendable_packs.map(|pack| pack.cause.clone()));
    let faulty = |id| Error::damaged(format!("the parity of pack {id} is damaged"));
    report.mendable_files.extend(inspected.with_faulty_parity.iter().map(faulty));
    report
        .mendable_files
        .extend(audit_small_files(repository)?.into_iter().map(|fault| fault.cause));
    let coverage = Coverage::of(repository)?;
    report.unprotected_files = coverage.unprotected_files();
    report.may_rebuild_packs = !coverage.stray_parity.is_empty();
    Ok(())
}

/// A report, and the packs that were there when its walk began.
struct Round {
    report: CheckReport,
    packs: HashSet<PackId>,
}

fn usable_packs(repository: &Repository) -> Result<HashSet<PackId>> {
    repository.refresh()?;
    Ok(repository.packs()?.iter().map(|pack| pack.id).collect())
}

/// Reads the keys, snapshots, tables and trees, and sees that every chunk has a good frame. With
/// `rebuilds`, it also rebuilds the unpacked files.
fn check_structure(
    repository: &Repository,
    inspected: &Inspected,
    rebuilds: &mut Option<Rebuilds>,
) -> Result<Round> {
    let history = History::load(repository)?;
    let packs = usable_packs(repository)?;
    let bad_files = match rebuilds {
        Some(rebuilds) => rebuilds.find_bad_files(repository, &history.snapshots)?,
        None => HashMap::default(),
    };
    let affected =
        Affected::find(repository, &history.snapshots, &inspected.damaged_packs, bad_files)?;

    let unreadable = repository.unreadable_packs();
    let pack_count = packs.len() + unreadable.len();
    let mut damaged_packs: BTreeMap<PackId, Error> = unreadable.into_iter().collect();
    let beyond_mending = inspected.damaged_packs.iter().filter(|pack| !pack.is_mendable());
    damaged_packs.extend(beyond_mending.map(|pack| (pack.id, pack.cause.clone())));
    let mut damaged_files: Vec<Error> = damaged_packs.into_values().collect();
    damaged_files.extend(history.unreadable.iter().map(|(_, error)| error.clone()));
    damaged_files.extend(repository.stored_keys()?.into_iter().filter_map(|(_, key)| key.err()));

    let report = CheckReport {
        snapshots: history.snapshots.len() + history.unreadable.len(),
        packs: pack_count,
        packs_read: inspected.ids.len(),
        bytes_read: inspected.bytes,
        damaged_files,
        affected,
        ..CheckReport::default()
    };
    Ok(Round { report, packs })
}

/// A check takes no lease, so data may seem to be missing only because a prune has moved it.
fn may_be_the_work_of_a_prune(repository: &Repository, round: &Round) -> Result<bool> {
    let affected = &round.report.affected;
    if affected.is_empty() {
        return Ok(false);
    }
    if usable_packs(repository)? != round.packs {
        return Ok(true);
    }
    let ids = repository.snapshot_ids()?;
    Ok(affected.snapshots.iter().any(|snapshot| !ids.contains(&snapshot.id)))
}
