//! The mounted tree as numbered nodes, read from the repository as they are first visited.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use foldhash::HashMap;
use jiff::tz::TimeZone;

use super::reads::FileReads;
use super::{Shown, counts};
use crate::common::{ByteString, Time};
use crate::error::{Error, Result};
use crate::repo::{Repository, SnapshotId, TreeReader, forgotten_meanwhile};
use crate::snapshot::{
    Body, Content, Entry, Flags, FolderReader, History, LinkGroup, SnapshotFile,
};

/// FUSE numbers the root 1; node 0 is not used.
const ROOT: u64 = 1;
const IDS: u64 = 2;
const SNAPSHOTS: u64 = 3;
const HOSTS: u64 = 4;
const TAGS: u64 = 5;
const LATEST: u64 = 6;
/// How long a listing of the snapshots is believed.
pub(super) const FRESH_FOR: Duration = Duration::from_secs(5);

/// The entries of a folder, each with its node.
#[derive(Default)]
pub(super) struct Children {
    /// Sorted by name.
    pub list: Vec<(ByteString, u64)>,
    /// Some could not be read.
    pub damaged: bool,
}

impl Children {
    fn of(by_name: BTreeMap<ByteString, u64>) -> Self {
        Self { list: by_name.into_iter().collect(), damaged: false }
    }

    /// The node with this name.
    pub fn find(&self, name: &[u8]) -> Option<u64> {
        let position = self.list.binary_search_by(|(listed, _)| listed[..].cmp(name)).ok()?;
        Some(self.list[position].1)
    }
}

/// The name of a snapshot's folder in `snapshots`.
fn local_time_name(time: Time) -> String {
    match time.timestamp() {
        Some(timestamp) => timestamp
            .to_zoned_datetime(TimeZone::system())
            .strftime("%Y-%m-%dT%H:%M:%S%:z")
            .to_string(),
        None => time.to_string(),
    }
}

/// A host or a tag as the name of a folder.
fn group_name(text: &ByteString) -> ByteString {
    const LONGEST: usize = 255;
    let is_dots = matches!(&text[..], b"" | b"." | b"..");
    let safe = text.iter().map(|&byte| if byte == b'/' || byte == 0 { b'_' } else { byte });
    ByteString(is_dots.then_some(b'_').into_iter().chain(safe).take(LONGEST).collect())
}

/// A file or folder of the mount. Its position among the nodes is its inode number.
pub(super) struct Node {
    pub entry: Entry,
    pub parent: u64,
    /// The node of the snapshot's root; hard links share a node only within one.
    top: u64,
    children: Option<Children>,
    /// Worked out when first asked for.
    usage: Option<Usage>,
}

/// The figures of `stat` that must be worked out.
#[derive(Clone, Copy)]
pub(super) struct Usage {
    pub links: u32,
    /// The size without the holes.
    pub data_bytes: u64,
}

/// All nodes that the kernel has been told of. None is ever dropped.
pub(super) struct Tree {
    pub trees: TreeReader<'static>,
    shown: Shown,
    nodes: Vec<Node>,
    /// The root of each snapshot, for each folder that shows it.
    roots: HashMap<(u64, ByteString, SnapshotId), u64>,
    /// The folder of each host and each tag.
    groups: HashMap<(u64, ByteString), u64>,
    links: HashMap<(u64, LinkGroup), u64>,
    /// By the node of a snapshot's root, how many names each group of hard links has there.
    name_counts: HashMap<u64, HashMap<LinkGroup, u32>>,
    ids: Vec<SnapshotId>,
    listed: Instant,
    reads: FileReads,
}

impl Tree {
    pub fn new(repository: &'static Repository, shown: Shown) -> Result<Self> {
        let mut tree = Self {
            trees: TreeReader::new(repository)?,
            shown,
            nodes: Vec::new(),
            roots: HashMap::default(),
            groups: HashMap::default(),
            links: HashMap::default(),
            name_counts: HashMap::default(),
            ids: Vec::new(),
            listed: Instant::now(),
            reads: FileReads::new(repository),
        };
        for number in 0..=LATEST {
            let body = match number {
                LATEST => Body::Symlink(ByteString::default()),
                _ => Body::Folder(Content::default()),
            };
            tree.add(ROOT, 0, Entry::synthetic(ByteString::default(), 0o555, Time::now(), body));
        }
        tree.list_snapshots()?;
        Ok(tree)
    }

    fn add(&mut self, parent: u64, top: u64, entry: Entry) -> u64 {
        let next = self.nodes.len() as u64;
        let number =
            entry.link_group.map_or(next, |group| *self.links.entry((top, group)).or_insert(next));
        if number == next {
            self.nodes.push(Node {
                entry,
                parent,
                top: if top == 0 { next } else { top },
                children: None,
                usage: None,
            });
        }
        number
    }

