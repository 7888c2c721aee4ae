//! Listing the folders of a local repository.

use std::fs::{self, Metadata};
use std::io::{self, ErrorKind};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use crate::store::names::{is_own_file, is_subfolder};
use crate::store::{FileKind, ListedFile};

pub fn list(top: &Path, kind: FileKind) -> io::Result<Vec<ListedFile>> {
    let folders = match kind {
        FileKind::Top => return list_top(top),
        _ if kind.has_subfolders() => subfolders(top, kind)?,
        _ => vec![top.join(kind.folder())],
    };
    let mut listed = Vec::new();
    for folder in folders {
        for path in paths_in(&folder)? {
            let Some(name) = name_of(&path) else { continue };
            if path != top.join(kind.path(name)) {
                continue;
            }
            match examine(&path) {
                Ok(Some(found)) if found.is_file() => {
                    let modified = Some(found.mtime());
                    listed.push(ListedFile { name: name.to_owned(), size: found.len(), modified });
                }
                Err(error) if is_own_file(kind, name) => return Err(error),
                _ => {}
            }
        }
    }
    Ok(listed)
}

/// Everything in the top folder, with links not followed.
fn list_top(top: &Path) -> io::Result<Vec<ListedFile>> {
    let mut listed = Vec::new();
    for path in paths_in(top)? {
        let size = match path.symlink_metadata() {
            Ok(found) if found.is_file() => found.len(),
            Err(error) if error.kind() == ErrorKind::NotFound => continue,
            _ => 0,
        };
        let name = path.file_name().unwrap_or_default().to_string_lossy().into_owned();
        listed.push(ListedFile { name, size, modified: None });
    }
    Ok(listed)
}

/// The entries of a kind's folder that have the name of a subfolder.
pub fn subfolders(top: &Path, kind: FileKind) -> io::Result<Vec<PathBuf>> {
    let mut paths = paths_in(&top.join(kind.folder()))?;
    paths.retain(|path| name_of(path).is_some_and(is_subfolder));
    Ok(paths)
}

/// What a folder holds. A missing one is empty.
fn paths_in(folder: &Path) -> io::Result<Vec<PathBuf>> {
    if !examine(folder)?.is_some_and(|found| found.is_dir()) {
        return Ok(Vec::new());
    }
    let entries = match fs::read_dir(folder) {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        result => result.map_err(|error| naming(folder, &error))?,
    };
    entries.map(|entry| Ok(entry.map_err(|error| naming(folder, &error))?.path())).collect()
}

/// What a path leads to, or `None` if it was deleted just now or never made.
fn examine(path: &Path) -> io::Result<Option<Metadata>> {
    match path.metadata() {
        Ok(found) => Ok(Some(found)),
        // A link that leads nowhere is neither.
        Err(error) if error.kind() == ErrorKind::NotFound && !path.is_symlink() => Ok(None),
        Err(error) => Err(naming(path, &error)),
    }
}

fn name_of(path: &Path) -> Option<&str> {
    path.file_name()?.to_str()
}

/// Drops the error's kind, so that a failed listing is never taken for one missing or damaged file.
fn naming(path: &Path, error: &io::Error) -> io::Error {
    io::Error::other(format!("{}: {error}", path.display()))
}
