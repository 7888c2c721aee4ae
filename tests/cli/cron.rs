//! Profiles, hooks and metrics, with nobody watching.

use crate::support::*;

const HOOKS: &str = r#"
before = ["echo before >>log"]
after = ["echo after $SEQBAK_SNAPSHOT_ID >>log"]
on-failure = ["echo failure $SEQBAK_EXIT_CODE \"$SEQBAK_ERROR\" >>log"]
finally = ["echo finally >>log; echo chatter"]
"#;

fn with_profile(settings: &str) -> World {
    let mut world = World::new();
    world.unset("SEQBAK_REPOSITORY");
    world.write("src/file", "content");
    world.write(
        "home/.config/seqbak/config.toml",
        format!("[profiles.nightly]\nrepository = \"~/../repo\"\n{settings}"),
    );
    world
}

fn log(world: &World) -> Vec<String> {
    let text = String::from_utf8(world.read("log")).unwrap();
    world.remove("log");
    text.lines().map(String::from).collect()
}

fn metric(world: &World, name: &str) -> f64 {
    let text = String::from_utf8(world.read("seqbak.prom")).unwrap();
    text.lines()
        .find(|line| line.starts_with(&format!("seqbak_{name}{{")))
        .unwrap()
        .rsplit(' ')
        .next()
        .unwrap()
        .parse()
        .unwrap()
}

fn count(world: &World) -> usize {
    world.files("repo/snapshots").len()
}

#[test]
fn a_run_backs_up_forgets_prunes_and_checks() {
    let settings = "sources = '../../../src'\ntags = ['nightly']\nprune = true\nmax-unused = 0\ncheck = '100%'\nretention.keep-last = 2\nmetrics-file = '~/../seqbak.prom'";
    let world = with_profile(&format!("{settings}{HOOKS}"));
    // Other hosts, other paths and other tags are not this profile's to forget.
    for others in [
        "src --host elsewhere --tag nightly",
        "src home --tag nightly",
        "src",
        "src --tag nightly,archive",
    ] {
        for _ in 0..3 {
            world.ok(&format!("backup -r repo {others}"));
        }
    }
    for night in 0..3 {
        world.write("src/file", noise(night, MIB));
        let result = world.json("run nightly");
        assert_eq!(
            log(&world),
            [
                "before".into(),
                format!("after {}", result["backup"]["snapshot_id"].as_str().unwrap()),
                "finally".to_owned()
            ]
        );
        assert_eq!(result["check"]["packs_read"], result["check"]["packs"]);
    }
    assert_eq!(count(&world), 14);
    assert!(world.size_of("repo") < 5 * MIB as u64 / 2);
    assert_eq!(
        [
            metric(&world, "success"),
            metric(&world, "backup_new_bytes"),
            metric(&world, "snapshots_removed")
        ],
        [1.0, MIB as f64, 1.0]
    );
    assert_eq!(world.json("forget -P nightly --dry-run")["kept"].as_array().unwrap().len(), 2);
    assert_eq!(metric(&world, "backup_new_bytes"), MIB as f64);
}

#[test]
fn a_failed_backup_skips_retention_and_raises_the_alarm() {
    let world = with_profile(&format!(
        "sources = '~/../src'\nretention.keep-last = 1\nmetrics-file = '~/../seqbak.prom'{HOOKS}"
    ));
    world.ok("run");
    let succeeded = metric(&world, "last_success_timestamp_seconds");
    world.ok("backup -r repo src");
    log(&world);
    world.remove("src/file");
    assert_eq!(number(&world.run("run --json").exits(1).json()["exit_code"]), 1);
    let log = log(&world);
    assert!(
        log.len() == 3
            && log[1] == "finally"
            && log[2].starts_with("failure 1 ")
            && log[2].contains("is empty"),
        "{log:?}"
    );
    assert_eq!(count(&world), 2);
    assert_eq!(
        [
            metric(&world, "success"),
            metric(&world, "exit_code"),
            metric(&world, "last_success_timestamp_seconds")
        ],
        [0.0, 1.0, succeeded]
    );
    assert!(succeeded > 1e9);
}

