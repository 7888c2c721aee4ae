//! `restore --to-device`, on loop devices of the test's own.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use rustix::process::Signal;

use crate::support::*;

/// It ends within a sector.
const SIZE: usize = 16 * MIB + 100;

/// A snapshot of an image with holes, 2 MiB of data and 4 MiB of zeros, and a device on `volume`.
fn with_device(world: &World, volume_size: &str) -> Option<LoopDevice> {
    let image = File::create(world.write("image", "")).unwrap();
    image.set_len(SIZE as u64).unwrap();
    image.write_all_at(&noise(1, 2 * MIB), MIB as u64).unwrap();
    image.write_all_at(&vec![0; 4 * MIB], 8 * MIB as u64).unwrap();
    world.ok("backup image");
    world.sh(&format!("truncate -s {volume_size} volume"));
    LoopDevice::new(world, "volume")
}

fn restore_to(device: &LoopDevice) -> String {
    format!("restore latest:/image --to-device {}", device.0)
}

fn mebibytes_taken(world: &World) -> usize {
    world.path("volume").metadata().unwrap().blocks() as usize * 512 / MIB
}

#[test]
fn only_differences_are_written_and_a_thin_volume_stays_thin() {
    let world = World::new();
    let Some(device) = with_device(&world, "17M") else { return };
    let restore = restore_to(&device);
    assert_eq!(number(&world.json(&format!("{restore} --dry-run"))["files_restored"]), 1);
    assert_eq!(mebibytes_taken(&world), 0);
    world.ok(&format!("{restore} --verify")).says("stay as they are");
    assert!(world.read("volume")[..SIZE] == world.read("image"));
    assert_eq!(mebibytes_taken(&world), 2);
    assert_eq!(number(&world.json(&restore)["files_skipped"]), 1);

    let volume = File::options().write(true).open(world.path("volume")).unwrap();
    volume.write_all_at(b"spoilt", 2 * MIB as u64).unwrap();
    assert!(number(&world.json(&restore)["bytes_written"]) < 100 * KIB as u64);
    assert!(world.read("volume")[..SIZE] == world.read("image"));

    let other = noise(2, 17 * MIB);
    volume.write_all_at(&other, 0).unwrap();
    world.ok(&restore);
    assert!(world.read("volume") == [&world.read("image")[..], &other[SIZE..]].concat());
    assert!(mebibytes_taken(&world) < 8, "{}", mebibytes_taken(&world));
}

#[test]
fn a_device_that_is_in_use_is_refused() {
    let world = World::new();
    let Some(device) = with_device(&world, "20M") else { return };
    let restore = restore_to(&device);
    world.sh(&format!("mkfs.ext4 -q {}", device.0));
    let holder =
        Started::of(world.program("sleep").arg("600").stdin(File::open(&device.0).unwrap()));
    world.run(&restore).exits(1).says("in use by process");
    drop(holder);

    let Some(stacked) = LoopDevice::new(&world, &device.0) else { return };
    world.run(&restore).exits(1).says("in use by the loop device");
    drop(stacked);

    let Some(_mounted) = Mount::device(&world, &device, "mounted") else { return };
    world.run(&restore).exits(1).says("is mounted");
    assert!(world.has("mounted/lost+found"));
}

#[test]
fn a_read_only_device_is_refused_also_in_a_dry_run() {
    let world = World::new();
    world.write("image", noise(1, MIB));
    world.ok("backup image");
    world.sh("truncate -s 1M volume");
    let Some(device) = LoopDevice::new(&world, "--read-only volume") else { return };
    for flags in ["", "--dry-run"] {
        let ran = world.run(&format!("{} {flags}", restore_to(&device))).exits(1);
        assert!(!ran.err.contains("mix"), "{}", ran.err);
        ran.says("is read-only");
    }
}

#[test]
fn mistakes_leave_the_device_as_it_is() {
    let world = World::new();
    let Some(device) = with_device(&world, "16M") else { return };
    let restore = restore_to(&device);
    world.run(&restore).exits(1).says("too small");
    world
        .run(&format!("restore latest --to-device {}", device.0))
        .exits(1)
        .says("one regular file");
    world.run("restore latest:/image --to-device volume").exits(1).says("no block device");
    for flags in ["--delete", "--target out", "--overwrite never", "--include image"] {
        world.run(&format!("{restore} {flags}")).exits(2);
    }

    world.sh("truncate -s 4M image; printf old | dd of=volume conv=notrunc");
    world.ok("backup image");
    let before = world.read("volume");
    std::fs::remove_file(world.packs().remove(0)).unwrap();
    world.run(&restore).exits(1).says("missing");
    assert!(world.read("volume") == before);
}

#[test]
fn an_interrupted_run_says_so_and_the_next_finishes() {
    let world = World::new();
    let Some(device) = with_device(&world, "16M") else { return };
    world.write("image", noise(3, 16 * MIB));
    world.ok("backup image");
    let restore = world.start(&format!("{} --limit-download 2M", restore_to(&device)));
    // To read the device would be to use it.
    let counters = format!("/proc/{}/io", restore.child.id());
    wait_until("the first write", || {
        let text = std::fs::read_to_string(&counters).unwrap();
        let written = text.lines().find_map(|line| line.strip_prefix("wchar: ")).unwrap();
        written.parse::<usize>().unwrap() > 3 * MIB
    });
    restore.signal(Signal::TERM);
    restore.finish().exits(130).says("may now be a mix");
    assert!(number(&world.json(&restore_to(&device))["bytes_written"]) < 16 * MIB as u64);
    assert!(world.read("volume") == world.read("image"));
}
