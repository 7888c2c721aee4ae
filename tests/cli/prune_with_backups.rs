//! A prune beside backups, in the orders that `models/prune.pml` shows to matter.
//!
//! An *early* run was under way when the prune announced its deletions, and a *late* one began afterwards.

use std::io::Write;
use std::path::PathBuf;
use std::process::Stdio;

use rustix::process::Signal;
use seqbak::internal::{Bytes, FileKind, StoreErrorKind};

use crate::checkpoints::{BACKUP, TOTAL, with_source};
use crate::leases::{finish, foreign_lease};
use crate::serving::{connect, through};
use crate::support::share::Quirk;
use crate::support::*;

/// A backup that has read most of `data`, and ends when its input is closed. `$OLD` may be the `binary`.
fn backup_by(world: &World, binary: &str, flags: &str, data: &[u8]) -> Started {
    let mut command = world.program("sh");
    command.env("NEW", BINARY).args(["-c", &format!("exec {binary} backup --stdin {flags}")]);
    let backup = Started::of(command.stdin(Stdio::piped()));
    // More than a pipe holds, so this returns only once the lease is held and the index is read.
    backup.child.stdin.as_ref().unwrap().write_all(data).unwrap();
    backup
}

fn backup_of(world: &World, flags: &str, data: &[u8]) -> Started {
    backup_by(world, "$NEW", flags, data)
}

/// A prune that has announced its deletions, and waits for another run.
fn waiting_prune(world: &World, flags: &str) -> Started {
    let mut prune = world.start(&format!("prune --retry-lock 5m {flags}"));
    wait_until("the prune to wait", || {
        assert!(!prune.has_ended(), "it did not wait: {}", prune.errors_so_far());
        prune.errors_so_far().contains("waiting for a run to end")
    });
    prune
}

/// The same, where the other run ends when the returned lease is removed.
fn held_prune(world: &World, flags: &str) -> (Started, String) {
    let lease = foreign_lease(world, "shared", 0);
    // As if it had only just begun, so that no pack could be its own.
    world.sh(&format!("touch -d tomorrow {lease}"));
    (waiting_prune(world, flags), lease)
}

fn doomed_list(world: &World) -> PathBuf {
    let mut files = world.files("repo/locks").into_iter();
    files.find(|file| file.to_string_lossy().contains(".doomed-")).unwrap()
}

/// Leaves `data` in the repository, with no snapshot that has it.
fn with_garbage(world: &World, data: &[u8]) {
    finish(backup_of(world, "", data)).exits(0);
    world.ok("forget latest");
}

#[track_caller]
fn assert_latest_is(world: &World, data: &[u8]) {
    world.ok("check --read-data");
    assert!(world.ok("dump latest /stdin --no-cache").stdout == data);
}

#[test]
fn what_an_early_backup_revives_is_rescued_and_the_rest_is_freed_in_that_run() {
    for init in ["--no-encryption --format 1", "--no-encryption --parity 2%"] {
        let world = World::new();
        world.ok(&format!("init {init}"));
        let data = noise(1, 6 * MIB);
        with_garbage(&world, &data);
        let backup = backup_of(&world, "", &data[..2 * MIB]);
        let process = format!("process {}", backup.child.id());
        let prune = waiting_prune(&world, "");
        finish(backup).exits(0);
        prune.finish().exits(0).says(&process);

        assert_latest_is(&world, &data[..2 * MIB]);
        assert!(world.size_of("repo") < 5 * MIB as u64 / 2);
        assert_eq!(world.json("check")["unprotected_files"], 0);
        assert!(world.files("repo/locks").is_empty());
    }
}

#[test]
fn a_pack_that_an_early_backup_revives_whole_is_spared() {
    let world = World::new();
    let data = noise(1, 2 * MIB);
    with_garbage(&world, &data);
    let largest = world.packs().into_iter().max_by_key(|pack| len(pack)).unwrap();
    let backup = backup_of(&world, "", &data);
    let prune = waiting_prune(&world, "");
    finish(backup).exits(0);
    prune.finish().exits(0);
    assert!(largest.exists());
    assert_latest_is(&world, &data);
}

