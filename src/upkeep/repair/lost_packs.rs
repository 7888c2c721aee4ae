//! Gets back what the snapshots need of packs that are gone: from the cache, from parity, or from
//! the `damaged` folder.
//!
//! Most such packs were pruned on purpose, and may hold what was meant to be forgotten. So they are
//! first tried out in a dry run, where a walk of the snapshots shows which of their chunks are needed.

use std::collections::BTreeSet;

use foldhash::{HashMap, HashSet};

use super::Repair;
use crate::error::{Error, Result, unless_damaged};
use crate::repo::{
    Access, ChunkId, DamagedPack, DeltaScrutiny, LARGEST_PACK, Lease, Pack, PackId, Repository,
    SetAsideFile,
};
use crate::snapshot::History;
use crate::store::{Bytes, FileKind, Store};
use crate::upkeep::parity::Coverage;
use crate::upkeep::space::for_each_frame;
use crate::usage::{Marker, UsageScan};

/// Where the right bytes of a lost pack have come from.
#[derive(Clone, Copy)]
enum Origin {
    Cache,
    Parity,
}

/// Whether a pack holds what its table says. One that was set aside may well be a forgery.
fn is_truthful(trial: &Repository, id: PackId, size: u64) -> Result<bool> {
    match trial.inspect_packs(&[(id, size)], DeltaScrutiny::ApplyAll) {
        Ok(inspection) => Ok(inspection.damaged.is_empty()),
        Err(Error::Unsupported(_)) => Ok(false),
        Err(error) => Err(error),
    }
}

fn needed_chunks(trial: &Repository, marker: &Marker, pack: &Pack) -> Result<HashSet<ChunkId>> {
    let mut needed = HashSet::default();
    for_each_frame(trial, pack, |copies| {
        let marked = copies.iter().filter(|copy| marker.is_marked(copy));
        needed.extend(marked.map(|copy| copy.entry().id));
    })?;
    Ok(needed)
}

/// The packs that the trial has added to those `in_store`, but for forgeries, which it loses again.
fn keep_truthful(
    trial: &Repository,
    lease: &Lease,
    in_store: &HashMap<PackId, u64>,
) -> Result<HashSet<PackId>> {
    let mut truthful = HashSet::default();
    for (id, size) in trial.list_packs()?.into_iter().filter(|(id, _)| !in_store.contains_key(id)) {
        if is_truthful(trial, id, size)? {
            truthful.insert(id);
        } else {
            lease.confirm()?.delete(FileKind::Pack, &id.to_string())?;
            trial.refresh()?;
        }
    }
    Ok(truthful)
}

