//! The TOML config file and its named profiles.

pub mod values;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, anyhow};
use seqbak::internal::{Amount, Compression, Escaped, read_text};
use serde::Deserialize;
use values::{Check, Secret};

use super::commands::forget::PolicyArgs;
use super::environment::{Environment, home};
use super::exit::usage;
use super::format::list;

const SYSTEM_FILE: &str = "/etc/seqbak/config.toml";
const DEFAULT_PROFILE: &str = "default";

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    profiles: BTreeMap<String, Profile>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields, rename_all = "kebab-case")]
pub struct Profile {
    pub repository: Option<String>,
    pub password_file: Option<PathBuf>,
    pub password_command: Option<Secret>,
    pub aws: BTreeMap<String, Secret>,
    pub sftp_command: Option<String>,
    pub cache_dir: Option<PathBuf>,
    pub metrics_file: Option<PathBuf>,
    #[serde(deserialize_with = "values::threads")]
    pub threads: Option<usize>,
    #[serde(deserialize_with = "values::duration")]
    pub retry_lock: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub retry_for: Option<Duration>,
    #[serde(deserialize_with = "values::duration")]
    pub stall_timeout: Option<Duration>,
    #[serde(deserialize_with = "values::rate")]
    pub limit_upload: Option<u64>,
    #[serde(deserialize_with = "values::rate")]
    pub limit_download: Option<u64>,

    #[serde(deserialize_with = "values::list")]
    pub sources: Vec<PathBuf>,
    #[serde(deserialize_with = "values::list")]
    pub files_from: Vec<PathBuf>,
    pub stdin_from_command: Vec<String>,
    pub stdin_filename: Option<PathBuf>,
    pub as_path: Option<PathBuf>,
    pub read_special: bool,
    #[serde(deserialize_with = "values::list")]
    pub exclude: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub iexclude: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub exclude_file: Vec<PathBuf>,
    #[serde(deserialize_with = "values::list")]
    pub exclude_if_present: Vec<String>,
    #[serde(deserialize_with = "values::size")]
    pub exclude_larger_than: Option<u64>,
    pub exclude_caches: bool,
    pub one_file_system: bool,
    #[serde(deserialize_with = "values::list")]
    pub tags: Vec<String>,
    pub host: Option<String>,
    #[serde(deserialize_with = "values::compression")]
    pub compression: Option<Compression>,
    pub ignore_inode: bool,
    pub ignore_ctime: bool,
    pub skip_if_unchanged: bool,
    pub allow_empty: bool,

    pub retention: PolicyArgs,
    pub prune: bool,
    #[serde(deserialize_with = "values::max_unused")]
    pub max_unused: Option<Amount>,
    #[serde(deserialize_with = "values::check")]
    pub check: Option<Check>,

    #[serde(deserialize_with = "values::list")]
    pub before: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub after: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub on_failure: Vec<String>,
    #[serde(deserialize_with = "values::list")]
    pub finally: Vec<String>,
}

/// The profile in use.
pub struct Chosen {
    pub file: PathBuf,
    pub name: String,
    pub profile: Profile,
    /// Whether the user asked for it by name.
    pub is_named: bool,
    /// The file's other profiles.
    pub others: BTreeMap<String, Profile>,
}

/// The TOML parser's own report would quote the line, and a line may hold a secret.
fn parse(path: &Path) -> Result<File> {
    let (name, bytes) = (Escaped::path(path), read_text("the config file", path)?);
    let line_at = |offset: usize| {
        1 + bytes[..offset.min(bytes.len())].iter().filter(|&&byte| byte == b'\n').count()
    };
    let text = str::from_utf8(&bytes).map_err(|error| {
        anyhow!(
            "{name}, line {}: this is not UTF-8; save the file as UTF-8",
            line_at(error.valid_up_to())
        )
    })?;
    toml::from_str(text).map_err(|error| {
        let message = error.message().replace('\n', "; ");
        let message = match message.split_once(", expected one of") {
            Some((unknown, known)) => format!("{unknown}; {}", suggest(unknown, known)),
            None => message,
        };
        anyhow!("{name}, line {}: {message}", line_at(error.span().map_or(0, |span| span.start)))
    })
}

