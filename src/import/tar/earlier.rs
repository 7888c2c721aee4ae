//! Finds the earlier versions of an archive's files, which can be the bases of deltas.

use crate::common::{ByteString, components};
use crate::error::Result;
use crate::repo::{Repository, TreeReader};
use crate::snapshot::{Content, Entry, find_child};

/// A name in the latest path, and what the snapshot has there.
struct Step {
    name: ByteString,
    entry: Option<Entry>,
}

/// Looks paths up in an earlier snapshot. Members mostly share their folders with the one before,
/// so the way to that one is kept.
pub(super) struct EarlierFiles<'a> {
    trees: TreeReader<'a>,
    root: Option<&'a Entry>,
    way: Vec<Step>,
}

impl<'a> EarlierFiles<'a> {
    pub fn new(repository: &'a Repository, root: Option<&'a Entry>) -> Result<Self> {
        Ok(Self { trees: TreeReader::new(repository)?, root, way: Vec::new() })
    }

    fn current(&self) -> Option<&Entry> {
        self.way.last().map_or(self.root, |step| step.entry.as_ref())
    }

    /// The content of the regular file at `path`. What is damaged counts as absent.
    pub fn version_of(&mut self, path: &[u8]) -> Result<Option<Content>> {
        let pairs = self.way.iter().zip(components(path));
        let shared = pairs.take_while(|(step, name)| step.name[..] == **name).count();
        self.way.truncate(shared);
        for name in components(path).skip(shared) {
            let Some(folder) = self.current().and_then(Entry::folder).cloned() else {
                return Ok(None);
            };
            let entry = match find_child(&mut self.trees, &folder, name) {
                Err(error) if error.is_damage() => None,
                found => found?,
            };
            self.way.push(Step { name: name.into(), entry });
        }
        Ok(self.current().and_then(Entry::file).cloned())
    }
}
