//! Writes the parity of packs, and mends packs with it.

use std::collections::VecDeque;

use bytes::Bytes;
use foldhash::HashSet;

use crate::error::{Error, Result, unless_damaged};
use crate::repo::format::parity::{LARGEST_PARITY_FILE, SHARD_BYTES};
use crate::repo::{LARGEST_PACK, PackId, ParityFile, Repository, SetAsideFile};
use crate::runtime::parallel::lock;
use crate::store::{FileKind, StoreErrorKind};

/// Readers go pack by pack, so a few serve.
const PACKS_IN_MEMORY: usize = 2;
/// Each try at a bad sector can take a disk seconds.
const MOST_BAD_SECTORS_OF_PARITY: usize = 256;

/// The outcomes of mending packs.
#[derive(Default)]
pub(super) struct MendedPacks {
    latest: VecDeque<(PackId, Bytes)>,
    beyond_mending: HashSet<PackId>,
}

impl MendedPacks {
    fn get(&self, id: PackId) -> Option<Bytes> {
        self.latest.iter().find(|(mended, _)| *mended == id).map(|(_, bytes)| bytes.clone())
    }

    fn add(&mut self, id: PackId, outcome: Option<Bytes>) {
        match outcome {
            Some(bytes) => self.latest.push_front((id, bytes)),
            None => drop(self.beyond_mending.insert(id)),
        }
        self.latest.truncate(PACKS_IN_MEMORY);
    }
}

impl Repository {
    /// Stores the parity file of a pack, if the repository keeps such. Returns its size.
    pub fn write_parity(&self, id: PackId, pack: &[u8]) -> Result<u64> {
        let Some(parity) = self.config().parity else { return Ok(0) };
        let file = parity.encode(id, pack)?;
        let size = file.len() as u64;
        let is_too_new_for_1_1 = self.config().format.has_unpacked_files();
        match self.store.put(FileKind::Parity, &id.to_string(), file.into()) {
            Ok(()) => Ok(size),
            // Those are its words for a config that it cannot read.
            Err(error) if is_too_new_for_1_1 && error.to_string().contains("keeps no parity") => {
                let message = format!("{error}; if the server runs seqbak 1.1, update it");
                Err(error.reworded(message).into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Whether a pack has a parity file that is not as it should be. `pack` is its right bytes.
    pub(in crate::repo) fn has_faulty_parity(&self, id: PackId, pack: &[u8]) -> Result<bool> {
        match self.store.get(FileKind::Parity, &id.to_string(), 0, LARGEST_PARITY_FILE) {
            Ok(file) => {
                Ok(!ParityFile::parse(id, &file).is_ok_and(|file| file.is_exactly_for(pack)))
            }
            Err(error) if error.kind == StoreErrorKind::NotFound => Ok(false),
            Err(error) if error.kind == StoreErrorKind::Unreadable => Ok(true),
            Err(error) => Err(error.into()),
        }
    }

    /// The right bytes of a pack that has lately been mended.
    pub(in crate::repo) fn recently_mended(&self, id: PackId) -> Option<Bytes> {
        // Only a suspect can have been, and that is the cheaper question.
        if self.suspects.contains(&id) { lock(&self.mendings.packs).get(id) } else { None }
    }

    /// The right bytes of a pack in which damage has been met, if its parity is enough for them.
    pub fn mended_pack(&self, id: PackId) -> Result<Option<Bytes>> {
        if self.config().parity.is_none() {
            return Ok(None);
        }
        // Held throughout, so that threads which meet the same damage mend it once.
        let mut packs = lock(&self.mendings.packs);
        if packs.beyond_mending.contains(&id) {
            return Ok(None);
        }
        if let Some(bytes) = packs.get(id) {
            return Ok(Some(bytes));
        }
        let mended = unless_damaged(self.mend(id))?.flatten().map(Bytes::from);
        if mended.is_some() {
            self.suspects.note(id);
            self.mendings.warn_once(FileKind::Pack.path(&id.to_string()), "damaged", "its parity");
        }
        packs.add(id, mended.clone());
        Ok(mended)
    }

    fn mend(&self, id: PackId) -> Result<Option<Vec<u8>>> {
        let name = id.to_string();
        let file =
            self.read_around_bad_sectors(FileKind::Parity, &name, MOST_BAD_SECTORS_OF_PARITY)?;
        let file = ParityFile::parse(id, &file)?;
        let damaged = self.read_around_bad_sectors(FileKind::Pack, &name, file.shard_count())?;
        Ok(file.mend(damaged))
    }

    /// Makes a pack that is gone from its parity, and from what has been `set_aside` of either. The
    /// parity alone is enough for a very small pack.
    pub fn lost_pack_from_parity(
        &self,
        id: PackId,
        set_aside: &[SetAsideFile],
    ) -> Result<Option<Vec<u8>>> {
        let remains_of = |kind| {
            let files = set_aside.iter().filter(move |file| file.was(kind, &id.0));
            files.map(|file| (FileKind::Damaged, file.name.clone()))
        };
        let in_place = (FileKind::Parity, id.to_string());
        for (kind, name) in [in_place].into_iter().chain(remains_of(FileKind::Parity)) {
            let file = self.read_remains(kind, &name, MOST_BAD_SECTORS_OF_PARITY)?;
            let Ok(file) = ParityFile::parse(id, &file) else { continue };
            for (kind, name) in remains_of(FileKind::Pack) {
                if let Some(pack) = file.mend(self.read_remains(kind, &name, file.shard_count())?) {
                    return Ok(Some(pack));
                }
            }
            if let Some(pack) = file.mend(Vec::new()) {
                return Ok(Some(pack));
            }
        }
        Ok(None)
    }

    /// What can be read of a file, which may be nothing.
    fn read_remains(&self, kind: FileKind, name: &str, most_bad: usize) -> Result<Vec<u8>> {
        Ok(unless_damaged(self.read_around_bad_sectors(kind, name, most_bad))?.unwrap_or_default())
    }

    /// A whole file, with zeros for the sectors that give I/O errors. A range that fails is halved,
    /// so few requests find each of them.
    fn read_around_bad_sectors(
        &self,
        kind: FileKind,
        name: &str,
        most_bad: usize,
    ) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        let mut bad_sectors = 0;
        // The lengths of the ranges that are still to be read, the next one last.
        let mut unread = vec![LARGEST_PACK];
        while let Some(len) = unread.pop() {
            self.context.cancel.check()?;
            match self.store.get(kind, name, bytes.len() as u64, len) {
                Ok(piece) if (piece.len() as u64) < len && bytes.is_empty() => return Ok(piece),
                Ok(piece) => {
                    bytes.extend(&piece);
                    if (piece.len() as u64) < len {
                        break;
                    }
                }
                Err(error) if error.kind != StoreErrorKind::Unreadable => return Err(error.into()),
                Err(_) if len > SHARD_BYTES as u64 => unread.extend([len / 2, len / 2]),
                Err(error) if bad_sectors == most_bad => return Err(Error::from(error)),
                Err(_) => {
                    bad_sectors += 1;
                    bytes.resize(bytes.len() + SHARD_BYTES, 0);
                }
            }
        }
        Ok(bytes)
    }
}
