use std::fs;
use std::io::Write;
use std::process::Stdio;

use rustix::fs::inotify::{self, CreateFlags, WatchFlags};
use rustix::process::Signal;

use crate::support::share::{Quirk, Share};
use crate::support::*;

/// A backup that runs until its input is closed.
fn running_backup(world: &World) -> Started {
    let backup = Started::of(world.command("backup --stdin").stdin(Stdio::piped()));
    // More than a pipe holds, so this returns only once the lease is held and the index is read.
    backup.child.stdin.as_ref().unwrap().write_all(&noise(1, MIB)).unwrap();
    backup
}

pub fn finish(mut backup: Started) -> Ran {
    drop(backup.child.stdin.take());
    backup.finish()
}

/// Starts a command, and returns once it has looked at the leases more often than one that gives
/// up would. Nothing else may look at them meanwhile.
fn waiting_for_lease(world: &World, line: &str) -> Started {
    let opens = inotify::init(CreateFlags::NONBLOCK | CreateFlags::CLOEXEC).unwrap();
    inotify::add_watch(&opens, world.path("repo/locks"), WatchFlags::OPEN).unwrap();
    let mut waiter = world.start(line);
    for _ in 0..10 {
        wait_until("another look at the leases", || {
            assert!(!waiter.has_ended(), "`{line}` did not wait: {}", waiter.errors_so_far());
            rustix::io::read(&opens, &mut [0; 4096]).is_ok()
        });
    }
    waiter
}

/// A lease of another machine, last renewed some minutes ago.
pub fn foreign_lease(world: &World, access: &str, minutes_ago: i64) -> String {
    let time = seqbak::internal::Time::now().seconds - 60 * minutes_ago;
    let name = format!("repo/locks/{access}_{time}_00000000000000aa-00000000000000bb-1-1_00000000");
    world.write(&name, "");
    name
}

#[test]
fn prune_waits_for_a_backup_even_a_suspended_one() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    world.ok("forget latest");
    let backup = running_backup(&world);
    backup.signal(Signal::STOP);
    world.run("prune").exits(11).says(&format!("process {}", backup.child.id()));
    world.run("repair").exits(11);
    world.ok("unlock").says("removed 0").says("still held");
    world.ok("check");
    let prune = waiting_for_lease(&world, "prune --retry-lock 5m");
    backup.signal(Signal::CONT);
    finish(backup).exits(0);
    prune.finish().exits(0);
    assert_eq!(world.ok("dump latest stdin --path /stdin").stdout, noise(1, MIB));
}

#[test]
fn a_dead_processs_lease_is_cleared_at_once() {
    let world = World::new();
    for line in ["prune", "unlock"] {
        let backup = running_backup(&world);
        backup.signal(Signal::KILL);
        backup.finish();
        assert_eq!(world.files("repo/locks").len(), 1);
        world.ok(line);
        assert!(world.files("repo/locks").is_empty());
    }
}

#[test]
fn another_hosts_lease_stands_until_it_expires() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    let lease = foreign_lease(&world, "exclusive", 5);
    for line in ["backup src", "forget latest", "prune --retry-lock 100ms"] {
        world.run(line).exits(11).says("--retry-lock");
    }
    world.ok("unlock").says("removed 0");
    world.assert_restores("latest", &world.manifest("src"));
    world.remove(&lease);

    let lease = foreign_lease(&world, "exclusive", 600);
    let renewal = world.write(format!("{lease}.{}", seqbak::internal::Time::now().seconds), "");
    world.run("backup src").exits(11);
    fs::remove_file(renewal).unwrap();
    world.ok("backup src");
    assert!(world.files("repo/locks").is_empty());
}

