//! Puts back what parity and second copies can give, and makes those whole again.

use super::{Repair, name_when_set_aside};
use crate::error::{Error, Result, damaged};
use crate::repo::{DamagedPack, PackId, SmallFile};
use crate::store::{FileKind, StoreErrorKind};
use crate::upkeep::parity::{Coverage, Side, SmallFileFault, audit_small_files, protect};

impl Repair<'_> {
    /// Writes a damaged pack again with its right bytes. Returns whether they could be had.
    pub(super) fn mend_from_parity(&mut self, pack: &DamagedPack) -> Result<bool> {
        let Some(bytes) = self.repository.mended_pack(pack.id)? else { return Ok(false) };
        self.write_again(FileKind::Pack, &pack.id.0, bytes)?;
        self.summary.mended.push(pack.cause.clone());
        Ok(true)
    }

    /// Writes again the packs that are gone, and so small that their parity has all of them. Returns
    /// whether there were any.
    pub(super) fn mend_missing_packs(&mut self) -> Result<bool> {
        let before = self.summary.mended.len();
        for id in Coverage::of(self.repository)?.stray_parity {
            if let Some(bytes) = self.repository.pack_from_parity(id)? {
                self.write_again(FileKind::Pack, &id.0, bytes.into())?;
                self.summary.mended.push(Error::damaged(format!("pack {id} is missing")));
            }
        }
        Ok(self.summary.mended.len() > before)
    }

    /// Makes the bad one of each small file and its copy like the good one.
    pub(super) fn mend_from_copies(&mut self) -> Result<()> {
        let store = &*self.repository.store;
        for SmallFileFault { file, bad_side, cause } in audit_small_files(self.repository)? {
            self.confirm_lease()?;
            match bad_side {
                Side::Original => {
                    store.replace(file.kind(), &file.name(), file.read_copy(store)?.into())?
                }
                Side::Copy => store.replace(
                    FileKind::Copy,
                    &file.copy_name(),
                    file.read_original(store)?.into(),
                )?,
            }
            if file.read_original(store).ok() != Some(file.read_copy(store)?) {
                return damaged(format!("{cause}, even after it was written again"));
            }
            self.summary.mended.push(cause);
        }
        Ok(())
    }

    /// Writes the parity and the copies that are missing, and the parity of the `faulty` packs.
    pub(super) fn renew_parity(&mut self, faulty: &[PackId]) -> Result<()> {
        if self.repository.config.parity.is_some() {
            self.confirm_lease()?;
            // A file that can get none is damaged, and has been reported as such.
            let protected = protect(self.repository, &Coverage::of(self.repository)?, faulty)?;
            self.summary.parity_written = protected.files;
        }
        Ok(())
    }

    /// Moves the parity or the copy of a file to the `damaged` folder, where the file is to follow.
    /// Returns whether there was one.
    pub(super) fn set_guard_aside(&self, kind: FileKind, id: &[u8; 32]) -> Result<bool> {
        let name = hex::encode(id);
        let (guard_kind, guard_name) = match SmallFile::named(kind, &name) {
            Some(file) => (FileKind::Copy, file.copy_name()),
            None => (FileKind::Parity, name),
        };
        let store = &self.repository.store;
        match store.get(guard_kind, &guard_name, 0, 0) {
            Err(error) if error.kind == StoreErrorKind::NotFound => Ok(false),
            _ => {
                store.set_aside(guard_kind, &guard_name, &name_when_set_aside(guard_kind, id))?;
                Ok(true)
            }
        }
    }
}
