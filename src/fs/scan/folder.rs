//! A folder that the scan is in, and the order in which its names are visited.

use std::collections::{VecDeque, btree_map};
use std::iter::Peekable;
use std::sync::Arc;

use super::admit::IgnoreFile;
use super::event::EnclosingSource;
use super::renames::Renames;
use crate::common::ByteString;
use crate::fs::ListedName;
use crate::fs::sources::SourceNode;

/// A slice has at most this many names.
const LONGEST_SLICE: usize = 32;

/// What a folder passes on to the entries in it.
#[derive(Clone, Default)]
pub(super) struct Inherited {
    /// `None` for a folder that is only above sources.
    pub enclosing: Option<EnclosingSource>,
    /// How many folders those entries are in, the root included.
    pub depth: usize,
    /// The innermost one that applies.
    pub ignore_file: Option<Arc<IgnoreFile>>,
    /// The folder's own; `None` if it is only above sources.
    pub device: Option<u64>,
    /// `None` for a folder that is not listed.
    pub renames: Option<Arc<Renames>>,
}

/// The names of a folder that are still to be visited.
#[derive(Default)]
pub(super) struct Children<'a> {
    /// Those on the disk.
    listed: VecDeque<ListedName>,
    /// Those that are sources, or lead to some.
    source_nodes: Option<Peekable<btree_map::Iter<'a, ByteString, SourceNode>>>,
}

/// A name to visit. It may be on the disk, lead to a source, or both.
pub(super) struct Child<'a> {
    pub name: ListedName,
    pub is_listed: bool,
    pub source_node: Option<&'a SourceNode>,
}

impl<'a> Children<'a> {
    pub fn new(listed: Vec<ListedName>, source_node: Option<&'a SourceNode>) -> Self {
        let source_nodes = source_node.map(|node| node.children.iter().peekable());
        Self { listed: listed.into(), source_nodes }
    }

    pub fn is_empty(&self) -> bool {
        self.listed.is_empty() && self.source_nodes.as_ref().is_none_or(|nodes| nodes.len() == 0)
    }

    /// The next few names, which one thread visits in one go. A *slice* ends with the first name
    /// that may be a folder, so that its visit leaves only one folder open.
    pub fn next_slice(&mut self) -> Vec<Child<'a>> {
        let mut slice = Vec::new();
        while slice.len() < LONGEST_SLICE
            && let Some(child) = self.next_child()
        {
            let may_be_folder = child.name.is_folder != Some(false) || child.source_node.is_some();
            slice.push(child);
            if may_be_folder {
                break;
            }
        }
        slice
    }

    /// The lowest name that has not been visited.
    fn next_child(&mut self) -> Option<Child<'a>> {
        let next_listed = self.listed.front().map(|name| &name.text);
        let comes_first =
            |(name, _): &(&ByteString, _)| next_listed.is_none_or(|listed| *name <= listed);
        let Some((name, node)) =
            self.source_nodes.as_mut().and_then(|nodes| nodes.next_if(comes_first))
        else {
            return Some(Child {
                name: self.listed.pop_front()?,
                is_listed: true,
                source_node: None,
            });
        };
        let listed = self.listed.pop_front_if(|listed| listed.text == *name);
        Some(Child {
            is_listed: listed.is_some(),
            name: listed.unwrap_or_else(|| ListedName::bare(name.clone())),
            source_node: Some(node),
        })
    }
}
