//! Keeps the parity files and the second copies in step with the files that they guard.

mod audit;

pub use audit::{Side, SmallFileFault, audit_small_files};

use super::{Subset, check};
use crate::error::{Error, Result, refused};
use crate::repo::{Access, Lease, PackId, Parity, Repository, SmallFile, sizes_by_pack};
use crate::runtime::{Phase, parallel};
use crate::store::{FileKind, ListedFile};

/// Each holds a whole pack.
const MOST_READERS: usize = 4;

/// How far the repository has the parity that its config asks for, by its listings alone.
#[derive(Default)]
pub struct Coverage {
    /// The packs, with their sizes, that have no parity file or one of the wrong size.
    bare_packs: Vec<(PackId, u64)>,
    /// The small files that have no copy.
    bare_files: Vec<SmallFile>,
    /// The parity files that belong to no pack.
    pub stray_parity: Vec<PackId>,
    /// The size of all parity files and copies.
    pub bytes: u64,
}

impl Coverage {
    pub fn of(repository: &Repository) -> Result<Self> {
        let packs = repository.list(FileKind::Pack)?;
        Self::among(repository, &packs, &repository.list(FileKind::Parity)?)
    }

    /// The same, where the packs and their parity have just been listed.
    pub(super) fn among(
        repository: &Repository,
        packs: &[ListedFile],
        parity_files: &[ListedFile],
    ) -> Result<Self> {
        let bytes = parity_files.iter().map(|file| file.size).sum();
        let mut coverage = Self { bytes, ..Self::default() };
        let mut parity_sizes = sizes_by_pack(parity_files);
        let Some(parity) = repository.config().parity else {
            coverage.stray_parity = parity_sizes.into_keys().collect();
            return Ok(coverage);
        };
        for (id, size) in sizes_by_pack(packs) {
            if parity_sizes.remove(&id) != Some(parity.file_size(size)) {
                coverage.bare_packs.push((id, size));
            }
        }
        coverage.stray_parity = parity_sizes.into_keys().collect();

        coverage.bare_files = repository.small_files().all()?;
        let mut copied = Vec::new();
        for file in repository.list(FileKind::Copy)? {
            copied.extend(SmallFile::with_copy_named(&file.name));
            coverage.bytes += file.size;
        }
        copied.sort();
        coverage.bare_files.retain(|file| copied.binary_search(file).is_err());
        Ok(coverage)
    }

    /// Makes it safe to act on while others back up and forget. Hold the lease that it may return
    /// until then.
    pub(super) fn allow_for_other_runs(
        &mut self,
        repository: &Repository,
    ) -> Result<Option<Lease>> {
        // A pack is written before its parity, but may have come after the listing of the packs.
        if !self.stray_parity.is_empty() && repository.config().parity.is_some() {
            let packs = repository.list_packs()?;
            self.stray_parity.retain(|id| !packs.contains_key(id));
        }
        if self.bare_files.is_empty() || repository.context.without_lease {
            return Ok(None);
        }
        // A copy that is added while its snapshot is being forgotten would stand for a lost one.
        let lease = match repository.lease(Access::Forgetting) {
            Err(Error::Locked(_)) => None,
            lease => Some(lease?),
        };
        let present = repository.small_files().all()?;
        self.bare_files.retain(|file| lease.is_some() && present.binary_search(file).is_ok());
        Ok(lease)
    }

    /// How many files lack their parity or their copy.
    pub fn unprotected_files(&self) -> usize {
        self.bare_packs.len() + self.bare_files.len()
    }
}

/// What giving files their parity has done.
#[derive(Debug, Default)]
pub struct Protected {
    /// How many parity files and copies were written.
    pub files: usize,
    /// Why some files could get none.
    pub damage: Vec<Error>,
}

