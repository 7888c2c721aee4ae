//! The fields of every JSON document. Scripts rely on them, so none may be renamed or removed.

use std::collections::BTreeSet;

use serde_json::Value;

use crate::support::*;

const SNAPSHOT: &str = "id:s short_id:s time:s hostname:s username:s paths:a tags:a parent:s? original:s? files:n \
                        total_bytes:n errors:n omissions:a";
const ENTRY: &str = "path:s type:s size:n mode:n uid:n gid:n mtime:s";
const PROBLEM: &str = "path:s reason:s";
const BACKUP: &str = "snapshot_id:s? checkpoint_id:s? files_new:n files_changed:n files_unmodified:n total_bytes:n \
                      bytes_read:n bytes_new:n bytes_saved_by_deltas:n bytes_stored:n bytes_downloaded:n \
                      errors:n omissions:a stored_anew:a files_unpacked:n seconds:n kernel:s dry_run:b";
const FORGET: &str = "removed:a kept:a dry_run:b";
const PRUNE: &str = "packs_deleted:n packs_repacked:n packs_without_room:n leftovers_deleted:n checkpoints_kept:n \
                     forgotten_kept:n forgotten_dropped:n bytes_freed:n stored_bytes:n unused_bytes:n forgotten_base_bytes:n errors:n dry_run:b";
const CHECK: &str = "ok:b snapshots:n packs:n packs_read:n bytes_read:n damaged_files:a \
                     mendable_files:a unprotected_files:n affected:a oldest_read:s? \
                     packs_never_read:n?";
const FIGURES: &str = "total_bytes:n unique_bytes:n dedup_savings:n chunks:n unique_chunks:n \
                       mean_chunk_size:n fallback_share:n chunking_bytes_per_second:n";

/// Sees that `object` has just these fields, and that the manual names each. A field is written
/// `name:type`, where the type is the initial of string, number, boolean, array or object, with `?` if
/// it may be null.
#[track_caller]
fn assert_fields(object: &Value, fields: &str) {
    let manual =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/docs/scripting.md")).unwrap();
    let mut expected = BTreeSet::new();
    for field in fields.split_whitespace() {
        let (name, kind) = field.split_once(':').unwrap();
        let initial = match &object[name] {
            Value::String(_) => 's',
            Value::Number(_) => 'n',
            Value::Bool(_) => 'b',
            Value::Array(_) => 'a',
            Value::Object(_) => 'o',
            Value::Null => '?',
        };
        assert!(kind.contains(initial), "{field} in {object}");
        assert!(manual.contains(&format!("`{name}`")), "docs/scripting.md lacks {name}");
        expected.insert(name);
    }
    let found: BTreeSet<&str> = object.as_object().unwrap().keys().map(String::as_str).collect();
    assert_eq!(found, expected);
}

fn with_two_snapshots() -> World {
    let world = World::new();
    world.write("src/file", noise(1, 100 * KIB));
    world.sh("ln -s file src/link");
    world.ok("backup src");
    world.write("src/file", noise(2, 100 * KIB));
    world.ok("backup src");
    world
}

#[test]
fn saving_and_restoring() {
    let world = World::encrypted().with("SEQBAK_NEW_PASSWORD", "another");
    assert_fields(&world.run("--json snapshots").exits(10).json(), "error:s exit_code:n");
    assert_fields(&world.json("init"), "id:s repository:s encrypted:b format_version:n");
    world.write("src/file", "content");
    let backup = world.run("--json backup src missing").exits(3).json();
    assert_fields(&backup, BACKUP);
    assert_fields(&backup["omissions"][0], PROBLEM);

    world.write("out/src/file/in-the-way", "");
    let restore = world.run("--json restore latest -t out").exits(1).json();
    assert_fields(
        &restore,
        "snapshot_id:s files_restored:n files_skipped:n deleted:n total_bytes:n bytes_written:n \
         bytes_fetched:n frames_decoded:n errors:n failures:a not_set:a seconds:n dry_run:b",
    );
    assert_fields(&restore["failures"][0], PROBLEM);

    assert_fields(&world.json("key add"), "added:s removed:?");
    assert_fields(
        &world.json("key list")[0],
        "id:s created:s current:b kind:s label:? hostname:s username:s",
    );
    world.ok("init -r second");
    let copy = world.json(&format!(
        "copy -r second --from-repo repo --from-password-command 'echo {PASSWORD}'"
    ));
    assert_fields(&copy, "copied:a already_there:n bytes_stored:n errors:n");
    assert_fields(&copy["copied"][0], "from_id:s id:s");
}

