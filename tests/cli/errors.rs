//! Bad requests get a clear error and the right exit code, and change nothing.

use crate::support::*;

fn backed_up(world: World) -> World {
    world.write("src/file", "content");
    world.ok("backup src");
    world
}

#[test]
fn a_wrong_or_missing_password() {
    let mut world = backed_up(World::encrypted());
    let before = world.manifest("repo");
    world.set("SEQBAK_PASSWORD", "wrong");
    for line in ["backup src", "restore latest -t out", "prune"] {
        world.run(line).exits(12).says("wrong password");
    }
    assert_eq!(number(&world.run("--json stats").exits(12).json()["exit_code"]), 12);
    world.unset("SEQBAK_PASSWORD");
    world.run("snapshots").exits(12).says("no password was given");
    world.run("snapshots -p nowhere").exits(12).says("nowhere");
    world
        .run("snapshots --password-command 'echo correct horse; false'")
        .exits(12)
        .says("password command failed");
    world.ok("snapshots --password-command 'echo correct horse'");
    assert_same(&world.manifest("repo"), &before);
    assert!(!world.has("out"));
}

#[test]
fn a_password_is_refused_by_a_plain_repository() {
    backed_up(World::new())
        .with("SEQBAK_PASSWORD", PASSWORD)
        .run("backup src")
        .exits(12)
        .says("is not encrypted");
}

#[test]
fn nothing_is_created_without_a_clear_choice_of_encryption() {
    let world = World::new();
    world.write("src/file", "content");
    world.run("init").exits(12).says("--no-encryption");
    let world = world.with("SEQBAK_PASSWORD", "");
    world.run("backup src").exits(12).says("empty");
    let world = world.with("SEQBAK_PASSWORD", PASSWORD);
    world.run("init --no-encryption").exits(2);
    assert!(!world.has("repo"));
}

#[test]
fn no_repository_and_other_folders() {
    let world = World::new();
    world.write("src/file", "content");
    world.write("app/config", "colour = blue");
    let before = world.manifest("");
    world.run("snapshots").exits(10).says("there is no repository");
    for folder in ["src", "app", "src/file"] {
        world.run(&format!("backup src -r {folder}")).exits(10).says("not a seqbak repository");
        world.run(&format!("init --no-encryption -r {folder}")).exits(1).says("holds other files");
    }
    world.run("backup src -r unmounted/repo").exits(10).says("parent folder is missing");
    world.run("backup nowhere").exits(1).says("nowhere");
    world.run("backup ''").exits(1).says("empty");
    world.run("snapshots -r s3:host/bucket").exits(2).says("s3://");
    assert_same(&world.manifest(""), &before);
}

#[test]
fn a_repository_that_has_vanished_is_not_created_again() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src").says("unencrypted");
    world.run("init --no-encryption").exits(1).says("already");
    world.remove("repo");
    world.run("backup src").exits(10).says("there was one before");
    world.sh("mkdir repo");
    world.run("backup src -r ./repo/").exits(10);
    world.ok("init --no-encryption");
    world.ok("backup src");
}

#[test]
fn a_newer_format_is_refused_by_name() {
    let world = backed_up(World::new());
    let mut config = world.read("repo/config");
    config[8] = 4;
    world.write("repo/config", config);
    let before = world.manifest("repo");
    for line in ["backup src", "prune", "repair", "snapshots"] {
        world.run(line).exits(1).says("format version 4").says("upgrade");
    }
    assert_same(&world.manifest("repo"), &before);
}

#[test]
fn a_changed_config_is_noticed_even_with_a_good_checksum() {
    let world = backed_up(World::encrypted());
    let mut config = world.read("repo/config");
    let end = config.len() - 32;
    // From format 2 to format 1.
    config[8] = 1;
    let sum = seqbak::internal::content_name(&config[..end]);
    config[end..].copy_from_slice(&sum);
    world.write("repo/config", config);
    world.run("backup src").exits(1).says("without the key");
}

#[test]
fn unknown_snapshots_and_paths() {
    let world = backed_up(World::new());
    world.run("restore 0123456789 -t out").exits(1).says("no snapshot \"0123456789\"");
    world.run("restore '' -t out").exits(1);
    world.run("restore latest --host elsewhere -t out").exits(1).says("no snapshot matches");
    world.run("restore latest:src/nope -t out").exits(1).says("src/nope");
    world.run("restore latest -i nope -t out").exits(1).says("--include");
    world.run("stats zz").exits(1);
    assert!(!world.has("out"));
}

#[test]
fn impossible_parameters() {
    let world = World::new();
    for (flags, cause) in [
        ("--min-size 64K", "above the maximum"),
        ("--seq-length 0", "sequence length"),
        ("--max-size 1G", "16 MiB"),
        ("--skip-trigger 0", "skip trigger"),
        ("--chunk-size 5K", "presets are"),
        ("--min-size 4Q", "unknown unit"),
        ("--kernel altivec", "unknown kernel"),
        ("--threads 0", "from 1"),
    ] {
        world.run(&format!("init --no-encryption {flags}")).exits(2).says(cause);
    }
    assert!(!world.has("repo"));
}
