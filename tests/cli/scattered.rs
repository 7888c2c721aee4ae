//! A file may lie in more frames than memory holds, and in any order. Each is still read about once.

use seqbak::internal::SplitMix;

use crate::support::*;

const SIZE: usize = 112 * MIB;

/// A world whose `src/image` has been backed up, and then once more with its blocks shuffled. Since
/// then, a third of each block has changed.
fn shuffled() -> World {
    let world = World::new();
    let data = noise(1, SIZE);
    world.write("src/image", &data);
    world.ok("backup src --compression off");

    let mut blocks: Vec<&[u8]> = data.chunks(256 * KIB).collect();
    let mut random = SplitMix(2);
    for last in 1..blocks.len() {
        blocks.swap(last, random.below(last + 1));
    }
    let mut data = blocks.concat();
    world.write("src/image", &data);
    world.ok("backup src --compression off --deltas never");

    for (page, new) in data.chunks_mut(3000).zip(noise(3, SIZE / 3).chunks_exact(1000)) {
        page[..new.len()].copy_from_slice(new);
    }
    world.write("src/image", data);
    world
}

/// Asserts that a backup has stored little more than the third that has changed.
fn assert_has_deltas(world: &World, size_before: u64) {
    let stored = world.size_of("repo") - size_before;
    assert!(stored < SIZE as u64 / 10 * 4, "{stored}");
}

#[test]
fn every_command_reads_the_frames_of_a_shuffled_file_about_once() {
    if !requires_program(sftp_server()) {
        return;
    }
    // The scratch file of each command is in the cache.
    let world = shuffled().with("TMPDIR", "missing");
    let size_before = world.size_of("repo");
    let assert_reads_at_most = |tenths: u64, command: &str| {
        let limit = world.size_of("repo") * tenths / 10;
        let read = world.pack_bytes_read(command);
        assert!((SIZE as u64..limit).contains(&read), "{command}: {read} of {limit}");
    };
    assert_reads_at_most(11, "backup src --compression off --deltas always --base-cache 0");
    assert_has_deltas(&world, size_before);
    assert_reads_at_most(11, "restore latest -t out");
    assert_reads_at_most(11, "dump latest /src/image >dumped");
    world.sh("cmp src/image out/src/image && cmp src/image dumped");
    assert_reads_at_most(25, "check --read-data");
    assert_reads_at_most(25, "forget --keep-last 1 --prune --max-unused 0");
    world.sh("$SEQBAK dump latest /src/image | cmp - src/image");
}

#[test]
fn a_scratch_file_that_cannot_be_had_costs_only_time() {
    let world = shuffled();
    let size_before = world.size_of("repo");
    let without_folder = "TMPDIR=missing $SEQBAK --no-cache";
    world.sh(&format!("{without_folder} backup src --compression off"));
    assert_has_deltas(&world, size_before);
    world.sh(&format!("{without_folder} restore latest -t out && cmp src/image out/src/image"));

    // Here the writes begin to fail midway.
    let with_limit = "ulimit -f 10000; $SEQBAK";
    world.sh(&format!("{with_limit} dump latest /src/image | cmp - src/image"));
    world.sh(&format!("{with_limit} check --read-data"));
    assert_eq!(world.files("cache").iter().filter(|file| len(file) > 4 << 20).count(), 0);
}

#[test]
fn check_and_prune_read_the_bases_of_very_many_deltas_about_once() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption --min-size 512 --max-size 1024");
    let mut data = noise(1, 24 * MIB);
    for night in 0..4 {
        for (block, new) in data.chunks_mut(400).zip(noise(2 + night, MIB)) {
            block[0] = new;
        }
        world.write("src/image", &data);
        world.ok("backup src");
    }
    let chunks = number(&world.json("stats")["chunks"]);
    assert!(chunks > 130_000, "{chunks}");

    let size = world.size_of("repo");
    let checked = world.pack_bytes_read("check --read-data");
    assert!(checked < size * 25 / 10, "{checked} of {size}");
    // Nearly all of this repository is bases. They are read to rebase and to repack, and their heirs
    // are read back as chunks and as bases.
    let pruned = world.pack_bytes_read("forget --keep-last 2 --prune --max-unused 0");
    assert!(pruned < size * 35 / 10, "{pruned} of {size}");
    world.assert_restores("latest", &world.manifest("src"));
}
