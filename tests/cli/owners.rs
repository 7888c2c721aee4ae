//! Owners and rights, on machines that number their users differently or cannot hold them all.

use crate::support::*;

/// Runs seqbak on a machine with these users and groups.
fn on_machine(world: &World, users: &str, groups: &str, line: &str) -> Ran {
    world.write("passwd", format!("root:x:0:0::/root:/bin/sh\n{users}"));
    world.write("group", format!("root:x:0:\n{groups}"));
    world.shell(&format!(
        "unshare --mount sh -c 'mount --bind passwd /etc/passwd && mount --bind group /etc/group && $SEQBAK {line}'"
    ))
}

#[test]
fn owners_come_back_by_name_on_request() {
    if !requires_root() {
        return;
    }
    for format in [1, 2] {
        let world = World::new();
        world.ok(&format!("init --no-encryption --format {format}"));
        world.sh("mkdir src; cd src; touch ann bob nameless; ln -s ann link
                  chown -h 2001:3001 . ann link; chown 2002:3002 bob; chown 2003:3003 nameless
                  chmod 4755 ann");
        settle();
        let old_users = "ann:x:2001:3001::/:\nbob:x:2002:3002::/:\n";
        let old_groups = "staff:x:3001:\nguests:x:3002:\n";
        // The second backup reads no file, and must know the names all the same.
        on_machine(&world, old_users, old_groups, "backup src").exits(0);
        on_machine(&world, old_users, old_groups, "backup src").exits(0).says("3 unmodified");

        let restore =
            |line: &str| on_machine(&world, "ann:x:2002:1::/:\n", "staff:x:4001:\n", line).exits(0);
        let owners = |folder: &str| {
            world.sh(&format!("cd {folder}; stat -c %u:%g . ann link bob nameless")).lines()
        };
        restore("restore latest:/src -t by-name --ownership-by-name")
            .says("these users are unknown here, and keep their numbers: bob")
            .says("these groups are unknown here, and keep their numbers: guests");
        assert_eq!(
            owners("by-name"),
            ["2002:4001", "2002:4001", "2002:4001", "2002:3002", "2003:3003"]
        );
        assert_eq!(world.sh("stat -c %a by-name/ann").lines(), ["4755"]);
        restore("restore latest:/src -t by-number");
        assert_eq!(owners("by-number"), owners("src"));
    }
}

#[test]
fn a_snapshot_without_names_is_refused() {
    let world = World::new();
    world.sh(&format!("cp -r {}/fixtures/repositories/v1-plain repo", env!("CARGO_MANIFEST_DIR")));
    world.run("restore latest -t out --ownership-by-name").exits(1).says("has no names of owners");
    assert!(!world.has("out"));
}

fn modes(world: &World, folder: &str, names: &str) -> Vec<String> {
    world.sh(&format!("cd {folder}; stat -c %a {names}")).lines()
}

#[test]
fn a_lost_acl_lets_nobody_in() {
    let world = World::new();
    if !requires_program("setfacl") {
        return;
    }
    let Some(_mount) = Mount::new(&world, "out", "ramfs", "") else { return };
    world.sh("mkdir -p src/folder; cd src; touch file no-user no-group masked; mkfifo fifo
              chmod 600 file fifo; chmod 750 folder; chmod 664 no-user no-group masked
              setfacl -m u:1234:rw file fifo; setfacl -m u:1234:rwx,d:u:1234:rwx folder
              setfacl -m u:1234:- no-user; setfacl -m g:1234:- no-group; setfacl -m u:1234:rw,m:r masked");
    world.ok("backup src");
    world.ok("restore latest -t out").says("full rights for the group and others of 5 paths");
    assert_eq!(
        modes(&world, "out/src", "file fifo folder no-user no-group masked"),
        ["600", "600", "750", "600", "660", "644"]
    );
}

#[test]
fn an_acl_of_the_target_does_not_stand_in_for_the_saved_one() {
    if !requires_root() || !requires_program("setfacl") || !requires_program("unshare") {
        return;
    }
    let world = World::new();
    world.sh("mkdir src out empty; touch src/file; chmod 750 src; chmod 640 src/file
              setfacl -m u:1234:r src/file; setfacl -dm u:0:rwx out; setfacl -m u:4321:rwx empty");
    world.ok("backup src");
    // Where only root has a number, an ACL that names someone else cannot be set.
    world.sh("unshare --map-root-user $SEQBAK restore latest -t out").says("ACLs");
    assert!(xattrs(&world.path("out/src/file")).is_empty());
    world.ok("restore latest:/src -t empty");
    assert_same(&world.manifest("empty"), &world.manifest("src"));
}

#[test]
fn rights_do_not_pass_to_another_group() {
    if !requires_root() || !requires_program("setfacl") {
        return;
    }
    let mut world = World::new();
    world.sh("mkdir -p src/folder; cd src; touch secret shared barred listed; chgrp 4242 *
              chmod 640 secret listed; chmod 664 shared; chmod 604 barred; chmod 770 folder
              setfacl -m u:1234:rw listed");
    world.ok("backup src");
    world.become_ordinary(&["src"]);
    world.ok("restore latest -t out").says("full rights");
    assert_eq!(
        modes(&world, "out/src", "secret shared barred folder"),
        ["600", "644", "600", "700"]
    );
    assert_eq!(
        world.sh("getfacl -cn out/src/listed").out().trim(),
        "user::rw-\nuser:1234:rw-\ngroup::---\nmask::rw-\nother::---"
    );
}

#[test]
fn capabilities_go_with_the_owner() {
    if !requires_root() || !requires_program("setpriv") {
        return;
    }
    let world = World::new();
    let tool = world.write("src/tool", "");
    world.sh("chown 1234:0 src/tool");
    let net_raw = [[1, 0, 0, 2], [0, 0x20, 0, 0], [0; 4], [0; 4], [0; 4]].concat();
    let flags = rustix::fs::XattrFlags::empty();
    rustix::fs::setxattr(&tool, "security.capability", &net_raw, flags).unwrap();
    world.ok("backup src");
    world.sh("setpriv --bounding-set -chown $SEQBAK restore latest -t out").says("capabilities");
    assert!(xattrs(&world.path("out/src/tool")).is_empty());
}

#[test]
fn a_private_folder_is_closed_before_its_files_arrive() {
    let world = World::new();
    world.write("src/large", noise(1, 4 * MIB));
    world.chmod("src", 0o700);
    world.sh("mkdir -p src/folder old/src; chmod 755 old/src");
    world.ok("backup src");
    for (arguments, folder) in [("latest:/src -t new", "new"), ("latest -t old", "old/src")] {
        // The large file takes minutes, so the restore cannot have ended.
        let _slow = world.start(&format!("restore {arguments} --limit-download 20K"));
        wait_until("the first entry", || world.has(format!("{folder}/folder")));
        assert_eq!(modes(&world, folder, "."), ["700"]);
    }
}

#[test]
fn the_top_of_a_new_disk_gets_its_owner_and_mode() {
    if !requires_root() {
        return;
    }
    let world = World::new();
    world.write("home/diary", "");
    world.sh("chown -R 1234:1234 home; chmod 700 home; mkdir -p disk/lost+found used/other");
    world.ok("backup home");
    assert_eq!(world.ok("restore latest:/home -t disk").err, "");
    world.ok("restore latest:/home -t used").says("the saved folder had 1234:1234 and 700");
    assert_eq!(world.sh("stat -c '%u:%g %a' disk used").lines(), ["1234:1234 700", "0:0 755"]);
    assert!(world.has("disk/lost+found"));
}
