//! A lost base, a lost table or a wrong delta: never wrong bytes, and nothing new relies on them.

use std::fs;

use seqbak::internal::{ChunkEntry, ChunkId, ChunkKind, Delta, FrameKey, PackKind, WriteOptions};

use crate::support::forger::{ForgedFrame, ForgedPiece, Forger};
use crate::support::*;

/// Three frames.
const SIZE: usize = 5 * MIB;

/// Two snapshots of `src`. Each chunk of the second's `db` is a delta.
fn with_deltas() -> (World, [String; 2]) {
    let world = World::new();
    world.write("src/db", noise(1, SIZE));
    let first = world.backup("src");
    world.write("src/db", edited_all_over(&noise(1, SIZE), 1));
    world.write("src/new", "content");
    settle();
    let second = world.backup("src");
    (world, [first, second])
}

#[test]
fn check_names_what_a_lost_base_affects_and_a_backup_heals_it() {
    for is_deleted in [true, false] {
        let (world, [first, second]) = with_deltas();
        world.ok(&format!("forget {first}"));
        let bases = &world.packs_of(PackKind::Data)[0];
        if is_deleted {
            fs::remove_file(bases).unwrap();
        } else {
            flip(bases, 3 * MIB as u64);
        }
        let report = world.run("--json check --read-data").exits(1).json();
        assert_eq!(report["affected"][0]["snapshot_id"], second);
        assert_eq!(number(&report["affected"][0]["count"]), 1);
        let path = &report["affected"][0]["paths"][0];
        assert_eq!(path["path"], "/src/db");
        assert!(path["reason"].as_str().unwrap().contains("base is lost"), "{path}");
        world.run("restore latest -t out").exits(1).says("base is lost");
        assert!(!world.has("out/src/db") && world.has("out/src/new"));
        if is_deleted {
            world.run("prune").exits(1).says("is not whole");
        }

        // The file has not changed, but it is read again, and stored whole.
        let healing = world.json("backup src");
        assert_eq!(number(&healing["bytes_new"]), SIZE as u64);
        assert_eq!(number(&healing["bytes_saved_by_deltas"]), 0);
        world.assert_restores(&second, &world.manifest("src"));
        world.ok("repair");
        world.remove("repo/damaged");
        world.ok("prune --max-unused 0");
        world.ok("check --read-data");
        world.assert_restores(&second, &world.manifest("src"));
    }
}

#[test]
fn a_base_that_cannot_be_read_is_no_error_of_the_backup() {
    for backup in ["backup src", "backup --stdin <src/db"] {
        let world = World::new();
        world.write("src/db", noise(1, SIZE));
        world.sh(&format!("$SEQBAK {backup}"));
        flip(&world.packs()[0], 3 * MIB as u64);
        let new = edited_all_over(&noise(1, SIZE), 1);
        world.write("src/db", &new);
        world.sh(&format!("$SEQBAK {backup}")).says("seqbak check");
        let path = if backup.contains("stdin") { "/stdin" } else { "/src/db" };
        assert!(world.ok(&format!("dump latest {path} --cache-dir other")).stdout == new);
        world.run("check").exits(1).says("1 of its 3 frames");
    }
}

#[test]
fn a_chunk_whose_base_does_not_match_its_id_is_stored_whole() {
    // The deltas of a small file are verified at once, and those of a large one by other threads.
    for size in [40 * KIB, SIZE] {
        for backup in ["backup src", "backup src --no-extra-verify", "backup --stdin <src/db"] {
            let world = World::new();
            world.ok("init --no-encryption");
            let old = noise(1, size);
            let mut forger = Forger::new(&world, 1);
            let mut pieces = Vec::new();
            for chunk in forger.repository.chunker().unwrap().chunks(&old) {
                pieces.push(ForgedPiece::whole(forger.data_id(chunk), edited_all_over(chunk, 2)));
            }
            forger.pack(PackKind::Data, &[ForgedFrame::of(pieces)]);
            world.write("src/db", &old);
            world.sh(&format!("$SEQBAK {backup}"));

            let new = edited_all_over(&old, 1);
            world.write("src/db", &new);
            let summary = world.sh(&format!("$SEQBAK --json {backup}")).says("seqbak check").json();
            assert_eq!(number(&summary["bytes_saved_by_deltas"]), 0, "{backup}");
            assert_eq!(world.packs_of(PackKind::Delta).len(), 0, "{backup}");
            let path = if backup.contains("stdin") { "/stdin" } else { "/src/db" };
            assert!(world.ok(&format!("dump latest {path} --cache-dir other")).stdout == new);
        }
    }
}

#[test]
fn a_stream_that_relied_on_the_damaged_frame_is_not_saved() {
    let world = World::new();
    let mut data = noise(1, SIZE);
    world.write("input", &data);
    world.sh("$SEQBAK backup --stdin <input");
    flip(&world.packs()[0], 100);
    data[MIB] ^= 1;
    world.write("input", &data);
    world.shell("$SEQBAK backup --stdin <input").exits(1).says("no snapshot was saved");
    world.sh("$SEQBAK backup --stdin <input");
    assert!(world.ok("dump latest /stdin").stdout == data);
}

