//! A repository: chunks in frames in packs, the index that finds them, keys and leases.
//!
//! | Module | Job |
//! |---|---|
//! | `open`, `reconfigure` | finding, creating and opening a repository, and changing its config |
//! | `format` | the bytes of the config, of packs, frames and records |
//! | `keys` | wrapped keys, chunk ids and encryption |
//! | `files` | what others may do with the store and the keys |
//! | `checkpoints` | the files of unfinished runs |
//! | `forgotten_records` | the files of snapshots that can be brought back |
//! | `lease` | locking, and the deleting that it allows |
//! | `append_only` | the mark of a repository that takes backups from untrusted hosts |
//! | `parity` | mending packs and small files in memory |
//! | `dry_run_store` | a store that only pretends to change |
//! | `set_aside` | the files in the `damaged` folder |
//! | `index`, `cache` | where each chunk is, and what else this machine remembers |
//! | `read`, `write` | getting chunks out and putting them in |

mod append_only;
mod cache;
mod checkpoints;
mod dry_run_store;
mod files;
mod forgotten_records;
mod format;
mod index;
mod inventory;
mod keys;
mod lease;
mod open;
mod parity;
mod read;
mod reconfigure;
mod set_aside;
mod write;

use std::path::PathBuf;
use std::sync::{Arc, Mutex};

pub use append_only::{APPEND_ONLY_MARKER, Arrivals, Clock, append_only_marker};
pub use cache::{
    CACHE_TAG_NAME, CACHE_TAG_SIGNATURE, Cache, ListedCache, ReadLog, Suspects, list_caches,
    make_private_folder,
};
pub use forgotten_records::ForgottenRecord;
pub use format::config::{CONFIG_NAME, Config, Format};
pub use format::delta::Delta;
pub use format::frame::{Compression, Decoded, FrameDecoder, FrameEncoder, LARGEST_FRAME};
pub use format::id::{ChunkId, KeyId, PackId, RepositoryId, SnapshotId, content_name};
pub use format::pack::{
    LARGEST_PACK, PACK_BYTES, PACK_CHUNKS, PackHeader, SALT_LEN, TRAILER_LEN, open_frame,
    stored_len,
};
pub use format::parity::{Parity, ParityFile};
pub use format::record;
pub use format::table::{ChunkEntry, DeltaEntry, FrameContents, FrameEntry, PackKind, Table};
pub use index::sizes_by_pack;
pub use index::{ChunkLocation, Frame, FrameKey, Pack, Presence};
pub use inventory::Inventory;
pub use keys::change::ReplacedKeys;
pub use keys::crypto::{ChunkKind, HashKind, Keys, Purpose, Salt};
pub use keys::key_file::{create_key_file, read_key_file, sync_key_file};
pub use keys::label::KeyLabel;
pub use keys::wrapped::{Credential, Password, WrappedKey};
pub use lease::host_name;
pub use lease::{Access, Clearance, EXPIRY_SECONDS, Held, Lease, ListedLease, Unlocked};
pub use open::{InitOptions, Probe, RepositoryOpener, UnopenedRepository};
pub use parity::{SmallFile, SmallFiles};
pub use read::copies::{CopyKey, Recipe, lost_base, missing_base, missing_chunk, wrong_length};
pub use read::fetch::{FrameRange, OpenFrame};
pub use read::forgotten::forgotten_meanwhile;
pub use read::inspect::{DamagedPack, DeltaScrutiny, Inspection};
pub use read::pieces::PieceReader;
pub use read::queue::ChunkQueue;
pub use read::reread::Reread;
pub use read::segments::{PartQueue, SegmentOrder, follow_recipe};
pub use read::sweep::{DeltaFault, DeltaVisitor, Rebuilt, SweptDelta};
pub use read::tree_reader::TreeReader;
pub use read::window::{ChunkSink, ChunkWindow, Destination, Piece, ReadCost};
pub use set_aside::SetAsideFile;
pub use write::delta_encoder::{Candidate, DeltaEncoder, NewDelta};
pub use write::options::{Deltas, WriteOptions};
#[cfg(test)]
pub use write::writer::LOCAL_UPLOADERS;
pub use write::writer::{Epoch, FRAME_BYTES, Writer, Written};

use crate::chunker::Chunker;
use crate::error::Result;
use crate::runtime::parallel::lock;
use crate::runtime::{Context, Silent};
use crate::store::{FileKind, Store};

