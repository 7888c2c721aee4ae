//! The HTTP client under `object_store`. Its own can only time a whole request; this one paces the
//! bytes, and gives up when they stop moving.

use std::convert::Infallible;
use std::fmt;
use std::path::Path;
use std::pin::pin;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::{Duration, Instant};

use bytes::Bytes;
use futures_util::{Stream, stream};
use http::response::Parts;
use http::{StatusCode, header};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse,
    HttpResponseBody, HttpService,
};
use reqwest::{Certificate, ClientBuilder, Url};

use super::credentials::Secrets;
use super::failure::Failure;
use super::listing::{is_sound_page, without_strays};
use super::range::{first_sent, first_wanted};
use super::runtime::{Roots, client_for};
use super::settings::Settings;
use crate::common::Escaped;
use crate::parse::read_text;
use crate::store::context::{StoreContext, TICK, stalled};
use crate::store::limiter::RateLimiter;
use crate::store::{StoreError, StoreErrorKind};

/// An upload shows progress each time that the connection takes a piece of this size.
const PIECE: usize = 32 << 10;
/// A claimed length is believed up to here; beyond, memory grows as bytes arrive.
const LARGEST_RESERVATION: u64 = 64 << 20;
/// No listing page or error comes near this size.
const LARGEST_DOCUMENT: usize = 32 << 20;

/// The HTTP client that `object_store` sends its requests through.
#[derive(Clone)]
pub struct Transport {
    client: reqwest::Client,
    roots: Roots,
    pub context: Arc<StoreContext>,
    pub secrets: Secrets,
}

fn read_certificates(file: &Path) -> Result<Vec<Certificate>, String> {
    let pem = read_text("the certificate file", file).map_err(|error| error.to_string())?;
    match Certificate::from_pem_bundle(&pem) {
        Ok(certificates) if !certificates.is_empty() => Ok(certificates),
        _ => Err(format!("{} holds no certificate in the PEM format", Escaped::path(file))),
    }
}

fn read_roots(settings: &Settings, context: &StoreContext) -> Result<Roots, String> {
    let mut given = Vec::new();
    for file in context.root_certificates() {
        given.extend(read_certificates(file)?);
    }
    if !given.is_empty() {
        return Ok(Roots::Only(given));
    }
    // The variable may be meant for other programs, so a bad one stops nothing.
    let bundle = settings.ca_bundle.as_deref().map(read_certificates).transpose();
    let bundle = bundle.unwrap_or_else(|cause| {
        context.warn_once(&format!("AWS_CA_BUNDLE is not used: {cause}"));
        None
    });
    Ok(Roots::SystemAnd(bundle.unwrap_or_default()))
}

fn patient_client(server: &Url, roots: &Roots) -> ClientBuilder {
    // AWS closes idle connections after about 20 seconds.
    let builder = client_for(server, roots.clone()).pool_idle_timeout(Duration::from_secs(15));
    // The default of 30 seconds would undercut a longer stall time-out.
    #[cfg(target_os = "linux")]
    let builder = builder.tcp_user_timeout(None);
    builder
}

impl Transport {
    pub fn new(
        settings: &Settings,
        context: Arc<StoreContext>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let roots = read_roots(settings, &context)?;
        let client = patient_client(&settings.endpoint, &roots).build()?;
        Ok(Self { client, roots, context, secrets: Secrets::default() })
    }

    /// The same for a server of credentials. No proxy may see those that come over plain HTTP.
    pub fn to_other_server(&self, server: &Url) -> reqwest::Result<Self> {
        let mut builder = patient_client(server, &self.roots);
        if server.scheme() == "http" {
            builder = builder.no_proxy();
        }
        Ok(Self { client: builder.build()?, ..self.clone() })
    }

    async fn watched(&self, request: HttpRequest) -> Result<HttpResponse, Failure> {
        let progress = Progress(Arc::new(Mutex::new(Instant::now())));
        let mut exchange = pin!(self.exchange(request, &progress));
        loop {
            if let Ok(result) = tokio::time::timeout(TICK, &mut exchange).await {
                return result;
            }
            let timeout = self.context.stall_timeout();
            if progress.last().elapsed() > timeout {
                return Err(stalled(timeout).into());
            }
        }
    }

    async fn exchange(
        &self,
        request: HttpRequest,
        progress: &Progress,
    ) -> Result<HttpResponse, Failure> {
        let expected = Expected::of(&request);
        let (head, body) = request.into_parts();
        let mut request = self.client.request(head.method, head.uri.to_string());
        request = request.headers(head.headers);
        if body.content_length() > 0 {
            // A payload of one piece comes back as it is, without a copy.
            let data = HttpResponseBody::new(body).bytes().await;
            let data = data.map_err(|e| StoreError::new(StoreErrorKind::Other, e.to_string()))?;
            request = request.body(reqwest::Body::wrap_stream(self.pieces(data, progress)));
        } else if expected == Expected::Copy {
            request = request.header(header::CONTENT_LENGTH, 0);
        }
        let response = request.send().await.map_err(Failure::network)?;
        self.context.note_answer();
        progress.note(Instant::now());

        let (mut head, ()) = http::Response::new(()).into_parts();
        head.status = response.status();
        head.headers = response.headers().clone();
        if let Expected::File { first_wanted: Some(first) } = expected
            && head.status == StatusCode::OK
        {
            // `rclone serve s3` sends the range with this status. Others send the whole file.
            if first_sent(&head.headers) != Some(first) {
                return Err(Failure::range_ignored());
            }
            head.status = StatusCode::PARTIAL_CONTENT;
        }
        let is_file = head.status.is_success() && matches!(expected, Expected::File { .. });
        let most = if is_file { usize::MAX } else { LARGEST_DOCUMENT };
        let mut body = self.receive(response, most, progress).await?;
        self.judge(&expected, &head, &body)?;
        if matches!(expected, Expected::Listing { .. }) {
            body = without_strays(&String::from_utf8_lossy(&body)).into_bytes();
        }
        Ok(HttpResponse::from_parts(head, Bytes::from(body).into()))
    }

