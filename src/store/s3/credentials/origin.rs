//! Where the `AWS_*` variables say that the credentials come from. Nothing is tried on a guess, so a
//! metadata address is called only if `AWS_CREDENTIAL_SOURCE` asks for it.

use object_store::aws::{AmazonS3ConfigKey as Key, AwsCredential};
use reqwest::Url;

use super::super::settings::{endpoint_at_aws, is_loopback};
use super::super::variables::Variables;

const INSTANCE_METADATA: &str = "http://169.254.169.254";
const CONTAINER_METADATA: &str = "http://169.254.170.2";
const NONE_GIVEN: &str = "no credentials: set AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, or \
                          AWS_PROFILE, or AWS_CREDENTIAL_SOURCE for the role of this machine";

pub enum Origin {
    Fixed(AwsCredential),
    /// A shell command that prints them.
    Process(String),
    Role(Role),
}

/// A server that hands out temporary credentials.
pub struct Role {
    pub server: Url,
    /// What makes `object_store` ask that server. Without any it would ask the instance's.
    pub settings: Vec<(Key, String)>,
}

impl Origin {
    pub fn read(variables: Variables<'_>, region: &str) -> Result<Self, String> {
        let key_id = variables.word(&["AWS_ACCESS_KEY_ID"])?;
        match (key_id, variables.word(&["AWS_SECRET_ACCESS_KEY"])?) {
            (Some(key_id), Some(secret_key)) => {
                let token = variables.word(&["AWS_SESSION_TOKEN"])?;
                return Ok(Self::Fixed(AwsCredential { key_id, secret_key, token }));
            }
            (None, None) => {}
            _ => {
                return Err(
                    "no credentials: set both AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY".into()
                );
            }
        }
        if let Some(command) = variables.text("AWS_CREDENTIAL_PROCESS") {
            return Ok(Self::Process(command.to_owned()));
        }
        let source = variables.text("AWS_CREDENTIAL_SOURCE").map(str::to_ascii_lowercase);
        let role = match source.as_deref() {
            Some("instance") => Role::of_instance(variables),
            Some("container") => Role::of_container(variables),
            Some(_) => Err("AWS_CREDENTIAL_SOURCE must be instance or container".into()),
            None => Role::of_web_identity(variables, region),
        };
        role.map(Self::Role)
    }
}

impl Role {
    fn of_instance(variables: Variables<'_>) -> Result<Self, String> {
        let server = match variables.url(&["AWS_EC2_METADATA_SERVICE_ENDPOINT"])? {
            Some(server) => server,
            None => Url::parse(INSTANCE_METADATA).map_err(|error| error.to_string())?,
        };
        let endpoint = server.as_str().trim_end_matches('/').to_owned();
        Ok(Self { server, settings: vec![(Key::MetadataEndpoint, endpoint)] })
    }

    fn of_container(variables: Variables<'_>) -> Result<Self, String> {
        if let Some(path) = variables.word(&["AWS_CONTAINER_CREDENTIALS_RELATIVE_URI"])? {
            let server = Url::parse(&format!("{CONTAINER_METADATA}{path}")).ok();
            let Some(server) = server.filter(|_| path.starts_with('/')) else {
                return Err("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI must start with a slash".into());
            };
            return Ok(Self {
                server,
                settings: vec![(Key::ContainerCredentialsRelativeUri, path)],
            });
        }
        let server = variables.url(&["AWS_CONTAINER_CREDENTIALS_FULL_URI"])?;
        let token_file = variables.text("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE");
        let (Some(server), Some(token_file)) = (server, token_file) else {
            return Err(
                "the role of a container needs AWS_CONTAINER_CREDENTIALS_RELATIVE_URI, or \
                        both AWS_CONTAINER_CREDENTIALS_FULL_URI and \
                        AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE"
                    .into(),
            );
        };
        let settings = vec![
            (Key::ContainerCredentialsFullUri, server.to_string()),
            (Key::ContainerAuthorizationTokenFile, token_file.to_owned()),
        ];
        Ok(Self { server, settings })
    }

    fn of_web_identity(variables: Variables<'_>, region: &str) -> Result<Self, String> {
        let token_file = variables.text("AWS_WEB_IDENTITY_TOKEN_FILE").ok_or(NONE_GIVEN)?;
        let role = variables.word(&["AWS_ROLE_ARN"])?;
        let role = role.ok_or("AWS_WEB_IDENTITY_TOKEN_FILE needs AWS_ROLE_ARN")?;
        let session = variables.word(&["AWS_ROLE_SESSION_NAME"])?.unwrap_or("seqbak".into());
        let server = match variables.url(&["AWS_ENDPOINT_URL_STS", "AWS_ENDPOINT_URL"])? {
            Some(server) => server,
            None => endpoint_at_aws("sts", region)?,
        };
        if server.scheme() != "https" && !is_loopback(&server) {
            return Err("a web identity goes only over https; set AWS_ENDPOINT_URL_STS".into());
        }
        let settings = vec![
            (Key::WebIdentityTokenFile, token_file.to_owned()),
            (Key::RoleArn, role),
            (Key::RoleSessionName, session),
            (Key::StsEndpoint, server.to_string()),
        ];
        Ok(Self { server, settings })
    }
}

#[test]
fn a_metadata_server_is_chosen_only_on_request() {
    let server = |given: &[(&str, &str)]| {
        let given: Vec<_> =
            given.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        match Origin::read(Variables(&given), "us-east-1") {
            Ok(Origin::Role(role)) => Some(role.server.to_string()),
            _ => None,
        }
    };
    let path = ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", "/v2/id");
    let container = ("AWS_CREDENTIAL_SOURCE", "container");
    assert_eq!(server(&[]), None);
    assert_eq!(server(&[path]), None);
    assert_eq!(server(&[container]), None);
    assert_eq!(server(&[container, ("AWS_CONTAINER_CREDENTIALS_FULL_URI", "http://[::1]")]), None);
    assert_eq!(server(&[container, (path.0, "@elsewhere/")]), None);
    assert_eq!(server(&[container, path]).unwrap(), "http://169.254.170.2/v2/id");
    assert_eq!(server(&[(container.0, "instance")]).unwrap(), "http://169.254.169.254/");
}
