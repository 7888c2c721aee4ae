//! Applies the exclude rules of a backup to what a snapshot has.

use super::places::EntryPlace;
use crate::common::ByteString;
use crate::error::Result;
use crate::fs::{ExcludePatterns, Exclusions, Marker};
use crate::parse::Pattern;
use crate::repo::TreeReader;
use crate::snapshot::{Content, Entry, find_child};

/// What a rewrite takes out.
pub struct RewriteRules {
    pub exclusions: Exclusions,
    /// Those of its patterns that start with a slash, or that take a match back.
    absolute: ExcludePatterns,
}

/// What becomes of one entry.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Ruling {
    Keep,
    Remove,
    /// It matches, but is a source or holds one.
    Spare,
}

impl RewriteRules {
    /// `patterns` are those that `exclusions` was made from.
    pub fn new(exclusions: Exclusions, mut patterns: Vec<Pattern>) -> Result<Self> {
        patterns.retain(|pattern| pattern.text.starts_with(b"/") || pattern.is_negated());
        Ok(Self { exclusions, absolute: ExcludePatterns::new(&patterns)? })
    }

    /// A backup saves a source folder whatever the patterns say. Here an absolute path can remove
    /// one, but a name such as `cache` must not take all of `/var/cache/app` with it.
    pub(super) fn judge(&self, entry: &Entry, place: &EntryPlace) -> Ruling {
        let is_folder = entry.folder().is_some();
        let excludes = |patterns: &ExcludePatterns| {
            patterns.find(place.paths(), is_folder).is_some_and(|found| found.positive)
        };
        let is_excluded = excludes(&self.exclusions.patterns);
        if is_folder && place.is_or_holds_source() {
            return match (is_excluded, excludes(&self.absolute)) {
                (true, true) => Ruling::Remove,
                (true, false) => Ruling::Spare,
                (false, _) => Ruling::Keep,
            };
        }
        if is_excluded || self.exclusions.larger_than.is_some_and(|limit| entry.size() > limit) {
            return Ruling::Remove;
        }
        self.exclusions.patterns.note_unmatched(place.paths().on_disk, is_folder);
        Ruling::Keep
    }

    /// The name of the file that has all else in `folder` left out, if it has one.
    pub(super) fn find_marker(
        &self,
        trees: &mut TreeReader<'_>,
        folder: &Content,
    ) -> Result<Option<ByteString>> {
        for Marker { name, header } in &self.exclusions.markers {
            let Some(entry) = find_child(trees, folder, name)? else { continue };
            let is_marker = match entry.file() {
                Some(content) => content.read_start(trees, header.len())? == **header,
                None => header.is_empty(),
            };
            if is_marker {
                return Ok(Some(entry.name));
            }
        }
        Ok(None)
    }
}
