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

/// The bucket policy of the manual, for the users of the tests.
fn policy_from_the_guide(bucket: &Bucket) -> String {
    let guide = include_str!("../../docs/ransomware.md");
    let (_, rest) = guide.split_once("```json\n").unwrap();
    let (policy, _) = rest.split_once("```").unwrap();
    policy.replace("backups", &bucket.name).replace("web1", "guest").replace("admin", "owner")
}

#[test]
fn the_key_of_the_guide_backs_up_but_cannot_destroy() {
    let bucket = Bucket::with_object_lock();
    let mut world = world_on(&bucket);
    world.ok("parity 2%");
    bucket.set_policy(&policy_from_the_guide(&bucket));
    world.set("AWS_ACCESS_KEY_ID", "guest");
    for night in 0..2 {
        world.write("src/file", noise(night, MIB));
        assert_eq!(world.ok("backup src --quiet").err, "");
    }
    assert_eq!(lease_files(&bucket), 0);
    world.ok("check --read-data");
    for line in ["prune", "forget latest", "forget latest --without-lease"] {
        world.run(line).exits(1).says("the right to delete");
    }

    let owner = open(&bucket.url(), &s3_options(s3_server()));
    let files: Vec<String> = [FileKind::Pack, FileKind::Parity, FileKind::Snapshot]
        .into_iter()
        .flat_map(|kind| {
            owner.list(kind).unwrap().into_iter().map(move |file| kind.path(&file.name))
        })
        .collect();
    let pack = format!("/repo/{}", files[0]);
    let head = bucket.ask("owner", "HEAD", &pack, "");
    let version = head.lines().find_map(|line| line.strip_prefix("x-amz-version-id: ")).unwrap();
    let version = format!("{pack}?versionId={version}");
    let suspend = "<VersioningConfiguration><Status>Suspended</Status></VersioningConfiguration>";
    for (user, method, rest, body) in [
        ("guest", "DELETE", &pack[..], ""),
        ("guest", "DELETE", &version, ""),
        ("guest", "PUT", "/repo/config", "junk"),
        ("guest", "PUT", "/repo/copies/config", "junk"),
        ("guest", "PUT", "/repo/keys/new", "junk"),
        ("guest", "PUT", "/repo/append-only", "9999-01-01T00:00:00Z"),
        ("guest", "PUT", "/repo/locks/exclusive_1_0-0-1-1_0", ""),
        ("guest", "PUT", "?versioning", suspend),
        ("guest", "DELETE", "?policy", ""),
        ("guest", "DELETE", "?lifecycle", ""),
        ("owner", "DELETE", &version, ""),
    ] {
        let answer = bucket.ask(user, method, rest, body);
        assert!(answer.starts_with("HTTP/1.1 403"), "{user} {method} {rest}: {answer}");
    }

    // A backdated snapshot pushes nothing out, and the trusted key can prune beside the lock.
    world.ok("backup src --time 2020-01-01");
    world.set("AWS_ACCESS_KEY_ID", "owner");
    world
        .ok("forget --keep-last 1 --clock store")
        .says("removed 0")
        .says("not dated as it arrived");
    let oldest = world.snapshot_ids()[..2].join(" ");
    let pruned = world.json(&format!("forget {oldest} --prune"));
    assert!(number(&pruned["prune"]["bytes_freed"]) >= MIB as u64);

    // The key can write over all data, and the old versions bring it back.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let before_attack = Time { seconds: Time::now().seconds, nanoseconds: 0 };
    std::thread::sleep(std::time::Duration::from_secs(2));
    for file in &files {
        assert!(
            bucket
                .ask("guest", "PUT", &format!("/repo/{file}"), "junk")
                .starts_with("HTTP/1.1 200")
        );
    }
    world.run("check").exits(1);
    world.sh(&format!(
        "rclone copy --s3-version-at {before_attack} --s3-provider Ceph --s3-endpoint \
         $AWS_ENDPOINT_URL_S3 --s3-access-key-id owner --s3-secret-access-key \
         $AWS_SECRET_ACCESS_KEY :s3:{}/repo recovered",
        bucket.name
    ));
    world.ok("check --read-data -r recovered");
    world.assert_restores("latest -r recovered", &world.manifest("src"));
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

#[test]
fn a_key_that_may_not_delete_backs_up_beside_a_prune_whose_list_is_on_a_later_page() {
    let bucket = Bucket::new();
    let mut world = world_on(&bucket);
    bucket.let_guest_append();
    world.write("src/file", noise(1, MIB));
    world.ok("backup src");
    world.ok("forget latest");
    leave_old_lease(&bucket, "shared", 0);
    let mut prune = world.start("prune --retry-lock 5m");
    wait_until("the prune to wait", || {
        prune.errors_so_far().contains("waiting") || prune.has_ended()
    });
    for number in 0..1000 {
        bucket.put(&format!("repo/locks/a-stray-{number}"));
    }

    world.set("AWS_ACCESS_KEY_ID", "guest");
    assert_eq!(number(&world.json("backup src")["bytes_new"]), MIB as u64);
    let owner = open(&bucket.url(), &s3_options(s3_server()));
    for file in owner.list(FileKind::Lock).unwrap() {
        if file.name.contains("00000000000000aa") {
            owner.delete(FileKind::Lock, &file.name).unwrap();
        }
    }
    prune.finish().exits(0).says("freed");
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}
