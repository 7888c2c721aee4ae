//! A changed chunk is stored as a delta wherever its old version can be found, and reads back.

use std::fs::File;
use std::os::unix::fs::FileExt;

use seqbak::internal::PackKind;
use serde_json::Value;

use crate::support::restic::{WithRestic, old_restic};
use crate::support::*;

const SIZE: usize = 5 * MIB;

/// Sees that a backup found much new data, and stored under a twentieth of it.
#[track_caller]
fn assert_stored_deltas(summary: &Value) {
    let new = number(&summary["bytes_new"]);
    assert!(new > SIZE as u64 / 4, "{summary}");
    assert!(number(&summary["bytes_saved_by_deltas"]) > new / 20 * 19, "{summary}");
    assert!(number(&summary["bytes_stored"]) < new / 20, "{summary}");
}

#[track_caller]
fn assert_dumps(world: &World, arguments: &str, expected: &[u8]) {
    assert!(world.ok(&format!("dump {arguments}")).stdout == expected, "{arguments}");
}

#[test]
fn every_reader_gives_back_every_version() {
    let world = World::encrypted();
    let mut data = noise(1, SIZE);
    let mut versions = Vec::new();
    for night in 0..4 {
        world.write("src/db", &data);
        world.write("src/note", edited(&prose(1, 5 * KIB), night, 2));
        let summary = world.json("backup src");
        if night > 0 {
            assert_stored_deltas(&summary);
        }
        versions.push((
            summary["snapshot_id"].as_str().unwrap().to_owned(),
            world.manifest("src"),
            data.clone(),
        ));
        data = edited(&edited_all_over(&data, night), night, 200);
    }
    for (id, manifest, data) in &versions {
        world.assert_restores(&format!("{id} --verify --cache-dir other"), manifest);
        assert_dumps(&world, &format!("{id} /src/db"), data);
    }
    world.ok("check --read-data");

    if requires_fuse() {
        let _mount = Mounted::start(&world, "");
        let (id, _, data) = &versions[2];
        let file = File::open(world.path(format!("mnt/ids/{id}/src/db"))).unwrap();
        for offset in [3 * MIB, 77, 2 * MIB - 5000] {
            let mut bytes = vec![0; 40 * KIB];
            file.read_exact_at(&mut bytes, offset as u64).unwrap();
            assert!(bytes == data[offset..][..bytes.len()]);
        }
        assert!(world.read("mnt/latest/src/db") == versions[3].2);
    }
}

#[test]
fn rows_that_all_grow_stay_in_step_without_one_duplicate() {
    let rows = |added: usize| -> Vec<u8> {
        let data = noise(1, SIZE);
        data.chunks(4000).flat_map(|row| [row, &vec![b'+'; added]].concat()).collect()
    };
    let world = World::new();
    world.write("src/db", rows(0));
    world.ok("backup src");
    for added in [30, 60] {
        world.write("src/db", rows(added));
        assert_stored_deltas(&world.json("backup src"));
        assert_dumps(&world, "latest /src/db", &rows(added));
    }
}

