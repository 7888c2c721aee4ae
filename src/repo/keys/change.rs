//! Adds, replaces and removes keys, so that one which opens the repository is always left.

use super::crypto::Secret;
use super::wrapped::{Credential, WrappedKey};
use crate::error::{Result, damaged, refused};
use crate::repo::{Access, KeyId, Lease, Repository, SmallFile};

/// What replacing a password or a key file has done.
pub struct ReplacedKeys {
    pub added: KeyId,
    /// The key that was in use comes first.
    pub removed: Vec<KeyId>,
}

fn not_encrypted<T>() -> Result<T> {
    refused("this repository is not encrypted, so it has no keys")
}

impl Repository {
    fn master(&self) -> Result<&Secret> {
        self.keys.master().map_or_else(not_encrypted, Ok)
    }

    pub fn key_in_use(&self) -> Result<KeyId> {
        self.key_id.map_or_else(not_encrypted, Ok)
    }

    pub fn add_key(&self, credential: &Credential) -> Result<KeyId> {
        let _lease = self.lease(Access::Shared)?;
        self.store_key(credential)
    }

    /// Afterwards the `old` credential opens nothing, even if it had several keys.
    pub fn replace_key(&self, old: &Credential, new: &Credential) -> Result<ReplacedKeys> {
        if matches!((old, new), (Credential::Key(old), Credential::Key(new)) if old == new) {
            return refused(
                "the new key file holds the same key as the old one; name a file that is not there yet",
            );
        }
        let in_use = self.key_in_use()?;
        let lease = self.lease(Access::Exclusive)?;
        let mut removed = self.keys_opened_by(old)?;
        removed.retain(|id| *id != in_use);
        removed.insert(0, in_use);
        let added = self.store_key(new)?;
        for id in &removed {
            self.delete_key(&lease, *id, added)?;
        }
        Ok(ReplacedKeys { added, removed })
    }

    pub fn remove_key(&self, id: KeyId) -> Result<()> {
        let in_use = self.key_in_use()?;
        if id == in_use {
            return refused(
                "this key is the one in use; open the repository with another password or key file to remove it",
            );
        }
        self.delete_key(&self.lease(Access::Exclusive)?, id, in_use)
    }

    fn store_key(&self, credential: &Credential) -> Result<KeyId> {
        let master = self.master()?;
        let config = self.config();
        if let Credential::Key(_) = credential {
            config.format.check_key_files()?;
        }
        let id = WrappedKey::wrap(config.id, master, credential)?.save(&self.small_files())?;
        // An old key may be removed on the strength of this one, so see that it really opens.
        let stored = WrappedKey::decode(&self.read_original(SmallFile::Key(id))?)?;
        if stored.unwrap_master(credential)?.as_ref() != Some(master) {
            return damaged(format!("the new key {id} does not open"));
        }
        Ok(id)
    }

    /// Deletes a key, provided that `survivor` is still there. Another process may have removed it
    /// before this one had the lease.
    fn delete_key(&self, lease: &Lease, id: KeyId, survivor: KeyId) -> Result<()> {
        if !self.stored_keys()?.iter().any(|(other, key)| *other == survivor && key.is_ok()) {
            return refused("the key in use was removed meanwhile, so no other may go");
        }
        lease.confirm()?.delete_key(SmallFile::Key(id))?;
        self.delete_stray_labels(lease)
    }
}
