//! What the user gave as `--repo`, and the store that it names.

use std::ffi::OsStr;
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::context::StoreContext;
use super::limited::Limited;
use super::rclone::{RcloneAddress, RcloneStore};
use super::retry::Retrying;
use super::s3::{S3Address, S3Store};
use super::sftp::{SftpAddress, SftpStore};
use super::{LocalStore, Store, StoreError, StoreErrorKind, StoreResult};
use crate::runtime::Cancel;

const FORMS: &str =
    "use a path, s3://bucket/prefix, sftp://user@host:port/path or rclone:remote:path";
const AS_FOLDER: &str = "for a local folder of that name, start with ./";

/// Where a repository is.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Location {
    Local(PathBuf),
    S3(S3Address),
    Sftp(SftpAddress),
    Rclone(RcloneAddress),
}

type Warn = Arc<dyn Fn(&str) + Send + Sync>;

/// The settings that a store is opened with.
#[derive(Clone, Default)]
pub struct StoreOptions {
    /// The `AWS_*` variables, for S3 and rclone. Stores do not read the environment themselves.
    pub aws: Vec<(String, String)>,
    /// PEM files with the only root certificates to trust. Without any, the system's are.
    pub root_certificates: Vec<PathBuf>,
    /// A program and its arguments that speak SFTP on standard input and output, in place of `ssh`.
    pub sftp_command: Option<Vec<String>>,
    /// Bytes per second.
    pub limit_upload: Option<u64>,
    pub limit_download: Option<u64>,
    /// How long a request may make no progress. The default is shorter until the first answer.
    pub stall_timeout: Option<Duration>,
    /// How long a failing request is tried again.
    pub retry_for: Option<Duration>,
    /// Told of each retry, and of what the store cannot do.
    pub warn: Option<Warn>,
    /// Counts the bytes that are sent, piece by piece, with those of retries. A local store without a
    /// limit counts none.
    pub bytes_sent: Arc<AtomicU64>,
    /// The same for the content of files that is received.
    pub bytes_received: Arc<AtomicU64>,
    pub cancel: Cancel,
}

impl Location {
    /// Parses a location. Errors never quote more of `text` than its scheme, since it may hold a
    /// password.
    pub fn parse(text: &OsStr) -> StoreResult<Self> {
        Self::read(text).map_err(|why| {
            StoreError::new(StoreErrorKind::Other, format!("invalid repository location: {why}"))
        })
    }

    fn read(text: &OsStr) -> Result<Self, String> {
        if text.is_empty() {
            return Err(format!("it is empty; {FORMS}"));
        }
        let lossy = text.to_string_lossy();
        let Some((head, rest)) = lossy.split_once(':').filter(|(head, _)| !head.contains('/'))
        else {
            return Ok(Self::Local(text.into()));
        };
        let scheme = head.to_ascii_lowercase();
        match (scheme.as_str(), rest.strip_prefix("//")) {
            ("s3" | "sftp", Some(_)) | ("rclone", _) if text.to_str().is_none() => {
                Err("a URL must be valid UTF-8".into())
            }
            ("s3", Some(rest)) => Ok(Self::S3(S3Address::parse(rest)?)),
            ("sftp", Some(rest)) => Ok(Self::Sftp(SftpAddress::parse(rest)?)),
            ("rclone", _) => Ok(Self::Rclone(RcloneAddress::parse(rest)?)),
            _ => match foreign_spelling(&scheme, rest) {
                Some(advice) => Err(advice),
                None => Ok(Self::Local(text.into())),
            },
        }
    }

    /// Whether the two name the same SFTP login, bucket or rclone remote, so that the settings that
    /// reach this one also reach the `other`.
    pub fn shares_account_with(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::S3(one), Self::S3(other)) => one.shares_bucket_with(other),
            (Self::Sftp(one), Self::Sftp(other)) => one.shares_login_with(other),
            (Self::Rclone(one), Self::Rclone(other)) => one.remote() == other.remote(),
            _ => false,
        }
    }

    /// Checks the settings, but reaches no server: that waits for the first request.
    pub fn open(&self, options: &StoreOptions) -> StoreResult<Arc<dyn Store>> {
        let context = Arc::new(StoreContext::new(options)?);
        Ok(match self {
            Self::Local(path) if context.is_limited() => {
                Arc::new(Limited::new(LocalStore::new(path).warning_to(context.clone()), context))
            }
            Self::Local(path) => Arc::new(LocalStore::new(path).warning_to(context)),
            Self::S3(address) => Arc::new(Retrying::new(
                S3Store::new(address, &options.aws, context.clone())?,
                context,
            )),
            Self::Sftp(address) => {
                let store = SftpStore::new(address, options.sftp_command.clone(), context.clone());
                Arc::new(Retrying::new(store, context))
            }
            Self::Rclone(address) => {
                Arc::new(Retrying::new(RcloneStore::new(address, &context), context))
            }
        })
    }
}

