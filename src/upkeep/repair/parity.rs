//! Puts back what parity and second copies can give, and makes those whole again.

use super::Repair;
use crate::error::{Result, damaged};
use crate::repo::{DamagedPack, PackId, SetAsideFile, SmallFile};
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

    /// Makes the bad one of each small file and its copy like the good one.
    pub(super) fn mend_from_copies(&mut self) -> Result<()> {
        let repository = self.repository;
        for SmallFileFault { file, bad_side, cause } in audit_small_files(repository)? {
            let (kind, name, good) = match bad_side {
                Side::Original => (file.kind(), file.name(), repository.read_copy(file)?),
                Side::Copy => (FileKind::Copy, file.copy_name(), repository.read_original(file)?),
            };
            self.lease.confirm()?.replace(kind, &name, good.into())?;
            if repository.read_original(file).ok() != Some(repository.read_copy(file)?) {
                return damaged(format!("{cause}, even after it was written again"));
            }
            self.summary.mended.push(cause);
        }
        Ok(())
    }

    /// Writes the parity and the copies that are missing, and the parity of the `faulty` packs.
    pub(super) fn renew_parity(&mut self, faulty: &[PackId]) -> Result<()> {
        if self.repository.config().parity.is_some() {
            self.lease.confirm()?;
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
        match self.repository.read_file(guard_kind, &guard_name, 0) {
            Err(error) if error.is_store(StoreErrorKind::NotFound) => Ok(false),
            _ => {
                let new_name = SetAsideFile::new_name(guard_kind, id);
                self.lease.confirm()?.set_aside(guard_kind, &guard_name, &new_name)?;
                Ok(true)
            }
        }
    }
}
