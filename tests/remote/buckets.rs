//! The real binary on buckets whose owner has changed their settings.

use seqbak::internal::{FileKind, Time};

use crate::ceph::Bucket;
use crate::open;
use crate::servers::{aws_variables, s3_options, s3_server};
use crate::support::*;

/// A world with a new repository in `bucket`.
fn world_on(bucket: &Bucket) -> World {
    let mut world = World::new().with("SEQBAK_REPOSITORY", &bucket.url());
    for (name, value) in aws_variables(s3_server()) {
        world.set(&name, &value);
    }
    world.ok("init --no-encryption");
    world
}

#[test]
fn a_bucket_over_its_quota_is_pruned_without_a_lease() {
    let bucket = Bucket::new();
    let world = world_on(&bucket);
    world.write("src/file", noise(1, 6 * MIB));
    world.ok("backup src");
    world.write("src/file", noise(2, MIB));
    world.ok("backup src");

    bucket.set_quota(4 * MIB);
    for line in ["backup src", "forget --keep-last 1", "prune"] {
        world.run(line).exits(1).says("too full to take a lease").says("--without-lease");
    }
    let pruned = world.json("forget --keep-last 1 --prune --without-lease");
    assert!(number(&pruned["prune"]["bytes_freed"]) >= 6 * MIB as u64);

    world.write("src/new", noise(3, MIB));
    world.ok("backup src");
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}

fn lease_files(bucket: &Bucket) -> usize {
    open(&bucket.url(), &s3_options(s3_server())).list(FileKind::Lock).unwrap().len()
}

/// Leaves a lease of another machine, with a renewal.
fn leave_old_lease(bucket: &Bucket, access: &str, days_ago: i64) {
    let time = Time::now().seconds - days_ago * 86_400;
    let key = format!("repo/locks/{access}_{time}_00000000000000aa-00000000000000bb-1-1_00000000");
    bucket.put(&key);
    bucket.put(&format!("{key}.{}", time + 60));
}

#[test]
fn a_key_that_may_not_delete_backs_up_every_night() {
    let bucket = Bucket::new();
    let mut world = world_on(&bucket);
    bucket.let_guest_append();
    for days_ago in 1..=50 {
        leave_old_lease(&bucket, "shared", days_ago);
    }
    world.set("AWS_ACCESS_KEY_ID", "guest");
    for night in 0..3 {
        world.write("src/file", noise(night, MIB));
        assert_eq!(world.ok("backup src --quiet").err, "");
    }
    for line in ["prune", "forget --keep-last 1", "tag latest --add kept"] {
        world.run(line).exits(1).says("the right to delete").says("AccessDenied");
    }
    assert_eq!(world.snapshot_ids().len(), 3);
    assert_eq!(lease_files(&bucket), 103);

    world.set("AWS_ACCESS_KEY_ID", "owner");
    world.ok("forget --keep-last 1 --prune");
    assert_eq!(lease_files(&bucket), 0);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_key_that_may_not_delete_never_overtakes_a_prune_that_could_wake_up() {
    let bucket = Bucket::new();
    let mut world = world_on(&bucket);
    bucket.let_guest_append();
    world.write("src/file", "content");

    // A prune that has died on this machine is no obstacle.
    world.set("AWS_ACCESS_KEY_ID", "guest");
    world.ok("backup src");
    let owner = open(&bucket.url(), &s3_options(s3_server()));
    let own_lease = owner.list(FileKind::Lock).unwrap().remove(0).name;
    bucket.put(&format!("repo/locks/{}", own_lease.replace("shared", "exclusive")));
    world.ok("backup src");

    leave_old_lease(&bucket, "exclusive", 1);
    world.run("backup src").exits(11).says("seqbak unlock");
    world.set("AWS_ACCESS_KEY_ID", "owner");
    world.ok("unlock");
    world.set("AWS_ACCESS_KEY_ID", "guest");
    world.ok("backup src");
}

#[test]
fn stray_keys_are_ignored() {
    let bucket = Bucket::new();
    bucket.put("repo/");
    let world = world_on(&bucket);
    world.write("src/file", noise(1, MIB));
    let snapshot = world.backup("src");
    let id = "ab".repeat(32);
    let near_misses = [format!("{id}/"), format!("{id}%20"), format!("{snapshot}/")];
    let strays =
        ["", "/", "a//b", "%01", "%09", "a%0Ab/c", "%7F", "%3CKey%3E%26", "%EF%BF%BF", "a/"];
    for folder in ["", "keys/", "locks/", "snapshots/", "damaged/", "packs/", "packs/ab/"] {
        for stray in strays.into_iter().chain(near_misses.iter().map(String::as_str)) {
            bucket.put(&format!("repo/{folder}{stray}"));
        }
    }
    // More than a page that holds nothing else.
    for n in 0..1001 {
        bucket.put(&format!("repo/snapshots/%01{n}"));
    }
    assert_eq!(world.snapshot_ids(), [snapshot]);
    for line in
        ["backup src", "forget -l 1 --prune", "check --read-data", "repair", "stats", "unlock"]
    {
        assert_eq!(world.ok(&format!("{line} --quiet")).err, "", "{line}");
    }
    world.assert_restores("latest --cache-dir cold", &world.manifest("src"));
}
