//! Gathers the members of an archive, which come in any order, into the tree that unpacking it gives.

use std::collections::BTreeMap;

use super::listing::Listing;
use crate::common::{ByteString, components, join_paths, push_name};
use crate::error::{Error, Result, damaged};
use crate::ingest::{Change, Feed, KeptContent};
use crate::repo::content_name;
use crate::snapshot::{Entry, Flags, MAX_DEPTH, check_name};

/// An archive with more members at its top than this is listed as one source.
const MOST_SOURCES: usize = 16;
const ROOT: usize = 0;

/// A member, or a folder that is only implied by the paths of members.
struct Item {
    entry: Entry,
    /// The data of a regular file.
    content: Option<KeptContent>,
    /// What is in a folder, each as its number in the tree.
    children: BTreeMap<ByteString, usize>,
}

impl Item {
    fn implied_folder(name: ByteString) -> Self {
        Self { entry: Entry::synthetic_ancestor(name), content: None, children: BTreeMap::new() }
    }

    fn is_implied(&self) -> bool {
        self.entry.flags.has(Flags::ANCESTOR)
    }
}

/// The members so far.
pub(super) struct MemberTree {
    items: Vec<Item>,
    link_groups: u64,
    /// What the folders say that they hold, by their paths.
    listings: BTreeMap<ByteString, Listing>,
}

impl MemberTree {
    pub fn new() -> Self {
        Self {
            items: vec![Item::implied_folder(ByteString::default())],
            link_groups: 0,
            listings: BTreeMap::new(),
        }
    }

    /// The number of the item at `path`, which is made as an implied folder if there is none.
    fn make_place(&mut self, path: &[u8]) -> Result<usize> {
        components(path).try_for_each(check_name).map_err(Error::damaged)?;
        if components(path).count() > MAX_DEPTH {
            return damaged("it lies too deep");
        }
        let mut number = ROOT;
        for name in components(path) {
            let new_number = self.items.len();
            let parent = &mut self.items[number];
            if parent.entry.folder().is_none() {
                return damaged(format!(
                    "it lies below \"{}\", which is no folder",
                    parent.entry.name
                ));
            }
            number = *parent.children.entry(name.into()).or_insert(new_number);
            if number == new_number {
                self.items.push(Item::implied_folder(name.into()));
            }
        }
        Ok(number)
    }

    fn find(&self, path: &[u8]) -> Option<usize> {
        let child =
            |number: usize, name: &[u8]| self.items[number].children.get(&name.into()).copied();
        components(path).try_fold(ROOT, child)
    }

    /// Adds a member, in the place of an earlier one with its path. An error says why it has no place.
    pub fn add(&mut self, path: &[u8], entry: Entry, content: Option<KeptContent>) -> Result<()> {
        let number = self.make_place(path)?;
        let item = &mut self.items[number];
        if entry.folder().is_none() && (number == ROOT || !item.children.is_empty()) {
            return damaged("a folder is in its place");
        }
        item.entry = Entry { name: item.entry.name.clone(), ..entry };
        item.content = content;
        Ok(())
    }

    /// Adds a folder, with the names that it says it has.
    pub fn add_folder(&mut self, path: &ByteString, entry: Entry, listing: Listing) -> Result<()> {
        self.add(path, entry, None)?;
        if listing.names().next().is_some() {
            self.listings.insert(path.clone(), listing);
        }
        Ok(())
    }

    /// The paths that a folder lists, and that no member has.
    pub fn listed_but_absent(&self) -> Vec<ByteString> {
        let mut absent = Vec::new();
        for (path, listing) in &self.listings {
            let Some(folder) = self.find(path).map(|number| &self.items[number]) else { continue };
            let lacking =
                listing.names().filter(|&name| !folder.children.contains_key(&name.into()));
            absent.extend(lacking.map(|name| join_paths(path, name)));
        }
        absent
    }

    /// Adds a further name for the member at `target`.
    pub fn link(&mut self, path: &[u8], target: &ByteString) -> Result<()> {
        let first = self.find(target).map(|number| &mut self.items[number]);
        let Some(first) = first.filter(|item| item.entry.folder().is_none()) else {
            return damaged(format!(
                "it is a hard link to \"{target}\", which is no file before it"
            ));
        };
        if first.entry.link_group.is_none() {
            // The count tells it from a later member with the same path.
            self.link_groups += 1;
            let name = [&target[..], &self.link_groups.to_le_bytes()].concat();
            first.entry.link_group = Some(content_name(&name).as_chunks().0[0]);
        }
        let entry = first.entry.clone();
        let content = first.content;
        self.add(path, entry, content)
    }

    /// Marks the folder that lacks the member at `path`.
    pub fn mark_lacking(&mut self, path: &[u8]) {
        let mut number = ROOT;
        for name in components(path) {
            match self.items[number].children.get(&name.into()) {
                Some(&child) if self.items[child].entry.folder().is_some() => number = child,
                _ => break,
            }
        }
        self.items[number].entry.flags.set(Flags::PARTIAL);
    }

    pub fn is_empty(&self) -> bool {
        self.items.len() == 1 && self.items[ROOT].is_implied()
    }

    /// The paths that were probably given to the archiver: those of the topmost members or, if
    /// they are many, that of the folder which holds them all.
    pub fn sources(&self) -> Vec<ByteString> {
        let mut common = ROOT;
        let mut common_path = b"/".to_vec();
        while let item = &self.items[common]
            && item.is_implied()
            && item.children.len() == 1
            && let Some((name, &child)) = item.children.first_key_value()
        {
            push_name(&mut common_path, name);
            common = child;
        }

        let mut sources = Vec::new();
        let mut unvisited = vec![(common, common_path.clone())];
        while let Some((number, path)) = unvisited.pop() {
            let item = &self.items[number];
            if !item.is_implied() {
                sources.push(ByteString(path));
                continue;
            }
            if sources.len() + unvisited.len() + item.children.len() > MOST_SOURCES {
                return vec![ByteString(common_path)];
            }
            for (name, &child) in &item.children {
                let mut child_path = path.clone();
                push_name(&mut child_path, name);
                unvisited.push((child, child_path));
            }
        }
        sources.sort();
        sources
    }

    /// Feeds all entries, in the order of a snapshot.
    pub fn feed(&self, feed: &mut Feed<'_>) -> Result<()> {
        let root = &self.items[ROOT];
        feed.enter(ByteString::default())?;
        let mut open_folders = vec![(root, root.children.values())];
        while let Some((folder, unfed)) = open_folders.last_mut() {
            let Some(item) = unfed.next().map(|&number| &self.items[number]) else {
                feed.leave(folder.entry.clone())?;
                open_folders.pop();
                continue;
            };
            if let Some(content) = item.content {
                feed.kept_file(item.entry.clone(), content)?;
            } else if item.entry.folder().is_some() {
                feed.enter(item.entry.name.clone())?;
                open_folders.push((item, item.children.values()));
            } else {
                feed.entry(item.entry.clone(), Change::New)?;
            }
        }
        Ok(())
    }
}
