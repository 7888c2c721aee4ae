//! The screen that shows one folder of a snapshot.

use seqbak::internal::{
    ByteString, Error, Order, Repository, Row, Sizes, SnapshotFile, SpaceUsage, components,
    join_paths,
};

use super::cursor::Cursor;
use super::marks::Marks;
use super::page::{Page, Room};
use crate::cli::output::bars::Bars;
use crate::cli::output::format::{local_time, size};

const BAR_WIDTH: usize = 10;
/// A narrower screen needs the room of the bars for the names.
const LEAST_COLUMNS_FOR_BARS: usize = 72;

/// A folder that the user is in.
pub struct Folder {
    path: ByteString,
    sizes: Sizes,
    pub rows: Vec<Row>,
    /// The order that `rows` is in.
    order: Order,
    pub cursor: Cursor,
}

impl Folder {
    fn list(
        usage: &mut SpaceUsage<'_>,
        path: ByteString,
        row: &Row,
        order: Order,
    ) -> Result<Self, Error> {
        let mut rows = usage.list(&path, row)?;
        order.sort(&mut rows);
        Ok(Self { path, sizes: row.sizes, rows, order, cursor: Cursor::default() })
    }

    fn choose(&mut self, name: &[u8]) {
        self.cursor =
            Cursor::at(self.rows.iter().position(|row| row.name[..] == *name).unwrap_or(0));
    }

    fn sort(&mut self, order: Order) {
        if order != self.order {
            order.sort(&mut self.rows);
            self.order = order;
        }
    }

    fn chosen(&self) -> Option<&Row> {
        self.rows.get(self.cursor.position)
    }
}

/// A snapshot that has been measured, and the way from its root to the folder on the screen.
pub struct OpenSnapshot<'a> {
    pub snapshot: &'a SnapshotFile,
    pub usage: SpaceUsage<'a>,
    parents: Vec<Folder>,
    pub folder: Folder,
}

impl<'a> OpenSnapshot<'a> {
    /// Measures a snapshot and goes to `path`. From the root, it goes on for as long as a folder
    /// holds nothing but one other folder.
    pub fn open(
        repository: &'a Repository,
        snapshot: &'a SnapshotFile,
        history: &[SnapshotFile],
        path: &[u8],
        order: Order,
    ) -> Result<Self, Error> {
        let mut usage = SpaceUsage::measure(repository, snapshot, history)?;
        let root = usage.root();
        let folder = Folder::list(&mut usage, "/".into(), &root, order)?;
        let mut open = Self { snapshot, usage, parents: Vec::new(), folder };
        for name in components(path) {
            open.folder.choose(name);
            open.enter()?;
        }
        while path == b"/" && open.folder.rows.len() == 1 && open.is_folder_chosen() {
            open.enter()?;
        }
        Ok(open)
    }

    pub fn is_folder_chosen(&self) -> bool {
        self.folder.chosen().is_some_and(Row::is_folder)
    }

    pub fn chosen_path(&self) -> Option<ByteString> {
        Some(join_paths(&self.folder.path, &self.folder.chosen()?.name))
    }

    /// Goes into the chosen row, if it is a folder.
    pub fn enter(&mut self) -> Result<(), Error> {
        if let Some(row) = self.folder.chosen()
            && row.is_folder()
        {
            let path = join_paths(&self.folder.path, &row.name);
            let child = Folder::list(&mut self.usage, path, row, self.folder.order)?;
            self.parents.push(std::mem::replace(&mut self.folder, child));
        }
        Ok(())
    }

    /// Goes up one folder. Returns false at the root.
    pub fn leave(&mut self) -> bool {
        let Some(mut parent) = self.parents.pop() else { return false };
        if parent.order != self.folder.order {
            parent.sort(self.folder.order);
            parent.choose(components(&self.folder.path).next_back().unwrap_or_default());
        }
        self.folder = parent;
        true
    }

    pub fn sort(&mut self, order: Order) {
        self.folder.sort(order);
        self.folder.cursor = Cursor::default();
    }

    pub fn page(&mut self, room: Room, marks: &Marks, bars: Bars) -> Page {
        let snapshot = self.snapshot;
        let Folder { path, sizes, rows, order, cursor } = &mut self.folder;
        let bar_width = if room.columns >= LEAST_COLUMNS_FOR_BARS { BAR_WIDTH } else { 0 };
        let columns = |[size, stored, added]: [String; 3], bar: &str, name: &str| {
            format!("{size:>10} {stored:>10} {added:>10}  {bar:<bar_width$} {name}")
        };
        let label = |name: &str, column: Order| {
            if column == *order { format!("[{name}]") } else { name.to_owned() }
        };
        let labels = [
            label("Size", Order::Size),
            label("Stored", Order::Stored),
            label("Added", Order::Added),
        ];
        let [total, stored, added] = figures(sizes);
        let number = rows.len().min(cursor.position + 1);
        let mut page = Page {
            title: format!(
                " seqbak  snapshot {} of {}, {}",
                snapshot.id.short(),
                snapshot.hostname,
                local_time(snapshot.time)
            ),
            subtitle: format!(" {path}"),
            heading: format!(" {}", columns(labels, "", &label("Name", Order::Name))),
            status: format!(
                " {number} of {}; in all {total}, about {stored} stored and {added} added",
                rows.len()
            ),
            keys: " Enter open   s t a n sort   v versions   Space mark   r restore   ? help",
            ..Page::default()
        };
        page.list(rows, cursor, room, |row| {
            let bar = bars.draw(order.figure(&row.sizes), order.figure(sizes), bar_width);
            let name = format!("{}{}", row.name, if row.is_folder() { "/" } else { "" });
            let mark = marks.sign(snapshot.id, &join_paths(path, &row.name));
            format!("{mark}{}", columns(figures(&row.sizes), &bar, &name))
        });
        page
    }
}

fn figures(sizes: &Sizes) -> [String; 3] {
    [sizes.total, sizes.stored(), sizes.added()].map(size)
}
