//! Which `AWS_*` variables and root certificates go with a location. An `s3://` URL names no server,
//! so these decide which one is reached, and whose key it is shown.

use std::path::PathBuf;

use anyhow::Result;
use seqbak::internal::{Location, Reporter};

use super::Session;
use super::aws_files::{add_shared_profile, names_credentials};
use crate::cli::environment::SOURCE_PREFIX;
use crate::cli::exit::usage;

/// Either names the server, and the first counts if both are set.
pub(super) const ENDPOINT: [&str; 2] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"];
pub(super) const REGION: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];

/// The S3 server that a location names itself, as those of restic do.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct NamedServer {
    /// `None` for AWS, whose endpoint follows from the region.
    pub endpoint: Option<String>,
    /// The region that the server's name suggests.
    pub region: Option<String>,
}

/// Names and values of `AWS_*` variables. Of two with one name, the later counts.
pub(super) type Variables = Vec<(String, String)>;

/// What an S3 client or rclone is given for one location.
pub struct ServerSettings {
    pub aws: Variables,
    pub root_certificates: Vec<PathBuf>,
}

/// The value of the first of `names` that is set.
pub(super) fn first_of<'a>(variables: &'a Variables, names: &[&str]) -> Option<&'a str> {
    names.iter().find_map(|name| {
        let (_, value) = variables.iter().rfind(|(other, _)| other == name)?;
        Some(value.trim()).filter(|value| !value.is_empty())
    })
}

fn is_same_endpoint(one: &str, other: &str) -> bool {
    one.trim_end_matches('/').eq_ignore_ascii_case(other.trim_end_matches('/'))
}

/// Adds what the environment's `variables` leave open from the profile's `table`.
fn fill_in(variables: &mut Variables, table: Variables) {
    // Credentials belong together: a token from one place must not meet a key from another.
    let has_key = first_of(variables, &["AWS_ACCESS_KEY_ID"]).is_some();
    let has_endpoint = first_of(variables, &ENDPOINT).is_some();
    for (name, value) in table {
        let is_overridden = first_of(variables, &[&name]).is_some()
            || has_key && name == "AWS_SESSION_TOKEN"
            || has_endpoint && ENDPOINT.contains(&name.as_str());
        if !is_overridden {
            variables.push((name, value));
        }
    }
}

impl NamedServer {
    /// Makes `variables` lead to this server. Its region yields to one that `has_region` says is set.
    fn impose_on(&self, variables: &mut Variables, has_region: bool) {
        variables.retain(|(name, _)| !ENDPOINT.contains(&name.as_str()));
        if let Some(endpoint) = &self.endpoint {
            variables.push((ENDPOINT[0].into(), endpoint.clone()));
        }
        if !has_region && let Some(region) = &self.region {
            variables.push((REGION[0].into(), region.clone()));
        }
    }
}

impl Session {
    /// The environment's settings, and those of the profile if they are for this location.
    pub(super) fn server_settings(
        &self,
        location: &Location,
        server: Option<&NamedServer>,
    ) -> Result<ServerSettings> {
        let mut aws = self.environment.aws("");
        let has_region = first_of(&aws, &REGION).is_some();
        let mut root_certificates = self.args.cacert.clone();
        if self.is_profile_for(location, server) {
            if self.is_table_for(location) {
                fill_in(&mut aws, self.aws_table());
            }
            if root_certificates.is_empty() {
                root_certificates = self.profile.cacert.clone();
            }
        } else {
            self.ui.note(&format!(
                "the profile's aws table is for another server, so it is not used for {location}"
            ));
        }
        if matches!(location, Location::S3(_)) {
            add_shared_profile(&mut aws)?;
        }
        if let Some(server) = server {
            server.impose_on(&mut aws, has_region);
        }
        Ok(ServerSettings { aws, root_certificates })
    }

    /// The same for the repository that `copy` or `import` reads. If it has variables of its own,
    /// it has only those: a part of one server's settings is of no use on another.
    pub(super) fn server_settings_of_source(
        &self,
        source: &Location,
        server: Option<&NamedServer>,
    ) -> Result<ServerSettings> {
        let mut aws = self.environment.aws(SOURCE_PREFIX);
        if aws.is_empty() {
            return self.server_settings(source, server);
        }
        let has_region = first_of(&aws, &REGION).is_some();
        if matches!(source, Location::S3(_)) {
            if !names_credentials(&aws) {
                return usage(format!(
                    "{source} has {SOURCE_PREFIX}AWS_* variables, and so takes no others; set \
                     {SOURCE_PREFIX}AWS_ACCESS_KEY_ID and {SOURCE_PREFIX}AWS_SECRET_ACCESS_KEY too"
                ));
            }
            add_shared_profile(&mut aws)?;
        }
        if let Some(server) = server {
            server.impose_on(&mut aws, has_region);
        }
        let mut root_certificates = self.args.cacert.clone();
        let is_own = self.profile_location().is_some_and(|own| own.shares_account_with(source));
        if root_certificates.is_empty() && is_own {
            root_certificates = self.profile.cacert.clone();
        }
        Ok(ServerSettings { aws, root_certificates })
    }

    fn aws_table(&self) -> Variables {
        self.profile.aws.iter().map(|(name, value)| (name.clone(), value.0.clone())).collect()
    }

    /// False if the profile names an S3 server, and the location is known to be on another.
    fn is_profile_for(&self, location: &Location, server: Option<&NamedServer>) -> bool {
        let table = self.aws_table();
        let Some(own_endpoint) = first_of(&table, &ENDPOINT) else { return true };
        let is_own_endpoint = |endpoint: &str| is_same_endpoint(endpoint, own_endpoint);
        if let Some(server) = server {
            return server.endpoint.as_deref().is_some_and(is_own_endpoint);
        }
        // For the profile's own bucket, a variable only gives another way to the same server.
        let is_other_bucket = matches!(location, Location::S3(_))
            && self.profile_location().is_some_and(|own| !own.shares_account_with(location));
        let variables = self.environment.aws("");
        !is_other_bucket || first_of(&variables, &ENDPOINT).is_none_or(is_own_endpoint)
    }

    /// An rclone remote has its server in rclone's config, so only the profile's own gets its keys.
    fn is_table_for(&self, location: &Location) -> bool {
        !matches!(location, Location::Rclone(_))
            || self.profile_location().is_none_or(|own| own.shares_account_with(location))
    }
}

#[test]
fn a_location_at_aws_does_not_take_the_endpoint_of_the_target() {
    let mut variables: Variables =
        ENDPOINT.iter().map(|&name| (name.into(), "http://nas".into())).collect();
    NamedServer { endpoint: None, region: None }.impose_on(&mut variables, false);
    assert_eq!(variables, []);
}
