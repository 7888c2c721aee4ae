use seqbak::internal::{PackKind, Snapshot};

use crate::exactness::menagerie;
use crate::support::forger::Forger;
use crate::support::*;

const COPY: &str =
    "copy -r target -p target-password --from-repo repo --from-password-file password";

fn two_repositories(init: &str) -> World {
    let world = World::encrypted();
    world.write("password", PASSWORD);
    world.write("target-password", "another password");
    world.ok(&format!("init -r target -p target-password {init}"));
    world
}

#[test]
fn snapshots_move_between_keys_and_only_once() {
    let mut world = two_repositories("--hash sha256 --chunk-size 8K");
    menagerie(&world);
    world.write("src/large", noise(1, 5 * MIB));
    let first = world.backup("src --tag first");
    let before = world.manifest("src");
    assert_eq!(world.json(COPY)["copied"][0]["from_id"], first);
    world.write("src/more", noise(2, 100 * KIB));
    world.ok("backup src");
    let second = world.json(COPY);
    assert!(
        number(&second["already_there"]) == 1 && number(&second["bytes_stored"]) < 120 * KIB as u64,
        "{second}"
    );

    world.ok("tag latest --add renamed");
    let files = world.files("target");
    assert_eq!(number(&world.json(COPY)["already_there"]), 2);
    assert_eq!(world.files("target"), files);
    world
        .run("copy -r target -p target-password --from-repo repo")
        .exits(12)
        .says("--from-password-file");

    world.set("SEQBAK_REPOSITORY", "target");
    world.set("SEQBAK_PASSWORD", "another password");
    world.assert_restores("latest --tag first", &before);
    world.assert_restores("latest", &world.manifest("src"));
    world.ok("check --read-data");
    // The copies are cut as the target's own backups are.
    assert_eq!(number(&world.json("backup src --force")["bytes_new"]), 0);
}

#[test]
fn an_interrupted_copy_resumes() {
    if !requires_program("strace") {
        return;
    }
    let world = two_repositories("");
    world.write("src/large", noise(1, 50 * MIB));
    world.ok("backup src");
    // The end of the file is in the smallest pack of data, and the read of that never returns.
    let data_packs = world.packs().into_iter().filter(|pack| len(pack) > MIB as u64);
    let last_pack = data_packs.min_by_key(|pack| len(pack)).unwrap();
    let stall = format!("-P {} -e inject=read,pread64:delay_enter=600s", last_pack.display());
    world.write("copy.sh", format!("echo $$ >pid; exec {BINARY} {COPY}"));
    let line = format!("-f -qq -o /dev/null {stall} sh copy.sh");
    let tracer = Started::of(world.program("strace").args(line.split(' ')));
    wait_until("a pack", || {
        world.files("target/packs").iter().any(|path| path.extension().is_none())
    });
    world.sh("kill -KILL $(cat pid)");
    drop(tracer);
    let stored = number(&world.json(COPY)["bytes_stored"]) as usize;
    assert!((MIB..36 * MIB).contains(&stored), "{stored}");
    assert_eq!(
        world.ok("dump -r target -p target-password latest src/large").stdout,
        noise(1, 50 * MIB)
    );
}

#[test]
fn a_damaged_snapshot_is_not_copied_but_the_others_are() {
    let world = two_repositories("");
    world.write("src/file", noise(1, MIB));
    let first = world.backup("src");
    flip(&world.packs()[0], 1000);
    world.write("src/file", "fine");
    world.ok("backup src");
    world
        .run(COPY)
        .exits(1)
        .says(&format!("snapshot {} was not copied", &first[..8]))
        .says("1 snapshot copied");
    world.ok("check --read-data -r target -p target-password");
}

#[test]
fn copying_again_heals_a_copy() {
    let world = two_repositories("");
    world.write("src/file", noise(1, MIB));
    world.ok("backup src");
    world.ok(COPY);
    for lost in [Iterator::max, Iterator::min] {
        let (_, pack) = lost(
            world
                .files("target/packs")
                .into_iter()
                .map(|pack| (len(&pack), pack))
                .collect::<Vec<_>>()
                .into_iter(),
        )
        .unwrap();
        std::fs::remove_file(pack).unwrap();
        world.ok(COPY).says("1 snapshot copied");
        world.ok("check --read-data -r target -p target-password").says("1 snapshot ");
    }
}

