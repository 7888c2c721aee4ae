//! What `forget` has removed can be brought back, until a prune drops it.

use seqbak::internal::{Bytes, FileKind, StoreErrorKind};

use crate::serving::{connect, through};
use crate::support::*;

/// Snapshots of 1 MiB each, which share nothing. Returns their ids and their files.
fn with_nights(world: &World, count: u64) -> (Vec<String>, Vec<Manifest>) {
    let night = |number: u64| {
        world.write("src/file", noise(number, MIB));
        (world.backup("src"), world.manifest("src"))
    };
    (0..count).map(night).unzip()
}

fn forgotten_ids(world: &World, filter: &str) -> Vec<String> {
    let listed = world.json(&format!("snapshots --forgotten {filter}"));
    listed.as_array().unwrap().iter().map(|it| it["id"].as_str().unwrap().to_owned()).collect()
}

/// Makes all that has been forgotten seem to have been so for this many days more.
fn let_days_pass(world: &World, days: i64) {
    for path in world.files("repo/forgotten") {
        let name = path.file_name().unwrap().to_str().unwrap();
        let [id, time, arrived] = name.split('_').collect::<Vec<_>>()[..] else { panic!("{name}") };
        let time = time.parse::<i64>().unwrap() - days * 86_400 * 1_000_000_000;
        std::fs::rename(&path, path.with_file_name(format!("{id}_{time}_{arrived}"))).unwrap();
    }
}

#[test]
fn the_last_forget_is_undone_by_default_and_others_by_their_ids() {
    let world = World::encrypted();
    world.ok("init --parity 2%");
    world.run("undo-forget").exits(1).says("there is no forgotten snapshot");
    let (ids, files) = with_nights(&world, 4);
    world.ok(&format!("forget {}", ids[0]));
    world.ok("forget --keep-last 1");
    assert_eq!(forgotten_ids(&world, ""), ids[..3]);
    assert!(forgotten_ids(&world, "--host other").is_empty());
    world.run(&format!("restore {} -t out", ids[0])).exits(1).says("undo-forget");

    world.ok("undo-forget --dry-run").says("would bring back 2 snapshots");
    assert_eq!(world.snapshot_ids(), ids[3..]);
    world.ok("undo-forget").says("brought back 2 snapshots");
    assert_eq!(world.snapshot_ids(), ids[1..]);
    world.run("undo-forget").exits(1).says("the last forget has been undone");
    world.run(&format!("undo-forget {} {}", ids[0], ids[3])).exits(1).says("no forgotten snapshot");

    world.ok(&format!("undo-forget {0:.8} {0}", ids[0])).says("brought back 1 snapshot");
    world.ok("prune --max-unused 0");
    assert!(forgotten_ids(&world, "").is_empty());
    assert_eq!(world.json("check --read-data")["unprotected_files"], 0);
    for (id, files) in ids.iter().zip(&files) {
        world.assert_restores(id, files);
    }
}

#[test]
fn a_prune_drops_them_unless_it_is_to_keep_them_for_a_while() {
    let world = World::new();
    let (ids, files) = with_nights(&world, 3);
    world.ok(&format!("forget {}", ids[0]));
    let_days_pass(&world, 5);
    let forecast = world.json(&format!("forget {} --keep-forgotten 7d --dry-run", ids[1]));
    assert_eq!(forecast["bytes_to_free"], 0);
    let pruned = world.json(&format!("forget {} --prune --keep-forgotten 7d", ids[1]));
    assert_eq!(pruned["prune"]["forgotten_kept"], 2);

    let_days_pass(&world, 3);
    let forecast = world.json("prune --keep-forgotten 7d --dry-run");
    let pruned = world.json("prune --keep-forgotten 7d");
    for field in ["forgotten_kept", "forgotten_dropped"] {
        assert_eq!((number(&forecast[field]), number(&pruned[field])), (1, 1));
    }
    assert_eq!(number(&pruned["bytes_freed"]) / MIB as u64, 1);
    world.ok("undo-forget");
    world.assert_restores(&ids[1], &files[1]);

    world.ok("forget --keep-last 1 --prune");
    assert!(world.files("repo/forgotten").is_empty() && world.size_of("repo") / MIB as u64 == 1);
}

#[test]
fn typing_max_unused_0_leaves_nothing_of_them_whatever_the_profile_keeps() {
    let world = World::new();
    let profile = "sources = ['src']\nretention.keep-last = 1\nprune = true\nkeep-forgotten = '7d'";
    world.write("config.toml", format!("[profiles.p]\n{profile}"));
    let grep = "grep -r -a -l password repo";
    for content in ["a password", "harmless"] {
        world.write("src/file", content);
        world.ok("run --config config.toml --compression off");
    }
    assert_eq!(forgotten_ids(&world, "").len(), 1);
    world.ok("prune --max-unused 0 --keep-forgotten 1d").says("1 forgotten snapshot stays");
    world.sh(grep);

    world.ok("prune --max-unused 0 -P p --config config.toml");
    world.shell(grep).exits(1);
    assert!(world.files("repo/forgotten").is_empty());
}