#[test]
fn a_backup_that_was_overtaken_by_a_prune_saves_no_snapshot() {
    for lease_is_taken in [true, false] {
        let world = World::new();
        world.write("src/file", noise(1, MIB));
        world.ok("backup src");
        world.ok("forget latest");
        // It counts on the chunks of the forgotten snapshot. Another host then finds its lease expired.
        let backup = running_backup(&world);
        world.sh("mv repo/locks held");
        world.ok("prune --cache-dir other");
        if !lease_is_taken {
            world.sh("mv held/* repo/locks/");
        }
        let ran = finish(backup);
        if lease_is_taken {
            ran.exits(11).says("lost its lease")
        } else {
            ran.exits(1).says("packs vanished")
        };
        assert!(world.snapshot_ids().is_empty());
    }
}

#[test]
fn backups_run_side_by_side_even_to_a_new_repository() {
    let world = World::encrypted();
    world.write("src/shared", noise(99, 3 * MIB));
    let backups: Vec<Started> = (0..5)
        .map(|n| world.start(&format!("backup src --host h{n} --cache-dir cache{}", n % 2)))
        .collect();
    for backup in backups {
        backup.finish().exits(0);
    }
    assert_eq!(world.json("key list").as_array().unwrap().len(), 1);
    world.ok("prune");
    assert!(world.size_of("repo") < 4 * MIB as u64);
    for n in 0..5 {
        world.assert_restores(&format!("latest --host h{n}"), &world.manifest("src"));
    }
}

#[test]
fn a_restore_follows_a_prune_that_moves_its_chunks() {
    let world = World::new().with("SEQBAK_REPOSITORY", "share/repo");
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    world.write("src/a-goes", noise(1, MIB));
    world.write("src/b-stays", noise(2, 12 * MIB));
    world.ok("backup src");
    world.remove("src/a-goes");
    world.ok("backup src");
    let pack = world.files("back/repo/packs").into_iter().max_by_key(|pack| len(pack)).unwrap();
    for cache in ["cache", "other"] {
        world.sh("rm -rf out && cp -a back/repo before");
        // Otherwise the restore could open the pack for its table.
        world.ok("stats");
        // The restore gets its first part of the pack, and waits for the second.
        share.set(Quirk::HeldOpensOf { name: pack.to_str().unwrap().into(), spared: 1 });
        let restore = world.start("restore latest -t out --threads 1");
        wait_until("the restore to come back to the pack", || share.opens_waiting() > 0);
        // That open stays held, while those of the prune pass.
        share.set(Quirk::HeldOpensOf { name: pack.to_str().unwrap().into(), spared: u32::MAX });
        world.ok(&format!("forget -l 1 --prune --max-unused 0 --cache-dir {cache}"));
        assert!(!pack.exists());
        share.set(Quirk::None);
        restore.finish().exits(0);
        assert_same(&world.manifest("out/src"), &world.manifest("src"));
        world.sh("rm -r back/repo && mv before back/repo");
    }
}

#[test]
fn only_one_process_removes_snapshots_at_a_time() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    let lease = foreign_lease(&world, "editing", 0);
    let mut forget = waiting_for_lease(&world, "forget --keep-last 1");
    world.ok("backup src");
    world.run("prune").exits(11);
    assert!(!forget.has_ended() && world.snapshot_ids().len() == 2);
    world.remove(&lease);
    forget.finish().exits(0).says("removed 1");
}

#[test]
fn a_run_without_a_lease_writes_none_but_respects_those_of_others() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    let lease = foreign_lease(&world, "exclusive", 0);
    for line in ["prune", "forget latest", "prune --retry-lock 100ms"] {
        world.run(&format!("{line} --without-lease")).exits(11).says("--retry-lock");
    }
    let prune = waiting_for_lease(&world, "prune --without-lease --retry-lock 5m");
    world.remove(&lease);
    prune.finish().exits(0);

    foreign_lease(&world, "exclusive", 600);
    world.ok("prune --without-lease");
    // Writing a lease would make the folder again.
    world.sh("rmdir repo/locks");
    world.ok("forget latest --prune --without-lease");
    assert!(world.packs().is_empty() && !world.has("repo/locks"));
}
