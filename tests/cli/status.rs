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

#[test]
fn each_thing_that_is_asked_about_needs_a_recent_snapshot() {
    let world = World::new();
    world.write("src/file", "content");
    world.write("config.toml", "[profiles.files]\nsources = 'src'\n[profiles.tagged]\ntags = 'db'");
    world.ok("backup src --host one --tag weekly --time 2020-01-01");
    world.ok("backup src --host one --tag daily");
    world.ok("backup src --host two --tag daily");
    world.ok("status --max-age 1h --host one --host two --tag daily");
    assert_eq!(world.json("status --host one --host lost").as_array().unwrap().len(), 1);

    for (flags, complaint) in [
        ("--host one --host lost", "host lost: there is no complete snapshot"),
        ("--tag daily --tag lost", "tags [lost]: there is no complete snapshot"),
        ("--tag daily --tag weekly", "tags [weekly]: the last complete snapshot is"),
        ("--path src --path lost", "there is no complete snapshot"),
        ("--config config.toml -P files --host one --host lost", "host lost: there is no"),
        ("--config config.toml -P files --group-by host", "profile \"files\": there is no"),
        ("--config config.toml -P tagged", "profile \"tagged\": there is no"),
    ] {
        let ran = world.run(&format!("status -q --max-age 1h {flags}")).exits(1).says(complaint);
        assert_eq!(ran.err.lines().count(), 1, "{flags}: {}", ran.err);
    }
}

#[test]
fn the_repository_in_the_variable_does_not_vouch_for_a_profile_with_another() {
    let world = World::new();
    let source = world.write("src/file", "content");
    world.ok("init --no-encryption -r offsite");
    world.ok(&format!("backup {}", source.display()));
    let profile = |name: &str| {
        let repository = world.path(name);
        format!("[profiles.{name}]\nrepository = {repository:?}\nsources = [{source:?}]\n")
    };
    world.write("config.toml", profile("repo") + &profile("offsite"));
    world.run("status --config config.toml --max-age 1h").exits(1).says("would take the place");
}