/// An open repository: its store, its keys, and what this machine knows of it. It may be shared
/// among threads.
pub struct Repository {
    store: Arc<dyn Store>,
    /// The location, for messages.
    pub name: String,
    pub context: Context,
    /// It is read again with each lease, since another process may have changed it.
    config: Mutex<Config>,
    keys: Arc<Keys>,
    /// The key that the password or key file opened.
    pub key_id: Option<KeyId>,
    pub cache: Option<Cache>,
    /// The cache's folder, which holds scratch files even where the rest of the cache is not trusted.
    scratch_folder: Option<PathBuf>,
    /// The packs in which damage has been seen.
    pub suspects: Arc<Suspects>,
    doomed: Arc<lease::DoomedPacks>,
    catalog: Mutex<index::catalog::Catalog>,
    mendings: Arc<parity::Mendings>,
    /// The snapshots that this process cannot go on without.
    relied_on: Mutex<Vec<SnapshotId>>,
}

impl Repository {
    pub fn config(&self) -> Config {
        *lock(&self.config)
    }

    /// The same repository through another opener, with no need for the password.
    pub fn reopen(&self, opener: &RepositoryOpener) -> Self {
        opener.assemble(self.config(), self.keys.clone(), self.key_id)
    }

    /// The same repository, known only by what its store holds. Damage that it meets is still noted,
    /// but it does not warn of what it mends.
    pub fn without_cache(&self) -> Self {
        self.in_store(self.store.clone())
    }

    /// The same, for threads that fetch or check frames and cannot borrow it.
    pub(crate) fn for_fetching(&self) -> Self {
        Self {
            mendings: self.mendings.clone(),
            doomed: self.doomed.clone(),
            ..self.without_cache()
        }
    }

    /// The same, with its files read from and written to `store`.
    fn in_store(&self, store: Arc<dyn Store>) -> Self {
        let opener = RepositoryOpener {
            store,
            name: self.name.clone(),
            cache_root: None,
            context: self.context.clone(),
        };
        let mendings = Arc::new(parity::Mendings::new(Arc::new(Silent)));
        let scratch_folder = self.scratch_folder.clone();
        Self { suspects: self.suspects.clone(), mendings, scratch_folder, ..self.reopen(&opener) }
    }

    pub fn chunker(&self) -> Result<Chunker> {
        Ok(Chunker::new(self.config().chunker, self.context.kernel)?)
    }

    pub fn is_remote(&self) -> bool {
        self.store.local_path().is_none()
    }

    /// Whether a link or a rate limit is in the way of reads.
    pub fn is_slow_to_read(&self) -> bool {
        self.is_remote() || self.store.paces_reads()
    }

    /// Where a pack is, if the store is local.
    fn pack_path(&self, id: PackId) -> Option<PathBuf> {
        Some(self.store.local_path()?.join(FileKind::Pack.path(&id.to_string())))
    }

    /// How many reads to keep under way.
    pub fn readers(&self) -> usize {
        self.context.readers(self.is_remote())
    }

    /// How many deletions to keep under way.
    pub fn deleters(&self) -> usize {
        if self.is_remote() { 8 } else { 1 }
    }

    /// The cache, if files of this store are worth copying into it.
    fn file_cache(&self) -> Option<&Cache> {
        if self.is_remote() { self.cache.as_ref() } else { None }
    }

    /// The bytes of a snapshot file, through the cache.
    pub fn read_snapshot_file(&self, id: SnapshotId) -> Result<Vec<u8>> {
        let file = SmallFile::Snapshot(id);
        let Some(cache) = self.file_cache() else { return self.small_files().read(file) };
        file.read_original(&cache.copies()).or_else(|_| {
            self.small_files()
                .read(file)
                .inspect(|bytes| cache.keep(file.kind(), &file.name(), bytes))
        })
    }

    /// Only a transaction calls this.
    pub fn write_snapshot_file(&self, id: SnapshotId, bytes: Vec<u8>) -> Result<()> {
        let file = SmallFile::Snapshot(id);
        if let Some(cache) = self.file_cache() {
            cache.keep(file.kind(), &file.name(), &bytes);
        }
        self.small_files().put(file, bytes.into())
    }

    /// The snapshots in the store. List them before packs, so that all their packs are listed too.
    pub fn snapshot_ids(&self) -> Result<Vec<SnapshotId>> {
        let files = self.small_files().list(FileKind::Snapshot)?;
        let ids: Vec<SnapshotId> = files.into_iter().filter_map(SmallFile::snapshot_id).collect();
        if let Some(cache) = self.file_cache() {
            let listed = |name: &str| {
                SnapshotId::parse(name).is_some_and(|id| ids.binary_search(&id).is_ok())
            };
            cache.retain(FileKind::Snapshot, listed);
        }
        Ok(ids)
    }

    /// The size of every file in the repository together.
    pub fn stored_bytes(&self) -> Result<u64> {
        let size = |kind| Ok(self.store.list(kind)?.iter().map(|file| file.size).sum::<u64>());
        FileKind::ALL.into_iter().map(size).sum()
    }
}
