//! A stopped backup goes on where it was, and never with stale bytes.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;
use serde_json::Value;

use crate::support::share::{Quirk, Share};
use crate::support::*;

pub const BACKUP: &str = "backup share --as-path src";
/// The size of the files before `image`, and that of all.
pub const BEFORE_IMAGE: usize = 3 * MIB + 6;
pub const TOTAL: usize = BEFORE_IMAGE + 17 * MIB;

/// A source on a share, with a large file in its middle.
pub fn with_source(world: World) -> Option<(World, Share)> {
    world.write("back/a/first", noise(1, 3 * MIB));
    world.write("back/b/early", "secret");
    world.write("back/b/image", noise(2, 16 * MIB));
    world.write("back/c/last", noise(3, MIB));
    world.chmod("back/b", 0o710);
    settle();
    let share = Share::new(&world, Quirk::None)?;
    Some((world, share))
}

/// Kills a backup in the middle of the large file, and returns its checkpoint.
pub fn stop_in_image(world: &World, share: &Share, flags: &str) -> Value {
    world.kill_at(share, &format!("{BACKUP} {flags}"), "image", 10 * MIB, BEFORE_IMAGE)
}

pub fn bytes_done(checkpoint: &Value) -> usize {
    number(&checkpoint["bytes_done"]) as usize
}

pub fn id_of(checkpoint: &Value) -> &str {
    checkpoint["id"].as_str().unwrap()
}

/// Finishes the backup, sees that it is exact, and returns how much of the share it has read.
#[track_caller]
pub fn finish(world: &World, share: &Share, flags: &str) -> usize {
    share.take_bytes_read();
    let id = world.backup(&format!("share --as-path src {flags}"));
    let bytes_read = share.take_bytes_read();
    world.assert_restores(&id, &world.manifest("back"));
    bytes_read
}

#[test]
fn the_next_run_reads_and_stores_only_the_rest_even_within_a_file() {
    let Some((world, share)) = with_source(World::encrypted()) else { return };
    let checkpoint = stop_in_image(&world, &share, "");
    assert_eq!(checkpoint["files"], 2);
    assert!(world.snapshot_ids().is_empty());
    world.run("restore latest -t out").exits(1).says("has none yet");
    assert_eq!(world.json("prune --max-unused 0")["checkpoints_kept"], 1);

    // Not even the cache is needed.
    world.remove("cache");
    let summary = world.json(BACKUP);
    let rest = TOTAL - bytes_done(&checkpoint);
    assert_eq!(number(&summary["bytes_read"]), rest as u64);
    assert_eq!(number(&summary["bytes_new"]), rest as u64);
    assert_eq!(summary["files_new"], 4);
    world.assert_restores("latest", &world.manifest("back"));
    assert!(world.files("repo/checkpoints").is_empty());
    // The file was cut as if it had been read in one go.
    assert_eq!(world.json(&format!("{BACKUP} --force"))["bytes_new"], 0);
}

#[test]
fn a_file_that_has_changed_since_is_read_again() {
    for (flags, edit) in [
        ("", "printf edit | dd of=back/b/image bs=1 seek=9 conv=notrunc"),
        ("", "printf edit | dd of=back/a/first bs=1 seek=9 conv=notrunc"),
        ("--ignore-inode", "printf edit | dd of=back/b/image bs=1 seek=9 conv=notrunc"),
        ("", "cp -p back/b/image old; truncate -s 1M back/b/image; touch -r old back/b/image"),
        // The share shows nothing of this, since its ctime is the mtime.
        (
            "--force",
            "cp -p back/b/image old; printf x | dd of=back/b/image conv=notrunc; touch -r old back/b/image",
        ),
    ] {
        let Some((world, share)) = with_source(World::new()) else { return };
        stop_in_image(&world, &share, flags);
        world.sh(edit);
        finish(&world, &share, flags);
    }
}

#[test]
fn a_file_whose_time_is_too_recent_to_tell_is_read_again() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let edit = "printf $$ | dd of=back/b/image conv=notrunc; touch -d 2100-01-01 back/b/image";
    world.sh(edit);
    stop_in_image(&world, &share, "");
    world.sh(edit);
    assert_eq!(finish(&world, &share, ""), TOTAL - BEFORE_IMAGE);
}

#[test]
fn an_older_checkpoint_does_not_overrule_a_later_snapshot() {
    let Some((world, share)) = with_source(World::new()) else { return };
    stop_in_image(&world, &share, "");
    for file in ["back/a/first", "back/b/image"] {
        world.sh(&format!(
            "cp -p {file} old; printf x | dd of={file} conv=notrunc; touch -r old {file}"
        ));
    }
    // Another tag makes it another job, which leaves the checkpoint there.
    finish(&world, &share, "--force --tag other");
    assert_eq!(world.checkpoints().len(), 1);
    assert_eq!(finish(&world, &share, ""), 0);
}

