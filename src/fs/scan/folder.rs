//! A folder that the scan is in, and the order in which its names are visited.

use std::collections::{VecDeque, btree_map};
use std::iter::Peekable;

use super::event::EnclosingSource;
use crate::common::ByteString;
use crate::fs::ListedName;
use crate::fs::sources::SourceNode;

/// A folder that has been entered and not yet left.
#[derive(Default)]
pub(super) struct ScannedFolder<'a> {
    /// The names on the disk that are still to be visited.
    pub listed: VecDeque<ListedName>,
    /// The same for the names that are sources, or lead to some.
    source_nodes: Option<Peekable<btree_map::Iter<'a, ByteString, SourceNode>>>,
    /// `None` for a folder that is only above sources.
    pub enclosing: Option<EnclosingSource>,
    /// The length of its path in the snapshot.
    pub path_len: usize,
    /// Whether the scanner's stack has a handle on it.
    pub is_on_stack: bool,
    pub has_ignore_file: bool,
    /// Whether the snapshot will lack something that is in it.
    pub is_partial: bool,
}

/// A name to visit. It may be on the disk, lead to a source, or both.
pub(super) struct Child<'a> {
    pub name: ListedName,
    pub is_listed: bool,
    pub source_node: Option<&'a SourceNode>,
}

impl<'a> ScannedFolder<'a> {
    pub fn new(path_len: usize, source_node: Option<&'a SourceNode>) -> Self {
        let source_nodes = source_node.map(|node| node.children.iter().peekable());
        Self { path_len, source_nodes, ..Self::default() }
    }

    /// The lowest name that has not been visited.
    pub fn next_child(&mut self) -> Option<Child<'a>> {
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
            name: listed.unwrap_or_else(|| ListedName { text: name.clone(), is_folder: None }),
            source_node: Some(node),
        })
    }
}
