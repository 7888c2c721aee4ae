//! A user's private cache folder. Nothing in it is needed to restore, so failures here are never fatal.
//!
//! ```text
//! seen/                  the local paths at which a repository has been found
//! REPOSITORY/suspects/   the packs in which damage has been seen, in any copy
//! REPOSITORY/COPY/       the index of one copy, when its packs were last checked, what was copied into
//!                        it and, if it is remote, its snapshots, tree packs and frames of bases
//! ```

mod bases;
mod folders;
mod identity;
mod listing;
mod read_log;
mod suspects;

use std::fs;
use std::io::{self, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

pub use bases::{BaseCache, free_bytes};
pub use folders::make_private_folder;
pub use listing::{ListedCache, list_caches};
pub use read_log::ReadLog;
pub use suspects::Suspects;

use super::{PackId, RepositoryId, content_name};
use crate::store::{FileKind, LocalStore, Store};

pub const CACHE_TAG_NAME: &str = "CACHEDIR.TAG";
/// Fixed by the Cache Directory Tagging Specification.
pub const CACHE_TAG_SIGNATURE: &str = "Signature: 8a477f597d28d172789f06886806bc55";
const INDEX_NAME: &str = "index.sqlite";
/// The cache of a copy that has not been used for this long goes when another copy turns up.
const ABANDONED_AFTER: Duration = Duration::from_secs(120 * 86_400);

/// How long the copy of a pack is kept after the store has stopped listing it.
const MISSING_PACKS_KEPT_FOR: Duration = Duration::from_secs(30 * 86_400);

/// Whether a file was last modified more than `age` ago.
fn is_older_than(path: &Path, age: Duration) -> bool {
    let modified = path.metadata().and_then(|metadata| metadata.modified());
    modified.is_ok_and(|time| time.elapsed().is_ok_and(|elapsed| elapsed > age))
}

fn has_index_in_use(folder: &Path) -> bool {
    folder.join(format!("{INDEX_NAME}-wal")).exists()
}

/// The cache of one copy of a repository.
pub struct Cache {
    /// Holds the caches of all copies of the repository.
    pub repository_folder: PathBuf,
    copy_name: String,
    folder: PathBuf,
}

impl Cache {
    pub(super) fn open(
        top: &Path,
        repository: RepositoryId,
        store: &dyn Store,
        location: &str,
    ) -> io::Result<Self> {
        let repository_folder = top.join(repository.to_string());
        make_private_folder(&repository_folder)?;
        let tag = repository_folder.join(CACHE_TAG_NAME);
        if !tag.exists() {
            let _ = fs::write(
                tag,
                format!("{CACHE_TAG_SIGNATURE}\n# A seqbak cache; safe to delete.\n"),
            );
        }
        let copy_name = identity::copy_name(store, location, &repository_folder);
        let folder = repository_folder.join(&copy_name);
        let cache = Self { repository_folder, copy_name, folder };
        if !cache.folder.is_dir() {
            let old_name =
                identity::copy_name_in_version_1_1(store, location, &cache.repository_folder);
            cache.adopt_cache_named(&old_name);
            make_private_folder(&cache.folder)?;
            cache.adopt_files_of_version_1_0();
            cache.remove_abandoned_copies();
        }
        Ok(cache)
    }

    /// Takes over what is known of this copy under another name. The index may be all that still
    /// knows the frames of a damaged pack.
    fn adopt_cache_named(&self, old_name: &str) {
        let old_folder = self.repository_folder.join(old_name);
        if !has_index_in_use(&old_folder) && fs::rename(old_folder, &self.folder).is_ok() {
            let suspects = self.load_suspects();
            for pack in self.suspects_of_copy(old_name).all() {
                suspects.note(pack);
            }
        }
    }

    /// seqbak 1.0 kept one cache for all copies. Taking it over saves reading every table again.
    fn adopt_files_of_version_1_0(&self) {
        if !has_index_in_use(&self.repository_folder) && !self.index_path().exists() {
            for name in [INDEX_NAME, FileKind::Pack.folder(), FileKind::Snapshot.folder()] {
                let _ = fs::rename(self.repository_folder.join(name), self.folder.join(name));
            }
        }
    }

    fn remove_abandoned_copies(&self) {
        for copy in fs::read_dir(&self.repository_folder).into_iter().flatten().flatten() {
            // Each use of the index makes and removes its journal, which dates the folder.
            if is_older_than(&copy.path(), ABANDONED_AFTER) && copy.path().join(INDEX_NAME).exists()
            {
                let _ = fs::remove_dir_all(copy.path());
            }
        }
    }

    pub(super) fn index_path(&self) -> PathBuf {
        self.folder.join(INDEX_NAME)
    }

    pub fn read_log_path(&self) -> PathBuf {
        self.folder.join("last-read")
    }

    pub(super) fn bases_path(&self) -> PathBuf {
        self.folder.join("bases")
    }

    pub fn rebase_trial_path(&self) -> PathBuf {
        self.folder.join("rebase-trial")
    }

    /// The folder in which `copy` notes the trees that it has made here.
    pub fn matches_path(&self) -> PathBuf {
        self.folder.join("matches")
    }

    /// Removes the index with its journal.
    pub(super) fn remove_index(&self) {
        for suffix in ["", "-wal", "-shm"] {
            let _ = fs::remove_file(self.folder.join(format!("{INDEX_NAME}{suffix}")));
        }
    }

    pub(super) fn load_suspects(&self) -> Suspects {
        self.suspects_of_copy(&self.copy_name)
    }

    fn suspects_of_copy(&self, copy_name: &str) -> Suspects {
        Suspects::load(self.repository_folder.join("suspects"), copy_name.to_owned())
    }

    /// Copies of a remote repository's files, in the repository's own layout.
    pub fn copies(&self) -> LocalStore {
        LocalStore::new(&self.folder)
    }

    /// Keeps a copy of a file. It is not synced: whoever reads a copy checks it, and turns to the
    /// store if it is bad.
    pub(super) fn keep(&self, kind: FileKind, name: &str, bytes: &[u8]) {
        let path = self.folder.join(kind.path(name));
        let write = |folder: &Path| -> std::io::Result<()> {
            make_private_folder(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(bytes)?;
            file.persist(&path)?;
            Ok(())
        };
        if let Some(folder) = path.parent() {
            let _ = write(folder);
        }
    }

    pub(super) fn discard(&self, kind: FileKind, name: &str) {
        let _ = fs::remove_file(self.folder.join(kind.path(name)));
    }

    /// Drops what is kept of the packs that the store does not list. Copies of whole packs stay for
    /// some time, because the store may have lost them, and `repair` can then put them back.
    pub(super) fn age_unlisted_packs(&self, is_listed: impl Fn(PackId) -> bool) {
        BaseCache::drop_unlisted(&self.bases_path(), &is_listed);
        for file in self.copies().list(FileKind::Pack).unwrap_or_default() {
            let Some(id) = PackId::parse(&file.name) else { continue };
            // Its time tells when the pack was first missed.
            let note = self.folder.join(FileKind::Pack.path(&format!("{id}.missing")));
            if is_listed(id) {
                let _ = fs::remove_file(note);
            } else if !note.exists() {
                let _ = fs::write(note, "");
            } else if is_older_than(&note, MISSING_PACKS_KEPT_FOR) {
                self.discard(FileKind::Pack, &file.name);
                let _ = fs::remove_file(note);
            }
        }
    }

    /// Drops the copies of one kind of file, but for those whose name is `wanted`.
    pub(super) fn retain(&self, kind: FileKind, wanted: impl Fn(&str) -> bool) {
        for file in self.copies().list(kind).unwrap_or_default() {
            if !wanted(&file.name) {
                self.discard(kind, &file.name);
            }
        }
    }
}

/// The note that this user once found a repository at a local path.
pub struct SeenMarker(PathBuf);

impl SeenMarker {
    pub fn of(cache_root: &Path, repository: &Path) -> Self {
        // The path may be gone, so resolve as much of it as there is.
        let absolute = std::path::absolute(repository).unwrap_or_else(|_| repository.to_owned());
        let resolved = absolute.ancestors().find_map(|ancestor| {
            let mut path = ancestor.canonicalize().ok()?;
            path.extend(absolute.strip_prefix(ancestor).ok()?);
            Some(path)
        });
        let name = content_name(resolved.unwrap_or(absolute).as_os_str().as_bytes());
        Self(cache_root.join("seen").join(hex::encode(&name[..16])))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    pub(super) fn record(&self) {
        if !self.exists() {
            let _ = self.0.parent().map(make_private_folder);
            let _ = fs::write(&self.0, "");
        }
    }
}
