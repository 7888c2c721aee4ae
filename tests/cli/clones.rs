//! Two copies of a repository share its id, and nothing else.

use std::path::PathBuf;

use crate::support::share::{Quirk, Share};
use crate::support::*;

/// `repo` with a damaged data pack that a check has seen, and its sound clone `disk2`.
fn damaged_beside_clone(world: &World) {
    world.write("src/file", noise(1, MIB));
    settle();
    world.ok("backup src");
    world.sh("cp -a repo disk2");
    flip(&world.packs()[0], 5000);
    world.run("check --read-data").exits(1);
}

fn indexes(world: &World) -> Vec<PathBuf> {
    world.files("cache").into_iter().filter(|path| path.ends_with("index.sqlite")).collect()
}

const SWAP: &str = "mv repo other && mv disk2 repo && mv other disk2";

#[test]
fn damage_in_one_is_not_cleared_by_reading_the_other() {
    let world = World::new();
    damaged_beside_clone(&world);
    world.ok("check --read-data -r disk2");
    assert_eq!(number(&world.json("backup src -r disk2")["bytes_new"]), 0);
    world.run("check").exits(1);
    world.ok("backup src");
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
    assert_eq!(indexes(&world).len(), 2);
}

/// Over SFTP nothing tells the two disks apart.
#[test]
fn two_disks_may_take_turns_at_one_place() {
    let server = sftp_server();
    for over_sftp in [false, true] {
        let mut world = World::new();
        if over_sftp {
            if !requires_program(server) {
                return;
            }
            world.write(
                "home/.config/seqbak/config.toml",
                format!("profiles.default.sftp-command = '{server}'"),
            );
            world.set(
                "SEQBAK_REPOSITORY",
                &format!("sftp://localhost{}", world.path("repo").display()),
            );
        }
        world.ok("init --no-encryption");
        damaged_beside_clone(&world);
        world.sh(SWAP);
        world.ok("check --read-data");
        assert_eq!(number(&world.json("backup src")["bytes_new"]), 0);
        world.sh(SWAP);
        world.ok("backup src");
        world.assert_restores("latest --cache-dir other-cache", &world.manifest("src"));
        world.run("check").exits(1);
    }
}

#[test]
fn damage_is_still_known_when_the_repository_has_moved() {
    let mut world = World::new();
    damaged_beside_clone(&world);
    world.sh("mv repo moved");
    world.set("SEQBAK_REPOSITORY", "moved");
    world.ok("backup src");
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
}

#[test]
fn copy_brings_a_clone_up_to_date() {
    let world = World::new();
    world.write("src/0", "content");
    world.ok("backup src");
    world.sh("cp -a repo disk2");
    for n in 1..5 {
        world.write(format!("src/{n}"), noise(n, 50 * KIB));
        world.ok("backup src");
    }
    assert_eq!(number(&world.json("copy -r disk2 --from-repo repo")["already_there"]), 1);
    world.ok("check --read-data -r disk2");
    world.assert_restores("latest -r disk2", &world.manifest("src"));
}

#[test]
fn prune_stops_if_its_index_changes_under_it() {
    let world = World::new().with("SEQBAK_REPOSITORY", "share/repo");
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    world.write("src/file", noise(1, 70 * KIB));
    world.ok("backup src");
    world.write("forgotten/file", "something to prune");
    world.ok(&format!("forget {}", world.backup("forgotten")));
    let packs = world.files("back/repo/packs");

    // The index knows every pack, so the first that prune opens is for its walk of the snapshot.
    share.set(Quirk::HeldOpensOf { name: "repo/packs/".into(), spared: 0 });
    let prune = world.start("prune");
    wait_until("the prune to read a tree", || share.opens_waiting() > 0);
    let index = rusqlite::Connection::open(&indexes(&world)[0]).unwrap();
    index.execute_batch("DELETE FROM packs; DELETE FROM pack_numbers; DELETE FROM frames").unwrap();
    share.set(Quirk::None);
    prune.finish().exits(11).says("changed the index");
    assert_eq!(world.files("back/repo/packs"), packs);

    world.ok("prune");
    assert_ne!(world.files("back/repo/packs"), packs);
}

#[test]
fn the_cache_of_version_1_0_is_taken_over() {
    let world = World::new();
    damaged_beside_clone(&world);
    // It had one index beside the suspects, and named those by the pack alone.
    world.sh("set -e; cd cache/*/suspects/..; mv */index.sqlite .; rm -r ????????????????
         for note in suspects/*; do mv $note ${note%.*}; done");
    world.ok("backup src");
    assert_eq!(indexes(&world).len(), 1);
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
}

#[test]
fn the_cache_of_version_1_1_is_taken_over() {
    let world = World::new();
    damaged_beside_clone(&world);
    // It knew a local copy by its user, its path, and the creation time of its config.
    let Ok(created) = world.path("repo/config").metadata().unwrap().created() else {
        requires(false, "a file system that records when files were made");
        return;
    };
    let created = created.duration_since(std::time::UNIX_EPOCH).unwrap().as_nanos();
    let user = rustix::process::geteuid().as_raw().to_le_bytes();
    let path = world.path("repo").canonicalize().unwrap();
    let parts = [&user[..], path.as_os_str().as_encoded_bytes(), &created.to_le_bytes()];
    let old_name = hex::encode(&blake3::hash(&parts.join(&0)).as_bytes()[..8]);
    world.sh(&format!(
        "set -e; cd cache/*/suspects/..; mv ???????????????? old; mv old {old_name}
         for note in suspects/*; do mv $note ${{note%.*}}.{old_name}; done
         touch -d '1 year ago' suspects/*"
    ));
    world.ok("backup src").says("damage has been seen");
    assert_eq!(indexes(&world).len(), 1);
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
}
