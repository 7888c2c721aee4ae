//! The credentials that requests are signed with. Those of every origin pass through one check.

mod origin;
mod process;

use std::error::Error;
use std::fmt;
use std::sync::{Arc, Mutex};

use object_store::aws::{AmazonS3Builder, AwsCredential, AwsCredentialProvider};
use object_store::{CredentialProvider, RetryConfig, StaticCredentialProvider};

pub use origin::Origin;
use process::Process;

use super::failure::Failure;
use super::transport::Transport;
use super::variables::is_word;
use crate::runtime::parallel::lock;
use crate::store::StoreErrorKind;
use crate::store::context::printable;

/// What a server might quote back, and no message may show.
#[derive(Clone, Default)]
pub struct Secrets(Arc<Mutex<Vec<String>>>);

impl Secrets {
    fn add(&self, secret: &String) {
        let mut all = lock(&self.0);
        if !all.contains(secret) {
            all.push(secret.clone());
        }
    }

    pub fn hide_in(&self, text: String) -> String {
        lock(&self.0).iter().fold(text, |text, secret| text.replace(secret, "[secret]"))
    }
}

enum Supplier {
    Process(Process),
    ObjectStore(AwsCredentialProvider),
}

/// Gives each request credentials that have not expired.
pub struct Credentials {
    supplier: Supplier,
    secrets: Secrets,
}

impl Credentials {
    /// The `transport` is that to the S3 server.
    pub fn new(origin: Origin, transport: &Transport) -> Result<Self, Box<dyn Error>> {
        let secrets = transport.secrets.clone();
        let supplier = match origin {
            Origin::Fixed(credential) => {
                Supplier::ObjectStore(Arc::new(StaticCredentialProvider::new(credential)))
            }
            Origin::Process(command) => {
                Supplier::Process(Process::new(command, transport.context.full_stall_timeout()))
            }
            Origin::Role(role) => {
                // `object_store` gives out its providers only as a part of a client.
                let mut builder = AmazonS3Builder::new()
                    .with_bucket_name("unused")
                    .with_http_connector(transport.to_other_server(&role.server)?)
                    .with_retry(RetryConfig { max_retries: 0, ..RetryConfig::default() });
                for (key, value) in role.settings {
                    builder = builder.with_config(key, value);
                }
                Supplier::ObjectStore(builder.build()?.credentials().clone())
            }
        };
        Ok(Self { supplier, secrets })
    }

    async fn checked(&self) -> Result<Arc<AwsCredential>, Failure> {
        let credential = match &self.supplier {
            Supplier::Process(process) => process.credential().await?,
            Supplier::ObjectStore(provider) => provider.get_credential().await?,
        };
        let AwsCredential { key_id, secret_key, token } = &*credential;
        if !token.iter().chain([key_id, secret_key]).all(|part| is_word(part)) {
            let cause = "a part of them is empty, or is not printable ASCII";
            return Err(Failure::new(StoreErrorKind::Other, cause));
        }
        for secret in token.iter().chain([secret_key]) {
            self.secrets.add(secret);
        }
        Ok(credential)
    }
}

#[async_trait::async_trait]
impl CredentialProvider for Credentials {
    type Credential = AwsCredential;

    async fn get_credential(&self) -> object_store::Result<Arc<AwsCredential>> {
        self.checked().await.map_err(|Failure { error, .. }| {
            // Another server's "not found" or "exists" must not pass for a word on the file.
            let kind = match error.kind {
                StoreErrorKind::Transient => StoreErrorKind::Transient,
                _ => StoreErrorKind::Other,
            };
            let message = self.secrets.hide_in(format!("cannot get credentials: {error}"));
            let source = Box::new(Failure::new(kind, printable(&message)));
            object_store::Error::Generic { store: "S3", source }
        })
    }
}

impl fmt::Debug for Credentials {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Credentials").finish_non_exhaustive()
    }
}
