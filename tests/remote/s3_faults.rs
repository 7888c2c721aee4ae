//! The S3 store behind a proxy that misbehaves.

use std::sync::Arc;
use std::time::Duration;

use seqbak::internal::{FileKind, Store, StoreErrorKind, StoreOptions};

use crate::conformance::{file, listing, noise};
use crate::proxy::{Fault, Proxy};
use crate::servers::{SECRET_KEY, free_address, fresh_bucket, s3_options, s3_server};
use crate::{assert_says, impatient, open, warnings};

fn proxied() -> (Proxy, Arc<dyn Store>) {
    let proxy = Proxy::start(s3_server());
    let store = open(&fresh_bucket(), &s3_options(proxy.address));
    store.create().unwrap();
    proxy.take_log();
    (proxy, store)
}

/// Spoils one request of each operation.
fn outlasts(fault: Fault) {
    let proxy = Proxy::start(s3_server());
    let mut options = impatient(s3_options(proxy.address));
    let warned = warnings(&mut options);
    let store = open(&fresh_bucket(), &options);
    store.create().unwrap();
    let data = noise(1, 6 << 20);
    let spoil = |method| proxy.spoil_next(method, fault.clone());

    spoil("PUT");
    store.put(FileKind::Top, "config", "config".into()).unwrap();
    spoil("PUT");
    store.put(FileKind::Pack, "abcd", data.clone()).unwrap();
    spoil("GET");
    assert!(store.get(FileKind::Pack, "abcd", 5, 1 << 20).unwrap() == data[5..][..1 << 20]);
    spoil("GET");
    assert_eq!(listing(&*store, FileKind::Pack), [file("abcd", data.len())]);
    spoil("DELETE");
    store.set_aside(FileKind::Pack, "abcd", "moved").unwrap();
    assert_eq!(listing(&*store, FileKind::Pack), []);
    assert!(store.get(FileKind::Damaged, "moved", 0, u64::MAX).unwrap() == data);
    // An answer with no body cannot be spoiled halfway.
    let spoiled = if matches!(fault, Fault::CutAnswer | Fault::StallAnswer) { 2 } else { 5 };
    assert!(warned.lock().unwrap().len() >= spoiled, "{warned:?}");
}

#[test]
fn outlasts_dropped_requests() {
    outlasts(Fault::Drop);
}

#[test]
fn outlasts_lost_answers() {
    outlasts(Fault::DropAnswer);
}

#[test]
fn outlasts_cut_answers() {
    outlasts(Fault::CutAnswer);
}

#[test]
fn outlasts_stalled_requests() {
    outlasts(Fault::Stall);
}

#[test]
fn outlasts_stalled_answers() {
    outlasts(Fault::StallAnswer);
}

#[test]
fn outlasts_a_busy_server() {
    outlasts(Fault::error(503, "SlowDown"));
}

#[test]
fn a_slow_upload_is_not_a_stall() {
    let proxy = Proxy::start(s3_server());
    proxy.set_rule(|_| Fault::SlowUpload(Duration::from_millis(35)));
    let stall_timeout = Some(Duration::from_secs(2));
    let retry_for = Some(Duration::ZERO);
    let options = StoreOptions { stall_timeout, retry_for, ..s3_options(proxy.address) };
    open(&fresh_bucket(), &options).put(FileKind::Pack, "abcd", noise(1, 16 << 20)).unwrap();
    assert_eq!(proxy.take_log().len(), 1);
}

#[test]
fn a_lasting_fault_is_a_clear_error() {
    let proxy = Proxy::start(s3_server());
    let retry_for = Some(Duration::from_millis(300));
    let options = StoreOptions { retry_for, ..impatient(s3_options(proxy.address)) };
    let store = open(&fresh_bucket(), &options);
    for (fault, words) in
        [(Fault::error(503, "SlowDown"), "503"), (Fault::Stall, "stalled"), (Fault::Drop, "lost")]
    {
        proxy.set_rule(move |_| fault.clone());
        let error = store.put(FileKind::Pack, "abcd", noise(0, 100)).unwrap_err();
        assert_eq!(error.kind, StoreErrorKind::Transient);
        assert_says(&error, words);
    }
}

#[test]
fn an_endpoint_that_never_answered_gets_few_tries() {
    let address = free_address();
    let mut options = s3_options(address);
    let warned = warnings(&mut options);
    let error = open("s3://bucket", &options).create().unwrap_err();
    assert_says(&error, &format!("no connection to {address}"));
    assert!(warned.lock().unwrap().len() <= 6);

    let proxy = Proxy::start(s3_server());
    proxy.set_rule(|_| Fault::Stall);
    let error = open("s3://bucket", &s3_options(proxy.address)).create().unwrap_err();
    assert_says(&error, "stalled for 8s");
    assert_eq!(proxy.take_log().len(), 1);
}

