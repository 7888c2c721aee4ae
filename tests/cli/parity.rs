//! Parity and second copies: every reader gets past bit rot, and `repair` undoes it.

use std::collections::BTreeMap;
use std::fs;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use seqbak::internal::PackKind;

use crate::support::share::{Quirk, Share};
use crate::support::*;

const SECTOR: u64 = 4096;

fn zero_sectors(path: &Path, sectors: impl IntoIterator<Item = u64>) {
    let file = fs::File::options().write(true).open(path).unwrap();
    for start in sectors.into_iter().map(|sector| sector * SECTOR) {
        file.write_all_at(&vec![0; SECTOR.min(len(path) - start) as usize], start).unwrap();
    }
}

fn cut_off(path: &Path, bytes: u64) {
    fs::File::options().write(true).open(path).unwrap().set_len(len(path) - bytes).unwrap();
}

fn parity_of(pack: &Path) -> PathBuf {
    pack.to_str().unwrap().replace("/packs/", "/parity/").into()
}

fn contents(world: &World) -> BTreeMap<PathBuf, Vec<u8>> {
    world.files("repo").into_iter().map(|path| (path.clone(), world.read(path))).collect()
}

#[track_caller]
fn assert_in_step(world: &World) {
    let mut expected: Vec<PathBuf> = world.packs().iter().map(|pack| parity_of(pack)).collect();
    expected.sort();
    assert_eq!(world.files("repo/parity"), expected);
    let small_files = 1 + world.files("repo/keys").len() + world.files("repo/snapshots").len();
    assert_eq!(world.files("repo/copies").len(), small_files);
    assert_eq!(world.ok("check --read-data -q").err, "");
}

fn with_parity(world: World, bytes: usize) -> World {
    let encryption = if world.variables.iter().any(|(name, _)| name == "SEQBAK_PASSWORD") {
        ""
    } else {
        "--no-encryption"
    };
    world.ok(&format!("init --parity 2% {encryption}")).says("with 2% parity");
    world.write("src/file", noise(1, bytes));
    world.ok("backup src");
    world
}

#[test]
fn a_full_pack_survives_the_loss_of_80_sectors_or_of_its_end() {
    let world = with_parity(World::new(), 19 * MIB);
    let overhead = world.size_of("repo/parity") as f64 / world.size_of("repo/packs") as f64;
    assert!((0.02..0.025).contains(&overhead), "{overhead}");
    let before = contents(&world);
    let pack = &world.packs()[0];
    let last = (len(pack) - 1) / SECTOR;
    let scattered = || zero_sectors(pack, (0..79).map(|number| number * 51).chain([last]));
    let cut = || cut_off(pack, 80 * SECTOR);
    for damage in [&scattered as &dyn Fn(), &cut] {
        damage();
        for cache in ["cache", "cold-cache"] {
            world.remove("out");
            let line = format!("restore latest -t out --cache-dir {cache}");
            assert_eq!(world.ok(&line).err.matches("so its parity was used").count(), 1);
            assert!(world.read("out/src/file") == world.read("src/file"));
        }
        world.remove("cold-cache");
        let report = world.run("--json check").exits(1).says("nothing is lost").json();
        assert_eq!(report["mendable_files"].as_array().unwrap().len(), 1);
        assert!(report["damaged_files"][0].is_null() && report["affected"][0].is_null());
        world.run("parity off").exits(1).says("run `seqbak repair` first");
        world.ok("repair --dry-run").says("would mend 1 file");
        assert!(contents(&world) != before);
        world.ok("repair").says("mended 1 file");
        assert!(contents(&world) == before);
        assert_in_step(&world);
    }
}

#[test]
fn every_reader_gets_past_damage_in_every_kind_of_pack() {
    let world = with_parity(World::new(), MIB);
    let first = world.snapshot_ids().remove(0);
    world.write("src/file", edited_all_over(&noise(1, MIB), 1));
    world.ok("backup src");
    assert!(!world.packs_of(PackKind::Delta).is_empty());
    for pack in world.packs() {
        flip(&pack, 50);
        flip(&pack, len(&pack) - 1);
    }
    world.remove("cache");
    assert!(world.ok("dump latest /src/file").stdout == world.read("src/file"));
    world.ok("init -r second --no-encryption");
    for line in ["ls latest", "find file", "du", "stats", "copy -r second --from-repo repo"] {
        world.ok(line).says("so its parity was used");
    }
    world.sh("$SEQBAK backup --stdin < src/file");
    world.ok(&format!("forget {first} --prune --max-unused 0"));
    world.ok("repair");
    assert!(!world.has("repo/damaged"));
    assert_in_step(&world);
    world.assert_restores("latest --path src", &world.manifest("src"));
}

