//! The flags that leave things out of a backup.

use std::ffi::OsStr;
use std::path::PathBuf;

use anyhow::Result;
use clap::Args;
use seqbak::internal::{ExcludePatterns, Exclusions, Marker, Pattern, check_name, parse_size};

use crate::cli::config::Profile;
use crate::cli::environment::Environment;
use crate::cli::exit::usage;

#[derive(Args, Default)]
#[command(next_help_heading = "Excluding")]
pub struct ExcludeArgs {
    /// Leave out what matches a gitignore pattern or an absolute path (repeatable)
    #[arg(short, long, value_name = "PATTERN")]
    exclude: Vec<String>,
    /// The same, ignoring case
    #[arg(long, value_name = "PATTERN")]
    iexclude: Vec<String>,
    /// Read patterns from a file, one a line
    #[arg(long, value_name = "FILE")]
    exclude_file: Vec<PathBuf>,
    /// The same, ignoring case
    #[arg(long, value_name = "FILE")]
    iexclude_file: Vec<PathBuf>,
    /// Leave out the content of folders that have a CACHEDIR.TAG
    #[arg(long)]
    exclude_caches: bool,
    /// Leave out the content of folders that have this file, starting with HEADER if given
    #[arg(long, value_name = "NAME[:HEADER]")]
    exclude_if_present: Vec<String>,
    /// Leave out files larger than this
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    exclude_larger_than: Option<u64>,
    /// Do not enter other file systems or btrfs subvolumes; bind mounts of the same one are entered
    #[arg(short = 'x', long)]
    one_file_system: bool,
}

/// The four ways of giving patterns of one kind.
pub struct PatternSources<'a, T> {
    /// What the files are called in errors.
    pub file_noun: &'a str,
    pub caseless_files: &'a [PathBuf],
    pub files: &'a [PathBuf],
    pub caseless: &'a [T],
    pub plain: &'a [T],
}

impl<T: AsRef<OsStr>> PatternSources<'_, T> {
    /// All patterns, in the order of the fields. The last one that matches decides.
    pub fn read(&self) -> Result<Vec<Pattern>> {
        let mut all = Vec::new();
        for (files, ignore_case) in [(self.caseless_files, true), (self.files, false)] {
            for file in files {
                all.extend(Pattern::read_file(self.file_noun, file, ignore_case)?);
            }
        }
        for (texts, ignore_case) in [(self.caseless, true), (self.plain, false)] {
            all.extend(texts.iter().map(|text| Pattern::new(text.as_ref(), ignore_case)));
        }
        Ok(all)
    }
}

impl ExcludeArgs {
    /// The profile's patterns and then the flags', since the last one that matches decides.
    pub fn patterns(&self, profile: &Profile) -> Result<Vec<Pattern>> {
        let of_profile = PatternSources {
            file_noun: "the exclude file",
            caseless_files: &profile.iexclude_file,
            files: &profile.exclude_file,
            caseless: &profile.iexclude,
            plain: &profile.exclude,
        };
        let of_flags = PatternSources {
            caseless_files: &self.iexclude_file,
            files: &self.exclude_file,
            caseless: &self.iexclude,
            plain: &self.exclude,
            ..of_profile
        };
        Ok([of_profile.read()?, of_flags.read()?].concat())
    }

    pub fn exclusions(&self, profile: &Profile, environment: &Environment) -> Result<Exclusions> {
        self.exclusions_with(&self.patterns(profile)?, profile, environment)
    }

    /// The same, for a caller that has the `patterns` already. An exclude file may be a pipe.
    pub fn exclusions_with(
        &self,
        patterns: &[Pattern],
        profile: &Profile,
        environment: &Environment,
    ) -> Result<Exclusions> {
        let patterns = ExcludePatterns::watched(patterns, &|name| environment.text(name))?;
        let mut exclusions = Exclusions { patterns, ..Exclusions::default() };
        exclusions.larger_than = self.exclude_larger_than.or(profile.exclude_larger_than);
        exclusions.one_file_system = self.one_file_system || profile.one_file_system;
        if self.exclude_caches || profile.exclude_caches {
            exclusions.markers.push(Marker::cache_tag());
        }
        for text in profile.exclude_if_present.iter().chain(&self.exclude_if_present) {
            let (name, header) = text.split_once(':').unwrap_or((text, ""));
            check_name(name.as_bytes()).or_else(|cause| {
                usage(format!("--exclude-if-present needs a file name: {cause}"))
            })?;
            exclusions.markers.push(Marker { name: name.into(), header: header.into() });
        }
        Ok(exclusions)
    }
}
