//! `--fs-snapshot btrfs`. A command named `0` runs before any file is read, so it can change the
//! sources at a known moment.

use rustix::process::Signal;

use crate::support::*;

const BACKUP: &str = "backup src --fs-snapshot btrfs";

/// A world whose `src` is a btrfs, with two subvolumes within each other.
fn on_btrfs() -> Option<(World, Mount)> {
    let world = World::new();
    let mount = Mount::btrfs(&world, "src")?;
    world.sh("cd src; mkdir -p a/b; cd a/b; btrfs sub create 'sub vol'; btrfs sub create 'sub vol/inner'");
    for name in ["top", "a/b/sub vol/middle", "a/b/sub vol/inner/1/2/3/4/5/deep", "a/z"] {
        world.write(format!("src/{name}"), name);
    }
    world.sh("cd 'src/a/b/sub vol'; ln middle other; echo last > z");
    Some((world, mount))
}

fn snapshot_count(world: &World) -> usize {
    world.sh("btrfs subvolume list -s src").lines().len()
}

fn without_holder(mut manifest: Manifest) -> Manifest {
    manifest.retain(|path, _| !path.ends_with("runs"));
    manifest
}

#[test]
fn all_subvolumes_are_saved_as_they_were_at_the_start() {
    let Some((world, _mount)) = on_btrfs() else { return };
    world.ok(BACKUP);
    let before = without_holder(world.manifest("src"));
    let change = "find src -name .seqbak-snapshots -prune -o -type f -exec truncate -s1 {} +; echo";
    let ran = world.ok(&format!("{BACKUP} --force -q --command '0={change}'"));
    assert_eq!(ran.err, "");
    assert_eq!(world.read("src/a/b/sub vol/z"), b"l");
    world.assert_restores("latest", &before);
    assert_eq!(snapshot_count(&world), 0);
}

#[test]
fn it_gives_the_snapshot_that_a_plain_backup_gives() {
    let Some((world, _mount)) = on_btrfs() else { return };
    world.write("elsewhere", "a file that is mounted");
    world.sh("touch src/file; mount --bind elsewhere src/file");
    let _file = Mount::made(&world, "src/file");
    let _other = Mount::new(&world, "src/a/other", "tmpfs", "");
    world.write("src/a/other/file", "in memory");
    let _below_other = Mount::bind(&world, "src/a/b/sub vol/inner/1", "src/a/other/bound");
    let _beside = Mount::bind(&world, "src/a/b", "src/bound");
    world.write("src/a/b/skipped/file", "excluded");
    let skipped = format!("--exclude '{}'", world.path("src/a/b/skipped").display());
    world.ok("init --no-encryption -r src/repo");
    let in_source = "-r src/repo --cache-dir 'src/a/b/sub vol/cache'";
    world.ok(&format!("{BACKUP} {in_source}"));

    for sources in ["src", "src -x", "src/bound/ src/top", "src/a --as-path /moved"] {
        settle();
        let backup = format!("backup {sources} {skipped} {in_source}");
        let plain = world.ok(&format!("{backup} --json"));
        let frozen = world.ok(&format!("{backup} --json --skip-if-unchanged --fs-snapshot btrfs"));
        assert_eq!(frozen.err, plain.err, "{sources}");
        assert!(frozen.json()["snapshot_id"].is_null(), "{sources}");
        assert_eq!(number(&frozen.json()["bytes_read"]), 0, "{sources}");
    }
}

#[test]
fn restore_delete_knows_the_real_file_systems() {
    let Some((world, _mount)) = on_btrfs() else { return };
    let source = world.path("src");
    world.ok(&format!("backup {} --fs-snapshot btrfs", source.display()));
    assert_eq!(world.ok("diff latest --live").out(), "");
    world.write("src/a/b/sub vol/inner/extra", "");
    world.write("src/extra", "");
    world.ok(&format!("restore latest:{} -t src --delete", source.display()));
    assert!(!world.has("src/a/b/sub vol/inner/extra") && !world.has("src/extra"));
    assert_eq!(world.ok(&format!("{BACKUP} -q")).err, "");
}

