//! The screen that lists the versions of one path.

use seqbak::internal::{ByteString, PathVersion, SnapshotFile};

use super::cursor::Cursor;
use super::marks::Marks;
use super::page::{Page, Room};
use crate::cli::output::format::{count, local_time, size};

/// The versions that a path has in the snapshots of one host.
pub struct VersionList<'a> {
    /// The snapshot that the user came from.
    origin: &'a SnapshotFile,
    pub path: ByteString,
    /// The newest first.
    pub versions: Vec<PathVersion>,
    pub cursor: Cursor,
}

fn columns(id: &str, saved: &str, modified: &str, size: &str, snapshots: &str) -> String {
    format!(" {id:<8}  {saved:<19}  {modified:<19}  {size:>10}  {snapshots:>9}")
}

impl<'a> VersionList<'a> {
    /// `versions` come oldest first. The cursor starts at the one that `origin` has.
    pub fn new(origin: &'a SnapshotFile, path: ByteString, mut versions: Vec<PathVersion>) -> Self {
        versions.reverse();
        let own = versions.iter().position(|version| version.snapshots.contains(&origin.id));
        Self { origin, path, versions, cursor: Cursor::at(own.unwrap_or(0)) }
    }

    pub fn chosen(&self) -> Option<&PathVersion> {
        self.versions.get(self.cursor.position)
    }

    pub fn page(&mut self, room: Room, marks: &Marks) -> Page {
        let heading = columns("Snapshot", "First saved", "Modified", "Size", "Snapshots");
        let mut page = Page {
            title: format!(" seqbak  versions on {}", self.origin.hostname),
            subtitle: format!(" {}", self.path),
            heading: format!(" {heading}"),
            status: format!(
                " {}, each with the newest snapshot that has it",
                count(self.versions.len(), "version")
            ),
            keys: " Left back   Space mark   r restore   ? help   q quit",
            ..Page::default()
        };
        page.list(&self.versions, &mut self.cursor, room, |version| {
            let entry = &version.entry;
            let size = match entry.file() {
                Some(content) => size(content.size()),
                None => entry.body.kind_name().to_owned(),
            };
            let text = columns(
                &version.snapshot.short(),
                &local_time(version.first_saved),
                &local_time(entry.mtime),
                &size,
                &version.snapshots.len().to_string(),
            );
            format!("{}{text}", marks.sign(version.snapshot, &self.path))
        });
        page
    }
}
