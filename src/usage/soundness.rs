//! Tells whether a tree has all its chunks, in packs where no damage has been seen.

use foldhash::HashSet;

use super::{Scrutiny, UsageScan};
use crate::error::Result;
use crate::repo::{DeltaScrutiny, PackId, Repository, SnapshotId};
use crate::snapshot::{Entry, SnapshotFile};

/// Tells of each tree whether it needs a chunk that is missing, or is only in suspect packs.
pub struct SoundnessCheck<'a>(UsageScan<'a>);

impl<'a> SoundnessCheck<'a> {
    pub fn new(repository: &'a Repository) -> Result<Self> {
        Ok(Self(UsageScan::new(repository, Scrutiny::AvoidSuspects)?))
    }

    pub fn is_sound(&mut self, root: &Entry) -> Result<bool> {
        let mut is_sound = true;
        self.0.visit(root, |_, _| {
            is_sound = false;
            Ok(())
        })?;
        Ok(is_sound)
    }
}

/// Those of `snapshots` that have all their chunks, and none only in a suspect pack.
pub fn sound_snapshots(
    repository: &Repository,
    snapshots: &[&SnapshotFile],
) -> Result<HashSet<SnapshotId>> {
    loop {
        let suspects = repository.suspects.all();
        let mut sound = HashSet::default();
        let mut in_doubt = Vec::new();
        for snapshot in snapshots {
            if repository.is_whole(snapshot.id)? {
                sound.insert(snapshot.id);
            } else {
                in_doubt.push(snapshot);
            }
        }
        if !in_doubt.is_empty() {
            let mut check = SoundnessCheck::new(repository)?;
            for snapshot in in_doubt {
                if check.is_sound(&snapshot.root)? {
                    sound.insert(snapshot.id);
                }
            }
        }
        // The walk itself may have met more damage.
        if repository.suspects.all().is_subset(&suspects) {
            return Ok(sound);
        }
    }
}

/// Whether a tree needs none of the damaged frames of the suspect packs, which are read to find out.
/// This is for input that cannot be read again.
pub fn is_whole_despite_damage(repository: &Repository, root: &Entry) -> Result<bool> {
    let suspects = repository.suspects.all();
    let mut packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
    packs.retain(|(id, _)| suspects.contains(id));
    let mut damaged_packs =
        repository.inspect_packs(&packs, DeltaScrutiny::ApplyIfInDoubt)?.damaged;
    damaged_packs.retain(|pack| !pack.is_mendable());
    // Such a pack may have lost its table, without which no other host finds its chunks.
    if damaged_packs.iter().any(|pack| pack.bad_frames.is_empty()) {
        return Ok(false);
    }
    let is_whole = SoundnessCheck(UsageScan::around(repository, &damaged_packs)?).is_sound(root)?;
    Ok(is_whole && repository.suspects.all().is_subset(&suspects))
}