/// Both arguments quote their keys in backticks.
fn suggest(unknown: &str, known: &str) -> String {
    let typed = unknown.split('`').nth(1).unwrap_or_default().to_lowercase();
    let scored =
        known.split('`').skip(1).step_by(2).map(|key| (strsim::jaro_winkler(&typed, key), key));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, key)) if score > 0.8 => format!("did you mean `{key}`?"),
        _ => format!("the keys are{known}"),
    }
}

impl Profile {
    /// A relative path starts at the config file's folder, since cron's working folder is an accident.
    fn anchor_paths(&mut self, folder: &Path) -> Result<()> {
        let anchor = |path: &mut PathBuf| {
            *path = match (path.strip_prefix("~"), home()) {
                _ if path.as_os_str().is_empty() => return usage("the profile has an empty path"),
                (Ok(rest), Some(home)) => home.join(rest),
                (Ok(_), None) => {
                    return usage(format!(
                        "the profile has the path {}, but this user has no home",
                        Escaped::path(path)
                    ));
                }
                (Err(_), _) => folder.join(&*path),
            };
            Ok(())
        };
        let single = [&mut self.password_file, &mut self.cache_dir, &mut self.metrics_file]
            .into_iter()
            .flatten();
        single
            .chain(&mut self.sources)
            .chain(&mut self.files_from)
            .chain(&mut self.exclude_file)
            .try_for_each(anchor)?;
        if let Some(text) = self
            .repository
            .as_mut()
            .filter(|text| !text.split('/').next().is_some_and(|first| first.contains(':')))
        {
            let mut path = PathBuf::from(&*text);
            anchor(&mut path)?;
            *text = path.into_os_string().into_string().or_else(|_| {
                usage("the config file's folder is not UTF-8; give the repository's absolute path")
            })?;
        }
        Ok(())
    }
}

/// With no `name`, the profile called `default` if there is one. If a profile is `required`, the
/// only one in the file will do too.
pub fn choose(
    environment: &Environment,
    file: Option<PathBuf>,
    name: Option<String>,
    required: bool,
) -> Result<Option<Chosen>> {
    let name = name.or_else(|| environment.text("SEQBAK_PROFILE"));
    let named_file = file.or_else(|| environment.path("SEQBAK_CONFIG"));
    let is_named = name.is_some();
    let required = required || is_named || named_file.is_some();
    let user_file = environment
        .base_folder("XDG_CONFIG_HOME", ".config")
        .map(|folder| folder.join("config.toml"));
    // The system's file may be for root's eyes only; that must not stop a user who needs no profile.
    let system_file = Some(PathBuf::from(SYSTEM_FILE))
        .filter(|file| if required { file.exists() } else { std::fs::File::open(file).is_ok() });
    let Some(file) = named_file.or(user_file.filter(|file| file.exists())).or(system_file) else {
        return if required {
            usage(format!(
                "there is no config file in ~/.config/seqbak/config.toml or {SYSTEM_FILE}; name one with --config"
            ))
        } else {
            Ok(None)
        };
    };

    let mut profiles = parse(&file)?.profiles;
    let only = profiles.keys().next().filter(|_| required && profiles.len() == 1).cloned();
    let name = name.or(only).unwrap_or_else(|| DEFAULT_PROFILE.into());
    let Some(mut profile) = profiles.remove(&name) else {
        let known = if profiles.is_empty() { "none".to_owned() } else { list(profiles.keys()) };
        return if required {
            usage(format!(
                "{} has no profile {name:?}; its profiles are: {known}",
                Escaped::path(&file)
            ))
        } else {
            Ok(None)
        };
    };
    if profile.password_file.is_some() && profile.password_command.is_some() {
        return usage(format!(
            "the profile {name:?} has both password-file and password-command; keep one"
        ));
    }
    let file = std::path::absolute(file)?;
    let folder = file.parent().unwrap_or(Path::new("/"));
    profile.anchor_paths(folder)?;
    // A mistake in another profile is no reason to stop this one.
    profiles.retain(|_, other| other.anchor_paths(folder).is_ok());
    Ok(Some(Chosen { file, name, profile, is_named, others: profiles }))
}