#[test]
fn the_bases_of_an_early_backup_stay_or_are_rebased() {
    for flags in ["", "--max-unused 0"] {
        let world = World::new();
        let old = noise(1, 3 * MIB);
        let new = edited_all_over(&old, 1);
        world.write("src/file", "content");
        let other = world.backup("src");
        finish(backup_of(&world, "", &old)).exits(0);
        let backup = backup_of(&world, "--json", &new);
        world.ok("forget latest");
        let prune = waiting_prune(&world, &format!("--json {flags}"));
        world.ok(&format!("forget {other}"));
        assert!(number(&finish(backup).exits(0).json()["bytes_stored"]) < MIB as u64);

        let pruned = prune.finish().exits(0).json();
        assert_eq!(number(&pruned["forgotten_base_bytes"]) > 0, flags.is_empty());
        assert_latest_is(&world, &new);
        // What is forgotten meanwhile outlasts a second plan too.
        world.ok("undo-forget");
    }
}

#[test]
fn a_purge_fails_and_says_why_if_a_second_backup_builds_on_forgotten_content_too() {
    let world = World::new();
    let old = noise(1, 3 * MIB);
    finish(backup_of(&world, "", &old)).exits(0);
    let forgotten = world.snapshot_ids().remove(0);
    world.sh("cp -a repo twin");
    let newest = edited_all_over(&old, 2);
    let in_twin = backup_of(&world, "-r twin --cache-dir twin-cache --json", &newest);
    let latecomer = finish(in_twin).exits(0).json()["snapshot_id"].clone();
    let first = backup_of(&world, "", &edited_all_over(&old, 1));
    world.ok("forget latest");
    world.remove(&format!("twin/snapshots/{forgotten}"));

    let mut prune = waiting_prune(&world, "--max-unused 0");
    let second = foreign_lease(&world, "shared", 0);
    let old_packs = world.packs();
    finish(first).exits(0);
    wait_until("the second wait", || {
        assert!(!prune.has_ended(), "it did not wait: {}", prune.errors_so_far());
        prune.errors_so_far().matches("waiting for a run to end").count() == 2
    });
    // What a backup leaves that has begun between the first deletion and the rebasing.
    for pack in old_packs {
        let in_twin = pack.to_str().unwrap().replace("/repo/packs/", "/twin/packs/");
        std::fs::remove_file(in_twin).unwrap();
    }
    world.sh("cp -a twin/packs twin/snapshots repo");
    world.remove(&second);
    prune.finish().exits(1).says("a backup has built on it meanwhile; prune again");

    assert_eq!(world.json("prune --max-unused 0")["forgotten_base_bytes"], 0);
    world.ok("check --read-data");
    assert!(world.ok(&format!("dump {latecomer} /stdin")).stdout == newest);
}

#[test]
fn a_late_backup_relies_on_no_doomed_pack_and_holds_nobody_up() {
    for is_edited in [false, true] {
        let world = World::encrypted();
        let old = noise(1, 3 * MIB);
        with_garbage(&world, &old);
        let doomed = world.packs();
        // Its snapshot is a parent that is known to be whole, and has its only copies in doomed packs.
        let early = backup_of(&world, "", &old);
        let (prune, lease) = held_prune(&world, "");
        finish(early).exits(0);

        let new = if is_edited { edited_all_over(&old, 1) } else { old };
        let late = backup_of(&world, "", &new);
        world.ok("forget latest");
        world.remove("repo/forgotten");
        world.remove(&lease);
        prune.finish().exits(0);
        assert!(doomed.iter().all(|pack| !pack.exists()));

        let err = finish(late).exits(0).err;
        assert!(!err.contains("warning"), "{err}");
        assert_latest_is(&world, &new);
    }
}

#[test]
fn a_late_backup_takes_no_unchanged_file_from_a_doomed_pack() {
    let world = World::new();
    world.write("src/file", noise(1, MIB));
    settle();
    world.ok("backup src");
    world.ok("forget latest");
    world.sh("cp -a repo/forgotten kept");
    let (prune, lease) = held_prune(&world, "");
    // As an early backup would have left it.
    world.sh("cd kept; for it in *; do cp $it ../repo/snapshots/${it%%_*}; done");
    let parent = world.snapshot_ids().remove(0);

    assert_eq!(number(&world.json("backup src")["bytes_read"]), MIB as u64);
    world.remove(&format!("repo/snapshots/{parent}"));
    world.remove(&lease);
    prune.finish().exits(0);
    world.assert_restores("latest", &world.manifest("src"));
}

