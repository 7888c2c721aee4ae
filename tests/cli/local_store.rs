//! A repository in a folder that others use too, or on a file system with quirks.

#[path = "../support/folders.rs"]
mod folders;

use crate::support::*;

#[test]
fn strays_are_ignored() {
    folders::ignores_strays(World::encrypted(), "");
}

#[test]
fn what_is_ours_but_out_of_reach_is_an_error() {
    folders::reports_what_is_out_of_reach(World::encrypted(), "");
}

#[test]
fn no_umask_breaks_a_private_repository() {
    folders::no_umask_breaks_a_private_repository(&World::encrypted(), "");
}

#[test]
fn no_umask_breaks_a_groups_repository() {
    folders::no_umask_breaks_a_groups_repository(&World::encrypted(), "");
}

#[test]
fn a_group_that_only_reads_gains_no_more() {
    folders::a_group_that_only_reads_gains_no_more(&World::encrypted(), "");
}

#[test]
fn root_leaves_everything_to_the_owner() {
    folders::root_leaves_everything_to_the_owner(&World::encrypted(), "");
}

#[test]
fn root_gives_nothing_away_through_a_link() {
    folders::root_gives_nothing_away_through_a_link(&World::encrypted(), "");
}

#[test]
fn root_that_may_not_give_files_away_writes_nothing() {
    if !requires_root() {
        return;
    }
    let world = World::new();
    world.write("src/file", "content");
    world.sh("$SEQBAK init --no-encryption && chown -R 4001:4001 repo");
    let ran = world.shell("setpriv --bounding-set -chown $SEQBAK backup src");
    ran.exits(1).says("cannot be given to the repository's owner");
    assert_eq!(world.sh("find repo -uid 0").out(), "");
}

/// Runs seqbak with every `fsync` failing. `only_on` has strace's flags that narrow this to some paths.
fn with_failing_fsync(world: &World, errno: &str, only_on: &str, line: &str) -> Ran {
    let inject = format!("-e trace=fsync -e inject=fsync:error={errno} {only_on}");
    world.shell(&format!("strace -f -o /dev/null {inject} $SEQBAK {line}"))
}

#[test]
fn a_file_system_without_fsync_gets_one_warning() {
    if !requires_program("strace") {
        return;
    }
    let on_folders = "-P $PWD/repo -P $PWD/repo/locks -P $PWD/repo/snapshots";
    for (errno, only_on) in
        [("EOPNOTSUPP", ""), ("EINVAL", ""), ("ENOSYS", ""), ("ENOENT", on_folders)]
    {
        let world = World::new();
        world.write("src/file", noise(1, MIB));
        for line in ["backup src", "backup src", "forget -l 1 --prune"] {
            let ran = with_failing_fsync(&world, errno, only_on, line).exits(0);
            assert_eq!(ran.err.matches("cannot sync files").count(), 1, "{errno}: {}", ran.err);
        }
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn an_fsync_that_fails_is_an_error() {
    if !requires_program("strace") {
        return;
    }
    let world = World::new();
    world.write("src/file", "content");
    world.ok("init --no-encryption");
    for errno in ["EIO", "ENOSPC", "EDQUOT"] {
        for only_on in ["", "-P $PWD/repo/snapshots"] {
            with_failing_fsync(&world, errno, only_on, "backup src").exits(1).says("cannot ");
            assert!(world.snapshot_ids().is_empty());
        }
    }
}

#[test]
fn a_quota_that_is_reported_at_close_fails_the_write() {
    if !requires_program("strace") {
        return;
    }
    // `init` writes on its main thread, so the calls come in the same order each time.
    let world = World::new();
    world.sh("strace -y -e trace=close -o calls $SEQBAK init --no-encryption && rm -r repo cache");
    let calls = String::from_utf8(world.read("calls")).unwrap();
    let position = calls.lines().position(|call| call.contains("config.tmp-")).unwrap() + 1;
    let inject = format!("-e trace=close -e inject=close:error=EDQUOT:when={position}");
    let ran = world.shell(&format!("strace -o calls {inject} $SEQBAK init --no-encryption"));
    ran.exits(1).says("repo/config: Disk quota exceeded");
    assert!(world.files("repo").is_empty());
}
