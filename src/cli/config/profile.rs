//! One profile of the config file. Most of its keys are the flag of the same name.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::Result;
use seqbak::internal::{
    Amount, ByteString, Compression, Deltas, Escaped, FsSnapshot, PingUrl, host_name,
};
use serde::Deserialize;

use super::PolicyArgs;
use super::deserialize::{self, Check, Secret};
use crate::cli::environment::home;
use crate::cli::exit::usage;
use crate::cli::values::DumpCommand;

/// The settings of one backup job.
#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Profile {
    /// What it gives has been filled in by the time that a profile is used.
    #[serde(rename = "extends")]
    _extends: Option<String>,
    pub repository: Option<String>,
    pub password_file: Option<PathBuf>,
    pub password_command: Option<Secret>,
    pub key_file: Option<PathBuf>,
    pub aws: BTreeMap<String, Secret>,
    #[serde(deserialize_with = "deserialize::list")]
    pub cacert: Vec<PathBuf>,
    pub sftp_command: Option<String>,
    pub cache_dir: Option<PathBuf>,
    pub metrics_file: Option<PathBuf>,
    #[serde(deserialize_with = "deserialize::threads")]
    pub threads: Option<usize>,
    #[serde(deserialize_with = "deserialize::duration")]
    pub retry_lock: Option<Duration>,
    #[serde(deserialize_with = "deserialize::duration")]
    pub retry_for: Option<Duration>,
    #[serde(deserialize_with = "deserialize::duration")]
    pub stall_timeout: Option<Duration>,
    #[serde(deserialize_with = "deserialize::rate")]
    pub limit_upload: Option<u64>,
    #[serde(deserialize_with = "deserialize::rate")]
    pub limit_download: Option<u64>,

    #[serde(deserialize_with = "deserialize::list")]
    pub sources: Vec<PathBuf>,
    #[serde(deserialize_with = "deserialize::list")]
    pub files_from: Vec<PathBuf>,
    #[serde(deserialize_with = "deserialize::list")]
    pub stdin_from_command: Vec<String>,
    pub stdin_filename: Option<PathBuf>,
    #[serde(deserialize_with = "deserialize::commands")]
    pub commands: Vec<DumpCommand>,
    #[serde(deserialize_with = "deserialize::max_duration")]
    pub command_timeout: Option<Duration>,
    #[serde(deserialize_with = "deserialize::list")]
    pub as_path: Vec<PathBuf>,
    pub read_special: bool,
    #[serde(deserialize_with = "deserialize::fs_snapshot")]
    pub fs_snapshot: Option<FsSnapshot>,
    #[serde(deserialize_with = "deserialize::list")]
    pub exclude: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub iexclude: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub exclude_file: Vec<PathBuf>,
    #[serde(deserialize_with = "deserialize::list")]
    pub iexclude_file: Vec<PathBuf>,
    #[serde(deserialize_with = "deserialize::list")]
    pub exclude_if_present: Vec<String>,
    #[serde(deserialize_with = "deserialize::size")]
    pub exclude_larger_than: Option<u64>,
    pub exclude_caches: bool,
    pub one_file_system: bool,
    #[serde(deserialize_with = "deserialize::list")]
    pub tags: Vec<String>,
    pub host: Option<String>,
    #[serde(deserialize_with = "deserialize::compression")]
    pub compression: Option<Compression>,
    #[serde(deserialize_with = "deserialize::deltas")]
    pub deltas: Option<Deltas>,
    #[serde(deserialize_with = "deserialize::list")]
    pub unpack: Vec<String>,
    #[serde(deserialize_with = "deserialize::size")]
    pub base_cache: Option<u64>,
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    pub skip_if_unchanged: bool,
    pub allow_empty: bool,
    #[serde(deserialize_with = "deserialize::threads")]
    pub read_concurrency: Option<usize>,
    #[serde(deserialize_with = "deserialize::interval")]
    pub checkpoint_every: Option<Duration>,
    #[serde(deserialize_with = "deserialize::max_duration")]
    pub max_duration: Option<Duration>,
    #[serde(deserialize_with = "deserialize::time_of_day")]
    pub stop_at: Option<jiff::civil::Time>,

    #[serde(deserialize_with = "deserialize::list")]
    pub copy_to: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub hosts: Vec<String>,
    pub retention: PolicyArgs,
    pub prune: bool,
    #[serde(deserialize_with = "deserialize::max_unused")]
    pub max_unused: Option<Amount>,
    #[serde(deserialize_with = "deserialize::duration")]
    pub keep_forgotten: Option<Duration>,
    #[serde(deserialize_with = "deserialize::check")]
    pub check: Option<Check>,

    #[serde(deserialize_with = "deserialize::list")]
    pub before: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub after: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub on_failure: Vec<String>,
    #[serde(deserialize_with = "deserialize::list")]
    pub finally: Vec<String>,
    #[serde(deserialize_with = "deserialize::max_duration")]
    pub hook_timeout: Option<Duration>,
    #[serde(deserialize_with = "deserialize::max_duration")]
    pub overdue_after: Option<Duration>,
    #[serde(deserialize_with = "deserialize::ping")]
    pub ping: Option<PingUrl>,
}

