//! PUT requests, with or without a checksum header. AWS demands one for a bucket with Object Lock,
//! and some other servers refuse any, so the server's answer decides.

use std::sync::atomic::{AtomicBool, Ordering};

use object_store::aws::{AmazonS3, AmazonS3Builder, Checksum};
use object_store::path::Path;
use object_store::{ObjectStore, PutMode};

use super::failure::Failure;
use crate::store::Bytes;

/// Uploads in the way that last worked.
pub struct Uploader {
    plain: AmazonS3,
    with_checksum: AmazonS3,
    sends_checksum: AtomicBool,
}

impl Uploader {
    pub fn new(builder: AmazonS3Builder, sends_checksum: bool) -> object_store::Result<Self> {
        Ok(Self {
            plain: builder.clone().build()?,
            // The signature needs this hash anyway.
            with_checksum: builder.with_checksum_algorithm(Checksum::SHA256).build()?,
            sends_checksum: sends_checksum.into(),
        })
    }

    pub async fn put(&self, key: &Path, data: &Bytes, mode: PutMode) -> Result<(), Failure> {
        let send = async |checksum: bool| -> Result<(), Failure> {
            let client = if checksum { &self.with_checksum } else { &self.plain };
            client.put_opts(key, data.clone().into(), mode.clone().into()).await?;
            Ok(())
        };
        let checksum = self.sends_checksum.load(Ordering::Relaxed);
        match send(checksum).await {
            // A server that does not know the header may not name it.
            Err(failure)
                if failure.is_bad_request() && (checksum || failure.mentions_checksum()) =>
            {
                send(!checksum).await?;
                self.sends_checksum.store(!checksum, Ordering::Relaxed);
                Ok(())
            }
            result => result,
        }
    }
}