#[test]
fn cancel_ends_a_stall_but_lets_a_lease_go() {
    let proxy = Proxy::start(s3_server());
    let options = s3_options(proxy.address);
    let store = open(&fresh_bucket(), &options);
    store.put(FileKind::Lock, "lease", "".into()).unwrap();
    let cancel = options.cancel.clone();
    proxy.set_rule(move |request| {
        cancel.request();
        if request.method == "DELETE" { Fault::error(404, "NoSuchKey") } else { Fault::Stall }
    });
    assert_eq!(store.list(FileKind::Pack).unwrap_err().kind, StoreErrorKind::Cancelled);
    store.delete(FileKind::Lock, "lease").unwrap();
    assert_eq!(proxy.take_log().last().unwrap().method, "DELETE");
}

#[test]
fn a_refusal_is_final_and_quotes_no_secret() {
    const SESSION_TOKEN: &str = "test-session-token";
    let proxy = Proxy::start(s3_server());
    let mut options = s3_options(proxy.address);
    options.aws.push(("AWS_SESSION_TOKEN".into(), SESSION_TOKEN.into()));
    let store = open(&fresh_bucket(), &options);
    let body = format!(
        "<Error><Code>InvalidToken</Code><Message>{SESSION_TOKEN}\x1b[2J{SECRET_KEY}</Message>\
         <CanonicalRequest>{SESSION_TOKEN}</CanonicalRequest></Error>"
    );
    proxy.spoil_next("GET", Fault::Answer(403, body));
    let message = store.list(FileKind::Pack).unwrap_err().to_string();
    assert_says(&message, "InvalidToken");
    assert!([SESSION_TOKEN, SECRET_KEY, "\x1b"].iter().all(|text| !message.contains(text)));
    assert_eq!(proxy.take_log().len(), 1);

    proxy.spoil_next("PUT", Fault::error(507, "XMinioStorageFull"));
    assert_eq!(store.put(FileKind::Key, "a", "a".into()).unwrap_err().kind, StoreErrorKind::Full);
}

#[test]
fn a_server_without_conditional_put_still_keeps_its_config() {
    let (proxy, store) = proxied();
    proxy.set_rule(|request| match request.header("if-none-match") {
        Some(_) => Fault::error(501, "NotImplemented"),
        None => Fault::None,
    });
    store.put(FileKind::Top, "config", "first".into()).unwrap();
    let error = store.put(FileKind::Top, "config", "second".into()).unwrap_err();
    assert_eq!(error.kind, StoreErrorKind::Exists);
    assert_eq!(store.get(FileKind::Top, "config", 0, 100).unwrap(), b"first");
}

#[test]
fn a_retried_put_does_not_claim_the_config_of_another() {
    let (proxy, store) = proxied();
    store.put(FileKind::Top, "config", "theirs".into()).unwrap();
    for fault in [Fault::Drop, Fault::error(404, "NoSuchKey")] {
        proxy.spoil_next("GET", fault);
        let error = store.put(FileKind::Top, "config", "their".into()).unwrap_err();
        assert_eq!(error.kind, StoreErrorKind::Exists);
    }
}

#[test]
fn a_doubtful_answer_is_no_success() {
    let (proxy, store) = proxied();
    store.put(FileKind::Pack, "abcd", "data".into()).unwrap();
    let page = |inner| format!("<ListBucketResult>{inner}</ListBucketResult>");
    for body in [
        "<html></html>".to_owned(),
        page("<IsTruncated>true</IsTruncated>"),
        page("<NextContinuationToken>a+b=</NextContinuationToken>"),
    ] {
        proxy.set_rule(move |_| Fault::Answer(200, body.clone()));
        assert_says(&store.list(FileKind::Pack).unwrap_err(), "not a complete S3 listing");
    }
    proxy.spoil_next("GET", Fault::Answer(404, "no route".into()));
    assert_eq!(store.get(FileKind::Pack, "abcd", 0, 4).unwrap_err().kind, StoreErrorKind::Other);
    proxy.spoil_next("PUT", Fault::error(200, "AccessDenied"));
    assert_says(&store.set_aside(FileKind::Pack, "abcd", "moved").unwrap_err(), "AccessDenied");
    assert_eq!(listing(&*store, FileKind::Pack), [file("abcd", 4)]);
}