#[test]
fn a_run_that_is_stopped_sooner_than_the_last_loses_nothing_of_that_one() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let first = stop_in_image(&world, &share, "");
    world.write("back/a/added", noise(4, 8 * MIB));
    settle();
    let second = world.kill_at(&share, BACKUP, "added", 6 * MIB, 0);
    assert_eq!(world.checkpoint_ids(), [id_of(&first), id_of(&second)]);
    world.ok("prune --max-unused 0");

    share.take_bytes_read();
    let third = world.kill_at(&share, BACKUP, "image", 15 * MIB, BEFORE_IMAGE + 8 * MIB);
    assert_eq!(world.checkpoint_ids(), [id_of(&third)]);
    let done_before = bytes_done(&first) + bytes_done(&second);
    assert!(share.take_bytes_read() + done_before <= TOTAL + 8 * MIB);
    assert_eq!(finish(&world, &share, ""), TOTAL + 8 * MIB - bytes_done(&third));
}

#[test]
fn a_later_backup_goes_on_with_its_deltas_holes_and_links() {
    let world = World::new();
    let image = noise(1, 24 * MIB);
    world.write("src/a", "linked");
    world.write("src/image", &image);
    world.write("src/unchanged", "same");
    world.sh("ln src/a src/z");
    settle();
    world.ok("backup src");
    world.write("src/image", edited_all_over(&image, 1));
    world.sh("fallocate --dig-holes src/image; fallocate --punch-hole -o 1M -l 1M src/image");
    settle();

    // Each run has time for one batch, and so comes no further than the one before.
    let stopped = world.run("--json backup src --max-duration 1ms").exits(4).json();
    assert_eq!(world.checkpoint_ids(), [stopped["checkpoint_id"].as_str().unwrap()]);
    world.ok("prune --max-unused 0");
    let summary = world.json("backup src");
    assert_eq!((&summary["files_changed"], &summary["files_unmodified"]), (&1.into(), &3.into()));
    assert!(number(&summary["bytes_stored"]) < 2 * MIB as u64, "{summary}");
    world.assert_restores("latest", &world.manifest("src"));
    assert_eq!(world.json("backup src --force")["bytes_new"], 0);
    world.ok("check --read-data");
}

#[test]
fn a_signal_saves_a_checkpoint_even_while_a_source_hangs() {
    let world = World::new();
    world.write("back/image", noise(1, 40 * MIB));
    settle();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    for flags in ["--checkpoint-every never", ""] {
        world.remove("repo");
        world.remove("cache");
        share.set(Quirk::HeldReads { name: "image".into(), from: 36 * MIB as u64 });
        let run = world.start(&format!("{BACKUP} --read-concurrency 1 {flags}"));
        wait_until("two packs", || world.packs().len() >= 2 && share.reads_waiting() > 0);
        run.signal(Signal::TERM);
        if flags.is_empty() {
            wait_until("the checkpoint", || !world.checkpoints().is_empty());
        }
        share.set(Quirk::None);
        run.finish().exits(130);
        assert_eq!(world.checkpoints().len(), usize::from(flags.is_empty()));
    }
    assert!(finish(&world, &share, "") < 16 * MIB);
}

