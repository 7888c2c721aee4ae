//! What each file and folder of one snapshot takes in the repository.
//!
//! A chunk that the snapshot uses several times is divided equally among those uses. A delta uses
//! its bases too. So the entries of a folder add up to the folder, but for its own list of names.

use super::rows::{Row, Sizes};
use super::{start_measuring, walk_snapshot};
use crate::common::{ByteString, Escaped, components, push_name};
use crate::error::{Result, refused};
use crate::repo::{ChunkLocation, Recipe, Repository, forgotten_meanwhile};
use crate::snapshot::{Entry, FileContent, SnapshotFile, find_path, read_beside_prune};
use crate::usage::{ChunkWalk, Marker, Role, Scrutiny, Shares, SplitFrames, UseCounts, Visitor};

/// The figures of a folder or a large file, which would take long to work out again.
#[derive(Clone, Copy, Default)]
struct Subtotal {
    sizes: Sizes,
    /// How many of the subtotals after this one are of entries below it.
    below: u32,
}

fn has_tree_chunks(file: FileContent<'_>) -> bool {
    file.as_it_is().is_none_or(|content| content.level > 0)
}

fn has_subtotal(entry: &Entry) -> bool {
    entry.folder().is_some() || entry.file().is_some_and(has_tree_chunks)
}

/// All that is needed to tell what one use of a chunk costs.
struct Costs {
    uses: UseCounts,
    earlier: Marker,
    shares: Shares,
}

impl Costs {
    fn of_copy(&self, copy: &ChunkLocation) -> Sizes {
        let stored = self.shares.of(copy) as f64 / self.uses.get(copy).max(1) as f64;
        let added = if self.earlier.is_marked(copy) { 0.0 } else { stored };
        Sizes { total: 0, stored, added }
    }

    fn of_recipe(&self, recipe: &Recipe) -> Sizes {
        let mut sizes = self.of_copy(&recipe.copy);
        for base in &recipe.bases {
            sizes += self.of_copy(base);
        }
        sizes
    }
}

/// The first walk, which counts the uses of each chunk.
#[derive(Default)]
struct Counter {
    uses: UseCounts,
    split_frames: SplitFrames,
    is_at_start_of_entry: bool,
}

impl Visitor for Counter {
    fn enter_entry(&mut self, _: &Entry) -> bool {
        self.is_at_start_of_entry = true;
        true
    }

    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, _: Role) -> bool {
        self.uses.add(copy);
        true
    }

    fn data_chunk(&mut self, Recipe { copy, bases }: &Recipe) {
        self.uses.add(copy);
        for base in bases {
            self.uses.add(base);
        }
        if std::mem::take(&mut self.is_at_start_of_entry) {
            self.split_frames.add(&copy.frame);
        }
    }
}

/// An entry that a walk is in.
struct OpenEntry {
    sizes: Sizes,
    subtotal: Option<usize>,
}

/// The second walk, which adds the costs up.
struct Adder<'c> {
    costs: &'c Costs,
    open: Vec<OpenEntry>,
    subtotals: Vec<Subtotal>,
}

impl Adder<'_> {
    fn charge(&mut self, sizes: Sizes) {
        if let Some(entry) = self.open.last_mut() {
            entry.sizes += sizes;
        }
    }
}

impl Visitor for Adder<'_> {
    fn enter_entry(&mut self, entry: &Entry) -> bool {
        let mut subtotal = None;
        if has_subtotal(entry) {
            subtotal = Some(self.subtotals.len());
            self.subtotals.push(Subtotal::default());
        }
        let sizes = Sizes { total: entry.size(), ..Sizes::default() };
        self.open.push(OpenEntry { sizes, subtotal });
        true
    }

    fn leave_entry(&mut self) {
        let Some(OpenEntry { sizes, subtotal }) = self.open.pop() else { return };
        if let Some(number) = subtotal {
            let below = (self.subtotals.len() - number - 1) as u32;
            self.subtotals[number] = Subtotal { sizes, below };
        }
        self.charge(sizes);
    }

    fn enter_tree_chunk(&mut self, copy: &ChunkLocation, _: Role) -> bool {
        self.charge(self.costs.of_copy(copy));
        true
    }

    fn data_chunk(&mut self, recipe: &Recipe) {
        self.charge(self.costs.of_recipe(recipe));
    }
}

/// A walk through one folder, which goes into nothing that has a subtotal.
struct Lister<'c> {
    costs: &'c Costs,
    subtotals: &'c [Subtotal],
    /// `None` until the folder itself has been entered.
    next_subtotal: Option<usize>,
    first_subtotal: usize,
    rows: Vec<Row>,
}

