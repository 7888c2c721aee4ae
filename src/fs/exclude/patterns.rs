//! The exclude patterns of a backup, and the watch for those that restic would read otherwise.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use crate::common::ByteString;
use crate::error::Result;
use crate::parse::{Match, Pattern, Patterns};
use crate::runtime::parallel::lock;

/// The three paths by which a pattern can name an entry of a source.
#[derive(Clone, Copy)]
pub struct EntryPaths<'a> {
    pub on_disk: &'a [u8],
    pub in_snapshot: &'a [u8],
    pub below_source: &'a [u8],
}

/// The patterns of the flags and the profile.
#[derive(Debug, Default)]
pub struct ExcludePatterns {
    all: Patterns,
    /// Those of them that also count from the top of each source, such as `build/out`.
    relative: Patterns,
    /// The patterns that restic reads otherwise or that have a line break, by their place in the list.
    doubtful: BTreeMap<usize, Doubtful>,
    /// Those patterns as restic reads them.
    as_in_restic: Patterns,
    /// The patterns that may be the path of something on this disk, by their place in the list. restic
    /// would leave out just that, but here they also match that path in the snapshot.
    real_paths: BTreeMap<usize, RealPath>,
}

#[derive(Debug)]
struct RealPath {
    pattern: Pattern,
    /// What it has left out, though that has another path on the disk.
    namesake: OnceLock<ByteString>,
}

/// A pattern that may have been written for restic, or be meant as several.
#[derive(Debug)]
struct Doubtful {
    pattern: Pattern,
    has_matched: AtomicBool,
    /// A path that was saved, though restic would have left it out.
    missed: Mutex<Option<ByteString>>,
}

/// Looks up an environment variable.
pub type Variables<'a> = &'a dyn Fn(&str) -> Option<String>;

/// `text` with `$NAME`, `${NAME}` and a leading `~` replaced. Unset variables stay as they are.
fn expand(text: &str, variables: Variables<'_>) -> String {
    let text = match text.strip_prefix("~/") {
        Some(rest) => format!("${{HOME}}/{rest}"),
        None => text.to_owned(),
    };
    let mut parts = text.split('$');
    let mut expanded = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        let braced = part.strip_prefix('{').and_then(|inner| inner.split_once('}'));
        let (name, rest) = braced.unwrap_or_else(|| {
            let is_in_name = |next: char| next.is_ascii_alphanumeric() || next == '_';
            part.split_at(part.find(|next| !is_in_name(next)).unwrap_or(part.len()))
        });
        match variables(name) {
            Some(value) => expanded.extend([&value, rest]),
            None => expanded.extend(["$", part]),
        }
    }
    expanded
}

/// The pattern with variables expanded and matching at any depth, if that changes it.
pub fn restic_reading(pattern: &Pattern, variables: Variables<'_>) -> Option<Pattern> {
    let text = str::from_utf8(&pattern.text).ok()?;
    let expanded = expand(text, variables);
    let floats = pattern.is_relative_path() && !pattern.is_anchored() && !text.starts_with("**/");
    if pattern.is_negated() || expanded == text && !floats {
        return None;
    }
    let mut reading = Pattern::new(&*expanded, pattern.ignore_case);
    reading.any_depth = true;
    // A variable's value may be no valid pattern, and that must not stop the backup.
    Patterns::new(std::slice::from_ref(&reading)).is_ok().then_some(reading)
}

impl ExcludePatterns {
    pub fn new(patterns: &[Pattern]) -> Result<Self> {
        let relative = patterns.iter().enumerate().filter(|(_, each)| each.is_relative_path());
        Ok(Self {
            all: Patterns::new(patterns)?,
            relative: Patterns::numbered(relative)?,
            ..Self::default()
        })
    }

