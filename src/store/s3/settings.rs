//! What the `AWS_*` variables say of an S3 server.

use std::net::IpAddr;
use std::path::PathBuf;

use reqwest::Url;

use super::address::is_plain_name;
use super::credentials::Origin;
use super::variables::Variables;

const NOT_A_REGION: &str = "AWS_REGION or AWS_DEFAULT_REGION is not the name of a region";

/// How to reach an S3 server, and the credentials for it.
pub struct Settings {
    pub credentials: Origin,
    /// Root certificates besides the system's.
    pub ca_bundle: Option<PathBuf>,
    pub region: String,
    pub endpoint: Url,
    /// Whether the bucket is named in the host name, and not in the path.
    pub virtual_host: bool,
    /// Whether uploads carry a checksum header from the start.
    pub prefers_checksum: bool,
}

impl Settings {
    /// Reads the settings. Errors name a variable, never its value.
    pub fn read(variables: &[(String, String)]) -> Result<Self, String> {
        let variables = Variables(variables);
        let find = |names: &[&str]| variables.word(names);
        let region = find(&["AWS_REGION", "AWS_DEFAULT_REGION"])?.unwrap_or("us-east-1".into());
        if !is_plain_name(&region) {
            return Err(NOT_A_REGION.into());
        }
        let endpoint = match variables.url(&["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"])? {
            Some(endpoint) => endpoint,
            None => endpoint_at_aws("s3", &region)?,
        };
        let style = find(&["AWS_S3_ADDRESSING_STYLE"])?.unwrap_or_default();
        let virtual_host = match style.to_ascii_lowercase().as_str() {
            "" | "auto" | "path" => false,
            "virtual" => true,
            _ => return Err("AWS_S3_ADDRESSING_STYLE must be path or virtual".into()),
        };
        let checksums = find(&["AWS_REQUEST_CHECKSUM_CALCULATION"])?.unwrap_or_default();
        let prefers_checksum = match checksums.to_ascii_lowercase().as_str() {
            "" | "when_required" => false,
            "when_supported" => true,
            _ => {
                let rule =
                    "AWS_REQUEST_CHECKSUM_CALCULATION must be when_required or when_supported";
                return Err(rule.into());
            }
        };
        let credentials = Origin::read(variables, &region)?;
        let ca_bundle = variables.text("AWS_CA_BUNDLE").map(PathBuf::from);
        Ok(Self { credentials, ca_bundle, region, endpoint, virtual_host, prefers_checksum })
    }

    /// The URL below which the bucket's keys are, with no slash at its end.
    pub fn bucket_url(&self, bucket: &str) -> Result<String, String> {
        if !self.virtual_host {
            return Ok(format!("{}/{bucket}", self.endpoint.as_str().trim_end_matches('/')));
        }
        let Some(domain) = self.endpoint.domain() else {
            return Err("AWS_S3_ADDRESSING_STYLE=virtual needs an endpoint with a host name".into());
        };
        let host = format!("{bucket}.{domain}");
        let mut url = self.endpoint.clone();
        // A host name has no upper case, so such a bucket would be mistaken for another.
        if url.set_host(Some(&host)).is_err() || url.domain() != Some(&host) {
            return Err("AWS_S3_ADDRESSING_STYLE=virtual needs a bucket name that is valid in a \
                        host name"
                .into());
        }
        Ok(url.as_str().trim_end_matches('/').to_owned())
    }
}

pub fn endpoint_at_aws(service: &str, region: &str) -> Result<Url, String> {
    let china = if region.starts_with("cn-") { ".cn" } else { "" };
    Url::parse(&format!("https://{service}.{region}.amazonaws.com{china}"))
        .map_err(|_| NOT_A_REGION.into())
}

pub fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']);
    is_localhost(host) || host.parse().is_ok_and(|address: IpAddr| address.is_loopback())
}

/// Whether a host name stands for this machine, as all below `localhost` do (RFC 6761).
pub fn is_localhost(host: &str) -> bool {
    host == "localhost" || host.ends_with(".localhost")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(more: &[(&str, &str)]) -> Result<Settings, String> {
        let keys = [("AWS_ACCESS_KEY_ID", "id"), ("AWS_SECRET_ACCESS_KEY", "hunter2")];
        let all = keys.iter().chain(more).map(|&(name, value)| (name.into(), value.into()));
        Settings::read(&all.collect::<Vec<_>>())
    }

    #[test]
    fn the_more_specific_variable_wins() {
        let endpoint = |more| read(more).unwrap().endpoint.to_string();
        assert_eq!(endpoint(&[]), "https://s3.us-east-1.amazonaws.com/");
        let regions = [("AWS_REGION", "eu-west-1"), ("AWS_DEFAULT_REGION", "us-west-2")];
        assert_eq!(endpoint(&regions), "https://s3.eu-west-1.amazonaws.com/");
        let urls = [("AWS_ENDPOINT_URL_S3", "http://a:1"), ("AWS_ENDPOINT_URL", "http://b")];
        assert_eq!(endpoint(&urls), "http://a:1/");
    }

    #[test]
    fn a_virtual_host_is_the_bucket_before_the_endpoint() {
        let url = |endpoint, bucket| {
            let variables =
                [("AWS_S3_ADDRESSING_STYLE", "virtual"), ("AWS_ENDPOINT_URL", endpoint)];
            read(&variables).unwrap().bucket_url(bucket)
        };
        assert_eq!(url("", "b").unwrap(), "https://b.s3.us-east-1.amazonaws.com");
        assert_eq!(url("http://host:9000/", "b-1").unwrap(), "http://b-1.host:9000");
        assert!(url("http://127.0.0.1", "b").unwrap_err().contains("an endpoint with a host name"));
        assert!(url("http://host", "Upper").unwrap_err().contains("a bucket name"));
    }

    #[test]
    fn bad_values_are_refused_by_name() {
        for (name, value) in [
            ("AWS_SECRET_ACCESS_KEY", ""),
            ("AWS_SESSION_TOKEN", "hunter2\nx"),
            ("AWS_REGION", "a/b"),
            ("AWS_S3_ADDRESSING_STYLE", "dns"),
            ("AWS_REQUEST_CHECKSUM_CALCULATION", "always"),
            ("AWS_ENDPOINT_URL", "localhost:9000"),
            ("AWS_ENDPOINT_URL", "https://me:hunter2@host"),
        ] {
            let message = read(&[(name, value)]).err().unwrap();
            assert!(message.contains(name) && !message.contains("hunter2"), "{message}");
        }
    }
}
