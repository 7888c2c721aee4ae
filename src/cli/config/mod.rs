//! The TOML config file and its named profiles.

mod deserialize;
mod links;
mod profile;
mod retention;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow};
use seqbak::internal::{Escaped, read_text};
use serde::Deserialize;

pub use self::deserialize::Check;
use self::links::Mistake;
pub use self::profile::Profile;
pub use self::retention::PolicyArgs;

use super::environment::Environment;
use super::exit::usage;
use super::flags::ReadOnce;
use super::output::format::list;

const SYSTEM_FILE: &str = "/etc/seqbak/config.toml";
const DEFAULT_PROFILE: &str = "default";

static PIPED: ReadOnce<Vec<u8>> = ReadOnce::new();

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default, rename = "profiles")]
    _profiles: BTreeMap<String, Profile>,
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
fn parse(path: &Path) -> Result<BTreeMap<String, Profile>> {
    let name = Escaped::path(path);
    let bytes = PIPED.get(path, || read_text("the config file", path))?;
    let line_at = |offset: usize| {
        1 + bytes[..offset.min(bytes.len())].iter().filter(|&&byte| byte == b'\n').count()
    };
    let text = str::from_utf8(&bytes).map_err(|error| {
        anyhow!(
            "{name}, line {}: this is not UTF-8; save the file as UTF-8",
            line_at(error.valid_up_to())
        )
    })?;
    // Each value is checked where it stands, so that an error has its line.
    let checked = toml::from_str::<File>(text).map_err(Mistake::from);
    checked.and_then(|_| links::resolve(text)).map_err(|Mistake { offset, message }| {
        let message = message.replace('\n', "; ");
        let message = match message.split_once(", expected one of") {
            Some((unknown, known)) => format!("{unknown}; {}", suggest(unknown, known)),
            None => message,
        };
        anyhow!("{name}, line {}: {message}", line_at(offset))
    })
}

/// Suggests the known key that is most like an unknown one. Both arguments quote their keys in
/// backticks.
fn suggest(unknown: &str, known: &str) -> String {
    let typed = unknown.split('`').nth(1).unwrap_or_default().to_lowercase();
    let scored =
        known.split('`').skip(1).step_by(2).map(|key| (strsim::jaro_winkler(&typed, key), key));
    match scored.max_by(|a, b| a.0.total_cmp(&b.0)) {
        Some((score, key)) if score > 0.8 => format!("did you mean `{key}`?"),
        _ => format!("the keys are{known}"),
    }
}

/// The config file to read when none is named.
fn find_file(environment: &Environment, is_required: bool) -> Option<PathBuf> {
    if let Some(folder) = environment.base_folder("XDG_CONFIG_HOME", ".config")
        && folder.join("config.toml").exists()
    {
        return Some(folder.join("config.toml"));
    }
    // The system's file may be for root's eyes only; that must not stop a user who needs no profile.
    let system_file = PathBuf::from(SYSTEM_FILE);
    let is_usable =
        if is_required { system_file.exists() } else { std::fs::File::open(&system_file).is_ok() };
    is_usable.then_some(system_file)
}

/// The config file that the flag or the variable names.
fn named_file(environment: &Environment, flag: Option<PathBuf>) -> Option<PathBuf> {
    flag.or_else(|| environment.path("SEQBAK_CONFIG"))
}

/// All profiles of the config file, if there is one.
pub fn all_profiles(
    environment: &Environment,
    file: Option<PathBuf>,
) -> Result<BTreeMap<String, Profile>> {
    match named_file(environment, file).or_else(|| find_file(environment, false)) {
        Some(file) => parse(&file),
        None => Ok(BTreeMap::new()),
    }
}

/// Reads the config file and picks a profile. With no `name`, that is the one called `default`, if
/// there is one. If a profile is required, the only one in the file will do too.
pub fn choose(
    environment: &Environment,
    file: Option<PathBuf>,
    name: Option<String>,
    command_needs_one: bool,
) -> Result<Option<Chosen>> {
    let name = name.or_else(|| environment.text("SEQBAK_PROFILE"));
    let named_file = named_file(environment, file);
    let is_named = name.is_some();
    let is_required = command_needs_one || is_named || named_file.is_some();
    let Some(file) = named_file.or_else(|| find_file(environment, is_required)) else {
        if !is_required {
            return Ok(None);
        }
        return usage(format!(
            "there is no config file in ~/.config/seqbak/config.toml or {SYSTEM_FILE}; name one with --config, or make one with `seqbak starter-profile`"
        ));
    };

    let mut profiles = parse(&file)?;
    let name = match (name, profiles.keys().next()) {
        (Some(name), _) => name,
        (None, Some(only)) if is_required && profiles.len() == 1 => only.clone(),
        (None, _) => DEFAULT_PROFILE.to_owned(),
    };
    let Some(mut profile) = profiles.remove(&name) else {
        if !is_required {
            return Ok(None);
        }
        let known = if profiles.is_empty() { "none".to_owned() } else { list(profiles.keys()) };
        let file = Escaped::path(&file);
        return usage(format!("{file} has no profile {name:?}; its profiles are: {known}"));
    };
    if profile.password_file.is_some() && profile.password_command.is_some() {
        return usage(format!(
            "the profile {name:?} has both password-file and password-command; keep one"
        ));
    }
    let has_password = profile.password_file.is_some() || profile.password_command.is_some();
    if has_password && profile.key_file.is_some() {
        return usage(format!("the profile {name:?} has both key-file and a password; keep one"));
    }
    let file = std::path::absolute(file)?;
    let folder = file.parent().unwrap_or(Path::new("/"));
    profile.anchor_paths(folder)?;
    // A mistake in another profile is no reason to stop this one.
    profiles.retain(|_, other| other.anchor_paths(folder).is_ok());
    Ok(Some(Chosen { file, name, profile, is_named, others: profiles }))
}