/// Writes the parity files and the copies that are lacking, and those of the `faulty` packs again.
pub(super) fn protect(
    repository: &Repository,
    coverage: &Coverage,
    faulty: &[PackId],
) -> Result<Protected> {
    let mut packs = coverage.bare_packs.clone();
    if !faulty.is_empty() {
        packs.extend(repository.list_packs()?.into_iter().filter(|(id, _)| faulty.contains(id)));
    }
    packs.sort();
    packs.dedup();
    let reporter = &repository.context.reporter;
    if !packs.is_empty() {
        reporter.phase(Phase::WritingParity);
        reporter.expect(packs.iter().map(|(_, size)| size).sum());
    }
    let threads = repository.readers().min(MOST_READERS);
    let mut outcomes = parallel::map(threads, &packs, |&(id, size)| {
        let outcome = damage_of(protect_pack(repository, id, size));
        reporter.advance(size);
        outcome
    })?;
    outcomes.extend(parallel::map(threads, &coverage.bare_files, |&file| {
        damage_of(protect_small_file(repository, file))
    })?);
    let files = outcomes.iter().filter(|damage| damage.is_none()).count();
    Ok(Protected { files, damage: outcomes.into_iter().flatten().collect() })
}

/// Turns damage, which concerns one file only, into a value.
fn damage_of(result: Result<()>) -> Result<Option<Error>> {
    match result {
        Err(error) if error.is_damage() => Ok(Some(error)),
        result => result.map(|()| None),
    }
}

/// Parity of wrong bytes would be worse than none, since it would replace what may yet mend them.
fn protect_pack(repository: &Repository, id: PackId, size: u64) -> Result<()> {
    let reading = repository.reread(FileKind::Pack, &id.0, size)?;
    if reading.is_intact {
        return repository.write_parity(id, &reading.bytes).map(drop);
    }
    repository.suspects.note(id);
    let cause = Error::damaged("its content does not match its name, so it got no new parity");
    Err(cause.within(format_args!("pack {id}")))
}

fn protect_small_file(repository: &Repository, file: SmallFile) -> Result<()> {
    repository.context.cancel.check()?;
    repository.add_copy(file)
}

/// Removes the parity and the copies of files that are gone, or all of them if parity is off.
/// Returns how many files that was.
pub(super) fn delete_strays(
    repository: &Repository,
    lease: &Lease,
    coverage: &Coverage,
) -> Result<usize> {
    parallel::map(repository.deleters(), &coverage.stray_parity, |id| {
        repository.context.cancel.check()?;
        lease.confirm()?.delete(FileKind::Parity, &id.to_string())
    })?;
    Ok(coverage.stray_parity.len() + repository.small_files().delete_stray_copies(lease)?)
}

/// Whether anything would be lost without parity. Only reading all packs can tell.
fn is_relied_on(repository: &Repository) -> Result<bool> {
    if repository.config().parity.is_none() {
        return Ok(false);
    }
    let report = check(repository, Some(Subset::ALL))?;
    if !report.affected.is_empty() {
        let set_aside = repository.files_set_aside()?;
        for missing_pack in Coverage::of(repository)?.stray_parity {
            if repository.lost_pack_from_parity(missing_pack, &set_aside)?.is_some() {
                return Ok(true);
            }
        }
    }
    Ok(!report.mendable_files.is_empty())
}

/// Changes how much parity the repository keeps, for the files that it has too. After an
/// interruption, the same call goes on where that left off.
pub fn set_parity(repository: &Repository, parity: Option<Parity>) -> Result<Protected> {
    let lease = repository.lease(Access::Exclusive)?;
    repository.settle()?;
    if parity.is_none() && is_relied_on(repository)? {
        return refused("there is damage that parity can still mend, so run `seqbak repair` first");
    }
    repository.configure_parity(&lease, parity)?;
    let coverage = Coverage::of(repository)?;
    if parity.is_none() {
        delete_strays(repository, &lease, &coverage)?;
    }
    protect(repository, &coverage, &[])
}
