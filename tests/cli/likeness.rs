//! A lost position in a file's earlier version is found again, although no chunk is the same.

use seqbak::internal::PackKind;

use crate::support::*;

const SIZE: usize = 12 * MIB;

/// Backs up `data` with no chunk unchanged, sees that it reads back, and returns what that stored.
fn back_up_edited(world: &World, data: &[u8], night: u64) -> usize {
    let data = edited_all_over(data, night);
    world.write("src/db", &data);
    let summary = world.json("backup src");
    assert!(world.ok("dump latest /src/db").stdout == data);
    number(&summary["bytes_stored"]) as usize
}

#[test]
fn moved_inserted_and_deleted_parts_cost_little() {
    let old = noise(1, SIZE);
    let part = |from: usize, to: usize| &old[from * MIB..to * MIB];
    let inserted = noise(2, MIB / 2);
    for (what, new) in [
        ("the end moved to the start", [part(9, 12), part(0, 9)].concat()),
        ("the start moved to the end", [part(3, 12), part(0, 3)].concat()),
        ("reversed", [part(9, 12), part(6, 9), part(3, 6), part(0, 3)].concat()),
        ("an insertion", [part(0, 2), &inserted, part(2, 12)].concat()),
        ("a deletion", [part(0, 2), part(4, 12)].concat()),
    ] {
        // With two earlier nights, the version that is searched consists of deltas.
        for earlier_nights in 1..=2 {
            let world = World::new();
            for night in 0..earlier_nights {
                back_up_edited(&world, &old, night);
            }
            let stored = back_up_edited(&world, &new, 2);
            assert!(stored < SIZE / 8, "{what} after {earlier_nights}: {stored}");
            let next_night = back_up_edited(&world, &new, 3);
            assert!(next_night < SIZE / 20, "{what} after {earlier_nights}: {next_night}");
        }
    }
}

#[test]
fn copy_and_import_find_a_moved_part_too() {
    let old = noise(1, SIZE);
    let new = edited_all_over(&[&old[9 * MIB..], &old[..9 * MIB]].concat(), 1);
    for save in [
        "$SEQBAK backup -r source src --deltas never && $SEQBAK copy --from-repo source",
        "tar -c src | $SEQBAK import --from-tar -",
    ] {
        let world = World::new();
        world.sh("$SEQBAK init --no-encryption && $SEQBAK init --no-encryption -r source");
        for data in [&old, &new] {
            world.write("src/db", data);
            world.sh(save);
        }
        assert!(world.size_of("repo") < SIZE as u64 / 8 * 9, "{save}");
        assert!(world.ok("dump latest /src/db").stdout == new);
    }
}

#[test]
fn a_search_that_meets_rot_relies_on_none_of_it() {
    let world = World::new();
    let old = noise(1, 24 * MIB);
    back_up_edited(&world, &old, 0);
    for pack in world.packs_of(PackKind::Data) {
        flip(&pack, len(&pack) / 2);
    }
    back_up_edited(&world, &[&old[20 * MIB..], &old[..20 * MIB]].concat(), 1);
    world.assert_restores("latest --no-cache", &world.manifest("src"));
}

#[test]
fn appended_data_causes_no_search_of_what_has_matched() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    let old = noise(1, SIZE);
    world.write("src/log", &old);
    world.ok("backup src");
    world.write("src/log", [old, noise(2, SIZE)].concat());
    let read = world.pack_bytes_read("backup src --deltas always");
    assert!(read < 3 * MIB as u64, "{read}");
}

#[test]
fn a_file_that_is_wholly_new_has_only_a_part_of_its_earlier_version_read() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.write("src/dump.gz", noise(1, 256 * MIB));
    world.ok("backup src --compression off");
    world.write("src/dump.gz", noise(2, 256 * MIB));
    let read = world.pack_bytes_read("backup src --compression off --deltas always");
    assert!(read < 150 * MIB as u64, "{read}");
}

#[test]
fn a_short_new_stretch_does_not_cost_the_edited_chunks_after_it() {
    let world = World::new();
    let mut data = noise(1, SIZE);
    back_up_edited(&world, &data, 0);
    for (block, seed) in data.chunks_mut(MIB).zip(2..) {
        block[..128 * KIB].copy_from_slice(&noise(seed, 128 * KIB));
    }
    let stored = back_up_edited(&world, &data, 1);
    assert!(stored < SIZE / 8 + SIZE / 16, "{stored}");
}
