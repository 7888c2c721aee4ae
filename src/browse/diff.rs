//! Compares two trees, or a tree and the disk. Both sides come in name order, so it is one merge.

use std::cmp::Ordering;

use crate::common::Escaped;
use crate::error::{Error, Result, refused};
use crate::fs::{Exclusions, Scanned, Scanner, SourcePath, Sources, Status, same_content};
use crate::repo::{Repository, TreeReader};
use crate::snapshot::{Body, Entry, Flags, Snapshot, Walk};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Added,
    Removed,
    /// Other content, or another link target or device.
    Modified,
    TypeChanged,
    /// The same content, with another mode, owner, time or extended attributes.
    Metadata,
}

pub struct Difference<'a> {
    pub kind: Kind,
    pub path: &'a [u8],
    /// The newer entry, unless it was removed.
    pub entry: &'a Entry,
}

/// The newer side of a comparison.
trait Side {
    /// The next entry and its depth.
    fn next(&mut self, reader: &mut TreeReader<'_>) -> Result<Option<(usize, Entry)>>;
    fn path(&self) -> &[u8];
    /// Goes into the folder just returned, unless it is known to equal `old`. Returns whether it did.
    fn enter(&mut self, folder: &Entry, old: Option<&Entry>) -> Result<bool>;
    fn same_content(
        &mut self,
        reader: &mut TreeReader<'_>,
        entry: &Entry,
        old: &Entry,
    ) -> Result<bool>;
}

impl Side for Walk {
    fn next(&mut self, reader: &mut TreeReader<'_>) -> Result<Option<(usize, Entry)>> {
        Ok(self.next_entry(reader)?.map(|entry| (self.depth(), entry)))
    }

    fn path(&self) -> &[u8] {
        Walk::path(self)
    }

    fn enter(&mut self, folder: &Entry, old: Option<&Entry>) -> Result<bool> {
        let content = folder.folder().filter(|_| old.is_none_or(|old| old.body != folder.body));
        content.map_or(Ok(false), |content| self.descend(content).map(|()| true))
    }

    fn same_content(&mut self, _: &mut TreeReader<'_>, entry: &Entry, old: &Entry) -> Result<bool> {
        Ok(entry.body == old.body)
    }
}

fn merge(
    reader: &mut TreeReader<'_>,
    mut old: Walk,
    new: &mut dyn Side,
    mut visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    let (mut before, mut after) = (Side::next(&mut old, reader)?, new.next(reader)?);
    loop {
        // A side that is deeper is inside a folder that the other side lacks, or has finished.
        let order = match (&before, &after) {
            (None, None) => return Ok(()),
            (Some(_), None) => Ordering::Less,
            (None, Some(_)) => Ordering::Greater,
            (Some((depth, entry)), Some((new_depth, new_entry))) => {
                new_depth.cmp(depth).then(entry.name.cmp(&new_entry.name))
            }
        };
        let was = before.as_ref().filter(|_| order.is_le()).map(|(_, entry)| entry);
        let is = after.as_ref().filter(|_| order.is_ge()).map(|(_, entry)| entry);
        let kind = match (was, is) {
            (Some(was), Some(is)) if was.body.kind_name() != is.body.kind_name() => {
                Some(Kind::TypeChanged)
            }
            (Some(was), Some(is))
                if is.folder().is_none() && !new.same_content(reader, is, was)? =>
            {
                Some(Kind::Modified)
            }
            (Some(was), Some(is)) => {
                (!is.same_metadata(was) && !is.flags.has(Flags::ANCESTOR)).then_some(Kind::Metadata)
            }
            (Some(_), None) => Some(Kind::Removed),
            (None, _) => Some(Kind::Added),
        };
        if let (Some(kind), Some(entry)) = (kind, is.or(was)) {
            visit(Difference {
                kind,
                path: if is.is_some() { new.path() } else { old.path() },
                entry,
            })?;
        }
        let is_folder = is.filter(|is| is.folder().is_some());
        let skipped = is_folder.map(|folder| new.enter(folder, was)).transpose()? == Some(false);
        if let Some(was) = was.filter(|_| !skipped) {
            old.enter(was, None)?;
        }
        if order.is_le() {
            before = Side::next(&mut old, reader)?;
        }
        if order.is_ge() {
            after = new.next(reader)?;
        }
    }
}

/// Visits the differences from `old` to `new`. Folders that are equal are not read.
pub fn diff(
    reader: &mut TreeReader<'_>,
    old: &Entry,
    new: &Entry,
    visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    merge(reader, Walk::new(old, b"/"), &mut Walk::new(new, b"/"), visit)
}

struct Live<'a> {
    scanner: Scanner<'a>,
    depth: usize,
    /// Of the latest item.
    status: Option<Status>,
    unreadable: u64,
}

