//! Which paths of a snapshot `--include` and `--exclude` choose.

use crate::typed::Patterns;

#[derive(Clone, Debug, Default)]
pub struct Selection {
    pub include: Patterns,
    pub exclude: Patterns,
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

    pub(super) fn choose(&self, parent: Choice, path: &[u8], is_folder: bool) -> Choice {
        if self.exclude.find(path, is_folder).is_some_and(|found| found.positive) {
            return Choice::Leave;
        }
        match self
            .include
            .find(path, is_folder)
            .map_or(parent == Choice::Take, |found| found.positive)
        {
            true => Choice::Take,
            false if is_folder && self.include.may_match_below(path) => Choice::Search,
            false => Choice::Leave,
        }
    }
}
