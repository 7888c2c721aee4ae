//! A restore reserves room only where that pays, and never takes it from another file.

use std::fs::File;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::*;

/// A new ext4 of 64 MiB at `disk`.
fn ext4(world: &World) -> Option<(Mount, LoopDevice)> {
    if !requires_root() || !requires_program("mkfs.ext4") {
        return None;
    }
    world.sh("truncate -s 64M disk.img && mkfs.ext4 -q -m 0 -b 4096 -O ^has_journal disk.img");
    let device = LoopDevice::new(world, "disk.img")?;
    Some((Mount::device(world, &device, "disk")?, device))
}

/// A snapshot of an image with holes, 5 MiB of deltas and 3 MiB of zeros.
fn with_image() -> World {
    let world = World::new();
    let image = File::create(world.write("src/image", "")).unwrap();
    image.set_len(50 * MIB as u64).unwrap();
    let data = noise(1, 5 * MIB);
    image.write_all_at(&data, 2 * MIB as u64).unwrap();
    world.ok("backup src");
    image.write_all_at(&edited_all_over(&data, 1), 2 * MIB as u64).unwrap();
    image.write_all_at(&vec![0; 3 * MIB], 30 * MIB as u64).unwrap();
    world.ok("backup src");
    world
}

/// Restores the image to `disk`, and returns whether any room was reserved.
fn restore_reserves(world: &World, flags: &str) -> bool {
    let strace = "strace -f --seccomp-bpf -e trace=fallocate -o calls";
    world.sh(&format!("{strace} $SEQBAK restore latest -t disk {flags} && sync -f disk"));
    assert!(world.read("disk/src/image") == world.read("src/image"));
    String::from_utf8(world.read("calls")).unwrap().contains("fallocate(")
}

#[test]
fn holes_stay_holes_beside_reserved_room() {
    let world = with_image();
    let Some(_disk) = ext4(&world).filter(|_| requires_program("strace")) else { return };
    for (flags, mebibytes) in [("--verify", 8), ("--sparse", 5)] {
        assert_eq!(restore_reserves(&world, flags), flags != "--sparse");
        let taken = world.path("disk/src/image").metadata().unwrap().blocks() as usize * 512;
        assert_eq!(taken / MIB, mebibytes, "{flags}");
    }
}

#[test]
fn nothing_is_reserved_on_btrfs_which_would_not_compress_it() {
    if !requires_root() || !requires_program("strace") {
        return;
    }
    let world = with_image();
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    assert!(!restore_reserves(&world, ""));
}

#[test]
fn files_that_share_their_start_replace_old_ones_on_a_nearly_full_disk() {
    let world = World::new();
    let Some(_disk) = ext4(&world) else { return };
    for number in 0..6 {
        world.write(format!("src/{number}"), [noise(100, MIB), noise(number, 5 * MIB)].concat());
        world.write(format!("disk/src/{number}"), vec![1; 6 * MIB]);
    }
    world.ok("backup src");
    world.ok("restore latest -t disk --threads 1");
    assert_same(&world.manifest("disk/src"), &world.manifest("src"));
}