impl Live<'_> {
    fn warn(&mut self, reader: &TreeReader<'_>, message: String) {
        self.unreadable += 1;
        reader.repository.context.reporter.warn(&message);
    }
}

impl Side for Live<'_> {
    fn next(&mut self, reader: &mut TreeReader<'_>) -> Result<Option<(usize, Entry)>> {
        while let Some(scanned) = self.scanner.next() {
            reader.repository.context.cancel.check()?;
            match scanned {
                Scanned::Enter(entry) => {
                    self.depth += 1;
                    if self.depth > 1 {
                        return Ok(Some((self.depth - 1, entry)));
                    }
                }
                Scanned::Leave { .. } => self.depth -= 1,
                Scanned::Item(mut entry, status) => {
                    entry.xattrs = self.scanner.xattrs(&entry.name).unwrap_or_default();
                    self.status = Some(status);
                    return Ok(Some((self.depth, entry)));
                }
                Scanned::Omitted(omission) => {
                    self.warn(reader, format!("{}: {}", omission.path, omission.reason))
                }
                Scanned::Note(_) | Scanned::Skipped(_) | Scanned::FileSystem(..) => {}
                Scanned::Warning(message) => reader.repository.context.reporter.warn(&message),
            }
        }
        Ok(None)
    }

    fn path(&self) -> &[u8] {
        self.scanner.stored_path()
    }

    fn enter(&mut self, _: &Entry, _: Option<&Entry>) -> Result<bool> {
        Ok(true)
    }

    fn same_content(
        &mut self,
        reader: &mut TreeReader<'_>,
        entry: &Entry,
        old: &Entry,
    ) -> Result<bool> {
        let Body::File(content) = &old.body else { return Ok(entry.body == old.body) };
        // A file may hold more than it claims, so only a larger claim proves a difference.
        let Some(status) = self.status.filter(|status| status.size <= content.size()) else {
            return Ok(false);
        };
        match self.scanner.open(&entry.name, &status) {
            Ok((file, _)) => same_content(reader, &file, content),
            Err(error) => {
                self.warn(reader, format!("{}: {error}", Escaped(self.scanner.stored_path())));
                Ok(true)
            }
        }
    }
}

/// Visits the differences from a snapshot to its sources as they are now. Files of the same size
/// are read and hashed, whatever their times say.
pub fn diff_live(
    repository: &Repository,
    snapshot: &Snapshot,
    mut exclusions: Exclusions,
    visit: impl FnMut(Difference<'_>) -> Result<()>,
) -> Result<()> {
    if snapshot.sources.iter().any(|source| source.origin().is_empty()) {
        return refused(
            "this snapshot was read from a stream, so there is nothing on disk to compare it with",
        );
    }
    let reader = &mut TreeReader::new(repository)?;
    let mut list = Vec::new();
    for source in &snapshot.sources {
        let mut given = source.origin().clone();
        let stored = crate::snapshot::find_path(reader, &snapshot.root, source.stored_at()).ok();
        // A link that was named as `link/` was followed.
        if stored.as_ref().is_some_and(|entry| entry.folder().is_some()) && given.as_path().is_dir()
        {
            given.0.push(b'/');
        }
        let read_special = stored.is_some_and(|entry| entry.flags.has(Flags::DEVICE_CONTENT));
        list.push(SourcePath { given, record: source.clone(), read_special });
    }
    let sources = Sources::new(list)?;
    exclusions.folders = repository.own_folders();
    let mut live = Live {
        scanner: Scanner::new(&sources, &exclusions),
        depth: 0,
        status: None,
        unreadable: 0,
    };
    merge(reader, Walk::new(&snapshot.root, b"/"), &mut live, visit)?;
    match live.unreadable {
        0 => Ok(()),
        count => Err(Error::system(format!(
            "{count} path(s) could not be read, so the comparison is incomplete"
        ))),
    }
}
