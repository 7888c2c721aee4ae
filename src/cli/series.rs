//! Which snapshots are a profile's own. `latest` and retention stay within them.

use anyhow::Result;
use seqbak::internal::{ExtraTags, Filter, PathRule, Series, Text};

use super::args::tags;
use super::commands::backup::{InputArgs, profile_host};
use super::config::{Chosen, Profile};

fn has_sources(profile: &Profile) -> bool {
    !profile.sources.is_empty()
        || !profile.files_from.is_empty()
        || !profile.stdin_from_command.is_empty()
}

/// A profile that only says where the repository is has no snapshots of its own.
fn makes_snapshots(profile: &Profile) -> bool {
    has_sources(profile) || !profile.tags.is_empty() || profile.host.is_some()
}

/// Whether the profile's snapshots are told apart by their tags alone, since its sources vary.
fn goes_by_tags(profile: &Profile) -> bool {
    let ignores_paths = profile.retention.group_by.is_some_and(|group_by| !group_by.paths);
    ignores_paths && !tags(&profile.tags).is_empty()
}

fn series(name: &str, profile: &Profile, paths: PathRule) -> Series {
    Series {
        name: name.to_owned(),
        host: Some(profile_host(profile)),
        paths: if goes_by_tags(profile) { PathRule::Any } else { paths },
        tags: tags(&profile.tags),
        extra_tags: ExtraTags::Refused,
    }
}

/// The snapshots that retention may remove after the profile has backed up `paths`.
pub fn after_backup(chosen: &Chosen, paths: Vec<Text>) -> Series {
    series(&chosen.name, &chosen.profile, PathRule::Exactly(paths))
}

/// The snapshots that the profile's own retention rules apply to.
pub fn for_own_policy(chosen: &Chosen) -> Result<Series> {
    Ok(after_backup(chosen, InputArgs::default().snapshot_paths(&chosen.profile)?))
}

/// Keeps `filter`, for the `--keep` flags, within the profile if the user has named one.
pub fn limit_policy(chosen: Option<&Chosen>, mut filter: Filter) -> Result<Filter> {
    let Some(chosen) = named(chosen) else { return Ok(filter) };
    let mut own = if has_sources(&chosen.profile) {
        for_own_policy(chosen)?
    } else {
        series(&chosen.name, &chosen.profile, PathRule::Any)
    };
    if !filter.hosts.is_empty() {
        own.host = None;
    }
    filter.series = Some(own);
    Ok(filter)
}

/// Keeps `filter`, for `latest`, within the profile if the user has named one. `--host` and
/// `--path` take the place of the profile's.
pub fn limit_latest(chosen: Option<&Chosen>, mut filter: Filter) -> Filter {
    let Some(chosen) = named(chosen) else { return filter };
    let mut own = for_reading(&chosen.name, &chosen.profile);
    let mut others: Vec<Series> = Vec::new();
    for (name, other) in chosen.others.iter().filter(|(_, other)| has_sources(other)) {
        others.push(for_reading(name, other));
    }
    if !filter.hosts.is_empty() {
        own.host = None;
        for other in &mut others {
            other.host = None;
        }
    }
    if !filter.paths.is_empty() {
        own.paths = PathRule::Any;
    }
    // A snapshot that was tagged by hand is still the profile's.
    own.extra_tags = ExtraTags::Allowed { unless_in: others };
    filter.series = Some(own);
    filter
}

fn named(chosen: Option<&Chosen>) -> Option<&Chosen> {
    chosen.filter(|chosen| chosen.is_named && makes_snapshots(&chosen.profile))
}

fn for_reading(name: &str, profile: &Profile) -> Series {
    let paths = match InputArgs::default().snapshot_paths(profile) {
        Ok(paths) if profile.files_from.is_empty() => PathRule::Exactly(paths),
        Ok(paths) => PathRule::AnyOf(paths),
        // It has no sources, or their list was lost with the machine that is being restored.
        Err(_) => PathRule::Any,
    };
    series(name, profile, paths)
}
