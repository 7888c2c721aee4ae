//! Lists of path patterns in gitignore's syntax.
//!
//! The `ignore` crate matches bytes and not characters, and takes about 9 KB for each wildcard
//! pattern, so the matching is done here. A test holds it to that crate's answers on ASCII.

mod glob;
mod pattern;
mod shortlist;
#[cfg(test)]
mod tests;

pub use glob::fold_case;
use pattern::Rule;
pub use pattern::{Pattern, Reading};
use shortlist::Shortlist;

use crate::common::components;
use crate::error::Result;

/// A pattern that matches a path. Of several, the greatest is the last, which decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match {
    /// The pattern's place in its list.
    pub position: usize,
    /// False for a pattern that starts with `!`.
    pub positive: bool,
}

/// A list of patterns, ready for matching.
#[derive(Clone, Debug, Default)]
pub struct Patterns {
    rules: Vec<Rule>,
    shortlist: Shortlist,
}

impl Patterns {
    pub fn new(patterns: &[Pattern]) -> Result<Self> {
        Self::numbered(patterns.iter().enumerate())
    }

    /// Compiles some patterns of a longer list, each with its place there.
    pub fn numbered<'a>(patterns: impl Iterator<Item = (usize, &'a Pattern)>) -> Result<Self> {
        let mut compiled = Self::default();
        for (position, pattern) in patterns {
            for rule in pattern.rules(position)? {
                compiled.shortlist.add(compiled.rules.len() as u32, &rule.glob);
                compiled.rules.push(rule);
            }
        }
        Ok(compiled)
    }

    pub fn is_empty(&self) -> bool {
        self.rules.is_empty()
    }

    /// Every pattern that matches the path itself, as opposed to one of its parents. A leading
    /// slash makes no difference.
    pub fn find_all(&self, path: &[u8], is_folder: bool) -> Vec<Match> {
        if self.is_empty() {
            return Vec::new();
        }
        let folded = fold_case(path);
        let candidates = self.shortlist.candidates(&folded);
        if candidates.is_empty() {
            return Vec::new();
        }
        let names = Names::of(path, &folded);
        candidates
            .into_iter()
            .map(|number| &self.rules[number as usize])
            .filter(|rule| is_folder || !rule.only_folders)
            .filter(|rule| rule.glob.matches(names.for_rule(rule)))
            .map(|rule| Match { position: rule.position, positive: !rule.negated })
            .collect()
    }

    /// The last pattern that matches the path.
    pub fn find(&self, path: &[u8], is_folder: bool) -> Option<Match> {
        self.find_all(path, is_folder).pop()
    }

    /// Whether a pattern other than a negated one could match something below the folder at `path`.
    pub fn may_match_below(&self, path: &[u8]) -> bool {
        let folded = fold_case(path);
        let names = Names::of(path, &folded);
        self.rules
            .iter()
            .any(|rule| !rule.negated && rule.glob.may_match_below(names.for_rule(rule)))
    }
}

/// The names in a path, as they are and with their case folded.
struct Names<'a> {
    exact: Vec<&'a [u8]>,
    folded: Vec<&'a [u8]>,
}

impl<'a> Names<'a> {
    fn of(path: &'a [u8], folded_path: &'a [u8]) -> Self {
        Self { exact: components(path).collect(), folded: components(folded_path).collect() }
    }

    fn for_rule(&self, rule: &Rule) -> &[&'a [u8]] {
        if rule.glob.ignores_case() { &self.folded } else { &self.exact }
    }
}
