//! `check` names the damage, `repair` saves the rest, and the next backup heals.

use std::fs;

use crate::support::*;

/// Two snapshots that share one data pack of four frames, a file in each.
fn backed_up(world: World) -> (World, Vec<String>) {
    for n in 0..4 {
        world.write(format!("src/file{n}"), noise(n, 2 * MIB - 20 * KIB));
    }
    settle();
    let ids = vec![world.backup("src --threads 1"), world.backup("src")];
    (world, ids)
}

#[test]
fn damage_is_named_repaired_and_healed() {
    let (world, ids) = backed_up(World::encrypted());
    let pack = world.packs().remove(0);
    flip(&pack, 3 * MIB as u64);
    let damaged = fs::read(&pack).unwrap();
    world.ok("check");
    let ran = world
        .run("check --read-data -q")
        .exits(1)
        .says("/src/file1")
        .says(&ids[0][..8])
        .says(&ids[1][..8]);
    assert!(!ran.out().contains("file3"), "{}", ran.out());

    let before = world.manifest("repo");
    world.run("repair --dry-run").exits(1).says("would save 3 good frames");
    assert_same(&world.manifest("repo"), &before);
    world.run("repair").exits(1).says("saved 3 good frames").says("still missing");
    assert!(!pack.exists() && fs::read(&world.files("repo/damaged")[0]).unwrap() == damaged);
    world.run("check").exits(1).says("/src/file1");

    let healing = world.json("backup src");
    assert!((MIB as u64..=2 * MIB as u64).contains(&number(&healing["bytes_new"])), "{healing}");
    world.ok("check --read-data");
    world.assert_restores(&ids[0], &world.manifest("src"));
    assert_eq!(number(&world.json("backup src")["bytes_read"]), 0);
}

#[test]
fn frames_are_saved_without_the_table() {
    type Harm = fn(&mut Vec<u8>);
    let harms: [(&str, Harm, u64); 5] = [
        ("table", |pack| *pack.iter_mut().nth_back(100).unwrap() ^= 1, 4),
        ("first salt", |pack| pack[3] ^= 1, 4),
        ("last salt", |pack| *pack.iter_mut().nth_back(20).unwrap() ^= 1, 4),
        ("cut short", |pack| pack.truncate(7 * MIB), 3),
        ("cut short, and a length", |pack| (pack.truncate(7 * MIB), pack[34] ^= 0x40).0, 2),
    ];
    for (name, harm, frames) in harms {
        let (world, ids) = backed_up(World::new());
        let path = world.packs().remove(0);
        let mut pack = fs::read(&path).unwrap();
        harm(&mut pack);
        fs::write(&path, pack).unwrap();
        // The index would know the table.
        world.remove("cache");
        assert_eq!(
            number(&world.run("repair --json").exits(i32::from(frames < 4)).json()["frames_saved"]),
            frames,
            "{name}"
        );
        assert_eq!(world.run("check --read-data").code, Some(i32::from(frames < 4)), "{name}");
        world.ok("backup src");
        world.assert_restores(&ids[0], &world.manifest("src"));
    }
}

#[test]
fn a_lost_pack_is_stored_again_without_a_repair() {
    // The data, and then the trees.
    for lost in 0..2 {
        let (world, ids) = backed_up(World::new());
        fs::remove_file(&world.packs()[lost]).unwrap();
        world.run("check").exits(1).says("missing");
        world.ok("backup src");
        world.ok("check --read-data");
        world.assert_restores(&ids[0], &world.manifest("src"));
    }
}

#[test]
fn check_trusts_the_packs_and_not_the_cache() {
    let (world, _) = backed_up(World::new());
    let pack = world.packs().remove(0);
    flip(&pack, len(&pack) - 100);
    world.assert_restores("latest", &world.manifest("src"));
    world.run("check").exits(1).says(pack.file_name().unwrap().to_str().unwrap());
}

