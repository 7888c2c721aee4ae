//! Sources that are missing, unreadable, emptied or changing never pass for a success.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::time::Duration;

use crate::support::share::{Quirk, Share};
use crate::support::*;

#[test]
fn what_cannot_be_read_is_named_and_its_siblings_are_saved() {
    let mut world = World::new();
    for name in ["good", "secret", "closed/inner", "blind/inner", "skipped/inner", "z"] {
        world.write(format!("src/{name}"), name);
    }
    world.become_ordinary(&[]);
    for (name, mode) in [("secret", 0), ("closed", 0), ("blind", 0o400), ("skipped", 0)].iter() {
        world.chmod(&format!("src/{name}"), *mode);
    }
    let ran = world
        .run("backup src -e skipped --json")
        .exits(3)
        .says("src/secret")
        .says("src/closed")
        .says("src/blind/inner");
    assert!(!ran.err.contains("skipped"), "{}", ran.err);
    assert_eq!(number(&ran.json()["errors"]), 3);
    world.ok("snapshots latest").says("(partial)").says("src/secret: Permission denied");
    assert_eq!(
        world.ok("ls latest").lines(),
        ["/src", "/src/blind", "/src/closed", "/src/good", "/src/z"]
    );

    // Not a word about an excluded entry, even where it could not be examined.
    world.ok("backup src -e skipped -e secret -e closed/ -e inner");
    world.run("backup src/closed").exits(1).says("nothing in the sources could be read");
    world.chmod("src/secret", 0o600);
    world.run("backup src -e skipped").exits(3);
    assert_eq!(world.ok("dump latest src/secret").out(), "secret");
}

#[test]
fn a_missing_source() {
    let world = World::new();
    world.write("src/file", "content");
    world.run("backup src gone").exits(3).says("gone");
    world.run("backup gone also-gone").exits(1);
    assert_eq!(world.snapshot_ids().len(), 1);
}

#[test]
fn a_source_that_is_suddenly_empty() {
    let world = World::new();
    world.write("src/disk/file", "content");
    world.write("other/file", "content");
    world.sh("mkdir always-empty");
    world.ok("backup src other always-empty");
    world.remove("src/disk/file");
    let before = world.files("repo");
    for line in ["backup src other always-empty", "backup src", "backup src --force"] {
        world.run(line).exits(1).says("--allow-empty");
    }
    assert_eq!(world.files("repo"), before);
    world.ok("backup src other always-empty --allow-empty");
    world.ok("backup src other always-empty");
}

#[test]
fn an_edit_that_keeps_size_and_mtime() {
    let world = World::new();
    let file = File::options().write(true).open(world.write("src/file", "version 0")).unwrap();
    let mtime = file.metadata().unwrap().modified().unwrap();
    for version in 1..=6 {
        if version % 2 == 0 {
            settle();
        }
        world.ok("backup src");
        file.write_all_at(version.to_string().as_bytes(), 8).unwrap();
        file.set_modified(mtime).unwrap();
        assert_eq!(number(&world.json("backup src")["files_changed"]), 1);
        assert_eq!(world.ok("dump latest src/file").out(), format!("version {version}"));
    }
}

#[test]
fn an_edit_within_the_tick_of_the_last_read() {
    // With the ctime ignored and a whole-second mtime, only the tick rule can notice this.
    let world = World::new();
    let now = std::time::UNIX_EPOCH
        + std::time::Duration::from_secs(std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() + 60);
    for content in ["first", "other"] {
        File::options()
            .write(true)
            .open(world.write("src/file", content))
            .unwrap()
            .set_modified(now)
            .unwrap();
        world.ok("backup src --ignore-ctime");
        assert_eq!(world.ok("dump latest src/file").out(), content);
    }
}

#[test]
fn inode_and_ctime_can_be_ignored() {
    let world = World::new();
    world.write("src/file", noise(1, 1000));
    settle();
    let first = world.backup("src");
    let read = |flags: &str| {
        number(&world.json(&format!("backup src --parent {first} {flags}"))["bytes_read"])
    };
    world.chmod("src/file", 0o600);
    assert_eq!([read(""), read("--ignore-ctime")], [1000, 0]);
    world.assert_restores("latest", &world.manifest("src"));
    world.sh("cp -p src/file new && mv new src/file");
    assert_eq!([read("--ignore-ctime"), read("--ignore-inode")], [1000, 0]);
}