    /// Compiles the patterns, and has them note what [`ExcludePatterns::warnings`] needs.
    pub fn watched(patterns: &[Pattern], variables: Variables<'_>) -> Result<Self> {
        let mut doubtful = BTreeMap::new();
        let mut readings = Vec::new();
        let mut real_paths = BTreeMap::new();
        for (position, pattern) in patterns.iter().enumerate() {
            if pattern.text.starts_with(b"/") && !pattern.text.contains(&b'*') {
                real_paths.insert(
                    position,
                    RealPath { pattern: pattern.clone(), namesake: OnceLock::new() },
                );
            }
            match restic_reading(pattern, variables) {
                Some(reading) => readings.push((position, reading)),
                None if pattern.has_line_break() => {}
                None => continue,
            }
            let watch = Doubtful {
                pattern: pattern.clone(),
                has_matched: AtomicBool::new(false),
                missed: Mutex::new(None),
            };
            doubtful.insert(position, watch);
        }
        let as_in_restic = Patterns::numbered(readings.iter().map(|(at, each)| (*at, each)))?;
        Ok(Self { doubtful, as_in_restic, real_paths, ..Self::new(patterns)? })
    }

    pub fn is_empty(&self) -> bool {
        self.all.is_empty()
    }

    /// The last pattern that matches an entry by any of its paths.
    pub fn find(&self, paths: EntryPaths<'_>, is_folder: bool) -> Option<Match> {
        let mut matches = self.all.find_all(paths.on_disk, is_folder);
        if paths.in_snapshot != paths.on_disk {
            let in_snapshot = self.all.find_all(paths.in_snapshot, is_folder);
            if matches.is_empty()
                && let Some(last) = in_snapshot.iter().max()
                && let Some(real_path) = self.real_paths.get(&last.position)
            {
                real_path.namesake.get_or_init(|| paths.on_disk.into());
            }
            matches.extend(in_snapshot);
        }
        matches.extend(self.relative.find_all(paths.below_source, is_folder));
        for found in &matches {
            if let Some(doubtful) = self.doubtful.get(&found.position) {
                doubtful.has_matched.store(true, Ordering::Relaxed);
            }
        }
        matches.into_iter().max()
    }

    /// Takes note of a path on disk that nothing has excluded.
    pub fn note_unmatched(&self, path: &[u8], is_folder: bool) {
        for found in self.as_in_restic.find_all(path, is_folder) {
            if let Some(doubtful) = self.doubtful.get(&found.position) {
                // The lowest, since threads come upon the paths in no fixed order.
                let mut missed = lock(&doubtful.missed);
                if missed.as_ref().is_none_or(|missed| *path < missed[..]) {
                    *missed = Some(path.into());
                }
            }
        }
    }

    /// After a walk: one warning for each pattern such as `/dev` that has left out another `dev`.
    pub fn warnings_of_namesakes(&self) -> Vec<String> {
        let warning = |RealPath { pattern, namesake }: &RealPath| {
            let namesake = namesake.get()?;
            // Not sooner, since a dead mount is often the very thing that is excluded.
            pattern.text.as_path().symlink_metadata().ok()?;
            Some(format!(
                "the pattern {pattern} excluded {namesake}, which has that path in the snapshot; write .{} \
                 if you mean that, and otherwise name the source by its absolute path",
                pattern.text
            ))
        };
        self.real_paths.values().filter_map(warning).collect()
    }

    /// After a walk: one warning for each pattern that excluded nothing, but has a line break or would
    /// have in restic.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        for Doubtful { pattern, has_matched, missed } in self.doubtful.values() {
            if has_matched.load(Ordering::Relaxed) {
                continue;
            }
            if pattern.has_line_break() {
                warnings.push(format!(
                    "the pattern {pattern} has a line break in it, and excluded nothing; give each \
                     pattern by itself, or put them into an exclude file"
                ));
                continue;
            }
            let Some(path) = lock(missed).clone() else { continue };
            let advice = if pattern.text.contains(&b'$') || pattern.text.starts_with(b"~/") {
                "seqbak expands neither variables nor ~, so write the path out".to_owned()
            } else {
                format!("to match at any depth, as restic does, write **/{}", pattern.text)
            };
            warnings
                .push(format!("the pattern {pattern} excluded nothing, not even {path}; {advice}"));
        }
        warnings
    }
}
