//! Reads the location of a repository as restic writes it.

use std::ffi::{OsStr, OsString};

use crate::cli::session::NamedServer;

/// A place in seqbak's spelling, with the S3 server that this spelling leaves out.
#[derive(Debug, PartialEq, Eq)]
pub struct ResticLocation {
    pub location: OsString,
    pub server: Option<NamedServer>,
}

impl ResticLocation {
    fn at(location: impl Into<OsString>) -> Self {
        Self { location: location.into(), server: None }
    }
}

/// The places that a location may mean, restic's own meaning first.
pub fn places(location: &OsStr) -> Result<Vec<ResticLocation>, String> {
    let Some((scheme, rest)) = location.to_str().and_then(|text| text.split_once(':')) else {
        return Ok(vec![ResticLocation::at(location)]);
    };
    match scheme {
        "local" => Ok(vec![ResticLocation::at(std::path::Path::new(".").join(rest))]),
        "s3" => Ok(vec![s3_place(rest)?]),
        "sftp" => Ok(sftp_places(rest)),
        "rest" | "azure" | "gs" | "b2" | "swift" => Err(format!(
            "seqbak cannot reach `{scheme}:` itself; set that storage up in rclone, and write \
             rclone:remote:path"
        )),
        _ => Ok(vec![ResticLocation::at(location)]),
    }
}

/// restic names the server before the bucket: `s3:host/bucket`, `s3://host/bucket` or
/// `s3:http://host/bucket`.
fn s3_place(text: &str) -> Result<ResticLocation, String> {
    let (protocol, rest) = match text.split_once("://") {
        Some((protocol @ ("http" | "https"), rest)) => (protocol, rest),
        _ => ("https", text.strip_prefix("//").unwrap_or(text)),
    };
    let (server, bucket_and_prefix) = rest.split_once('/').unwrap_or((rest, ""));
    // This is our own `s3://bucket/prefix`, since no such server could be found.
    if text.starts_with("//") && !server.contains(['.', ':']) {
        return Ok(ResticLocation::at(format!("s3:{text}")));
    }
    if bucket_and_prefix.is_empty() {
        return Err("the bucket is missing; write s3:host/bucket/prefix".into());
    }
    let labels: Vec<&str> = server.split('.').collect();
    let region = match labels[..] {
        ["s3", region, _, _] => Some(region.to_owned()),
        _ => None,
    };
    // AWS's general name leads to one region only, and the region's own name is the default.
    let endpoint = (server != "s3.amazonaws.com").then(|| format!("{protocol}://{server}"));
    Ok(ResticLocation {
        location: format!("s3://{bucket_and_prefix}").into(),
        server: Some(NamedServer { endpoint, region }),
    })
}

/// In restic's `sftp://host/path` the path starts at the home folder, and in ours at the root.
fn sftp_places(text: &str) -> Vec<ResticLocation> {
    let url = text.strip_prefix("//");
    let split = match url {
        Some(rest) => rest.split_once('/'),
        None => text.split_once(':'),
    };
    let Some((server, path)) = split else {
        return vec![ResticLocation::at(format!("sftp:{text}"))];
    };
    let as_written = ResticLocation::at(format!("sftp://{server}/{path}"));
    let in_home = ResticLocation::at(format!("sftp://{server}/~/{path}"));
    if path.starts_with(['/', '~']) {
        vec![as_written]
    } else if url.is_some() {
        vec![in_home, as_written]
    } else {
        vec![in_home]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn meanings(text: &str) -> String {
        let show = |ResticLocation { location, server }: ResticLocation| {
            let values = server.into_iter().flat_map(|server| [server.region, server.endpoint]);
            let values: String = values.flatten().map(|value| format!(" {value}")).collect();
            format!("{}{values}", location.display())
        };
        let all: Vec<String> = places(text.as_ref()).unwrap().into_iter().map(show).collect();
        all.join(" or ")
    }

    #[test]
    fn locations_mean_what_they_do_to_restic() {
        for (text, meaning) in [
            ("/srv/repo", "/srv/repo"),
            ("local:/srv/repo", "/srv/repo"),
            ("local:a:b", "./a:b"),
            ("s3:s3.amazonaws.com/bucket/a", "s3://bucket/a"),
            ("s3:http://nas:9000/bucket/a", "s3://bucket/a http://nas:9000"),
            ("s3://nas.lan/bucket", "s3://bucket https://nas.lan"),
            ("s3://bucket/a", "s3://bucket/a"),
            (
                "s3:s3.eu-west-1.amazonaws.com/bucket",
                "s3://bucket eu-west-1 https://s3.eu-west-1.amazonaws.com",
            ),
            ("sftp:me@nas:/srv/repo", "sftp://me@nas//srv/repo"),
            ("sftp:nas:repo", "sftp://nas/~/repo"),
            ("sftp://me@nas:2222//srv/repo", "sftp://me@nas:2222//srv/repo"),
            ("sftp://nas/repo", "sftp://nas/~/repo or sftp://nas/repo"),
            ("rclone:drive:repo", "rclone:drive:repo"),
        ] {
            assert_eq!(meanings(text), meaning);
        }
    }
}
