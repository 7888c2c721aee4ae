//! Finds where the paths of a restic snapshot lie in its tree.
//!
//! restic lists each path in its absolute form, but lays the tree out by what was typed: after
//! `restic backup work` in `/home/a`, the path is `/home/a/work` and the tree has `/work`. seqbak does
//! the same, and a backup finds its parent by both. What was typed is not recorded, so the place of a
//! relative path is a guess.
//!
//! rustic lists each path as it was typed. A relative one has a known place in the tree, but none on
//! any disk.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::blobs::TreeBlobs;
use super::id::ResticId;
use super::tree::Node;
use crate::common::{ByteString, components, join_names, join_paths, path_and_parents};
use crate::error::{Result, unless_damaged};
use crate::repo::record::Extension;
use crate::snapshot::{GUESSED_PLACES, Snapshot, Source};

/// `C:\Users` of Windows as `/C/Users`, which is how the tree has it.
fn unix_form(path: &str) -> String {
    match path.split_once(":\\") {
        Some((drive, rest)) if drive.len() == 1 => format!("/{drive}/{}", rest.replace('\\', "/")),
        _ => path.to_owned(),
    }
}

/// Whether one of restic's paths names a place without a working folder or a disk to look at.
pub(super) fn is_absolute(path: &str) -> bool {
    let path = unix_form(path);
    path.starts_with('/') && components(path.as_bytes()).all(|name| name != b"..")
}

/// The source for one of restic's paths.
pub(super) fn listed_as(path: &str) -> Source {
    let unix_path = unix_form(path);
    let place = join_names(components(unix_path.as_bytes()).filter(|name| *name != b".."));
    if is_absolute(path) {
        return Source { path: place, stored_at: None, origin: None, files: None };
    }
    // It stays as it was typed, so that `etc` does not join the snapshots of `/etc`.
    let typed = if path.is_empty() { "." } else { path };
    Source { path: typed.into(), stored_at: Some(place), origin: None, files: None }
}

/// Looks paths up in one snapshot.
struct PathFinder<'a, 'b> {
    trees: &'a mut TreeBlobs<'b>,
    root: ResticId,
    parsed: HashMap<ResticId, Rc<[Node]>>,
}

impl PathFinder<'_, '_> {
    /// The nodes of a tree. A damaged one has none here, and is named when the import comes to it.
    fn nodes(&mut self, id: ResticId) -> Result<Rc<[Node]>> {
        if let Some(nodes) = self.parsed.get(&id) {
            return Ok(nodes.clone());
        }
        let nodes: Rc<[Node]> = unless_damaged(self.trees.read(&id))?.unwrap_or_default().into();
        self.parsed.insert(id, nodes.clone());
        Ok(nodes)
    }

    /// What `look` says of the node that `names` lead to, if there is one. The root has no node.
    fn look_at<T>(&mut self, names: &[&[u8]], look: fn(&Node) -> T) -> Result<Option<T>> {
        let mut folder = Some(self.root);
        let mut seen = None;
        for name in names {
            let Some(id) = folder else { return Ok(None) };
            let nodes = self.nodes(id)?;
            let Ok(position) = nodes.binary_search_by(|node| node.name[..].cmp(name)) else {
                return Ok(None);
            };
            folder = nodes[position].subtree;
            seen = Some(look(&nodes[position]));
        }
        Ok(seen)
    }

    fn has(&mut self, names: &[&[u8]]) -> Result<bool> {
        Ok(names.is_empty() || self.look_at(names, |_| ())?.is_some())
    }

    /// Whether the tree has the data of a stream at `path`.
    fn has_stream_at(&mut self, path: &[u8]) -> Result<bool> {
        let names: Vec<&[u8]> = components(path).collect();
        Ok(self.look_at(&names, Node::is_stream)? == Some(true))
    }

