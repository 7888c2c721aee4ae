//! Format 1 stays format 1 until it is upgraded, and the released seqbak 1.0 never harms format 2.

use rustix::process::Signal;

use crate::support::*;

fn back_up_version(world: &World, program: &str, number: u64) -> (String, Manifest) {
    world.write("src/db", edited_all_over(&noise(1, MIB), number));
    let summary = world.sh(&format!("{program} --json backup src")).json();
    (summary["snapshot_id"].as_str().unwrap().to_owned(), world.manifest("src"))
}

#[test]
fn only_upgrade_changes_the_format_and_it_rewrites_no_data() {
    let world = World::encrypted();
    assert_eq!(number(&world.json("init --format 1")["format_version"]), 1);
    let mut versions = Vec::new();
    for number in 0..2 {
        versions.push(back_up_version(&world, "$SEQBAK", number));
    }
    assert!(world.size_of("repo") > 2 * MIB as u64);
    world.run("backup src --deltas always").exits(1).says("seqbak upgrade");
    world.ok("prune");
    world.ok("repair");

    world.chmod("repo/config", 0o660);
    let before = world.manifest("repo");
    let packs = world.manifest("repo/packs");
    world.ok("upgrade --dry-run").says("would upgrade the repository from format 1 to format 2");
    assert_same(&world.manifest("repo"), &before);
    world.ok("upgrade").says("from format 1 to format 2");
    world.ok("upgrade").says("already has format 2");
    assert_same(&world.manifest("repo/packs"), &packs);
    assert_eq!(world.sh("stat -c %a repo/config").lines(), ["660"]);

    // The same content still gives the same tree.
    let again = world.backup("src --force");
    assert!(world.json(&format!("diff {} {again}", versions[1].0)).as_array().unwrap().is_empty());
    let size = world.size_of("repo");
    versions.push(back_up_version(&world, "$SEQBAK", 2));
    assert!(world.size_of("repo") - size < MIB as u64 / 20);
    for (id, expected) in &versions {
        world.assert_restores(id, expected);
    }
    assert_eq!(number(&world.json("init -r new")["format_version"]), 2);
    world.run("init -r newer --format 4").exits(2).says("1, 2 or 3");
}

#[test]
fn upgrade_waits_for_a_backup_to_end() {
    let world = World::new();
    world.ok("init --no-encryption --format 1");
    let config = world.read("repo/config");
    let backup = world.start("backup --stdin-from-command -- sh -c 'touch started; sleep 100'");
    wait_until("the backup", || world.has("started"));
    world.run("upgrade").exits(11);
    assert_eq!(world.read("repo/config"), config);
    backup.signal(Signal::TERM);
    backup.finish();
    world.ok("upgrade");
}

#[test]
fn the_released_fixtures_can_be_upgraded() {
    let world = World::new().with("SEQBAK_PASSWORD", "fixture");
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/repositories/v1-encrypted");
    world.sh(&format!("cp -R '{fixture}' repo"));
    let before = world.ok("dump latest data").stdout;
    world.ok("upgrade");
    world.ok("check --read-data");
    assert!(world.ok("dump latest data").stdout == before);
}

#[test]
fn the_released_binary_and_this_one_share_a_format_1_repository() {
    for init in ["$OLD init --no-encryption", "$SEQBAK init --no-encryption --format 1"] {
        let Some(world) = World::beside_released("1.0") else { return };
        world.sh(init);
        let mut versions = Vec::new();
        for (program, number) in ["$OLD", "$SEQBAK", "$SEQBAK", "$OLD", "$SEQBAK"].iter().zip(0..) {
            versions.push(back_up_version(&world, program, number));
        }
        world.sh("$SEQBAK forget --keep-last 4 --prune --max-unused 0");
        world.sh("$OLD forget --keep-last 3 --prune --max-unused 0");
        world.sh("$OLD check --read-data && $SEQBAK check --read-data");
        for (id, expected) in &versions[2..] {
            world.remove("out");
            world.sh(&format!("$OLD restore {id} -t out"));
            assert_same(&world.manifest("out/src"), expected);
            world.assert_restores(id, expected);
        }
    }
}

#[test]
fn the_released_binary_refuses_format_2() {
    let Some(world) = World::beside_released("1.0") else { return };
    back_up_version(&world, "$SEQBAK", 0);
    back_up_version(&world, "$SEQBAK", 1);
    let before = world.manifest("repo");
    for command in ["prune --max-unused 0", "repair", "forget --keep-last 1", "backup src"] {
        world.shell(&format!("$OLD {command}")).exits(1).says("format version 2");
    }
    assert_same(&world.manifest("repo"), &before);
}

#[test]
fn a_released_binary_that_read_the_config_before_the_upgrade_does_no_harm() {
    for command in ["prune --max-unused 0", "repair"] {
        let Some(world) = World::beside_released("1.0") else { return };
        let world = world.with("SEQBAK_PASSWORD", PASSWORD);
        world.ok("init --format 1");
        let (first, _) = back_up_version(&world, "$OLD", 0);

        // It asks for the password once it has read the config, and before it takes its lease.
        let slow_password =
            format!("touch asked; until test -e go; do sleep 0.05; done; echo {PASSWORD}");
        let script = format!("exec $OLD {command} --password-command '{slow_password}'");
        let old = Started::of(world.program("/bin/sh").args(["-c", &script]));
        wait_until("the old binary", || world.has("asked"));

        world.ok("upgrade");
        let (second, expected) = back_up_version(&world, "$SEQBAK", 1);
        assert!(world.size_of("repo") < MIB as u64 * 11 / 10);
        world.ok(&format!("forget {first}"));
        let packs = world.packs();
        world.write("go", "");
        old.finish().exits(1).says("a record has version 2");
        assert_eq!(world.packs(), packs);
        world.assert_restores(&second, &expected);
    }
}
