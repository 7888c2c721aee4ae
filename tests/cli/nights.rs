//! Profiles that build on each other, copy off-site, only do upkeep, and raise alarms.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::mpsc::{Receiver, channel};

use crate::support::*;

fn with_config(config: &str) -> World {
    let mut world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.unset("SEQBAK_REPOSITORY");
    world.write("config.toml", config);
    world.write("src/file", "content");
    world
}

fn snapshots_in(world: &World, profile: &str) -> usize {
    world.json(&format!("snapshots -P {profile}")).as_array().unwrap().len()
}

#[test]
fn a_profile_inherits_what_it_lacks_and_all_runs_every_job() {
    let world = with_config(
        "[profiles.base]\nrepository = 'repo'\npassword-command = 'echo secret'\ntags = ['base']
         [profiles.files]\nextends = 'base'\nsources = 'src'
         [profiles.more]\nextends = 'files'\ntags = ['more']\nrepository = 'other'\nkey-file = 'key'
         [profiles.a-tidy]\nextends = 'base'\nhosts = ['web1']\nretention.keep-last = 1\nprune = true",
    );
    world.ok("init -P more");
    for host in ["web1", "web1", "web2", "web2"] {
        world.ok(&format!("backup -P files --host {host}"));
    }
    world.ok("backup -P base --host web1 --stdin-from-command -- echo 1");
    world.ok("forget -P a-tidy --keep-last 1 --dry-run").says("would remove 1 snapshot");

    let runs = world.json("run --all");
    let names: Vec<_> = runs.as_array().unwrap().iter().map(|run| &run["profile"]).collect();
    assert_eq!(names, ["files", "more", "a-tidy"]);
    assert_eq!(runs[2]["forget"]["removed"].as_array().unwrap().len(), 1);
    assert_eq!(snapshots_in(&world, "base"), 5);
    assert_eq!(world.json("snapshots -P more")[0]["tags"], serde_json::json!(["more"]));
    world.run("run base").exits(2).says("nothing to back up");
}

#[test]
fn a_bad_link_is_an_error_with_its_line_before_any_work() {
    for (rest, line, words) in [
        ("extends = 'a'", 5, "circle"),
        ("extends = 'b'\n[profiles.b]\nextends = 'a'", 7, "circle"),
        ("extends = 'typo'", 5, "no profile \"typo\" to extend"),
        ("copy-to = 'typo'", 5, "no profile \"typo\" to copy to"),
        ("copy-to = 'a'", 5, "circle"),
        ("copy-to = 'b'\n[profiles.b]\nrepository = 'x'\ncopy-to = 'a'", 5, "circle"),
        ("copy-to = 'b'\n[profiles.b]\nrepository = 'repo'", 5, "a repository of its own"),
        ("copy-to = ['b', 'b']\n[profiles.b]\nrepository = 'x'", 5, "twice"),
        ("hosts = 'web1'", 5, "only does upkeep"),
        ("ping = 'hc-ping.com/hunter2'", 5, "expected a URL"),
    ] {
        let start = "[profiles.a]\nrepository = 'repo'\nsources = 'src'\nbefore = 'touch ran'";
        let world = with_config(&format!("{start}\n{rest}"));
        let ran = world.run("run a").exits(1).says(&format!("line {line}:")).says(words);
        assert!(!world.has("ran") && !ran.err.contains("hunter2"));
    }
}

const OFFSITE: &str = "[profiles.night]
    repository = 'repo'
    sources = ['src']
    commands.db = 'cat db'
    retention.keep-last = 3
    copy-to = ['far', 'near']
    on-failure = 'echo \"$SEQBAK_ERROR\" >alarm'
    [profiles.far]
    repository = 'disk/far'
    key-file = 'far.key'
    [profiles.near]
    repository = 'near'
    key-file = 'near.key'
    retention.keep-last = 1
    prune = true";

#[test]
fn each_target_gets_what_its_retention_keeps_whatever_becomes_of_the_others() {
    let mut world = with_config(OFFSITE);
    world.write("db", "dump");
    world.sh("mkdir disk; $SEQBAK init -P far; $SEQBAK init -P near; mv disk unplugged");
    world.set("SEQBAK_PASSWORD", PASSWORD);
    for day in 1..=3 {
        world.ok(&format!("backup -P night --time 2020-01-0{day}"));
    }
    world.ok("backup -P night src --host other");

    let run = world.run("--json run night").exits(1).json();
    assert!(String::from_utf8(world.read("alarm")).unwrap().contains("the copy to \"far\" failed"));
    assert_eq!(run["copies"][1]["copy"]["copied"].as_array().unwrap().len(), 1);
    assert_eq!(run["forget"]["removed"].as_array().unwrap().len(), 1);
    world.run("status").exits(1).says("copied to \"near\" (up to date)").says("no repository");

    world.sh("mv unplugged disk; rm db");
    world.run("run night --dry-run").exits(3).says("would copy");
    world.run("run night").exits(3);
    world.write("db", "dump");
    world.ok("backup -P night");
    let jobs = world.json("status --max-age 1h");
    assert!(jobs[1]["copy_target"] == "far" && number(&jobs[1]["lag_seconds"]) > 0);

    world.unset("SEQBAK_PASSWORD");
    assert_eq!(snapshots_in(&world, "far"), 4);
    // The partial one, and the newest complete one.
    assert_eq!(snapshots_in(&world, "near"), 2);
    world.ok("check --read-data -P near");
}

