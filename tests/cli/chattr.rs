//! `chattr` flags are saved, and each is set at the moment at which it works.

use std::os::unix::fs::MetadataExt;

use crate::support::share::{Quirk, Share};
use crate::support::*;

const SAVED_FLAGS: &str = "\
. -
./cow -
./large i
./link i
./locked i
./locked/inner i
./locked/plain -
./log a
./logs a
./logs/old -
./resolv.conf i
./scratch d
./vms C
./vms/before -
./vms/disk C";

/// A btrfs at `disk`, with a snapshot of `disk/src` in which each flag is on a file and on a folder.
fn with_flags(world: &World) -> Option<Mount> {
    let disk = Mount::btrfs(world, "disk")?;
    world.write("large", noise(1, 3 * MIB));
    world.sh("set -e; mkdir disk/src; cd disk/src; mkdir vms locked logs
        echo 1 >vms/before; chattr +C vms; cp ../../large vms/disk; cp ../../large large
        for name in cow log logs/old resolv.conf scratch locked/inner locked/plain; do echo $name >$name; done
        ln resolv.conf link
        chattr +i large resolv.conf locked/inner locked; chattr +a log logs; chattr +d scratch");
    settle();
    world.ok("backup disk/src");
    Some(disk)
}

/// Each path in a folder, with those of its flags that a snapshot keeps.
fn flags(world: &World, folder: &str) -> String {
    let listing = world.sh(&format!("cd {folder} && find . | LC_ALL=C sort | xargs lsattr -d"));
    let mut lines = Vec::new();
    for line in listing.lines() {
        let (letters, path) = line.split_once(' ').unwrap();
        let kept: String = letters.chars().filter(|letter| "iaCd".contains(*letter)).collect();
        lines.push(format!("{path} {}", if kept.is_empty() { "-" } else { &kept }));
    }
    lines.join("\n")
}

const RESTORE: &str = "restore latest:disk/src -t disk/out";

#[track_caller]
fn assert_restored(world: &World, extra_flags: &str) {
    let ran = world.ok(&format!("{RESTORE} {extra_flags}"));
    assert!(!ran.err.contains("chattr"), "{}", ran.err);
    assert_same(&world.manifest("disk/out"), &world.manifest("disk/src"));
    assert_eq!(flags(world, "disk/out"), SAVED_FLAGS);
}

#[test]
fn flags_come_back_and_do_not_keep_the_next_restore_out() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    assert_eq!(flags(&world, "disk/src"), SAVED_FLAGS);
    assert_restored(&world, "");

    for mode in ["", "--overwrite if-changed", "--in-place", "--delete"] {
        world.sh("set -e; cd disk/out; chattr -i large locked link resolv.conf locked/inner
            echo spoilt >>large; echo more >>log; rm link; chmod 600 locked/inner
            rm locked/plain; touch -r ../src/resolv.conf resolv.conf
            chattr +i large locked resolv.conf locked/inner");
        let before = world.manifest("disk/out");
        world.ok(&format!("{RESTORE} {mode} --dry-run"));
        assert_same(&world.manifest("disk/out"), &before);
        // The file in `vms` would inherit that folder's flag if it were made anew.
        world.sh("chattr -C disk/out/vms");
        assert_restored(&world, mode);
    }
}

#[test]
fn in_place_keeps_the_inode_and_flags_that_the_snapshot_lacks() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    world.ok(RESTORE);
    world.sh("cd disk/out; chattr -i large; echo spoilt >>large; chattr +di large");
    let inode = || world.path("disk/out/large").metadata().unwrap().ino();
    let before = inode();

    world.ok(&format!("{RESTORE} --in-place"));
    assert_eq!(inode(), before);
    assert_eq!(world.read("disk/out/large"), world.read("large"));
    assert!(flags(&world, "disk/out").contains("./large id\n"));
}

#[test]
fn what_was_protected_after_the_backup_is_named_and_left_alone() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    world.ok(RESTORE);
    world.sh("cd disk/out; echo new >cow; chattr +i cow; rm vms/before; chattr +a vms");
    let protected = flags(&world, "disk/out");

    for mode in ["", "--in-place", "--dry-run"] {
        let ran = world.run(&format!("{RESTORE} {mode}")).exits(1);
        ran.says("/cow: it is immutable").says("/vms/before: its folder is append-only");
        assert_eq!(world.read("disk/out/cow"), b"new\n");
        assert_eq!(flags(&world, "disk/out"), protected);
    }

    world.sh("cd disk/out; chattr -i cow; chattr -a vms; echo 1 >extra; chattr +i extra");
    for mode in ["--delete --dry-run", "--delete"] {
        world.run(&format!("{RESTORE} {mode}")).exits(1).says("cannot delete it: it is immutable");
    }
    assert!(world.has("disk/out/extra"));
}

