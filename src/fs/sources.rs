//! Where each path that the user named goes in the snapshot.

use std::collections::{BTreeMap, BTreeSet};
use std::io;
use std::path::{Component, Path, PathBuf};

use rustix::fs::CWD;

use super::freeze::Detour;
use crate::common::{ByteString, as_path, components, join_names, push_name};
use crate::error::{Error, Result, refused};
use crate::snapshot::{MAX_DEPTH, Source, check_name};
use crate::sys::Status;

/// The sources are listed in the snapshot's record, which has a limit.
const LARGEST_LIST: usize = 48 << 20;
/// No path that the kernel accepts has more names.
const DEEPEST_SOURCE: usize = 2048;

/// One path that is to be backed up.
#[derive(Clone, Debug)]
pub struct SourcePath {
    /// What gets opened: the path as the user gave it, or its place in a btrfs snapshot.
    pub given: ByteString,
    pub record: Source,
    /// If it is a block device or a link to one, save its content in place of its node.
    pub read_special: bool,
}

/// The names after the last `..`, and the path up to and including it.
fn split_at_parents(path: &[u8]) -> (Vec<&[u8]>, Vec<u8>) {
    let mut names: Vec<&[u8]> = components(path).collect();
    let tail =
        names.split_off(names.iter().rposition(|name| *name == b"..").map_or(0, |at| at + 1));
    let mut base = if path.starts_with(b"/") { b"/".to_vec() } else { b".".to_vec() };
    for name in names.iter() {
        push_name(&mut base, name);
    }
    (tail, base)
}

/// The absolute form of a path, with links resolved only as far as `..` requires.
pub fn absolute(path: &Path) -> ByteString {
    let path = ByteString::from(path);
    let (tail, base) = split_at_parents(&path);
    let base = ByteString::from(
        &*as_path(&base).canonicalize().unwrap_or_else(|_| as_path(&base).to_owned()),
    );
    join_names(components(&base).chain(tail))
}

/// Where a path leads, or will lead once its missing folders have been made.
pub fn real_path_once_made(path: &Path) -> PathBuf {
    let mut real = PathBuf::new();
    for component in std::path::absolute(path).unwrap_or_else(|_| path.to_owned()).components() {
        if component == Component::ParentDir {
            real.pop();
        } else {
            real.push(component);
            real = real.canonicalize().unwrap_or(real);
        }
    }
    real
}

impl SourcePath {
    /// The source at `given`. `as_path` moves it to another place in the snapshot.
    pub fn new(given: &Path, as_path: Option<&Path>) -> Result<Self> {
        let origin = absolute(given);
        let given = ByteString::from(given);
        if given.is_empty() {
            return refused("a source path is empty; is a variable unset?");
        }
        let (path, stored_at) = match as_path.map(ByteString::from) {
            Some(path) => {
                components(&path)
                    .try_for_each(check_name)
                    .map_err(|cause| Error::Refused(format!("invalid path \"{path}\": {cause}")))?;
                (join_names(components(&path)), join_names(components(&path)))
            }
            None => (origin.clone(), join_names(split_at_parents(&given).0)),
        };
        let differing = |other: ByteString| Some(other).filter(|other| *other != path);
        let record = Source {
            stored_at: differing(stored_at),
            origin: differing(origin),
            path,
            files: None,
        };
        Ok(Self { given, record, read_special: false })
    }

    /// A file at `path` in the snapshot, whose content comes from no disk.
    pub fn of_stream(path: &Path) -> Result<Self> {
        let record = Self::new(Path::new("/"), Some(path))?.record;
        if !(1..=MAX_DEPTH).contains(&components(&record.path).count()) {
            return refused(format!("\"{}\" cannot be the name of a file", ByteString::from(path)));
        }
        let record = Source { origin: Some(ByteString::default()), files: Some(1), ..record };
        Ok(Self { given: ByteString::default(), record, read_special: false })
    }

    pub fn is_stream(&self) -> bool {
        self.record.origin().is_empty()
    }
}

/// A place in the snapshot that is a source, or lies above one.
#[derive(Default)]
pub(super) struct SourceNode {
    pub children: BTreeMap<ByteString, SourceNode>,
    pub source: Option<usize>,
    /// The folder on disk that lends its metadata, if this is only above a source.
    pub stand_in: Option<ByteString>,
}

/// All paths of one backup, arranged as the snapshot will have them.
pub struct Sources {
    pub list: Vec<SourcePath>,
    /// The sources that are not there, by their position in `list`.
    pub missing: Vec<(usize, io::Error)>,
    /// The devices that the others are on.
    pub(super) devices: BTreeSet<u64>,
    pub(super) root: SourceNode,
    /// By the position of their source in `list`, and then by their path in the snapshot.
    detours: BTreeMap<usize, BTreeMap<ByteString, Detour>>,
}

