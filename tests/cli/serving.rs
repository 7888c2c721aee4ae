//! seqbak as the client of `seqbak serve`. The remote tests try OpenSSH's `sftp` on it.

use std::sync::Arc;

use seqbak::internal::{Bytes, FileKind, Location, Store, StoreErrorKind, StoreOptions, Time};

use crate::support::*;

/// The flags by which a command reaches `repo` through a server with these `rights`.
pub fn through(world: &World, rights: &str) -> String {
    let repo = world.path("repo");
    let repo = repo.display();
    format!("-r sftp://server{repo} --sftp-command '{BINARY} serve {rights} {repo}'")
}

/// A connection of its own to an append-only server.
pub fn connect(world: &World) -> Arc<dyn Store> {
    let repo = world.path("repo").display().to_string();
    let command = [BINARY, "serve", "--append-only", &repo].map(String::from).into();
    let options = StoreOptions { sftp_command: Some(command), ..StoreOptions::default() };
    Location::parse(format!("sftp://server{repo}").as_ref()).unwrap().open(&options).unwrap()
}

#[test]
fn a_client_backs_up_and_restores_but_removes_nothing() {
    let world = World::encrypted().with("SEQBAK_NEW_PASSWORD", "another");
    let client = through(&world, "--append-only");
    world.run(&format!("init {client}")).exits(1).says("run `seqbak init` on the server");
    world.ok("init --parity 2%");
    world.write("src/large", noise(1, 20 * MIB));
    assert_eq!(world.ok(&format!("backup src -q {client}")).err, "");
    world.write("src/small", prose(2, 50 * KIB));
    let id = world.backup(&format!("src {client}"));
    assert!(world.files("repo/locks").is_empty());
    assert_eq!(world.json(&format!("check --read-data {client}"))["unprotected_files"], 0);
    world.assert_restores(&format!("latest {client}"), &world.manifest("src"));
    world.ok(&format!("forget --keep-last 1 --dry-run {client}"));

    let files =
        || world.files("repo").into_iter().map(|file| (len(&file), file)).collect::<Vec<_>>();
    let before = files();
    for line in [
        "forget --keep-last 1",
        &format!("forget {id} --without-lease"),
        "prune",
        "prune --without-lease",
        "tag latest --add a",
        "rewrite -e small --forget",
        "repair",
        "parity off",
        "key passwd",
        "key add",
    ] {
        world.run(&format!("{line} {client}")).exits(1).says("append-only").says("trusted machine");
        assert_eq!(files(), before, "{line}");
    }
    world.ok(&format!("forget {id} --prune"));
}

#[test]
fn a_read_only_client_restores_and_writes_nothing() {
    let world = World::new();
    world.write("src/file", noise(1, MIB));
    world.ok("backup src");
    let before = world.manifest("repo");
    let client = through(&world, "--read-only");
    world.assert_restores(&format!("latest {client}"), &world.manifest("src"));
    world.ok(&format!("check --read-data {client}"));
    for line in ["backup src", "prune", "forget latest"] {
        let refused = world.run(&format!("{line} {client}")).exits(1).says("read-only");
        assert!(!refused.err.contains("full"), "{}", refused.err);
    }
    assert_same(&world.manifest("repo"), &before);
}

#[test]
fn the_location_may_be_below_the_home_and_must_be_the_repository() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    world.sh("cp -a repo other; ln -s repo link");
    let list = |path: &str| {
        world.run(&format!(
            "snapshots -r sftp://server{path} --sftp-command '{BINARY} serve --read-only link'"
        ))
    };
    let top = world.top().display();
    for path in ["/~/link", "/~/repo", "/~/", &format!("{top}/link"), &format!("{top}/repo/")] {
        list(path).exits(0).says("/src");
    }
    for path in ["/~/other", &format!("{top}/repo/../other"), "/"] {
        list(path).exits(1).says(&format!("reaches only the repository at {top}/link"));
    }
    world
        .shell("echo 'ls /' | $SEQBAK serve --read-only repo")
        .exits(1)
        .says("does not speak SFTP");
    world.run("serve repo").exits(2);
}

