//! A file that holds the location of a repository.

use std::ffi::OsString;
use std::path::Path;

use anyhow::Result;
use seqbak::internal::{Escaped, as_path, read_text};

use super::ReadOnce;
use crate::cli::exit::usage;

static PIPED: ReadOnce<Vec<u8>> = ReadOnce::new();

/// The location in a file, without the white space around it.
pub fn read_location(file: &Path) -> Result<OsString> {
    let text = PIPED.get(file, || read_text("the repository file", file))?;
    let location = text.trim_ascii();
    if location.is_empty() || location.contains(&b'\n') {
        return usage(format!("the repository file {} must have one line", Escaped::path(file)));
    }
    Ok(as_path(location).into())
}
