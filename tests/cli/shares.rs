//! Sources and targets on file systems with unusual habits: exit 0 still means that the bytes are there.

use crate::support::share::{Quirk, Share};
use crate::support::*;

#[test]
fn a_quota_that_shows_only_at_close_fails_the_command() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::LateQuota) else { return };
    world.write("src/small", noise(1, 200 * KIB));
    // Several frames, so several handles write to it.
    world.write("src/large", noise(2, 7 * MIB));
    world.ok("backup src");
    for arguments in ["-i small", "-i small --verify", "-i large --threads 2"] {
        world.run(&format!("restore latest -t share/out {arguments}")).exits(1);
        assert!(world.files("back").is_empty(), "{arguments}");
    }
    world.shell("$SEQBAK dump latest src/small >share/dump").exits(1).says("quota");
    world.shell("$SEQBAK dump latest src >share/tar").exits(1).says("quota");
    world.shell("$SEQBAK chunks src/large --chunk-size 4K >share/list").exits(1).says("quota");

    // The chunks that are taken from the old file are written through a handle of their own.
    share.set(Quirk::None);
    world.write("back/out/src/small", [noise(1, 200 * KIB), vec![1]].concat());
    share.set(Quirk::LateQuota);
    world.run("restore latest -t share/out -i small --overwrite if-changed").exits(1);
    assert_eq!(world.read("back/out/src/small").len(), 200 * KIB + 1);
}

#[test]
fn names_that_clash_on_the_target_are_reported_on_every_run() {
    let world = World::new();
    let Some(_share) = Share::new(&world, Quirk::IgnoresCase) else { return };
    for name in ["FILE", "file", "DIR/upper", "dir/lower", "Single"] {
        world.write(format!("src/{name}"), name);
    }
    world.ok("backup src");
    let mut first = None;
    for flags in ["", "", "--overwrite if-changed --verify", "--overwrite never", "--delete", "-n"]
    {
        let ran = world.run(&format!("restore latest -t share/out --json {flags}")).exits(1);
        assert_eq!(number(&ran.says("its name is taken").json()["errors"]), 2, "{flags}");
        let content: Vec<Vec<u8>> = world.files("back").iter().map(|it| world.read(it)).collect();
        assert_eq!(first.get_or_insert(content.clone()), &content, "{flags}");
    }

    // One name in another spelling clashes with nothing.
    world.sh("mv back/out/src/Single back/out/src/SINGLE");
    world.ok("restore latest -t share/out -i Single --delete");
    assert_eq!(world.read("share/out/src/single"), b"Single");
}

#[test]
fn a_target_without_fsync_gets_one_warning() {
    let world = World::new();
    let Some(_share) = Share::new(&world, Quirk::NoFsync) else { return };
    world.write("src/one", "1");
    world.write("src/two", "2");
    world.ok("backup src");
    assert_eq!(world.ok("restore latest -t share/out").err, "");
    let again = world.ok("restore latest -t share/out --delete --metrics-file share/seqbak.prom");
    assert_eq!(again.err.matches("cannot sync").count(), 1, "{}", again.err);
}

#[test]
fn a_file_is_read_past_the_size_that_it_claims() {
    let world = World::new();
    let Some(_share) = Share::new(&world, Quirk::HalfSizes) else { return };
    for (name, len) in [("one", 1), ("small", 101), ("large", 3 * MIB)] {
        world.write(format!("back/{name}"), noise(1, len));
    }
    for _ in 0..2 {
        settle();
        world.ok("backup share");
        world.sh("rm -rf out; $SEQBAK restore latest -t out && diff -r back out/share");
    }
    assert_eq!(world.ok("diff latest --live").out(), "");
}
