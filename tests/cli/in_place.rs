//! `restore --in-place` writes only what differs, and only into files that are the restore's alone.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::fs::FlockOperation;
use rustix::process::Signal;
use seqbak::internal::SplitMix;

use crate::support::*;

const ROLL_BACK: &str = "restore latest -t out --in-place";

/// A snapshot of `src/image`, which has also been restored to `out`.
fn with_image(len: usize) -> World {
    let world = World::new();
    world.write("src/image", noise(1, len));
    world.ok("backup src");
    world.ok("restore latest -t out");
    world
}

fn open_image(world: &World) -> File {
    File::options().read(true).write(true).open(world.path("out/src/image")).unwrap()
}

fn spoil(world: &World, offset: usize) {
    open_image(world).write_all_at(b"spoilt", offset as u64).unwrap();
}

fn inode(world: &World, name: &str) -> u64 {
    world.path(name).metadata().unwrap().ino()
}

#[track_caller]
fn assert_restored(world: &World) {
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
}

#[test]
fn a_few_edits_are_undone_on_a_disk_with_no_room() {
    let world = World::new();
    let Some(disk) = Mount::new(&world, "out", "tmpfs", "size=12m") else { return };
    world.write("src/image", noise(1, 10 * MIB));
    world.ok("backup src");
    world.ok("restore latest -t out");
    let before = inode(&world, "out/src/image");
    for offset in [0, 5 * MIB, 10 * MIB - 6] {
        spoil(&world, offset);
    }
    disk.fill();
    world.run("restore latest -t out").exits(1).says("--in-place needs no room");

    let spoilt = world.manifest("out");
    assert_eq!(number(&world.json(&format!("{ROLL_BACK} --dry-run"))["files_restored"]), 1);
    assert_same(&world.manifest("out"), &spoilt);

    let written = number(&world.json(&format!("{ROLL_BACK} --verify"))["bytes_written"]);
    assert!(written > 0 && written < 200 * KIB as u64, "{written}");
    assert_restored(&world);
    assert_eq!(inode(&world, "out/src/image"), before);

    let again = world.json(ROLL_BACK);
    assert_eq!((number(&again["files_skipped"]), number(&again["bytes_written"])), (1, 0));
}

/// A file of data, zeros and holes, which may be empty.
fn write_patchwork(world: &World, name: &str, random: &mut SplitMix) {
    let file = File::create(world.write(name, "")).unwrap();
    let mut end = 0;
    for _ in 0..random.below(6) {
        let len = [1, 5000, 100 * KIB, MIB + 1][random.below(4)];
        match random.below(3) {
            0 => file.write_all_at(&noise(random.below(2) as u64, len), end).unwrap(),
            1 => file.write_all_at(&vec![0; len], end).unwrap(),
            _ => {}
        }
        end += len as u64;
    }
    file.set_len(end).unwrap();
}

#[test]
fn any_patchwork_becomes_any_other() {
    let world = World::new();
    let mut random = SplitMix(1);
    for number in 0..40 {
        write_patchwork(&world, &format!("src/{number}"), &mut random);
    }
    world.ok("backup src");
    // ramfs can neither find nor punch holes.
    for (flags, on_ramfs) in [("", false), ("--sparse", false), ("--sparse", true)] {
        let _disk = on_ramfs.then(|| Mount::new(&world, "out", "ramfs", ""));
        for number in 0..40 {
            write_patchwork(&world, &format!("out/src/{number}"), &mut random);
        }
        let before = inode(&world, "out/src/0");
        // The limit makes for several batches.
        world.sh(&format!("ulimit -n 60; $SEQBAK {ROLL_BACK} --threads 2 {flags}"));
        world.sh("diff -r src out/src");
        assert_eq!(inode(&world, "out/src/0"), before);
    }
}

#[test]
fn holes_come_back_and_deltas_are_applied() {
    let world = World::new();
    let image = File::create(world.write("src/image", "")).unwrap();
    image.set_len(20 * MIB as u64).unwrap();
    let data = noise(1, 2 * MIB);
    for version in [data.clone(), edited_all_over(&data, 1)] {
        image.write_all_at(&version, 8 * MIB as u64).unwrap();
        world.ok("backup src");
    }
    world.write("out/src/image", noise(2, 24 * MIB));
    assert_eq!(number(&world.json(ROLL_BACK)["bytes_written"]), 2 * MIB as u64);
    assert_restored(&world);
    assert!(open_image(&world).metadata().unwrap().blocks() * 512 < 3 * MIB as u64);
}

