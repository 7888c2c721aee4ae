//! `rclone:` locations, with a folder, WebDAV and S3 behind rclone.

use std::net::TcpStream;

use crate::ceph::Bucket;
use crate::commands::every_command;
use crate::servers::{SECRET_KEY, free_address, s3_server};
use crate::support::restic::{WithRestic, newest_restic};
use crate::support::*;

fn on_disk(world: World) -> World {
    let location = format!("rclone:disk:{}", world.path("repo").display());
    world.with("RCLONE_CONFIG_DISK_TYPE", "local").with("SEQBAK_REPOSITORY", &location)
}

#[test]
fn the_store_keeps_the_contract() {
    let folder = tempfile::tempdir().unwrap();
    let location = format!("rclone::local:{}/repo", folder.path().display());
    conformance::run(&*crate::open(&location, &Default::default()));
}

#[test]
fn every_command_works_on_webdav() {
    let world = World::encrypted();
    let address = free_address();
    world.sh("mkdir served");
    let mut server = world.program("rclone");
    let _server =
        Started::of(server.args(["serve", "webdav", "served", &format!("--addr={address}")]));
    wait_until("the WebDAV server", || TcpStream::connect(address).is_ok());
    let config = format!("[dav]\ntype = webdav\nurl = http://{address}\n");
    world.write("home/.config/rclone/rclone.conf", config);
    let world = world.with("SEQBAK_REPOSITORY", "rclone:dav:repo");
    every_command(&world);
    world.ok("check --read-data -r served/repo");
}

#[test]
fn a_bucket_has_no_folders_and_its_secret_is_not_shown() {
    let bucket = Bucket::new().url().replace("s3://", "");
    let settings = format!(
        "provider=Ceph,access_key_id=owner,secret_access_key='{SECRET_KEY}',endpoint='http://{}'",
        s3_server()
    );
    let world = World::new().with("SEQBAK_REPOSITORY", &format!("rclone::s3,{settings}:{bucket}"));
    world.ok("init --no-encryption").says("at rclone::s3,...");
    world.write("src/goes", noise(1, MIB));
    world.ok("backup src");
    world.remove("src");
    world.write("src/stays", noise(2, 6 * MIB));
    world.ok("backup src");
    world.ok("forget --keep-last 1 --prune").says("freed");
    world.assert_restores("latest --no-cache", &world.manifest("src"));
}

#[test]
fn rclones_own_settings_can_neither_lose_nor_hide_a_file() {
    let mut world = on_disk(World::new());
    for setting in [
        "VFS_CACHE_MODE=full",
        "DRY_RUN=true",
        "MAX_SIZE=1K",
        "EXCLUDE=snapshots/*",
        "PROGRESS=true",
    ] {
        let (name, value) = setting.split_once('=').unwrap();
        world.set(&format!("RCLONE_{name}"), value);
    }
    world.write("src/file", noise(1, MIB));
    world.ok("init --no-encryption");
    assert_eq!(world.ok("backup src -q").err, "");
    world.ok("prune");
    world.assert_restores("latest -r repo", &world.manifest("src"));
}

#[test]
fn another_hosts_files_are_seen_at_once() {
    let world = World::new();
    let location = format!("rclone::local:{}", world.path("repo").display());
    let store = crate::open(&location, &Default::default());
    for kind in [seqbak::internal::FileKind::Lock, seqbak::internal::FileKind::Pack] {
        store.put(kind, "ab01", "ours".into()).unwrap();
        assert_eq!(store.list(kind).unwrap().len(), 1);
        world.write(format!("repo/{}", kind.path("ab02")), "theirs");
        assert_eq!(store.list(kind).unwrap().len(), 2);
        assert_eq!(store.get(kind, "ab02", 0, 10).unwrap(), b"theirs");
    }
}

#[test]
fn failures_are_named() {
    let world = on_disk(World::new());
    world.run("snapshots -r rclone:absent:repo").exits(1).says("didn't find section");
    Ran::of(world.command("snapshots").env("PATH", "/absent"))
        .exits(1)
        .says("rclone did not start");
    let Some(_disk) = Mount::new(&world, "repo", "tmpfs", "size=4M") else { return };
    world.ok("init --no-encryption");
    world.write("src/file", noise(1, 8 * MIB));
    world.run("backup src").exits(1).says("no space left");
    assert!(world.snapshot_ids().is_empty());
}

#[test]
fn restic_is_imported_through_rclone() {
    let world = WithRestic::new(newest_restic().expect("the newest restic"), 2);
    world.write("src/file", noise(1, 3 * MIB));
    world.restic("backup src");
    world.ok("import --from-restic rclone::local:restic");
    world.assert_restores("latest", &world.manifest("src"));
}
