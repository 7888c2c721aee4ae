//! Damage to a file that is unpacked in some snapshots, and stored as it is in others.

use seqbak::internal::PackKind;

use crate::support::*;

const UNPACK: &str = "--unpack '*.gz'";

fn with_dump() -> World {
    let world = World::new();
    world.ok("init --no-encryption --format 3");
    world.write("src/db.gz", gzip(&prose(1, 200 * KIB), "-6"));
    settle();
    world
}

fn lose_packs(world: &World, kind: PackKind) {
    for pack in world.packs_of(kind) {
        std::fs::remove_file(pack).unwrap();
    }
    world.run("repair").exits(1);
}

#[test]
fn the_usual_backup_heals_a_file_that_it_would_now_store_the_other_way() {
    for (first_flags, later_flags) in [("", UNPACK), (UNPACK, "")] {
        let world = with_dump();
        let first = world.backup(&format!("src {first_flags}"));
        world.backup(&format!("src {later_flags}"));
        lose_packs(&world, PackKind::Data);

        world.backup(&format!("src {later_flags}"));
        world.ok("check --read-data");
        world.assert_restores(&first, &world.manifest("src"));
    }
}

#[test]
fn diff_and_find_go_on_past_two_versions_that_cannot_be_compared() {
    let world = with_dump();
    let first = world.backup("src");
    lose_packs(&world, PackKind::Data);
    world.write("src/later", "content");
    world.backup(&format!("src {UNPACK} --force"));

    for command in [&format!("diff {first} latest"), "find '/src/*'"] {
        world.ok(command).says("two versions of db.gz count as different").says("/src/later");
    }
}

#[test]
fn a_copy_that_cannot_heal_lost_folders_names_the_snapshot_to_forget() {
    let world = with_dump();
    world.ok("backup src -r source");
    world.ok("copy --from-repo source");
    let damaged = world.snapshot_ids().remove(0);
    lose_packs(&world, PackKind::Tree);

    let advice = format!("forget {}", &damaged[..8]);
    world.ok(&format!("copy --from-repo source {UNPACK}")).says(&advice);
    world.ok(&advice);
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_file_that_is_healed_is_not_said_to_be_stored_anew_for_its_compression() {
    let world = World::new();
    world.write("src/db.gz", gzip(&noise(1, 5 * MIB), "-1"));
    settle();
    world.ok("backup src");
    lose_packs(&world, PackKind::Data);

    let summary = world.json("backup src");
    assert!(number(&summary["bytes_new"]) > 5 * MIB as u64);
    assert_eq!(summary["stored_anew"], serde_json::json!([]));
}

#[test]
fn the_old_version_of_an_unpacked_file_heals_it_as_a_stream() {
    let world = with_dump();
    world.write("src/plain", noise(1, 5 * MIB));
    world.sh("tar -cf old.tar -C src plain db.gz");
    assert_eq!(world.json("backup old.tar --unpack '*'")["files_unpacked"], 1);
    lose_packs(&world, PackKind::Data);

    world.sh("$SEQBAK backup --stdin --unpack '*' <old.tar");
    world.ok("check --read-data");
}