#[test]
fn nothing_is_written_through_a_link() {
    let world = World::new();
    for name in ["hard", "soft", "first", "other"] {
        world.write(format!("src/{name}"), name);
    }
    world.sh("ln src/first src/second");
    world.ok("backup src");
    world.write("outside", "outside");
    world.sh("mkdir -p out/src; cd out/src; ln ../../outside hard; ln -s ../../outside soft
              echo old >first; ln first other");
    let outside = world.path("outside").metadata().unwrap().mtime_nsec();
    world.ok(ROLL_BACK).says("other hard links");
    assert_restored(&world);
    assert_eq!(world.read("outside"), b"outside");
    assert_eq!(world.path("outside").metadata().unwrap().mtime_nsec(), outside);
}

#[test]
fn a_mounted_file_is_written_but_not_for_two_entries() {
    let world = World::new();
    if !requires_root() || !requires_program("unshare") {
        return;
    }
    world.write("src/one", "the first");
    world.write("src/two", "the second");
    world.ok("backup src");
    world.sh("mkdir -p out/src; touch out/src/one out/src/two");
    let run_mounted = |names: &str, line: &str| {
        let mounts = format!("for it in {names}; do mount --bind real out/src/$it; done");
        world.shell(&format!("unshare --mount sh -ec '{mounts}; $SEQBAK {line}'"))
    };
    world.write("real", "old");
    run_mounted("one", "restore latest -t out").exits(1).says("written into with --in-place");
    run_mounted("one", ROLL_BACK).exits(0);
    assert_eq!(world.read("real"), b"the first");

    for content in ["old", "the first", "the second"] {
        world.write("real", content);
        run_mounted("one two", ROLL_BACK).exits(1).says("/src/two: it is a mount point");
        assert_eq!(world.read("real"), b"the first");
    }
}

#[test]
fn an_interrupted_run_says_so_and_the_next_finishes() {
    let world = with_image(20 * MIB);
    world.chmod("src/image", 0o600);
    world.ok("backup src");
    for signal in [Signal::TERM, Signal::KILL] {
        let other = noise(2, 20 * MIB);
        world.write("out/src/image", &other);
        world.chmod("out/src/image", 0o644);
        let restore = world.start(&format!("{ROLL_BACK} --limit-download 2M"));
        wait_until("the first write", || world.read("out/src/image") != other);
        restore.signal(Signal::STOP);
        assert_eq!(open_image(&world).metadata().unwrap().mode() & 0o777, 0o600);
        world.run(ROLL_BACK).exits(1).says("another restore");
        restore.signal(signal);
        restore.signal(Signal::CONT);
        let ran = restore.finish();
        if signal == Signal::TERM {
            ran.exits(130).says("may now be a mix");
        }
        assert!(number(&world.json(ROLL_BACK)["bytes_written"]) < 20 * MIB as u64);
        assert_restored(&world);
    }
}

#[test]
fn a_file_that_cannot_be_finished_is_left_alone_or_named_as_mixed() {
    let world = with_image(3 * MIB);
    let pack = world.packs().remove(0);
    let other = noise(2, 4 * MIB);
    world.write("out/src/image", &other);
    std::fs::rename(&pack, world.path("pack")).unwrap();
    let ran = world.run(ROLL_BACK).exits(1).says("missing");
    assert!(!ran.err.contains("mix") && world.read("out/src/image") == other);

    // This damage shows only once the first frame has been written.
    std::fs::rename(world.path("pack"), &pack).unwrap();
    flip(&pack, 5 * MIB as u64 / 2);
    world.run(&format!("{ROLL_BACK} --threads 1")).exits(1).says("may now be a mix");
}

#[test]
fn the_intact_part_of_a_damaged_pack_is_used() {
    let world = with_image(3 * MIB);
    flip(&world.packs()[0], 100);
    world.run("check --read-data").exits(1);
    spoil(&world, 3 * MIB - 6);
    world.ok(ROLL_BACK);
    assert_restored(&world);

    world.write("out/src/image", noise(2, 3 * MIB));
    world.run(ROLL_BACK).exits(1);
    assert!(world.read("out/src/image") == noise(2, 3 * MIB));
}

#[test]
fn a_locked_file_is_refused_whatever_its_links() {
    let world = World::new();
    world.sh("mkdir -p src out/src; cd src; echo new | tee first linked plain; ln first later
              cd ../out/src; echo old | tee first later linked plain; ln linked ../outside");
    world.ok("backup src");
    let names = ["later", "linked", "plain"].map(|name| format!("out/src/{name}"));
    let databases = names.each_ref().map(|name| File::open(world.path(name)).unwrap());
    for database in &databases {
        rustix::fs::fcntl_lock(database, FlockOperation::LockShared).unwrap();
    }
    let ran = world.run(ROLL_BACK).exits(1);
    assert_eq!(ran.err.matches("another program has locked it").count(), 3, "{}", ran.err);
    assert!(names.iter().all(|name| world.read(name) == b"old\n"));
}

#[test]
fn private_content_does_not_go_into_the_file_of_another_user() {
    if !requires_root() {
        return;
    }
    let mut world = World::new();
    world.sh("mkdir -p src out/src; echo secret >src/file; echo old >out/src/file
              chmod 600 src/file; chmod 666 out/src/file");
    world.become_ordinary(&["out/src/file"]);
    world.ok("backup src");
    world.ok(ROLL_BACK).says("it belongs to another user");
    assert_restored(&world);
}

#[test]
fn an_ordinary_user_updates_a_read_only_file_and_replaces_a_setuid_one() {
    let mut world = World::new();
    world.sh("mkdir -p src out/src; echo new | tee src/kept src/tool; echo old | tee out/src/kept out/src/tool");
    world.become_ordinary(&[]);
    world.sh("chmod 444 src/kept out/src/kept; chmod 4755 src/tool");
    world.ok("backup src");
    let before = ["kept", "tool"].map(|name| inode(&world, &format!("out/src/{name}")));
    world.ok(ROLL_BACK).says("it is setuid");
    assert_restored(&world);
    assert_eq!(inode(&world, "out/src/kept"), before[0]);
    assert_ne!(inode(&world, "out/src/tool"), before[1]);
}

#[test]
fn rules_that_would_keep_a_mixed_file_are_refused() {
    for rule in ["if-newer", "never"] {
        World::new().run(&format!("{ROLL_BACK} --overwrite {rule}")).exits(2).says("mixed");
    }
}
