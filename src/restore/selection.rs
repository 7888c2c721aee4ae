//! Which paths of a snapshot `--include` and `--exclude` choose.

use crate::common::{Text, components, join_names};
use crate::parse::Patterns;

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub include: Patterns,
    pub exclude: Patterns,
    /// Where in the snapshot the restore starts. Patterns match paths with it and without.
    pub start: Text,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Choice {
    Take,
    /// A folder that is not itself included, though something in it may be.
    Search,
    Leave,
}

impl Selection {
    pub(super) fn root(&self) -> Choice {
        if self.include.is_empty() { Choice::Take } else { Choice::Search }
    }

    /// Whether anything at or below `path` may be restored.
    pub(super) fn reaches(&self, path: &[u8], is_folder: bool) -> bool {
        let names: Vec<&[u8]> = components(path).collect();
        let mut choice = self.root();
        for depth in 1..=names.len() {
            let path = join_names(names[..depth].iter().copied());
            choice = self.choose(choice, &path, is_folder || depth < names.len());
            if choice == Choice::Leave {
                return false;
            }
        }
        true
    }

    pub(super) fn choose(&self, parent: Choice, path: &[u8], is_folder: bool) -> Choice {
        let full = (!self.start.is_empty())
            .then(|| join_names(components(&self.start).chain(components(path))));
        let paths = || [path].into_iter().chain(full.as_deref());
        let find =
            |patterns: &Patterns| paths().filter_map(|path| patterns.find(path, is_folder)).max();
        if find(&self.exclude).is_some_and(|found| found.positive) {
            return Choice::Leave;
        }
        match find(&self.include).map_or(parent == Choice::Take, |found| found.positive) {
            true => Choice::Take,
            false if is_folder && paths().any(|path| self.include.may_match_below(path)) => {
                Choice::Search
            }
            false => Choice::Leave,
        }
    }
}
