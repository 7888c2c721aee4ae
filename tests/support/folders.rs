//! Checks of a repository in the world's folder `repo`, which must hold both by path and over SFTP.
//! `flags` says how commands reach it.

use crate::support::*;

pub fn ignores_strays(mut world: World, flags: &str) {
    world.write("src/file", noise(1, MIB));
    world.become_ordinary(&[]);
    world.ok("init");
    world.ok(&format!("backup src {flags}"));
    world.sh(r#"cd repo && mkdir -p damaged
        for folder in . keys locks snapshots damaged packs packs/*; do
            mkdir -m 0 $folder/@eaDir $folder/lost+found $folder/zz $folder/folder.tmp-1
            ln -s nowhere $folder/dangling
            ln -s loop $folder/loop
            ln -s zz/inside $folder/forbidden
            mkfifo $folder/fifo
            touch $folder/.DS_Store "$folder/$(printf 'a\377\n.tmp-1')"
        done"#);
    world.sh("echo more >src/new");
    for line in
        ["backup src", "forget -l 1 --prune", "check --read-data", "repair", "stats", "unlock"]
    {
        assert_eq!(world.ok(&format!("{line} --quiet {flags}")).err, "", "{line}");
    }
    world.assert_restores(&format!("latest --cache-dir cold {flags}"), &world.manifest("src"));
}

pub fn reports_what_is_out_of_reach(mut world: World, flags: &str) {
    world.write("src/file", "content");
    world.become_ordinary(&[]);
    world.ok("backup src");
    world.sh("mv repo intact");
    let id = "0".repeat(64);
    for (damage, words) in [
        ("chmod 0 packs/*", "ermission denied"),
        ("chmod 400 packs/*", "ermission denied"),
        ("chmod 400 snapshots", "ermission denied"),
        ("rm -rf packs/00 && ln -s nowhere packs/00", "00"),
        ("rm -r packs && ln -s nowhere packs", "packs"),
        (&format!("mkdir -p packs/00 && ln -s nowhere packs/00/{id}"), &id),
        (&format!("ln -s nowhere snapshots/{id}"), &id),
    ] {
        world.sh(&format!("cp -a intact repo && cd repo && {damage}"));
        world.run(&format!("prune {flags}")).exits(1).says("error: cannot ").says(words);
        world.remove("repo");
    }
}

// OpenSSH only serves users that the system knows, and every Linux has these two.
const OWNER: u32 = 1;
const MEMBER: u32 = 2;
const GROUP: u32 = 4100;
const UMASKS: [&str; 5] = ["000", "027", "077", "277", "777"];

/// Lets several users work in the world, and gives the owner an empty `repo`.
fn open_to_all(world: &World) {
    world.sh(&format!(
        "cp $SEQBAK seqbak && mkdir -m 755 src && install -d -m 700 -o {OWNER} -g {OWNER} repo"
    ));
    world.chmod("", 0o777);
}

/// Runs seqbak as `user`, who is in `GROUP` too. An SFTP server inherits the user and the umask.
fn run_as(world: &World, user: u32, umask: &str, line: &str) -> Ran {
    let become_user = format!("setpriv --reuid {user} --regid {user} --groups {GROUP}");
    world.shell(&format!("umask {umask}; {become_user} ./seqbak -q --cache-dir cache{user} {line}"))
}

/// Changes the source and backs it up, which must go without a warning.
fn back_up_as(world: &World, user: u32, umask: &str, flags: &str) {
    world.write("src/file", noise(getrandom::u64().unwrap(), KIB));
    world.chmod("src/file", 0o644);
    let ran = run_as(world, user, umask, &format!("backup src {flags}")).exits(0);
    assert_eq!(ran.err, "", "user {user}, umask {umask}");
}

/// Each combination of mode, user and group below `repo`.
fn ownerships(world: &World, format: &str) -> Vec<String> {
    world.sh(&format!("find repo -printf '{format}\\n' | sort -u")).lines()
}

pub fn no_umask_breaks_a_private_repository(world: &World, flags: &str) {
    if !requires_root() {
        return;
    }
    open_to_all(world);
    for umask in UMASKS {
        world.remove("repo");
        run_as(world, OWNER, umask, &format!("init {flags}")).exits(0);
        back_up_as(world, OWNER, umask, flags);
        assert_eq!(ownerships(world, "%y %m"), ["d 700", "f 600"], "umask {umask}");
    }
}

pub fn root_leaves_everything_to_the_owner(world: &World, flags: &str) {
    if !requires_root() {
        return;
    }
    open_to_all(world);
    run_as(world, 0, "077", &format!("init {flags}")).exits(0);
    for umask in UMASKS {
        back_up_as(world, 0, umask, flags);
    }
    flip(&world.files("repo/snapshots")[0], 40);
    run_as(world, 0, "077", &format!("repair {flags}")).says("is damaged");
    assert_eq!(world.files("repo/damaged").len(), 1);
    assert_eq!(ownerships(world, "%y %m %U:%G"), ["d 700 1:1", "f 600 1:1"]);
    back_up_as(world, OWNER, "022", flags);
    run_as(world, OWNER, "022", &format!("check --read-data {flags}")).exits(0);
}

pub fn root_gives_nothing_away_through_a_link(world: &World, flags: &str) {
    if !requires_root() {
        return;
    }
    open_to_all(world);
    run_as(world, OWNER, "022", &format!("init {flags}")).exits(0);
    world.sh("mkdir -m 755 system && ln -s ../system repo/packs && echo content >src/file");
    run_as(world, 0, "022", &format!("backup src {flags}")).exits(0).says("may be shut out");
    assert_eq!(world.sh("find system -printf '%y %U:%G\\n' | sort -u").lines(), ["d 0:0", "f 0:0"]);
}

pub fn no_umask_breaks_a_groups_repository(world: &World, flags: &str) {
    if !requires_root() {
        return;
    }
    open_to_all(world);
    run_as(world, OWNER, "022", &format!("init {flags}")).exits(0);
    world.sh(&format!("chgrp -R {GROUP} repo && chmod -R g+rwX repo"));
    for umask in UMASKS.into_iter().rev() {
        for user in [MEMBER, OWNER, 0] {
            back_up_as(world, user, umask, flags);
        }
    }
    assert_eq!(ownerships(world, "%y %m %G"), ["d 770 4100", "f 660 4100"]);
    for line in ["forget -l 1 --prune", "check --read-data"] {
        run_as(world, MEMBER, "077", &format!("{line} {flags}")).exits(0);
    }
}

pub fn a_group_that_only_reads_gains_no_more(world: &World, flags: &str) {
    if !requires_root() {
        return;
    }
    open_to_all(world);
    run_as(world, OWNER, "022", &format!("init {flags}")).exits(0);
    world.sh(&format!("chgrp -R {GROUP} repo && chmod -R g+rX repo"));
    back_up_as(world, OWNER, "077", flags);
    assert_eq!(ownerships(world, "%y %m %G"), ["d 750 4100", "f 640 4100"]);
}
