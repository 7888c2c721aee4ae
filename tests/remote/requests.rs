//! The real binary behind a proxy: what it asks of S3, and how it fares when S3 misbehaves.

use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::commands::on_s3;
use crate::proxy::{Fault, Proxy, Request};
use crate::servers::s3_server;
use crate::support::*;

fn proxied() -> (World, Proxy) {
    let proxy = Proxy::start(s3_server());
    let world = on_s3(World::new(), proxy.address);
    world.ok("init --no-encryption");
    (world, proxy)
}

/// How many reads of packs there were since the last call, and their bytes.
fn pack_reads(proxy: &Proxy) -> (usize, usize) {
    let is_read = |request: &Request| {
        request.method == "GET" && request.path.split('?').next().unwrap().contains("/packs/")
    };
    let reads: Vec<Request> = proxy.take_log().into_iter().filter(is_read).collect();
    (reads.len(), reads.iter().map(|request| request.bytes_returned).sum())
}

#[test]
fn only_what_is_needed_is_fetched() {
    let (world, proxy) = proxied();
    let image = noise(1, 60 * MIB);
    world.write("src/image", &image);
    for n in 0..300 {
        world.write(format!("src/small/{n}"), noise(100 + n, 20 * KIB));
    }
    settle();
    world.ok("backup src");
    proxy.take_log();
    world.ok("backup src");
    world.ok("ls latest");
    assert_eq!(pack_reads(&proxy), (0, 0), "an unchanged backup with a warm cache reads no pack");

    for cache in ["cache", "cold"] {
        world.ok(&format!("restore latest -t one -i /src/small/150 --cache-dir {cache}"));
        assert_eq!(world.read("one/src/small/150"), noise(250, 20 * KIB));
        let (count, bytes) = pack_reads(&proxy);
        assert!(count >= 1 && bytes < 5 * MIB, "{cache}: {count} reads, {bytes} bytes");
    }

    let frames = number(&world.json("restore latest -t all")["frames_decoded"]) as usize;
    let (count, bytes) = pack_reads(&proxy);
    assert!(
        count < frames * 3 / 4 && bytes < 67 * MIB,
        "{count} reads of {frames} frames, {bytes} bytes"
    );
    assert_same(&world.manifest("all/src"), &world.manifest("src"));

    if requires_fuse() {
        let mount = Mounted::start(&world, "");
        let file = std::fs::File::open(world.path("mnt/latest/src/image")).unwrap();
        let mut part = [0; 4096];
        for at in [51 * MIB, 7 * MIB, 33 * MIB] {
            file.read_exact_at(&mut part, at as u64).unwrap();
            assert_eq!(part, image[at..][..4096]);
        }
        assert_eq!(pack_reads(&proxy).0, 3);
        mount.stop(Signal::INT).exits(130);
    }
}