/// A small file is first read ahead with others, and a large one in several blocks.
const SMALL_AND_LARGE: [usize; 2] = [100 * KIB, 3 * MIB];

fn shorten(file: &File) {
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();
}

fn append_a_line(file: &File) {
    file.write_all_at(b"one more line\n", file.metadata().unwrap().len()).unwrap();
}

/// Puts new bytes at the start. The time is set too, since two writes may come within one tick.
fn overwrite_the_start(file: &File) {
    let later = file.metadata().unwrap().modified().unwrap() + Duration::from_secs(1);
    let since_1970 = later.duration_since(std::time::UNIX_EPOCH).unwrap();
    file.write_all_at(&since_1970.as_secs().to_le_bytes(), 0).unwrap();
    file.set_modified(later).unwrap();
}

#[test]
fn a_file_that_keeps_changing_is_kept_and_flagged() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    world.write("back/steady", "content");
    for size in SMALL_AND_LARGE {
        for change in [shorten, overwrite_the_start] {
            let original = noise(1, size);
            share.during_each_read(world.write("back/restless", &original), change);
            let ran = world.run("backup share --json").exits(3);
            assert_eq!(
                number(&ran.says("restless: it changed while it was read").json()["errors"]),
                1
            );
            let untouched = 8..size - KIB;
            let kept = world.ok("dump latest share/restless").stdout;
            assert!(kept[untouched.clone()] == original[untouched]);
        }
    }
    world.ok("check --read-data");
    share.stop_writing();
    world.ok("backup share");
    world.ok("restore latest -t out");
    assert_same(&world.manifest("out/share"), &world.manifest("back"));
}

#[test]
fn a_file_that_changes_once_is_read_again() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    for size in SMALL_AND_LARGE {
        let original = noise(1, size);
        let mut has_changed = false;
        share.during_each_read(world.write("back/file", &original), move |file| {
            if !std::mem::replace(&mut has_changed, true) {
                overwrite_the_start(file);
            }
        });
        world.ok("backup share");
        let saved = world.ok("dump latest share/file").stdout;
        assert!(saved != original && saved == world.read("back/file"), "{size}");
    }
}

#[test]
fn files_that_lie_about_their_size_are_read_whole() {
    let world = World::new();
    world.ok("backup /proc/version");
    assert_eq!(world.ok("dump latest /proc/version").stdout, fs::read("/proc/version").unwrap());
}

#[test]
fn the_repository_and_the_cache_are_left_out() {
    let world = World::new();
    world.write("file", "content");
    world.ok("backup .");
    world.ok("backup .");
    assert_eq!(world.ok("ls latest").lines(), ["/file"]);
    world.run("backup repo").exits(1).says("it is the repository");
}

#[test]
fn sources_take_their_places_in_the_snapshot() {
    let world = World::new();
    for name in ["a/b/f", "a/c/f", "x/f", "deep/x/f"] {
        world.write(name, name);
    }
    world.sh("ln -s a/b link");
    let files = |arguments: &str| {
        let listing = world.json(&format!("ls {}", world.backup(arguments)));
        let items = listing.as_array().unwrap().iter().filter(|entry| entry["type"] != "dir");
        items.map(|entry| entry["path"].as_str().unwrap().to_owned()).collect::<Vec<_>>().join(" ")
    };
    assert_eq!(files("./a/b/ x/f"), "/a/b/f /x/f");
    assert_eq!(files("a a/b a"), "/a/b/f /a/c/f");
    assert_eq!(files("a a/b/f -e b"), "/a/b/f /a/c/f");
    assert_eq!(files("a/../x"), "/x/f");
    assert_eq!(files("link"), "/link");
    assert_eq!(files("link/"), "/link/f");
    assert_eq!(files("a/b --as-path /home/b"), "/home/b/f");
    assert_eq!(files(world.path("x").to_str().unwrap()), world.path("x/f").to_str().unwrap());
    Ran::of(world.command("backup x ../x").current_dir(world.path("deep")))
        .exits(1)
        .says("would overlap");
    world.run("backup . link/f").exits(1).says("would overlap");
    world.run("backup a x --as-path /y").exits(2);
    world.run("backup a --as-path /y/../z").exits(1).says("not a valid file name");
}

