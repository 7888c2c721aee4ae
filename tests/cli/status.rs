//! `status` tells monitoring whether each job has a recent, complete snapshot.

use crate::support::*;

#[test]
fn each_host_and_set_of_paths_is_a_job() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.ok("status").says("no snapshots");
    world.run("status --max-age 36h").exits(1);

    world.write("src/file", noise(1, 100 * KIB));
    world.ok("backup src --host old --time 2020-01-01");
    world.ok("backup src --host old --time 2099-01-01");
    world.ok("backup src --host new");
    world.write("src/more", noise(2, 200 * KIB));
    world.ok("backup src --host new");
    world.ok("status").says("+200.0 KiB");
    let ran = world.run("--json status --max-age 36h").exits(1).says("host old");
    assert!(!ran.err.contains("host new"));
    let jobs = ran.json();
    assert_eq!((&jobs[0]["too_old"], &jobs[1]["too_old"]), (&false.into(), &true.into()));
    assert_eq!(number(&jobs[0]["added_stored_bytes"]) as usize / (10 * KIB), 20);
    assert_eq!(world.ok("status --max-age 36h --host new -q").out(), "");
}

#[test]
fn a_partial_snapshot_does_not_count() {
    let world = World::new();
    world.write("a/file", "a");
    world.write("b/file", "b");
    world.ok("backup a b --time 2020-01-01");
    world.remove("b");
    world.run("backup a b").exits(3);
    world.run("status --max-age 36h").exits(1).says("1 partial snapshot since");
}

#[test]
fn each_profile_is_a_job_in_its_own_repository() {
    let mut world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.unset("SEQBAK_REPOSITORY");
    let profile = |name, repository| {
        world.write(format!("{name}/file"), "content");
        format!("[profiles.{name}]\nrepository = '{repository}'\nsources = '{name}'\n")
    };
    let profiles = [profile("done", "one"), profile("lost", "two"), profile("never", "one")];
    world.write("config.toml", profiles.concat());
    world.ok("run done");
    world.ok("status -P done --max-age 1h");
    world.ok("status -P never").says("none");
    world.run("status -P never --max-age 1h").exits(1).says("no complete snapshot");
    world.run("status -P absent").exits(2);

    let jobs = world.run("--json status").exits(1).says("\"lost\"").json();
    assert!(jobs[0]["snapshot"].is_object() && jobs[1]["error"].is_string(), "{jobs}");
    assert!(jobs[2]["snapshot"].is_null() && jobs[2]["error"].is_null(), "{jobs}");
}
