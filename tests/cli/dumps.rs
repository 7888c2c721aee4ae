//! The output of commands, saved in one snapshot with files.

use rustix::process::Signal;

use crate::support::*;

fn with_profile(settings: &str) -> World {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.write("config.toml", format!("[profiles.default]\n{settings}"));
    world.write("src/file", "content");
    world
}

#[test]
fn dumps_and_files_share_a_snapshot_and_its_retention() {
    let world = with_profile(
        "sources = 'src'\nretention.keep-last = 1\nexclude = '*.sql'\n\
         commands = { 'db/shop.sql' = 'echo shop', 'z.sql' = 'echo z | cat' }",
    );
    world.ok("run");
    world.ok("run");
    assert_eq!(world.snapshot_ids().len(), 1);
    assert_eq!(world.ok("dump latest /db/shop.sql -P default").out(), "shop\n");
    assert_eq!(world.ok("diff latest --live").out(), "");

    world.ok("restore latest -t out");
    let restored = world.path("out").join(world.path("src").strip_prefix("/").unwrap());
    std::fs::write(restored.join("extra"), "").unwrap();
    world.write("out/db/mine", "");
    world.ok("restore latest -t out --delete");
    assert!(!restored.join("extra").exists() && world.has("out/db/mine"));
    assert_eq!(world.read("out/z.sql"), b"z\n");
}

#[test]
fn a_failure_anywhere_leaves_only_that_dump_out() {
    let world = with_profile("");
    for (script, reason) in [
        ("false | gzip", "its command failed"),
        ("head -c 3M /dev/urandom; false; echo more", "its command failed"),
        ("true", "printed nothing"),
        ("trap \"exit 0\" TERM; echo half; sleep 600 | cat", "took too long"),
    ] {
        let limit = if reason == "took too long" { "--command-timeout 2s" } else { "" };
        let ran = world
            .run(&format!("backup src --command 'bad={script}' --command 'good=echo 1' {limit}"));
        ran.exits(3).says("/bad").says(reason);
        assert_eq!(world.ok("ls latest").lines(), ["/good", "/src", "/src/file"]);
        assert_eq!(world.ok("dump latest /good").out(), "1\n");
    }
    world.run("backup --command only=false").exits(1).says("no snapshot was saved");
    world
        .run("backup --stdin-from-command --command-timeout 100ms -- sleep 600")
        .exits(1)
        .says("too long");
    assert_eq!(world.snapshot_ids().len(), 4);
    world.ok("check --read-data");
}

#[test]
fn the_time_limit_holds_when_a_process_has_left_the_commands_group() {
    let world = with_profile("");
    let script = "setsid sh -c \"while test -e src/file; do sleep 0.1; done\" 2>&-; true";
    let ran = world.run(&format!("backup src --command 'bad={script}' --command-timeout 1s"));
    world.remove("src/file");
    ran.exits(3).says("took too long");
    assert_eq!(world.ok("ls latest").lines(), ["/src", "/src/file"]);
}

#[test]
fn each_takes_deltas_from_its_own_earlier_version_even_after_a_failed_night() {
    let world = with_profile("");
    let backup = "backup src --command 'db/1.sql=cat one' --command 'db/2.sql=cat two'";
    let write = |night| {
        world.write("one", edited_all_over(&noise(1, 2 * MIB), night));
        world.write("two", edited_all_over(&noise(2, 2 * MIB), night));
    };
    write(0);
    world.ok(backup);
    world.remove("two");
    world.run(backup).exits(3);
    write(1);
    assert!(number(&world.json(backup)["bytes_stored"]) < MIB as u64 / 2);
    assert!(world.ok("dump latest /db/2.sql").stdout == world.read("two"));
}

#[test]
fn a_bad_name_is_refused_before_any_work() {
    for (commands, words) in [
        ("'a/b' = 'touch ran', '/a//b' = 'touch ran'", "two commands have the name /a/b"),
        ("a = 'touch ran', a = 'touch ran'", "duplicate key"),
        ("a = 'touch ran', 'a/b' = 'touch ran'", "cannot both be files"),
        ("'../a' = 'touch ran'", "is not a valid file name"),
        ("'/' = 'touch ran'", "cannot be the name of a file"),
        ("a = ' '", "is empty"),
        ("a = ['hunter2']", "expected a table"),
    ] {
        let world = with_profile(&format!("before = 'touch ran'\ncommands = {{ {commands} }}"));
        let ran = world.run("run").exits(1).says("line 3").says(words);
        assert!(!world.has("ran") && !ran.err.contains("hunter2"));
    }
    let world = with_profile("");
    world.run("backup --command a=true --command a=true").exits(2).says("two commands");
    for name in ["src", "src/file", "src/file/below"] {
        world.run(&format!("backup src --command '{name}=echo 1'")).exits(1).says("another name");
    }
    assert!(!world.has("repo"));
}

#[test]
fn a_dump_hides_no_emptied_source() {
    let world = with_profile("");
    world.ok("backup src --command 'src/dump=echo 1'");
    world.remove("src/file");
    world.run("backup src --command 'src/dump=echo 1'").exits(1).says("is it mounted");
}

#[test]
fn a_signal_during_a_dump_saves_no_snapshot() {
    let world = with_profile("");
    let backup = world.start("backup src --command 'z=touch started; sleep 600'");
    wait_until("the command", || world.has("started"));
    backup.signal(Signal::TERM);
    backup.finish().exits(130);
    assert!(world.snapshot_ids().is_empty());
}

#[test]
fn a_hook_that_hangs_is_stopped_and_raises_the_alarm() {
    let world = with_profile(
        "sources = 'src'\nhook-timeout = '2s'\nbefore = 'sleep 600 | cat'\n\
         finally = ['trap \"\" TERM; sleep 600']\non-failure = 'echo \"$SEQBAK_ERROR\" >alarm'",
    );
    world.run("run").exits(1);
    let alarm = String::from_utf8(world.read("alarm")).unwrap();
    assert_eq!(alarm.matches("command 1 took too long").count(), 2, "{alarm}");
}

#[test]
fn a_command_that_the_time_limit_cuts_off_has_not_failed() {
    let world = World::new();
    world.ok("init --no-encryption");
    let line = "--json -q backup --max-duration 300ms --command 'db.sql=echo row; exec sleep 600'";
    let stopped = world.run(line).exits(4);
    assert_eq!(stopped.err, "");
    assert_eq!(stopped.json()["errors"], 0);
}
