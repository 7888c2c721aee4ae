//! Prune keeps the bases that deltas need, and can make forgotten ones go.

use std::path::PathBuf;

use seqbak::internal::PackKind;

use crate::support::*;

const SIZE: usize = 3 * MIB;
const SECRET: &[u8] = b"the password is swordfish, and nobody must know";

fn holds(world: &World, text: &[u8]) -> bool {
    let has_text = |bytes: Vec<u8>| bytes.windows(text.len()).any(|window| window == text);
    world.files("repo").iter().any(|file| has_text(world.read(file)))
}

/// A snapshot with a secret, which is forgotten, and six without it, with what they hold.
fn with_forgotten_secret() -> (World, Vec<(String, Manifest)>) {
    let world = World::new();
    let mut data = noise(1, SIZE);
    world.write("src/db", [&data[..MIB], SECRET, &data[MIB..]].concat());
    let first = world.backup("src");
    let mut versions = Vec::new();
    for night in 0..6 {
        data = edited(&data, night, 100);
        world.write("src/db", edited_all_over(&data, night));
        versions.push((world.backup("src"), world.manifest("src")));
    }
    world.ok(&format!("forget {first}"));
    (world, versions)
}

#[test]
fn an_ordinary_prune_keeps_forgotten_bases_and_max_unused_0_drops_them() {
    let (world, versions) = with_forgotten_secret();
    world.ok("prune").says("of forgotten content stays as the bases of deltas");
    assert!(holds(&world, SECRET));
    assert!(number(&world.json("prune")["forgotten_base_bytes"]) > SIZE as u64 * 9 / 10);

    let before = world.manifest("repo");
    assert_eq!(number(&world.json("prune --max-unused 0 -n")["forgotten_base_bytes"]), 0);
    assert_same(&world.manifest("repo"), &before);
    let pruned = world.json("prune --max-unused 0");
    assert_eq!((number(&pruned["forgotten_base_bytes"]), number(&pruned["unused_bytes"])), (0, 0));
    assert!(!holds(&world, SECRET));
    // One version is whole, and the other five are still deltas.
    assert!(world.size_of("repo") < SIZE as u64 * 3 / 2, "{}", world.size_of("repo"));
    world.ok("check --read-data");
    for (id, expected) in &versions {
        world.assert_restores(&format!("{id} --cache-dir other"), expected);
    }
    assert_eq!(number(&world.json("prune --max-unused 0")["packs_repacked"]), 0);
}