    fn root_of(&mut self, parent: u64, name: &ByteString, snapshot: &SnapshotFile) -> u64 {
        let key = (parent, name.clone(), snapshot.id);
        let mtime = if snapshot.root.flags.has(Flags::ANCESTOR) {
            snapshot.time
        } else {
            snapshot.root.mtime
        };
        let number = self
            .roots
            .get(&key)
            .copied()
            .unwrap_or_else(|| self.add(parent, 0, Entry { mtime, ..snapshot.root.clone() }));
        *self.roots.entry(key).or_insert(number)
    }

    fn list_snapshots(&mut self) -> Result<()> {
        let repository = self.trees.repository;
        let history = History::load(repository)?;
        for (_, error) in &history.unreadable {
            repository.context.reporter.warn(&error.to_string());
        }
        repository.refresh()?;
        self.ids = history
            .snapshots
            .iter()
            .map(|snapshot| snapshot.id)
            .chain(history.unreadable.iter().map(|(id, _)| *id))
            .collect();
        self.ids.sort();

        let listed: Vec<&SnapshotFile> = history.matching(&self.shown.listed.clone()).collect();
        let mut by_id = BTreeMap::new();
        for snapshot in &listed {
            let name = ByteString::from(&*snapshot.id.to_string());
            by_id.insert(name.clone(), self.root_of(IDS, &name, snapshot));
        }
        self.nodes[IDS as usize].children = Some(Children::of(by_id));
        let by_time = self.name_by_time(SNAPSHOTS, &listed);
        self.nodes[SNAPSHOTS as usize].children = Some(Children::of(by_time));
        self.list_groups(HOSTS, &listed, |snapshot| std::slice::from_ref(&snapshot.hostname));
        self.list_groups(TAGS, &listed, |snapshot| &snapshot.tags);

        let folders = [("hosts", HOSTS), ("ids", IDS), ("snapshots", SNAPSHOTS), ("tags", TAGS)];
        let mut top = BTreeMap::from(folders.map(|(name, number)| (name.into(), number)));
        if let Some(warning) = history.future_warning(&self.shown.latest) {
            repository.context.reporter.warn(&warning);
        }
        if let Ok(latest) = history.latest(&self.shown.latest) {
            let target = format!("ids/{}", latest.id);
            self.nodes[LATEST as usize].entry.body = Body::Symlink(target.as_str().into());
            top.insert("latest".into(), LATEST);
        }
        self.nodes[ROOT as usize].children = Some(Children::of(top));
        Ok(())
    }

    /// The entries of a `folder` that shows these snapshots under their times.
    fn name_by_time(
        &mut self,
        folder: u64,
        snapshots: &[&SnapshotFile],
    ) -> BTreeMap<ByteString, u64> {
        let mut by_time = BTreeMap::new();
        for snapshot in snapshots {
            let time = local_time_name(snapshot.time);
            let mut name = ByteString::from(&*time);
            if by_time.contains_key(&name) {
                name = ByteString::from(&*format!("{time}-{}", snapshot.id.short()));
            }
            by_time.insert(name.clone(), self.root_of(folder, &name, snapshot));
        }
        by_time
    }

    /// Fills `parent` with a folder for each of the snapshots' `keys`.
    fn list_groups(
        &mut self,
        parent: u64,
        snapshots: &[&SnapshotFile],
        keys: fn(&SnapshotFile) -> &[ByteString],
    ) {
        let mut members = BTreeMap::<ByteString, Vec<&SnapshotFile>>::new();
        for snapshot in snapshots {
            for key in keys(snapshot) {
                members.entry(group_name(key)).or_default().push(snapshot);
            }
        }
        let mut folders = BTreeMap::new();
        for (name, group) in members {
            let folder = self.group_folder(parent, &name);
            let mut entries = self.name_by_time(folder, &group);
            if let Some(latest) = group.iter().rfind(|each| !each.is_in_future(Time::now())) {
                let link = Body::Symlink(format!("../../ids/{}", latest.id).as_str().into());
                let link = Entry::synthetic("latest".into(), 0o555, latest.time, link);
                entries.insert("latest".into(), self.add(folder, 0, link));
            }
            self.nodes[folder as usize].children = Some(Children::of(entries));
            folders.insert(name, folder);
        }
        self.nodes[parent as usize].children = Some(Children::of(folders));
    }

    fn group_folder(&mut self, parent: u64, name: &ByteString) -> u64 {
        if let Some(&number) = self.groups.get(&(parent, name.clone())) {
            return number;
        }
        let body = Body::Folder(Content::default());
        let number = self.add(parent, 0, Entry::synthetic(name.clone(), 0o555, Time::now(), body));
        self.groups.insert((parent, name.clone()), number);
        number
    }

    pub fn node(&self, number: u64) -> Option<&Node> {
        self.nodes.get(usize::try_from(number).ok()?)
    }

