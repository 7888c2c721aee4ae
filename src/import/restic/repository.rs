//! Opens a restic repository, and reads the files that are not packs. Nothing here writes.

use std::io::Read;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use serde::Deserialize;

use super::go::parse_json;
use super::id::ResticId;
use super::keys::{Key, KeyFile};
use crate::error::{Absence, Error, PasswordError, Result, damaged, refused};
use crate::repo::RepositoryOpener;
use crate::runtime::Context;
use crate::store::{FileKind, Store, StoreErrorKind};

/// No file or blob of restic's comes near this size, stored or decompressed.
pub(super) const LARGEST_DOCUMENT: u64 = 2 << 30;
const LARGEST_KEY_FILE: u64 = 1 << 16;
/// In version 2, this first byte says that the rest of a file is compressed.
const COMPRESSED: u8 = 2;

#[derive(Deserialize)]
struct ConfigJson {
    version: u32,
}

/// A file in the repository.
#[derive(Clone, Copy)]
pub(super) struct ResticFile {
    pub id: ResticId,
    pub size: u64,
}

/// A restic repository whose password is known.
pub struct ResticRepository {
    pub(super) store: Arc<dyn Store>,
    pub(super) context: Context,
    pub(super) key: Key,
    pub(super) bytes_fetched: AtomicU64,
}

/// The finished files of a kind, sorted.
fn list(store: &dyn Store, kind: FileKind) -> Result<Vec<ResticFile>> {
    let mut files = Vec::new();
    for file in store.list(kind)? {
        if let Some(id) = ResticId::parse(&file.name) {
            files.push(ResticFile { id, size: file.size });
        }
    }
    files.sort_by_key(|file| file.id);
    Ok(files)
}

/// Decompresses zstd into at most `limit` bytes.
pub(super) fn decompress(compressed: &[u8], limit: u64) -> Result<Vec<u8>> {
    let mut plain = Vec::new();
    let read = zstd::Decoder::with_buffer(compressed)
        .and_then(|decoder| decoder.take(limit + 1).read_to_end(&mut plain));
    match read {
        Ok(len) if len as u64 <= limit => Ok(plain),
        Ok(_) => damaged(format!("it decompresses to more than {limit} bytes")),
        Err(error) => damaged(format!("it cannot be decompressed: {error}")),
    }
}

/// The master key from the first key file that the password opens.
fn unlock(opener: &RepositoryOpener, password: &[u8]) -> Result<Key> {
    let try_key = |id: ResticId| {
        let bytes = opener.store.get(FileKind::Key, &id.to_string(), 0, LARGEST_KEY_FILE)?;
        let key = parse_json::<KeyFile>(&bytes)?.unlock(password)?;
        if key.is_none() && ResticId::of(&bytes) != id {
            return damaged("its bytes do not match its name");
        }
        Ok(key)
    };
    let noun = "password";
    let mut failure = PasswordError::Wrong { noun };
    for ResticFile { id, .. } in list(&*opener.store, FileKind::Key)? {
        opener.context.cancel.check()?;
        match try_key(id) {
            Ok(Some(key)) => return Ok(key),
            Ok(None) => {}
            Err(error) if error.is_damage() => {
                let key = Box::new(error.within(format_args!("key {}", id.short())));
                failure = PasswordError::WrongOrDamagedKey { noun, key };
            }
            Err(error) => return Err(error),
        }
    }
    Err(failure.into())
}

impl ResticRepository {
    /// Fails unless the place looks like a restic repository. It needs no password.
    pub fn find(opener: &RepositoryOpener) -> Result<()> {
        let config = match opener.store.get(FileKind::Top, "config", 0, LARGEST_KEY_FILE) {
            Err(error) if error.kind == StoreErrorKind::NotFound => {
                let location = opener.name.clone();
                return Err(Error::NoRepository { location, reason: Absence::NoRestic });
            }
            result => result?,
        };
        if crate::repo::Config::has_magic(&config) {
            let name = opener.shown();
            return refused(format!(
                "{name} is a seqbak repository; use `seqbak copy --from-repo`"
            ));
        }
        if list(&*opener.store, FileKind::Key)?.is_empty() {
            return damaged(format!(
                "{} has no files in keys/; if it has S3's old layout, run `restic migrate s3_layout`",
                opener.shown()
            ));
        }
        Ok(())
    }

    pub fn open(opener: &RepositoryOpener, password: &[u8]) -> Result<Self> {
        let key = unlock(opener, password)?;
        let sealed = opener.store.get(FileKind::Top, "config", 0, LARGEST_KEY_FILE)?;
        match key.open(&sealed).and_then(|json| parse_json(&json)) {
            Ok(ConfigJson { version: 1 | 2 }) => {}
            Ok(ConfigJson { version }) => {
                return Err(Error::Unsupported(format!("it has restic's version {version}")));
            }
            // All else is authenticated without it.
            Err(error) => {
                opener.context.reporter.warn(&error.within("restic's config").to_string())
            }
        }
        let RepositoryOpener { store, context, .. } = opener.clone();
        Ok(Self { store, context, key, bytes_fetched: AtomicU64::new(0) })
    }

    pub(super) fn list(&self, kind: FileKind) -> Result<Vec<ResticFile>> {
        list(&*self.store, kind)
    }

    /// The JSON in an index or a snapshot file.
    pub(super) fn read_json(&self, kind: FileKind, id: ResticId) -> Result<Vec<u8>> {
        self.context.cancel.check()?;
        let plain =
            self.key.open(&self.store.get(kind, &id.to_string(), 0, LARGEST_DOCUMENT)?)?;
        match plain.split_first() {
            Some((&COMPRESSED, rest)) => decompress(rest, LARGEST_DOCUMENT),
            _ => Ok(plain),
        }
    }

    /// Reads a range of a pack.
    pub(super) fn read_pack(&self, id: ResticId, offset: u64, len: u64) -> Result<Vec<u8>> {
        self.context.cancel.check()?;
        let bytes = self.store.get(FileKind::ResticPack, &id.to_string(), offset, len)?;
        self.bytes_fetched.fetch_add(bytes.len() as u64, Ordering::Relaxed);
        Ok(bytes)
    }

    /// How much has been read from its packs.
    pub fn bytes_fetched(&self) -> u64 {
        self.bytes_fetched.load(Ordering::Relaxed)
    }

    pub(super) fn is_remote(&self) -> bool {
        self.store.local_path().is_none()
    }

    /// How many reads to keep under way.
    pub(super) fn readers(&self) -> usize {
        self.context.readers(self.is_remote())
    }

    /// The size of its packs, index and snapshots.
    pub fn stored_bytes(&self) -> Result<u64> {
        let size = |kind| Ok(self.list(kind)?.iter().map(|file| file.size).sum::<u64>());
        [FileKind::ResticPack, FileKind::ResticIndex, FileKind::Snapshot]
            .into_iter()
            .map(size)
            .sum()
    }
}