/// Two snapshots' files in one pack, of which only the later snapshot is left.
fn with_pack_to_repack(world: &World) {
    for number in 0..40 {
        world.write(format!("src/{number}/goes"), noise(number, 50 * KIB));
        world.write(format!("src/{number}/stays"), noise(100 + number, 50 * KIB));
    }
    world.ok("backup src");
    world.sh("rm src/*/goes");
    settle();
    world.ok("backup src");
    world.ok("forget --keep-last 1");
}

#[test]
fn late_runs_find_what_has_been_repacked_and_only_those_that_replace_snapshots_wait() {
    let world = World::new();
    with_pack_to_repack(&world);
    world.sh(
        "tar -cf src.tar src; $SEQBAK init -r other --no-encryption; $SEQBAK backup src -r other",
    );
    let (prune, lease) = held_prune(&world, "");

    assert_eq!(number(&world.json("backup src")["bytes_read"]), 0);
    for line in ["copy --from-repo other", "import --from-tar src.tar"] {
        assert!(number(&world.json(line)["bytes_stored"]) < 100 * KIB as u64);
    }
    let first = world.snapshot_ids().remove(0);
    world.ok(&format!("forget {first}"));
    for line in ["tag --add a", "rewrite -e 7", "undo-forget", "prune", "repair"] {
        world.run(line).exits(11).says("pruning lease");
    }

    world.remove(&lease);
    prune.finish().exits(0).says("repacked");
    // It was forgotten during that prune, and so stays until the next.
    world.ok("undo-forget");
    world.ok("check --read-data");
    assert!(world.snapshot_ids().len() == 4 && world.size_of("repo") < 5 * MIB as u64 / 2);
}

