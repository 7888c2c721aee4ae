//! A pattern as the user wrote it, in gitignore's syntax.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use super::glob::Glob;
use crate::common::{ByteString, Escaped, components};
use crate::error::{Error, Result, refused};
use crate::parse::{numbered_lines, read_text};

/// How the text of a pattern is to be understood.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reading {
    /// As gitignore has it.
    Glob,
    /// As a path, in which no character is special.
    Literal,
    /// As both, so that `/photos/New [1]` also matches the folder of just that name.
    GlobOrLiteral,
}

/// One pattern, before it is compiled.
#[derive(Clone, Debug)]
pub struct Pattern {
    pub text: ByteString,
    pub reading: Reading,
    pub ignore_case: bool,
    /// Whether a relative path such as `build/out` matches at any depth, as a single name does.
    pub any_depth: bool,
    /// The name of the file that it came from, and its line there.
    origin: Option<(Arc<str>, usize)>,
}

/// One way in which a pattern matches.
#[derive(Clone, Debug)]
pub(super) struct Rule {
    pub glob: Glob,
    /// The place of its pattern in the list.
    pub position: usize,
    /// Whether the pattern starts with `!`, and so takes an earlier match back.
    pub negated: bool,
    /// Whether the pattern ends in a slash.
    pub only_folders: bool,
}

/// Drops the spaces at the end that no backslash protects.
fn trim_spaces(text: &str) -> &str {
    let trimmed = text.trim_end_matches(' ');
    let backslashes = trimmed.len() - trimmed.trim_end_matches('\\').len();
    let keeps_one = backslashes % 2 == 1 && trimmed.len() < text.len();
    &text[..trimmed.len() + usize::from(keeps_one)]
}

/// Whether there is a slash before the last name.
fn is_path(text: &[u8]) -> bool {
    text.starts_with(b"/") || text.starts_with(b"./") || components(text).count() > 1
}

impl Pattern {
    /// A pattern from the command line or a profile.
    pub fn new(text: impl Into<ByteString>, ignore_case: bool) -> Self {
        let text = text.into();
        let reading = if is_path(&text) { Reading::GlobOrLiteral } else { Reading::Glob };
        Self { text, reading, ignore_case, any_depth: false, origin: None }
    }

    /// The patterns in the decoded `text` of the file called `name`.
    pub fn parse_lines(text: &[u8], name: &str) -> Result<Vec<Self>> {
        let name: Arc<str> = name.into();
        let mut patterns = Vec::new();
        for (number, line) in numbered_lines(text) {
            let line = line.trim_ascii_start();
            if line.starts_with(b"#") {
                continue;
            }
            if str::from_utf8(line).is_err() {
                return refused(format!(
                    "{name}, line {number}: \"{}\" is not UTF-8; save the file as UTF-8, or put * \
                     for those bytes",
                    Escaped(line)
                ));
            }
            patterns.push(Self { origin: Some((name.clone(), number)), ..Self::new(line, false) });
        }
        Ok(patterns)
    }

    /// The patterns in a file. `noun` says what kind of file it is, for errors.
    pub fn read_file(noun: &str, path: &Path, ignore_case: bool) -> Result<Vec<Self>> {
        let patterns =
            Self::parse_lines(&read_text(noun, path)?, &Escaped::path(path).to_string())?;
        Ok(patterns.into_iter().map(|pattern| Self { ignore_case, ..pattern }).collect())
    }

    pub fn is_negated(&self) -> bool {
        self.reading != Reading::Literal && self.text.starts_with(b"!")
    }

    /// The text without the `!` that negates it.
    fn body(&self) -> &[u8] {
        &self.text[usize::from(self.is_negated())..]
    }

    /// Whether it is a path, such as `build/out` or `./build`, that does not start with a slash.
    pub fn is_relative_path(&self) -> bool {
        is_path(self.body()) && !self.body().starts_with(b"/")
    }

    /// Whether it names where it starts, with `/` or `./`.
    pub fn is_anchored(&self) -> bool {
        self.body().starts_with(b"/") || self.body().starts_with(b"./")
    }

    /// Whether some of its characters mean more in a glob than in a path.
    pub fn has_wildcards(&self) -> bool {
        self.text.iter().any(|byte| b"*?[\\".contains(byte))
    }

    /// Whether it looks like several lines, as `--exclude "$(cat list)"` gives. It is still one pattern.
    pub fn has_line_break(&self) -> bool {
        self.text.contains(&b'\n') || self.text.contains(&b'\r')
    }

    /// Whether the text can be read as a glob that excludes or includes, and takes nothing back.
    pub fn is_valid_glob(&self) -> bool {
        !self.text.starts_with(b"!")
            && Self { reading: Reading::Glob, ..self.clone() }.rules(0).is_ok()
    }

    pub(super) fn rules(&self, position: usize) -> Result<Vec<Rule>> {
        let mut rules = Vec::new();
        let glob_text = match self.reading {
            Reading::Literal => None,
            _ => str::from_utf8(self.body()).ok(),
        };
        if let Some(text) = glob_text {
            rules.extend(self.glob_rule(text, position)?);
        }
        let literal_differs = self.has_wildcards() || self.text.ends_with(b" ");
        let wants_literal =
            glob_text.is_none() || self.reading == Reading::GlobOrLiteral && literal_differs;
        if wants_literal && components(self.body()).next().is_some() {
            let glob = Glob::literal(self.body(), self.ignore_case);
            rules.push(self.rule(glob, self.body(), position));
        }
        Ok(rules)
    }

    /// The rule for the pattern as a glob, or `None` if it matches nothing, as `/` does.
    fn glob_rule(&self, text: &str, position: usize) -> Result<Option<Rule>> {
        let mut text = trim_spaces(text).to_owned();
        // Shells leave these in paths.
        while text.contains("//") {
            text = text.replace("//", "/");
        }
        let mut names = text.strip_prefix("./").or(text.strip_prefix('/')).unwrap_or(&text);
        if let Some(before_slash) = names.strip_suffix('/') {
            names = before_slash.strip_suffix('\\').unwrap_or(before_slash);
        }
        if names.is_empty() {
            return Ok(None);
        }
        let glob = Glob::parse(names, self.ignore_case)
            .map_err(|cause| Error::Refused(format!("invalid pattern {self}: {cause}")))?;
        Ok(Some(self.rule(glob, text.as_bytes(), position)))
    }

    fn rule(&self, glob: Glob, text: &[u8], position: usize) -> Rule {
        let is_one_name = !text.strip_suffix(b"/").unwrap_or(text).contains(&b'/');
        let floats = !self.is_anchored() && (is_one_name || self.any_depth);
        Rule {
            glob: if floats { glob.at_any_depth() } else { glob },
            position,
            negated: self.is_negated(),
            only_folders: text.ends_with(b"/"),
        }
    }
}

/// The text in quotes, and the file and line that it came from.
impl fmt::Display for Pattern {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "\"{}\"", self.text)?;
        match &self.origin {
            Some((file, line)) => write!(f, " ({file}, line {line})"),
            None => Ok(()),
        }
    }
}
