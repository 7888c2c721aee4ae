//! A user's private cache folder. Everything in it can be rebuilt, so failures here are never fatal.

use std::fs::{self, DirBuilder};
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use super::{PackId, RepositoryId, content_name};
use crate::store::{FileKind, LocalStore, Store};

pub const CACHE_TAG_NAME: &str = "CACHEDIR.TAG";
/// Fixed by the Cache Directory Tagging Specification.
pub const CACHE_TAG_SIGNATURE: &str = "Signature: 8a477f597d28d172789f06886806bc55";

fn make_private(folder: &Path) -> std::io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(folder)
}

/// The cache of one repository.
pub struct Cache {
    pub folder: PathBuf,
}

impl Cache {
    pub(super) fn open(top: &Path, repository: RepositoryId) -> std::io::Result<Self> {
        let folder = top.join(repository.to_string());
        make_private(&folder)?;
        let tag = folder.join(CACHE_TAG_NAME);
        if !tag.exists() {
            let _ = fs::write(
                tag,
                format!("{CACHE_TAG_SIGNATURE}\n# A seqbak cache; safe to delete.\n"),
            );
        }
        Ok(Self { folder })
    }

    pub(super) fn index_path(&self) -> PathBuf {
        self.folder.join("index.sqlite")
    }

    /// The packs in which `check` has found damage.
    pub(super) fn suspects(&self) -> Vec<PackId> {
        let files = fs::read_dir(self.folder.join("suspects")).into_iter().flatten().flatten();
        files.filter_map(|file| PackId::parse(file.file_name().to_str()?)).collect()
    }

    /// Notes the `damaged` packs, and clears each earlier suspect for which `is_cleared` says so.
    pub fn update_suspects(
        &self,
        damaged: impl IntoIterator<Item = PackId>,
        is_cleared: impl Fn(&PackId) -> bool,
    ) {
        let folder = self.folder.join("suspects");
        for id in self.suspects().into_iter().filter(is_cleared) {
            let _ = fs::remove_file(folder.join(id.to_string()));
        }
        for id in damaged {
            let _ = make_private(&folder).and_then(|()| fs::write(folder.join(id.to_string()), ""));
        }
    }

    /// Copies of a remote repository's files, in the repository's own layout.
    pub(super) fn copies(&self) -> LocalStore {
        LocalStore::new(&self.folder)
    }

    /// Not synced: whoever reads a copy checks it, and turns to the store if it is bad.
    pub(super) fn keep(&self, kind: FileKind, name: &str, bytes: &[u8]) {
        let path = self.folder.join(kind.path(name));
        let write = |folder: &Path| -> std::io::Result<()> {
            make_private(folder)?;
            let mut file = tempfile::NamedTempFile::new_in(folder)?;
            file.write_all(bytes)?;
            file.persist(&path)?;
            Ok(())
        };
        let _ = path.parent().map(write);
    }

    pub(super) fn discard(&self, kind: FileKind, name: &str) {
        let _ = fs::remove_file(self.folder.join(kind.path(name)));
    }

    pub(super) fn retain(&self, kind: FileKind, wanted: impl Fn(&str) -> bool) {
        for file in self.copies().list(kind).unwrap_or_default() {
            if !wanted(&file.name) {
                self.discard(kind, &file.name);
            }
        }
    }
}

/// The note that this user once found a repository at a local path.
pub struct Sighting(PathBuf);

impl Sighting {
    pub fn of(cache_top: &Path, repository: &Path) -> Self {
        // The path may be gone, so resolve as much of it as there is.
        let absolute = std::path::absolute(repository).unwrap_or_else(|_| repository.to_owned());
        let resolved = absolute.ancestors().find_map(|ancestor| {
            let mut path = ancestor.canonicalize().ok()?;
            path.extend(absolute.strip_prefix(ancestor).ok()?);
            Some(path)
        });
        let name = content_name(resolved.unwrap_or(absolute).as_os_str().as_bytes());
        Self(cache_top.join("seen").join(hex::encode(&name[..16])))
    }

    pub fn exists(&self) -> bool {
        self.0.exists()
    }

    pub(super) fn record(&self) {
        if !self.exists() {
            let _ = self.0.parent().map(make_private);
            let _ = fs::write(&self.0, "");
        }
    }
}
