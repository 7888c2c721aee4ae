//! Flags that several commands share, and the parsers of their values.

use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, ValueEnum};
use jiff::tz::TimeZone;
use seqbak::chunker::{Chunker, Kernel, Mode, Params};
use seqbak::internal::{
    Amount, Compression, Error, ExcludePatterns, Exclusions, GroupBy, Marker, Pattern, TagSet,
    Text, Time, check_name, parse_size,
};

use super::config::Profile;
use super::environment::Environment;
use super::exit::usage;

pub fn parse_threads(text: &str) -> Result<usize, String> {
    text.trim()
        .parse()
        .ok()
        .filter(|count| (1..=256).contains(count))
        .ok_or_else(|| "expected a number from 1 to 256".into())
}

/// A bare number is KiB a second, as in restic.
pub fn parse_rate(text: &str) -> Result<u64, String> {
    let text = text.trim().trim_end_matches("/s");
    if text.ends_with(|c: char| c.is_ascii_digit()) {
        parse_size(&format!("{text}K"))
    } else {
        parse_size(text)
    }
}

pub fn parse_count(text: &str) -> Result<u64, String> {
    match text.trim() {
        "unlimited" | "-1" => Ok(u64::MAX),
        number => {
            number.parse().map_err(|_| format!("{text:?} is not a whole number or `unlimited`"))
        }
    }
}

pub fn parse_compression(text: &str) -> Result<Compression, String> {
    match (text.trim(), text.trim().parse()) {
        ("off" | "0", _) => Ok(Compression::Off),
        ("auto", _) => Ok(Compression::default()),
        ("max", _) => Ok(Compression::Zstd(19)),
        (_, Ok(level @ -7..=22)) => Ok(Compression::Zstd(level)),
        _ => Err(format!("{text:?} is not a zstd level from -7 to 22, or off, auto or max")),
    }
}

pub fn parse_max_unused(text: &str) -> Result<Amount, String> {
    if text.trim() == "unlimited" { Ok(Amount::Bytes(u64::MAX)) } else { Amount::parse(text) }
}

pub fn parse_group_by(text: &str) -> Result<GroupBy, String> {
    let mut group_by = GroupBy { host: false, paths: false, tags: false };
    for word in text.split(',').map(str::trim).filter(|word| !word.is_empty()) {
        match word {
            "host" | "hosts" => group_by.host = true,
            "path" | "paths" => group_by.paths = true,
            "tag" | "tags" => group_by.tags = true,
            _ => return Err(format!("cannot group by {word:?}; use host, paths and tags")),
        }
    }
    Ok(group_by)
}

pub fn parse_time(text: &str) -> Result<Time, String> {
    let local = || {
        text.trim()
            .parse::<jiff::civil::DateTime>()?
            .to_zoned_datetime(TimeZone::system())
            .map(|time| time.timestamp())
    };
    let time = text.trim().parse::<jiff::Timestamp>().or_else(|_| local()).ok().map(Time::from);
    time.filter(|time| time.timestamp().is_some()).ok_or_else(|| {
        "expected a time such as \"2026-03-01 02:30:00\" or 2026-03-01T02:30:00Z".into()
    })
}

/// From flags that may each hold several, separated by commas; without repeats.
pub fn tags<'a>(lists: impl IntoIterator<Item = &'a String>) -> Vec<Text> {
    let mut tags: Vec<Text> = lists.into_iter().flat_map(|list| TagSet::parse(list).0).collect();
    let mut seen = std::collections::HashSet::new();
    tags.retain(|tag| seen.insert(tag.clone()));
    tags
}

fn parse_small_size(text: &str) -> Result<u32, String> {
    parse_size(text)?.try_into().map_err(|_| format!("{text:?} is too large"))
}

pub fn preset_name(size: u32) -> String {
    if size >= 1 << 20 { format!("{}M", size >> 20) } else { format!("{}K", size >> 10) }
}

