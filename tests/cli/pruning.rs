use crate::support::*;

/// Generations that each replace some of the files; returns the last two with what they hold.
fn generations(world: &World, flags: &str) -> Vec<(String, Manifest)> {
    let mut all = Vec::new();
    for generation in 0..8u64 {
        for file in (0..24).filter(|file| generation == 0 || file % 5 == generation % 5) {
            let seed = 100 * generation + file;
            world.write(
                format!("src/{}/{file}", file % 3),
                if file % 2 == 0 { noise(seed, 200 * KIB) } else { prose(seed, 600 * KIB) },
            );
        }
        all.push((world.backup(&format!("src {flags}")), world.manifest("src")));
    }
    all.split_off(6)
}

#[test]
fn a_full_prune_is_as_small_as_a_fresh_repository() {
    let world = World::new();
    let kept = generations(&world, "");
    let before = world.manifest("repo");
    let estimate = world.json("forget -l 2 --prune --max-unused 0 --dry-run")["prune"].clone();
    assert_same(&world.manifest("repo"), &before);
    let done = world.json("forget -l 2 --prune --max-unused 0")["prune"].clone();
    // Rebasing leaves some packs wholly unused, so only the sum can be foreseen.
    let replaced = |pruned: &serde_json::Value| {
        number(&pruned["packs_deleted"]) + number(&pruned["packs_repacked"])
    };
    assert!(replaced(&done).abs_diff(replaced(&estimate)) <= 2, "{estimate} {done}");
    assert_eq!(number(&done["unused_bytes"]), 0);
    assert!(
        number(&estimate["bytes_freed"]) > number(&done["bytes_freed"]) / 2,
        "{estimate} {done}"
    );

    for (id, manifest) in &kept {
        world.assert_restores(id, manifest);
        world.ok("backup -r fresh restored/src --as-path src");
    }
    assert!(world.size_of("repo") * 10 < world.size_of("fresh") * 11);
    assert_eq!(world.packs().len(), 3, "the small packs of each kind are merged");
    let packs = world.packs();
    world.ok("prune --max-unused 0");
    assert_eq!(world.packs(), packs);
    world.ok("check --read-data");
}

#[test]
fn without_deltas_a_dry_run_foresees_the_very_packs() {
    let world = World::new();
    generations(&world, "--deltas never");
    let estimate = world.json("forget -l 2 --prune --max-unused 0 --dry-run")["prune"].clone();
    let done = world.json("forget -l 2 --prune --max-unused 0")["prune"].clone();
    assert!(number(&done["packs_repacked"]) > 0, "{done}");
    assert_eq!(estimate["packs_repacked"], done["packs_repacked"]);
    assert_eq!(estimate["packs_deleted"], done["packs_deleted"]);
}

#[test]
fn a_little_unused_data_is_not_worth_copying() {
    let world = World::new();
    world.write("src/large", noise(1, 10 * MIB));
    world.write("src/small", noise(2, 200 * KIB));
    world.ok("backup src");
    world.remove("src/small");
    world.ok("backup src");
    let pack = world.packs().remove(0);
    let summary = world.json("forget -l 1 --prune")["prune"].clone();
    assert!(
        pack.exists()
            && (190 * KIB as u64..220 * KIB as u64).contains(&number(&summary["unused_bytes"])),
        "{summary}"
    );
    world.ok("prune --max-unused 1%");
    assert!(!pack.exists());
    world.ok("forget latest --prune");
    assert!(world.packs().is_empty());
}

/// A repository in which every chunk has two copies; returns the two data packs.
fn doubled() -> (World, [std::path::PathBuf; 2]) {
    let world = World::new();
    world.write("src/file", noise(1, 5 * MIB));
    world.ok("init --no-encryption");
    world.sh("cp -R repo twin && $SEQBAK backup src && $SEQBAK backup src -r twin --cache-dir other && cp -R twin/packs repo/");
    let packs = world.packs();
    (world, [packs[0].clone(), packs[1].clone()])
}

#[test]
fn duplicates_and_leftovers_go() {
    let (world, _) = doubled();
    assert_eq!(number(&world.json("stats")["unique_bytes"]), 5 * MIB as u64);
    world.write(format!("repo/packs/ab/ab{:062}.tmp-0123456789abcdef", 0), "unfinished");
    world.write("repo/packs/ab/about.txt", "not ours");
    assert_eq!(number(&world.json("prune")["leftovers_deleted"]), 1);
    assert!(world.size_of("repo") < 6 * MIB as u64 && world.has("repo/packs/ab/about.txt"));
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn of_two_copies_the_good_one_is_read_and_kept() {
    for bad in 0..2 {
        let (world, packs) = doubled();
        flip(&packs[bad], 3 * MIB as u64);
        world.assert_restores("latest", &world.manifest("src"));
        world.ok("prune --max-unused 0");
        world.ok("check --read-data");
    }
}

#[test]
fn prune_deletes_nothing_while_something_is_missing() {
    for harm in ["pack", "snapshot"] {
        let world = World::new();
        let kept = generations(&world, "");
        world.ok("forget -l 2");
        match harm {
            "pack" => {
                let newest = world
                    .packs()
                    .into_iter()
                    .filter(|pack| len(pack) > 100_000)
                    .max_by_key(|pack| pack.metadata().unwrap().modified().unwrap());
                std::fs::remove_file(newest.unwrap()).unwrap();
            }
            _ => flip(&world.path("repo/snapshots").join(&kept[0].0), 50),
        }
        let before = world.packs();
        world.run("prune --max-unused 0").exits(1).says("prune stopped");
        assert_eq!(world.packs(), before);
    }
}

#[test]
fn a_pack_that_cannot_be_copied_is_left_alone() {
    let world = World::new();
    generations(&world, "");
    let pack = world.packs().remove(0);
    flip(&pack, 1000);
    world.run("forget -l 7 --prune --max-unused 0").exits(1).says("seqbak repair");
    assert!(pack.exists());
}

#[test]
fn a_missing_snapshots_folder_is_not_taken_for_an_empty_one() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    world.sh("mv repo/snapshots elsewhere");
    world.run("prune").exits(1).says("snapshots folder is missing");
    world.sh("ln -s unmounted repo/snapshots");
    world.run("prune").exits(1);
    world.run("check").exits(1).says("No such file");
    assert_eq!(world.packs().len(), 2);
}

#[test]
fn nothing_unused_means_no_forgotten_byte_anywhere() {
    let world = World::new();
    world.write("src/secret", "HUSH");
    let first = world.backup("src --compression off");
    let pack = world.packs_of(seqbak::internal::PackKind::Data).remove(0);
    let id = pack.file_name().unwrap().to_str().unwrap();
    // What a crash leaves. Parity has been turned off since.
    for unfinished in [format!("parity/{}/{id}", &id[..2]), format!("copies/snapshot-{first}")] {
        world.write(format!("repo/{unfinished}.tmp-0"), "HUSH");
    }
    world.ok(&format!("repair --set-aside {id}"));
    assert_eq!(world.json("prune --max-unused 0")["leftovers_deleted"], 2);

    world.write("src/secret", "public");
    world.ok("backup src");
    world.ok(&format!("forget {first}"));
    world.ok("prune");
    for dry_run in ["--dry-run", ""] {
        world.run(&format!("prune --max-unused 0 {dry_run}")).exits(1).says("damaged/packs-");
    }
    world.remove("repo/damaged");
    world.ok("prune --max-unused 0");
    world.shell("grep -r HUSH repo").exits(1);
}
