//! Rate limits for the local store, which moves a file in one step and so is paced file by file.
//! Remote stores pace their own bytes as they cross the network.

use std::path::Path;
use std::sync::Arc;

use super::context::{StopTimer, StoreContext};
use super::{Bytes, FileKind, ListedFile, Store, StoreResult};

/// A store whose reads and writes wait for the rate limits.
pub struct Limited<S> {
    inner: S,
    context: Arc<StoreContext>,
}

impl<S> Limited<S> {
    pub fn new(inner: S, context: Arc<StoreContext>) -> Self {
        Self { inner, context }
    }
}

impl<S: Store> Store for Limited<S> {
    fn create(&self) -> StoreResult<()> {
        self.inner.create()
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        StopTimer::new(&self.context).pass(&self.context.upload, data.len())?;
        self.inner.put(kind, name, data)
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        StopTimer::new(&self.context).pass(&self.context.upload, data.len())?;
        self.inner.replace(kind, name, data)
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        let data = self.inner.get(kind, name, offset, len)?;
        StopTimer::new(&self.context).pass(&self.context.download, data.len())?;
        Ok(data)
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.inner.list(kind)
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.inner.delete(kind, name)
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        self.inner.set_aside(kind, name, new_name)
    }

    fn lacks_folder(&self, kind: FileKind) -> StoreResult<bool> {
        self.inner.lacks_folder(kind)
    }

    fn settle(&self) -> StoreResult<()> {
        self.inner.settle()
    }

    fn bytes_sent(&self) -> Option<u64> {
        self.context.upload.is_limited().then(|| self.context.upload.bytes_booked())
    }

    fn paces_reads(&self) -> bool {
        self.context.download.is_limited()
    }

    fn local_path(&self) -> Option<&Path> {
        self.inner.local_path()
    }
}