    /// Tells why a node could not be read. `number` must be a node.
    pub fn warn_of(&self, number: u64, mut error: Error) {
        let repository = self.trees.repository;
        let top = self.nodes[number as usize].top;
        if error.is_damage()
            && let Some((&(_, _, id), _)) = self.roots.iter().find(|(_, root)| **root == top)
            && repository.is_forgotten(id).unwrap_or(false)
        {
            error = forgotten_meanwhile(id);
        }
        repository.context.reporter.warn(&error.to_string());
    }

    /// The link count and the data size of a node. `number` must be a node.
    pub fn usage(&mut self, number: u64) -> Result<Usage> {
        let node = &self.nodes[number as usize];
        if let Some(usage) = node.usage {
            return Ok(usage);
        }
        // One link is how a file system says that it does not count those of a folder.
        let unknown = Usage { links: 1, data_bytes: node.entry.size() };
        let usage = match self.count_usage(number) {
            _ if !self.is_fixed(number) => unknown,
            // Whoever reads the damaged part gets the error.
            Err(error) if error.is_damage() => unknown,
            counted => counted?,
        };
        Ok(*self.nodes[number as usize].usage.insert(usage))
    }

    fn count_usage(&mut self, number: u64) -> Result<Usage> {
        let node = &self.nodes[number as usize];
        let mut usage = Usage { links: 1, data_bytes: 0 };
        match &node.entry.body {
            Body::File(content) => usage.data_bytes = counts::data_bytes(&mut self.trees, content)?,
            Body::UnpackedFile(_) => usage.data_bytes = node.entry.size(),
            Body::Folder(content) => usage.links = counts::folder_links(&mut self.trees, content)?,
            _ => {}
        }
        if let Some(group) = &node.entry.link_group {
            if !self.name_counts.contains_key(&node.top) {
                let root = &self.nodes[node.top as usize].entry;
                self.name_counts.insert(node.top, counts::count_names(&mut self.trees, root)?);
            }
            usage.links = self.name_counts[&node.top].get(group).copied().unwrap_or(1);
        }
        Ok(usage)
    }

    /// Where the next hole or data starts in a file. `number` must be a node.
    pub fn seek(&mut self, number: u64, offset: u64, wants_hole: bool) -> Result<Option<u64>> {
        let Some(content) = self.nodes[number as usize].entry.file() else { return Ok(None) };
        counts::seek(&mut self.trees, content, offset, wants_hole)
    }

    /// Whether the node belongs to a snapshot, and so never changes.
    pub fn is_fixed(&self, number: u64) -> bool {
        number > LATEST
            && self.node(number).is_some_and(|node| ![HOSTS, TAGS].contains(&node.parent))
    }

    /// The entries of a folder. `number` must be a node.
    pub fn children(&mut self, number: u64) -> Result<&Children> {
        if !self.is_fixed(number) && self.listed.elapsed() > FRESH_FOR {
            if self.trees.repository.snapshot_ids()? != self.ids {
                self.list_snapshots()?;
            }
            self.listed = Instant::now();
        }
        let node = &self.nodes[number as usize];
        if node.children.is_none()
            && let Some(content) = node.entry.folder()
        {
            let mut folder = FolderReader::new(content);
            let top = node.top;
            let mut children = Children::default();
            loop {
                match folder.next(&mut self.trees) {
                    Ok(Some(entry)) => {
                        children.list.push((entry.name.clone(), self.add(number, top, entry)))
                    }
                    Ok(None) => break,
                    Err(error) if error.is_damage() => {
                        self.warn_of(number, error);
                        children.damaged = true;
                    }
                    Err(error) => return Err(error),
                }
            }
            self.nodes[number as usize].children = Some(children);
        }
        Ok(self.nodes[number as usize].children.get_or_insert_default())
    }

    /// In `ids`, a link from the short id that listings print to the whole one.
    pub fn short_id(&mut self, parent: u64, name: &[u8]) -> Option<u64> {
        const SHORTEST_ID: usize = 8;
        if parent != IDS || name.len() < SHORTEST_ID {
            return None;
        }
        let ids = &self.nodes[IDS as usize].children.as_ref()?.list;
        let matching: Vec<&ByteString> =
            ids.iter().map(|(id, _)| id).filter(|id| id.starts_with(name)).collect();
        let [id] = matching[..] else { return None };
        let id = id.clone();
        Some(self.add(
            parent,
            0,
            Entry::synthetic(name.into(), 0o555, Time::now(), Body::Symlink(id)),
        ))
    }

    /// Up to `len` bytes of a file. `number` must be a node.
    pub fn read(&mut self, number: u64, offset: u64, len: u64) -> Result<Vec<u8>> {
        let Some(content) = self.nodes[number as usize].entry.file() else { return Ok(Vec::new()) };
        self.reads.read(&mut self.trees, number, content, offset, len)
    }
}