    fn pieces(
        &self,
        data: Bytes,
        progress: &Progress,
    ) -> impl Stream<Item = Result<Bytes, Infallible>> + use<> {
        let state = (data, Duration::ZERO, self.context.clone(), progress.clone());
        stream::unfold(state, |(mut data, mut held_up, context, progress)| async move {
            if data.is_empty() {
                return None;
            }
            held_up += progress.last().elapsed();
            let piece = data.split_to(context.upload.slice(data.len().min(PIECE)));
            progress.pass(&context.upload, piece.len()).await;
            if data.is_empty() {
                // Megabytes may still sit in socket buffers, where we cannot see them move. The
                // time that the link held up the bytes before them is a fair guess at their own.
                progress.note(Instant::now() + held_up);
            }
            Some((Ok(piece), (data, held_up, context, progress)))
        })
    }

    async fn receive(
        &self,
        mut response: reqwest::Response,
        most: usize,
        progress: &Progress,
    ) -> Result<Vec<u8>, Failure> {
        let claimed = response.content_length().unwrap_or(0);
        let mut body = Vec::with_capacity(claimed.min(LARGEST_RESERVATION) as usize);
        while let Some(chunk) = response.chunk().await.map_err(Failure::network)? {
            if body.len() + chunk.len() > most || body.try_reserve(chunk.len()).is_err() {
                return Err(Failure::new(StoreErrorKind::Other, "the answer is too large"));
            }
            body.extend_from_slice(&chunk);
            progress.pass(&self.context.download, chunk.len()).await;
        }
        Ok(body)
    }

    /// Checks an answer. `object_store` takes any 200 for a finished copy, and any XML for a
    /// complete listing.
    fn judge(&self, expected: &Expected, head: &Parts, body: &[u8]) -> Result<(), Failure> {
        let text = || String::from_utf8_lossy(body);
        let believable = match expected {
            _ if !head.status.is_success() => false,
            Expected::Listing { token } if !is_sound_page(&text(), token.as_deref()) => {
                let message = "the answer is not a complete S3 listing (ListObjectsV2)";
                return Err(Failure::new(StoreErrorKind::Other, message));
            }
            Expected::Copy => text().contains("</CopyObjectResult>"),
            _ => true,
        };
        if believable { Ok(()) } else { Err(Failure::refusal(head, body, &self.secrets)) }
    }
}

#[derive(PartialEq, Eq)]
enum Expected {
    File { first_wanted: Option<u64> },
    Listing { token: Option<String> },
    Copy,
    Status,
}

impl Expected {
    fn of(request: &HttpRequest) -> Self {
        let url = Url::parse(&request.uri().to_string()).ok();
        let parameter = |name: &str| {
            let (_, value) = url.as_ref()?.query_pairs().find(|(key, _)| key == name)?;
            Some(value.into_owned())
        };
        if request.headers().contains_key("x-amz-copy-source") {
            Self::Copy
        } else if parameter("list-type").is_some() {
            Self::Listing { token: parameter("continuation-token") }
        } else if request.method() == http::Method::GET {
            Self::File { first_wanted: first_wanted(request.headers()) }
        } else {
            Self::Status
        }
    }
}

/// When a request last moved. A wait for a rate limit sets it ahead, so that it is no stall.
#[derive(Clone)]
struct Progress(Arc<Mutex<Instant>>);

impl Progress {
    fn last(&self) -> Instant {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn note(&self, time: Instant) {
        *self.0.lock().unwrap_or_else(PoisonError::into_inner) = time;
    }

    async fn pass(&self, limiter: &RateLimiter, mut bytes: usize) {
        while bytes > 0 {
            let slice = limiter.slice(bytes);
            let wait = limiter.book(slice);
            self.note(Instant::now() + wait);
            if !wait.is_zero() {
                tokio::time::sleep(wait).await;
            }
            bytes -= slice;
        }
    }
}

#[async_trait::async_trait]
impl HttpService for Transport {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        self.watched(request).await.map_err(|error| HttpError::new(HttpErrorKind::Unknown, error))
    }
}

impl HttpConnector for Transport {
    fn connect(&self, _: &ClientOptions) -> object_store::Result<HttpClient> {
        Ok(HttpClient::new(self.clone()))
    }
}

impl fmt::Debug for Transport {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Transport").finish_non_exhaustive()
    }
}
