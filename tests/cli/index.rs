//! The index is derived: whatever happens to it, nothing is lost and nobody is asked.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use crate::support::*;

fn index(world: &World) -> PathBuf {
    world.files("cache").into_iter().find(|path| path.ends_with("index.sqlite")).unwrap()
}

fn backed_up() -> World {
    let world = World::new();
    world.write("src/file", noise(1, 2 * MIB));
    world.ok("init --no-encryption --chunk-size 4K");
    world.ok("backup src");
    world
}

fn assert_works(world: &World) {
    assert_eq!(number(&world.json("backup src --force")["bytes_new"]), 0);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_lost_or_wrecked_index_is_rebuilt() {
    let world = backed_up();
    assert_eq!(index(&world).parent().unwrap().metadata().unwrap().mode() & 0o077, 0);
    world.remove("cache");
    assert_works(&world);
    for wreck in
        [Vec::new(), noise(2, 100 * KIB), fs::read(index(&world)).unwrap()[..20_000].to_vec()]
    {
        fs::write(index(&world), wreck).unwrap();
        assert_works(&world);
    }
    for statement in [
        "DELETE FROM frames",
        "DELETE FROM blocks",
        "DELETE FROM runs",
        "DELETE FROM packs",
        "DROP TABLE whole",
        "UPDATE frames SET data = zeroblob(length(data))",
        "PRAGMA user_version = 99",
    ] {
        rusqlite::Connection::open(index(&world)).unwrap().execute_batch(statement).unwrap();
        assert_works(&world);
    }
}

#[test]
fn a_flipped_bit_anywhere_in_the_index_gives_no_wrong_answer() {
    let world = backed_up();
    let good = fs::read(index(&world)).unwrap();
    let expected = world.manifest("src");
    let used: Vec<usize> = (0..good.len()).filter(|&at| good[at] != 0).collect();
    for &at in used.iter().step_by(used.len() / 40) {
        fs::write(index(&world), &good).unwrap();
        flip(&index(&world), at as u64);
        world.ok("prune --max-unused 0");
        world.assert_restores("latest", &expected);
    }
}

#[test]
fn a_repository_that_was_rolled_back_is_noticed() {
    let world = backed_up();
    world.sh("cp -a repo older");
    world.write("src/later", noise(3, MIB));
    settle();
    world.ok("backup src");
    world.sh("cp repo/snapshots/* older/snapshots/ && rm -r repo && mv older repo");
    assert_eq!(number(&world.json("backup src")["bytes_new"]), MIB as u64);
    world.ok("check --read-data");
}

#[test]
fn hosts_with_their_own_caches_share_chunks() {
    let world = backed_up();
    world.write("src/later", noise(3, MIB));
    assert_eq!(
        number(&world.json("backup src --host b --cache-dir other")["bytes_new"]),
        MIB as u64
    );
    assert_works(&world);
}

#[test]
fn a_cache_that_cannot_be_written_is_done_without() {
    assert_works(&backed_up().with("SEQBAK_CACHE_DIR", "/proc/no/such/folder"));
}

#[test]
fn many_packs_and_merged_runs_find_every_chunk() {
    let world = World::new();
    world.ok("init --no-encryption --min-size 16 --max-size 64 --seq-length 3");
    for n in 0..8 {
        world.write(format!("src/{n}"), noise(n, MIB));
        world.ok("backup src");
    }
    assert!(number(&world.json("stats")["chunks"]) > 220_000);
    assert_works(&world);
    world.sh("rm src/[0-5] && $SEQBAK backup src && $SEQBAK forget -l 1 --prune");
    assert_works(&world);
}