/// Makes a path of the config file absolute. `folder` holds that file.
fn anchor(path: &mut PathBuf, folder: &Path) -> Result<()> {
    if path.as_os_str().is_empty() {
        return usage("the profile has an empty path");
    }
    *path = match (path.strip_prefix("~"), home()) {
        (Ok(rest), Some(home)) => home.join(rest),
        (Ok(_), None) => {
            let path = Escaped::path(path);
            return usage(format!("the profile has the path {path}, but this user has no home"));
        }
        (Err(_), _) => folder.join(&*path),
    };
    Ok(())
}

/// Whether a location starts with a scheme or a host, such as `s3:`.
fn is_remote(location: &str) -> bool {
    location.split('/').next().is_some_and(|first| first.contains(':'))
}

impl Profile {
    pub fn has_sources(&self) -> bool {
        !self.sources.is_empty()
            || !self.files_from.is_empty()
            || !self.stdin_from_command.is_empty()
            || !self.commands.is_empty()
    }

    /// Whether `run` has anything to do for it.
    pub fn is_job(&self) -> bool {
        self.has_sources() || !self.hosts.is_empty()
    }

    pub fn has_secret(&self) -> bool {
        self.password_file.is_some() || self.password_command.is_some() || self.key_file.is_some()
    }

    /// The host name that the profile's snapshots have.
    pub fn host_name(&self) -> ByteString {
        match &self.host {
            Some(host) => host.as_str().into(),
            None => ByteString(host_name()),
        }
    }

    /// Makes all paths absolute. A relative one starts at the config file's `folder`, since cron's
    /// working folder is an accident.
    pub(super) fn anchor_paths(&mut self, folder: &Path) -> Result<()> {
        let single = [
            &mut self.password_file,
            &mut self.key_file,
            &mut self.cache_dir,
            &mut self.metrics_file,
        ];
        let lists = [
            &mut self.sources,
            &mut self.files_from,
            &mut self.exclude_file,
            &mut self.iexclude_file,
            &mut self.cacert,
        ];
        for path in single.into_iter().flatten().chain(lists.into_iter().flatten()) {
            anchor(path, folder)?;
        }
        if let Some(location) = &mut self.repository
            && !is_remote(location)
        {
            let mut path = PathBuf::from(&*location);
            anchor(&mut path, folder)?;
            let Ok(absolute) = path.into_os_string().into_string() else {
                return usage(
                    "the config file's folder is not UTF-8; give the repository's absolute path",
                );
            };
            *location = absolute;
        }
        Ok(())
    }
}
