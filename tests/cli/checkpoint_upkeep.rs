//! Where checkpoints meet prune, forget, rewrite, copy, import, damage, servers and seqbak 1.1.

use std::io::Write;
use std::process::Stdio;

use rustix::process::Signal;
use seqbak::internal::{CheckpointFile, SnapshotId, record};

use crate::checkpoints::*;
use crate::support::forger::Forger;
use crate::support::*;

fn holds(world: &World, bytes: &[u8]) -> bool {
    let has_them = |file: Vec<u8>| file.windows(bytes.len()).any(|window| window == bytes);
    world.files("repo").iter().any(|path| has_them(world.read(path)))
}

#[test]
fn prune_keeps_its_data_until_the_job_has_a_complete_snapshot() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let checkpoint = stop_in_image(&world, &share, "");
    let small = "share/c/last --as-path src";
    world.ok(&format!("backup {small} --host other"));
    world.ok(&format!("backup {small} --tag other"));
    world.ok("backup share/c");
    world.sh("mv back/b away");
    share.set(share::Quirk::ReadErrors { name: "last".into(), bytes: 0..1, times: u32::MAX });
    world.run(BACKUP).exits(3);
    share.set(share::Quirk::None);
    world.sh("mv away back/b");

    let forgotten = world.json("forget --keep-last 1 --group-by host --prune --max-unused 0");
    // One of each host, and the partial one.
    assert_eq!(forgotten["kept"].as_array().unwrap().len(), 3);
    assert_eq!(world.checkpoint_ids(), [id_of(&checkpoint)]);
    assert!(world.size_of("repo") as usize > bytes_done(&checkpoint) + MIB);

    world.ok(&format!("backup {small}"));
    world.ok("forget --keep-last 1 --group-by host --prune --max-unused 0");
    assert!(world.checkpoints().is_empty() && world.size_of("repo") < 2 * MIB as u64);
}

#[test]
fn it_runs_out_after_30_days() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let id = SnapshotId::parse(id_of(&stop_in_image(&world, &share, ""))).unwrap();
    let forger = Forger::new(&world, 0);
    let original = CheckpointFile::load(&forger.repository, id).unwrap().record;
    for (days, is_kept) in [(-29, true), (-31, false), (31, false)] {
        let mut dated = original.clone();
        dated.saved.seconds += days * 86_400;
        world.remove("repo/checkpoints");
        forger.repository.write_checkpoint(&record::encode(&dated).unwrap()).unwrap();
        assert_eq!(world.checkpoints().len(), usize::from(is_kept));
        let pruned = world.json(if days > 0 { "prune" } else { "prune --dry-run" });
        assert_eq!(number(&pruned["stored_bytes"]) > MIB as u64, is_kept);
    }
    assert!(world.files("repo/checkpoints").is_empty() && world.packs().is_empty());
}

#[test]
fn forget_removes_it_by_its_id() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let checkpoint = stop_in_image(&world, &share, "");
    let forecast = world.json(&format!("forget {} --dry-run", id_of(&checkpoint)));
    assert!(number(&forecast["bytes_to_free"]) as usize > bytes_done(&checkpoint));
    world.ok(&format!("forget {} --prune", &id_of(&checkpoint)[..6]));
    assert!(world.checkpoints().is_empty() && world.packs().is_empty());
    assert_eq!(finish(&world, &share, ""), TOTAL);
}

#[test]
fn rewrite_takes_a_secret_out_of_its_whole_files_and_of_its_unfinished_one() {
    for name in ["early", "image", "b"] {
        let Some((world, share)) = with_source(World::new()) else { return };
        let checkpoint = stop_in_image(&world, &share, "--compression off");
        let secret = if name == "early" { b"secret".to_vec() } else { noise(2, 64) };
        world.ok(&format!("rewrite -e {name}")).says("with --forget, it rewrites 1 checkpoint");
        let rehearsed = world.json(&format!("rewrite -e {name} --forget --dry-run"));
        assert_eq!(rehearsed["checkpoints"][0], checkpoint["id"]);
        assert_eq!(world.checkpoint_ids(), [id_of(&checkpoint)]);
        assert!(holds(&world, &secret));

        world
            .ok(&format!("rewrite -e {name} --forget --compression off"))
            .says("rewrote 1 checkpoint");
        world.ok("prune --max-unused 0 --compression off");
        assert!(!holds(&world, &secret), "{name}");
        assert_eq!(holds(&world, b"image"), name == "early");
        world.remove(&format!("back/b/{}", name.replace('b', "")));
        let rest = if name == "early" { TOTAL - bytes_done(&checkpoint) } else { MIB };
        assert_eq!(finish(&world, &share, ""), rest, "{name}");
    }
}

