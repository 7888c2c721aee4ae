//! The rules that leave things out of a backup.

mod patterns;

use std::io::Read;
use std::os::fd::BorrowedFd;

pub use patterns::{EntryPaths, ExcludePatterns, restic_reading};

use super::{ListedName, open_file};
use crate::common::{ByteString, Escaped};
use crate::error::{Error, Result};
use crate::parse::{Pattern, Patterns, Reading, decode_text, read_limited};
use crate::repo::{CACHE_TAG_NAME, CACHE_TAG_SIGNATURE, Repository, RepositoryId};
use crate::sys::{Identity, Status};

const IGNORE_FILE: &[u8] = b".seqbakignore";

/// A file that has all else in its folder left out, if it starts with `header`.
#[derive(Clone, Debug)]
pub struct Marker {
    pub name: ByteString,
    pub header: ByteString,
}

impl Marker {
    pub fn cache_tag() -> Self {
        Self { name: CACHE_TAG_NAME.into(), header: CACHE_TAG_SIGNATURE.into() }
    }

    fn marks(&self, folder: BorrowedFd<'_>, names: &[ListedName]) -> bool {
        let starts_right = || {
            let mut start = vec![0; self.header.len()];
            open_regular(folder, &self.name)
                .and_then(|mut file| file.read_exact(&mut start))
                .is_ok()
                && start == *self.header
        };
        is_listed(names, &self.name) && (self.header.is_empty() || starts_right())
    }
}

fn is_listed(names: &[ListedName], name: &[u8]) -> bool {
    names.binary_search_by(|listed| listed.text[..].cmp(name)).is_ok()
}

/// Opens a regular file. It looks first, since opening a device or a FIFO has effects.
fn open_regular(folder: BorrowedFd<'_>, name: &[u8]) -> std::io::Result<std::fs::File> {
    if !Status::at(folder, name)?.is_file() {
        return Err(std::io::Error::other("it is not a regular file"));
    }
    Ok(open_file(folder, name)?.0)
}

/// All that a backup leaves out, apart from what `.seqbakignore` files name.
#[derive(Debug, Default)]
pub struct Exclusions {
    pub patterns: ExcludePatterns,
    pub markers: Vec<Marker>,
    pub larger_than: Option<u64>,
    pub one_file_system: bool,
    /// Folders that are never entered: the repository and its cache.
    pub folders: Vec<Identity>,
}

impl Exclusions {
    /// Drops from a listing all but the marker, if there is one, and says whether there was.
    pub(super) fn apply_markers(
        &self,
        folder: BorrowedFd<'_>,
        names: &mut Vec<ListedName>,
    ) -> bool {
        let marker = self.markers.iter().find(|marker| marker.marks(folder, names));
        marker.inspect(|marker| names.retain(|name| name.text == marker.name)).is_some()
    }
}

/// The patterns of the `.seqbakignore` file among `names`, in the folder at `path`.
pub(super) fn read_ignore_file(
    folder: BorrowedFd<'_>,
    names: &[ListedName],
    path: &[u8],
) -> Result<Option<Patterns>> {
    if !is_listed(names, IGNORE_FILE) {
        return Ok(None);
    }
    let name = format!("{}/{}", Escaped(path), Escaped(IGNORE_FILE));
    let file =
        open_regular(folder, IGNORE_FILE).map_err(Error::cannot(format_args!("read {name}")))?;
    let text = decode_text(&read_limited(file, &name)?)
        .map_err(|cause| Error::Refused(format!("{name} {cause}")))?;
    let mut patterns = Pattern::parse_lines(&text, &name)?;
    // Exactly as git reads a `.gitignore`.
    for pattern in &mut patterns {
        pattern.reading = Reading::Glob;
    }
    Patterns::new(&patterns).map(Some)
}

impl Repository {
    /// The local folders that hold this repository and its cache.
    pub fn own_folders(&self) -> Vec<Identity> {
        let cache = self.cache.as_ref().map(|cache| cache.repository_folder.as_path());
        // The user may have named a folder that holds other things too.
        let only_ours = |top: &&std::path::Path| {
            let ours = |name: &str| {
                name == "seen" || name == "running" || RepositoryId::parse(name).is_some()
            };
            top.read_dir().is_ok_and(|mut names| {
                names.all(|name| name.is_ok_and(|name| ours(&name.file_name().to_string_lossy())))
            })
        };
        let folders =
            [self.local_path(), cache, cache.and_then(|cache| cache.parent()).filter(only_ours)];
        folders
            .into_iter()
            .flatten()
            .filter_map(|path| Some(Status::following(path).ok()?.identity))
            .collect()
    }
}
