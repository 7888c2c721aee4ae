//! Saves what is good in damaged files and sets those files aside. Nothing is ever deleted.

mod salvage;

use foldhash::HashSet;

use super::check::{Affected, find_affected};
use super::inspect::{Flawed, inspect_packs, read_pack};
use crate::error::{Error, Result};
use crate::repo::{Access, PackId, Repository, WriteOptions};
use crate::snapshot::History;
use crate::store::{FileKind, StoreErrorKind};
use crate::time::Time;

#[derive(Debug, Default)]
pub struct RepairSummary {
    pub packs_read: usize,
    /// Why each file was set aside.
    pub set_aside: Vec<Error>,
    pub frames_saved: usize,
    /// How many of those files were snapshots.
    pub snapshots_lost: usize,
    /// The snapshots that still lack something.
    pub affected: Vec<Affected>,
}

/// Stores again the good chunks of `pack` that no sound pack has.
fn save_good_frames(
    repository: &Repository,
    pack: &Flawed,
    flawed: &HashSet<PackId>,
    write: WriteOptions,
) -> Result<usize> {
    let bytes = read_pack(repository, pack.id, pack.size)?;
    let mut seen = HashSet::default();
    let (frames, _) = repository.write(write, |writer| {
        salvage::salvage(repository, pack.id, &bytes, |kind, chunk| {
            let id = repository.keys.chunk_id(kind, chunk);
            let is_safe = repository
                .locate_all(&id)?
                .iter()
                .any(|copy| !flawed.contains(&copy.frame.pack.id));
            if is_safe || !seen.insert(id) { Ok(()) } else { writer.add_copy(kind, id, chunk) }
        })
    })?;
    Ok(frames)
}

pub fn repair(cached: &Repository, dry_run: bool) -> Result<RepairSummary> {
    let repository = &cached.without_cache();
    let lease = (!dry_run).then(|| repository.lease(Access::Exclusive)).transpose()?;
    let mut summary = RepairSummary::default();
    let mut set_aside = |kind: FileKind, name: String, cause: Error| -> Result<()> {
        if let Some(lease) = &lease {
            // The copies that we rely on must be durable.
            repository.store.settle()?;
            lease.confirm()?;
            // With the time, since a file that was put back may be set aside again.
            repository.store.set_aside(
                kind,
                &name,
                &format!("{}-{name}-{}", kind.folder(), Time::now().as_nanoseconds()),
            )?;
        }
        summary.set_aside.push(cause);
        Ok(())
    };

    let history = History::load(repository)?;
    repository.refresh()?;
    let packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
    let flawed = inspect_packs(repository, &packs)?;
    let flawed_ids: HashSet<PackId> = flawed.iter().map(|pack| pack.id).collect();
    let mut frames_saved = 0;
    for pack in &flawed {
        frames_saved += save_good_frames(
            repository,
            pack,
            &flawed_ids,
            WriteOptions { dry_run, ..WriteOptions::default() },
        )?;
        set_aside(FileKind::Pack, pack.id.to_string(), pack.cause.clone())?;
    }

    let snapshots = history
        .unreadable
        .iter()
        .map(|(id, error)| (FileKind::Snapshot, id.to_string(), error.clone()));
    let keys = repository
        .key_files()?
        .into_iter()
        .filter_map(|(id, key)| Some((FileKind::Key, id.to_string(), key.err()?)));
    for (kind, name, error) in snapshots.chain(keys) {
        // A file from a later version, or one that we may not read, is not damaged.
        if !matches!(error, Error::Damaged(_)) && !error.is_store(StoreErrorKind::Unreadable) {
            return Err(error);
        }
        set_aside(kind, name, error)?;
    }

    repository.refresh()?;
    let affected = find_affected(repository, &history.snapshots, &flawed)?;
    Ok(RepairSummary {
        packs_read: packs.len(),
        frames_saved,
        snapshots_lost: history.unreadable.len(),
        affected,
        ..summary
    })
}
