//! Repairs packs.

use foldhash::HashSet;

use super::Repair;
use super::identify::{Identity, identify};
use super::salvage::{FoundPiece, Salvage};
use crate::error::{Error, Result};
use crate::repo::{
    BaseReader, ChunkId, ChunkLocation, DamagedPack, DeltaScrutiny, FrameEntry, Inspection,
    PackHeader, PackId, WriteOptions,
};
use crate::store::{FileKind, Store};

/// What has become of a damaged pack.
#[derive(PartialEq, Eq)]
enum Outcome {
    Mended,
    /// It is still in its place, and still damaged.
    LeftInPlace,
    /// It has deltas whose bases may yet be saved from another damaged pack.
    PutOff,
}

/// What was saved from one pack.
struct Saved {
    frames: usize,
    /// Whether a delta had to be passed over for lack of a base.
    lacked_bases: bool,
}

impl Repair<'_> {
    /// Reads every pack, and deals with the damaged ones. Returns what is still wrong.
    pub(super) fn mend_packs(&mut self) -> Result<Inspection> {
        let repository = self.repository;
        repository.refresh()?;
        let packs: Vec<(PackId, u64)> = repository.list_packs()?.into_iter().collect();
        self.summary.packs_read = packs.len();
        let Inspection { damaged, with_faulty_parity } =
            repository.inspect_packs(&packs, DeltaScrutiny::ApplyAll)?;
        let mut damaged_packs = Vec::new();
        for pack in damaged {
            if !pack.is_mendable() || !self.mend_from_parity(&pack)? {
                damaged_packs.push(pack);
            } else if self.lease.is_some() {
                repository.suspects.clear(pack.id);
            }
        }
        let damaged_ids: HashSet<PackId> = damaged_packs.iter().map(|pack| pack.id).collect();
        let mut outcomes = Vec::new();
        for pack in &damaged_packs {
            outcomes.push(self.mend_pack(pack, &damaged_ids, true)?);
        }
        let mut still_damaged = Vec::new();
        for (pack, mut outcome) in damaged_packs.into_iter().zip(outcomes) {
            if outcome == Outcome::PutOff {
                outcome = self.mend_pack(&pack, &damaged_ids, false)?;
            }
            if outcome == Outcome::LeftInPlace {
                self.summary.left_in_place.push(Error::damaged(format!(
                    "{}; it was left in place, since the errors may pass. Run `seqbak repair` again \
                     later, or after the next backup",
                    pack.cause
                )));
                still_damaged.push(pack);
            }
        }
        Ok(Inspection { damaged: still_damaged, with_faulty_parity })
    }

    fn mend_pack(
        &mut self,
        pack: &DamagedPack,
        damaged_packs: &HashSet<PackId>,
        may_put_off: bool,
    ) -> Result<Outcome> {
        let repository = self.repository;
        let DamagedPack { id, size, cause, .. } = pack;
        // All that follows goes by this one reading.
        let reading = repository.reread(FileKind::Pack, &id.0, *size)?;
        if reading.is_intact
            && repository
                .inspect_packs(&[(*id, *size)], DeltaScrutiny::ApplyAll)?
                .damaged
                .is_empty()
        {
            return Ok(Outcome::Mended);
        }
        if !reading.is_intact
            && let Some(copy) = self.intact_cached_copy(FileKind::Pack, &id.0)
        {
            self.replace(FileKind::Pack, &id.0, reading.bytes, copy, cause.clone())?;
            if self.lease.is_some() {
                repository.suspects.clear(*id);
            }
            return Ok(Outcome::Mended);
        }

        let cached = self.cached_copy(FileKind::Pack, &id.0);
        let mended = if reading.is_intact { None } else { repository.mended_pack(*id)? };
        let versions: Vec<&[u8]> = [Some(&reading.bytes[..]), cached.as_deref(), mended.as_deref()]
            .into_iter()
            .flatten()
            .collect();
        let own_header = |bytes: &&[u8]| {
            PackHeader::decode(&repository.keys, *id, bytes.len() as u64, bytes).ok()
        };
        let mut headers: Vec<PackHeader> = versions.iter().filter_map(own_header).collect();
        headers.extend(self.cached.remembered_header(*id));
        let saved = self.save_good_frames(&versions, &headers, damaged_packs)?;
        if saved.lacked_bases && may_put_off && damaged_packs.len() > 1 {
            return Ok(Outcome::PutOff);
        }
        self.summary.frames_saved += saved.frames;

        if !reading.is_conclusive() && !self.has_all_elsewhere(&headers, damaged_packs)? {
            return Ok(Outcome::LeftInPlace);
        }
        let mut cause = cause.clone();
        if saved.lacked_bases {
            cause = Error::damaged(format!(
                "{cause}; some of its deltas could not be saved without their bases, so keep the file \
                 in case those come back"
            ));
        }
        self.set_aside(FileKind::Pack, &id.0, cause)?;
        Ok(Outcome::Mended)
    }

    /// Stores again what is good in a pack that the user has named, unless a pack that stays has it.
    /// A prune may have left it with the only copy of an old snapshot's chunks.
    pub(super) fn save_from_named(
        &mut self,
        id: PackId,
        size: u64,
        named: &HashSet<PackId>,
    ) -> Result<()> {
        let bytes = self.repository.reread(FileKind::Pack, &id.0, size)?.bytes;
        // Without a table it is in no index, so nothing relies on it.
        if let Ok(header) =
            PackHeader::decode(&self.repository.keys, id, bytes.len() as u64, &bytes)
        {
            self.summary.frames_saved += self.save_good_frames(&[&bytes], &[header], named)?.frames;
        }
        Ok(())
    }

    /// Stores again the good pieces in some `versions` of a pack that no sound pack has.
    fn save_good_frames(
        &self,
        versions: &[&[u8]],
        headers: &[PackHeader],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<Saved> {
        let repository = self.repository;
        let mut base_reader = BaseReader::new(repository);
        let mut saved = HashSet::default();
        let mut lacked_bases = false;
        let (frames, _) = repository.write(WriteOptions::default(), |writer| {
            let keep = |found: FoundPiece<'_>| {
                match identify(repository, &mut base_reader, &found)? {
                    Identity::Known { chunk, bases } => {
                        let is_needed = !self.has_elsewhere(&chunk.id, &bases, damaged_packs)?;
                        if is_needed && saved.insert(chunk.id) {
                            writer.add_piece(found.kind, chunk, found.bytes, &bases)?;
                        }
                    }
                    Identity::Unknown => lacked_bases = true,
                    Identity::Malformed => {}
                }
                Ok(())
            };
            let mut salvage = Salvage::new(repository, keep)?;
            salvage.skips_unsupported = self.is_by_name;
            for version in versions {
                salvage.search(version, headers)?;
            }
            Ok(salvage.frames_saved())
        })?;
        Ok(Saved { frames, lacked_bases })
    }

    /// Whether a sound pack has a copy of a chunk that is as good as one with these `bases`: a whole
    /// one, or one with the same bases. So a delta never stands in for what may be a base.
    fn has_elsewhere(
        &self,
        id: &ChunkId,
        bases: &[ChunkId],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<bool> {
        let is_as_good = |copy: &ChunkLocation| {
            !damaged_packs.contains(&copy.frame.pack.id)
                && (!copy.is_delta() || copy.bases() == bases)
        };
        Ok(self.repository.locate_all(id)?.iter().any(is_as_good))
    }

    /// Whether the chunks of a pack are known, and each has a copy in a sound pack.
    fn has_all_elsewhere(
        &self,
        headers: &[PackHeader],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<bool> {
        for FrameEntry { contents, .. } in headers.iter().flat_map(|header| &header.table.frames) {
            for (position, chunk) in contents.chunks.iter().enumerate() {
                if !self.has_elsewhere(&chunk.id, contents.bases_of(position), damaged_packs)? {
                    return Ok(false);
                }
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
