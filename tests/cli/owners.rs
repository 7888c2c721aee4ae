//! Owners by name, between machines that number their users differently.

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