    /// Whether the tree has each source at the place that it names, and nothing beside the way there.
    fn has_just(&mut self, sources: &[Source]) -> Result<bool> {
        let ancestors = ancestors(sources);
        let paths: HashSet<&ByteString> = sources.iter().map(Source::stored_at).collect();
        let mut unvisited = vec![(ByteString::from("/"), self.root)];
        unvisited.retain(|(path, _)| ancestors.contains(path));
        while let Some((folder, tree)) = unvisited.pop() {
            for node in self.nodes(tree)?.iter() {
                let path = join_paths(&folder, &node.name);
                match node.subtree {
                    Some(tree) if ancestors.contains(&path) => unvisited.push((path, tree)),
                    _ if paths.contains(&path) => {}
                    _ => return Ok(false),
                }
            }
        }
        for path in paths {
            if !self.has(&components(path).collect::<Vec<_>>())? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// The longest end of `path` that the tree has.
    fn place_of(&mut self, path: &[u8]) -> Result<Option<ByteString>> {
        let names: Vec<&[u8]> = components(path).collect();
        for skipped in 0..names.len() {
            if self.has(&names[skipped..])? {
                return Ok(Some(join_names(names[skipped..].iter().copied())));
            }
        }
        Ok(None)
    }
}

/// Whether it is known which folders a snapshot's sources were.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Places {
    Certain,
    Guessed,
}

impl Places {
    /// The extension that tells `restore --delete`.
    pub fn to_extension(self) -> Result<Extension> {
        let name = match self {
            Self::Certain => Snapshot::CERTAIN_PLACES,
            Self::Guessed => GUESSED_PLACES,
        };
        Extension::optional(name, &())
    }
}

/// Gives each source its place in the tree `root`, and sorts them by it. Returns `as_listed`, unless
/// the tree does not fit the paths.
pub(super) fn place(
    trees: &mut TreeBlobs<'_>,
    root: ResticId,
    sources: &mut [Source],
    as_listed: Places,
) -> Result<Places> {
    let mut finder = PathFinder { trees, root, parsed: HashMap::default() };
    let mut places = as_listed;
    if !finder.has_just(sources)? {
        guess_places(&mut finder, sources)?;
        places = Places::Guessed;
    }
    for source in sources.iter_mut() {
        // Its name was made up, and a folder of that name must not make way for it.
        if finder.has_stream_at(source.stored_at())? {
            source.origin = Some(ByteString::default());
        }
    }
    sources.sort_by(|a, b| (a.stored_at(), &a.path).cmp(&(b.stored_at(), &b.path)));
    Ok(places)
}

fn guess_places(finder: &mut PathFinder<'_, '_>, sources: &mut [Source]) -> Result<()> {
    let mut places = Vec::new();
    for source in sources.iter() {
        places.push(finder.place_of(source.stored_at())?);
    }

    // If the top has names that no source leads through, then one of them was `.` or `/`.
    let first_names: HashSet<&[u8]> =
        places.iter().flatten().filter_map(|place| components(place).next()).collect();
    let top = finder.nodes(finder.root)?;
    let has_other_names = top.iter().any(|node| !first_names.contains(&node.name[..]));
    let by_likelihood = |&number: &usize| {
        let path = sources[number].stored_at();
        (places[number].is_some(), places[number].as_ref() == Some(path), path.len())
    };
    if has_other_names && let Some(number) = (0..sources.len()).min_by_key(by_likelihood) {
        places[number] = Some("/".into());
    }

    for (source, place) in sources.iter_mut().zip(places) {
        if let Some(place) = place {
            source.stored_at = (place != source.path).then_some(place);
        }
    }
    Ok(())
}

/// The folders that a snapshot has only because a source lies below them.
pub(super) fn ancestors(sources: &[Source]) -> HashSet<ByteString> {
    let places: HashSet<&[u8]> = sources.iter().map(|source| &source.stored_at()[..]).collect();
    let is_in_source = |path: &[u8]| path_and_parents(path).any(|each| places.contains(each));
    let above = places.iter().flat_map(|place| path_and_parents(place));
    above.filter(|path| !is_in_source(path)).map(ByteString::from).collect()
}