#[test]
fn max_size_holds_for_all_sessions_together() {
    let world = World::new();
    world.ok("init --no-encryption");
    let client = through(&world, "--append-only --max-size 5M");
    let backups: Vec<Started> = (0..4)
        .map(|n| {
            world.write(format!("src{n}/file"), noise(n, 2 * MIB));
            world.start(&format!("backup src{n} --cache-dir cache{n} {client}"))
        })
        .collect();
    let mut refused: Vec<Ran> = backups.into_iter().map(Started::finish).collect();
    refused.retain(|ran| ran.code != Some(0));
    assert_eq!(refused.len(), 2);
    for ran in refused {
        ran.exits(1).says("--max-size");
    }
    assert!(world.size_of("repo") <= 5 * MIB as u64);
    world.ok("check --read-data");

    world.ok(&format!("forget {} --prune", world.snapshot_ids().join(" ")));
    world.ok(&format!("backup src0 src1 {client}"));
}

#[test]
fn a_client_takes_only_shared_leases_and_removes_only_its_own_and_dead_ones() {
    let world = World::new();
    world.ok("init --no-encryption");
    let honest = connect(&world);
    let hostile = connect(&world);
    let now = Time::now().seconds;
    let lease = |access: &str, time: i64| format!("{access}_{time}_00aa-00bb-1-1_00000000");
    let put = |store: &dyn Store, name: &str| store.put(FileKind::Lock, name, Bytes::new());
    let is_forbidden = |result: seqbak::internal::StoreResult<()>| {
        result.is_err_and(|error| error.kind == StoreErrorKind::Forbidden)
    };
    for access in ["exclusive", "editing", "pruning", "other", "Shared", "shared.x"] {
        assert!(is_forbidden(put(&*hostile, &lease(access, now))), "{access}");
    }

    // The second is from a host whose clock is a day behind.
    for live in [lease("shared", now), lease("shared", now - 86_400)] {
        put(&*honest, &live).unwrap();
        assert!(is_forbidden(hostile.delete(FileKind::Lock, &live)));
        put(&*hostile, &live).unwrap();
        assert!(
            is_forbidden(hostile.delete(FileKind::Lock, &live)),
            "sending it again owns nothing"
        );
        assert!(is_forbidden(put(&*hostile, &format!("{live}.{}", now + 86_400))));
        honest.delete(FileKind::Lock, &live).unwrap();
    }
    let prune = lease("exclusive", now - 3600);
    world.write(format!("repo/locks/{prune}"), "");
    assert!(is_forbidden(put(&*hostile, &format!("{prune}.{now}"))));
    assert!(is_forbidden(hostile.delete(FileKind::Lock, &prune)));

    // Once that prune has been silent for long enough, backups go on without help.
    world.sh("touch -d '1 hour ago' repo/locks/*");
    world.write("src/file", "content");
    world.ok(&format!("backup src {}", through(&world, "--append-only")));
    assert!(world.files("repo/locks").is_empty());
}

#[test]
fn parity_and_copies_must_be_right_for_their_files() {
    let world = World::new();
    world.ok("init --no-encryption --parity 50%");
    world.write("src/file", noise(1, 200 * KIB));
    let snapshot = world.backup("src");
    let pack = world.packs().remove(0);
    let id = pack.file_name().unwrap().to_str().unwrap();
    let parity_path = world.path("repo").join(FileKind::Parity.path(id));
    let right = world.read(&parity_path);
    std::fs::remove_file(&parity_path).unwrap();
    let weak = seqbak::internal::Parity::parse("1%").unwrap().unwrap();
    let weak =
        weak.encode(seqbak::internal::PackId::parse(id).unwrap(), &world.read(&pack)).unwrap();

    let store = connect(&world);
    assert!(store.put(FileKind::Parity, id, weak.into()).is_err());
    store.put(FileKind::Parity, id, right.into()).unwrap();

    let bytes = Bytes::from(world.read(format!("repo/snapshots/{snapshot}")));
    world.ok("forget latest");
    assert!(store.put(FileKind::Copy, &format!("snapshot-{snapshot}"), bytes).is_err());
    world.remove("repo/copies/config");
    assert!(store.put(FileKind::Copy, "config", world.read("repo/config").into()).is_err());
    assert!(world.files("repo/copies").is_empty());
}
