//! The screen on which a snapshot is chosen.

use seqbak::internal::SnapshotFile;

use super::cursor::Cursor;
use super::marks::Marks;
use super::page::{Page, Room};
use crate::cli::output::format::{count, list, local_time, size};

const WIDEST_HOST: usize = 16;

/// The snapshots that match the filter.
pub struct SnapshotList<'a> {
    /// The newest first.
    pub snapshots: Vec<&'a SnapshotFile>,
    pub cursor: Cursor,
}

impl<'a> SnapshotList<'a> {
    pub fn chosen(&self) -> Option<&'a SnapshotFile> {
        self.snapshots.get(self.cursor.position).copied()
    }

    pub fn page(&mut self, room: Room, marks: &Marks) -> Page {
        let host_lengths = self.snapshots.iter().map(|snapshot| snapshot.hostname.len());
        let host_width = host_lengths.max().unwrap_or(0).clamp("Host".len(), WIDEST_HOST);
        let columns = |id: &str, time: &str, size: &str, host: &str, paths: &str| {
            format!(" {id:<8}  {time:<19}  {size:>10}  {host:<host_width$}  {paths}")
        };
        let mut page = Page {
            title: " seqbak".to_owned(),
            subtitle: format!(" {}, the newest first", count(self.snapshots.len(), "snapshot")),
            heading: format!(" {}", columns("ID", "Time", "Size", "Host", "Paths")),
            status: self.chosen().map(describe).unwrap_or_default(),
            keys: " Enter open   r restore   ? help   q quit",
            ..Page::default()
        };
        page.list(&self.snapshots, &mut self.cursor, room, |snapshot| {
            let text = columns(
                &snapshot.id.short(),
                &local_time(snapshot.time),
                &size(snapshot.totals.bytes),
                &snapshot.hostname.to_string(),
                &list(snapshot.paths()),
            );
            format!("{}{text}", marks.sign(snapshot.id, b"/"))
        });
        page
    }
}

fn describe(snapshot: &SnapshotFile) -> String {
    let mut text = format!(" {}", count(snapshot.totals.files, "file"));
    if snapshot.is_partial() {
        text += &format!("; {} could not be saved", count(snapshot.totals.omitted, "path"));
    }
    if !snapshot.tags.is_empty() {
        text += &format!("; tags: {}", list(&snapshot.tags));
    }
    text
}
