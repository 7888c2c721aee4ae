//! Data that gives deltas, and a look at the packs that hold them.

use std::path::PathBuf;
use std::sync::Arc;

use seqbak::internal::{
    Context, FileKind, LocalStore, PackKind, Repository, RepositoryOpener, SplitMix,
};

use super::{KIB, World};

/// `data` with one byte changed in every 3 KiB, so that no chunk of the default size is the same.
pub fn edited_all_over(data: &[u8], seed: u64) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mut edited = data.to_vec();
    for block in edited.chunks_mut(3 * KIB) {
        block[random.below(block.len())] ^= 1 + random.below(255) as u8;
    }
    edited
}

/// `data` with `count` short stretches replaced by others, which may be longer or shorter.
pub fn edited(data: &[u8], seed: u64, count: usize) -> Vec<u8> {
    let mut random = SplitMix(seed);
    let mut edited = data.to_vec();
    for _ in 0..count {
        let at = random.below(edited.len() + 1);
        let end = edited.len().min(at + random.below(40));
        let len = random.below(40);
        edited.splice(at..end, random.bytes(len));
    }
    edited
}

impl World {
    /// The unencrypted `repo`, opened through the library and without a cache.
    pub fn open(&self) -> Repository {
        let opener = RepositoryOpener {
            store: Arc::new(LocalStore::new(self.path("repo"))),
            name: String::new(),
            cache_root: None,
            context: Context::default(),
        };
        opener.find().unwrap().open(None).unwrap()
    }

    /// The packs of one kind in the unencrypted `repo`, largest first.
    pub fn packs_of(&self, kind: PackKind) -> Vec<PathBuf> {
        let mut packs = self.open().packs().unwrap();
        packs.retain(|pack| pack.kind == kind);
        packs.sort_by_key(|pack| std::cmp::Reverse(pack.size));
        let path = |id: String| self.path("repo").join(FileKind::Pack.path(&id));
        packs.iter().map(|pack| path(pack.id.to_string())).collect()
    }
}
