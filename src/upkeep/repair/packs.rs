//! Repairs packs.

use foldhash::HashSet;

use super::Repair;
use super::identify::{Identity, identify};
use super::salvage::{FoundPiece, Salvage};
use crate::error::{Error, Result};
use crate::repo::{
    ChunkId, ChunkKind, ChunkLocation, DamagedPack, DeltaScrutiny, FrameEntry, Inspection,
    PackHeader, PackId, PieceReader, Repository, Reread, Table, WriteOptions, content_name,
};
use crate::runtime::memory;
use crate::store::{Bytes, FileKind};

/// What has become of a damaged pack.
#[derive(PartialEq, Eq)]
enum PackOutcome {
    Mended,
    /// It is still in its place, and still damaged.
    LeftInPlace,
    /// It has deltas whose bases may yet be saved from another damaged pack.
    PutOff,
}

/// All that is known of a damaged pack.
struct Remains {
    /// Its bytes as the store, the cache and its parity give them.
    versions: Vec<Bytes>,
    /// Its table as those and the cache's index have it.
    headers: Vec<PackHeader>,
}

/// What was saved from one pack.
pub(super) struct Saved {
    pub frames: usize,
    /// Whether a delta had to be passed over for lack of a base.
    pub lacked_bases: bool,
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
            } else if !self.is_dry_run {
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
            if outcome == PackOutcome::PutOff {
                outcome = self.mend_pack(&pack, &damaged_ids, false)?;
            }
            if outcome == PackOutcome::LeftInPlace {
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
    ) -> Result<PackOutcome> {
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
            return Ok(PackOutcome::Mended);
        }
        if !reading.is_intact
            && let Some(copy) = self.intact_cached_copy(FileKind::Pack, &id.0)
        {
            self.replace(FileKind::Pack, &id.0, reading.bytes, copy, cause.clone())?;
            if !self.is_dry_run {
                repository.suspects.clear(*id);
            }
            return Ok(PackOutcome::Mended);
        }

        let is_conclusive = reading.is_conclusive();
        let Remains { versions, headers } = self.gather_remains(*id, reading)?;
        // Only a whole copy is sure to have been verified. A delta's bases may have been out of reach.
        let is_wanted =
            |kind, id: &ChunkId| Ok(!self.has_elsewhere(kind, id, &[], damaged_packs)?);
        let saved = self.save_good_frames(repository, &versions, &headers, is_wanted)?;
        if saved.lacked_bases && may_put_off && damaged_packs.len() > 1 {
            return Ok(PackOutcome::PutOff);
        }
        self.summary.frames_saved += saved.frames;

        if !is_conclusive && !self.has_all_elsewhere(&headers, damaged_packs)? {
            return Ok(PackOutcome::LeftInPlace);
        }
        let mut cause = cause.clone();
        if saved.lacked_bases {
            cause = Error::damaged(format!(
                "{cause}; some of its deltas could not be saved without their bases, so keep the file \
                 in case those come back"
            ));
        }
        self.set_aside(FileKind::Pack, &id.0, cause)?;
        Ok(PackOutcome::Mended)
    }

    fn gather_remains(&self, id: PackId, reading: Reread) -> Result<Remains> {
        let mut versions = vec![Bytes::from(reading.bytes)];
        if !reading.is_intact {
            versions.extend(self.cached_copy(FileKind::Pack, &id.0).map(Bytes::from));
            versions.extend(self.repository.mended_pack(id)?);
        }
        let own_header = |bytes: &Bytes| self.repository.header_in(id, bytes).ok();
        let mut headers: Vec<PackHeader> = versions.iter().filter_map(own_header).collect();
        headers.extend(self.cached.remembered_header(id));
        Ok(Remains { versions, headers })
    }

    /// Stores again all that is good in a pack that the user has named. A prune may have left it with
    /// the only copy of an old snapshot's chunks, whatever the tables of unread packs claim.
    pub(super) fn save_from_named(&mut self, id: PackId, size: u64) -> Result<()> {
        let reading = self.repository.reread(FileKind::Pack, &id.0, size)?;
        let Remains { versions, headers } = self.gather_remains(id, reading)?;
        let saved = self.save_good_frames(self.repository, &versions, &headers, |_, _| Ok(true))?;
        self.summary.frames_saved += saved.frames;
        Ok(())
    }

    /// Stores in `repository` the good pieces in some `versions` of a pack, as far as they are wanted.
    pub(super) fn save_good_frames(
        &self,
        repository: &Repository,
        versions: &[Bytes],
        headers: &[PackHeader],
        is_wanted: impl Fn(ChunkKind, &ChunkId) -> Result<bool>,
    ) -> Result<Saved> {
        let mut base_reader = PieceReader::new(repository, memory::REPAIR_QUEUE);
        let mut saved = HashSet::default();
        let mut lacked_bases = false;
        let (frames, _) = repository.write(WriteOptions::default(), |writer| {
            let keep = |found: FoundPiece<'_>| {
                match identify(repository, &mut base_reader, &found)? {
                    Identity::Known { chunk, bases } => {
                        // A delta that could not be applied may be false, so it stands in for no other.
                        if is_wanted(found.kind.chunk_kind(), &chunk.id)?
                            && saved.insert((chunk.id, content_name(found.bytes)))
                        {
                            writer.add_piece(found.kind, chunk, found.bytes, &bases)?;
                        }
                    }
                    Identity::Unknown => lacked_bases = true,
                    Identity::Malformed => {}
                }
                Ok(())
            };
            let mut salvage = Salvage::new(repository, keep)?;
            salvage.skips_unsupported = self.skips_unsupported;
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
        kind: ChunkKind,
        id: &ChunkId,
        bases: &[ChunkId],
        damaged_packs: &HashSet<PackId>,
    ) -> Result<bool> {
        let is_as_good = |copy: &ChunkLocation| {
            copy.kind() == kind
                && !damaged_packs.contains(&copy.frame.pack.id)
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
        for Table { kind, frames } in headers.iter().map(|header| &header.table) {
            for FrameEntry { contents, .. } in frames {
                for (position, chunk) in contents.chunks.iter().enumerate() {
                    let bases = contents.bases_of(position);
                    if !self.has_elsewhere(kind.chunk_kind(), &chunk.id, bases, damaged_packs)? {
                        return Ok(false);
                    }
                }
            }
        }
        Ok(!headers.is_empty())
    }
}
