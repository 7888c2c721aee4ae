//! Repairs packs.

use foldhash::HashSet;

use super::Repair;
use super::salvage::Salvage;
use crate::error::{Error, Result};
use crate::repo::{ChunkId, DamagedPack, PackHeader, PackId, WriteOptions};
use crate::store::{FileKind, Store};

impl Repair<'_> {
    /// Reads every pack, and deals with the damaged ones. Returns those that had to stay.
    pub(super) fn mend_packs(&mut self) -> Result<Vec<DamagedPack>> {
        let repository = self.repository;
        repository.refresh()?;
        let packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
        self.summary.packs_read = packs.len();
        let damaged_packs = repository.inspect_packs(&packs)?;
        let damaged_ids: HashSet<PackId> = damaged_packs.iter().map(|pack| pack.id).collect();
        let mut still_damaged = Vec::new();
        for pack in damaged_packs {
            if !self.mend_pack(&pack, &damaged_ids)? {
                self.summary.left_in_place.push(Error::damaged(format!(
                    "{}; it was left in place, since the errors may pass. Run `seqbak repair` again \
                     later, or after the next backup",
                    pack.cause
                )));
                still_damaged.push(pack);
            }
        }
        Ok(still_damaged)
    }

    /// Repairs one pack. Returns false if the pack is still in its place, and still damaged.
    fn mend_pack(&mut self, pack: &DamagedPack, damaged_packs: &HashSet<PackId>) -> Result<bool> {
        let repository = self.repository;
        let DamagedPack { id, size, cause, .. } = pack;
        // All that follows goes by this one reading.
        let reading = repository.reread(FileKind::Pack, &id.0, *size)?;
        if reading.is_intact && repository.inspect_packs(&[(*id, *size)])?.is_empty() {
            return Ok(true);
        }
        if !reading.is_intact
            && let Some(copy) = self.intact_cached_copy(FileKind::Pack, &id.0)
        {
            self.replace(FileKind::Pack, &id.0, reading.bytes, copy, cause.clone())?;
            if self.lease.is_some() {
                repository.suspects.clear(*id);
            }
            return Ok(true);
        }

        let cached = self.cached_copy(FileKind::Pack, &id.0);
        let versions: Vec<&[u8]> =
            [Some(&reading.bytes[..]), cached.as_deref()].into_iter().flatten().collect();
        let own_header = |bytes: &&[u8]| {
            PackHeader::decode(&repository.keys, *id, bytes.len() as u64, bytes).ok()
        };
        let mut headers: Vec<PackHeader> = versions.iter().filter_map(own_header).collect();
        headers.extend(self.cached.remembered_header(*id));
        self.summary.frames_saved += self.save_good_frames(&versions, &headers, damaged_packs)?;

        if !reading.is_conclusive() && !self.has_all_elsewhere(&headers, damaged_packs)? {
            return Ok(false);
        }
        self.set_aside(FileKind::Pack, &id.0, cause.clone())?;
        Ok(true)
    }

    /// Stores again the good chunks in some `versions` of a pack that no sound pack has. Returns
    /// how many frames were good.
    fn save_good_frames(
        &self,
        versions: &[&[u8]],
        headers: &[PackHeader],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<usize> {
        let repository = self.repository;
        let mut saved = HashSet::default();
        let (frames, _) = repository.write(WriteOptions::default(), |writer| {
            let mut salvage = Salvage::new(repository, |kind, chunk| {
                let id = repository.keys.chunk_id(kind, chunk);
                if self.has_elsewhere(&id, damaged_packs)? || !saved.insert(id) {
                    return Ok(());
                }
                writer.add_copy(kind, id, chunk)
            })?;
            for version in versions {
                salvage.search(version, headers)?;
            }
            Ok(salvage.frames_saved())
        })?;
        Ok(frames)
    }

    fn has_elsewhere(&self, id: &ChunkId, damaged_packs: &HashSet<PackId>) -> Result<bool> {
        Ok(self
            .repository
            .locate_all(id)?
            .iter()
            .any(|copy| !damaged_packs.contains(&copy.frame.pack.id)))
    }

    /// Whether the chunks of a pack are known, and each has a copy in a sound pack.
    fn has_all_elsewhere(
        &self,
        headers: &[PackHeader],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<bool> {
        let frames = headers.iter().flat_map(|header| &header.table.frames);
        for chunk in frames.flat_map(|frame| &frame.chunks) {
            if !self.has_elsewhere(&chunk.id, damaged_packs)? {
                return Ok(false);
            }
        }
        Ok(!headers.is_empty())
    }

    /// Writes again the packs that the store has lost and the cache has. Returns whether it had any.
    pub(super) fn put_back_missing_packs(&mut self) -> Result<bool> {
        let Some(cache) = &self.cached.cache else { return Ok(false) };
        let listed = self.repository.list_packs()?;
        let before = self.summary.files_put_back;
        for file in cache.copies().list(FileKind::Pack).unwrap_or_default() {
            if let Some(id) = PackId::parse(&file.name)
                && !listed.contains_key(&id)
                && let Some(copy) = self.intact_cached_copy(FileKind::Pack, &id.0)
            {
                self.put_back(FileKind::Pack, &id.0, copy)?;
            }
        }
        Ok(self.summary.files_put_back > before)
    }
}