#[test]
fn on_a_slow_link_a_signal_saves_just_the_files_that_have_arrived() {
    let world = World::new();
    // The first is still being read when the signal comes, and the second waits for its last packs.
    for file_count in [120, 40] {
        world.sh("rm -rf src repo cache out");
        for number in 0..file_count {
            world.write(format!("src/{number:03}"), noise(number, MIB));
        }
        settle();
        let run = world.start("backup src --limit-upload 4M");
        wait_until("two packs", || world.packs().len() >= 2);
        run.signal(Signal::INT);
        run.finish().exits(130).says("checkpoint");

        let checkpoint = &world.checkpoints()[0];
        world.ok("prune --max-unused 0");
        world.ok(&format!("restore {} -t out", id_of(checkpoint)));
        let restored = world.files("out").len();
        assert!(restored >= 3 && checkpoint["files"] == restored, "{checkpoint}");
        world.sh("cd out; for file in src/*; do cmp $file ../$file || exit 1; done");
        let rest = file_count - bytes_done(checkpoint).div_ceil(MIB) as u64;
        let bytes_read = number(&world.json("backup src")["bytes_read"]);
        assert!((rest..=rest + 1).contains(&(bytes_read / MIB as u64)));
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn its_whole_files_can_be_read_by_id_and_nothing_takes_it_for_a_snapshot() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let checkpoint = stop_in_image(&world, &share, "");
    let id = &id_of(&checkpoint)[..8];
    world.ok("snapshots --checkpoints").says(id).says("/src").says("1 checkpoint");
    assert_eq!(world.json("snapshots --checkpoints --host other"), Value::Array(Vec::new()));

    world.ok(&format!("restore {id} -t out")).says("only the files that its run had finished");
    world.sh("cmp out/src/a/first back/a/first && test $(stat -c %a out/src/b) = 710");
    assert_eq!(world.files("out").len(), 2);
    assert_eq!(world.ok(&format!("dump {id} /src/b/early")).out(), "secret");
    world.run(&format!("dump {id} /src/b/image")).exits(1).says("it has no");
    world.run(&format!("restore {id} -t out --delete")).exits(1).says("without --delete");
    world.ok("init -r second --no-encryption");
    for line in ["tag --add x", "backup back --parent", "copy -r second --from-repo repo"] {
        world.run(&format!("{line} {id}")).exits(1).says("needs a snapshot");
    }
    assert_eq!(world.json("check --read-data")["snapshots"], 0);

    // Nor does its file pass for one.
    world.sh("mkdir -p repo/snapshots; cp repo/checkpoints/* repo/snapshots");
    world.run("snapshots").exits(1).says("0 snapshots");
}

#[test]
fn the_time_limit_ends_a_stream_and_keeps_its_data_from_prune() {
    let world = World::new();
    let data = noise(1, 6 * MIB);
    world.write("data", &data);
    let soon = world.sh("date -d '+3 seconds' +%H:%M:%S").out();
    let line = format!("--json backup --stdin --stop-at {}", soon.trim());
    let run = Started::of(world.command(&line).stdin(Stdio::piped()));
    // The input stays open.
    let _ = run.child.stdin.as_ref().unwrap().write_all(&data);
    let summary = run.finish().exits(4).json();
    assert!(summary["snapshot_id"].is_null() && world.snapshot_ids().is_empty());

    world.ok("prune --max-unused 0");
    let again = world.sh("$SEQBAK --json backup --stdin <data").json();
    assert_eq!(number(&again["bytes_new"]) + number(&summary["total_bytes"]), data.len() as u64);
    assert!(world.ok("dump latest stdin").stdout == data);
    assert!(world.checkpoints().is_empty());
}

#[test]
fn in_a_profile_the_time_limit_raises_no_alarm_and_is_no_success() {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    let profile = "[profiles.p]\nstdin-from-command = ['sh', '-c', 'cat data; sleep $(cat pause)']\n\
                   metrics-file = 'm.prom'\nretention = { keep-last = 1 }\nprune = true\n\
                   after = 'touch after'\non-failure = 'touch alarm'\nfinally = 'echo $SEQBAK_EXIT_CODE >code'";
    world.write("config.toml", format!("{profile}\nmax-duration = '2s'"));
    world.write("data", noise(1, 6 * MIB));
    world.write("pause", "1000");
    world.ok("init --no-encryption");
    let ran = world.run("run p -q").exits(4);
    assert_eq!((ran.out(), ran.err), (String::new(), String::new()));
    assert_eq!(world.read("code"), b"4\n");
    assert!(!world.has("alarm") && !world.has("after"));

    let done = bytes_done(&world.checkpoints()[0]);
    let metrics = String::from_utf8(world.read("m.prom")).unwrap();
    let gauge = |name: &str| {
        let line = metrics.lines().find(|line| line.starts_with(&format!("seqbak_{name}{{")));
        line.unwrap().rsplit(' ').next().unwrap().parse::<usize>().unwrap()
    };
    assert_eq!(["success", "exit_code", "backup_checkpoint_bytes"].map(gauge), [0, 4, done]);
    for flags in ["", "--group-by host"] {
        world.run(&format!("status --max-age 1d {flags}")).exits(1).says("unfinished, with ");
        assert_eq!(bytes_done(&world.json(&format!("status {flags}"))[0]["checkpoint"]), done);
    }

    world.write("pause", "0");
    world.write("config.toml", profile);
    world.ok("run p");
    assert!(world.json("status --max-age 1d")[0]["checkpoint"].is_null());
}

#[test]
fn a_limit_that_cannot_be_meant_is_refused_before_any_work() {
    let world = World::new();
    for (flags, words) in [
        ("--max-duration 0", "above 0"),
        ("--max-duration 6", "unit"),
        ("--stop-at 7", "07:00"),
        ("--stop-at 24:30", "07:00"),
        ("--stop-at 7:00pm", "07:00"),
        ("--checkpoint-every often", "often"),
    ] {
        world.run(&format!("backup . {flags}")).exits(2).says(words);
    }
    world.shell("TZ=Nowhere/Else $SEQBAK backup . --stop-at 07:00").exits(1).says("time zone");
    assert!(!world.has("repo"));
}

#[test]
fn a_checkpoint_that_cannot_be_saved_fails_only_a_run_that_ends_with_it() {
    if !requires_root() {
        return;
    }
    let mut world = World::new();
    world.write("src/file", noise(1, 8 * MIB));
    world.ok("init --no-encryption");
    world.sh("mkdir -m 700 repo/checkpoints");
    world.become_ordinary(&["repo/checkpoints"]);
    world.run("backup src --max-duration 1ms").exits(1).says("no checkpoint could be saved");
    let ran = world.ok("backup src --checkpoint-every 1ms");
    assert_eq!(ran.err.matches("cannot save a checkpoint").count(), 1);
    world.assert_restores("latest", &world.manifest("src"));
}