#[test]
fn what_tag_and_rewrite_replace_cannot_come_back() {
    let world = World::new();
    world.write("src/secret", "a password");
    with_nights(&world, 2);
    world.ok("forget --keep-last 1");
    world.ok("rewrite --forget -e secret").says("1 forgotten snapshot");
    world.ok("undo-forget");
    world.ok("rewrite --forget -e secret");
    world.ok("tag --add a");
    assert!(world.files("repo/forgotten").is_empty());
}

#[test]
fn one_that_lacks_data_stays_forgotten_and_stops_no_prune() {
    let world = World::new();
    let (ids, _) = with_nights(&world, 1);
    let lost = world.packs().into_iter().max_by_key(|pack| len(pack)).unwrap();
    world.write("src/file", "other");
    let others = [world.backup("src"), world.backup("src")];
    world.ok("forget --keep-last 1");
    std::fs::remove_file(lost).unwrap();
    world.ok("prune --keep-forgotten 7d");

    world.run("undo-forget").exits(1).says(&ids[0][..8]).says("it stays forgotten");
    assert_eq!(world.snapshot_ids(), others);
    world.ok("check --read-data");
}

#[test]
fn a_damaged_file_is_forgotten_for_good_and_a_damaged_record_hides_no_other() {
    let world = World::new();
    let (ids, _) = with_nights(&world, 3);
    flip(&world.path(format!("repo/snapshots/{}", ids[0])), 40);
    world.ok(&format!("forget {}", ids.join(" "))).says("1 of the removed snapshots cannot");
    let mut records = world.files("repo/forgotten").into_iter();
    flip(&records.find(|path| path.to_string_lossy().contains(&ids[1])).unwrap(), 40);
    world.write("repo/forgotten/notes_of_mine", "");

    assert_eq!(forgotten_ids(&world, ""), ids[2..]);
    world.ok("prune --keep-forgotten 7d").says("its data is not kept");
    world.run("undo-forget").exits(1).says("does not match its name");
    assert_eq!(world.snapshot_ids(), ids[2..]);
}

#[test]
fn forget_works_on_a_full_disk() {
    let world = World::new();
    let Some(disk) = Mount::new(&world, "repo", "tmpfs", "size=8m") else { return };
    let (ids, _) = with_nights(&world, 2);
    disk.fill();
    world.ok("forget --keep-last 1 --prune").says("cannot be brought back");
    assert_eq!(world.snapshot_ids(), ids[1..]);
    assert_eq!(world.size_of("repo/packs") / MIB as u64, 1);
}

#[test]
fn in_an_append_only_repository_it_keeps_its_time_of_arrival() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.write("repo/append-only", "2019-01-01T00:00:00Z\n");
    world.write("src/file", "content");
    let client = through(&world, "--append-only");
    for day in ["2020-01-01", "2020-01-02"] {
        let id = world.backup(&format!("src --time {day} {client}"));
        world.sh(&format!("touch -d '{day} 00:05 UTC' repo/snapshots/{id}"));
    }
    let verdicts = || world.ok("forget --keep-daily 5 --dry-run");
    let before = verdicts().out();
    assert!(before.contains("2020-01-01 00:05"), "{before}");

    for _ in 0..2 {
        world.ok(&format!("forget {}", world.snapshot_ids().join(" ")));
        world.run(&format!("undo-forget {client}")).exits(1).says("append-only");
        world.ok("undo-forget");
        world.ok("prune --max-unused 0");
        let after = verdicts();
        assert_eq!((after.out(), after.err), (before.clone(), String::new()));
    }
    let forged = format!("{}_1_1", world.snapshot_ids()[0]);
    let refused = connect(&world).put(FileKind::Forgotten, &forged, Bytes::new());
    assert_eq!(refused.unwrap_err().kind, StoreErrorKind::Forbidden);
}

#[test]
fn a_released_binary_sees_none_and_its_prune_is_noticed() {
    for (version, format) in [("1.0", 1), ("1.1", 2)] {
        let Some(world) = World::beside_released(version) else { return };
        world.ok(&format!("init --no-encryption --format {format}"));
        let (ids, _) = with_nights(&world, 2);
        world.ok("forget --keep-last 1");
        assert_eq!(world.sh("$OLD --json snapshots").json().as_array().unwrap().len(), 1);
        world.sh("$OLD prune && $OLD check --read-data");
        world.run("undo-forget").exits(1).says("has been pruned");
        assert_eq!(world.snapshot_ids(), ids[1..]);
    }
}
