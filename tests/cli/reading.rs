//! Every command that reads file data decodes each frame about once, and copes with damage alike.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use rustix::process::Signal;
use seqbak::internal::{PackKind, SplitMix};

use crate::support::*;

const SIZE: usize = 24 * MIB;

/// A file whose chunks are scattered over the frames of thirty backups.
fn much_edited() -> World {
    let world = World::new();
    let file = File::options().write(true).open(world.write("src/db", noise(1, SIZE))).unwrap();
    let mut random = SplitMix(2);
    for night in 0..30 {
        for _ in 0..90 {
            file.write_all_at(&[night], random.below(SIZE) as u64).unwrap();
        }
        world.ok("backup src --compression off");
    }
    world
}

/// How many bytes a shell command and its children have read.
fn bytes_read(world: &World, command: &str) -> u64 {
    let script = format!("set -e; {command}; sed -n 's/^rchar: //p' /proc/$$/io >count");
    world.sh(&script);
    String::from_utf8(world.read("count")).unwrap().trim().parse().unwrap()
}

#[test]
fn a_much_edited_file_is_read_once() {
    let world = much_edited();
    let once = world.size_of("repo") + 8 * MIB as u64;
    world.ok("init --no-encryption -r second");
    for command in [
        "restore latest -t out",
        "dump latest /src/db >dumped",
        "dump latest /src >dumped.tar",
        "copy latest -r second --from-repo repo",
    ] {
        let read = bytes_read(&world, &format!("$SEQBAK {command}"));
        assert!((SIZE as u64..once).contains(&read), "{command}: {read} of {once}");
    }
    world.sh(
        "cmp src/db out/src/db && cmp src/db dumped && tar -xOf dumped.tar src/db | cmp - src/db",
    );
    world.sh("$SEQBAK dump -r second latest /src/db | cmp - src/db");
}

/// How many bytes the process with this id has read so far.
fn bytes_read_by(process: u32) -> u64 {
    let io = fs::read_to_string(format!("/proc/{process}/io")).unwrap();
    io.lines().find_map(|line| line.strip_prefix("rchar: ")).unwrap().parse().unwrap()
}

#[test]
fn a_mount_reads_a_file_once_if_the_first_request_is_large() {
    if !requires_fuse() {
        return;
    }
    let world = much_edited();
    let mount = Mounted::start(&world, "");
    // Past the page cache, so that the kernel's read-ahead does not choose the sizes.
    world.sh("dd if=mnt/latest/src/db iflag=direct bs=1M status=none | cmp - src/db");
    let read = bytes_read_by(mount.process_id());
    assert!(read < world.size_of("repo") + 8 * MIB as u64, "{read}");
    mount.stop(Signal::INT).exits(130);
}

#[test]
fn a_mount_reads_in_order_and_at_random() {
    if !requires_fuse() {
        return;
    }
    let world = much_edited();
    let mount = Mounted::start(&world, "");
    let expected = world.read("src/db");
    assert!(world.read("mnt/latest/src/db") == expected);
    let read = bytes_read_by(mount.process_id());
    assert!(read < 2 * world.size_of("repo"), "{read}");

    // Under its other name, the kernel has none of it cached.
    let modified = |path: &Path| path.join("src/db").metadata().unwrap().modified().unwrap();
    let mut by_time = world.path("mnt/snapshots").read_dir().unwrap().map(|it| it.unwrap().path());
    let latest =
        by_time.find(|path| modified(path) == modified(&world.path("mnt/latest"))).unwrap();
    let file = File::open(latest.join("src/db")).unwrap();
    let mut random = SplitMix(3);
    for _ in 0..40 {
        let start = random.below(SIZE - MIB);
        let mut buffer = vec![0; 1 + random.below(MIB)];
        file.read_exact_at(&mut buffer, start as u64).unwrap();
        assert!(buffer == expected[start..][..buffer.len()], "at {start}");
    }
    drop(file);
    mount.stop(Signal::INT).exits(130);
}