#[test]
fn an_ordinary_prune_rebases_where_that_is_smaller() {
    let world = World::new();
    let mut data = noise(1, SIZE);
    world.write("src/db", &data);
    world.ok("backup src");
    for (block, new) in data.chunks_mut(512).zip(noise(2, SIZE).chunks(128)) {
        block[..128].copy_from_slice(new);
    }
    world.write("src/db", &data);
    world.ok("backup src");
    world.ok("forget --keep-last 1 --prune --max-unused unlimited");
    assert!(world.size_of("repo") > SIZE as u64 * 5 / 4);

    let predicted = number(&world.json("prune -n")["stored_bytes"]);
    let stored = number(&world.json("prune")["stored_bytes"]);
    assert!(
        stored < SIZE as u64 * 21 / 20 && stored.abs_diff(predicted) < stored / 10,
        "{stored} {predicted}"
    );
    assert!(world.packs_of(PackKind::Delta).is_empty());
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn two_hosts_may_each_store_one_version_as_a_delta_of_the_other() {
    let one = noise(1, SIZE);
    let other = edited_all_over(&one, 1);
    for kept in 1..=4 {
        let world = World::new();
        world.ok("init --no-encryption");
        world.sh("cp -a repo twin");
        let mut versions = Vec::new();
        for (repository, data) in
            [("repo", &one), ("repo", &other), ("twin", &other), ("twin", &one)]
        {
            world.write("src/db", data);
            versions.push((world.backup(&format!("src -r {repository}")), world.manifest("src")));
        }
        world.sh("cp -a twin/packs twin/snapshots repo/");
        assert_eq!(world.packs_of(PackKind::Delta).len(), 2);

        world.ok(&format!("forget --keep-last {kept} --prune --max-unused 0"));
        world.ok("check --read-data");
        for (id, expected) in &versions[4 - kept..] {
            world.assert_restores(id, expected);
        }
    }
}

#[test]
fn a_delta_whose_base_was_pruned_does_not_count_as_stored() {
    let world = World::new();
    let old = noise(1, SIZE);
    let new = edited_all_over(&old, 1);
    world.write("src/db", &old);
    world.ok("backup src");
    world.write("src/db", &new);
    world.ok("backup src");
    // As after a prune that was killed between two deletions.
    world.ok(&format!("forget {}", world.snapshot_ids().join(" ")));
    std::fs::remove_file(&world.packs_of(PackKind::Data)[0]).unwrap();
    world.ok("check --read-data");
    assert_eq!(number(&world.json("backup src")["bytes_new"]), SIZE as u64);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_full_disk_stops_rebasing_and_loses_nothing() {
    let (world, versions) = with_forgotten_secret();
    world.sh("mv repo roomy");
    let Some(_disk) = Mount::new(&world, "repo", "tmpfs", "size=5M") else { return };
    world.sh("cp -a roomy/. repo");
    world.run("prune --max-unused 0").exits(1).says("is full").says("forgotten content stays");
    world.ok("check --read-data");
    world.assert_restores(&versions[0].0, &versions[0].1);
}

/// Two hosts have at the same time stored the same new version, each as deltas of its own older one.
/// The older one of the first host, which has the secret, is forgotten. Returns the pack with that.
fn with_two_deltas_of_each_chunk(world: &World) -> PathBuf {
    let plain = noise(1, MIB);
    world.write("src/db", [&plain[..KIB], SECRET, &plain[KIB..]].concat());
    world.write("src/more", noise(2, 300 * KIB));
    let first = world.backup("src");
    let first_pack = world.packs().remove(0);
    world.write("other/db", edited_all_over(&plain, 1));
    world.ok("backup other --deltas never");
    world.sh("cp -a repo twin");
    world.write("src/db", edited_all_over(&plain, 2));
    world.write("src/more", edited_all_over(&noise(2, 300 * KIB), 1));
    world.ok("backup src");
    world.sh("cp src/db other/db && $SEQBAK backup other -r twin");
    world.sh("cp -an twin/packs twin/snapshots repo/");
    world.ok(&format!("forget {first}"));
    first_pack
}

#[test]
fn prune_never_prefers_a_delta_whose_base_has_lost_its_table() {
    // Which delta is tried first depends on the packs' random names.
    for _ in 0..6 {
        let world = World::new();
        let pack = with_two_deltas_of_each_chunk(&world);
        world.remove("src/more");
        let with_more = world.snapshot_ids()[1].clone();
        let id = world.backup("src");
        world.ok(&format!("forget {with_more}"));
        flip(&pack, len(&pack) - 60);
        world.run("prune");
        world.assert_restores(&format!("{id} --cache-dir other-cache"), &world.manifest("src"));
    }
}

#[test]
fn max_unused_0_also_drops_the_bases_of_deltas_that_two_hosts_stored() {
    for _ in 0..6 {
        let world = World::new();
        with_two_deltas_of_each_chunk(&world);
        assert_eq!(number(&world.json("prune --max-unused 0")["forgotten_base_bytes"]), 0);
        assert!(!holds(&world, SECRET));
        world.ok("check --read-data");
    }
}

#[test]
fn max_unused_0_tells_of_the_files_that_repair_set_aside() {
    let (world, _) = with_forgotten_secret();
    flip(&world.packs()[0], 0);
    world.ok("repair");
    assert!(!world.ok("prune").err.contains("damaged"));
    world.run("prune --max-unused 0").exits(1).says("may hold forgotten content");
}

#[test]
fn an_ordinary_prune_keeps_the_common_base_of_files_that_have_drifted_apart() {
    let world = World::new();
    let image = noise(1, MIB);
    for clone in 0..8 {
        world.write(format!("src/{clone}"), &image);
    }
    let first = world.backup("src");
    for clone in 0..8 {
        let mut data = image.clone();
        for (block, new) in data.chunks_mut(1000).zip(noise(10 + clone, MIB).chunks(300)) {
            let start = (clone as usize * 100).min(block.len());
            let len = new.len().min(block.len() - start);
            block[start..][..len].copy_from_slice(&new[..len]);
        }
        world.write(format!("src/{clone}"), data);
    }
    world.ok("backup src");
    world.ok(&format!("forget {first}"));
    let before = world.size_of("repo");
    world.ok("prune").says("forgotten content stays");
    assert!(world.size_of("repo") <= before);

    world.ok("prune --max-unused 0 -n").says("would add about");
    world.ok("prune --max-unused 0").says("added");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_rebase_that_was_interrupted_goes_on_with_its_heirs() {
    let (world, versions) = with_forgotten_secret();
    world.sh("cp -a repo before");
    world.ok("prune --max-unused 0");
    let uninterrupted = world.size_of("repo");
    let heirs = world.packs_of(PackKind::Data).remove(0);
    let place = heirs.strip_prefix(world.path("repo")).unwrap();
    world.write(world.path("before").join(place), world.read(&heirs));
    world.sh("rm -r repo && mv before repo");

    world.ok("prune --max-unused 0");
    assert!(world.size_of("repo") < uninterrupted * 11 / 10, "{}", world.size_of("repo"));
    assert!(!holds(&world, SECRET));
    world.assert_restores(&versions[0].0, &versions[0].1);
}
