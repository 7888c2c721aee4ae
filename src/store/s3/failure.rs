//! What an S3 server's answers mean.

use std::error::Error;

use http::StatusCode;
use http::response::Parts;

use super::credentials::Secrets;
use crate::error::speaks_of_full_store;
use crate::store::context::printable;
use crate::store::{StoreError, StoreErrorKind};

/// A failed request. It travels through `object_store` as the source of an error.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{error}")]
pub struct Failure {
    pub status: Option<StatusCode>,
    pub error: StoreError,
}

impl Failure {
    pub fn new(kind: StoreErrorKind, message: impl Into<String>) -> Self {
        StoreError::new(kind, message).into()
    }

    /// Quotes only the code and message, since the rest of the body can repeat the request's
    /// headers, session token included.
    pub fn refusal(head: &Parts, body: &[u8], secrets: &Secrets) -> Self {
        let body = String::from_utf8_lossy(body);
        let code = element(&body, "Code").unwrap_or_default();
        let explanation = element(&body, "Message").unwrap_or_default();
        let mut message = format!("the server answered {}", head.status);
        for detail in [code, explanation] {
            if !detail.is_empty() {
                message = format!("{message}: {detail}");
            }
        }
        if code == "NoSuchBucket" {
            message = "the bucket does not exist; create it first".into();
        }
        if code == "InvalidObjectState" {
            message = "it is in a cold storage class, which seqbak cannot read; restore the \
                       repository's objects to a class that can be read at once"
                .into();
        }
        // Tencent's word and Alibaba's.
        if matches!(code, "PathStyleDomainForbidden" | "SecondLevelDomainForbidden") {
            message = format!("{message} (set AWS_S3_ADDRESSING_STYLE=virtual)");
        }
        let region = head.headers.get("x-amz-bucket-region").and_then(|value| value.to_str().ok());
        if let Some(region) = region.or(element(&body, "Region"))
            && (head.status.is_redirection() || code == "AuthorizationHeaderMalformed")
        {
            message = format!("{message} (set AWS_REGION={region})");
        }
        let message = secrets.hide_in(message);
        let error = StoreError::new(kind_of(head.status, code, explanation), printable(&message));
        Self { status: Some(head.status), error }
    }

    /// A range was answered with 200, and the answer does not say that it holds that range.
    pub fn range_ignored() -> Self {
        let error = StoreError::new(StoreErrorKind::Other, "the server ignored the range");
        Self { status: Some(StatusCode::OK), error }
    }

    /// Whether the server objects to the form of the request, such as to one of its headers.
    pub fn is_bad_request(&self) -> bool {
        matches!(self.status, Some(StatusCode::BAD_REQUEST | StatusCode::NOT_IMPLEMENTED))
            && self.error.kind == StoreErrorKind::Other
    }

    /// Whether the server names a checksum header in its objection.
    pub fn mentions_checksum(&self) -> bool {
        let message = self.error.to_string().to_ascii_lowercase();
        message.contains("checksum") || message.contains("md5")
    }

    /// A request that got no whole answer.
    pub fn network(error: reqwest::Error) -> Self {
        let host = error.url().map(|url| url.authority().to_owned()).unwrap_or("the server".into());
        let cause = innermost_cause(&error);
        let what = if error.is_connect() { "no connection to" } else { "lost the connection to" };
        Self::new(StoreErrorKind::Transient, printable(&format!("{what} {host}: {cause}")))
    }
}

fn kind_of(status: StatusCode, code: &str, explanation: &str) -> StoreErrorKind {
    match (status.as_u16(), code) {
        // Any other 404, as from a proxy that lost its route, says nothing about the file.
        (404, "NoSuchKey") => StoreErrorKind::NotFound,
        (304 | 412, _) => StoreErrorKind::Exists,
        (507, _) | (_, "QuotaExceeded" | "XMinioAdminBucketQuotaExceeded") => StoreErrorKind::Full,
        // B2 and Garage have no code of their own for this.
        (403, _) if speaks_of_full_store(explanation) => StoreErrorKind::Full,
        (501 | 505, _) => StoreErrorKind::Other,
        (408 | 429 | 500.., _) => StoreErrorKind::Transient,
        (_, "RequestTimeout" | "SlowDown" | "InternalError" | "OperationAborted")
        | (_, "ConditionalRequestConflict" | "IncompleteBody" | "BadDigest")
        | (_, "XAmzContentSHA256Mismatch") => StoreErrorKind::Transient,
        _ => StoreErrorKind::Other,
    }
}

/// The text of the first XML element called `name`.
pub fn element<'a>(xml: &'a str, name: &str) -> Option<&'a str> {
    let (_, rest) = xml.split_once(&format!("<{name}>"))?;
    Some(rest.split_once(&format!("</{name}>"))?.0.trim())
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

pub fn innermost_cause(error: &reqwest::Error) -> String {
    causes(error).last().map(ToString::to_string).unwrap_or_default()
}

impl From<StoreError> for Failure {
    fn from(error: StoreError) -> Self {
        Self { status: None, error }
    }
}

impl From<object_store::Error> for Failure {
    fn from(error: object_store::Error) -> Self {
        let ours = causes(&error).find_map(|cause| cause.downcast_ref::<Self>()).cloned();
        ours.unwrap_or_else(|| Self::new(StoreErrorKind::Other, printable(&error.to_string())))
    }
}