#[test]
fn what_a_restore_could_not_set() {
    if !requires_root() {
        return;
    }
    let mut world = with_two_snapshots();
    world.become_ordinary(&[]);
    assert_fields(&world.json("restore latest -t out")["not_set"][0], "what:s count:n reason:s");
}

#[test]
fn a_checkpoint() {
    let world = World::new();
    world.write("src/file", noise(1, 8 * MIB));
    assert_fields(&world.run("--json backup src --max-duration 1ms").exits(4).json(), BACKUP);
    let fields = format!("{SNAPSHOT} command:s saved:s expires:s bytes_done:n");
    assert_fields(&world.checkpoints()[0], &fields);
    assert_fields(&world.json("status")[0]["checkpoint"], &fields);
}

#[test]
fn looking() {
    let world = with_two_snapshots();
    assert_fields(&world.json("snapshots")[0], SNAPSHOT);
    let group = &world.json("snapshots -g host")[0];
    assert_fields(group, "group_key:o snapshots:a");
    assert_fields(&group["group_key"], "hostname:s paths:a tags:a");
    assert_fields(&world.json("cat config"), "version:n id:s encrypted:b hash:s parity_percent:n?");
    assert_fields(&world.json("cache")[0], "id:s unused_seconds:n stored_bytes:n old:b removed:b");
    assert_fields(&world.json("ls latest /src/file")[0], ENTRY);
    assert_fields(&world.json("ls latest /src/link")[0], &format!("{ENTRY} target:s"));
    let first = &world.snapshot_ids()[0];
    assert_fields(&world.json(&format!("diff {first} latest"))[0], &format!("{ENTRY} change:s"));
    let stat = world.json(&format!("diff {first} latest --stat"));
    assert_fields(&stat, "changes:a added:o removed:o modified:o");
    assert_fields(&stat["changes"][0], &format!("{ENTRY} change:s old_bytes:n new_bytes:n"));
    assert_fields(&stat["added"], "files:n old_bytes:n new_bytes:n");
    assert_fields(
        &world.json("find file")[0],
        &format!("{ENTRY} change:s snapshot_id:s time:s hostname:s"),
    );
    assert_fields(&world.json("du")[0], "path:s type:s total_bytes:n stored_bytes:n added_bytes:n");
    assert_fields(
        &world.json("status")[0],
        "name:s profile:s? snapshot:o age_seconds:n previous_total_bytes:n added_stored_bytes:n \
         later_partial:n checkpoint:o? too_old:b error:s? copy_target:s? lag_seconds:n? \
         has_shrunk_too_much:b has_added_too_much:b",
    );
    let stats = world.json("stats");
    assert_fields(
        &stats,
        "snapshots:n total_bytes:n unique_bytes:n stored_bytes:n used_bytes:n chunks:n mean_chunk_size:n \
         unpacked_bytes:n bytes_saved_by_unpacking:n \
         bytes_after_deltas:n dedup_savings:n delta_savings:n total_savings:n by_snapshot:a",
    );
    assert_fields(
        &stats["by_snapshot"][0],
        "id:s time:s total_bytes:n added_bytes:n added_stored_bytes:n exclusive_bytes:n \
         exclusive_is_rough:b",
    );

    world.sh("name=$(printf 'a\\377'); touch $name; $SEQBAK backup $name");
    assert_fields(&world.json("ls latest")[0], &format!("{ENTRY} path_hex:s"));
    assert_fields(&world.json("snapshots latest")[0], &format!("{SNAPSHOT} paths_hex:a"));
}