#[test]
fn repair_saves_deltas_whose_pack_and_bases_have_both_lost_their_tables() {
    // Packs are mended in the order of their random names, so either may come first.
    for _ in 0..4 {
        let (world, [_, second]) = with_deltas();
        let packs = [PackKind::Data, PackKind::Delta].map(|kind| world.packs_of(kind).remove(0));
        for pack in packs {
            flip(&pack, len(&pack) - 100);
        }
        world.remove("cache");
        let predicted = world.json("repair --dry-run");
        let repaired = world.json("repair");
        assert_eq!(predicted["frames_saved"], repaired["frames_saved"]);
        assert_eq!(number(&repaired["frames_saved"]), 4);
        world.ok("check --read-data");
        world.assert_restores(&second, &world.manifest("src"));
        assert!(world.size_of("repo/packs") < SIZE as u64 / 20 * 21);
    }
}

#[test]
fn repair_keeps_deltas_whose_bases_may_come_back() {
    let (world, [_, second]) = with_deltas();
    let expected = world.manifest("src");
    flip(&world.packs_of(PackKind::Delta)[0], 0);
    fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
    world.run("repair").exits(1);
    world.write("src/db", noise(1, SIZE));
    world.ok("backup src");
    world.ok("check --read-data");
    world.assert_restores(&second, &expected);
}

/// Stores, under the id of `chunk`, a well-formed delta that gives other bytes.
fn forge_wrong_delta(world: &World, chunk: &[u8]) {
    let repository = world.open();
    let packs = repository.packs().unwrap();
    let pack = packs.iter().find(|pack| pack.kind == PackKind::Data).unwrap();
    let base: ChunkId =
        repository.copies_in(FrameKey { pack: pack.id, ordinal: 0 }).unwrap()[0].entry().id;
    let id = repository.chunk_id(ChunkKind::Data, chunk);
    let delta = Delta::encode(&vec![b'?'; chunk.len()], &[base], &[]);
    let entry = ChunkEntry { id, len: chunk.len() as u32 };
    repository
        .write(WriteOptions::default(), |writer| writer.add_delta(entry, &delta, &[base]))
        .unwrap();
}

#[test]
fn a_wrong_delta_gives_an_error_and_is_known_from_then_on() {
    for meeting in ["restore latest -t out", "dump latest /src/file", "check --read-data"] {
        let world = World::new();
        world.write("src/base", noise(1, 1000));
        world.ok("backup src");
        forge_wrong_delta(&world, b"the true content");
        world.write("src/file", "the true content");
        let id = world.backup("src");

        assert!(!world.run(meeting).exits(1).out().contains("???"));
        assert!(!world.has("out/src/file"));
        for _ in 0..2 {
            world.run("check").exits(1).says("a delta does not give its chunk").says("/src/file");
        }
        world.run("repair").exits(1).says("/src/file");
        world.ok("backup src");
        world.ok("check --read-data");
        world.assert_restores(&id, &world.manifest("src"));
    }
}

#[test]
fn prune_never_keeps_a_wrong_delta_in_the_place_of_a_right_one() {
    // Of two deltas that are alike, the one in the pack with the lower name is tried first.
    for _ in 0..6 {
        let world = World::new();
        let old = noise(1, 1000);
        world.write("src/file", &old);
        world.ok("backup src");
        let new = edited(&old, 1, 1);
        world.write("src/file", &new);
        assert!(number(&world.json("backup src")["bytes_saved_by_deltas"]) > 0);
        forge_wrong_delta(&world, &new);
        world.ok("prune --max-unused 0");
        assert!(world.ok("dump latest /src/file --cache-dir other").stdout == new);
    }
}

#[test]
fn repair_stores_whole_a_lost_base_that_has_come_back_as_a_delta() {
    let (world, [_, second]) = with_deltas();
    let expected = world.manifest("src");
    fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
    world.write("src/db", edited_all_over(&noise(1, SIZE), 2));
    world.ok("backup src");
    world.write("src/db", noise(1, SIZE));
    assert!(number(&world.json("backup src")["bytes_saved_by_deltas"]) > 0);

    world.run("check").exits(1).says("`seqbak repair` mends that");
    world.run(&format!("restore {second} -t out")).exits(1).says("`seqbak repair` mends that");
    let predicted = number(&world.json("repair -n")["bases_saved"]);
    assert!(predicted > 0);
    assert_eq!(number(&world.json("repair")["bases_saved"]), predicted);
    world.ok("prune --max-unused 0");
    world.ok("check --read-data");
    world.assert_restores(&second, &expected);
}

#[test]
fn repair_tells_of_deltas_that_have_neither_a_table_nor_their_bases() {
    let (world, _) = with_deltas();
    let deltas = &world.packs_of(PackKind::Delta)[0];
    fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
    flip(deltas, len(deltas) - 100);
    world.remove("cache");
    world.run("repair").exits(1).says("keep the file");
}
