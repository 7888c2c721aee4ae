//! Damage that any command has met is known to all the others.

use crate::support::*;

/// A snapshot with one data pack, and a tree pack that also holds a large file's lists of chunks.
fn backed_up() -> World {
    let world = World::new();
    world.write("src/large", noise(1, 3 * MIB));
    world.write("src/sub/small", "content");
    settle();
    world.ok("backup src");
    world
}

#[track_caller]
fn assert_restores_elsewhere(world: &World) {
    world.remove("other-cache");
    world.assert_restores("latest --cache-dir other-cache", &world.manifest("src"));
}

#[test]
fn whichever_command_meets_it_the_next_backup_restores() {
    for meeting in [
        "restore latest -t out",
        "dump latest src/large",
        "copy -r second --from-repo repo",
        "repair --dry-run",
        "check --read-data",
    ] {
        let world = backed_up();
        world.ok("init -r second --no-encryption");
        let pack = world.packs().remove(0);
        flip(&pack, 5000);
        world.ok("check");
        world.run(meeting).exits(1);

        let name = pack.file_name().unwrap().to_str().unwrap();
        world.run("check").exits(1).says(name).says("/src/large");
        world.ok("backup -q src").says("damage has been seen");
        assert_restores_elsewhere(&world);
        // The snapshots are whole again, but the pack is still damaged.
        let report = world.run("check --json").exits(1).says(name).json();
        assert_eq!(report["affected"].as_array().unwrap().len(), 0, "{meeting}");
        world.ok("repair");
        world.ok("check");
        assert_eq!(world.ok("backup -q src").err, "");
    }
}

#[test]
fn a_backup_that_meets_damage_itself_stores_the_data_again() {
    for flags in ["", "--force", "--skip-if-unchanged"] {
        let world = backed_up();
        flip(&world.packs()[1], 50);
        world.ok(&format!("backup src {flags}"));
        assert_restores_elsewhere(&world);
    }
    let world = World::new();
    world.write("dump", noise(1, 3 * MIB));
    world.sh("$SEQBAK backup --stdin <dump");
    flip(&world.packs()[1], 50);
    world.sh("$SEQBAK backup --stdin <dump");
    assert_eq!(world.ok("dump latest stdin --cache-dir other").stdout, world.read("dump"));
}

#[test]
fn what_a_backup_relied_on_before_it_met_the_damage_is_stored_again() {
    let world = World::new();
    world.write("src/a-large", noise(1, 3 * MIB));
    world.write("src/z/small", "content");
    settle();
    world.ok("backup src");
    let first_trees = world.packs().remove(1);
    // The second snapshot has new pages for `src`, and keeps the lists and the page for `z`.
    world.write("src/m", "new");
    settle();
    world.ok("backup src");
    flip(&first_trees, 50);
    world.ok("backup src").says("stores that data again");
    assert_restores_elsewhere(&world);
}

#[test]
fn a_stream_that_relied_on_damage_which_another_process_met_is_not_saved() {
    use std::io::Write;

    let world = backed_up();
    let mut backup =
        Started::of(world.command("backup --stdin").stdin(std::process::Stdio::piped()));
    let mut input = backup.child.stdin.take().unwrap();
    // More than the pipeline holds, so the chunks of the large file have been looked up.
    input.write_all(&[noise(1, 3 * MIB), vec![0; 40 * MIB]].concat()).unwrap();
    flip(&world.packs()[0], 500_000);
    world.run("restore latest -t out").exits(1);
    drop(input);
    backup.finish().exits(1).says("no snapshot was saved");
    assert_eq!(world.snapshot_ids().len(), 1);
}

#[test]
fn copy_does_not_rely_on_damage_in_its_target() {
    let world = backed_up();
    world.sh("$SEQBAK init -r second --no-encryption; $SEQBAK copy -r second --from-repo repo");
    let trees = world.files("second/packs").into_iter().min_by_key(|pack| len(pack)).unwrap();
    flip(&trees, 50);
    world.write("src/more", "content");
    world.ok("backup src");
    world.ok("copy -r second --from-repo repo");
    for id in world.json("snapshots -r second").as_array().unwrap() {
        world.ok(&format!("restore {} -r second -t out --cache-dir other", id["id"]));
    }
}

#[test]
fn prune_keeps_the_copy_in_the_sound_pack() {
    let world = backed_up();
    let damaged = world.packs().remove(0);
    flip(&damaged, 5000);
    world.run("restore latest -t out").exits(1);
    world.ok("backup src");
    world.ok("prune --max-unused unlimited");
    assert!(!damaged.exists());
    world.ok("check --read-data");
}

#[test]
fn a_good_file_that_is_put_back_clears_the_suspicion() {
    let world = backed_up();
    let pack = world.packs().remove(0);
    flip(&pack, 5000);
    world.run("restore latest -t out").exits(1);
    flip(&pack, 5000);
    world.ok("check");
    assert_eq!(number(&world.json("backup src")["bytes_new"]), 0);
}

#[test]
fn a_pack_that_was_cut_short_still_gives_the_frames_that_it_has() {
    let world = World::new();
    world.write("src/first", noise(1, MIB));
    world.write("src/second", noise(2, 3 * MIB));
    world.ok("backup src --threads 1");
    world.sh(&format!("truncate -s 3M {}", world.packs()[0].display()));
    world.run("restore latest -t out").exits(1).says("/src/second");
    assert_eq!(world.read("out/src/first"), noise(1, MIB));
    world.ok("backup src");
    assert_restores_elsewhere(&world);
}

#[test]
fn a_loss_that_many_snapshots_share_is_listed_in_little_memory() {
    let world = World::new();
    let folder = "a-long-name-".repeat(20);
    for n in 0..1100 {
        world.write(format!("src/{folder}/{folder}/{n}"), noise(n, 100));
    }
    settle();
    world.ok("backup src");
    let data = world.packs().remove(0);
    for _ in 0..120 {
        world.ok("backup src");
    }
    std::fs::remove_file(data).unwrap();
    // The lists take more than this limit as text.
    let report = world.shell("ulimit -d 60000; $SEQBAK check --json --threads 1").exits(1).json();
    let affected = report["affected"].as_array().unwrap();
    assert_eq!(affected.len(), 121);
    assert!(
        affected
            .iter()
            .all(|it| it["count"] == 1100 && it["paths"].as_array().unwrap().len() == 1000)
    );
}

#[test]
fn a_corrupt_file_system_counts_as_damage() {
    if !requires_program("strace") {
        return;
    }
    for errno in ["EUCLEAN", "EBADMSG"] {
        let world = World::new();
        world.write("src/file", noise(1, MIB));
        world.ok("backup src");
        let pack = world.packs().remove(0).display().to_string();
        let failing = format!(
            "strace -f -qq -o /dev/null -P {pack} -e inject=read,pread64:error={errno} $SEQBAK"
        );
        world.shell(&format!("{failing} restore latest -t out")).exits(1);
        world.sh(&format!("{failing} backup src")).says("damage has been seen");
        world.sh(&format!("{failing} dump latest /src/file | cmp - src/file"));
    }
}