#[test]
fn failing_hooks_and_partial_backups_are_failures() {
    let world = with_profile(
        "sources = '~/../src'\nbefore = ['false', 'touch log']\non-failure = ['false', 'echo alarm >log']",
    );
    world.run("run").exits(1).says("`before` command 1 failed");
    assert!(log(&world) == ["alarm"] && !world.has("repo"));
    with_profile("sources = '~/../src'\nafter = 'exit 9'")
        .run("run")
        .exits(1)
        .says("`after` command 1 failed");
    let world = with_profile(&format!("sources = ['~/../src', '/no/such/source']{HOOKS}"));
    world.run("run").exits(3);
    assert!(log(&world)[2].starts_with("failure 3"));
    world.run("run weekly").exits(2).says("nightly");
}

#[test]
fn overlapping_runs_do_not_pile_up() {
    let world = with_profile(
        "stdin-from-command = ['sh', '-c', 'echo >>log; until [ -e go ]; do sleep 0.02; done; echo data']",
    );
    let first = world.start("run");
    wait_until("the first run", || world.has("log"));
    world
        .run("run nightly --retry-lock 1h --metrics-file seqbak.prom")
        .exits(11)
        .says("still running");
    world.write("go", "");
    first.finish().exits(0);
    assert!(log(&world).len() == 1 && !world.has("seqbak.prom"));
    world.ok("run");
}

#[test]
fn it_works_with_no_environment_and_never_prompts() {
    let mut world = World::new();
    world.write("src/file", "content");
    world.write("password", PASSWORD);
    world.write("config.toml", "[profiles.default]\nrepository = 'repo'\npassword-command = 'cat password'\nsources = ['src']\ncheck = true\n");
    // Root has a home in the user database, and this test must not write there.
    world.become_ordinary(&[]);
    world.variables.clear();
    let cache = if is_root() { "" } else { "--cache-dir cache" };
    let ran = world.ok(&format!("run -q --config config.toml {cache}"));
    assert_eq!((ran.out(), ran.err), Default::default());
    world.ok(&format!("restore latest -r repo -p password -t out {cache}"));
    assert_eq!(world.read(format!("out{}/src/file", world.top().display())), b"content");
    // An input that stays open and silent must not be taken for a user.
    Started::of(world.command("snapshots -r repo").stdin(std::process::Stdio::piped()))
        .finish()
        .exits(12);
}

#[test]
fn flags_beat_the_environment_which_beats_the_profile() {
    let mut world = with_profile("sources = '~/../src'\npassword-command = 'echo profile'");
    world.ok("run");
    world.set("SEQBAK_REPOSITORY", "from-environment");
    world.set("SEQBAK_PASSWORD", "environment");
    world.ok("run");
    world.ok("run -r from-flag --password-command 'echo flag'");
    for (repository, password) in
        [("repo", "profile"), ("from-environment", "environment"), ("from-flag", "flag")]
    {
        world.set("SEQBAK_PASSWORD", password);
        assert_eq!(world.json(&format!("snapshots -r {repository}")).as_array().unwrap().len(), 1);
    }
}

#[test]
fn secrets_reach_no_command_and_no_output() {
    let mut world = with_profile(
        "stdin-from-command = ['env']\nbefore = 'env >log'\npassword-command = 'echo hunter2'\naws.AWS_SECRET_ACCESS_KEY = 'hunter2'",
    );
    for name in [
        "SEQBAK_PASSWORD",
        "SEQBAK_FROM_PASSWORD",
        "SEQBAK_NEW_PASSWORD",
        "AWS_SECRET_ACCESS_KEY",
        "AWS_SESSION_TOKEN",
    ] {
        world.set(name, "hunter2");
    }
    world.set("SEQBAK_PASSWORD_COMMAND", "env >>log; echo hunter2");
    let outputs = [
        world.ok("run -vv --metrics-file seqbak.prom"),
        world.ok("dump latest stdin -P nightly").says("PATH="),
        world.ok("--help"),
        world.run("ls latest -P nightly --password-command 'echo hunter2; false'"),
    ];
    let all = outputs.iter().map(|ran| ran.out() + &ran.err).collect::<String>()
        + &log(&world).concat()
        + str::from_utf8(&world.read("seqbak.prom")).unwrap();
    assert!(all.contains("SEQBAK_PROFILE_NAME=nightly") && !all.contains("hunter2"), "{all}");
}

