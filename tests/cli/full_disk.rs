use crate::support::*;

#[test]
fn a_disk_that_fills_ends_the_backup_without_a_snapshot() {
    let world = World::new().with("SEQBAK_REPOSITORY", "disk/repo");
    let Some(_disk) = Mount::new(&world, "disk", "tmpfs", "size=48m") else { return };
    world.write("disk/ballast", vec![1; 25 * MIB]);
    world.write("src/data", noise(1, 40 * MIB));
    world.run("backup src").exits(1).says("No space left");
    assert!(world.snapshot_ids().is_empty());
    world.remove("disk/ballast");
    world.ok("backup src");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn with_no_free_byte_restore_forget_and_prune_work() {
    // The cache is on the same disk.
    let world =
        World::new().with("SEQBAK_REPOSITORY", "disk/repo").with("SEQBAK_CACHE_DIR", "disk/cache");
    let Some(disk) = Mount::new(&world, "disk", "tmpfs", "size=32m") else { return };
    world.write("src/stays", noise(1, 3 * MIB));
    world.write("src/goes", noise(2, 3 * MIB));
    let first = world.backup("src");
    world.write("src/goes", noise(3, 5 * MIB));
    let second = world.backup("src");
    world.remove("src/goes");
    world.ok("backup src");

    // Only a part of a pack is unused, and there is no room to copy the rest.
    disk.fill();
    world.assert_restores("latest", &world.manifest("src"));
    world.ok(&format!("forget {first}"));
    disk.fill();
    world.ok("prune --max-unused 1%").says("disk is full");
    let pruned =
        world.run("prune --max-unused 0 --json").exits(1).says("forgotten content may stay");
    assert!(number(&pruned.json()["packs_without_room"]) > 0);

    // A whole pack is unused, which makes room for the rest.
    disk.fill();
    world.ok(&format!("forget {second}"));
    disk.fill();
    assert_eq!(number(&world.json("prune --max-unused 0")["packs_without_room"]), 0);
    assert!(world.size_of("disk/repo") < 4 * MIB as u64);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_file_that_does_not_fit_leaves_no_part_and_stops_no_other() {
    let world = World::new();
    let Some(_disk) = Mount::new(&world, "out", "tmpfs", "size=4m") else { return };
    let too_large = ["a-large", "m-large"];
    for (seed, name) in too_large.iter().enumerate() {
        world.write(format!("src/{name}"), noise(seed as u64, 17 * MIB));
    }
    for number in 0..60 {
        world.write(format!("src/{}{number}", ["b", "z"][number % 2]), prose(1, 30 * KIB + number));
    }
    world.sh("ln src/b0 src/link");
    world.ok("backup src");
    let holes = "--in-place --sparse";
    for flags in ["--threads 1", "--threads 4", "--overwrite if-changed", "--in-place", holes] {
        world.remove("out/src");
        world.write("out/src/a-large", "the good old file");
        if flags == holes {
            world.sh("truncate -s 17M out/src/a-large");
        }
        let ran = world.run(&format!("restore latest -t out --json {flags}")).exits(1);
        assert!(!ran.err.contains("--in-place"), "it would not help: {}", ran.err);
        let ran = ran.says("/src/a-large: No space left").says("/src/m-large: No space left");
        assert_eq!(number(&ran.json()["errors"]), 2, "{flags}");
        if flags.contains("--in-place") {
            ran.says("/src/a-large may now be a mix");
        } else {
            assert_eq!(number(&ran.json()["files_restored"]), 61, "{flags}");
            assert_eq!(world.read("out/src/a-large"), b"the good old file");
        }
        world.sh("diff -r -x '*-large' src out/src");
        assert_eq!(world.files("out").len(), 62, "{flags}");
    }
}

#[test]
fn a_target_that_is_full_for_all_ends_the_restore() {
    let world = World::new();
    let Some(disk) = Mount::new(&world, "out", "tmpfs", "size=1m") else { return };
    for number in 0..150 {
        world.write(format!("src/{number}"), number.to_string());
    }
    world.ok("backup src");
    disk.fill();
    let ran = world.run("restore latest -t out").exits(1);
    assert_eq!(ran.err.matches("No space left").count(), 101, "{}", ran.err);
    assert!(world.files("out/src").is_empty());
}