#[test]
fn nothing_private_goes_into_a_folder_that_can_no_longer_be_closed() {
    let world = World::new();
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    world.write("disk/src/private/inner/file", "secret");
    world.chmod("disk/src/private", 0o700);
    world.ok("backup disk/src");
    world.sh("mkdir -p disk/out/private; chmod 755 disk/out/private; chattr +a disk/out/private");
    world.run(RESTORE).exits(1).says("/private: its owner or mode differs, and it is append-only");
    assert!(!world.has("disk/out/private/inner"));
}

#[test]
fn a_restore_that_is_stuck_at_a_signal_leaves_nothing_unprotected() {
    let world = World::new().with("SEQBAK_REPOSITORY", "share/repo");
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    let Some(_disk) = with_flags(&world) else { return };
    world.ok(RESTORE);
    world.sh(
        "cd disk/out; chattr -i large; printf spoilt | dd of=large conv=notrunc; chattr +i large",
    );
    let pack = world.files("back/repo/packs").into_iter().max_by_key(|pack| len(pack)).unwrap();
    share.set(Quirk::HeldOpensOf { name: pack.to_str().unwrap().into(), spared: 0 });

    let restore = world.start(&format!("{RESTORE} --in-place"));
    wait_until("the held open", || share.opens_waiting() > 0);
    assert!(flags(&world, "disk/out").contains("./large -\n./link i\n./locked -"));
    // The kernel would pick the thread that is stuck, which could then not take the signal.
    world.sh(&format!("kill $(ls /proc/{}/task | sort -n | sed -n 2p)", restore.child.id()));
    wait_until("the flags", || flags(&world, "disk/out") == SAVED_FLAGS);
    assert!(share.opens_waiting() > 0);
    share.set(Quirk::None);
    restore.finish().exits(130);
}

#[test]
fn a_name_outside_the_restore_stays_protected() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    world.sh("set -e; cd disk; mkdir out outside; echo mine >outside/file
        ln outside/file out/large; chattr +i outside/file");
    world.ok(&format!("{RESTORE} --in-place"));
    assert_eq!(world.read("disk/out/large"), world.read("large"));
    assert_eq!(world.read("disk/outside/file"), b"mine\n");
    assert_eq!(flags(&world, "disk/outside"), ". -\n./file i");
}

#[test]
fn a_file_that_replaces_a_folder_is_protected_under_its_real_name() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    world.ok(RESTORE);
    world.sh("cd disk/out; chattr -i large; rm large; mkdir large; touch large/x; chattr -C vms");
    assert_restored(&world, "--delete");
}

#[test]
fn flags_follow_unread_files_and_a_change_of_a_flag_alone_is_seen() {
    let world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    assert_eq!(number(&world.json("backup disk/src")["files_changed"]), 0);
    assert_restored(&world, "");
    let differences = || world.ok("diff latest --live --metadata").out();
    assert_eq!(differences(), "");

    world.sh("chattr +d disk/src/cow; chattr -d disk/src/scratch");
    let changes = differences();
    assert!(changes.contains("/cow") && changes.contains("/scratch"), "{changes}");
    world.ok("backup disk/src --ignore-ctime");
    world.ok("restore latest:disk/src -t disk/second");
    assert_eq!(flags(&world, "disk/second"), flags(&world, "disk/src"));
}

#[test]
fn flags_that_cannot_be_set_are_told_and_fail_nothing() {
    let mut world = World::new();
    let Some(_disk) = with_flags(&world) else { return };
    let Some(_plain) = Mount::new(&world, "plain", "ramfs", "") else { return };
    let ran = world.ok("restore latest:disk/src -t plain");
    ran.says("could not restore the chattr flags").says("cannot hold them");

    world.sh("mkdir -m 777 disk/out");
    world.become_ordinary(&["disk"]);
    world.ok(RESTORE).says("could not restore the chattr flags");
    let restored = flags(&world, "disk/out");
    assert!(restored.contains("./large -\n") && restored.contains("./vms/disk C"), "{restored}");
}

#[test]
fn a_released_binary_passes_flags_on_and_its_snapshots_hide_none() {
    let Some(world) = World::beside_released("1.1") else { return };
    world.ok("init --no-encryption");
    let Some(_disk) = with_flags(&world) else { return };
    world.sh("set -e; $OLD restore latest:disk/src -t old; $OLD rewrite --forget --exclude none
        $OLD tag --add kept latest; $OLD check --read-data");
    assert_restored(&world, "");

    world.sh("$OLD backup disk/src");
    world.ok("backup disk/src");
    world.ok("restore latest:disk/src -t disk/second");
    assert_eq!(flags(&world, "disk/second"), SAVED_FLAGS);
}
