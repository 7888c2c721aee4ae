//! Finds the caches in a user's cache folder, so that unused ones can be removed.

use std::io;
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use walkdir::WalkDir;

use super::CACHE_TAG_NAME;
use crate::repo::RepositoryId;

/// The cache of all copies of one repository.
#[derive(Debug)]
pub struct ListedCache {
    pub repository: RepositoryId,
    pub unused_for: Duration,
    folder: PathBuf,
}

/// The caches below `top`, sorted. Whatever else is there is left out.
pub fn list_caches(top: &Path) -> io::Result<Vec<ListedCache>> {
    let entries = match std::fs::read_dir(top) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => return Ok(Vec::new()),
        entries => entries?,
    };
    let mut caches = Vec::new();
    for entry in entries {
        let entry = entry?;
        let folder = entry.path();
        if let Some(repository) = entry.file_name().to_str().and_then(RepositoryId::parse)
            && entry.file_type()?.is_dir()
            && folder.join(CACHE_TAG_NAME).exists()
        {
            let unused_for = last_use(&folder).and_then(|time| time.elapsed().ok());
            caches.push(ListedCache {
                repository,
                unused_for: unused_for.unwrap_or_default(),
                folder,
            });
        }
    }
    caches.sort_by_key(|cache| cache.repository);
    Ok(caches)
}

/// Each use of an index makes and removes its journal, which dates the folder of that copy.
fn last_use(folder: &Path) -> Option<SystemTime> {
    let entries = WalkDir::new(folder).max_depth(2).into_iter().flatten();
    entries.filter_map(|entry| entry.metadata().ok()?.modified().ok()).max()
}

impl ListedCache {
    pub fn size(&self) -> u64 {
        let entries = WalkDir::new(&self.folder).into_iter().flatten();
        let files =
            entries.filter_map(|entry| entry.metadata().ok()).filter(|found| found.is_file());
        files.map(|found| found.len()).sum()
    }

    pub fn remove(&self) -> io::Result<()> {
        std::fs::remove_dir_all(&self.folder)
    }
}
