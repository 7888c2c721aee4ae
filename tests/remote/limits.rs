//! Rate limits. Time is only ever asserted from below, so a slow machine passes.

use std::thread;
use std::time::{Duration, Instant};

use seqbak::internal::{FileKind, StoreErrorKind, StoreOptions};

use crate::conformance::noise;
use crate::servers::{fresh_bucket, s3_options, s3_server, sftp_options, sftp_url};
use crate::{open, warnings};

const RATE: usize = 200_000;
const NAMES: [&str; 2] = ["ab01", "cd02"];

/// Two threads share four seconds' worth of bytes, which is longer than the stall time-out.
fn obeys_limits(url: &str, mut options: StoreOptions) {
    options.limit_upload = Some(RATE as u64);
    options.limit_download = Some(RATE as u64);
    options.stall_timeout = Some(Duration::from_secs(3));
    let warned = warnings(&mut options);
    let store = &open(url, &options);
    let data = &noise(1, 2 * RATE);
    store.create().unwrap();

    let start = Instant::now();
    thread::scope(|scope| {
        let put =
            |name| scope.spawn(move || store.put(FileKind::Pack, name, data.clone()).unwrap());
        let packs = NAMES.map(put);
        thread::sleep(Duration::from_millis(200));
        store.put(FileKind::Lock, "lease", noise(2, 200)).unwrap();
        assert!(!packs.iter().all(|pack| pack.is_finished()), "the lease waited for the packs");
    });
    assert!(start.elapsed() > Duration::from_millis(3900));

    let start = Instant::now();
    thread::scope(|scope| {
        for name in NAMES {
            scope.spawn(move || {
                assert!(store.get(FileKind::Pack, name, 0, 1 << 30).unwrap() == *data)
            });
        }
    });
    assert!(start.elapsed() > Duration::from_millis(3900));
    assert!(warned.lock().unwrap().is_empty(), "{warned:?}");

    options.cancel.request();
    let error = store.put(FileKind::Pack, "ef03", noise(3, 30 * RATE)).unwrap_err();
    assert_eq!(error.kind, StoreErrorKind::Cancelled);
}

#[test]
fn local() {
    let folder = tempfile::tempdir().unwrap();
    let url = folder.path().to_str().unwrap();
    obeys_limits(url, StoreOptions::default());
    let limited = open(url, &StoreOptions { limit_upload: Some(1), ..StoreOptions::default() });
    assert_eq!(limited.local_path(), Some(folder.path()));
}

#[test]
fn s3() {
    obeys_limits(&fresh_bucket(), s3_options(s3_server()));
}

#[test]
fn sftp() {
    let folder = tempfile::tempdir().unwrap();
    obeys_limits(&sftp_url(folder.path()), sftp_options("exec $0"));
}