#[test]
fn small_files_share_their_frames_in_any_order() {
    let world = World::new();
    // The names interleave, so the order of the snapshot jumps among all frames.
    for batch in 0..30 {
        for number in 0..40 {
            world.write(
                format!("src/{number:02}-{batch:02}"),
                noise(batch * 100 + number, 48 * KIB),
            );
        }
        world.ok("backup src");
    }
    let read = bytes_read(&world, "$SEQBAK dump latest /src >dumped.tar");
    assert!(read < world.size_of("repo") + 8 * MIB as u64, "{read}");
    world.sh("mkdir out && tar -xf dumped.tar -C out && diff -r src out/src");
}

#[test]
fn every_reader_falls_back_on_a_second_copy() {
    let world = World::new();
    world.write("src/file", noise(1, 5 * MIB));
    world.ok("backup src");
    let first = world.packs().remove(0);
    fs::rename(&first, world.path("aside")).unwrap();
    world.ok("backup src");
    let second = world.packs().remove(0);
    fs::rename(world.path("aside"), &first).unwrap();
    // Each copy is damaged in another place, so neither will do alone.
    let file = world.read("src/file");
    for (pack, offset) in [(&first, MIB), (&second, 3 * MIB)] {
        let marker = &file[offset..][..64];
        let found = fs::read(pack).unwrap().windows(64).position(|window| window == marker);
        flip(pack, found.unwrap() as u64);
    }

    for command in [
        "$SEQBAK restore latest -t out && cmp out/src/file src/file",
        "$SEQBAK dump latest /src/file >dumped && cmp dumped src/file",
        "$SEQBAK init --no-encryption -r second && $SEQBAK copy -r second --from-repo repo",
    ] {
        world.remove("cache");
        world.sh(command);
    }
    fs::remove_file(&second).unwrap();
    let partial = world.run("dump latest /src/file").exits(1).says("is damaged");
    assert!(file.starts_with(&partial.stdout));
}

#[test]
fn a_backup_reads_each_frame_of_bases_once_however_far_it_reads_ahead() {
    let world = World::new();
    let size = 64 * MIB;
    let data = noise(1, size);
    // A pack at a time: those of one backup can finish out of order, which misleads reading ahead.
    for fifth in 1..=5 {
        world.write("src/image", &data[..size * fifth / 5]);
        world.ok("backup src --deltas never");
    }
    world.write("src/image", edited_all_over(&data, 1));
    // The file itself, and its bases.
    let read = bytes_read(&world, "$SEQBAK backup src --threads 12");
    assert!((size as u64 * 19 / 10..size as u64 * 23 / 10).contains(&read), "{read}");
}

#[test]
fn a_backup_of_small_changed_files_reads_just_the_frames_of_their_bases() {
    let world = World::new();
    // Each frame holds 64 files.
    let file_len = 32 * KIB;
    let name = |number: u64| format!("src/{number:04}");
    for number in 0..24 * 64 {
        world.write(name(number), noise(number, file_len));
    }
    settle();
    world.ok("backup src");
    let packs_before = world.packs_of(PackKind::Data).len();
    // Two files change in every third frame, and two in each of the others are only written again.
    for frame in 0..24 {
        for number in [64 * frame + 20, 64 * frame + 40] {
            let data = noise(number, file_len);
            let is_changed = frame % 3 == 0;
            world.write(name(number), if is_changed { edited_all_over(&data, 1) } else { data });
        }
    }
    let read = bytes_read(&world, "$SEQBAK backup src --threads 12") as usize;
    let needed = 8 * 2 * MIB + 48 * file_len;
    assert!((needed..needed + 2 * MIB).contains(&read), "{read}");
    assert_eq!(world.packs_of(PackKind::Data).len(), packs_before, "all changes are deltas");
    world.assert_restores("latest", &world.manifest("src"));
}