impl Repair<'_> {
    /// Returns whether it stored anything.
    pub(super) fn recover_lost_packs(&mut self, damaged_packs: &[DamagedPack]) -> Result<bool> {
        self.skips_unsupported = true;
        let in_store = self.repository.list_packs()?;
        let set_aside = self.repository.files_set_aside()?;
        let trial = &self.repository.for_trial();
        let lease = trial.lease(Access::Exclusive)?;
        let mut origins = HashMap::default();
        for id in self.packs_with_traces(&set_aside)? {
            if let Some((origin, bytes)) = self.recover(id, &set_aside)? {
                lease.confirm()?.put(FileKind::Pack, &id.to_string(), bytes.into())?;
                origins.insert(id, origin);
            }
        }
        // A delta's bases may be in a file that comes after it.
        if self.salvage_into(trial, &set_aside, &origins)? {
            self.salvage_into(trial, &set_aside, &origins)?;
        }
        let added = keep_truthful(trial, &lease, &in_store)?;
        if added.is_empty() {
            return Ok(false);
        }

        let mut usage = UsageScan::around(trial, damaged_packs)?;
        for id in in_store.keys() {
            usage.prefer(*id);
        }
        for snapshot in History::load(self.repository)?.snapshots {
            usage.visit(&snapshot.root, |_, _| Ok(()))?;
        }
        let mut has_stored = false;
        for pack in trial.packs()?.iter().filter(|pack| added.contains(&pack.id)) {
            let needed = needed_chunks(trial, &usage.marker, pack)?;
            if !needed.is_empty() {
                let bytes = trial.read_file(FileKind::Pack, &pack.id.to_string(), pack.size)?;
                self.store_needed(pack, bytes, origins.get(&pack.id).copied(), &needed)?;
                has_stored = true;
            }
        }
        Ok(has_stored)
    }

    /// Gives `trial` what is good in the packs that were set aside, and have not been `recovered`
    /// whole. Returns whether some deltas lacked their bases.
    fn salvage_into(
        &self,
        trial: &Repository,
        set_aside: &[SetAsideFile],
        recovered: &HashMap<PackId, Origin>,
    ) -> Result<bool> {
        let mut lacked_bases = false;
        for file in set_aside {
            let Some((FileKind::Pack, id)) = file.origin else { continue };
            if recovered.contains_key(&PackId(id)) {
                continue;
            }
            let read = self.repository.read_file(FileKind::Damaged, &file.name, LARGEST_PACK);
            let Some(bytes) = unless_damaged(read)?.map(Bytes::from) else { continue };
            let headers = Vec::from_iter(trial.header_in(PackId(id), &bytes).ok());
            let is_wanted = |kind, id: &ChunkId| {
                Ok(trial
                    .locate_where(id, |copy| copy.kind() == kind && !copy.is_delta())?
                    .is_none())
            };
            lacked_bases |=
                self.save_good_frames(trial, &[bytes], &headers, is_wanted)?.lacked_bases;
        }
        Ok(lacked_bases)
    }

    /// The packs that are gone, but of which the cache or the store still has something.
    fn packs_with_traces(&self, set_aside: &[SetAsideFile]) -> Result<BTreeSet<PackId>> {
        let mut ids = BTreeSet::from_iter(Coverage::of(self.repository)?.stray_parity);
        for file in set_aside {
            if let Some((FileKind::Parity, id)) = file.origin {
                ids.insert(PackId(id));
            }
        }
        if let Some(cache) = &self.cached.cache {
            let copies = cache.copies().list(FileKind::Pack).unwrap_or_default();
            ids.extend(copies.iter().filter_map(|file| PackId::parse(&file.name)));
        }
        let listed = self.repository.list_packs()?;
        ids.retain(|id| !listed.contains_key(id));
        Ok(ids)
    }

    fn recover(&self, id: PackId, set_aside: &[SetAsideFile]) -> Result<Option<(Origin, Vec<u8>)>> {
        if let Some(copy) = self.intact_cached_copy(FileKind::Pack, &id.0) {
            return Ok(Some((Origin::Cache, copy)));
        }
        let mended = self.repository.lost_pack_from_parity(id, set_aside)?;
        Ok(mended.map(|bytes| (Origin::Parity, bytes)))
    }

    /// Writes a lost pack again if all of it is `needed`. Of any other, it stores only those chunks.
    fn store_needed(
        &mut self,
        pack: &Pack,
        bytes: Vec<u8>,
        origin: Option<Origin>,
        needed: &HashSet<ChunkId>,
    ) -> Result<()> {
        let repository = self.repository;
        let id = pack.id;
        match origin.filter(|_| needed.len() == pack.chunks as usize) {
            Some(Origin::Cache) => self.put_back(FileKind::Pack, &id.0, bytes)?,
            Some(Origin::Parity) => {
                self.write_again(FileKind::Pack, &id.0, bytes.into())?;
                self.summary.mended.push(Error::damaged(format!("pack {id} is missing")));
            }
            None => {
                let header = repository.header_in(id, &bytes)?;
                let is_wanted = |_, chunk: &ChunkId| Ok(needed.contains(chunk));
                let saved =
                    self.save_good_frames(repository, &[bytes.into()], &[header], is_wanted)?;
                self.summary.frames_saved += saved.frames;
            }
        }
        Ok(())
    }
}