#[test]
fn an_unchanged_snapshot_can_be_skipped() {
    let world = World::new();
    let line = format!(
        "backup {} --skip-if-unchanged",
        world.write("above/src/file", "content").parent().unwrap().display()
    );
    assert!(world.json(&line)["snapshot_id"].is_string());
    world.write("above/neighbour", "changes the folder above");
    let before = world.files("repo");
    assert!(world.json(&line)["snapshot_id"].is_null());
    assert_eq!(world.files("repo"), before);
    assert!(world.json(&format!("{line} --tag new"))["snapshot_id"].is_string());
    world.ok(&line);
    world.chmod("above/src/file", 0o600);
    assert!(world.json(&line)["snapshot_id"].is_string());
}

#[test]
fn a_source_that_has_become_a_link_counts_as_emptied() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    world.sh("mv src moved && ln -s moved src");
    world.run("backup src").exits(1).says("only the link is saved").says("--allow-empty");
    world.ok("backup src/");
    world.run("restore latest -t .").exits(1).says("through a link");
}

#[test]
fn a_log_that_only_grows_is_no_failure() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    world.ok("init --no-encryption");
    for size in SMALL_AND_LARGE {
        share.during_each_read(world.write("back/log", noise(1, size)), append_a_line);
        assert_eq!(world.ok("backup share").err, "");
        let saved = world.ok("dump latest share/log").stdout;
        let log = world.read("back/log");
        assert!(log.starts_with(&saved) && (size..log.len()).contains(&saved.len()), "{size}");
    }
}

#[test]
fn a_database_that_grows_and_is_written_inside_is_flagged() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    for size in SMALL_AND_LARGE {
        share.during_each_read(world.write("back/db", noise(1, size)), |file| {
            overwrite_the_start(file);
            // Appending would put the time back to now.
            let time = file.metadata().unwrap().modified().unwrap();
            append_a_line(file);
            file.set_modified(time).unwrap();
        });
        world.run("backup share").exits(3).says("db: it changed while it was read");
    }
}

#[test]
fn an_empty_source_that_had_files_under_another_host_name() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src --host pod-1");
    world.remove("src/file");
    world.ok("backup -q src --host pod-2").says("is empty, but had files").says("pod-1");
    assert_eq!(world.ok("backup -q src --host pod-3 --allow-empty").err, "");
}

#[test]
fn a_named_pipe_or_device_without_its_data_gets_a_warning() {
    let world = World::new();
    world.write("src/file", "content");
    world.sh("mkfifo src/fifo; $SEQBAK init --no-encryption");
    assert_eq!(world.ok("backup -q src").err, "");
    world.ok("backup -q src/fifo").says("is a pipe, and only the node is saved");
    world.ok("backup -q /dev/null").says("is a character device");
    world.sh("bash -c '$SEQBAK backup -q <(echo data)'").says("leads to a pipe");
}

#[test]
fn read_special_saves_the_content_of_named_block_devices() {
    let world = World::new();
    let mut image = noise(1, 3 * MIB);
    world.write("image", &image);
    let Some(device) = LoopDevice::new(&world, "image") else { return };
    world.sh(&format!("mkdir vg; ln -s {} vg/lv", device.0));
    world.ok(&format!("backup -q {}", device.0)).says("--read-special");
    world.ok("backup -q vg/lv").says("leads to a block device");
    assert_eq!(number(&world.json("backup vg --read-special")["total_bytes"]), 0);

    let first = world.backup("vg/lv --read-special");
    assert_eq!(world.ok("dump latest vg/lv").stdout, image);
    assert_eq!(world.ok("diff latest --live").out(), "");
    // Writing to a device need not change its node's times.
    settle();
    world.sh("touch -r vg/lv times; printf x | dd of=vg/lv conv=notrunc; touch -r times vg/lv");
    world.ok("diff latest --live").says("M /vg/lv");
    world.ok("backup vg/lv --read-special --ignore-ctime");
    let before = std::mem::replace(&mut image[0], b'x');
    world.ok("restore latest -t out");
    assert_eq!(world.read("out/vg/lv"), image);

    world.run("restore latest -t .").exits(1).says("a block device is in its place");
    world.sh(&format!("$SEQBAK dump {first} vg/lv >vg/lv"));
    assert_eq!(world.read("image")[0], before);
}

