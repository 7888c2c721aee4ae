//! The S3 store against a server that works.

use std::time::Duration;

use seqbak::internal::{FileKind, Location, StoreErrorKind};

use crate::ceph::temporary_credentials;
use crate::conformance::{self, file, listing, noise};
use crate::proxy::{Fault, Proxy};
use crate::servers::{fresh_bucket, s3_options, s3_server};
use crate::{assert_says, open};

#[test]
fn conforms() {
    conformance::run(&*open(&fresh_bucket(), &s3_options(s3_server())));
}

#[test]
fn conforms_by_virtual_host() {
    let mut options = s3_options(s3_server());
    let endpoint = format!("http://localhost:{}", s3_server().port());
    options.aws.push(("AWS_ENDPOINT_URL_S3".into(), endpoint));
    options.aws.push(("AWS_S3_ADDRESSING_STYLE".into(), "virtual".into()));
    conformance::run(&*open(&fresh_bucket(), &options));
}

#[test]
fn repositories_share_a_bucket_without_seeing_each_other() {
    let repo = fresh_bucket();
    let urls = [format!("{repo} 2/é+%"), format!("{repo}2"), repo.replace("/repo", ""), repo];
    let stores = urls.map(|url| open(&url, &s3_options(s3_server())));
    for (size, store) in stores.iter().enumerate() {
        store.create().unwrap();
        store.put(FileKind::Top, "config", noise(0, size)).unwrap();
        store.put(FileKind::Pack, "abcd", noise(0, size)).unwrap();
        store.set_aside(FileKind::Pack, "abcd", "moved").unwrap();
    }
    for (size, store) in stores.iter().enumerate() {
        assert_eq!(listing(&**store, FileKind::Damaged), [file("moved", size)]);
        assert!(listing(&**store, FileKind::Top).contains(&file("config", size)));
    }
}

#[test]
fn each_operation_is_one_request() {
    let proxy = Proxy::start(s3_server());
    proxy.set_rule(|_| Fault::Delay(Duration::from_millis(50)));
    let store = open(&fresh_bucket(), &s3_options(proxy.address));
    store.put(FileKind::Pack, "abcd", noise(0, 1 << 20)).unwrap();
    store.get(FileKind::Pack, "abcd", 1000, 5000).unwrap();
    store.list(FileKind::Pack).unwrap();
    store.delete(FileKind::Pack, "abcd").unwrap();
    let log = proxy.take_log();
    let methods: Vec<_> = log.iter().map(|request| &request.method).collect();
    assert_eq!(methods, ["PUT", "GET", "GET", "DELETE"]);
    assert!(log[1].path.ends_with("/repo/packs/ab/abcd"));
    assert_eq!(log[1].bytes_returned, 5000);
}

#[test]
fn the_server_checks_signatures_and_session_tokens() {
    let url = fresh_bucket();
    let put = |variables: &[(String, String)]| {
        let mut options = s3_options(s3_server());
        options.aws.extend_from_slice(variables);
        open(&url, &options).put(FileKind::Key, "a", "a".into())
    };
    let wrong_key = [("AWS_SECRET_ACCESS_KEY".into(), "wrong".into())];
    assert_says(&put(&wrong_key).unwrap_err(), "403");

    let mut temporary = temporary_credentials();
    put(&temporary).unwrap();
    temporary.retain(|(name, _)| name != "AWS_SESSION_TOKEN");
    assert_says(&put(&temporary).unwrap_err(), "403");
}

#[test]
fn a_missing_bucket_is_not_an_empty_repository() {
    let store = open("s3://no-such-bucket/repo", &s3_options(s3_server()));
    for error in [
        store.create().unwrap_err(),
        store.get(FileKind::Top, "config", 0, 10).unwrap_err(),
        store.list(FileKind::Pack).unwrap_err(),
        store.put(FileKind::Key, "a", "a".into()).unwrap_err(),
        store.delete(FileKind::Key, "a").unwrap_err(),
    ] {
        assert_eq!(error.kind, StoreErrorKind::Other);
        assert_says(&error, "s3://no-such-bucket/repo");
        assert_says(&error, "the bucket does not exist");
    }
}

#[test]
fn missing_credentials_fail_before_any_request() {
    let proxy = Proxy::start(s3_server());
    let mut options = s3_options(proxy.address);
    options.aws.retain(|(name, _)| name.starts_with("AWS_ENDPOINT_URL"));
    let opened = Location::parse("s3://bucket".as_ref()).unwrap().open(&options);
    assert_says(&opened.err().unwrap(), "AWS_ACCESS_KEY_ID");
    assert!(proxy.take_log().is_empty());
}