impl Sources {
    pub fn new(mut list: Vec<SourcePath>) -> Result<Self> {
        // Parents sort before what lies below them.
        list.sort_by(|a, b| {
            (a.record.stored_at(), a.record.origin())
                .cmp(&(b.record.stored_at(), b.record.origin()))
        });
        list.dedup_by(|a, b| a.record == b.record);
        let weight = |Source { path, stored_at, origin, .. }: &Source| {
            16 + [Some(path), stored_at.as_ref(), origin.as_ref()]
                .iter()
                .flatten()
                .map(|text| text.len())
                .sum::<usize>()
        };
        if list.iter().map(|source| weight(&source.record)).sum::<usize>() > LARGEST_LIST {
            return refused(
                "the source paths are together above the limit of 48 MiB; name their folders instead",
            );
        }
        let mut root = SourceNode::default();
        let mut missing = Vec::new();
        let mut devices = BTreeSet::new();
        for (at, source) in list.iter().enumerate() {
            if source.is_stream() {
                place(&mut root, &list, at, false)?;
                continue;
            }
            match Status::at(CWD, &source.given) {
                Ok(status) => {
                    devices.insert(status.identity.device);
                    place(&mut root, &list, at, status.is_folder())?
                }
                Err(error) => missing.push((at, error)),
            }
        }
        Ok(Self { list, missing, devices, root, detours: BTreeMap::new() })
    }

    pub(super) fn set_detours(&mut self, number: usize, detours: BTreeMap<ByteString, Detour>) {
        let source = &mut self.list[number];
        if let Some(own) = detours.get(source.record.stored_at()) {
            source.given = own.path.clone();
        }
        self.detours.insert(number, detours);
    }

    /// Whether the source with this `number` is to be read from btrfs snapshots.
    pub(super) fn is_frozen(&self, number: usize) -> bool {
        self.detours.contains_key(&number)
    }

    /// The detour to a path in the snapshot, which lies in the source with this `number`.
    pub(super) fn detour(&self, number: usize, path: &ByteString) -> Option<&Detour> {
        self.detours.get(&number)?.get(path)
    }
}

fn place(root: &mut SourceNode, list: &[SourcePath], at: usize, is_folder: bool) -> Result<()> {
    let SourcePath { given, record, .. } = &list[at];
    let names: Vec<&[u8]> = components(record.stored_at()).collect();
    if names.len() > DEEPEST_SOURCE {
        return refused(format!(
            "a source may lie at most {DEEPEST_SOURCE} folders deep in the snapshot"
        ));
    }
    if names.is_empty() && !is_folder {
        return refused(format!(
            "\"{given}\" is not a folder, so it cannot be the snapshot's root"
        ));
    }
    let clash = |other: &SourcePath| {
        if let Some(stream) = [&list[at], other].into_iter().find(|source| source.is_stream()) {
            return refused(format!(
                "the output of a command cannot be saved as {}, since another source has that place \
                 or a folder on the way to it; choose another name",
                stream.record.path
            ));
        }
        refused(format!(
            "the sources \"{}\" and \"{given}\" would overlap at {} in the snapshot; name both by their real absolute paths",
            other.given,
            record.stored_at()
        ))
    };
    let (tail, mut on_disk) = split_at_parents(given);
    let mut node = root;
    let mut outer = None;
    for (depth, name) in names.iter().enumerate() {
        outer = node.source.map(|other| (&list[other], depth)).or(outer);
        node = node.children.entry((*name).into()).or_default();
        if tail == names {
            push_name(&mut on_disk, name);
            node.stand_in.get_or_insert_with(|| ByteString(on_disk.clone()));
        }
    }
    if let Some(other) = node.source {
        return clash(&list[other]);
    }
    if let Some((other, depth)) = outer
        && !fits_inside(other, record, &names[depth..])
        && !(is_folder && is_empty_folder_in(other, &names[depth..]))
    {
        return clash(other);
    }
    node.source = Some(at);
    Ok(())
}

/// Whether the source `inner` may lie at `names` below the source `outer`. It must hide nothing of it.
fn fits_inside(outer: &SourcePath, inner: &Source, names: &[&[u8]]) -> bool {
    let status = |path: &[u8]| Status::at(CWD, path);
    let same_place_in_outer =
        join_names(components(outer.record.origin()).chain(names.iter().copied()));
    let is_part_of_outer = same_place_in_outer == *inner.origin();
    // A part of `outer` must be reached through real folders. Anything else needs a free name.
    let way = if is_part_of_outer { names } else { &names[..1] };
    let mut path = outer.given.to_vec();
    for name in way {
        if !status(&path).is_ok_and(|status| status.is_folder()) {
            return false;
        }
        push_name(&mut path, name);
    }
    is_part_of_outer || status(&path).is_err()
}

/// Whether real folders lead from `outer` by these `names` to an empty one. That is what a snapshot of a
/// file system has in the place of a mount.
fn is_empty_folder_in(outer: &SourcePath, names: &[&[u8]]) -> bool {
    let is_folder = |path: &[u8]| Status::at(CWD, path).is_ok_and(|status| status.is_folder());
    let mut path = outer.given.to_vec();
    for name in names {
        if !is_folder(&path) {
            return false;
        }
        push_name(&mut path, name);
    }
    is_folder(&path) && as_path(&path).read_dir().is_ok_and(|mut inside| inside.next().is_none())
}