#[test]
fn one_file_system_names_a_subvolume_and_enters_a_bind_mount() {
    let world = World::new();
    let Some(_disk) = Mount::btrfs(&world, "src") else { return };
    world.sh("btrfs subvolume create src/home; mkdir src/plain; touch src/home/a src/plain/b");
    let _bound = Mount::bind(&world, "src/plain", "src/bound");
    world.ok("backup -q -x src").says("src/home is a btrfs subvolume");
    world.ok("ls latest").says("/src/bound/b");
    for arguments in ["src src/home", "src -e home"] {
        assert_eq!(world.ok(&format!("backup -q -x {arguments}")).err, "", "{arguments}");
    }
}

#[test]
fn read_special_names_a_link_that_leads_nowhere() {
    let world = World::new();
    world.write("src/file", "content");
    world.sh("ln -s /dev/no-such-volume volume");
    world.run("backup --read-special src volume").exits(3).says("volume: cannot follow it");
    world.ok("backup src volume");
}

#[test]
fn pseudo_file_systems_are_saved_as_empty_folders_unless_they_are_named() {
    let world = World::new();
    let mut mounts = Vec::new();
    for kind in ["proc", "sysfs", "devpts", "tmpfs"] {
        let Some(mount) = Mount::new(&world, &format!("root/{kind}"), kind, "") else { return };
        mounts.push(mount);
    }
    world.write("root/tmpfs/file", "content");
    let ran = world.ok("backup root").says("root/proc is a pseudo file system");
    assert_eq!(ran.err.matches("saved as an empty folder").count(), 3);
    let listed = world.ok("ls latest").lines().join(" ").replace("/root", "");
    assert_eq!(listed, " /devpts /proc /sysfs /tmpfs /tmpfs/file");
    assert_eq!(world.ok("diff latest --live").out(), "");

    world.ok("restore latest -t out");
    world.write("out/root/proc/live", "never seen by the backup");
    world.ok("restore latest -t out --delete");
    assert!(world.has("out/root/proc/live"));

    assert_eq!(world.ok("backup -q root root/devpts root/proc/version").err, "");
    world.ok("ls latest").says("/root/devpts/ptmx").says("/root/proc/version");
}