#[test]
fn a_damaged_copy_in_the_cache_is_replaced() {
    let (world, _proxy) = proxied();
    world.write("src/file", "content");
    world.ok("backup src");
    let is_copy =
        |path: &std::path::PathBuf| path.iter().any(|name| name == "packs" || name == "snapshots");
    let copies: Vec<_> = world.files("cache").into_iter().filter(is_copy).collect();
    assert_eq!(copies.len(), 2);
    for path in copies.iter() {
        flip(path, 50);
    }
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_backup_outlasts_drops_stalls_and_503s() {
    let (world, proxy) = proxied();
    world.write("src/file", noise(1, 20 * MIB));
    let faults = [
        Fault::Drop,
        Fault::error(503, "SlowDown"),
        Fault::DropAnswer,
        Fault::Stall,
        Fault::CutAnswer,
    ];
    let mut count = 0;
    proxy.set_rule(move |_| {
        count += 1;
        if count % 3 == 0 { faults[count / 3 % faults.len()].clone() } else { Fault::None }
    });
    world.ok("backup src --stall-timeout 2s").says("trying again");
    world.ok("restore latest -t out --stall-timeout 2s");
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
    proxy.set_rule(|_| Fault::None);
    world.ok("check --read-data");
    assert_eq!(world.snapshot_ids().len(), 1);
}

#[test]
fn a_backup_that_cannot_upload_fails_clearly() {
    let (world, proxy) = proxied();
    world.write("src/file", noise(1, MIB));
    for (fault, cause) in [
        (Fault::error(503, "SlowDown"), "503"),
        (Fault::Stall, "stalled"),
        (Fault::Drop, "cannot write"),
    ] {
        proxy.set_rule(move |request| {
            if request.method == "PUT" && request.path.contains("/packs/") {
                fault.clone()
            } else {
                Fault::None
            }
        });
        world.run("backup src --stall-timeout 1s --retry-for 1s").exits(1).says(cause);
        assert!(world.snapshot_ids().is_empty());
    }
    proxy.set_rule(
        |request| if request.path.contains("/packs/") { Fault::Stall } else { Fault::None },
    );
    proxy.take_log();
    let stalled = world.start("backup src");
    wait_until("the upload", || {
        proxy.take_log().iter().any(|request| request.path.contains("/locks/"))
    });
    stalled.signal(Signal::TERM);
    stalled.finish().exits(130);
    proxy.set_rule(|_| Fault::None);
    world.ok("prune");
}

#[test]
fn bases_are_downloaded_only_where_that_pays() {
    let (world, proxy) = proxied();
    let mut data = noise(1, 24 * MIB);
    world.write("src/db", &data);
    world.ok("backup src");
    let back_up = |data: &[u8], flags: &str| {
        world.write("src/db", data);
        proxy.take_log();
        let saved = number(
            &world.json(&format!("backup src --base-cache 0 {flags}"))["bytes_saved_by_deltas"],
        );
        let (_, downloaded) = pack_reads(&proxy);
        assert!(world.ok("dump latest /src/db").stdout == data);
        (saved as usize, downloaded)
    };

    data = edited(&data, 1, 20);
    assert_eq!(back_up(&data, ""), (0, 0));
    data = edited(&data, 2, 20);
    let (saved, downloaded) = back_up(&data, "--deltas always");
    assert!(saved > 0 && downloaded > 4 * saved, "{saved} {downloaded}");

    data = edited(&data, 3, 1000);
    let (saved, downloaded) = back_up(&data, "");
    assert!(saved > 8 * MIB && downloaded <= 4 * saved, "{saved} {downloaded}");
    assert_eq!(back_up(&edited_all_over(&data, 4), "--deltas never"), (0, 0));

    // Data that only seems to replace the old is given up on after a few frames.
    let (saved, downloaded) = back_up(&noise(2, 24 * MIB), "");
    assert!(saved == 0 && downloaded < 7 * MIB, "{saved} {downloaded}");
}

#[test]
fn dense_changes_all_become_deltas_and_their_bases_come_once_in_few_requests() {
    let (world, proxy) = proxied();
    // It compresses to a quarter, and takes 32 frames.
    let mut data: Vec<u8> = noise(1, 64 * MIB).iter().map(|byte| byte & 3).collect();
    world.write("src/db", &data);
    let stored = number(&world.json("backup src")["bytes_stored"]) as usize;
    for night in 1..=2 {
        data = edited_all_over(&data, night);
        world.write("src/db", &data);
        proxy.take_log();
        let summary = world.json("backup src --base-cache 0");
        let (requests, downloaded) = pack_reads(&proxy);
        assert!(requests < 16, "{requests}");
        let told = number(&summary["bytes_downloaded"]) as usize;
        assert!(told.abs_diff(downloaded) < 64 * KIB, "{told} {downloaded}");
        assert!((stored * 9 / 10..stored * 11 / 10).contains(&downloaded), "{stored} {downloaded}");
        assert!(number(&summary["bytes_saved_by_deltas"]) as usize > 62 * MIB, "{summary}");
    }
    assert!(world.ok("dump latest /src/db").stdout == data);
}

#[test]
fn a_store_that_refuses_to_give_bases_costs_only_the_deltas() {
    let (world, proxy) = proxied();
    let old = noise(1, MIB);
    world.write("src/db", &old);
    world.ok("backup src");
    let new = edited_all_over(&old, 1);
    world.write("src/db", &new);
    proxy.set_rule(|request| {
        let is_pack = request.path.split('?').next().unwrap().contains("/packs/");
        if request.method == "GET" && is_pack {
            Fault::error(403, "InvalidObjectState")
        } else {
            Fault::None
        }
    });
    world.ok("backup src --deltas always").says("stores changed chunks whole");
    proxy.set_rule(|_| Fault::None);
    assert!(world.ok("dump latest /src/db").stdout == new);
}