#[test]
fn upkeep() {
    let world = with_two_snapshots();
    let tag = world.json("tag --add a");
    assert_fields(&tag, "changed:a");
    assert_fields(&tag["changed"][0], "old_id:s new_id:s");
    let rewrite = world.json("rewrite -e link --dry-run");
    assert_fields(
        &rewrite,
        "rewritten:a unchanged:n removed:a checkpoints:a excluded:a bytes_to_free:n errors:n dry_run:b",
    );
    assert_fields(&rewrite["rewritten"][0], "old_id:s new_id:s? files_excluded:n bytes_excluded:n");
    assert_fields(&rewrite["excluded"][0], "path:s type:s total_bytes:n");
    assert_fields(&world.json("upgrade"), "from_format_version:n format_version:n dry_run:b");
    assert_fields(
        &world.json("parity"),
        "parity_percent:n? parity_bytes:n parity_written:n unprotected_files:n errors:n",
    );
    assert_fields(&world.json("unlock"), "removed:n held:a");
    assert_fields(&world.json("forget --keep-last 2"), FORGET);
    assert_fields(&world.json("forget --keep-last 1 -n"), &format!("{FORGET} bytes_to_free:n"));
    world.ok("forget --keep-last 1");
    assert_fields(&world.json("snapshots --forgotten")[0], &format!("{SNAPSHOT} forgotten:s"));
    assert_fields(&world.json("undo-forget"), "brought_back:a failed:a dry_run:b");
    let forget = world.json("forget --keep-last 1 --prune");
    assert_fields(&forget, &format!("{FORGET} prune:o"));
    assert_fields(&forget["kept"][0], &format!("{SNAPSHOT} reasons:a"));
    assert_fields(&forget["prune"], PRUNE);
    assert_fields(&world.json("prune"), PRUNE);

    let profile =
        "[profiles.p]\nsources = 'src'\nretention.keep-last = 1\nprune = true\ncheck = true";
    world.write("config.toml", format!("{profile}\nfinally = 'false'"));
    let run = world.run("--json run --config config.toml").exits(1).json();
    assert_fields(&run, "profile:s exit_code:n error:s backup:o forget:o prune:o check:o");
    for (step, fields) in
        [("backup", BACKUP), ("forget", FORGET), ("prune", PRUNE), ("check", CHECK)]
    {
        assert_fields(&run[step], fields);
    }

    std::fs::remove_file(&world.packs()[0]).unwrap();
    let check = world.run("--json check").exits(1).json();
    assert_fields(&check, CHECK);
    assert_fields(&check["affected"][0], "snapshot_id:s count:n paths:a");
    assert_fields(&check["affected"][0]["paths"][0], PROBLEM);
    assert_fields(
        &world.run("--json repair").exits(1).json(),
        "packs_read:n set_aside:a mended:a parity_written:n frames_saved:n bases_saved:n \
         files_put_back:n snapshots_lost:n left_in_place:a affected:a dry_run:b",
    );
}

#[test]
fn importing() {
    const IMPORT: &str = "imported:a already_there:n partial:n bytes_stored:n errors:n";
    let Some(program) = restic::newest_restic() else { return };
    let world = restic::WithRestic::new(program, 2);
    world.sh("touch file; tar -cf a.tar file");
    assert_fields(&world.json("import --from-tar a.tar"), IMPORT);
    world.restic("backup file");
    let import = world.json("import --from-restic");
    let sizes = "restic_bytes_fetched:n restic_snapshots:n restic_stored_bytes:n snapshots:n stored_bytes:n";
    assert_fields(&import, &format!("{IMPORT} {sizes}"));
    assert_fields(&import["imported"][0], "from_id:s id:s omissions:a");
}

#[test]
fn mounting() {
    if requires_fuse() {
        let world = with_two_snapshots();
        let stopped = Mounted::start(&world, "--json").stop(rustix::process::Signal::INT);
        assert_fields(&stopped.json(), "unmounted:b");
    }
}

#[test]
fn commands_without_a_repository() {
    let world = World::new();
    world.write("file", noise(1, 200 * KIB));
    assert_fields(&world.json("chunks file")[0], "offset:n length:n blake3:s");
    let analysis = world.json("analyze --compare file");
    assert_fields(&analysis, &format!("{FIGURES} kernel:s histogram:a compare:a errors:n"));
    assert_fields(&analysis["histogram"][0], "from:n chunks:n");
    assert_fields(&analysis["compare"][0], &format!("{FIGURES} name:s"));
    let tuning = world.json("tune --target 1K file");
    assert_fields(&tuning, "flags:s candidates:a");
    assert_fields(
        &tuning["candidates"][0],
        &format!("{FIGURES} flags:s mean_chunk_size_on_random:n"),
    );
    assert_fields(&world.json("completions bash"), "script:s");
    assert_fields(&world.json("man pages"), "pages:n");
    assert_fields(&world.json("starter-profile"), "config:s");
    assert_fields(&world.json("version"), "version:s arch:s kernel:s");
}
