//! `repair` never makes things worse, and its dry run predicts it.

use std::fs;

use serde_json::Value;

use crate::support::share::{Quirk, Share};
use crate::support::*;

/// Runs a dry run and then the repair, and returns the result that both must give.
#[track_caller]
fn repair_as_predicted(world: &World, folder: &str, code: i32) -> Value {
    let before = world.manifest(folder);
    let mut predicted = world.run("repair --dry-run --json").exits(code).json();
    assert_same(&world.manifest(folder), &before);
    predicted["dry_run"] = false.into();
    let done = world.run("repair --json").exits(code).json();
    assert_eq!(predicted, done);
    done
}

fn back_up_frames(world: &World) {
    for n in 0..3 {
        world.write(format!("src/file{n}"), noise(n, 2 * MIB - 20 * KIB));
    }
    settle();
    world.ok("backup src --threads 1");
}

#[test]
fn a_dry_run_predicts_what_is_saved_from_a_pack_without_its_table() {
    // The data, and then the trees; with the index, and then without.
    for (pack, keeps_cache) in [(0, true), (1, true), (0, false), (1, false)] {
        let world = World::new();
        back_up_frames(&world);
        world.sh(&format!("truncate -s -10 {}", world.packs()[pack].display()));
        if !keeps_cache {
            world.remove("cache");
        }
        assert!(number(&repair_as_predicted(&world, "repo", 0)["frames_saved"]) > 0);
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn the_index_finds_the_frames_of_a_pack_that_has_lost_both_ends() {
    let world = World::encrypted();
    back_up_frames(&world);
    let pack = world.packs().remove(0);
    flip(&pack, 3);
    flip(&pack, len(&pack) - 20);
    world.assert_restores("latest", &world.manifest("src"));
    assert_eq!(number(&repair_as_predicted(&world, "repo", 0)["frames_saved"]), 3);
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
}

#[test]
fn the_caches_copies_of_a_remote_store_are_put_back() {
    let server = "/usr/lib/openssh/sftp-server";
    if !requires_program(server) {
        return;
    }
    let mut world = World::new();
    world.write(
        "home/.config/seqbak/config.toml",
        format!("profiles.default.sftp-command = '{server}'"),
    );
    world.set("SEQBAK_REPOSITORY", &format!("sftp://localhost{}", world.path("repo").display()));
    world.ok("init --no-encryption");
    back_up_frames(&world);
    let trees = world.packs().remove(1);
    let snapshot = world.files("repo/snapshots").remove(0);
    flip(&trees, 50);
    flip(&snapshot, 50);
    assert_eq!(number(&repair_as_predicted(&world, "repo", 0)["files_put_back"]), 2);
    assert_eq!(world.files("repo/damaged").len(), 2);
    world.ok("check --read-data");

    fs::remove_file(&trees).unwrap();
    world.run("check").exits(1);
    assert_eq!(number(&repair_as_predicted(&world, "repo", 0)["files_put_back"]), 1);
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));

    // The cached copy of a damaged snapshot is no reason to skip the next one.
    flip(&snapshot, 50);
    assert!(world.json("backup src --skip-if-unchanged")["snapshot_id"].is_string());
}

/// A repository on a share whose reads can be made to fail.
fn on_share() -> Option<(World, Share)> {
    let world = World::encrypted().with("SEQBAK_REPOSITORY", "share/repo");
    let share = Share::new(&world, Quirk::None)?;
    back_up_frames(&world);
    Some((world, share))
}

fn read_errors(name: &str, bytes: std::ops::Range<u64>, times: u32) -> Quirk {
    Quirk::ReadErrors { name: name.into(), bytes, times }
}

#[test]
fn read_errors_that_pass_move_nothing() {
    let Some((world, share)) = on_share() else { return };
    for (name, times) in [("/keys/", 2), ("/snapshots/", 1), ("/snapshots/", 5), ("/packs/", 400)] {
        share.set(read_errors(name, 0..u64::MAX, times));
        world.ok("repair");
        assert!(!world.has("back/repo/damaged"), "{name}");
    }
    world.ok("check");
}

#[test]
fn a_file_that_cannot_be_read_at_all_stays_in_its_place() {
    let Some((world, share)) = on_share() else { return };
    let trees = world.files("back/repo/packs").into_iter().min_by_key(|pack| len(pack)).unwrap();
    for name in ["/snapshots/", trees.file_name().unwrap().to_str().unwrap()] {
        share.set(read_errors(name, 0..u64::MAX, u32::MAX));
        world.run("repair").exits(1).says("left in place");
        share.set(Quirk::None);
        world.assert_restores("latest", &world.manifest("src"));
    }
    world.ok("check");
}

#[test]
fn the_frames_around_a_bad_sector_are_saved() {
    let Some((world, share)) = on_share() else { return };
    let data = world.files("back/repo/packs").into_iter().max_by_key(|pack| len(pack)).unwrap();
    let sector = 3 * MIB as u64..3 * MIB as u64 + 4096;
    share.set(read_errors(data.file_name().unwrap().to_str().unwrap(), sector, u32::MAX));
    world.run("repair").exits(1).says("I/O error").says("saved 2 good frames").says("/src/file1");
    world.ok("backup src");
    world.ok("check --read-data");
}

#[test]
fn the_cached_copy_of_a_lost_pack_outlasts_other_commands() {
    const SERVER: &str = "/usr/lib/openssh/sftp-server";
    if !requires_program(SERVER) {
        return;
    }
    let world = World::new();
    let remote = format!("-r sftp://host{}/repo --sftp-command {SERVER}", world.top().display());
    world.write("src/file", noise(1, MIB));
    world.ok(&format!("init --no-encryption {remote}"));
    world.ok(&format!("backup src {remote}"));
    let tree_pack = world.packs().pop().unwrap();
    std::fs::remove_file(&tree_pack).unwrap();
    world.run(&format!("ls latest {remote}")).exits(1);
    assert_eq!(world.json(&format!("repair {remote}"))["files_put_back"], 1);
    world.assert_restores("latest", &world.manifest("src"));

    world.ok(&format!("forget latest --prune {remote}"));
    let name = tree_pack.file_name().unwrap().to_str().unwrap();
    assert!(!world.files("cache").iter().any(|path| path.to_string_lossy().contains(name)));
}
