//! Compares two trees, or a tree and the disk. Both sides come in name order, so it is one merge.

mod live;

use std::cmp::Ordering;

pub use live::diff_live;

use crate::error::Result;
use crate::repo::TreeReader;
use crate::snapshot::{Entry, Flags, Walk};

/// How a path differs between two trees.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    Added,
    Removed,
    /// It has other content, or another link target or device.
    Modified,
    TypeChanged,
    /// It has the same content, with another mode, owner, time or extended attributes.
    Metadata,
}

/// One path that differs.
pub struct Difference<'a> {
    pub kind: ChangeKind,
    pub path: &'a [u8],
    /// The newer entry, unless it was removed.
    pub entry: &'a Entry,
    /// The size of the file on each side. It is 0 where there is none.
    pub old_size: u64,
    pub new_size: u64,
}

/// The entry that one side of the merge has reached.
struct Position {
    depth: usize,
    entry: Entry,
}

/// One of the two trees.
trait Side {
    /// Moves on to the next entry.
    fn advance(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Position>>;

    /// The path of the current entry.
    fn path(&self) -> &[u8];

    /// The size of the current entry, if it is a file.
    fn size(&self, current: &Entry) -> u64 {
        current.size()
    }

    /// Goes into the current entry, if it is a folder.
    fn enter(&mut self, current: &Entry) -> Result<()>;

    /// Whether the current folder is known to equal `old`, so that neither need be entered.
    fn can_skip(&self, current: &Entry, old: &Entry) -> bool;

    /// Whether the current entry, which is no folder, has the content of `old`.
    fn has_content_of(
        &mut self,
        trees: &mut TreeReader<'_>,
        current: &Entry,
        old: &Entry,
    ) -> Result<bool>;
}

impl Side for Walk {
    fn advance(&mut self, trees: &mut TreeReader<'_>) -> Result<Option<Position>> {
        Ok(self.next_entry(trees)?.map(|entry| Position { depth: self.depth(), entry }))
    }

    fn path(&self) -> &[u8] {
        Walk::path(self)
    }

    fn enter(&mut self, current: &Entry) -> Result<()> {
        match current.folder() {
            Some(content) => self.descend(content),
            None => Ok(()),
        }
    }

    fn can_skip(&self, current: &Entry, old: &Entry) -> bool {
        current.body == old.body
    }

    fn has_content_of(
        &mut self,
        trees: &mut TreeReader<'_>,
        current: &Entry,
        old: &Entry,
    ) -> Result<bool> {
        current.has_content_of(trees, old)
    }
}

/// Visits the differences from `old` to `new`. Folders that are equal are not read.
pub fn diff(
    trees: &mut TreeReader<'_>,
    old: &Entry,
    new: &Entry,
    visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    merge(trees, &mut Walk::new(old, b"/"), &mut Walk::new(new, b"/"), visit)
}

/// Which of two positions comes first in the merge. A side that is deeper is inside a folder that
/// the other side lacks, or has finished.
fn order(old: &Position, new: &Position) -> Ordering {
    new.depth.cmp(&old.depth).then(old.entry.name.cmp(&new.entry.name))
}

fn merge(
    trees: &mut TreeReader<'_>,
    old_side: &mut impl Side,
    new_side: &mut impl Side,
    mut visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    let mut old_position = old_side.advance(trees)?;
    let mut new_position = new_side.advance(trees)?;
    loop {
        match (&old_position, &new_position) {
            (Some(old), Some(new)) if order(old, new).is_eq() => {
                if let Some(kind) = compare(trees, new_side, &old.entry, &new.entry)? {
                    visit(Difference {
                        kind,
                        path: new_side.path(),
                        entry: &new.entry,
                        old_size: old.entry.size(),
                        new_size: new_side.size(&new.entry),
                    })?;
                }
                if !new_side.can_skip(&new.entry, &old.entry) {
                    old_side.enter(&old.entry)?;
                    new_side.enter(&new.entry)?;
                }
                old_position = old_side.advance(trees)?;
                new_position = new_side.advance(trees)?;
            }
            (Some(old), new) if new.as_ref().is_none_or(|new| order(old, new).is_lt()) => {
                visit(Difference {
                    kind: ChangeKind::Removed,
                    path: old_side.path(),
                    entry: &old.entry,
                    old_size: old.entry.size(),
                    new_size: 0,
                })?;
                old_side.enter(&old.entry)?;
                old_position = old_side.advance(trees)?;
            }
            (_, Some(new)) => {
                visit(Difference {
                    kind: ChangeKind::Added,
                    path: new_side.path(),
                    entry: &new.entry,
                    old_size: 0,
                    new_size: new_side.size(&new.entry),
                })?;
                new_side.enter(&new.entry)?;
                new_position = new_side.advance(trees)?;
            }
            (_, None) => return Ok(()),
        }
    }
}

/// How two entries of one path differ, if they do.
fn compare(
    trees: &mut TreeReader<'_>,
    new_side: &mut impl Side,
    old: &Entry,
    new: &Entry,
) -> Result<Option<ChangeKind>> {
    if old.body.kind_name() != new.body.kind_name() {
        return Ok(Some(ChangeKind::TypeChanged));
    }
    if new.folder().is_none() && !new_side.has_content_of(trees, new, old)? {
        return Ok(Some(ChangeKind::Modified));
    }
    // The metadata of a folder above the sources is no part of them.
    if !new.same_metadata(old) && !new.flags.has(Flags::ANCESTOR) {
        return Ok(Some(ChangeKind::Metadata));
    }
    Ok(None)
}
