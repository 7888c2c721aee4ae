//! Which snapshots are a profile's own. `latest` and retention stay within them.

use anyhow::Result;
use seqbak::internal::{ByteString, Filter, PathRule, Series, Signature, TagSet};

use super::config::{Chosen, Profile};
use super::flags::InputArgs;
use super::values::tags;

/// A profile that only says where the repository is has no snapshots of its own.
fn makes_snapshots(profile: &Profile) -> bool {
    profile.has_sources() || !profile.tags.is_empty() || profile.host.is_some()
}

/// Whether the profile's snapshots are told apart by their tags alone, since its sources vary.
fn goes_by_tags(profile: &Profile) -> bool {
    let ignores_paths = profile.retention.group_by.is_some_and(|group_by| !group_by.paths);
    ignores_paths && !tags(&profile.tags).is_empty()
}

/// Whether two profiles save the same, and differ only in where or how.
fn saves_the_same(one: &Profile, other: &Profile) -> bool {
    one.sources == other.sources
        && one.files_from == other.files_from
        && one.stdin_from_command == other.stdin_from_command
        && one.stdin_filename == other.stdin_filename
        && one.commands == other.commands
        && one.as_path == other.as_path
        && tags(&one.tags) == tags(&other.tags)
}

/// The paths of a profile's snapshots. A list of sources may have been lost with its machine.
fn paths_if_known(profile: &Profile) -> Vec<ByteString> {
    InputArgs::default().snapshot_paths(profile).unwrap_or_default()
}

fn rivals(chosen: &Chosen) -> Vec<Signature> {
    let mut rivals = Vec::new();
    if !chosen.profile.has_sources() {
        return rivals;
    }
    for (name, other) in &chosen.others {
        if other.has_sources() && !saves_the_same(other, &chosen.profile) {
            rivals.push(Signature {
                profile: name.clone(),
                paths: paths_if_known(other),
                tags: tags(&other.tags),
            });
        }
    }
    rivals
}

/// The snapshots that retention may remove, for a profile whose sources are `paths`.
pub fn for_retention(chosen: &Chosen, paths: Vec<ByteString>) -> Series {
    let profile = &chosen.profile;
    let ignores_paths = goes_by_tags(profile) || !profile.has_sources();
    Series {
        own: Signature { profile: chosen.name.clone(), paths, tags: tags(&profile.tags) },
        host: Some(profile.host_name()),
        path_rule: if ignores_paths { PathRule::Ignored } else { PathRule::Exactly },
        allows_extra_tags: false,
        rivals: rivals(chosen),
    }
}

fn of_own_sources(chosen: &Chosen) -> Result<Series> {
    Ok(for_retention(chosen, InputArgs::default().snapshot_paths(&chosen.profile)?))
}

/// Keeps `filter` within the hosts and tags of a profile that only does upkeep. `--host` and `--tag`
/// take the place of those.
fn limit_to_hosts(profile: &Profile, mut filter: Filter) -> Filter {
    if filter.hosts.is_empty() {
        filter.hosts = profile.hosts.iter().map(|host| host.as_str().into()).collect();
    }
    if filter.tags.is_empty() && !tags(&profile.tags).is_empty() {
        filter.tags = vec![TagSet(tags(&profile.tags))];
    }
    filter
}

/// Keeps `filter` within the snapshots that the profile's own retention rules apply to.
pub fn for_own_policy(chosen: &Chosen, filter: Filter) -> Result<Filter> {
    if !chosen.profile.hosts.is_empty() {
        return Ok(limit_to_hosts(&chosen.profile, filter));
    }
    Ok(Filter { series: Some(of_own_sources(chosen)?), ..filter })
}

/// Keeps `filter`, for the `--keep` flags, within the profile if the user has named one.
pub fn limit_policy(chosen: Option<&Chosen>, mut filter: Filter) -> Result<Filter> {
    if let Some(chosen) = chosen.filter(|it| it.is_named && !it.profile.hosts.is_empty()) {
        return Ok(limit_to_hosts(&chosen.profile, filter));
    }
    let Some(chosen) = named(chosen) else { return Ok(filter) };
    let mut series = if chosen.profile.has_sources() {
        of_own_sources(chosen)?
    } else {
        for_retention(chosen, Vec::new())
    };
    if !filter.hosts.is_empty() {
        series.host = None;
    }
    filter.series = Some(series);
    Ok(filter)
}

/// Keeps `filter`, for `latest`, within the profile if the user has named one. `--host` and
/// `--path` take the place of the profile's.
pub fn limit_latest(chosen: Option<&Chosen>, mut filter: Filter) -> Filter {
    let Some(chosen) = named(chosen) else { return filter };
    let mut series = for_retention(chosen, paths_if_known(&chosen.profile));
    // A snapshot that was tagged by hand is still the profile's.
    series.allows_extra_tags = true;
    if series.own.paths.is_empty() {
        series.path_rule = PathRule::Ignored;
    } else if !chosen.profile.files_from.is_empty() && !goes_by_tags(&chosen.profile) {
        series.path_rule = PathRule::AtLeastOne;
    }
    if !filter.hosts.is_empty() {
        series.host = None;
    }
    if !filter.paths.is_empty() {
        series.path_rule = PathRule::Ignored;
        series.rivals.clear();
    }
    filter.series = Some(series);
    filter
}

fn named(chosen: Option<&Chosen>) -> Option<&Chosen> {
    chosen.filter(|chosen| {
        chosen.is_named && chosen.profile.hosts.is_empty() && makes_snapshots(&chosen.profile)
    })
}
