//! A prune costs what it frees.

use seqbak::internal::PackKind;

use crate::support::*;

#[test]
fn an_idle_prune_lists_each_folder_of_packs_once() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption --parity 2%");
    for night in 0..3 {
        world.write("src/file", noise(night, KIB));
        world.ok("backup src");
    }
    world.ok("forget --keep-last 1 --prune");
    let log = world.sftp_log("prune");
    for top in ["repo/packs", "repo/parity"] {
        for folder in std::fs::read_dir(world.path(top)).unwrap() {
            let listing = format!("opendir \"{}\"", folder.unwrap().path().display());
            assert_eq!(log.matches(&listing).count(), 1, "{listing}");
        }
    }
}

#[test]
fn a_rejected_rebase_is_tried_again_only_once_it_may_pay() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    let mut data = noise(1, 3 * MIB);
    let mut back_up = |night: u64, edits: usize| {
        data = edited(&data, night, edits);
        world.write("src/db", edited_all_over(&data, night));
        world.ok("backup src");
        world.ok("forget --keep-last 2");
    };
    for night in 0..3 {
        back_up(night, 10);
    }
    assert!(world.pack_bytes_read("prune") > 3 * MIB as u64);
    assert_eq!(world.pack_bytes_read("prune"), 0);
    back_up(3, 10);
    assert!(world.pack_bytes_read("prune") < MIB as u64 / 2);

    // Both snapshots now differ much from the bases, and little from each other.
    back_up(4, 20_000);
    back_up(5, 10);
    let summary = world.json("prune");
    assert_eq!(number(&summary["forgotten_base_bytes"]), 0);
    assert!(number(&summary["bytes_freed"]) > MIB as u64 / 2, "{summary}");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn what_the_cache_remembers_never_keeps_forgotten_content_from_max_unused_0() {
    let world = World::new();
    let data = noise(1, MIB);
    for night in 0..2 {
        world.write("src/db", edited_all_over(&data, night));
        world.ok("backup src");
    }
    world.ok("forget --keep-last 1 --prune").says("forgotten content stays");
    let mut notes = world.files("cache");
    notes.retain(|file| file.ends_with("rebase-trial"));
    let numbers = ["bases_stored", "deltas_stored", "chunk_bytes", "bytes_written"];
    let all_set_to = |value: u64| {
        let fields = numbers.map(|name| format!("\"{name}\":{value}"));
        format!("{{{}}}", fields.join(","))
    };
    for garbage in [String::new(), all_set_to(0), all_set_to(u64::MAX)] {
        world.write(&notes[0], garbage);
        world.ok("prune").says("forgotten content stays");
    }
    assert_eq!(number(&world.json("prune --max-unused 0")["forgotten_base_bytes"]), 0);
}

#[test]
fn a_small_pack_is_not_copied_for_each_tiny_one() {
    let world = World::new();
    world.write("src/large", noise(0, 2 * MIB));
    world.ok("backup src");
    let first = world.packs_of(PackKind::Data).remove(0);
    for night in 1..=20 {
        world.write(format!("src/night-{night}"), noise(night, 10 * KIB));
        world.ok("backup src");
        world.ok("prune");
    }
    let packs = world.packs_of(PackKind::Data);
    assert!(packs[0] == first && packs.len() == 6, "{packs:?}");
    assert_eq!(number(&world.json("prune")["packs_repacked"]), 0);
    world.ok("prune --max-unused 0");
    assert_eq!(world.packs_of(PackKind::Data).len(), 1);
}

#[test]
fn second_copies_that_stay_cost_no_reading() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption");
    world.sh("cp -a repo twin");
    // Two hosts store the same small file at once, each beside a large one of its own.
    world.write("shared", noise(0, 50 * KIB));
    for (seed, repository) in [(1, "repo"), (2, "twin")] {
        world.write("own", noise(seed, 2 * MIB));
        world.ok(&format!("backup shared own -r {repository}"));
    }
    world.sh("cp -a twin/packs twin/snapshots repo");
    world.sftp_log("prune");
    assert_eq!(world.pack_bytes_read("prune"), 0);

    // Before one of them goes, the other is read. Whichever is preferred, the good one stays.
    for pack in world.packs_of(PackKind::Data) {
        world.sh("rm -rf trial trial-cache; cp -a repo trial");
        let place = pack.strip_prefix(world.path("repo")).unwrap();
        let bytes = world.read(&pack);
        let shared = bytes.windows(64).position(|window| window == noise(0, 64)).unwrap();
        flip(&world.path("trial").join(place), shared as u64);
        world.run("prune --max-unused 0.1% -r trial --cache-dir trial-cache");
        assert_eq!(world.ok("dump latest /shared -r trial").stdout, noise(0, 50 * KIB));
    }
}

#[test]
fn the_trial_of_a_rebase_takes_its_bases_from_the_cache() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption");
    let data = noise(1, 3 * MIB);
    for night in 0..3 {
        world.write("src/db", edited_all_over(&data, night));
        world.sftp_log("backup src");
    }
    world.ok("forget --keep-last 2");
    let read = world.pack_bytes_read("prune");
    assert!((1..MIB as u64 / 2).contains(&read), "{read}");
    // A real rebase believes only the store.
    flip(&world.packs_of(PackKind::Data)[0], 1000);
    let location = format!("sftp://localhost{}", world.path("repo").display());
    let purge = format!("prune --max-unused 0 -r {location} --sftp-command {}", sftp_server());
    world.run(&purge).exits(1);
}

#[test]
fn a_rebase_leaves_the_next_prune_nothing_to_read() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    let mut drifting = noise(1, MIB);
    let steady = noise(2, 2 * MIB);
    world.write("src/steady", &steady);
    world.ok("backup src --tag kept");
    for (night, edits) in [(0, 0), (1, 5000), (2, 0)] {
        drifting = edited(&drifting, night, edits);
        world.write("src/drifting", edited_all_over(&drifting, night));
        world.write("src/steady", edited(&steady, night, 20_000));
        world.ok("backup src");
    }
    world.ok("forget --keep-last 2 --keep-tag kept");
    assert_eq!(number(&world.json("prune --max-unused 3%")["forgotten_base_bytes"]), 0);
    assert!(world.open().frames_with_duplicates().unwrap().is_empty());
}