fn parse_preset(text: &str) -> Result<Params, String> {
    let size = parse_small_size(text)?;
    // "16KB" means the 16K preset too.
    let named = Params::preset_sizes().find(|&preset| {
        preset == size || parse_small_size(&(preset_name(preset) + "B")) == Ok(size)
    });
    named.and_then(Params::preset).ok_or_else(|| {
        let presets: Vec<String> = Params::preset_sizes().map(preset_name).collect();
        format!(
            "the presets are {}; `seqbak tune` finds parameters for other sizes",
            presets.join(", ")
        )
    })
}

#[derive(Clone, Copy, ValueEnum)]
enum Direction {
    Increasing,
    Decreasing,
}

#[derive(Args)]
#[command(next_help_heading = "Chunking")]
pub struct ChunkerArgs {
    /// Preset: 4K, 8K, 16K, 64K, 256K or 1M [default: 16K]
    #[arg(long, value_name = "SIZE", value_parser = parse_preset)]
    chunk_size: Option<Params>,
    /// Cut at runs of rising or of falling bytes
    #[arg(long, value_enum, default_value = "increasing")]
    mode: Direction,
    /// Where there is no run, cut at the maximum size and not by content
    #[arg(long)]
    no_fallback: bool,
    /// Smallest chunk, in place of the preset's
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    min_size: Option<u32>,
    /// Largest chunk, in place of the preset's
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    max_size: Option<u32>,
    /// Steps in a run that ends a chunk
    #[arg(long, value_name = "N")]
    seq_length: Option<u32>,
    /// Opposing steps that cause a skip
    #[arg(long, value_name = "N")]
    skip_trigger: Option<u32>,
    /// Bytes to skip; 0 scans them all
    #[arg(long, value_name = "SIZE", value_parser = parse_small_size)]
    skip_size: Option<u32>,
}

impl ChunkerArgs {
    pub fn chunker(&self, kernel: Kernel) -> Result<Chunker, Error> {
        let mut params = self.chunk_size.unwrap_or_default();
        params.mode = if matches!(self.mode, Direction::Decreasing) {
            Mode::Decreasing
        } else {
            Mode::Increasing
        };
        params.fallback = !self.no_fallback;
        params.min_size = self.min_size.unwrap_or(params.min_size);
        params.max_size = self.max_size.unwrap_or(params.max_size);
        params.seq_length = self.seq_length.unwrap_or(params.seq_length);
        params.skip_trigger = self.skip_trigger.unwrap_or(params.skip_trigger);
        params.skip_size = self.skip_size.unwrap_or(params.skip_size);
        Ok(Chunker::new(params, kernel)?)
    }
}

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

fn patterns<'a>(
    texts: impl IntoIterator<Item = &'a String>,
    ignore_case: bool,
) -> impl Iterator<Item = Pattern> {
    texts.into_iter().map(move |text| Pattern::new(text.as_str(), ignore_case))
}

impl ExcludeArgs {
    /// The profile's patterns and then the flags', since the last one that matches decides.
    pub fn patterns(&self, profile: &Profile) -> Result<Vec<Pattern>> {
        let mut all = Vec::new();
        for (files, plain, caseless) in [
            (&profile.exclude_file, &profile.exclude, &profile.iexclude),
            (&self.exclude_file, &self.exclude, &self.iexclude),
        ] {
            for file in files {
                all.extend(Pattern::read_file(file)?);
            }
            all.extend(patterns(caseless, true).chain(patterns(plain, false)));
        }
        Ok(all)
    }

    pub fn exclusions(&self, profile: &Profile, environment: &Environment) -> Result<Exclusions> {
        let patterns =
            ExcludePatterns::watched(&self.patterns(profile)?, &|name| environment.text(name))?;
        let mut exclusions = Exclusions { patterns, ..Exclusions::default() };
        exclusions.larger_than = self.exclude_larger_than.or(profile.exclude_larger_than);
        exclusions.one_file_system = self.one_file_system || profile.one_file_system;
        exclusions
            .markers
            .extend((self.exclude_caches || profile.exclude_caches).then(Marker::cache_tag));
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
