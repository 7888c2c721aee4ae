//! Signals end a run, and what it had finished is not lost.

use std::io::Write;
use std::os::fd::OwnedFd;
use std::process::Stdio;

use rustix::fs::{Mode, OFlags};
use rustix::process::Signal;

use crate::support::*;

#[test]
fn finished_packs_are_not_stored_again() {
    let data = noise(1, 44 * MIB);
    for (signal, code) in
        [(Signal::INT, Some(130)), (Signal::TERM, Some(130)), (Signal::KILL, None)]
    {
        let world = World::new();
        world.write("src/data", &data);
        // The input stays open, so the backup cannot end before the signal.
        let mut backup = Started::of(world.command("backup --stdin").stdin(Stdio::piped()));
        backup.child.stdin.as_ref().unwrap().write_all(&data).unwrap();
        wait_until("two packs", || world.packs().len() >= 2 && !backup.has_ended());
        backup.signal(signal);
        assert_eq!(backup.finish().code, code);
        assert!(world.snapshot_ids().is_empty());
        assert_eq!(world.files("repo/locks").is_empty(), code.is_some());

        assert!(
            number(&world.json("backup src")["bytes_new"]) <= 12 * MIB as u64 + 64 * KIB as u64
        );
        world.assert_restores("latest", &world.manifest("src"));
        world.ok("prune");
    }
}

#[test]
fn a_signal_stops_our_commands_too() {
    let world = World::new();
    world.write("config.toml", "[profiles.p]\nsources = '.'\nbefore = 'echo $$ >pid.new; mv pid.new pid; exec sleep 1000'\nfinally = 'touch cleaned'\nmetrics-file = 'm.prom'");
    let run = world.start("run p --config config.toml");
    wait_until("the hook", || world.has("pid"));
    run.signal(Signal::TERM);
    run.finish().exits(130).says("interrupted");
    assert!(
        !std::path::Path::new("/proc")
            .join(String::from_utf8(world.read("pid")).unwrap().trim())
            .exists()
    );
    assert!(
        world.has("cleaned")
            && String::from_utf8(world.read("m.prom")).unwrap().contains("} 130\n")
    );
}

/// Opens a FIFO for writing, which succeeds only once it has a reader.
fn wait_for_reader(world: &World, fifo: &str) -> OwnedFd {
    let flags = OFlags::WRONLY | OFlags::NONBLOCK | OFlags::CLOEXEC;
    let mut writer = None;
    wait_until("a reader of the FIFO", || {
        writer = rustix::fs::open(world.path(fifo), flags, Mode::empty()).ok();
        writer.is_some()
    });
    writer.unwrap()
}

#[test]
fn a_run_that_is_stuck_still_ends() {
    let world = World::new();
    world.sh("mkfifo never");
    let stuck = world.start("backup . --exclude-file never");
    // Once seqbak has opened the FIFO, it handles signals.
    let _writer = wait_for_reader(&world, "never");
    stuck.signal(Signal::INT);
    stuck.finish().exits(130);
}

#[test]
fn an_interrupted_restore_leaves_no_part_under_a_real_name() {
    let world = World::new();
    world.write("src/data", noise(1, 30 * MIB));
    world.ok("backup src");
    for (signal, code) in [(Signal::KILL, None), (Signal::INT, Some(130))] {
        world.remove("out");
        let restore = world.start("restore latest -t out --limit-download 4M");
        wait_until("the first write", || !world.files("out").is_empty());
        restore.signal(signal);
        assert_eq!(restore.finish().code, code);
        assert!(!world.has("out/src/data"));
        world.ok("restore latest -t out");
        assert_same(&world.manifest("out/src"), &world.manifest("src"));
    }
}

#[test]
fn sigusr1_prints_progress_and_the_run_goes_on() {
    use std::io::Write;

    let world = World::new();
    let mut command = world.command("backup -q --stdin");
    let mut backup = Started::of(command.stdin(std::process::Stdio::piped()));
    let mut input = backup.child.stdin.take().unwrap();
    input.write_all(&noise(1, 4 * MIB)).unwrap();
    backup.signal(rustix::process::Signal::USR1);
    wait_until("the progress line", || backup.errors_so_far().contains("progress: backing up, "));
    drop(input);
    backup.finish().exits(0).says("MiB so far");
}

#[test]
fn the_progress_of_a_backup_has_its_files_errors_path_and_upload() {
    let world = World::new();
    world.write("src/a", "small");
    world.write("src/large", noise(1, 120 * MIB));
    let backup = world.start("backup src missing --limit-upload 1M");
    wait_until("the backup to start", || backup.errors_so_far().contains("missing"));
    wait_until("a part of a pack to be uploaded", || {
        backup.signal(rustix::process::Signal::USR1);
        std::thread::sleep(std::time::Duration::from_millis(200));
        backup.errors_so_far().lines().any(|line| {
            line.contains("; 1 file, 1 error, ")
                && line.contains(" MiB of ")
                && line.ends_with(" uploaded, at /src/large")
        })
    });
    assert!(world.packs().is_empty());
}

