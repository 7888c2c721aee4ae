//! What the rest of the library may do with the store and the keys without a lease.

use std::path::Path;

use super::{
    ChunkId, ChunkKind, FrameContents, PackHeader, PackId, PackKind, Purpose, Repository, Salt,
    SmallFile, open_frame,
};
use crate::error::Result;
use crate::store::{FileKind, ListedFile};

impl Repository {
    pub fn list(&self, kind: FileKind) -> Result<Vec<ListedFile>> {
        Ok(self.store.list(kind)?)
    }

    /// The first `most` bytes of a file, as they are stored.
    pub fn read_file(&self, kind: FileKind, name: &str, most: u64) -> Result<Vec<u8>> {
        Ok(self.store.get(kind, name, 0, most)?)
    }

    /// A small file's bytes, if the file itself is intact.
    pub fn read_original(&self, file: SmallFile) -> Result<Vec<u8>> {
        file.read_original(&*self.store)
    }

    /// A small file's bytes, if its copy is intact.
    pub fn read_copy(&self, file: SmallFile) -> Result<Vec<u8>> {
        file.read_copy(&*self.store)
    }

    /// Gives a small file its second copy.
    pub fn add_copy(&self, file: SmallFile) -> Result<()> {
        let read = self.read_original(file);
        let bytes = read.map_err(|error| error.within(file.kind().path(&file.name())))?;
        Ok(self.store.put(FileKind::Copy, &file.copy_name(), bytes.into())?)
    }

    pub fn lacks_folder(&self, kind: FileKind) -> Result<bool> {
        Ok(self.store.lacks_folder(kind)?)
    }

    /// Makes durable all that any run has written or deleted.
    pub fn settle(&self) -> Result<()> {
        Ok(self.store.settle()?)
    }

    /// The repository's folder, if it is local.
    pub fn local_path(&self) -> Option<&Path> {
        self.store.local_path()
    }

    pub fn chunk_id(&self, kind: ChunkKind, chunk: &[u8]) -> ChunkId {
        self.keys.chunk_id(kind, chunk)
    }

    pub fn seal_snapshot(&self, record: &[u8]) -> Result<Vec<u8>> {
        self.keys.seal_file(Purpose::Snapshot, record)
    }

    pub fn open_snapshot<'f>(&self, file: &'f mut [u8]) -> Result<&'f [u8]> {
        self.keys.open_file(Purpose::Snapshot, file)
    }

    /// The table at the end of the whole `pack`.
    pub fn header_in(&self, id: PackId, pack: &[u8]) -> Result<PackHeader> {
        PackHeader::decode(&self.keys, id, pack.len() as u64, pack)
    }

    /// Opens, in place, a frame that no index knows: the one `stored` at `offset` of a pack.
    pub fn open_loose_frame<'f>(
        &self,
        salt: &Salt,
        kind: PackKind,
        offset: u32,
        stored: &'f mut [u8],
    ) -> Result<&'f [u8]> {
        open_frame(&self.keys.sealer(salt), kind, offset, stored)
    }

    /// Whether `piece` is the delta that a frame's `contents` list at `position`.
    pub fn is_listed_delta(&self, contents: &FrameContents, position: usize, piece: &[u8]) -> bool {
        contents.lists(&self.keys, PackKind::Delta, position, piece)
    }
}
