//! Paths as bytes, which need not exist on any disk.

use std::os::unix::ffi::OsStrExt;

use super::{ByteString, as_path};

/// The names in a slash-separated path.
pub fn components(path: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    path.split(|&byte| byte == b'/').filter(|name| !name.is_empty() && *name != b".")
}

/// Appends `/name` to a path.
pub fn push_name(path: &mut Vec<u8>, name: &[u8]) {
    if path.last() != Some(&b'/') {
        path.push(b'/');
    }
    path.extend_from_slice(name);
}

/// The absolute path with these names.
pub fn join_names<'a>(names: impl IntoIterator<Item = &'a [u8]>) -> ByteString {
    let mut path = vec![b'/'];
    for name in names {
        push_name(&mut path, name);
    }
    ByteString(path)
}

/// What is left of the absolute `path` below `folder`: empty for the folder itself, and `None` for
/// a path outside it.
pub fn path_below<'a>(path: &'a [u8], folder: &[u8]) -> Option<&'a [u8]> {
    let rest = path.strip_prefix(folder.strip_suffix(b"/").unwrap_or(folder))?;
    if rest.is_empty() { Some(rest) } else { rest.strip_prefix(b"/") }
}

/// The absolute path of `rest` below `folder`.
pub fn join_paths(folder: &[u8], rest: &[u8]) -> ByteString {
    join_names(components(folder).chain(components(rest)))
}

/// An absolute path and each folder above it, the longest first.
pub fn path_and_parents(path: &[u8]) -> impl Iterator<Item = &[u8]> {
    as_path(path).ancestors().map(|each| each.as_os_str().as_bytes())
}
