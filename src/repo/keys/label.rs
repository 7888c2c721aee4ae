//! Says whose a key is. A label is a file of its own, so that a reader which knows no labels
//! still opens the key. It has no second copy, since losing one costs no data.

use serde::{Deserialize, Serialize};

use crate::common::ByteString;
use crate::error::{Result, damaged};
use crate::repo::{KeyId, Lease, Purpose, Repository, record};
use crate::store::{FileKind, StoreErrorKind};

const LARGEST_FILE: u64 = 1 << 16;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct KeyLabel {
    /// Empty if the user gave none.
    pub text: ByteString,
    /// Where the key was added, and by whom.
    pub hostname: ByteString,
    pub username: ByteString,
}

#[derive(Serialize, Deserialize)]
struct StoredLabel {
    /// Keeps one key's label from being passed off as another's.
    key: KeyId,
    label: KeyLabel,
}

impl Repository {
    /// Labels a key that has just been added.
    pub fn write_key_label(&self, key: KeyId, label: KeyLabel) -> Result<()> {
        let record = record::encode(&StoredLabel { key, label })?;
        let file = self.keys.seal_file(Purpose::KeyLabel, &record)?;
        Ok(self.store.put(FileKind::Label, &key.to_string(), file.into())?)
    }

    pub fn key_label(&self, key: KeyId) -> Result<Option<KeyLabel>> {
        let mut file = match self.read_file(FileKind::Label, &key.to_string(), LARGEST_FILE) {
            Err(error) if error.is_store(StoreErrorKind::NotFound) => return Ok(None),
            file => file?,
        };
        let record = self.keys.open_file(Purpose::KeyLabel, &mut file)?;
        let stored: StoredLabel = record::decode(record)?;
        if stored.key != key {
            return damaged("it is that of another key");
        }
        Ok(Some(stored.label))
    }

    /// Deletes each label whose key is gone. seqbak 1.1 leaves them behind.
    pub(super) fn delete_stray_labels(&self, lease: &Lease) -> Result<()> {
        let keys = self.stored_keys()?;
        for file in self.list(FileKind::Label)? {
            if let Some(key) = KeyId::parse(&file.name)
                && !keys.iter().any(|(id, _)| *id == key)
            {
                lease.confirm()?.delete(FileKind::Label, &file.name)?;
            }
        }
        Ok(())
    }
}
