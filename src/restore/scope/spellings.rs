//! Reads an `--exclude` in every way in which it may have been meant. For `--delete`, a wider match
//! only spares more.

use std::path::Path;

use crate::common::{ByteString, components};
use crate::fs::real_path_once_made;
use crate::parse::{Pattern, Reading};

/// The pattern, and further ones that protect what the user may have had in mind.
pub(super) fn widen(pattern: &Pattern) -> Vec<Pattern> {
    let mut as_written = pattern.clone();
    if as_written.reading == Reading::Literal && as_written.is_valid_glob() {
        as_written.reading = Reading::GlobOrLiteral;
    }
    let is_path = pattern.is_anchored() || pattern.is_relative_path();
    if pattern.is_negated() || !is_path {
        return vec![as_written];
    }

    let tidy = without_dots(&pattern.text);
    let mut patterns = vec![as_written];
    for text in [with_plain_brackets(&tidy), on_this_disk(pattern.text.as_path()), tidy] {
        let mut other = Pattern::new(text, pattern.ignore_case);
        if !other.is_valid_glob() {
            other.reading = Reading::Literal;
        }
        patterns.push(other);
    }
    patterns
}

/// The path without its `.` names, as in `/a/./b/.`.
fn without_dots(path: &[u8]) -> ByteString {
    let mut tidy = if path.starts_with(b"/") { b"/".to_vec() } else { b"./".to_vec() };
    tidy.extend(components(path).collect::<Vec<_>>().join(&b'/'));
    if path.ends_with(b"/") {
        tidy.push(b'/');
    }
    ByteString(tidy)
}

/// The pattern with its brackets as ordinary characters, as in `/photos/Trip [2020]/*.raw`.
fn with_plain_brackets(pattern: &[u8]) -> ByteString {
    ByteString(pattern.split(|&byte| byte == b'[').collect::<Vec<_>>().join(&b"\\["[..]))
}

/// Where the path leads from the working folder, through links and `..`. Its last name is not followed.
fn on_this_disk(path: &Path) -> ByteString {
    match (path.parent(), path.file_name()) {
        (Some(folder), Some(name)) => {
            real_path_once_made(&Path::new(".").join(folder)).join(name).as_path().into()
        }
        _ => real_path_once_made(path).as_path().into(),
    }
}
