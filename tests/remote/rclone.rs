//! `rclone:` locations, with a folder, WebDAV and S3 behind rclone. CI runs these twice: with
//! Debian's rclone on the `PATH`, and with a recent one.

use std::net::{SocketAddr, TcpStream};

use crate::ceph::Bucket;
use crate::commands::every_command;
use crate::servers::{SECRET_KEY, Sshd, free_address, from_conda_forge, s3_server};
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

/// Serves the folder `served` with Apache. `rclone serve webdav` would not do: it ends a listing
/// early, with no error, if another client renames a file meanwhile.
fn serve_webdav(world: &World, address: SocketAddr) -> Started {
    let top = world.top().display();
    let modules = ["mpm_event", "authz_core", "dav", "dav_fs"]
        .map(|name| format!("LoadModule {name}_module /usr/lib/apache2/modules/mod_{name}.so\n"));
    let settings = format!(
        "Listen {address}\nServerName localhost\nPidFile httpd.pid\nErrorLog httpd.log\n\
         DocumentRoot {top}/served\nDavLockDB {top}/dav-locks\n<Location />\nDav On\n</Location>\n"
    );
    world.write("httpd.conf", modules.concat() + &settings);
    world.sh("mkdir served");
    let mut apache = world.program("/usr/sbin/apache2");
    let server = Started::of(apache.args(["-X", "-f", "httpd.conf", "-d"]).arg(world.top()));
    wait_until("the WebDAV server", || TcpStream::connect(address).is_ok());
    server
}

#[test]
fn every_command_works_on_webdav() {
    let world = World::encrypted();
    let address = free_address();
    let _server = serve_webdav(&world, address);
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
        "HASH_FILTER=1/1000",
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
fn prune_makes_room_in_small_steps_on_a_full_disk() {
    let world = on_disk(World::new());
    let Some(_disk) = Mount::new(&world, "repo", "tmpfs", "size=15M") else { return };
    world.ok("init --no-encryption -r repo");
    for night in 0..6 {
        world.write(format!("src/kept{night}"), noise(night, MIB));
        world.write("src/dump", noise(100 + night, MIB));
        world.ok("backup src -r repo");
    }
    let pruned = &world.json("forget --keep-last 1 --prune --max-unused 0")["prune"];
    assert_eq!(number(&pruned["unused_bytes"]), 0);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_remote_with_env_auth_gets_the_aws_variables() {
    let bucket = Bucket::new().url().replace("s3://", "");
    let settings = format!("provider=Ceph,env_auth=true,endpoint='http://{}'", s3_server());
    let world = World::new()
        .with("SEQBAK_REPOSITORY", &format!("rclone::s3,{settings}:{bucket}"))
        .with("AWS_ACCESS_KEY_ID", "owner")
        .with("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
        // Without the keys, rclone would go on to ask a cloud's metadata service.
        .with("AWS_EC2_METADATA_DISABLED", "true");
    world.write("src/file", noise(1, KIB));
    world.ok("init --no-encryption");
    world.ok("backup src");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn rclone_asks_for_no_password() {
    let world = World::new();
    let config = "home/.config/rclone/rclone.conf";
    world.write(config, format!("RCLONE_ENCRYPT_V0:\n{}\n", "A".repeat(120)));
    world.run("snapshots -r rclone:any:repo").exits(1).says("RCLONE_CONFIG_PASS");

    let sshd = Sshd::start();
    let port = sshd.address.port();
    let remote =
        format!("[nas]\ntype = sftp\nhost = 127.0.0.1\nport = {port}\nask_password = true");
    world.write(config, remote);
    // Without a prompt, an agent is the last way to log in.
    world.run("snapshots -r rclone:nas:repo").exits(1).says("ssh-agent");
}

#[test]
fn a_recent_rclone_does_not_spin_in_a_prune() {
    let mut world = on_disk(World::new());
    world.ok("init --no-encryption -r repo");
    for night in 0..12 {
        world.write(format!("src/{night}"), noise(night, 100 * KIB));
        world.ok("backup src -r repo");
    }
    // The limit is on the processor time of each rclone, of which a sound one needs a twentieth.
    let rclone = from_conda_forge().join("rclone");
    world.write("limited", format!("#!/bin/sh\nulimit -t 5; exec {} \"$@\"", rclone.display()));
    world.sh("install -D limited bin/rclone");
    world.set("PATH", &format!("{}:/usr/bin:/bin", world.path("bin").display()));
    let pruned = &world.json("forget --keep-last 1 --prune --max-unused 0 --retry-for 0s")["prune"];
    assert_eq!(number(&pruned["unused_bytes"]), 0);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn restic_is_imported_through_rclone() {
    let world = WithRestic::new(newest_restic().expect("the newest restic"), 2);
    world.write("src/file", noise(1, 3 * MIB));
    world.restic("backup src");
    world.ok("import --from-restic rclone::local:restic");
    world.assert_restores("latest", &world.manifest("src"));
}