#[test]
fn copies_are_verified_once_by_a_machine_that_has_not_made_them() {
    let world = World::new();
    world.ok("init --no-encryption -r target --hash sha256");
    for night in 0..2 {
        world.write(format!("src/{night}"), noise(night, MIB));
        world.ok("backup src");
    }
    world.ok("copy -r target --from-repo repo");
    let files = world.files("target");
    let there_and_back = ["-r target --from-repo repo", "-r repo --from-repo target"];
    for (way, cache) in there_and_back.iter().zip(["there", "back"]) {
        assert_eq!(world.json(&format!("copy {way} --cache-dir {cache}"))["already_there"], 2);
    }
    assert_eq!((world.files("target"), world.snapshot_ids().len()), (files, 2));

    // From then on it reads no data, or it would meet this.
    flip(&world.packs()[0], 1000);
    assert_eq!(world.json("copy -r target --from-repo repo --cache-dir there")["already_there"], 2);
    world.run("copy -r target --from-repo repo --no-cache").exits(1).says("was not copied");
}

#[test]
fn a_snapshot_in_the_target_does_not_pass_for_a_copy_by_saying_so() {
    let source = World::new();
    source.write("src/file", "genuine");
    source.ok("backup src");
    let genuine = Forger::new(&source, 0).snapshots().remove(0);
    let target = World::new();
    target.write("src/file", "swapped");
    target.ok("backup src");
    let forger = Forger::new(&target, 0);
    let root = forger.snapshots().remove(0).record.root;
    forger.snapshot(&Snapshot { root, original: Some(genuine.id), ..genuine.record });

    let copied = target.json(&format!("copy --from-repo {}", source.path("repo").display()));
    assert_eq!(
        target.ok(&format!("dump {} /src/file", copied["copied"][0]["id"])).out(),
        "genuine"
    );
}

#[test]
fn many_snapshots_share_a_listing_of_the_packs() {
    if !requires_program(sftp_server()) {
        return;
    }
    let world = World::new();
    world.ok("init --no-encryption");
    world.ok("init --no-encryption -r source --hash sha256");
    let mut data = noise(0, 64 * KIB);
    for night in 0..150 {
        data[night * 400] ^= 1;
        world.write(format!("db-{night}"), &data);
        world.ok(&format!("backup -r source db-{night}"));
    }
    let log = world.sftp_log("copy --from-repo source");
    let listing = format!("opendir \"{}\"", world.path("repo/packs").display());
    // A listing and a sync for each would make 300.
    let count = log.matches(&listing).count();
    assert!(count < 150, "{count}");
    assert_eq!(world.snapshot_ids().len(), 150);
    // Each has found its earlier version, though that may have been waiting for its commit.
    assert!(world.size_of("repo") < 1500 * KIB as u64, "{}", world.size_of("repo"));
    assert_eq!(world.ok("dump latest /db-149").stdout, data);
    world.ok("check --read-data");
}

/// Gives `repo` 20 snapshots and `source` two, so that the next two of `source` share a batch.
fn prepare_batch_of_two(world: &World) {
    world.ok("init --no-encryption -r source");
    for number in 0..22 {
        world.write("filler", noise(number, KIB));
        world.ok(if number < 20 { "backup filler" } else { "backup filler -r source" });
    }
}

#[test]
fn a_failure_does_not_hold_back_the_copy_before_it() {
    let world = World::new();
    prepare_batch_of_two(&world);
    for size in [KIB, 4 * MIB] {
        world.write("src/file", noise(0, size));
        world.ok("backup -r source src");
    }
    world.shell("ulimit -f 2000; $SEQBAK copy --from-repo source").exits(1);
    assert_eq!(world.snapshot_ids().len(), 23);
}

#[test]
fn a_copy_that_waits_for_its_commit_is_stored_again_if_damage_turns_up() {
    let world = World::new();
    let data = noise(0, MIB);
    world.write("src/file", &data);
    world.ok("backup src");
    let pack_of_file = world.packs_of(PackKind::Data).remove(0);
    prepare_batch_of_two(&world);
    flip(&pack_of_file, 1000);

    // The first copy relies on the pack without reading it. The second reads it for its bases.
    let first = world.backup("-r source src");
    world.write("src/file", edited_all_over(&data, 1));
    world.ok("backup -r source src");
    let summary = world.json("copy --from-repo source");
    assert_eq!(summary["copied"][2]["from_id"], first);
    assert_eq!(world.ok(&format!("dump {} /src/file", summary["copied"][2]["id"])).stdout, data);
    let second = world.ok(&format!("dump {} /src/file", summary["copied"][3]["id"]));
    assert_eq!(second.stdout, world.read("src/file"));
    assert_eq!(world.snapshot_ids().len(), 25);
}