#[test]
fn metrics_escape_their_labels_and_leave_no_temporary_file() {
    let world = World::new();
    world.write("src/file", "content");
    world.write(
        "config.toml",
        "[profiles.\"a\\\"b\\\\\\nc\"]\nsources = 'src'\nmetrics-file = 'metrics/seqbak.prom'",
    );
    world.run("run --config config.toml").exits(1).says("cannot write the metrics file");
    world.sh("mkdir metrics");
    world.ok("run --config config.toml");
    assert_eq!(world.files("metrics").len(), 1);
    let text = String::from_utf8(world.read("metrics/seqbak.prom")).unwrap();
    assert!(text.contains(r#"seqbak_success{command="run",profile="a\"b\\\nc"} 1"#), "{text}");
}

#[test]
fn the_guides_profile_is_valid() {
    let guide =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/cron.md")).unwrap();
    let world = World::new();
    world.write(
        "config.toml",
        guide.split("```toml\n").nth(1).unwrap().split("```").next().unwrap(),
    );
    world.run("run absent --config config.toml").exits(2).says("offsite, server");
}

#[test]
fn the_alarm_is_told_of_a_failed_finally_command() {
    let hooks = "finally = 'exit 4'\non-failure = 'echo \"$SEQBAK_EXIT_CODE $SEQBAK_ERROR\" >log'";
    let cause = "`finally` command 1 failed (exit status: 4)";
    let world = with_profile(&format!("sources = '~/../src'\n{hooks}"));
    assert_eq!(world.run("run --json").exits(1).json()["error"], cause);
    assert_eq!(log(&world), [format!("1 {cause}")]);

    let world = with_profile(&format!("sources = '~/../src'\nbefore = 'false'\n{hooks}"));
    world.run("run").exits(1);
    assert_eq!(log(&world), [format!("1 `before` command 1 failed (exit status: 1); {cause}")]);
}

#[test]
fn two_metrics_files_never_have_the_same_series() {
    let world = World::new();
    world.write("src/file", "content");
    let series = |file: &str, name: &str| {
        let text = String::from_utf8(world.read(file)).unwrap();
        let start = format!("seqbak_{name}{{");
        text.lines().find_map(|line| line.strip_prefix(&start)).unwrap().to_owned()
    };
    world.ok("backup src --metrics-file a.prom");
    assert_eq!(series("a.prom", "success"), r#"command="backup",profile="",file="a.prom"} 1"#);

    // Two config files whose profiles have one name.
    for name in ["b", "c"] {
        let profile = format!("[profiles.p]\nsources = 'src'\nmetrics-file = '{name}.prom'");
        world.write(format!("{name}.toml"), profile);
        world.ok(&format!("run --config {name}.toml"));
    }
    assert_eq!(series("b.prom", "success"), r#"command="run",profile="p"} 1"#);
    world.remove("b.prom");
    world.ok("run --config c.toml");
    assert_eq!(series("c.prom", "success"), r#"command="run",profile="p",file="c.prom"} 1"#);

    // The time of the last success outlasts the new label.
    let last_success = "last_success_timestamp_seconds";
    world.write("a.prom", format!("seqbak_{last_success}{{command=\"backup\",profile=\"\"}} 77\n"));
    world.run("backup missing --metrics-file a.prom").exits(1);
    assert!(series("a.prom", last_success).ends_with(r#"file="a.prom"} 77"#));
}

#[test]
fn a_log_that_cannot_be_written_stops_no_work_and_fails_the_run() {
    // The last is a pipe whose reader has gone before the command starts.
    for redirection in [">/dev/full", ">/dev/full 2>&1", "2>/dev/full", "3<>pipe >pipe 2>&1 3<&-"] {
        let hooks = HOOKS.replace("echo before", "echo chatter && echo before");
        let world = with_profile(&format!(
            "sources = '~/../src'\nretention.keep-last = 1\nprune = true{hooks}"
        ));
        world.sh("mkfifo pipe");
        let fails = |line: &str| world.shell(&format!("$SEQBAK {line} -v {redirection}")).exits(1);
        for night in 0..2 {
            world.write("src/file", noise(night, 100 * KIB));
            fails("backup -P nightly");
        }
        assert_eq!(count(&world), 2);
        if redirection != "2>/dev/full" {
            fails("forget -P nightly --prune");
            assert!(count(&world) == 1 && world.size_of("repo") < 150 * KIB as u64);
        }

        world.write("src/file", noise(2, 100 * KIB));
        fails("run");
        assert!(count(&world) == 1 && world.size_of("repo") < 150 * KIB as u64);
        let log = log(&world);
        assert!(log[1].starts_with("after "), "{log:?}");
        assert!(log[3].starts_with("failure 1 cannot write the output"), "{log:?}");
        world.sh("$SEQBAK --json snapshots -P nightly 3<>pipe >pipe 3<&-");
    }
}

#[test]
fn metrics_never_replace_a_device_or_a_link_to_one() {
    let world = World::new();
    world.write("src/file", "content");
    world.sh("ln -s /dev/null null; ln -s /proc/self/fd/1 fd; ln -s fd stdout; mkfifo fifo
         ln -s /dev/no-such-device absent");
    world.ok("backup src --metrics-file null");
    // Here standard output is a regular file.
    world.ok("backup src --metrics-file stdout").says("saved\n# HELP seqbak_success");
    world.sh("$SEQBAK backup src --metrics-file stdout | cat").says("seqbak_success{");
    for name in ["fifo", "absent"] {
        let ran = world.run(&format!("backup src --metrics-file {name}"));
        ran.exits(1).says("cannot write the metrics file");
    }
    world.sh("test -L null -a -L stdout -a -L absent -a -p fifo");

    world.write("image", [0; 4096]);
    let Some(device) = LoopDevice::new(&world, "image") else { return };
    world.sh(&format!("cp -a {} disk", device.0));
    world.run("backup src --metrics-file disk").exits(1).says("it is a block device");
    world.sh("test -b disk && cmp -n 4096 disk /dev/zero");
}

#[test]
fn the_suggested_times_exist_on_every_night() {
    let timer = include_str!("../../packaging/seqbak@.timer");
    let guide = include_str!("../../docs/cron.md");
    let of_timer = timer.split("OnCalendar=*-*-* ").nth(1).unwrap().split(':').next();
    let of_cron = guide.lines().find(|line| line.contains(" * * * ")).unwrap().split(' ').nth(1);
    for hour in [of_timer, of_cron] {
        assert!((4..23).contains(&hour.unwrap().parse::<u8>().unwrap()), "{hour:?}");
    }
}

#[test]
fn a_hook_outlasts_a_log_that_breaks_while_it_runs() {
    let world = with_profile(
        "sources = '~/../src'
         finally = ['echo one; until test -e broken; do sleep 0.01; done; echo two; touch finished']",
    );
    world.sh("{ $SEQBAK -q run 2>&1; echo $? >code; } | { read line; exec <&-; touch broken; }");
    assert_eq!((world.has("finished"), world.read("code")), (true, b"1\n".to_vec()));
}

#[test]
fn a_daemon_that_a_hook_starts_can_write_to_the_log_after_the_run() {
    let world = with_profile(
        "sources = '~/../src'
         finally = ['(until test -e ended; do sleep 0.01; done; echo late) &']",
    );
    world.sh("$SEQBAK -q run 2>log; touch ended");
    wait_until("the daemon's line", || world.read("log").ends_with(b"late\n"));
}

#[test]
fn a_backup_and_a_restore_fit_into_512_mib_of_address_space() {
    let world = World::encrypted();
    let data = noise(1, 8 * MIB);
    for night in 0..2 {
        world.write("src/db", edited_all_over(&data, night));
        world.sh("ulimit -v 524288; $SEQBAK backup src --threads 2");
    }
    world.sh("ulimit -v 524288; $SEQBAK restore latest --target out --threads 2 && cmp src/db out/src/db");
}

#[test]
fn a_slow_link_raises_the_automatic_level_and_no_named_one() {
    let world = World::new();
    // The noise fills the first pack at once, and keeps the link busy while the text is compressed.
    let noise_len = 6 * MIB;
    world.write("src/file", [noise(1, noise_len), prose(1, 24 * MIB)].concat());
    let stored_text = |repository: &str, flags: &str| {
        let summary = world.json(&format!("backup src --threads 2 -r {repository} {flags}"));
        number(&summary["bytes_stored"]) - noise_len as u64
    };
    let fast = stored_text("fast", "");
    let slow = stored_text("repo", "--limit-upload 768K");
    assert!(slow < fast / 100 * 97, "{slow} {fast}");
    world.assert_restores("latest", &world.manifest("src"));

    let named = stored_text("named", "--compression 1");
    let named_and_slow = stored_text("named-and-slow", "--compression 1 --limit-upload 2M");
    assert!(named_and_slow.abs_diff(named) < named / 200, "{named_and_slow} {named}");
}
