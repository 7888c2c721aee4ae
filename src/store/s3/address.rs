//! `s3://bucket/prefix`.

use std::fmt;

use object_store::path::Path;

/// S3 allows keys of 1,024 bytes; the rest is for our own names.
const LONGEST_PREFIX: usize = 800;

/// A bucket, and a prefix in it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct S3Address {
    pub(super) bucket: String,
    pub(super) prefix: Path,
}

impl S3Address {
    /// Reads what follows `s3://`.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (bucket, prefix) = text.split_once('/').unwrap_or((text, ""));
        // A secret key may itself contain a slash.
        if bucket.contains('@') || (bucket.contains(':') && prefix.contains('@')) {
            return Err("credentials go in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY");
        }
        if !bucket.starts_with(|c: char| c.is_ascii_alphanumeric()) || !is_plain_name(bucket) {
            return Err("write s3://bucket/prefix, with a bucket name of letters, digits, dots, \
                        hyphens and underscores; a server and its port go in AWS_ENDPOINT_URL");
        }
        if prefix.len() > LONGEST_PREFIX {
            return Err("the prefix is too long");
        }
        let prefix = Path::parse(prefix)
            .map_err(|_| "the prefix has a control character, or an empty, `.` or `..` part")?;
        Ok(Self { bucket: bucket.to_owned(), prefix })
    }

    pub(in crate::store) fn shares_bucket_with(&self, other: &Self) -> bool {
        self.bucket == other.bucket
    }

    /// The key of a path below the repository's top folder.
    pub(super) fn key(&self, path: &str) -> String {
        format!("{}/{path}", self.prefix).trim_matches('/').to_owned()
    }
}

pub(super) fn is_plain_name(name: &str) -> bool {
    name.len() <= 255 && name.chars().all(|c| c.is_ascii_alphanumeric() || ".-_".contains(c))
}

impl fmt::Display for S3Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let slash = if self.prefix.as_ref().is_empty() { "" } else { "/" };
        write!(f, "s3://{}{slash}{}", self.bucket, self.prefix)
    }
}
