//! Every command, through the real binary, on each remote store.

use rustix::process::Signal;

use crate::servers::{SECRET_KEY, Sshd, aws_variables, fresh_bucket, s3_server};
use crate::support::*;

pub fn on_s3(mut world: World, server: std::net::SocketAddr) -> World {
    for (name, value) in aws_variables(server).iter() {
        world.set(name, value);
    }
    world.with("SEQBAK_REPOSITORY", &format!("{}/repo", fresh_bucket()))
}

pub fn every_command(world: &World) {
    world.write("src/goes", noise(1, MIB));
    world.write("src/sub/stays", noise(2, 18 * MIB));
    world.run("backup src").exits(10).says("seqbak init");
    world.ok("init");
    world.run("init").exits(1).says("already");
    let first = world.backup("src");
    world.remove("src/goes");

    // Several hosts at once, each with a cache of its own.
    let hosts: Vec<Started> = (0..3)
        .map(|n| world.start(&format!("backup src --json --host h{n} --cache-dir cache{n}")))
        .collect();
    for host in hosts {
        assert_eq!(number(&host.finish().exits(0).json()["bytes_new"]), 0);
    }
    world.assert_restores("latest", &world.manifest("src"));
    assert_eq!(number(&world.json("stats")["unique_bytes"]), 19 * MIB as u64);
    assert_eq!(world.ok("ls latest").lines(), ["/src", "/src/sub", "/src/sub/stays"]);
    assert_eq!(world.ok(&format!("diff {first} latest")).lines(), ["- /src/goes"]);
    world.ok("find goes").says(&first[..8]);
    assert_eq!(world.ok("dump latest src/sub/stays").stdout, noise(2, 18 * MIB));
    if requires_fuse() {
        let mount = Mounted::start(world, "");
        world.sh("diff -r src mnt/latest/src");
        mount.stop(Signal::INT).exits(130);
    }

    world.ok("tag latest --add kept");
    Ran::of(world.command("key passwd").env("SEQBAK_NEW_PASSWORD", PASSWORD)).exits(0);
    assert!(
        number(
            &world.json(&format!("forget {first} --prune --max-unused 0"))["prune"]["bytes_freed"]
        ) >= MIB as u64
    );
    world.ok("repair").says("no file needs repair");
    world.ok("unlock").says("removed 0");
    world.write("config.toml", "[profiles.p]\nsources = 'src'\nas-path = '/src'\nretention.keep-last = 1\nprune = true\ncheck = '100%'");
    world.ok("run --config config.toml").says("no damage found");

    world.ok("init -r local");
    world.sh("SEQBAK_FROM_PASSWORD=$SEQBAK_PASSWORD; export SEQBAK_FROM_PASSWORD; $SEQBAK copy --from-repo $SEQBAK_REPOSITORY -r local --tag kept && $SEQBAK copy --from-repo local").says("1 already there");
    world.assert_restores("latest -r local", &world.manifest("src"));
}

#[test]
fn every_command_works_on_s3() {
    every_command(&on_s3(World::encrypted(), s3_server()));
}

#[test]
fn every_command_works_through_sshd() {
    let world = World::encrypted();
    let sshd = Sshd::start();
    let url = sshd.url(&world.path("repo"));
    let world =
        world.with("SEQBAK_REPOSITORY", &url).with("PATH", sshd.path_variable().to_str().unwrap());
    every_command(&world);
    // The same folder by its path.
    world.ok("check --read-data -r repo");
}

#[test]
fn damage_is_repaired_over_sftp_and_ssh_sees_no_secret() {
    let world = World::encrypted();
    let remote = format!(
        "-r sftp://host{}/repo --sftp-command \"sh -c 'env >seen; exec {}'\"",
        world.top().display(),
        sftp_server()
    );
    world.write("src/file", noise(1, 5 * MIB));
    world.ok("backup src");
    flip(&world.packs()[0], 1000);
    world.run(&format!("check --read-data {remote}")).exits(1);
    world.run(&format!("repair {remote}")).exits(1).says("2 good frames");
    world.ok(&format!("backup src {remote}"));
    world.ok("check --read-data");
    assert_eq!(world.files("repo/damaged").len(), 1);
    assert!(!String::from_utf8(world.read("seen")).unwrap().contains(PASSWORD));
}

#[test]
fn an_sftp_server_that_refuses_to_remove_takes_a_backup_every_night() {
    let world = World::new();
    world.ok("init --no-encryption");
    let top = world.top().display();
    let remote = format!("-r sftp://host{top}/repo --sftp-command '{} -P remove'", sftp_server());
    for night in 0..3 {
        world.write("src/file", noise(night, KIB));
        world.ok(&format!("backup src {remote}"));
    }
    world.run(&format!("prune {remote}")).exits(1).says("the right to delete");
    assert_eq!(world.files("repo/locks").len(), 3);
    world.ok("prune");
    assert!(world.files("repo/locks").is_empty());
}

#[test]
fn s3_credentials_come_from_the_environment_or_the_profile() {
    let mut world = on_s3(World::new(), s3_server());
    for name in ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].iter() {
        world.unset(name);
    }
    world.run("init --no-encryption").exits(1).says("AWS_ACCESS_KEY_ID");
    world.write(
        "config.toml",
        format!(
            "[profiles.p.aws]\nAWS_ACCESS_KEY_ID = 'owner'\nAWS_SECRET_ACCESS_KEY = '{SECRET_KEY}'"
        ),
    );
    world.ok("init --no-encryption --config config.toml");
}

#[test]
fn a_proxy_is_never_used_for_a_loopback_endpoint() {
    let proxy = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    proxy.set_nonblocking(true).unwrap();
    let url = format!("http://{}", proxy.local_addr().unwrap());
    let world = on_s3(World::new(), s3_server()).with("HTTP_PROXY", &url).with("ALL_PROXY", &url);
    world.ok("init --no-encryption --retry-for 0s");
    assert_eq!(proxy.accept().unwrap_err().kind(), std::io::ErrorKind::WouldBlock);
}
