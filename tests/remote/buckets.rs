//! The real binary on buckets whose owner has changed their settings.

use crate::ceph::Bucket;
use crate::servers::{aws_variables, s3_server};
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
