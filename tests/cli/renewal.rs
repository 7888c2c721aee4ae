//! A base is renewed once its deltas have cost as much as a fresh one, and only where that gains.

use seqbak::internal::SplitMix;

use crate::support::*;

const SIZE: usize = 4 * MIB;
const ROW: usize = 256;
const NIGHTS: u64 = 12;

/// Gives each row a new first third.
fn replace_a_field(data: &mut [u8], seed: u64) {
    let mut random = SplitMix(seed);
    for row in data.chunks_mut(ROW) {
        row[..ROW / 3].copy_from_slice(&random.bytes(ROW / 3));
    }
}

/// Saves `data`, sees that it reads back, and returns by how much the repository has grown.
fn save(world: &World, command: &str, data: &[u8]) -> usize {
    let before = world.size_of("repo");
    world.write("src/db", data);
    world.sh(command);
    assert!(world.ok("dump latest /src/db").stdout == data);
    (world.size_of("repo") - before) as usize
}

#[test]
fn one_large_change_is_not_paid_for_again_every_night() {
    for command in [
        "$SEQBAK backup src",
        "$SEQBAK backup -r source src --deltas never && $SEQBAK copy --from-repo source",
    ] {
        let world = World::new();
        world.sh("$SEQBAK init --no-encryption && $SEQBAK init --no-encryption -r source");
        let mut data = noise(1, SIZE);
        save(&world, command, &data);
        replace_a_field(&mut data, 2);
        let first = save(&world, command, &data);
        assert!((SIZE / 3..SIZE / 2).contains(&first), "{first}");

        let night = |night| save(&world, command, &edited_all_over(&data, night));
        let later: Vec<usize> = (0..NIGHTS).map(night).collect();
        assert!(later.iter().sum::<usize>() < SIZE * 5 / 2, "{later:?}");
        assert!(later[later.len() - 1] < SIZE / 12, "{later:?}");

        world.ok("forget --keep-last 2 --prune --max-unused 0");
        world.ok("check --read-data");
        world.assert_restores("latest --no-cache", &world.manifest("src"));
    }
}

#[test]
fn a_field_that_changes_every_night_renews_nothing() {
    let world = World::new();
    let mut data = noise(1, SIZE);
    save(&world, "$SEQBAK backup src", &data);
    for night in 0..4 {
        replace_a_field(&mut data, 2 + night);
        let stored = save(&world, "$SEQBAK backup src", &data);
        assert!(stored < SIZE / 100 * 42, "night {night}: {stored}");
    }
}

#[test]
fn rot_in_the_deltas_of_the_last_version_costs_only_that_version() {
    let world = World::new();
    let mut data = noise(1, SIZE);
    save(&world, "$SEQBAK backup src", &data);
    replace_a_field(&mut data, 2);
    save(&world, "$SEQBAK backup src", &data);
    let deltas = &world.packs_of(seqbak::internal::PackKind::Delta)[0];
    flip(deltas, len(deltas) / 2);

    save(&world, "$SEQBAK backup src", &edited(&data, 3, 200));
    world.assert_restores("latest --no-cache", &world.manifest("src"));
}
