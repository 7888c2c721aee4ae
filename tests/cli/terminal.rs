//! What only happens at a terminal, tried on a real one from `script`.

use crate::support::*;

#[test]
fn a_terminal_gets_progress_with_rate_and_time_left() {
    let world = World::new();
    if !requires_program("script") {
        return;
    }
    world.write("src/file", noise(1, 6 * MIB));
    let piped = world.ok("backup src");
    assert!(!piped.err.contains("backing up"), "{}", piped.err);
    let world = world.with("TERM", "xterm");
    let at_terminal =
        |line: &str| world.sh(&format!("script -qec \"stty cols 120; $SEQBAK {line}\" /dev/null"));
    at_terminal("restore latest -t out --limit-download 8M")
        .says("restoring [")
        .says("iB/s")
        .says(" left");
    at_terminal("backup src -r second --limit-upload 8M")
        .says("backing up [")
        .says(" left")
        .says("1 file, ")
        .says(" of 6.0 MiB uploaded");
    assert_eq!(at_terminal("backup src -q").out(), "");
}

#[test]
fn a_terminal_is_asked_for_the_password() {
    let world = World::new();
    if !requires_program("script") {
        return;
    }
    let answering = |answers: &str, line: &str| {
        world.shell(&format!("printf '{answers}' | script -qec \"$SEQBAK {line}\" /dev/null"))
    };
    answering("a\\nb\\nc\\nd\\ne\\nf\\n", "init").exits(12).says("the two passwords differ");
    answering("typed\\ntpyed\\ntyped\\ntyped\\n", "init").exits(0).says("The two differ");
    answering("typed\\n", "snapshots").exits(0).says("Password for");
    answering("tpyed\\n\\ntyped\\n", "snapshots").exits(0).says("Wrong password. Try again");
    answering("a\\nb\\nc\\ntyped\\n", "snapshots")
        .exits(12)
        .says("wrong password: it opens no key");
    world.with("SEQBAK_PASSWORD", "typed").ok("snapshots");
}
