//! Which paths of a snapshot `--include` and `--exclude` choose.

use crate::common::{ByteString, components, join_names, join_paths};
use crate::parse::Patterns;

/// The patterns that choose what is restored.
#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub include: Patterns,
    pub exclude: Patterns,
    /// Where in the snapshot the restore starts. Patterns match paths with it and without.
    pub start: ByteString,
}

/// What the patterns make of one path.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Choice {
    /// It is restored.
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

    /// The choice for `path`, whose folder had the choice `parent`.
    pub(super) fn choose(&self, parent: Choice, path: &[u8], is_folder: bool) -> Choice {
        let in_snapshot = (!self.start.is_empty()).then(|| join_paths(&self.start, path));
        let spellings = || [path].into_iter().chain(in_snapshot.as_deref());
        let last_match = |patterns: &Patterns| {
            spellings().filter_map(|path| patterns.find(path, is_folder)).max()
        };
        if last_match(&self.exclude).is_some_and(|found| found.positive) {
            return Choice::Leave;
        }
        let is_included = match last_match(&self.include) {
            Some(found) => found.positive,
            None => parent == Choice::Take,
        };
        if is_included {
            Choice::Take
        } else if is_folder && spellings().any(|path| self.include.may_match_below(path)) {
            Choice::Search
        } else {
            Choice::Leave
        }
    }
}