impl Visitor for Lister<'_> {
    fn enter_entry(&mut self, entry: &Entry) -> bool {
        let Some(next) = &mut self.next_subtotal else {
            self.next_subtotal = Some(self.first_subtotal);
            return true;
        };
        let mut row = Row {
            name: entry.name.clone(),
            kind: entry.body.kind_name(),
            sizes: Sizes { total: entry.size(), ..Sizes::default() },
            subtotal: entry.folder().map(|_| *next as u32),
        };
        if has_subtotal(entry) {
            let subtotal = self.subtotals.get(*next).copied().unwrap_or_default();
            row.sizes = subtotal.sizes;
            *next += 1 + subtotal.below as usize;
        }
        self.rows.push(row);
        !has_subtotal(entry)
    }

    fn enter_tree_chunk(&mut self, _: &ChunkLocation, _: Role) -> bool {
        true
    }

    fn data_chunk(&mut self, recipe: &Recipe) {
        if let Some(row) = self.rows.last_mut() {
            row.sizes += self.costs.of_recipe(recipe);
        }
    }
}

/// The figures of one snapshot, from which any of its folders can be listed quickly.
pub struct SpaceUsage<'a> {
    walk: ChunkWalk<'a>,
    root: Entry,
    costs: Costs,
    /// In the order of the snapshot, with each folder before its entries.
    subtotals: Vec<Subtotal>,
    /// The paths with missing chunks, which are not counted.
    pub damaged_paths: u64,
}

impl<'a> SpaceUsage<'a> {
    /// `history` has all snapshots of the repository.
    pub fn measure(
        repository: &'a Repository,
        snapshot: &SnapshotFile,
        history: &[SnapshotFile],
    ) -> Result<Self> {
        read_beside_prune(
            repository,
            |remaining| {
                if !remaining.has(snapshot) {
                    return Err(forgotten_meanwhile(snapshot.id));
                }
                Self::measure_once(repository, snapshot, &remaining.of(history))
            },
            |usage| usage.damaged_paths > 0,
        )
    }

    fn measure_once(
        repository: &'a Repository,
        snapshot: &SnapshotFile,
        history: &[SnapshotFile],
    ) -> Result<Self> {
        let earlier_snapshots = history.iter().filter(|other| other.order() < snapshot.order());
        start_measuring(repository, earlier_snapshots.clone().chain([snapshot, snapshot]));
        let mut walk = ChunkWalk::new(repository, Scrutiny::TrustIndex)?;
        let mut earlier = Marker::default();
        for earlier_snapshot in earlier_snapshots {
            walk_snapshot(&mut walk, earlier_snapshot, &mut earlier)?;
        }

        let mut counter = Counter::default();
        walk_snapshot(&mut walk, snapshot, &mut counter)?;
        let shares = counter.split_frames.weigh(repository)?;
        let costs = Costs { uses: counter.uses, earlier, shares };

        let mut adder = Adder { costs: &costs, open: Vec::new(), subtotals: Vec::new() };
        let damaged_paths = walk_snapshot(&mut walk, snapshot, &mut adder)?;
        let subtotals = adder.subtotals;
        Ok(Self { walk, root: snapshot.root.clone(), costs, subtotals, damaged_paths })
    }

    pub fn root(&self) -> Row {
        let sizes = self.subtotals.first().copied().unwrap_or_default().sizes;
        Row { name: ByteString::default(), kind: "dir", sizes, subtotal: Some(0) }
    }

    /// The row of the entry at `path`.
    pub fn find(&mut self, path: &[u8]) -> Result<Row> {
        let mut row = self.root();
        let mut reached = Vec::new();
        for name in components(path) {
            let children = self.list(&reached, &row)?;
            let Some(child) = children.into_iter().find(|child| child.name[..] == *name) else {
                return refused(format!("the snapshot has no \"{}\"", Escaped(path)));
            };
            row = child;
            push_name(&mut reached, name);
        }
        Ok(row)
    }

    /// The entries of the `folder` at `path`, by name. There are none if it is no folder.
    pub fn list(&mut self, path: &[u8], folder: &Row) -> Result<Vec<Row>> {
        let Some(subtotal) = folder.subtotal else { return Ok(Vec::new()) };
        let entry = find_path(&mut self.walk.trees, &self.root, path)?;
        let mut lister = Lister {
            costs: &self.costs,
            subtotals: &self.subtotals,
            next_subtotal: None,
            first_subtotal: subtotal as usize + 1,
            rows: Vec::new(),
        };
        // Damage has been counted already.
        self.walk.run(&entry, &mut lister, |_, _| Ok(()))?;
        Ok(lister.rows)
    }
}