#[test]
fn rules_that_need_a_whole_folder_or_file_remove_it() {
    for rule in ["--exclude-if-present nobackup", "--exclude-larger-than 15M"] {
        let Some((world, share)) = with_source(World::new()) else { return };
        world.write("back/b/nobackup", "");
        stop_in_image(&world, &share, "--compression off");
        world.ok(&format!("rewrite {rule} --forget"));
        world.ok("prune --max-unused 0");
        assert!(!holds(&world, &noise(2, 64)), "{rule}");
    }
}

#[test]
fn rewriting_a_snapshot_by_its_id_reaches_the_checkpoint_that_took_its_files_over() {
    let Some((world, share)) = with_source(World::new()) else { return };
    let id = world.backup("share --as-path src --compression off");
    world.write("back/b/image", noise(5, 16 * MIB));
    settle();
    stop_in_image(&world, &share, "");
    let stats = world.json("stats");
    let exclusive = number(&stats["by_snapshot"][0]["exclusive_bytes"]);
    assert_eq!(exclusive / MIB as u64, 17, "the checkpoint holds the first file too");
    world.ok(&format!("rewrite {id} -e first --forget"));
    world.ok("prune --max-unused 0");
    assert!(!holds(&world, &noise(1, 64)));
}

#[test]
fn what_it_has_lost_is_read_again_and_stops_no_prune() {
    for loss in ["a pack", "a damaged pack", "its file"] {
        let Some((world, share)) = with_source(World::new()) else { return };
        let checkpoint = stop_in_image(&world, &share, "");
        let pack = &world.packs()[1];
        match loss {
            "a pack" => std::fs::remove_file(pack).unwrap(),
            "a damaged pack" => {
                flip(pack, 100);
                world.run("check --read-data").exits(1);
            }
            _ => flip(&world.path("repo/checkpoints").join(id_of(&checkpoint)), 50),
        }
        if loss != "a damaged pack" {
            world.ok("check --read-data");
            world.ok("prune --max-unused 0");
        }
        assert!(finish(&world, &share, "") > TOTAL - bytes_done(&checkpoint), "{loss}");
        assert!(world.files("repo/checkpoints").is_empty());
    }
}

#[test]
fn it_works_through_an_append_only_server_and_what_is_left_there_keeps_nothing() {
    let Some((world, share)) = with_source(World::new()) else { return };
    world.ok("init --no-encryption --parity 2%");
    let repo = world.path("repo").display().to_string();
    let client =
        format!("-r sftp://server{repo} --sftp-command '{BINARY} serve --append-only {repo}'");
    let checkpoint = stop_in_image(&world, &share, &client);
    assert!(world.files("repo/checkpoints").len() > 1 && world.checkpoints().len() == 1);
    world.run(&format!("forget {} {client}", id_of(&checkpoint))).exits(1).says("append-only");
    let summary = world.ok(&format!("--json {BACKUP} {client} -q"));
    assert!(number(&summary.json()["bytes_read"]) as usize <= TOTAL - bytes_done(&checkpoint));
    assert_eq!(summary.err, "");
    world.assert_restores("latest", &world.manifest("back"));

    assert!(!world.files("repo/checkpoints").is_empty() && world.checkpoints().is_empty());
    world.ok("forget latest");
    assert!(world.checkpoints().is_empty());
    world.ok("prune");
    assert!(world.packs().is_empty() && world.files("repo/parity").is_empty());
}

