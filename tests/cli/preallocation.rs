//! A restore reserves the room of a large file, where that pays, and of nothing else.

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::{FileExt, MetadataExt};

use crate::support::*;

const LONG_DATA: [Range<usize>; 2] = [2 * MIB..7 * MIB, 30 * MIB..33 * MIB];
const SHORT_DATA: Range<usize> = 20 * MIB..20 * MIB + 256 * KIB;

/// A snapshot of an image with that data between holes. Some of it is deltas, and some is zeros.
fn with_image() -> World {
    let world = World::new();
    let image = File::create(world.write("src/image", "")).unwrap();
    image.set_len(50 * MIB as u64).unwrap();
    let data = noise(1, LONG_DATA[0].len());
    image.write_all_at(&data, LONG_DATA[0].start as u64).unwrap();
    world.ok("backup src");
    image.write_all_at(&edited_all_over(&data, 1), LONG_DATA[0].start as u64).unwrap();
    image.write_all_at(&noise(2, SHORT_DATA.len()), SHORT_DATA.start as u64).unwrap();
    image.write_all_at(&vec![0; LONG_DATA[1].len()], LONG_DATA[1].start as u64).unwrap();
    world.ok("backup src");
    world
}

/// Restores the image to `disk`. Returns the parts that were reserved, and the room that it takes.
fn restore(world: &World, flags: &str) -> (Vec<Range<usize>>, usize) {
    world.sh("rm -rf disk/src calls; mkdir calls");
    let strace = "strace -ff --seccomp-bpf -e trace=fallocate -o calls/of";
    world.sh(&format!("{strace} $SEQBAK restore latest -t disk {flags} && sync -f disk"));
    assert!(world.read("disk/src/image") == world.read("src/image"));

    let mut reserved = Vec::new();
    for call in world.sh("cat calls/*").out().lines() {
        let Some((_, arguments)) = call.split_once("FALLOC_FL_KEEP_SIZE, ") else { continue };
        let mut numbers = arguments.split([',', ')']).map(|word| word.trim().parse().unwrap());
        let start: usize = numbers.next().unwrap();
        reserved.push(start..start + numbers.next().unwrap());
    }
    (reserved, world.path("disk/src/image").metadata().unwrap().blocks() as usize * 512)
}

#[test]
fn only_long_stretches_of_data_are_reserved_and_holes_stay_holes() {
    for kind in ["ext4", "xfs"] {
        if !requires_root()
            || !requires_program(&format!("mkfs.{kind}"))
            || !requires_program("strace")
        {
            return;
        }
        let world = with_image();
        world.sh(&format!("truncate -s 300M disk.img && mkfs.{kind} -q disk.img"));
        let Some(device) = LoopDevice::new(&world, "disk.img") else { return };
        let Some(_disk) = Mount::device(&world, &device, "disk") else { return };

        let (reserved, taken) = restore(&world, "--verify");
        assert_eq!(reserved, LONG_DATA, "{kind}");
        assert!((8 * MIB..9 * MIB).contains(&taken), "{kind}: {taken}");
        let (reserved, _) = restore(&world, "--sparse");
        assert_eq!(reserved, [], "{kind}");
    }
}

#[test]
fn nothing_is_reserved_on_btrfs_which_would_not_compress_it() {
    if !requires_root() || !requires_program("strace") {
        return;
    }
    let world = with_image();
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    let (reserved, _) = restore(&world, "");
    assert_eq!(reserved, []);
}
