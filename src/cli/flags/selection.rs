//! The flags that choose which paths are restored.

use std::ffi::OsString;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::internal::Pattern;

use super::exclude::PatternSources;
use crate::cli::exit::usage;

#[derive(Args)]
#[command(next_help_heading = "Choosing paths")]
pub struct SelectionArgs {
    /// Restore only what matches a gitignore pattern or a path in the snapshot (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    include: Vec<OsString>,
    /// The same, ignoring case
    #[arg(long, value_name = "PATTERN")]
    iinclude: Vec<OsString>,
    /// Read such patterns from a file, one a line
    #[arg(long, value_name = "FILE")]
    include_file: Vec<PathBuf>,
    /// The same, ignoring case
    #[arg(long, value_name = "FILE")]
    iinclude_file: Vec<PathBuf>,
    /// Leave out what matches (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<OsString>,
    /// The same, ignoring case
    #[arg(long, value_name = "PATTERN")]
    iexclude: Vec<OsString>,
    /// Read such patterns from a file, one a line
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// The same, ignoring case
    #[arg(long, value_name = "FILE")]
    iexclude_file: Vec<PathBuf>,
}

fn read(sources: &PatternSources<'_, OsString>) -> Result<Vec<Pattern>> {
    let is_blank = |value: &OsString| value.to_string_lossy().trim().is_empty();
    if sources.plain.iter().chain(sources.caseless).any(is_blank) {
        return usage("a pattern is empty; is a variable unset?");
    }
    sources.read()
}

impl SelectionArgs {
    pub fn includes(&self) -> Result<Vec<Pattern>> {
        let patterns = read(&PatternSources {
            file_noun: "the include file",
            caseless_files: &self.iinclude_file,
            files: &self.include_file,
            caseless: &self.iinclude,
            plain: &self.include,
        })?;
        // No pattern at all would mean everything.
        if patterns.is_empty() && !(self.include_file.is_empty() && self.iinclude_file.is_empty()) {
            return usage("the include file has no patterns, so nothing was restored");
        }
        Ok(patterns)
    }

    pub fn excludes(&self) -> Result<Vec<Pattern>> {
        read(&PatternSources {
            file_noun: "the exclude file",
            caseless_files: &self.iexclude_file,
            files: &self.exclude_file,
            caseless: &self.iexclude,
            plain: &self.exclude,
        })
    }
}