#[test]
fn the_released_binary_sees_no_snapshot_and_the_next_run_notices_its_prune() {
    for (version, format) in [("1.0", 1), ("1.1", 2)] {
        let Some(world) = World::beside_released(version) else { return };
        let Some((world, share)) = with_source(world) else { return };
        world.ok(&format!("init --no-encryption --format {format}"));
        let other = world.backup("share/a");
        let checkpoint = stop_in_image(&world, &share, "");
        assert_eq!(world.sh("$OLD --json snapshots").json().as_array().unwrap().len(), 1);
        world.sh("$OLD check --read-data && $OLD forget --keep-last 1 --prune --max-unused 0");
        assert_eq!(world.snapshot_ids(), [other]);
        world.run(&format!("restore {} -t out", id_of(&checkpoint))).exits(1);
        assert_eq!(finish(&world, &share, ""), TOTAL);
        world.sh("$OLD check --read-data");
    }
}

#[test]
fn a_server_of_the_released_binary_takes_backups_but_no_checkpoints() {
    let Some(world) = World::beside_released("1.1") else { return };
    world.write("src/file", noise(1, 4 * MIB));
    world.ok("init --no-encryption");
    let backup = "$SEQBAK backup src -q -r sftp://server$PWD/repo \
                  --sftp-command \"$OLD serve --append-only $PWD/repo\"";
    world
        .shell(&format!("{backup} --max-duration 1ms"))
        .exits(1)
        .says("no checkpoint could be saved");
    assert_eq!(world.sh(backup).err, "");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn what_a_stopped_copy_or_import_has_uploaded_survives_a_prune() {
    let world = World::new().with("RESTIC_PASSWORD", "restic's own");
    world.write("src/image", noise(1, 100 * MIB));
    world.sh("$SEQBAK init -r source --no-encryption && $SEQBAK backup src -r source");
    let mut lines = vec!["copy --from-repo source"];
    if requires_program("restic") {
        world.sh("restic -q -r restic init && restic -q -r restic --no-cache backup src");
        lines.push("import --from-restic restic");
    }
    for line in lines {
        world.sh("rm -rf repo; $SEQBAK init --no-encryption");
        let run = world.start(&format!("{line} --limit-upload 4M"));
        wait_until("two packs", || world.packs().len() >= 2);
        run.signal(Signal::TERM);
        run.finish().exits(130);
        // A newer snapshot of the same job does not stand for the one that was on its way.
        world.sh("mv src/image image; touch src/new; $SEQBAK backup src; rm src/new; mv image src");
        world.ok("prune --max-unused 0");
        let done = bytes_done(&world.checkpoints()[0]);
        assert!(done > 3 * MIB && world.json("status")[0]["checkpoint"].is_null());

        assert!(number(&world.json(line)["bytes_stored"]) as usize + done < 101 * MIB);
        assert!(world.files("repo/checkpoints").is_empty());
        world.sh(&format!("$SEQBAK dump {} src/image | cmp - src/image", world.snapshot_ids()[0]));
    }
}

#[test]
fn a_killed_import_of_an_archive_keeps_its_members_until_a_rewrite() {
    let world = World::new();
    for number in 0..6 {
        world.write(format!("src/{number}"), noise(number, MIB));
    }
    world.sh("tar -cf src.tar src; $SEQBAK init --no-encryption");
    let kill_import = || {
        let line = "import --from-tar - --checkpoint-every 1ms";
        let run = Started::of(world.command(line).stdin(Stdio::piped()));
        run.child.stdin.as_ref().unwrap().write_all(&world.read("src.tar")[..5 * MIB]).unwrap();
        wait_until("a checkpoint", || {
            world.checkpoints().iter().any(|it| bytes_done(it) > 2 * MIB)
        });
        drop(run);
        world.ok("prune --max-unused 0");
    };
    kill_import();
    world.ok("rewrite -e 1 --forget").says("removed 1 checkpoint");
    world.ok("prune --max-unused 0");
    assert!(world.packs().is_empty());

    kill_import();
    let summary = world.sh("$SEQBAK --json import --from-tar - <src.tar").json();
    assert!(number(&summary["bytes_stored"]) < 4 * MIB as u64 + 64 * KIB as u64);
    assert!(world.files("repo/checkpoints").is_empty());
}
