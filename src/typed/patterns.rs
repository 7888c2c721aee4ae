//! Path patterns in gitignore syntax.

use std::path::{Path, PathBuf};

use ignore::gitignore::{Gitignore, GitignoreBuilder};

use super::lines::{numbered_lines, read_text};
use crate::error::{Error, Result, refused};
use crate::text::{Escaped, as_path, components};

#[derive(Clone, Debug)]
pub struct Pattern {
    pub text: String,
    pub ignore_case: bool,
    /// The file and line that it came from, for errors.
    pub place: Option<String>,
}

impl Pattern {
    pub fn new(text: impl Into<String>, ignore_case: bool) -> Self {
        let text: String = text.into();
        // Outside a file there are no comments.
        let text = if text.starts_with('#') { format!("\\{text}") } else { text };
        Self { text, ignore_case, place: None }
    }

    /// The patterns in the decoded `text` of the file called `name`.
    pub fn parse_lines(text: &[u8], name: &str) -> Result<Vec<Self>> {
        let mut patterns = Vec::new();
        for (number, line) in
            numbered_lines(text).filter(|(_, line)| !line.trim_ascii_start().starts_with(b"#"))
        {
            let place = format!("{name}, line {number}");
            let Ok(text) = str::from_utf8(line.trim_ascii_start()) else {
                return refused(format!(
                    "{place}: \"{}\" is not UTF-8; save the file as UTF-8, or put * for those bytes",
                    Escaped(line)
                ));
            };
            patterns.push(Self { text: text.to_owned(), ignore_case: false, place: Some(place) });
        }
        Ok(patterns)
    }

    pub fn read_file(path: &Path) -> Result<Vec<Self>> {
        Self::parse_lines(&read_text("the exclude file", path)?, &Escaped::path(path).to_string())
    }

    /// The leading `!`, and the rest without the `//` that shells leave in paths.
    fn tidy(&self) -> (&'static str, String) {
        let (bang, text) =
            self.text.strip_prefix('!').map_or(("", &*self.text), |rest| ("!", rest));
        let mut text = text.to_owned();
        while text.contains("//") {
            text = text.replace("//", "/");
        }
        // The crate takes braces for alternatives, which git does not.
        let (mut plain, mut escaped, mut in_class) = (String::new(), false, false);
        for c in text.chars() {
            if !escaped && !in_class && matches!(c, '{' | '}') {
                plain.push('\\');
            }
            plain.push(c);
            in_class = if in_class { c != ']' } else { c == '[' && !escaped };
            escaped = c == '\\' && !escaped;
        }
        (bang, plain)
    }
}

/// The last pattern that matches a path decides.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Match {
    position: usize,
    /// False for a pattern that starts with `!`.
    pub positive: bool,
}

#[derive(Clone, Debug)]
pub struct Patterns {
    matcher: Gitignore,
    /// For each positive pattern, the literal names that it is anchored by.
    anchors: Vec<Vec<String>>,
}

impl Default for Patterns {
    fn default() -> Self {
        Self { matcher: Gitignore::empty(), anchors: Vec::new() }
    }
}

impl Patterns {
    pub fn new(patterns: &[Pattern]) -> Result<Self> {
        Self::of(patterns, |_| true)
    }

    /// Only the patterns that are anchored but not absolute, such as `build/out`.
    pub fn relative(patterns: &[Pattern]) -> Result<Self> {
        Self::of(patterns, |text| {
            !text.starts_with('/') && text.trim_end_matches('/').contains('/')
        })
    }

    fn of(patterns: &[Pattern], wanted: impl Fn(&str) -> bool) -> Result<Self> {
        // With this root the crate strips nothing from the paths that it is given.
        let (mut builder, mut anchors) = (GitignoreBuilder::new("."), Vec::new());
        for (position, pattern) in patterns.iter().enumerate() {
            let (bang, text) = pattern.tidy();
            if !wanted(&text) {
                continue;
            }
            let text =
                text.strip_prefix("./").map_or_else(|| text.clone(), |rest| format!("/{rest}"));
            let invalid = |error| {
                let place =
                    pattern.place.as_ref().map(|place| format!("{place}: ")).unwrap_or_default();
                Error::Refused(format!("{place}invalid pattern {:?}: {error}", pattern.text))
            };
            // The position rides in the field that the crate keeps for a pattern's file.
            let origin = Some(PathBuf::from(position.to_string()));
            builder
                .case_insensitive(pattern.ignore_case)
                .and_then(|builder| builder.add_line(origin, &format!("{bang}{text}")))
                .map_err(invalid)?;
            if bang.is_empty() {
                let anchored =
                    text.trim_end().trim_end_matches('/').contains('/') && !pattern.ignore_case;
                let literal = |name: &&str| anchored && !name.contains(['*', '?', '[', '{', '\\']);
                anchors.push(
                    text.trim_end()
                        .split('/')
                        .filter(|name| !name.is_empty())
                        .take_while(literal)
                        .map(String::from)
                        .collect(),
                );
            }
        }
        let matcher = builder
            .build()
            .map_err(|error| Error::Refused(format!("invalid patterns: {error}")))?;
        Ok(Self { matcher, anchors })
    }

    pub fn is_empty(&self) -> bool {
        self.matcher.is_empty()
    }

    /// Matches the path itself, not its parents. A leading slash makes no difference.
    pub fn find(&self, path: &[u8], is_folder: bool) -> Option<Match> {
        let glob = *self
            .matcher
            .matched(as_path(path.strip_prefix(b"/").unwrap_or(path)), is_folder)
            .inner()?;
        Some(Match {
            position: glob.from()?.to_str()?.parse().ok()?,
            positive: !glob.is_whitelist(),
        })
    }

    /// False only if nothing below the folder at `path` can match.
    pub fn may_match_below(&self, path: &[u8]) -> bool {
        self.anchors.iter().any(|anchor| {
            anchor.iter().zip(components(path)).all(|(fixed, name)| fixed.as_bytes() == name)
        })
    }
}
