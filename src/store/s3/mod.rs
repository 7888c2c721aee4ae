//! A repository in an S3 bucket. A finished PUT is atomic and durable, so nothing is written under
//! a temporary name.

mod address;
mod credentials;
mod failure;
mod listing;
mod ping;
mod range;
mod runtime;
mod settings;
mod transport;
mod upload;
mod variables;

use std::pin::pin;
use std::sync::Arc;

use futures_util::TryStreamExt;
use http::StatusCode;
use object_store::aws::{AmazonS3, AmazonS3Builder};
use object_store::list::{PaginatedListOptions, PaginatedListStore};
use object_store::path::Path;
use object_store::{
    GetOptions, GetRange, GetResult, ObjectStore, ObjectStoreExt, PutMode, RetryConfig,
};

pub use address::S3Address;
use credentials::Credentials;
use failure::Failure;
pub use ping::PingUrl;
use runtime::Runtime;
use settings::Settings;
use transport::Transport;
use upload::Uploader;

use super::context::{StopTimer, StoreContext, TICK};
use super::names::is_subfolder;
use super::{Bytes, FileKind, ListedFile, Store, StoreError, StoreErrorKind, StoreResult};

/// Larger than any object, yet safe for servers that read a range as signed numbers.
const BEYOND_ANY_FILE: u64 = 1 << 60;

/// A store in an S3 bucket.
pub struct S3Store {
    address: S3Address,
    endpoint: String,
    client: AmazonS3,
    uploader: Uploader,
    context: Arc<StoreContext>,
    runtime: Runtime,
}

impl S3Store {
    pub fn new(
        address: &S3Address,
        aws: &[(String, String)],
        context: Arc<StoreContext>,
    ) -> StoreResult<Self> {
        Self::build(address, aws, context).map_err(|error| {
            let cause = error.source().map(|cause| format!(": {cause}")).unwrap_or_default();
            StoreError::new(StoreErrorKind::Other, format!("cannot open {address}: {error}{cause}"))
        })
    }

    fn build(
        address: &S3Address,
        aws: &[(String, String)],
        context: Arc<StoreContext>,
    ) -> Result<Self, Box<dyn std::error::Error>> {
        let settings = Settings::read(aws)?;
        let transport = Transport::new(&settings, context.clone())?;
        let bucket_url = settings.bucket_url(&address.bucket)?;
        let endpoint = settings.endpoint.to_string();
        let Settings { credentials, region, prefers_checksum, .. } = settings;
        let builder = AmazonS3Builder::new()
            .with_credentials(Arc::new(Credentials::new(credentials, &transport)?))
            .with_bucket_name(&address.bucket)
            .with_region(region)
            // This only says that the endpoint names the bucket already, in either style.
            .with_virtual_hosted_style_request(true)
            .with_endpoint(bucket_url)
            .with_http_connector(transport)
            .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() })
            // Every server has the plain DELETE; they disagree on the bulk one and its checksum.
            .with_disable_bulk_delete(true);
        Ok(Self {
            address: address.clone(),
            endpoint,
            client: builder.clone().build()?,
            uploader: Uploader::new(builder, prefers_checksum)?,
            context,
            runtime: Runtime::start()?,
        })
    }

    /// Runs `work` on the key of `path`, and words its failure as "cannot `verb` ...".
    fn run<T>(
        &self,
        verb: &str,
        path: &str,
        work: impl AsyncFnOnce(Path) -> Result<T, Failure>,
    ) -> StoreResult<T> {
        let stop_timer = StopTimer::new(&self.context);
        let result = self.runtime.block_on(async {
            let mut work = pin!(work(self.key(path)?));
            loop {
                stop_timer.check().map_err(StoreError::from)?;
                if let Ok(result) = tokio::time::timeout(TICK, &mut work).await {
                    return result;
                }
            }
        });
        result.map_err(|Failure { error, .. }| {
            error.reworded(format!("cannot {verb} {}/{path}: {error}", self.address))
        })
    }

    fn key(&self, path: &str) -> Result<Path, Failure> {
        Ok(Path::parse(self.address.key(path)).map_err(object_store::Error::from)?)
    }

    async fn read(&self, key: &Path, offset: u64, len: u64) -> Result<Vec<u8>, Failure> {
        // HTTP has no empty range, and a read of nothing must still notice a missing file.
        let range = match offset.saturating_add(len.max(1)) {
            end if end < BEYOND_ANY_FILE => Some(GetRange::Bounded(offset..end)),
            _ if offset == 0 => None,
            _ => Some(GetRange::Offset(offset.min(BEYOND_ANY_FILE))),
        };
        let options = GetOptions { range, ..GetOptions::default() };
        let mut data = match self.client.get_opts(key, options).await.map_err(Failure::from) {
            Err(failure) if failure.status == Some(StatusCode::RANGE_NOT_SATISFIABLE) => Vec::new(),
            Err(failure) if failure.status == Some(StatusCode::OK) => {
                self.read_without_range(key, offset, len).await?
            }
            result => content_of(result?).await?,
        };
        data.truncate(usize::try_from(len).unwrap_or(usize::MAX));
        Ok(data)
    }

    /// Cuts a range out of the whole file, for a server that has not said which bytes it sent.
    async fn read_without_range(
        &self,
        key: &Path,
        offset: u64,
        len: u64,
    ) -> Result<Vec<u8>, Failure> {
        let whole = content_of(self.client.get(key).await?).await?;
        let size = whole.len() as u64;
        let start = offset.min(size);
        let end = offset.saturating_add(len).min(size);
        if start < end && end - start < size {
            self.context.warn_once(&format!(
                "the server of {} ignores ranges, so whole files are read, which is slow",
                self.address
            ));
        }
        Ok(whole[start as usize..end as usize].to_vec())
    }

    /// Looks first, because some servers refuse a conditional put and others ignore the condition.
    async fn write_new(&self, key: &Path, data: Bytes) -> Result<(), Failure> {
        match self.read(key, 0, 0).await {
            Ok(_) => return Err(Failure::new(StoreErrorKind::Exists, "it exists already")),
            Err(failure) if failure.error.kind == StoreErrorKind::NotFound => {}
            Err(failure) => return Err(failure),
        }
        match self.uploader.put(key, &data, PutMode::Create).await {
            Err(failure) if failure.is_bad_request() => {
                self.uploader.put(key, &data, PutMode::Overwrite).await
            }
            result => result,
        }
    }

    async fn remove(&self, key: &Path) -> Result<(), Failure> {
        match self.client.delete(key).await.map_err(Failure::from) {
            Err(failure) if failure.error.kind == StoreErrorKind::NotFound => Ok(()),
            result => result,
        }
    }

    /// The name of `key`, if it lies where a file of this kind would.
    fn listed(&self, kind: FileKind, key: &Path, size: u64) -> Option<ListedFile> {
        let name = key.filename()?;
        let in_folder = !kind.has_subfolders() || name.get(..2).is_some_and(is_subfolder);
        let belongs = in_folder && key.as_ref() == self.address.key(&kind.path(name));
        belongs.then(|| ListedFile { name: name.to_owned(), size, modified: None })
    }
}

