//! Tests that need servers: `scripts/with-services cargo test --test remote`.
//! A missing server fails them. Every server is on loopback.

#[path = "../support/folders.rs"]
mod folders;
#[path = "../support/mod.rs"]
mod support;

mod asyncssh;
mod buckets;
mod ceph;
mod commands;
mod credentials;
mod garage;
mod import;
mod limits;
mod locations;
mod providers;
mod proxy;
mod rclone;
mod rclone_s3;
mod requests;
mod s3;
mod s3_faults;
mod serve;
mod servers;
mod sftp;
mod sftp_faults;
mod threads;
mod tls;

use std::sync::{Arc, Mutex};
use std::time::Duration;

use seqbak::internal::{Location, Store, StoreOptions};
use support::conformance;

fn open(url: &str, options: &StoreOptions) -> Arc<dyn Store> {
    Location::parse(url.as_ref()).unwrap().open(options).unwrap()
}

/// Options under which a stall is soon noticed, yet a busy test machine's own are outlasted.
fn impatient(options: StoreOptions) -> StoreOptions {
    let stall = Duration::from_secs(1);
    let retry = Duration::from_secs(30);
    StoreOptions { stall_timeout: Some(stall), retry_for: Some(retry), ..options }
}

/// Collects what a store opened with `options` warns of.
fn warnings(options: &mut StoreOptions) -> Arc<Mutex<Vec<String>>> {
    let all = Arc::new(Mutex::new(Vec::new()));
    let sink = all.clone();
    options.warn = Some(Arc::new(move |text| sink.lock().unwrap().push(text.to_owned())));
    all
}

#[track_caller]
fn assert_says(error: &impl ToString, words: &str) {
    let message = error.to_string();
    assert!(message.contains(words), "no {words:?} in: {message}");
}
