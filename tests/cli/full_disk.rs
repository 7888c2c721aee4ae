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
fn a_full_target_ends_the_restore_and_leaves_no_part() {
    let world = World::new();
    let Some(_disk) = Mount::new(&world, "out", "tmpfs", "size=2m") else { return };
    world.write("src/data", noise(1, 5 * MIB));
    world.ok("backup src");
    world.write("out/src/data", "the good old file");
    world.run("restore latest -t out").exits(1).says("No space left");
    assert_eq!(
        (world.files("out").len(), world.read("out/src/data")),
        (1, b"the good old file".into())
    );
}