#[test]
fn a_target_that_is_the_repository_itself_loses_nothing_to_its_retention() {
    let world = with_config(
        "[profiles.night]\nrepository = 'repo'\nsources = 'src'\ncopy-to = 'same'
         [profiles.same]\nrepository = 'link'\nretention.keep-last = 1",
    );
    world.ok("backup -P night");
    world.sh("ln -s repo link");
    world.run("run night").exits(1).says("the very repository");
    assert_eq!(snapshots_in(&world, "night"), 2);
}

/// A server on loopback that answers every request with `status`, and tells of their paths.
fn monitor(status: u16) -> (String, Receiver<String>) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}/hunter2", listener.local_addr().unwrap());
    let (paths, received) = channel();
    std::thread::spawn(move || {
        for mut connection in listener.incoming().map(Result::unwrap) {
            let lines = BufReader::new(&connection).lines().map(Result::unwrap);
            let head: Vec<String> = lines.take_while(|line| !line.is_empty()).collect();
            let _ = paths.send(head[0].split(' ').nth(1).unwrap().to_owned());
            write!(connection, "HTTP/1.1 {status} X\r\nConnection: close\r\n\r\n").unwrap();
        }
    });
    (url, received)
}

fn with_ping(url: &str, more: &str) -> World {
    with_config(&format!(
        "[profiles.a]\nrepository = 'repo'\nsources = 'src'\nping = '{url}'\n{more}"
    ))
}

#[test]
fn pings_tell_the_start_and_the_exit_code() {
    let (url, pings) = monitor(200);
    let world = with_ping(&format!("{url}/?create=1"), "after = 'test ! -e broken'");
    world.ok("run --dry-run");
    world.ok("run");
    world.write("broken", "");
    world.run("run").exits(1);
    let expected = ["start", "0", "start", "1"].map(|event| format!("/hunter2/{event}?create=1"));
    assert_eq!(pings.try_iter().collect::<Vec<_>>(), expected);
}

#[test]
fn a_ping_that_fails_is_a_warning_without_its_url() {
    let closed = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
    for url in [monitor(500).0, format!("http://{closed}/hunter2")] {
        let ran = with_ping(&url, "").ok("run -q").says("cannot send the ping /0");
        assert!(!ran.err.contains("hunter2"), "{}", ran.err);
    }
}

#[test]
fn a_run_that_is_shut_out_raises_the_alarm_once_the_earlier_one_is_overdue() {
    let (url, pings) = monitor(200);
    let hooks = "before = 'touch started; until test -e go; do sleep 0.05; done'
                 finally = 'touch cleaned'\non-failure = 'echo \"$SEQBAK_ERROR\" >alarm'";
    let world = with_ping(&url, hooks);
    let earlier = world.start("run");
    wait_until("the hook", || world.has("started"));
    world.run("run").exits(11);
    assert!(!world.has("alarm"));

    world.sh("touch -d '13 hours ago' cache/running/*");
    world.run("run").exits(11).says("an earlier run has not ended after 13");
    assert!(world.has("alarm") && !world.has("cleaned"));
    world.write("go", "");
    earlier.finish().exits(0);
    assert_eq!(
        pings.try_iter().collect::<Vec<_>>(),
        ["/hunter2/start", "/hunter2/11", "/hunter2/0"]
    );
}

#[test]
fn status_catches_a_job_that_has_lost_its_files_or_stores_them_all_anew() {
    let world = World::new();
    let back_up = |files: u64, content: &dyn Fn(u64) -> Vec<u8>| {
        world.remove("src");
        for number in 0..files {
            world.write(format!("src/{number}"), content(number));
        }
        world.ok("backup src");
    };
    let status = "status --max-shrink 50% --max-added 50%";
    back_up(10, &|number| noise(number, 200 * KIB));
    world.ok(status);
    back_up(8, &|number| edited_all_over(&noise(number, 200 * KIB), 1));
    world.ok(status);

    back_up(8, &|number| noise(100 + number, 200 * KIB));
    world.run(status).exits(1).says("are new");
    world.run("status --max-added 1M").exits(1).says("it has added");
    world.ok("status --max-added 2M");
    back_up(8, &|number| noise(100 + number, 50 * KIB));
    world.run(status).exits(1).says("it has shrunk from 1.6 MiB");
    back_up(3, &|number| noise(100 + number, 200 * KIB));
    let jobs = world.run("--json status --max-shrink 50%").exits(1).json();
    assert_eq!(jobs[0]["has_shrunk_too_much"], true);
    world.run("status --max-shrink 5").exits(2).says("percentage");
}
