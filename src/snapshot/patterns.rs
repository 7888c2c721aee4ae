//! Patterns that choose among the paths of a snapshot.

use super::{Entry, lookup_path};
use crate::common::components;
use crate::error::Result;
use crate::parse::{Pattern, Reading};
use crate::repo::TreeReader;

impl Pattern {
    /// Whether the text, taken as it is, is a path below one of `roots`.
    pub fn is_path_in(&self, trees: &mut TreeReader<'_>, roots: &[&Entry]) -> Result<bool> {
        if components(&self.text).next().is_none() {
            return Ok(false);
        }
        for root in roots {
            match lookup_path(trees, root, &self.text) {
                Ok(Some(_)) => return Ok(true),
                Ok(None) => {}
                // Whoever walks this folder later names the damage.
                Err(error) if error.is_damage() => {}
                Err(error) => return Err(error),
            }
        }
        Ok(false)
    }

    /// Settles how to read a value that a user gave for choosing paths below `roots`.
    ///
    /// A path that is there, such as `/photos/Trip [2020]`, means just that path. Anything else
    /// matches both as a glob and as it is written.
    pub fn resolve(mut self, trees: &mut TreeReader<'_>, roots: &[&Entry]) -> Result<Self> {
        let is_special =
            self.has_wildcards() || self.text.starts_with(b"!") || self.text.ends_with(b" ");
        // A file that happens to be called `*.log` must not change what that glob means.
        let is_name_with_star = !self.text.contains(&b'/') && self.text.contains(&b'*');
        let is_literal = is_special && !is_name_with_star && self.is_path_in(trees, roots)?;
        self.reading = if is_literal { Reading::Literal } else { Reading::GlobOrLiteral };
        Ok(self)
    }
}