/// The body of an answer, which must be as long as its head says.
async fn content_of(found: GetResult) -> Result<Vec<u8>, Failure> {
    let promised = found.range.end.saturating_sub(found.range.start);
    let data = found.bytes().await?;
    if data.len() as u64 != promised {
        let message = format!("the server sent {} of {promised} bytes", data.len());
        return Err(Failure::new(StoreErrorKind::Transient, message));
    }
    Ok(data.into())
}

impl Store for S3Store {
    /// A prefix needs no making, and the bucket is its owner's to make; this checks that it is there.
    fn create(&self) -> StoreResult<()> {
        self.run("create", "", async |top| {
            let prefix = Some(format!("{top}/")).filter(|prefix| prefix != "/");
            let options = PaginatedListOptions { max_keys: Some(1), ..Default::default() };
            self.client.list_paginated(prefix.as_deref(), options).await?;
            Ok(())
        })
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.run("write", &kind.path(name), async |key| {
            if kind == FileKind::Top {
                return self.write_new(&key, data).await;
            }
            self.uploader.put(&key, &data, PutMode::Overwrite).await
        })
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.run("replace", &kind.path(name), async |key| {
            self.uploader.put(&key, &data, PutMode::Overwrite).await
        })
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        self.run("read", &kind.path(name), async |key| self.read(&key, offset, len).await)
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.run("list", kind.folder(), async |folder| {
            let mut listed = Vec::new();
            if kind == FileKind::Top {
                let found = self.client.list_with_delimiter(Some(&folder)).await?;
                let files = found.objects.iter().map(|file| (&file.location, file.size));
                let all = files.chain(found.common_prefixes.iter().map(|folder| (folder, 0)));
                listed.extend(all.filter_map(|(key, size)| self.listed(kind, key, size)));
            } else {
                let mut files = self.client.list(Some(&folder));
                while let Some(file) = files.try_next().await? {
                    let modified = Some(file.last_modified.timestamp());
                    let found = self.listed(kind, &file.location, file.size);
                    listed.extend(found.map(|found| ListedFile { modified, ..found }));
                }
            }
            Ok(listed)
        })
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.run("delete", &kind.path(name), async |key| self.remove(&key).await)
    }

    fn route(&self) -> Option<String> {
        Some(self.endpoint.clone())
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        self.run("set aside", &kind.path(name), async |from| {
            let to = self.key(&FileKind::Damaged.path(new_name))?;
            self.client.copy(&from, &to).await?;
            if from == to { Ok(()) } else { self.remove(&from).await }
        })
    }
}
