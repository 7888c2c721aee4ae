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