#[test]
fn sectors_that_give_io_errors_are_read_around() {
    let mut world = World::new();
    let Some(share) = Share::new(&world, Quirk::None) else { return };
    world.set("SEQBAK_REPOSITORY", "share/repo");
    let world = with_parity(world, 3 * MIB);
    let pack = world.files("back/repo/packs").into_iter().max_by_key(|pack| len(pack)).unwrap();
    let before = world.read(&pack);
    // The parity file has the same name, and is shorter than this.
    let bytes = MIB as u64..MIB as u64 + 15 * SECTOR;
    let name = pack.file_name().unwrap().to_str().unwrap().into();
    share.set(Quirk::ReadErrors { name, bytes, times: u32::MAX });
    world.assert_restores("latest", &world.manifest("src"));
    world.run("check").exits(1).says("I/O error").says("nothing is lost");
    world.ok("repair --dry-run").says("would mend 1 file");
    assert!(world.read(&pack) == before);
}

#[test]
fn check_tells_what_is_mendable_from_what_is_lost() {
    let world = with_parity(World::new(), 2 * MIB);
    world.write("other/file", noise(2, MIB));
    world.ok("backup other");
    let packs = world.packs();
    zero_sectors(&packs[0], 10..100);
    zero_sectors(&packs[1], [10]);
    let report = world.run("--json check --read-data").exits(1).json();
    for field in ["damaged_files", "mendable_files", "affected"] {
        assert_eq!(report[field].as_array().unwrap().len(), 1, "{report}");
    }
    assert_eq!(report["affected"][0]["paths"][0]["path"], "/src/file");
    world.run("repair").exits(1).says("mended 1 file").says("moved 1 damaged file");
    assert_eq!(world.files("repo/damaged").len(), 2);
    world.ok("backup src");
    assert_in_step(&world);
}

#[test]
fn each_small_file_can_rot_or_vanish() {
    let world = with_parity(World::encrypted(), 10 * KIB);
    let before = contents(&world);
    let files = || {
        [
            world.path("repo/config"),
            world.files("repo/keys").remove(0),
            world.files("repo/snapshots").remove(0),
        ]
    };
    // Byte 9 of the config is in its version.
    for damage in [|path: &Path| flip(path, 9), |path: &Path| fs::remove_file(path).unwrap()] {
        files().iter().for_each(|file| damage(file));
        assert_eq!(world.ok("ls latest").err.matches("second copy was used").count(), 3);
        world.run("check").exits(1).says("3 files can be mended");
        world.ok("repair").says("mended 3 files");
        assert!(contents(&world) == before);
    }
    fs::remove_file(&files()[2]).unwrap();
    world.run("parity off").exits(1).says("run `seqbak repair` first");
    world.ok("repair");
    world.files("repo/copies").iter().for_each(|copy| flip(copy, 9));
    world.run("check").exits(1).says("mendable: copies/config is damaged");
    world.ok("repair").says("mended 3 files");
    assert!(contents(&world) == before);
}

#[test]
fn what_is_removed_does_not_come_back_from_its_copy() {
    let world = with_parity(World::encrypted().with("SEQBAK_NEW_PASSWORD", "new"), 10 * KIB);
    world.ok("backup src");
    world.ok("tag latest --add kept");
    world.ok("forget --keep-last 1");
    assert_eq!(world.snapshot_ids().len(), 1);
    world.ok("key passwd");
    world.run("snapshots").exits(12);
    assert_in_step(&world.with("SEQBAK_PASSWORD", "new"));
}

#[test]
fn missing_and_damaged_parity_is_made_again() {
    let world = with_parity(World::new(), MIB);
    let before = contents(&world);
    let packs = world.packs();
    flip(&parity_of(&packs[0]), 2 * SECTOR);
    world.ok("check");
    world.run("check --read-data").exits(1).says("mendable: the parity of pack");
    world.ok("repair").says("wrote parity for 1 file");
    assert!(contents(&world) == before);

    for mender in ["repair", "prune", "parity 2%"] {
        world.remove("repo/parity");
        world.remove("repo/copies");
        world.ok("check").says("parity is lacking for 4 files");
        world.ok(mender);
        assert!(contents(&world) == before, "{mender}");
    }
    // The parity of a very small pack has all of it.
    fs::remove_file(&packs[1]).unwrap();
    world.run("check").exits(1).says("run `seqbak repair`");
    world.ok("repair").says("mended 1 file");
    assert!(contents(&world) == before);
}

