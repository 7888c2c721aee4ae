//! Repairs snapshots and keys.

use super::Repair;
use crate::error::{Error, Result};
use crate::repo::{Reread, WrappedKey};
use crate::snapshot::{History, Snapshot};
use crate::store::{FileKind, StoreErrorKind};

/// What reading a failed file again has shown.
enum Finding {
    Healthy,
    /// Its bytes are wrong, and stay so.
    Damaged(Reread),
    /// The store keeps failing to deliver it, which may yet pass.
    Unreadable(Reread),
    /// It is missing, and its second copy is damaged.
    OnlyBadCopy,
}

impl Repair<'_> {
    /// Judges a file whose first reading ended in `error`. `decode` tells whether bytes are valid.
    fn judge(
        &self,
        kind: FileKind,
        id: &[u8; 32],
        error: &Error,
        decode: impl Fn(Vec<u8>) -> Result<()>,
    ) -> Result<Finding> {
        // A file from a later version, or one that we may not read, is not damaged.
        if !matches!(error, Error::Damaged(_)) && !error.is_store(StoreErrorKind::Unreadable) {
            return Err(error.clone());
        }
        let name = hex::encode(id);
        let listed = self.repository.list(kind)?;
        let Some(file) = listed.iter().find(|file| file.name == name) else {
            let known = self.repository.small_files().list(kind)?;
            let has_copy = known.iter().any(|file| file.name() == name);
            return Ok(if has_copy { Finding::OnlyBadCopy } else { Finding::Healthy });
        };
        let reading = self.repository.reread(kind, id, file.size)?;
        if reading.unreadable_bytes() > 0 || !reading.is_conclusive() {
            return Ok(Finding::Unreadable(reading));
        }
        if !reading.is_intact {
            return Ok(Finding::Damaged(reading));
        }
        match decode(reading.bytes.clone()) {
            Ok(()) => Ok(Finding::Healthy),
            Err(Error::Damaged(_)) => Ok(Finding::Damaged(reading)),
            Err(error) => Err(error),
        }
    }

    fn leave_in_place(&mut self, error: &Error, way_out: &str) {
        let advice = "it was left in place, since the error may pass. If it does not, run";
        self.summary.left_in_place.push(Error::damaged(format!("{error}; {advice} `{way_out}`")));
    }

    pub(super) fn mend_snapshots(&mut self) -> Result<()> {
        let repository = self.repository;
        let decode = |file| Snapshot::open(repository, file).map(drop);
        for (id, error) in History::load(repository)?.unreadable {
            let finding = self.judge(FileKind::Snapshot, &id.0, &error, decode)?;
            let copy = self.intact_cached_copy(FileKind::Snapshot, &id.0);
            match (finding, copy) {
                (Finding::Healthy, _) => {}
                (Finding::Damaged(reading) | Finding::Unreadable(reading), Some(copy))
                    if !reading.is_intact =>
                {
                    self.replace(FileKind::Snapshot, &id.0, reading.bytes, copy, error)?
                }
                (Finding::Unreadable(_), _) => {
                    self.leave_in_place(&error, &format!("seqbak forget {}", id.short()))
                }
                (Finding::OnlyBadCopy, Some(copy)) => {
                    self.put_back(FileKind::Snapshot, &id.0, copy)?;
                    self.set_guard_aside(FileKind::Snapshot, &id.0)?;
                }
                (Finding::Damaged(_) | Finding::OnlyBadCopy, _) => {
                    self.set_aside(FileKind::Snapshot, &id.0, error)?;
                    self.summary.snapshots_lost += 1;
                }
            }
        }
        Ok(())
    }

    pub(super) fn mend_keys(&mut self) -> Result<()> {
        let decode = |file: Vec<u8>| WrappedKey::decode(&file).map(drop);
        for (id, key) in self.repository.stored_keys()? {
            let Err(error) = key else { continue };
            match self.judge(FileKind::Key, &id.0, &error, decode)? {
                Finding::Healthy => {}
                // It opened the repository moments ago, and may be the only one.
                _ if self.repository.key_id == Some(id) => {
                    self.leave_in_place(&error, "seqbak check")
                }
                Finding::Unreadable(_) => {
                    self.leave_in_place(&error, &format!("seqbak key remove {}", id.short()))
                }
                Finding::Damaged(_) | Finding::OnlyBadCopy => {
                    self.set_aside(FileKind::Key, &id.0, error)?
                }
            }
        }
        Ok(())
    }
}
