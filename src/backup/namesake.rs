//! Finds the earlier version of a file that has a date or a number in its name, such as
//! `db-2026-12-20.sql`. It is only a hint of where to look for bases.

use super::Backup;
use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Content, Entry, Source, find_child_before, lookup_path};

/// A smaller file is not worth a search.
pub(super) const SMALLEST_FILE: u64 = 32 << 10;

fn differ_only_in_digits(one: &[u8], other: &[u8]) -> bool {
    let is_not_digit = |byte: &&u8| !byte.is_ascii_digit();
    one.iter().filter(is_not_digit).eq(other.iter().filter(is_not_digit))
}

fn content_of(found: Result<Option<Entry>>) -> Result<Option<Content>> {
    match found {
        Ok(entry) => Ok(entry.as_ref().and_then(Entry::file).cloned()),
        Err(error) if error.is_damage() => Ok(None),
        Err(error) => Err(error),
    }
}

/// The file of an earlier `folder` whose name sorts just before `name`, if it is a namesake.
pub(super) fn in_folder(
    trees: &mut TreeReader<'_>,
    folder: &Content,
    name: &[u8],
) -> Result<Option<Content>> {
    if !name.iter().any(u8::is_ascii_digit) {
        return Ok(None);
    }
    let before = find_child_before(trees, folder, name);
    content_of(before.map(|entry| entry.filter(|entry| differ_only_in_digits(&entry.name, name))))
}

/// For a source that is one file, the newest namesake among the sources of this host's snapshots.
pub(super) fn of_source(
    backup: &Backup<'_>,
    trees: &mut TreeReader<'_>,
    source: &Source,
) -> Result<Option<Content>> {
    // A list of many files as sources would make each search long.
    const MOST_SOURCES_TO_SEARCH: usize = 1000;
    let snapshots = backup.earlier.of_this_host();
    let sources = snapshots
        .iter()
        .flat_map(|snapshot| snapshot.sources.iter().map(move |old| (snapshot, old)));
    for (snapshot, old) in sources.take(MOST_SOURCES_TO_SEARCH) {
        if differ_only_in_digits(&old.path, &source.path) {
            return content_of(lookup_path(trees, &snapshot.root, old.stored_at()));
        }
    }
    Ok(None)
}