#[test]
fn parity_is_turned_on_changed_and_turned_off_in_either_format() {
    for format in [1, 2] {
        let world = World::new();
        world.ok(&format!("init --no-encryption --format {format}"));
        world.write("src/file", noise(1, 2 * MIB));
        world.ok("backup src");
        let plain = contents(&world);
        world.ok("parity").says("parity is off");
        world.ok("parity 2%").says("wrote parity for 3 files");
        assert_in_step(&world);
        let small = world.size_of("repo/parity");
        assert_eq!(world.json("parity 10.5%")["parity_percent"], 10.5);
        assert!(world.size_of("repo/parity") > 3 * small);
        world.ok("parity off");
        assert!(contents(&world) == plain);

        flip(&world.packs()[0], 1000);
        world.run("parity 2%").exits(1).says("so it got no new parity");
    }
    for setting in ["2", "0%", "51%", "nan%", "2M"] {
        World::new().run(&format!("parity {setting}")).exits(2).says("from 0.1% to 50%");
    }
}

#[test]
fn the_released_binary_works_beside_parity_and_what_it_removes_stays_removed() {
    let Some(world) = World::beside_released("1.0") else { return };
    world.ok("init --no-encryption --format 1 --parity 2%");
    for night in 0..3 {
        world.write("src/file", noise(night, 100 * KIB));
        world.ok("backup src");
    }
    world.sh("$OLD backup src && $OLD forget --keep-last 3 --prune && $OLD check --read-data");
    assert_eq!(world.snapshot_ids().len(), 3);
    world.ok("check").says("parity is lacking");
    world.ok("prune");
    assert_in_step(&world);
    world.sh("$OLD forget --keep-last 2");
    world.ok("upgrade");
    assert_eq!(world.snapshot_ids().len(), 2);
    assert_in_step(&world);
}

#[test]
fn parity_stays_on_while_it_can_mend_damage_that_nobody_has_seen() {
    let damages: [fn(&[PathBuf]); 3] = [
        |packs| zero_sectors(&packs[0], [5]),
        |packs| cut_off(&packs[0], 8000),
        |packs| fs::remove_file(&packs[1]).unwrap(),
    ];
    for damage in damages {
        let world = with_parity(World::new(), MIB);
        damage(&world.packs());
        world.run("parity off").exits(1).says("run `seqbak repair` first");
        world.ok("repair");
        world.ok("parity off");
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn a_run_that_began_before_parity_was_turned_on_goes_by_it() {
    let runs = [
        "prune",
        "backup src",
        "tag --add new",
        "rewrite --exclude new",
        "import --from-tar src.tar",
    ];
    for run in runs {
        let world = World::encrypted();
        world.write("src/file", noise(1, 100 * KIB));
        world.write("src/new", "old content");
        world.ok("backup src");
        world.write("src/new", noise(2, 100 * KIB));
        world.sh("tar -cf src.tar src");
        // The password is asked for after the config has been read.
        let meanwhile =
            format!("SEQBAK_PASSWORD='{PASSWORD}' {BINARY} parity 2% -q; echo '{PASSWORD}'");
        world.ok(&format!("{run} --password-command \"{meanwhile}\""));
        assert_in_step(&world);
    }
}

#[test]
fn a_missing_file_with_a_damaged_copy_is_reported_as_lost() {
    let world = with_parity(World::encrypted().with("SEQBAK_NEW_PASSWORD", "another"), 10 * KIB);
    let snapshot = world.backup("src");
    let key = world.json("key add")["added"].as_str().unwrap().to_owned();
    for (noun, id) in [("snapshot", &snapshot), ("key", &key)] {
        fs::remove_file(world.path(format!("repo/{noun}s/{id}"))).unwrap();
        flip(&world.path(format!("repo/copies/{noun}-{id}")), 20);
    }
    world.run("check").exits(1).says(&snapshot).says(&key).says("2 files damaged");
    world.run("prune").exits(1).says("only its second copy is left");
    world
        .run("repair")
        .exits(1)
        .says("moved 2 damaged files")
        .says("1 snapshot file cannot be saved");
    world.ok("prune");
    assert_in_step(&world);
}

#[test]
fn forecasts_count_the_parity_of_small_packs() {
    let world = with_parity(World::new(), KIB);
    for night in 2..8 {
        world.write("src/file", noise(night, KIB));
        world.ok("backup src");
    }
    let assert_near = |estimate: u64, real: u64| {
        assert!(estimate.abs_diff(real) <= real / 20, "{estimate} for {real}");
    };
    let exclusive = number(&world.json("stats")["by_snapshot"][0]["exclusive_bytes"]);
    let first_files = ["snapshots/", "copies/snapshot-"]
        .map(|place| len(&world.path(format!("repo/{place}{}", world.snapshot_ids()[0]))));
    let share = (world.size_of("repo/packs") + world.size_of("repo/parity")) / 7;
    assert_near(exclusive, share + first_files[0] + first_files[1]);

    let forecast = number(&world.json("forget --keep-last 2 -n")["bytes_to_free"]);
    let before = world.size_of("repo");
    world.ok("forget --keep-last 2 --prune");
    assert_near(forecast, before - world.size_of("repo"));
}
