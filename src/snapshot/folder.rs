//! Reads a folder's entries, in order or by name.

use std::collections::VecDeque;

use super::entry::out_of_order;
use super::{Content, Entry, Extents, Node};
use crate::common::{ByteString, Escaped, components};
use crate::error::{Result, refused};
use crate::repo::TreeReader;

/// Reads the entries of one folder, a page at a time.
pub struct FolderReader {
    pages: Extents,
    page: VecDeque<Entry>,
    /// The last name of the latest page.
    last: ByteString,
}

impl FolderReader {
    pub fn new(content: &Content) -> Self {
        Self { pages: Extents::new(content), page: VecDeque::new(), last: ByteString::default() }
    }

    pub(super) fn of_one(entry: Entry) -> Self {
        Self { page: [entry].into(), ..Self::new(&Content::default()) }
    }

    /// The next entry. After an error, reading goes on with the next page.
    pub fn next(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Entry>> {
        if self.page.is_empty()
            && let Some((_, extent)) = self.pages.next(trees)?
        {
            let page = Node::load_page(trees, &extent)?;
            if let Some(first) = page.first().filter(|first| first.name <= self.last) {
                return out_of_order(&first.name);
            }
            self.last = page.last().map(|entry| entry.name.clone()).unwrap_or_default();
            self.page = page.into();
        }
        Ok(self.page.pop_front())
    }

    /// Moves on to `name`; names must be asked for in order. What is damaged counts as absent.
    pub fn advance_to(
        &mut self,
        trees: &mut TreeReader<'_>,
        name: &ByteString,
    ) -> Result<Option<Entry>> {
        loop {
            match self.next(trees) {
                Ok(Some(entry)) if entry.name < *name => {}
                Ok(Some(entry)) if entry.name > *name => {
                    self.page.push_front(entry);
                    return Ok(None);
                }
                Err(error) if error.is_damage() => {}
                result => return result,
            }
        }
    }
}

/// The entries of a folder on both sides of a name.
#[derive(Default)]
pub(super) struct Around {
    /// The last that sorts before the name. It is not searched for if the folder has the name.
    pub before: Option<Entry>,
    /// The first that has the name or sorts after it.
    pub from: Option<Entry>,
}

/// Finds them by binary search over the pages.
pub(super) fn entries_around(
    trees: &mut TreeReader<'_>,
    folder: &Content,
    name: &[u8],
) -> Result<Around> {
    let mut low = 0;
    let mut high = folder.size();
    let mut around = Around::default();
    while low < high {
        let middle = low.midpoint(high - 1);
        let Some((start, extent)) = Extents::starting_at(folder, middle).next(trees)? else {
            break;
        };
        let mut page = Node::load_page(trees, &extent)?;
        let position = page.partition_point(|entry| entry.name[..] < *name);
        let from = page.drain(position..).next();
        around.before = page.pop().or(around.before);
        let Some(from) = from else {
            low = start + extent.len;
            continue;
        };
        let is_certain = position > 0 || from.name[..] == *name;
        around.from = Some(from);
        if is_certain {
            break;
        }
        high = start;
    }
    Ok(around)
}

/// The entry called `name` in a folder.
pub fn find_child(
    trees: &mut TreeReader<'_>,
    folder: &Content,
    name: &[u8],
) -> Result<Option<Entry>> {
    Ok(entries_around(trees, folder, name)?.from.filter(|entry| entry.name[..] == *name))
}

pub fn has_name_starting_with(
    trees: &mut TreeReader<'_>,
    folder: &Content,
    prefix: &[u8],
) -> Result<bool> {
    let first = entries_around(trees, folder, prefix)?.from;
    Ok(first.is_some_and(|entry| entry.name.starts_with(prefix)))
}

/// The entry at `path` below `root`, if there is one.
pub fn lookup_path(trees: &mut TreeReader<'_>, root: &Entry, path: &[u8]) -> Result<Option<Entry>> {
    let mut entry = root.clone();
    for name in components(path) {
        let Some(folder) = entry.folder() else { return Ok(None) };
        let Some(child) = find_child(trees, folder, name)? else { return Ok(None) };
        entry = child;
    }
    Ok(Some(entry))
}

/// The entry at `path` below `root`, or an error that tells the user how to find it.
pub fn find_path(trees: &mut TreeReader<'_>, root: &Entry, path: &[u8]) -> Result<Entry> {
    match lookup_path(trees, root, path)? {
        Some(entry) => Ok(entry),
        None => refused(format!(
            "it has no \"{}\"; `seqbak ls` shows what it holds, and --path chooses another `latest`",
            Escaped(path)
        )),
    }
}
