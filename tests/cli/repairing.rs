//! `repair` never makes things worse, and its dry run predicts it.

use std::fs;

use seqbak::internal::PackKind;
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
    let server = sftp_server();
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
    let server = sftp_server();
    if !requires_program(server) {
        return;
    }
    let world = World::new();
    let remote = format!("-r sftp://host{}/repo --sftp-command {server}", world.top().display());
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

#[test]
fn the_index_outlasts_a_new_config() {
    for change in ["parity 2%", "upgrade"] {
        let world = World::new();
        world.ok("init --no-encryption --format 1");
        back_up_frames(&world);
        let pack = world.packs().remove(0);
        flip(&pack, 3);
        flip(&pack, len(&pack) - 20);
        world.run(change);
        assert_eq!(number(&world.json("repair")["frames_saved"]), 3, "{change}");
        world.assert_restores("latest --cache-dir other", &world.manifest("src"));
    }
}

#[test]
fn parity_is_tried_however_a_pack_is_set_aside() {
    for is_by_name in [false, true] {
        let world = World::new();
        world.ok("init --no-encryption --format 1 --parity 2%");
        back_up_frames(&world);
        let pack = world.packs().remove(0);
        let id = pack.file_name().unwrap().to_str().unwrap();
        flip(&pack, 999);
        if is_by_name {
            world.ok(&format!("repair --set-aside {id}"));
        } else {
            // As seqbak 1.0 does, which knows nothing of parity.
            world.write(format!("repo/damaged/packs-{id}-1"), world.read(&pack));
            fs::remove_file(&pack).unwrap();
            world.run("parity off").exits(1).says("parity can still mend");
            repair_as_predicted(&world, "repo", 0);
        }
        world.ok("check --read-data");
        world.assert_restores("latest --cache-dir other", &world.manifest("src"));
    }
}

/// The old folders are still to be had from a laptop's cache, or from parity that a crash has left.
#[test]
fn a_pruned_pack_gives_back_what_is_needed_and_nothing_that_was_forgotten() {
    let server = sftp_server();
    if !requires_program(server) {
        return;
    }
    for parity in ["", "--parity 2%"] {
        let world = World::new();
        world.ok(&format!("init --no-encryption {parity}"));
        let mut laptop = "--compression off".to_owned();
        if parity.is_empty() {
            let location = format!("sftp://localhost{}", world.path("repo").display());
            laptop += &format!(" -r {location} --sftp-command {server}");
        }
        world.write("src/kept/file", "content");
        world.sh("ln -s HUSH src/secret");
        world.ok(&format!("backup src {laptop}"));
        world.sh("mkdir -p repo/parity; cp -a repo/parity old-parity");
        world.ok("rewrite --exclude secret --forget --compression off");
        let above_kept = world.packs_of(PackKind::Tree);
        world.sh("cp -a repo/packs old-packs");
        world.ok("prune --max-unused 0");
        world.shell("grep -r HUSH repo").exits(1);

        // The pack into which prune has moved the folder `kept` is lost, but not the new folders.
        for pack in world.packs_of(PackKind::Tree) {
            let below_packs = pack.strip_prefix(world.path("repo/packs")).unwrap();
            let _ = fs::remove_file(world.path("repo/parity").join(below_packs));
            fs::remove_file(&pack).unwrap();
        }
        for pack in above_kept {
            let below_packs = pack.strip_prefix(world.path("repo/packs")).unwrap();
            let bytes = world.read(world.path("old-packs").join(below_packs));
            if !bytes.windows(4).any(|window| window == b"HUSH") {
                world.write(&pack, bytes);
            }
        }
        world.sh("cp -an old-parity/. repo/parity");
        world.run("check").exits(1);
        world.ok(&format!("repair {laptop}"));
        assert_eq!(world.ok("dump latest /src/kept/file --no-cache").out(), "content");
        world.shell("grep -r HUSH repo/packs").exits(1);
    }
}

#[test]
fn frames_without_a_table_are_saved_when_named_and_from_the_damaged_folder() {
    for is_by_name in [true, false] {
        let world = World::new();
        world.ok("init --no-encryption --format 1");
        back_up_frames(&world);
        let pack = world.packs().remove(0);
        let id = pack.file_name().unwrap().to_str().unwrap();
        world.sh(&format!("truncate -s -100 {}; rm -r cache", pack.display()));
        if is_by_name {
            world.ok(&format!("repair --set-aside {id}"));
        } else {
            world.write(format!("repo/damaged/packs-{id}-1"), world.read(&pack));
            fs::remove_file(&pack).unwrap();
            repair_as_predicted(&world, "repo", 0);
        }
        world.assert_restores("latest", &world.manifest("src"));
    }
}