#[test]
fn a_subvolume_that_a_btrfs_snapshot_shows_as_an_empty_folder_is_named() {
    let world = World::new();
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    world.sh("set -e; cd disk; btrfs subvolume create live; btrfs subvolume create live/db
         mkdir live/empty; touch live/file live/db/table; btrfs subvolume snapshot -r live frozen");
    world.ok("init --no-encryption");
    assert_eq!(world.ok("backup -q disk/frozen -e db").err, "");
    for flags in ["-x", ""] {
        let ran = world.ok(&format!("backup -q disk/frozen {flags}"));
        assert_eq!(ran.says("frozen/db stands for a subvolume").err.lines().count(), 1);
    }
    world.ok("restore latest -t out");
    world.write("out/disk/frozen/db/table", "never seen by the backup");
    world.ok("restore latest -t out --delete");
    assert!(world.has("out/disk/frozen/db/table"));
}

#[test]
fn attributes_that_the_parent_could_not_see_are_read_from_unchanged_files() {
    if !requires_root() || !requires_program("setfattr") || !requires_program("setfacl") {
        return;
    }
    for limited in ["setpriv --bounding-set=-sys_admin", "unshare --user --map-root-user"] {
        let world = World::new();
        world.write("src/file", "content");
        world.sh("setfattr -n trusted.mark -v yes src/file && setfacl -m u:1234:r src/file");
        settle();
        let limited_backup = format!("{limited} $SEQBAK backup src");
        world.sh(&limited_backup);
        assert_eq!(number(&world.json("backup src")["bytes_read"]), 0);
        // What has been seen once is kept.
        world.sh(&limited_backup);
        world.ok("restore latest -t out");
        world.sh("getfattr -n trusted.mark out/src/file").says("yes");
        world.sh("getfacl -n out/src/file").says("user:1234:r");
    }
}

/// Backs up `src` with a disk of four files at `src/disk`, and unmounts that.
fn after_unmounting() -> Option<World> {
    let world = World::new();
    world.write("src/file", "content");
    let disk = Mount::new(&world, "src/disk", "tmpfs", "size=1m")?;
    world.sh("mkdir src/disk/photos; cd src/disk/photos; touch 1 2 3 4");
    world.ok("backup src");
    drop(disk);
    Some(world)
}

#[test]
fn a_disk_that_is_no_longer_mounted_makes_each_snapshot_partial_until_that_is_accepted() {
    let Some(world) = after_unmounting() else { return };
    let complaint = "src/disk: a file system with 4 file(s) was mounted here";
    world.run("backup -q src").exits(3).says(complaint);
    world.write("src/disk/photos/stray", "written while the disk was away");
    world.run("backup -q src").exits(3).says(complaint);
    world.ok("forget --keep-last 1");
    world.ok(&format!("ls {}", world.snapshot_ids()[0])).says("/src/disk/photos/4");
    for flags in ["-n -x", "-n -e disk", "--allow-empty", ""] {
        assert_eq!(world.ok(&format!("backup -q src {flags}")).err, "", "{flags}");
    }
}

#[test]
fn a_disk_that_may_have_gone_on_purpose_gets_one_warning() {
    for (script, change) in [
        ("rmdir src/disk", "its mount point is gone"),
        ("cd src/disk; touch 1 2 3 4", "it is no longer mounted"),
        ("mkdir bare", "another one is there now"),
    ] {
        let Some(world) = after_unmounting() else { return };
        world.sh(script);
        let _bound = world.has("bare").then(|| Mount::bind(&world, "bare", "src/disk"));
        world.ok("backup -q src").says("src/disk had a file system with 4 file(s)").says(change);
        assert_eq!(world.ok("backup -q src").err, "");
    }
}

#[test]
fn a_missing_disk_is_missed_whatever_the_backups_in_between_leave_out() {
    for flags in ["-x", "-e disk", "-e src/disk/"] {
        let Some(world) = after_unmounting() else { return };
        world.ok(&format!("backup src {flags}"));
        world.run("backup src").exits(3).says("a file system with 4 file(s) was mounted here");
    }
}

#[test]
fn a_mirror_keeps_the_files_of_a_missing_disk() {
    let Some(world) = after_unmounting() else { return };
    world.ok("restore latest:/src --target mirror --delete");
    world.run("backup src").exits(3);
    world.run("restore latest:/src --target mirror --delete");
    assert!(world.has("mirror/disk/photos/4"));
    world.ok("backup src --allow-empty --skip-if-unchanged");
    world.ok("backup src");
    world.ok("restore latest:/src --target mirror --delete");
    assert!(!world.has("mirror/disk/photos"));
}

#[test]
fn several_sources_are_mapped_and_one_may_fill_an_empty_mount_point_of_another() {
    let world = World::new();
    world.write("frozen-root/etc/fstab", "root");
    world.write("frozen-db/table", "db");
    world.sh("mkdir -p frozen-root/var/db");
    settle();
    let backup = "backup frozen-root frozen-db --as-path / --as-path /var/db";
    world.ok(backup);
    assert_eq!(
        world.ok("ls latest").lines(),
        ["/etc", "/etc/fstab", "/var", "/var/db", "/var/db/table"]
    );
    assert_eq!(world.json(backup)["files_unmodified"], 2);
    assert_eq!(world.ok("diff latest --live").out(), "");

    world.write("frozen-root/var/db/hidden", "");
    world.run(backup).exits(1).says("would overlap");
    world.run("backup frozen-root frozen-db --as-path /").exits(2).says("every source needs one");
}
