//! A restore goes on in the middle of a large file, and trusts nothing that it finds there.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;

use rustix::process::Signal;

use crate::support::*;

const SIZE: usize = 24 * MIB;

fn backed_up() -> World {
    let world = World::new();
    world.write("src/image", noise(1, SIZE));
    world.ok("backup src");
    world
}

fn leftover(world: &World) -> Option<PathBuf> {
    world.files("out").into_iter().find(|path| path.extension().is_some_and(|it| it == "tmp"))
}

/// A slow restore that has written a sixth of the file.
fn start_restore(world: &World) -> Started {
    let restore = world.start("restore latest -t out --limit-download 4M");
    wait_until("a part of the file", || {
        leftover(world).is_some_and(|it| it.metadata().unwrap().blocks() * 512 >= 4 * MIB as u64)
    });
    restore
}

/// Returns the file that the restore leaves.
fn stop_restore(world: &World, signal: Signal) -> PathBuf {
    let restore = start_restore(world);
    restore.signal(signal);
    assert_ne!(restore.finish().code, Some(0));
    leftover(world).unwrap()
}

/// Restores, and returns how many bytes that wrote.
#[track_caller]
fn finish_restore(world: &World, flags: &str) -> usize {
    let summary = world.json(&format!("restore latest -t out {flags}"));
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
    number(&summary["bytes_written"]) as usize
}

#[test]
fn only_the_rest_is_written_and_what_is_there_is_checked() {
    let world = backed_up();
    for (signal, flags) in [(Signal::TERM, "--overwrite if-changed"), (Signal::KILL, "--delete")] {
        world.remove("out");
        flip(&stop_restore(&world, signal), 100);
        assert!(finish_restore(&world, flags) < SIZE - 3 * MIB);
    }
}

#[test]
fn the_leftover_of_another_version_leaves_no_trace() {
    let world = backed_up();
    let left = stop_restore(&world, Signal::TERM);
    world.write(&left, noise(1, SIZE));
    world.sh("rm src/image; truncate -s 2M src/image; head -c 1M /dev/zero >>src/image; truncate -s 17M src/image");
    world.ok("backup src");
    finish_restore(&world, "--sparse");
}

#[test]
fn a_leftover_that_others_can_reach_is_not_used() {
    let world = backed_up();
    let left = stop_restore(&world, Signal::TERM).to_str().unwrap().to_owned();
    world.write("start", noise(1, 4 * MIB));
    world.chmod("start", 0o600);
    let mut scripts = vec!["ln start $0", "ln -s $PWD/start $0", "install -m 644 start $0"];
    if is_root() {
        scripts.push("install -m 600 -o nobody start $0");
    }
    for script in scripts {
        world.sh(&format!("rm -f {left}; {}", script.replace("$0", &left)));
        assert_eq!(finish_restore(&world, ""), SIZE, "{script}");
        assert!(world.read("start") == noise(1, 4 * MIB));
    }
}

#[test]
fn the_file_of_a_running_restore_is_neither_used_nor_replaced() {
    let world = backed_up();
    let first = start_restore(&world);
    first.signal(Signal::STOP);
    world.write("src/image", noise(2, SIZE));
    world.ok("backup src");
    world.run("restore latest -t out").exits(1).says("another restore");
    first.signal(Signal::CONT);
    first.finish().exits(0);
    assert!(world.read("out/src/image") == noise(1, SIZE));
}

#[test]
fn a_small_file_that_is_replaced_during_its_sync_does_not_get_the_real_name() {
    if !requires_program("strace") {
        return;
    }
    let world = World::new();
    world.write("src/file", "new");
    world.ok("backup src");
    world.ok("restore latest -t out");
    world.write("out/src/file", "old");
    let hash = hex::encode(&blake3::hash(b"file").as_bytes()[..8]);
    let temporary = world.path(format!("out/src/.seqbak-{hash}.tmp"));
    let mut strace = world.program("strace");
    strace.args(["-f", "-o", "calls", "-e", "inject=fsync:signal=STOP", "-e", "trace=fsync", "-P"]);
    strace.arg(&temporary).arg(BINARY).args(["restore", "latest", "-t", "out"]);
    let restore = Started::of(&mut strace);
    let calls = || std::fs::read_to_string(world.path("calls")).unwrap_or_default();
    wait_until("the sync", || calls().contains("stopped by SIGSTOP"));
    std::fs::remove_file(&temporary).unwrap();
    world.write(&temporary, "a part of another restore");
    world.sh(&format!("kill -CONT {}", calls().split(' ').next().unwrap()));
    restore.finish().exits(1).says("another restore");
    assert_eq!(world.read("out/src/file"), b"old");
}

#[test]
fn a_leftover_goes_once_it_is_not_needed_but_not_in_a_dry_run() {
    let world = backed_up();
    world.ok("restore latest -t out");
    for flags in ["--overwrite if-changed", "--in-place"] {
        let left = stop_restore(&world, Signal::TERM);
        if flags == "--in-place" {
            flip(&world.path("out/src/image"), 0);
        }
        world.ok(&format!("restore latest -t out --dry-run {flags}"));
        assert!(left.exists());
        assert!(finish_restore(&world, flags) < MIB);
    }
}

#[test]
fn a_leftover_outlasts_missing_packs() {
    let world = backed_up();
    let left = stop_restore(&world, Signal::TERM);
    for pack in world.packs().into_iter().filter(|pack| len(pack) > MIB as u64) {
        std::fs::remove_file(pack).unwrap();
    }
    world.run("restore latest -t out").exits(1);
    assert!(left.exists());
}
