//! Finds where the paths of a restic snapshot lie in its tree.
//!
//! restic lists each path in its absolute form, but lays the tree out by what was typed: after
//! `restic backup work` in `/home/a`, the path is `/home/a/work` and the tree has `/work`. seqbak does
//! the same, and a backup finds its parent by both. What was typed is not recorded, so the place of a
//! relative path is a guess.

use std::rc::Rc;

use foldhash::{HashMap, HashSet};

use super::blobs::TreeBlobs;
use super::id::ResticId;
use super::tree::Node;
use crate::common::{ByteString, components, join_names, join_paths, path_and_parents};
use crate::error::Result;
use crate::snapshot::Source;

/// The source for one of restic's paths. `C:\Users` of Windows becomes `/C/Users`, as in the tree.
pub(super) fn listed_as(path: &str) -> Source {
    let unix_path = match path.split_once(":\\") {
        Some((drive, rest)) if drive.len() == 1 => format!("{drive}/{}", rest.replace('\\', "/")),
        _ => path.to_owned(),
    };
    let path = join_names(components(unix_path.as_bytes()));
    Source { path, stored_at: None, origin: None, files: None }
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
        let nodes: Rc<[Node]> = match self.trees.read(&id) {
            Err(error) if error.is_damage() => Rc::default(),
            nodes => nodes?.into(),
        };
        self.parsed.insert(id, nodes.clone());
        Ok(nodes)
    }

    fn has(&mut self, names: &[&[u8]]) -> Result<bool> {
        let mut folder = Some(self.root);
        for name in names {
            let Some(id) = folder else { return Ok(false) };
            let nodes = self.nodes(id)?;
            let Ok(position) = nodes.binary_search_by(|node| node.name[..].cmp(name)) else {
                return Ok(false);
            };
            folder = nodes[position].subtree;
        }
        Ok(true)
    }

    /// Whether the tree has each source at its absolute path, and nothing beside the way there.
    fn is_just_absolute(&mut self, sources: &[Source]) -> Result<bool> {
        let ancestors = ancestors(sources);
        let paths: HashSet<&ByteString> = sources.iter().map(|source| &source.path).collect();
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

/// Whether the places of a snapshot's sources are known.
#[derive(PartialEq, Eq)]
pub(super) enum Places {
    Certain,
    Guessed,
}

/// Gives each source its place in the tree `root`, and sorts them by it.
pub(super) fn place(
    trees: &mut TreeBlobs<'_>,
    root: ResticId,
    sources: &mut [Source],
) -> Result<Places> {
    let mut finder = PathFinder { trees, root, parsed: HashMap::default() };
    let mut places = Places::Certain;
    if !finder.is_just_absolute(sources)? {
        guess_places(&mut finder, sources)?;
        places = Places::Guessed;
    }
    sources.sort_by(|a, b| (a.stored_at(), &a.path).cmp(&(b.stored_at(), &b.path)));
    Ok(places)
}

fn guess_places(finder: &mut PathFinder<'_, '_>, sources: &mut [Source]) -> Result<()> {
    let mut places = Vec::new();
    for source in sources.iter() {
        places.push(finder.place_of(&source.path)?);
    }

    // If the top has names that no source leads through, then one of them was `.` or `/`.
    let first_names: HashSet<&[u8]> =
        places.iter().flatten().filter_map(|place| components(place).next()).collect();
    let top = finder.nodes(finder.root)?;
    let has_other_names = top.iter().any(|node| !first_names.contains(&node.name[..]));
    let by_likelihood = |&number: &usize| {
        let path = &sources[number].path;
        (places[number].is_some(), places[number].as_ref() == Some(path), path.len())
    };
    if has_other_names && let Some(number) = (0..sources.len()).min_by_key(by_likelihood) {
        places[number] = Some("/".into());
    }

    for (source, place) in sources.iter_mut().zip(places) {
        source.stored_at = place.filter(|place| *place != source.path);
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