#[test]
fn a_crashs_snapshots_are_removed_and_a_running_backups_are_not() {
    let Some((world, _mount)) = on_btrfs() else { return };
    let start = |name: &str, flags: &str| {
        let wait = format!("touch {name}; while test -e {name}; do sleep 0.05; done; echo");
        let backup = world.start(&format!("{BACKUP} {flags} --command '0={wait}'"));
        wait_until("the snapshots", || world.has(name));
        backup
    };
    world.ok("init --no-encryption");
    let running = start("running", "");
    assert_eq!(snapshot_count(&world), 3);
    let killed = start("killed", "--exclude inner/");
    killed.signal(Signal::KILL);
    killed.finish();
    world.remove("killed");
    assert_eq!(snapshot_count(&world), 5);

    assert_eq!(number(&world.json("backup src -e '*' -e '!*/' -e '!z'")["files_new"]), 2);
    world.ok("restore latest:/src -t src --delete --include .seqbak-snapshots");
    assert_eq!(snapshot_count(&world), 5);
    world.ok(BACKUP);
    assert_eq!(snapshot_count(&world), 3);
    world.remove("running");
    running.finish().exits(0);
    world.assert_restores("latest", &without_holder(world.manifest("src")));

    let stopped = start("stopped", "");
    stopped.signal(Signal::TERM);
    stopped.finish().exits(130);
    assert_eq!(snapshot_count(&world), 0);
}

#[test]
fn a_backup_without_its_snapshot_is_no_success() {
    let Some((mut world, _mount)) = on_btrfs() else { return };
    world.write("plain/file", "");
    let _plain = Mount::new(&world, "plain", "tmpfs", "");
    world.run("backup plain --fs-snapshot btrfs").exits(1).says("no source is on btrfs");
    world.ok(&format!("{BACKUP} plain -n"));
    assert!(!world.has("src/.seqbak-snapshots"));

    world.sh("mkdir -m 777 src/.seqbak-snapshots");
    world.run(BACKUP).exits(3).says("without a btrfs snapshot").says("not private to root");
    world.assert_restores("latest", &world.manifest("src"));
    world.write("src/a/.seqbakignore", "b/");
    assert!(!world.run(BACKUP).exits(3).err.contains("sub vol"));
    world.sh("rmdir src/.seqbak-snapshots; mount -o remount,ro src");
    world.run(BACKUP).exits(3).says("Read-only file system");

    world.become_ordinary(&["src"]);
    world.run(BACKUP).exits(1).says("only root");
}

#[test]
fn a_subvolume_that_moves_while_the_snapshots_are_made_is_named() {
    let Some((world, _mount)) = on_btrfs() else { return };
    world.sh("mkdir src/d; btrfs sub create src/y");
    world.write("src/y/file", "");
    world.ok(BACKUP);
    // The second file system's lock holds the backup between the snapshots of `a` and of `y`.
    world.sh(
        "truncate -s 120M second.img; mkfs.btrfs -q second.img; mount -o loop second.img src/d",
    );
    let _second = Mount::made(&world, "src/d");
    world.ok(BACKUP);
    let lock = std::fs::File::open(world.path("src/d/.seqbak-snapshots/runs")).unwrap();
    lock.lock().unwrap();
    let backup = world.start(BACKUP);
    wait_until("the first snapshots", || snapshot_count(&world) == 3);
    world.sh("mv src/y src/x");
    drop(lock);
    backup.finish().exits(3).says("src/y: this subvolume was made, moved or removed");
}

#[test]
fn hidden_mounts_and_mounted_files_are_seen_as_they_are() {
    let Some((world, _mount)) = on_btrfs() else { return };
    let _hidden = Mount::new(&world, "longer/a", "tmpfs", "");
    let _longer = Mount::bind(&world, "src", "longer");
    let _cover = Mount::new(&world, "src", "tmpfs", "");
    world.sh("mount --bind 'longer/a/b/sub vol/z' longer/top");
    let change = "--command '0=echo live >longer/top; echo'";
    world.ok(&format!("backup longer -x --fs-snapshot btrfs {change}"));
    assert_eq!(world.ok("dump latest /longer/top").out(), "last\n");
    assert!(!world.has("src/.seqbak-snapshots"));
}

#[test]
fn a_profile_asks_for_it_and_a_flag_overrides_that() {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    let Some(_mount) = Mount::new(&world, "src", "tmpfs", "") else { return };
    world.write("src/file", "");
    world.write("config.toml", "[profiles.default]\nsources = 'src'\nfs-snapshot = 'btrfs'");
    world.run("run").exits(1).says("no source is on btrfs");
    world.ok("backup --fs-snapshot none");
    world.ok("backup --command 'dump=echo'");
    world.write("config.toml", "[profiles.default]\nsources = 'src'\nfs-snapshot = 'zfs'");
    world.run("run").exits(1).says("line 3").says("hooks");
}