#[test]
fn a_prune_that_cannot_wait_loses_nothing_and_the_next_copies_nothing() {
    // Which of two copies comes first by its name is left to chance.
    for _ in 0..4 {
        let world = World::new();
        with_pack_to_repack(&world);
        let before = world.packs();
        let lease = foreign_lease(&world, "shared", 0);
        world.run("prune --retry-lock 50ms").exits(11).says("cannot delete yet");
        assert!(before.iter().all(|pack| pack.exists()));
        assert_eq!(world.files("repo/locks").len(), 1);

        let with_copies = world.packs();
        world.remove(&lease);
        world.ok("prune");
        assert!(world.packs().iter().all(|pack| with_copies.contains(pack)));
        assert!(world.size_of("repo") < 5 * MIB as u64 / 2);
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn the_packs_and_temporary_files_of_a_running_backup_are_left_alone() {
    let world = World::new();
    world.ok("init --no-encryption --parity 2%");
    let data = noise(1, 40 * MIB);
    let backup = backup_of(&world, "", &data);
    wait_until("a pack", || !world.files("repo/parity").is_empty());
    world.sh("touch -d '1 minute ago' repo/locks/*");
    let temporary = world.write("repo/packs/00/00.tmp-0", "");

    assert_eq!(world.json("prune")["packs_deleted"], 0);
    assert!(temporary.exists());
    finish(backup).exits(0);
    assert_eq!(world.json("prune")["leftovers_deleted"], 1);
    assert_latest_is(&world, &data);
}

#[test]
fn max_unused_0_waits_even_for_a_temporary_file() {
    let world = World::new();
    world.ok("init --no-encryption");
    let temporary = world.write("repo/packs/00/00.tmp-0", "secret");
    let (prune, lease) = held_prune(&world, "--max-unused 0");
    assert!(temporary.exists());
    world.remove(&lease);
    prune.finish().exits(0);
    assert!(!temporary.exists());
}

#[test]
fn the_checkpoint_of_an_early_backup_keeps_what_it_has_revived() {
    let Some((world, share)) = with_source(World::new()) else { return };
    world.ok(BACKUP);
    world.ok("forget latest");
    share.set(Quirk::HeldReads { name: "last".into(), from: 0 });
    let backup = world.start(&format!("{BACKUP} --read-concurrency 1"));
    wait_until("the held read", || share.reads_waiting() > 0);
    let prune = waiting_prune(&world, "");
    backup.signal(Signal::TERM);
    share.set(Quirk::None);
    backup.finish().exits(130).says("checkpoint");
    prune.finish().exits(0);

    let done = number(&world.checkpoints()[0]["bytes_done"]);
    assert_eq!(number(&world.json(BACKUP)["bytes_read"]), TOTAL as u64 - done);
    world.assert_restores("latest", &world.manifest("back"));
}

#[test]
fn a_prune_whose_list_has_been_cleared_away_deletes_nothing() {
    let world = World::new();
    let data = noise(1, MIB);
    with_garbage(&world, &data);
    let (prune, lease) = held_prune(&world, "");
    std::fs::remove_file(doomed_list(&world)).unwrap();
    let unwarned = backup_of(&world, "", &data);
    world.remove(&lease);
    prune.finish().exits(11).says("lost its lease");
    finish(unwarned).exits(0);
    assert_latest_is(&world, &data);
}

#[test]
fn a_list_that_cannot_be_read_keeps_backups_out_while_its_prune_lives() {
    let world = World::new();
    with_garbage(&world, &noise(1, MIB));
    world.write("src/file", "content");
    let (prune, _) = held_prune(&world, "");
    std::fs::write(doomed_list(&world), "").unwrap();
    world.run("backup src").exits(11);
    prune.signal(Signal::KILL);
    prune.finish();
    world.ok("backup src");
}

#[test]
fn a_client_of_an_append_only_server_heeds_the_list_and_cannot_touch_it() {
    let world = World::encrypted();
    let data = noise(1, MIB);
    with_garbage(&world, &data);
    let (prune, lease) = held_prune(&world, "");
    let list = doomed_list(&world).file_name().unwrap().to_str().unwrap().to_owned();
    let client = connect(&world);
    for refused in [
        client.delete(FileKind::Lock, &list),
        client.replace(FileKind::Lock, &list, Bytes::new()),
        client.put(FileKind::Lock, &format!("{list}0"), Bytes::new()),
    ] {
        assert_eq!(refused.unwrap_err().kind, StoreErrorKind::Forbidden);
    }

    let late = backup_of(&world, &through(&world, "--append-only"), &data);
    world.remove(&lease);
    prune.finish().exits(0);
    finish(late).exits(0);
    assert_latest_is(&world, &data);
}

#[test]
fn a_released_binary_is_safe_beside_it_in_either_order() {
    for (version, format) in [("1.0", 1), ("1.1", 2)] {
        let Some(world) = World::beside_released(version) else { return };
        world.ok(&format!("init --no-encryption --format {format}"));
        world.write("src/file", "content");
        let data = noise(1, 4 * MIB);
        with_garbage(&world, &data);

        let early = backup_by(&world, "$OLD", "", &data[..MIB]);
        let prune = waiting_prune(&world, "");
        for line in ["backup src", "prune", "forget --keep-last 1"] {
            world.shell(&format!("$OLD {line}")).exits(11);
        }
        world.sh("$OLD unlock");
        assert!(doomed_list(&world).exists());
        finish(early).exits(0);
        prune.finish().exits(0);
        assert_latest_is(&world, &data[..MIB]);
        assert!(world.size_of("repo") < 2 * MIB as u64);

        let running = backup_of(&world, "", &data);
        world.shell("$OLD prune").exits(11);
        finish(running).exits(0);
        world.sh("$OLD prune && $OLD check --read-data");
    }
}

#[test]
fn a_server_of_the_released_binary_passes_the_list_on() {
    let Some(world) = World::beside_released("1.1") else { return };
    let data = noise(1, MIB);
    with_garbage(&world, &data);
    let (prune, lease) = held_prune(&world, "");
    let client = "-r sftp://server$PWD/repo --sftp-command \"$OLD serve --append-only $PWD/repo\"";
    let late = backup_of(&world, client, &data);
    world.remove(&lease);
    prune.finish().exits(0);
    finish(late).exits(0);
    assert_latest_is(&world, &data);
}

#[test]
fn what_a_backup_adds_meanwhile_does_not_count_against_what_is_freed() {
    let world = World::new();
    world.ok("init --no-encryption --parity 2%");
    with_garbage(&world, &noise(1, MIB));
    let (prune, lease) = held_prune(&world, "--json");
    finish(backup_of(&world, "", &noise(2, 3 * MIB))).exits(0);
    world.sh(&format!("rm {lease}"));

    let freed = number(&prune.finish().exits(0).json()["bytes_freed"]) as usize;
    assert!((MIB..MIB + MIB / 4).contains(&freed), "{freed}");
}