#[test]
fn no_limit_on_threads_makes_it_panic() {
    if !requires_root() || !requires_program("prlimit") {
        return;
    }
    let world = World::encrypted();
    world.write("src/file", noise(1, MIB));
    world.ok("backup src");
    // The limit counts a user's tasks, so this user must have no others.
    let user = 40_000 + std::process::id() % 20_000;
    world.sh(&format!("cp $SEQBAK seqbak && chown -R {user} ."));
    let mut successes = 0;
    for tasks in [1, 2, 3, 5, 8, 11, 30] {
        for line in ["backup src", "restore latest -t out", "check --read-data", "prune"] {
            let ran = world.shell(&format!(
                "setpriv --reuid {user} --regid {user} --clear-groups prlimit --nproc={tasks} \
                 ./seqbak --json --threads 2 {line}"
            ));
            if ran.code == Some(0) {
                successes += 1;
            } else {
                assert!(ran.exits(1).json()["error"].as_str().unwrap().contains("thread"));
            }
        }
    }
    assert!((8..28).contains(&successes), "{successes}");
}

/// A hook that says when it has begun, and ends only once the test lets it, or is over.
fn gated(name: &str) -> String {
    format!(
        "touch {name}.begun; while [ -e src -a ! -e {name}.go ]; do sleep 0.01; done; echo {name} >>log"
    )
}

fn with_closing_hooks(settings: &str) -> World {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.write("src/file", "content");
    let finally = format!("finally = ['{}', 'echo cleaned >>log']", gated("finally"));
    let on_failure = format!("on-failure = ['{}', 'echo $SEQBAK_EXIT_CODE >>log']", gated("alarm"));
    world.write(
        "config.toml",
        format!("[profiles.p]\nsources = 'src'\n{settings}\n{finally}\n{on_failure}"),
    );
    world
}

/// Longer than a run is given to stop by itself.
fn outlast_the_time_to_stop() {
    std::thread::sleep(std::time::Duration::from_millis(1200));
}

#[test]
fn one_signal_lets_every_closing_command_end_whatever_the_run_was_doing() {
    let phases = [
        ("before = 'touch busy; sleep 1000'", "busy", 130),
        ("before = 'trap \"\" TERM; touch busy; sleep 1000'", "busy", 130),
        ("password-command = 'trap \"\" TERM; touch busy; sleep 1000'", "busy", 130),
        (
            "repository = 'sftp://host/repo'\nsftp-command = 'sh -c \"touch busy; cat >/dev/null\"'",
            "busy",
            130,
        ),
        // Nothing wakes the thread that reads a FIFO.
        ("before = 'mkfifo fifo'\nexclude-file = 'fifo'", "fifo", 130),
        ("after = 'touch busy; sleep 1000'", "busy", 130),
        ("", "finally.begun", 130),
        ("before = 'touch finally.go; false'", "alarm.begun", 1),
    ];
    std::thread::scope(|scope| {
        for (settings, sign, code_for_alarm) in phases {
            scope.spawn(move || {
                let mut world = with_closing_hooks(settings);
                if settings.starts_with("repository") {
                    world.unset("SEQBAK_REPOSITORY");
                }
                let run = world.start("run");
                wait_until(sign, || world.has(sign));
                let _writer = (sign == "fifo").then(|| wait_for_reader(&world, sign));
                run.signal(Signal::TERM);
                wait_until("the clean-up", || world.has("finally.begun"));
                outlast_the_time_to_stop();
                world.sh("touch finally.go alarm.go");
                run.finish().exits(130).says("interrupted");
                let log = String::from_utf8(world.read("log")).unwrap();
                assert_eq!(
                    log,
                    format!("finally\ncleaned\nalarm\n{code_for_alarm}\n"),
                    "{settings}"
                );
            });
        }
    });
}

#[test]
fn a_second_signal_ends_the_closing_commands() {
    let world = with_closing_hooks("before = 'touch busy; sleep 1000'");
    let mut run = world.start("run");
    wait_until("the hook", || world.has("busy"));
    // Two that come together, as from `timeout`, count as one.
    for signal in [Signal::STOP, Signal::TERM, Signal::INT, Signal::CONT] {
        run.signal(signal);
    }
    wait_until("the clean-up", || world.has("finally.begun"));
    outlast_the_time_to_stop();
    assert!(!run.has_ended());
    run.signal(Signal::INT);
    run.finish().exits(130);
    assert!(!world.has("log") && !world.has("alarm.begun"));
}
