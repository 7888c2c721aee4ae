//! The real binary on Ceph, behind a proxy that answers as other S3 services do.

use crate::ceph::Bucket;
use crate::commands::on_s3;
use crate::proxy::{Fault, Proxy, Request};
use crate::servers::s3_server;
use crate::support::*;

fn proxied() -> (World, Proxy) {
    let proxy = Proxy::start(s3_server());
    let world = on_s3(World::new(), proxy.address);
    world.write("src/file", noise(1, MIB));
    (world, proxy)
}

fn has_checksum(request: &Request) -> bool {
    request.header("x-amz-checksum-sha256").is_some()
}

/// Backs up to a new repository, and returns for each of the backup's uploads whether it had a checksum.
fn checksums_of_a_backup(world: &World, proxy: &Proxy) -> Vec<bool> {
    world.ok("init --no-encryption");
    proxy.take_log();
    assert_eq!(world.ok("backup src --quiet").err, "");
    let log = proxy.take_log();
    world.assert_restores("latest", &world.manifest("src"));
    log.iter().filter(|request| request.method == "PUT").map(has_checksum).collect()
}

#[test]
fn a_bucket_with_object_lock_gets_checksums_after_one_refusal() {
    let (world, proxy) = proxied();
    proxy.set_rule(|request| {
        if request.method == "PUT" && !has_checksum(request) {
            let message = "Content-MD5 OR x-amz-checksum- HTTP header is required";
            return Fault::explained(400, "InvalidRequest", message);
        }
        Fault::None
    });
    assert_eq!(checksums_of_a_backup(&world, &proxy), [false, true, true, true, true]);
}

#[test]
fn a_server_that_refuses_checksums_gets_none() {
    for (setting, expected) in [
        ("", &[false; 4][..]),
        ("when_required", &[false; 4]),
        ("when_supported", &[true, false, false, false, false]),
    ] {
        let (world, proxy) = proxied();
        let world = world.with("AWS_REQUEST_CHECKSUM_CALCULATION", setting);
        proxy.set_rule(|request| {
            if has_checksum(request) { Fault::error(400, "InvalidArgument") } else { Fault::None }
        });
        assert_eq!(checksums_of_a_backup(&world, &proxy), expected, "{setting:?}");
    }
}

#[test]
fn checksums_can_be_sent_from_the_start() {
    let (world, proxy) = proxied();
    let world = world.with("AWS_REQUEST_CHECKSUM_CALCULATION", "WHEN_SUPPORTED");
    assert_eq!(checksums_of_a_backup(&world, &proxy), [true; 4]);
}

#[test]
fn a_server_that_refuses_path_style_is_reached_by_virtual_host() {
    let (mut world, proxy) = proxied();
    world.set("AWS_ENDPOINT_URL_S3", &format!("http://localhost:{}", proxy.address.port()));
    for code in ["PathStyleDomainForbidden", "SecondLevelDomainForbidden"] {
        proxy.set_rule(move |request| {
            let names_bucket = request.header("host").unwrap().starts_with("test-");
            if names_bucket { Fault::None } else { Fault::error(403, code) }
        });
        world.run("init --no-encryption").exits(1).says("set AWS_S3_ADDRESSING_STYLE=virtual");
    }
    world.set("AWS_S3_ADDRESSING_STYLE", "virtual");
    world.ok("init --no-encryption");
    world.ok("backup src");
    world.ok("prune");

    // It is the same repository by its path.
    proxy.set_rule(|_| Fault::None);
    world.set("AWS_S3_ADDRESSING_STYLE", "path");
    world.assert_restores("latest --cache-dir cold", &world.manifest("src"));
}

#[test]
fn only_the_storage_cap_of_b2_is_a_full_store() {
    let (world, proxy) = proxied();
    world.ok("init --no-encryption");
    world.ok("backup src");
    for (message, is_full) in
        [("Transaction cap exceeded", false), ("Cannot upload files, storage cap exceeded", true)]
    {
        proxy.set_rule(move |request| {
            if request.method == "PUT" {
                return Fault::explained(403, "AccessDenied", message);
            }
            Fault::None
        });
        let refused = world.run("prune").exits(1).says(message);
        assert_eq!(refused.err.contains("too full to take a lease"), is_full, "{}", refused.err);
    }
    world.ok("forget latest --prune --without-lease");
}

#[test]
fn a_range_that_is_answered_with_200_gives_no_wrong_bytes() {
    let (mut world, proxy) = proxied();
    let bucket = Bucket::new();
    bucket.set_policy(&format!(
        r#"{{"Version": "2012-10-17", "Statement": [{{"Effect": "Allow", "Principal": "*",
            "Action": "s3:GetObject", "Resource": "arn:aws:s3:::{}/*"}}]}}"#,
        bucket.name
    ));
    world.set("SEQBAK_REPOSITORY", &bucket.url());
    world.write("src/large", noise(2, 5 * MIB));
    world.ok("init --no-encryption");
    world.ok("backup src");
    let faults: [fn(&str) -> Fault; 4] = [
        |_| Fault::IgnoreRange(None),
        |_| Fault::HideRange,
        |wanted| Fault::IgnoreRange(Some(format!("bytes {wanted}/99999999"))),
        |_| Fault::IgnoreRange(Some(format!("bytes 0-{0}/{0}", u64::MAX))),
    ];
    for fault in faults {
        proxy.set_rule(move |request| match request.header("range") {
            Some(range) => fault(range.trim_start_matches("bytes=")),
            None => Fault::None,
        });
        world.ok("check --read-data --no-cache").says("ignores ranges");
        world.assert_restores("latest --no-cache", &world.manifest("src"));
    }
}

#[test]
fn a_pack_in_cold_storage_is_explained_and_is_no_damage() {
    let (world, proxy) = proxied();
    world.ok("init --no-encryption");
    world.ok("backup src");
    proxy.set_rule(|request| {
        if request.method == "GET" && request.path.contains("/packs/") {
            return Fault::error(403, "InvalidObjectState");
        }
        Fault::None
    });
    for line in ["restore latest -t out", "check --read-data", "repair"] {
        world.run(line).exits(1).says("cold storage class");
    }
    proxy.set_rule(|_| Fault::None);
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}
