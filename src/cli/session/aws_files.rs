//! Turns a profile of AWS's shared files, `~/.aws/config` and `~/.aws/credentials`, into `AWS_*` variables.

use std::collections::HashMap;
use std::path::{Path, PathBuf};

use anyhow::{Result, anyhow, bail};
use configparser::ini::Ini;
use seqbak::internal::{Escaped, read_text};

use super::aws::{ENDPOINT, REGION, Variables, first_of};
use crate::cli::environment::home;

/// Each of these variables says where the credentials come from, and so keeps the files from being read.
const OTHER_ORIGINS: [&str; 4] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_CREDENTIAL_PROCESS",
    "AWS_CREDENTIAL_SOURCE",
];
const WEB_IDENTITY: &str = "AWS_WEB_IDENTITY_TOKEN_FILE";

/// The keys of a profile that give its credentials, and the variables that they become.
const CREDENTIALS: [(&str, &str); 7] = [
    ("aws_access_key_id", "AWS_ACCESS_KEY_ID"),
    ("aws_secret_access_key", "AWS_SECRET_ACCESS_KEY"),
    ("aws_session_token", "AWS_SESSION_TOKEN"),
    ("credential_process", "AWS_CREDENTIAL_PROCESS"),
    ("web_identity_token_file", WEB_IDENTITY),
    ("role_arn", "AWS_ROLE_ARN"),
    ("role_session_name", "AWS_ROLE_SESSION_NAME"),
];
/// A profile with one of these acts as someone whom seqbak cannot become by itself.
const UNSUPPORTED: [&str; 4] =
    ["source_profile", "credential_source", "sso_session", "sso_start_url"];

type Section = HashMap<String, String>;

/// Whether the variables say where the credentials come from, if not from the default profile.
pub(super) fn names_credentials(variables: &Variables) -> bool {
    let [key_id, secret_key, others @ ..] = OTHER_ORIGINS;
    let is_set = |name: &str| first_of(variables, &[name]).is_some();
    if is_set(key_id) || is_set(secret_key) {
        return is_set(key_id) && is_set(secret_key);
    }
    others.into_iter().chain(["AWS_PROFILE", WEB_IDENTITY]).any(is_set)
}

/// Adds what the variables leave open from the profile that `AWS_PROFILE` names, or from the default one.
pub(super) fn add_shared_profile(variables: &mut Variables) -> Result<()> {
    let named = first_of(variables, &["AWS_PROFILE"]).map(str::to_owned);
    let is_web_identity = named.is_none() && first_of(variables, &[WEB_IDENTITY]).is_some();
    if is_web_identity || first_of(variables, &OTHER_ORIGINS).is_some() {
        return Ok(());
    }
    let name = named.as_deref().unwrap_or("default");
    let Some(mut profile) = read_profile(variables, name)? else {
        if named.is_some() {
            bail!(
                "AWS_PROFILE is {name:?}, but AWS's config and credentials files have no such profile"
            );
        }
        return Ok(());
    };
    if let Some(key) = UNSUPPORTED.iter().find(|key| profile.contains_key(**key)) {
        bail!(
            "the AWS profile {name:?} has {key}, which seqbak cannot use; set AWS_CREDENTIAL_PROCESS \
             to `aws configure export-credentials --profile NAME --format process`"
        );
    }
    // Credentials belong together: a token from one place must not meet a key from another.
    variables.retain(|(name, _)| CREDENTIALS.iter().all(|(_, variable)| variable != name));
    for (key, variable) in CREDENTIALS {
        variables.extend(profile.remove(key).map(|value| (variable.to_owned(), value)));
    }
    let others: [(&str, &[&str]); 3] =
        [("region", &REGION), ("endpoint_url", &ENDPOINT), ("ca_bundle", &["AWS_CA_BUNDLE"])];
    for (key, names) in others {
        if first_of(variables, names).is_none()
            && let Some((value, name)) = profile.remove(key).zip(names.last())
        {
            variables.push(((*name).to_owned(), value));
        }
    }
    if profile.contains_key("services") && first_of(variables, &ENDPOINT).is_none() {
        bail!(
            "the AWS profile {name:?} has services, which seqbak does not read; set AWS_ENDPOINT_URL"
        );
    }
    Ok(())
}

/// The keys of a profile in both files. Those of the credentials file win.
fn read_profile(variables: &Variables, name: &str) -> Result<Option<Section>> {
    let file = |variable: &str, default: &str| match first_of(variables, &[variable]) {
        Some(path) => Some(PathBuf::from(path)),
        None => home().map(|home| home.join(".aws").join(default)),
    };
    let config = file("AWS_CONFIG_FILE", "config");
    let credentials = file("AWS_SHARED_CREDENTIALS_FILE", "credentials");
    let places = [
        (config.clone().filter(|_| name == "default"), name.to_owned()),
        (config, format!("profile {name}")),
        (credentials, name.to_owned()),
    ];
    let mut profile: Option<Section> = None;
    for (file, heading) in places {
        if let Some(file) = file.filter(|file| file.exists())
            && let Some(section) = read_section(&file, &heading)?
        {
            let profile = profile.get_or_insert_default();
            if section.contains_key("aws_access_key_id") {
                profile.remove("aws_session_token");
            }
            profile.extend(section);
        }
    }
    Ok(profile)
}

/// A line, but if it is a heading, without the quotes around a name and the comment after it.
fn plain_heading(line: &str) -> String {
    match line.split_once(']').filter(|_| line.starts_with('[')) {
        Some((heading, _)) => format!("{}]", heading.replace(['"', '\''], "")),
        None => line.to_owned(),
    }
}

fn read_section(file: &Path, heading: &str) -> Result<Option<Section>> {
    let text = String::from_utf8_lossy(&read_text("the AWS file", file)?).into_owned();
    let text: Vec<_> = text.lines().map(plain_heading).collect();
    let mut parser = Ini::new_cs();
    // An indented line belongs to the key above it, and a command or a key may have `#` in it.
    parser.set_multiline(true);
    parser.set_inline_comment_symbols(Some(&[]));
    let mut sections = parser
        .read(text.join("\n"))
        .map_err(|cause| anyhow!("the AWS file {} is not valid: {cause}", Escaped::path(file)))?;
    let Some(section) = sections.remove(heading) else { return Ok(None) };
    let entries = section.into_iter().filter_map(|(key, value)| Some((key.to_lowercase(), value?)));
    Ok(Some(entries.collect()))
}

#[test]
fn headings_may_have_quotes_and_comments_and_a_token_stays_with_its_key() {
    let folder = tempfile::tempdir().unwrap();
    let mut variables = Vec::new();
    for (name, text) in [
        ("AWS_CONFIG_FILE", "[profile \"a b\"]\nregion = r\naws_session_token = stale\n"),
        ("AWS_SHARED_CREDENTIALS_FILE", "[a b] # [old]\naws_access_key_id = id\n"),
    ] {
        let file = folder.path().join(name);
        std::fs::write(&file, text).unwrap();
        variables.push((name.to_owned(), file.display().to_string()));
    }
    let profile = read_profile(&variables, "a b").unwrap().unwrap();
    let mut keys: Vec<_> = profile.keys().collect();
    keys.sort();
    assert_eq!(keys, ["aws_access_key_id", "region"]);
}