/// What to write instead of another tool's name for a remote place. Taken as a folder, such a name
/// would leave a backup on the very machine that it is meant to outlive.
fn foreign_spelling(scheme: &str, rest: &str) -> Option<String> {
    const S3: &str = "write s3://bucket/prefix, and name any server but AWS in AWS_ENDPOINT_URL";
    const SFTP: &str = "write sftp://user@host/path, or sftp://user@host/~/path below the home";
    let advice = match scheme {
        "s3" => S3.to_owned(),
        "b2" | "gs" | "r2" => format!("`{scheme}:` is reached through its S3 interface: {S3}"),
        "sftp" | "ssh" | "scp" => SFTP.to_owned(),
        "local" | "file" => format!("write the path alone, without `{scheme}:`"),
        "rest" => format!("`rest:` is not supported; {FORMS}"),
        "azure" | "swift" => {
            format!("`{scheme}:` is reached through rclone: write rclone:remote:path")
        }
        _ if rest.starts_with("//") => format!("`{scheme}://` is not supported; {FORMS}"),
        // The way of scp and rsync: `user@host:path`, `host:/path`, `host:~/path`.
        _ if scheme.contains('@') || scheme.starts_with('[') || rest.starts_with(['/', '~']) => {
            SFTP.to_owned()
        }
        _ => return None,
    };
    Some(format!("{advice} ({AS_FOLDER})"))
}

impl fmt::Display for Location {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Local(path) => path.display().fmt(f),
            Self::S3(address) => address.fmt(f),
            Self::Sftp(address) => address.fmt(f),
            Self::Rclone(address) => address.fmt(f),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(text: &str) -> StoreResult<Location> {
        Location::parse(text.as_ref())
    }

    #[test]
    fn paths_stay_local() {
        for path in ["repo", "/mnt/s3:x", "./s3:bucket", "backup-12:30", "a/b://c", "me@home"] {
            assert_eq!(parse(path).unwrap(), Location::Local(path.into()));
        }
    }

    #[test]
    fn urls_are_shown_in_a_form_that_parses_alike() {
        for (text, shown) in [
            ("s3://bucket", "s3://bucket"),
            ("S3://bucket/a/b c/", "s3://bucket/a/b c"),
            ("sftp://host/srv/repo/", "sftp://host/srv/repo"),
            ("sftp://host//srv", "sftp://host/srv"),
            ("sftp://host/", "sftp://host/"),
            ("sftp://host/~", "sftp://host/~/"),
            ("sftp://me@corp@host:2222/~/a:b@c", "sftp://me@corp@host:2222/~/a:b@c"),
            ("sftp://me@[::1]:22/r", "sftp://me@[::1]:22/r"),
            ("rclone:drive:a,b", "rclone:drive:a,b"),
            ("sftp://[fe80::1%eth0]/r", "sftp://[fe80::1%eth0]/r"),
        ] {
            assert_eq!(parse(text).unwrap().to_string(), shown);
            assert_eq!(parse(text).unwrap(), parse(shown).unwrap());
        }
    }

    #[test]
    fn an_account_is_a_login_a_bucket_or_a_remote() {
        for (one, other, is_shared) in [
            ("sftp://nas/a", "sftp://NAS:22/~/b", true),
            ("sftp://nas/a", "sftp://me@nas/b", true),
            ("sftp://nas/~/a", "sftp://me@nas/~/a", false),
            ("sftp://you@nas/a", "sftp://me@nas/a", false),
            ("sftp://nas/a", "sftp://nas:2222/a", false),
            ("sftp://nas/a", "sftp://offsite/a", false),
            ("s3://one/a", "s3://one/b", true),
            ("s3://one/a", "s3://two/a", false),
            ("rclone:one:a", "rclone:one:b:c", true),
            ("rclone:one:a", "rclone:two:a", false),
            ("rclone::s3,endpoint='http://a':b", "rclone::s3,endpoint='http://c':b", false),
        ] {
            let found = parse(one).unwrap().shares_account_with(&parse(other).unwrap());
            assert_eq!(found, is_shared, "{one} {other}");
        }
    }

    #[test]
    fn mistakes_get_advice_and_no_password_is_echoed() {
        for (text, advice) in [
            ("", "empty"),
            ("s3:host/bucket", "s3://bucket/prefix"),
            ("s3:https://key:hunter2@host/bucket", "AWS_ENDPOINT_URL"),
            ("b2:bucket:path", "s3://bucket/prefix"),
            ("sftp:me@host:/path", "sftp://user@host/path"),
            ("me@host:path", "sftp://user@host/path"),
            ("host:/path", "sftp://user@host/path"),
            ("rest:https://me:hunter2@host/", "not supported"),
            ("ftp://me:hunter2@host/", "not supported"),
            ("rclone:drive/repo", "rclone:remote:path"),
            ("rclone:/srv/a:b", "rclone:remote:path"),
            ("azure:container:/", "rclone:remote:path"),
            ("file:///srv", "path alone"),
            ("s3://", "bucket"),
            ("s3://host:9000/bucket", "AWS_ENDPOINT_URL"),
            ("s3://key:hunter2@bucket", "AWS_SECRET_ACCESS_KEY"),
            ("s3://key:hunter2/x@bucket", "AWS_SECRET_ACCESS_KEY"),
            ("s3://bucket/a/../b", "prefix"),
            ("sftp://me:hunter2@host/r", "password"),
            ("sftp://me:hunter2/x@host/r", "port"),
            ("sftp://-oProxyCommand=x/r", "host"),
            ("sftp://[-x]/r", "host"),
            ("sftp://-F@host/r", "user"),
            ("sftp://host:0/r", "port"),
            ("sftp://host:/r", "port"),
            ("sftp://::1/r", "brackets"),
            ("sftp://host", "path"),
            ("sftp://host/~other/r", "home"),
        ] {
            let message = parse(text).unwrap_err().to_string();
            assert!(message.contains(advice) && !message.contains("hunter2"), "{text}: {message}");
        }
    }
}