#[test]
fn subsets_cover_every_pack_once() {
    let world = World::new();
    for n in 0..6 {
        world.write("src/file", noise(n, 100 * KIB));
        world.ok("backup src");
    }
    let read = |subset: &str| {
        number(&world.json(&format!("check --read-data-subset {subset}"))["packs_read"])
    };
    assert_eq!(
        [read("1/3") + read("2/3") + read("3/3"), read("100%"), read("1B"), read("1G")],
        [12, 12, 1, 12]
    );
    assert!((3..12).contains(&read("50%")));
    flip(&world.packs()[0], 500);
    // Each with a cache of its own, since a check reports what an earlier one found.
    let finds_it = |n: &u32| {
        world.run(&format!("check --read-data-subset {n}/3 --cache-dir cache{n}")).code == Some(1)
    };
    assert_eq!((1..=3).filter(finds_it).count(), 1);
    for subset in ["0/3", "4/3", "1/0", "0%", "101%", "5", "x"] {
        world.run(&format!("check --read-data-subset {subset}")).exits(2);
    }
}

#[test]
fn an_unreadable_snapshot_hides_no_other() {
    let (world, ids) = backed_up(World::new());
    flip(&world.path("repo/snapshots").join(&ids[1]), 60);
    world.run("snapshots").exits(1).says(&ids[0][..8]).says(&ids[1]);
    world.assert_restores(&ids[0], &world.manifest("src"));
    // It does the work, but cannot vouch that this was the latest.
    world.run("restore latest -t out").exits(1).says("may be newer");
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
    world.ok("backup src");
    world.run("check").exits(1).says(&ids[1]);
    world.run("repair").exits(1).says("before the next prune");
    assert_eq!((world.snapshot_ids().len(), world.files("repo/damaged").len()), (2, 1));
    world.ok("prune");

    flip(&world.path("repo/snapshots").join(&ids[0]), 60);
    world.ok(&format!("forget {}", &ids[0][..10]));
    world.ok("check");
}

#[test]
fn no_backup_builds_on_a_pack_that_check_found_damaged() {
    let (world, _) = backed_up(World::new());
    flip(&world.packs()[0], 1000);
    world.run("check --read-data").exits(1);
    assert!(number(&world.json("backup src")["bytes_new"]) > 7 * MIB as u64);
    world.assert_restores("latest --cache-dir other", &world.manifest("src"));
    assert_eq!(number(&world.json("backup src")["bytes_new"]), 0);
    world.ok("repair");
    world.ok("check --read-data");
}

#[test]
fn nightly_subsets_reach_every_pack_in_turn_while_new_ones_arrive() {
    let world = World::new();
    let back_up = |night: u64| {
        world.write("src/file", noise(night, 50 * KIB));
        world.ok("backup src");
    };
    (0..4).for_each(back_up);
    let old_packs = world.packs();
    let check_one = "check --read-data-subset 1B";
    world.ok(check_one).says("7 packs have never been read").says("the oldest check of a pack is");
    assert_eq!(world.json(check_one)["packs_never_read"], 6);
    back_up(4);
    for never_read in (2..8).rev() {
        assert_eq!(world.json(check_one)["packs_never_read"], never_read);
    }

    // The log shows that the old packs came first. One of them is now dated a year back.
    let log = world.files("cache").into_iter().find(|file| file.ends_with("last-read")).unwrap();
    let text = std::fs::read_to_string(&log).unwrap();
    let name = |pack: &std::path::Path| pack.file_name().unwrap().to_str().unwrap().to_owned();
    assert!(old_packs.iter().all(|pack| text.contains(&format!("{} read", name(pack)))));
    let a_year_ago = seqbak::internal::Time::now().seconds - 365 * 86_400;
    let older = |pack| format!("{} read {a_year_ago} 0\n", name(pack));
    std::fs::write(
        &log,
        format!("{text}nonsense\n{}{}", older(&old_packs[0]), older(&old_packs[1])),
    )
    .unwrap();
    world.ok(&format!("{check_one} --metrics-file metrics")).says("is 365 days old");
    let metrics = String::from_utf8(world.read("metrics")).unwrap();
    assert!(metrics.contains(&format!(" {a_year_ago}\n")), "{metrics}");
    assert!(!world.ok(check_one).out().contains("365 days"));

    world.ok("check --read-data");
    world.ok(check_one).says("every pack has been read");
}
