//! Standard input, and the output of commands.

use crate::support::*;

#[test]
fn standard_input_becomes_one_file() {
    let world = World::new();
    world.write("data", noise(1, 5 * MIB));
    world.sh("cat data | $SEQBAK backup --stdin --stdin-filename db/dump.sql");
    assert_eq!(world.ok("dump latest /db/dump.sql").stdout, noise(1, 5 * MIB));
    assert_eq!(number(&world.json("backup data")["bytes_new"]), 0);
    world
        .sh("$SEQBAK backup --stdin --stdin-filename db/dump.sql --skip-if-unchanged <data")
        .says("nothing has changed");
    world.run("backup --stdin").exits(1).says("empty");
    world.ok("backup --stdin --allow-empty");
    world.run("backup --stdin --stdin-filename ../up").exits(1).says("not a valid file name");
}

#[test]
fn a_command_that_fails_leaves_no_snapshot() {
    let world = World::new();
    world.ok("backup --stdin-from-command -- printf %s '$HOME; literal'");
    assert_eq!(world.ok("dump latest stdin").out(), "$HOME; literal");
    for (command, cause) in [
        ("sh -c 'echo half; exit 4'", "exit status: 4"),
        ("sh -c 'echo half; kill -9 $$'", "signal: 9"),
        ("true", "empty"),
        ("no-such-program", "cannot run no-such-program"),
    ] {
        world.run(&format!("backup --stdin-from-command -- {command}")).exits(1).says(cause);
    }
    assert_eq!(world.snapshot_ids().len(), 1);
    world.sh("echo piped | $SEQBAK backup --stdin-from-command -- cat");
    assert_eq!(world.ok("dump latest stdin").out(), "piped\n");
}

#[test]
fn if_we_fail_first_the_command_is_stopped() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.write("data", noise(1, 24 * MIB));
    // It ignores the polite signal, and would never end by itself.
    world.write("producer", "trap '' TERM PIPE; echo $$ >pid; cat data; exec sleep 1000");
    world
        .shell("ulimit -f 8000; exec $SEQBAK backup --stdin-from-command -- sh producer")
        .exits(1)
        .says("File too large");
    let pid = String::from_utf8(world.read("pid")).unwrap();
    assert!(!std::path::Path::new("/proc").join(pid.trim()).exists());
    assert!(world.snapshot_ids().is_empty());
}
