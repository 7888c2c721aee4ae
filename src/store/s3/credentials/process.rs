//! Credentials from a command, which prints them as AWS's `credential_process` setting asks.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use jiff::Timestamp;
use object_store::aws::AwsCredential;
use serde::Deserialize;
use tokio::sync::Mutex;
use zeroize::Zeroizing;

use super::super::failure::Failure;
use crate::store::StoreErrorKind;

/// Credentials are renewed this long before they expire, or halfway if they are given for less.
const MARGIN: Duration = Duration::from_secs(300);
const POLL_EVERY: Duration = Duration::from_millis(10);
const LONGEST_OUTPUT: u64 = 1 << 20;

pub struct Process {
    command: String,
    time_limit: Duration,
    latest: Mutex<Option<Issued>>,
}

struct Issued {
    credential: Arc<AwsCredential>,
    /// By the wall clock, which goes on while the machine sleeps.
    renew_at: Option<Timestamp>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Printed {
    version: u32,
    access_key_id: String,
    secret_access_key: String,
    session_token: Option<String>,
    expiration: Option<String>,
}

/// A command that is ended if nobody waits for it any more.
struct Running(Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

impl Process {
    pub fn new(command: String, time_limit: Duration) -> Self {
        Self { command, time_limit, latest: Mutex::new(None) }
    }

    pub async fn credential(&self) -> Result<Arc<AwsCredential>, Failure> {
        let mut latest = self.latest.lock().await;
        if let Some(issued) = &*latest
            && issued.renew_at.is_none_or(|time| Timestamp::now() < time)
        {
            return Ok(issued.credential.clone());
        }
        // A command that has worked before may well work again.
        let kind = if latest.is_some() { StoreErrorKind::Transient } else { StoreErrorKind::Other };
        let issued = self.ask().await.map_err(|cause| Failure::new(kind, cause))?;
        Ok(latest.insert(issued).credential.clone())
    }

    async fn ask(&self) -> Result<Issued, String> {
        let broken = |error: io::Error| format!("cannot run their command: {error}");
        let output = memory_file().map_err(broken)?;
        let errors = memory_file().map_err(broken)?;
        let Some(status) = self.run(&output, &errors).await.map_err(broken)? else {
            return Err(format!("their command has not ended after {:?}", self.time_limit));
        };
        if !status.success() {
            let errors = content_of(errors).map_err(broken)?;
            let errors = String::from_utf8_lossy(&errors);
            let last_line = errors.trim().lines().last().unwrap_or("it gave no reason");
            return Err(format!("their command failed ({status}): {last_line}"));
        }
        parse(&content_of(output).map_err(broken)?).ok_or_else(|| {
            "their command must print JSON with Version 1, AccessKeyId and SecretAccessKey, and \
             any Expiration as in RFC 3339"
                .into()
        })
    }

    /// Returns `None` if the command outlasts the time limit.
    async fn run(&self, output: &File, errors: &File) -> io::Result<Option<ExitStatus>> {
        let mut shell = Command::new("/bin/sh");
        shell.arg("-c").arg(&self.command).stdin(Stdio::null());
        let mut running =
            Running(shell.stdout(output.try_clone()?).stderr(errors.try_clone()?).spawn()?);
        let start = Instant::now();
        while start.elapsed() < self.time_limit {
            if let Some(status) = running.0.try_wait()? {
                return Ok(Some(status));
            }
            tokio::time::sleep(POLL_EVERY).await;
        }
        Ok(None)
    }
}

/// Unlike a pipe, it needs no thread that reads, and a daemon that inherits it holds nobody up.
fn memory_file() -> io::Result<File> {
    #[cfg(target_os = "linux")]
    return Ok(rustix::fs::memfd_create("credentials", rustix::fs::MemfdFlags::CLOEXEC)?.into());
    #[cfg(not(target_os = "linux"))]
    tempfile::tempfile()
}

fn content_of(mut file: File) -> io::Result<Zeroizing<Vec<u8>>> {
    let mut content = Zeroizing::new(Vec::new());
    file.rewind()?;
    file.take(LONGEST_OUTPUT).read_to_end(&mut content)?;
    Ok(content)
}

/// It gives no cause, since the parser's own might quote a secret.
fn parse(json: &[u8]) -> Option<Issued> {
    let printed = serde_json::from_slice::<Printed>(json).ok().filter(|it| it.version == 1)?;
    let renew_at = match printed.expiration {
        Some(text) => {
            let expiry = text.parse::<Timestamp>().ok()?;
            let left = expiry.as_second().saturating_sub(Timestamp::now().as_second());
            let left = Duration::from_secs(left.try_into().unwrap_or(0));
            Some(expiry.checked_sub(MARGIN.min(left / 2)).ok()?)
        }
        None => None,
    };
    let credential = AwsCredential {
        key_id: printed.access_key_id,
        secret_key: printed.secret_access_key,
        token: printed.session_token.filter(|token| !token.is_empty()),
    };
    Some(Issued { credential: Arc::new(credential), renew_at })
}
