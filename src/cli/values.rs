//! Parses the values that flags and the config file have in common.

use std::time::Duration;

use anyhow::Result;
use jiff::tz::TimeZone;
use seqbak::internal::{
    Amount, ByteString, Clock, Compression, Deltas, FsSnapshot, GroupBy, SourcePath, TagSet, Time,
    parse_duration, parse_size,
};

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
        ("fastest", _) => Ok(Compression::Zstd(-1)),
        ("better", _) => Ok(Compression::Zstd(7)),
        ("max", _) => Ok(Compression::Zstd(19)),
        (_, Ok(level @ -7..=22)) => Ok(Compression::Zstd(level)),
        _ => Err(format!(
            "{text:?} is not a zstd level from -7 to 22, or off, fastest, auto, better or max"
        )),
    }
}

pub fn parse_deltas(text: &str) -> Result<Deltas, String> {
    match text.trim() {
        "auto" => Ok(Deltas::Auto),
        "always" => Ok(Deltas::Always),
        "never" => Ok(Deltas::Never),
        _ => Err(format!("{text:?} is not auto, always or never")),
    }
}

pub fn parse_fs_snapshot(text: &str) -> Result<FsSnapshot, String> {
    match text.trim() {
        "btrfs" => Ok(FsSnapshot::Btrfs),
        "none" => Ok(FsSnapshot::None),
        _ => Err(format!("{text:?} is not btrfs or none; for LVM and ZFS, use hooks and as-path")),
    }
}

/// `never` is 0.
pub fn parse_interval(text: &str) -> Result<Duration, String> {
    if text.trim() == "never" { Ok(Duration::ZERO) } else { parse_duration(text) }
}

/// Other tools take 0 for no limit, and here it would never let a backup finish.
pub fn parse_max_duration(text: &str) -> Result<Duration, String> {
    match parse_duration(text)? {
        Duration::ZERO => Err("it must be above 0; leave it out for no limit".into()),
        duration => Ok(duration),
    }
}

/// Hours and minutes, with seconds or without.
pub fn parse_time_of_day(text: &str) -> Result<jiff::civil::Time, String> {
    let parse = |format| jiff::civil::Time::strptime(format, text.trim());
    parse("%H:%M").or_else(|_| parse("%H:%M:%S")).map_err(|_| {
        format!("{text:?} is not a time of day from 00:00 to 23:59, such as \"07:00\"")
    })
}

pub fn parse_clock(text: &str) -> Result<Clock, String> {
    match text.trim() {
        "snapshot" => Ok(Clock::Snapshot),
        "store" => Ok(Clock::Store),
        _ => Err(format!("{text:?} is not snapshot or store")),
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

/// The tags in flags that may each hold several, separated by commas. Repeats are dropped.
pub fn tags<'a>(lists: impl IntoIterator<Item = &'a String>) -> Vec<ByteString> {
    let mut tags: Vec<ByteString> =
        lists.into_iter().flat_map(|list| TagSet::parse(list).0).collect();
    let mut seen = std::collections::HashSet::new();
    tags.retain(|tag| seen.insert(tag.clone()));
    tags
}

/// A shell command, and the path in the snapshot that its output gets.
#[derive(Clone, PartialEq, Eq)]
pub struct DumpCommand {
    pub name: ByteString,
    pub script: String,
}

impl DumpCommand {
    /// No error quotes the script, since it may hold a secret.
    pub fn new(name: &str, script: &str) -> Result<Self, String> {
        let source = SourcePath::of_stream(name.as_ref()).map_err(|error| error.to_string())?;
        if script.trim().is_empty() {
            return Err(format!("the command for {name:?} is empty"));
        }
        Ok(Self { name: source.record.path, script: script.to_owned() })
    }
}

pub fn parse_dump_command(text: &str) -> Result<DumpCommand, String> {
    let (name, script) = text.split_once('=').ok_or("expected a name, = and a command")?;
    DumpCommand::new(name, script)
}

/// Fails if two outputs would get one name, or one would be the folder of another.
pub fn check_dump_names(commands: &[DumpCommand]) -> Result<(), String> {
    for (position, one) in commands.iter().enumerate() {
        for other in &commands[..position] {
            if one.name == other.name {
                return Err(format!("two commands have the name {}", one.name));
            }
            let (one_path, other_path) = (one.name.as_path(), other.name.as_path());
            if one_path.starts_with(other_path) || other_path.starts_with(one_path) {
                return Err(format!("{} and {} cannot both be files", other.name, one.name));
            }
        }
    }
    Ok(())
}