#[test]
fn a_stream_and_a_sparse_file_get_deltas() {
    let world = World::new();
    let old = noise(1, SIZE);
    world.write("input", &old);
    world.sh("$SEQBAK backup --stdin <input");
    let new = edited_all_over(&old, 1);
    world.write("input", &new);
    assert_stored_deltas(&world.sh("$SEQBAK --json backup --stdin <input").json());
    assert_dumps(&world, "latest /stdin", &new);

    let image = File::create(world.write("src/image", "")).unwrap();
    let old = noise(2, SIZE);
    for (number, data) in [old.clone(), edited_all_over(&old, 1)].iter().enumerate() {
        for (island, bytes) in data.chunks(MIB).enumerate() {
            image.write_all_at(bytes, (island * 3 * MIB) as u64).unwrap();
        }
        let summary = world.json("backup src");
        if number == 1 {
            assert_stored_deltas(&summary);
        }
    }
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_device_gets_deltas() {
    let world = World::new();
    let old = noise(1, SIZE);
    world.write("disk", &old);
    let Some(device) = LoopDevice::new(&world, "disk") else { return };
    let backup = format!("backup --read-special {}", device.0);
    world.ok(&backup);
    let new = edited_all_over(&old, 1);
    File::options().write(true).open(&device.0).unwrap().write_all_at(&new, 0).unwrap();
    assert_stored_deltas(&world.json(&backup));
    assert_dumps(&world, &format!("latest {}", device.0), &new);
}

/// Has `save` store two versions under each pair of names, with no chunk in common. `NAME`
/// in it stands for the name.
fn assert_finds_dated_names(new_world: impl Fn() -> World, save: &str) {
    let old = noise(1, SIZE);
    let new = edited_all_over(&old, 1);
    for (old_name, new_name) in [("db-2026-12-19.sql", "db-2026-12-20.sql"), ("db-9", "db-10")] {
        let world = new_world();
        world.write("src/a", "another file");
        world.sh("ln -s a src/db-0");
        for (name, data) in [(old_name, &old), (new_name, &new)] {
            world.write(format!("src/{name}"), data);
            world.sh(&save.replace("NAME", name));
        }
        assert!(world.size_of("repo") < SIZE as u64 / 20 * 21, "{save} of {new_name}");
        let restored =
            world.sh(&format!("$SEQBAK dump latest $($SEQBAK ls latest | grep {new_name})"));
        assert!(restored.stdout == new, "{save} of {new_name}");
        world.ok("check --read-data");
    }
}

/// A world with the empty repositories `repo` and `source`.
fn with_source() -> World {
    let world = World::new();
    world.ok("init --no-encryption");
    world.ok("init --no-encryption -r source");
    world
}

/// The arguments with which seqbak and restic save a file in a folder, alone, and as a stream.
const WAYS_TO_SAVE: [&str; 3] = ["src", "src/NAME", "--stdin --stdin-filename NAME <src/NAME"];

#[test]
fn a_dated_name_finds_its_earlier_version_in_a_backup_and_in_a_copy() {
    for way in WAYS_TO_SAVE {
        assert_finds_dated_names(with_source, &format!("$SEQBAK backup {way}"));
        let copy = format!("$SEQBAK backup -r source {way} && $SEQBAK copy --from-repo source");
        assert_finds_dated_names(with_source, &copy);
    }
}

#[test]
fn a_dated_name_finds_its_earlier_version_in_an_archive() {
    for members in ["src", "src/NAME", "-C src NAME"] {
        let import = format!("tar -c {members} | $SEQBAK import --from-tar -");
        assert_finds_dated_names(with_source, &import);
    }
}

#[test]
fn a_dated_name_finds_its_earlier_version_in_an_import_from_restic() {
    let Some(restic) = old_restic() else { return };
    for way in WAYS_TO_SAVE {
        let import =
            format!("{restic} --no-cache backup {way} && $SEQBAK import --from-restic restic");
        assert_finds_dated_names(|| WithRestic::new(restic.clone(), 2).world, &import);
    }
}

#[test]
fn a_dated_dump_finds_its_earlier_version_past_the_snapshots_of_other_jobs() {
    let others = "$SEQBAK backup src/a";
    let copy = "$SEQBAK backup -r source src/NAME && $SEQBAK copy --from-repo source";
    let import = "tar -c src/NAME | $SEQBAK import --from-tar -";
    for save in ["$SEQBAK backup src/NAME", copy, import] {
        assert_finds_dated_names(with_source, &format!("{others} && {save}"));
    }
}

#[test]
fn two_jobs_that_use_one_relative_name_each_find_their_own_dumps() {
    let world = with_source();
    for night in 1..=2 {
        for (job, seed) in [("one", 1), ("other", 2)] {
            world.write(format!("{job}/dump-{night}"), edited_all_over(&noise(seed, SIZE), night));
            world.sh(&format!("cd {job} && $SEQBAK backup -r ../source dump-{night}"));
        }
    }
    world.ok("copy --from-repo source");
    for repository in ["source", "repo"] {
        assert!(world.size_of(repository) < SIZE as u64 / 10 * 21, "{repository}");
    }
}

#[test]
fn an_old_archive_finds_the_version_of_its_own_time() {
    let world = with_source();
    for (time, seed, night) in [("2020-01-01", 1, 1), ("2025-01-01", 2, 1), ("2020-01-02", 1, 2)] {
        world.write("src/db", edited_all_over(&noise(seed, SIZE), night));
        world.sh(&format!("tar -c src | $SEQBAK import --from-tar - --time {time}T00:00:00Z"));
    }
    assert!(world.size_of("repo") < SIZE as u64 / 10 * 21);
}

#[test]
fn any_other_name_or_host_finds_it_through_the_duplicates() {
    let world = World::new();
    let old = noise(1, SIZE);
    world.write("sunday/dump", &old);
    world.ok("backup sunday");
    let new = [&old[..100 * KIB], &edited(&old[100 * KIB..], 1, 200)].concat();
    world.write("src/monday", &new);
    assert_stored_deltas(&world.json("backup src --host other --cache-dir other"));
    assert_dumps(&world, "latest /src/monday", &new);
}

#[test]
fn copy_makes_deltas_unless_told_not_to() {
    let world = World::new();
    let old = noise(1, SIZE);
    let new = edited_all_over(&old, 1);
    for data in [&old, &new] {
        world.write("src/db", data);
        world.ok("backup src --deltas never");
    }
    assert!(world.packs_of(PackKind::Delta).is_empty());
    world.ok("init --no-encryption -r small");
    world.ok("copy -r small --from-repo repo");
    assert!(world.size_of("small") < SIZE as u64 / 20 * 21);

    for (target, init, copy) in [("never", "", "--deltas never"), ("old", "--format 1", "")] {
        world.ok(&format!("init --no-encryption -r {target} {init}"));
        world.ok(&format!("copy -r {target} --from-repo small {copy}"));
        assert!(world.size_of(target) > 2 * SIZE as u64);
        assert_dumps(&world, &format!("-r {target} latest /src/db"), &new);
    }
}

#[test]
fn the_setting_comes_from_the_flag_or_the_profile() {
    let world = World::new();
    world.write("config.toml", "[profiles.default]\nsources = 'src'\ndeltas = 'never'");
    let old = noise(1, SIZE);
    world.write("src/db", &old);
    world.ok("backup --config config.toml");
    world.write("src/db", edited_all_over(&old, 1));
    let saved = |flags: &str| {
        number(
            &world.json(&format!("backup --config config.toml -n {flags}"))["bytes_saved_by_deltas"],
        )
    };
    assert_eq!(saved(""), 0);
    assert!(saved("--deltas always") > 0 && saved("--deltas auto") > 0);
    assert!(world.packs_of(PackKind::Delta).is_empty());

    world.run("backup src --deltas yes").exits(2).says("auto, always or never");
    world.write("config.toml", "[profiles.default]\nsources = 'src'\ndeltas = true");
    world.run("backup --config config.toml").exits(1).says("auto, always or never");
}

#[test]
fn the_summaries_show_what_deltas_saved() {
    let world = World::new();
    let old = noise(1, SIZE);
    world.write("src/db", &old);
    assert!(!world.ok("backup src").out().contains("deltas"));
    assert!(!world.ok("stats").out().contains("deltas"));
    world.write("src/db", edited_all_over(&old, 1));
    world.ok("backup src").says("after deltas (99.");

    world.ok("stats").says("% saved by deltas");
    let stats = world.json("stats");
    assert_eq!(number(&stats["unique_bytes"]), 2 * SIZE as u64);
    assert!((0.49..0.5).contains(&stats["delta_savings"].as_f64().unwrap()), "{stats}");
    // The latest snapshot alone still takes the room of its bases.
    let latest = world.json("stats latest");
    assert_eq!(number(&latest["unique_bytes"]), SIZE as u64);
    assert!(number(&latest["used_bytes"]) > SIZE as u64);
}

#[test]
fn unrelated_data_is_stored_whole() {
    let world = World::new();
    for seed in 1..3 {
        world.write("src/db", noise(seed, SIZE));
        assert_eq!(number(&world.json("backup src")["bytes_saved_by_deltas"]), 0);
    }
    assert!(world.packs_of(PackKind::Delta).is_empty());
}

#[test]
fn deltas_that_do_not_fit_in_one_plan_are_read_in_several() {
    let world = World::new();
    let mut data = noise(1, 72 * MIB);
    world.write("src/db", &data);
    world.ok("backup src --compression off");
    // Deltas of two fifths of their chunks, 29 MiB in all.
    for (block, new) in data.chunks_mut(500).zip(noise(2, 32 * MIB).chunks(200)) {
        let len = block.len().min(new.len());
        block[..len].copy_from_slice(&new[..len]);
    }
    world.write("src/db", &data);
    world.ok("backup src --compression off");
    assert!(world.packs_of(PackKind::Delta).iter().map(|pack| len(pack)).sum::<u64>() > 25 << 20);
    world.assert_restores("latest", &world.manifest("src"));
}
