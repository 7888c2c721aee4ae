//! `import --from-restic`, on repositories that restic itself has made.

use std::fs;

use seqbak::internal::restic_entries;
use serde_json::{Value, json};

use crate::support::forger::Forger;
use crate::support::restic::{WithRestic, newest_restic, old_restic};
use crate::support::*;

const IMPORT: &str = "import --from-restic";

fn newest() -> Option<WithRestic> {
    Some(WithRestic::new(newest_restic()?, 2))
}

fn odd_tree(world: &World) {
    world.write("src/large", noise(1, 5 * MIB));
    world.write("src/deep/er/text", prose(2, 300 * KIB));
    world.sh(
        r#"cd src; mkdir empty sticky; chmod 1777 sticky; chmod 2750 deep; : >nothing; mkfifo fifo
        for name in 'a "quote"' 'back\\slash' 'new\nline' 'bell\a' 'caf\351' 'caf\303\251' 'nb\302\240sp' '<&>'
        do echo "$name" >"$(printf "$name")"; done
        ln -s "$(printf 'to\377')" raw-link; ln -s 'a\b"c' link; ln large deep/twin
        echo x >setuid; chmod 4711 setuid; truncate -s 3M zeros
        touch -d '1960-02-03 04:05:06.789' nothing"#,
    );
    if is_root() && requires_program("setfattr") && requires_program("setfacl") {
        world.sh(
            "cd src; mknod char c 300 70000; mknod block b 7 1; chown 1234:5678 deep/er/text
             setfattr -n user.z -v 0x000aff large; setfattr -n user.a large; setfacl -dm u:10:rx empty",
        );
    }
}

fn imports_what_restic_would_restore(program: Option<String>, version: u32) {
    let Some(program) = program else { return };
    let mut world = WithRestic::new(program, version);
    world.world.set("TZ", "America/St_Johns");
    odd_tree(&world);
    world.restic("backup src --host old --tag a --tag b --time '2020-01-02 03:04:05'");
    world.write("src/deep/er/text", prose(3, 200 * KIB));
    world.sh("mv src/large src/renamed; rm src/fifo");
    world.restic("backup \"$PWD/src\"");
    let untouched = world.manifest("restic");

    world.ok(IMPORT).says("2 snapshots imported").says("the same history takes");
    assert_same(&world.manifest("restic"), &untouched);
    world.ok("check --read-data");
    let theirs = world.restic("snapshots --json").json();
    let ours = world.json("snapshots");
    assert_eq!(ours[0]["time"], "2020-01-02T06:34:05Z");
    assert_eq!(ours[0]["tags"], theirs[0]["tags"]);
    for n in 0..2 {
        for field in ["hostname", "username", "paths"] {
            assert_eq!(ours[n][field], theirs[n][field]);
        }
        world.restic(&format!("restore {} -t theirs{n}", theirs[n]["id"]));
        world.ok(&format!("restore {} -t ours{n}", ours[n]["id"]));
        let below_top = |name: String| {
            let mut manifest = world.manifest(&name);
            manifest.remove(std::path::Path::new(""));
            manifest
        };
        assert_same(&below_top(format!("ours{n}")), &below_top(format!("theirs{n}")));
    }

    // The totals are those of a real backup.
    world.backup("src");
    let real = &world.json("snapshots latest")[0];
    assert_eq!(
        (&ours[1]["files"], &ours[1]["total_bytes"]),
        (&real["files"], &real["total_bytes"])
    );
}

#[test]
fn version_1_of_the_old_restic() {
    imports_what_restic_would_restore(old_restic(), 1);
}

#[test]
fn version_2_of_the_old_restic() {
    imports_what_restic_would_restore(old_restic(), 2);
}

#[test]
fn version_1_of_the_newest_restic() {
    imports_what_restic_would_restore(newest_restic(), 1);
}

#[test]
fn version_2_of_the_newest_restic() {
    imports_what_restic_would_restore(newest_restic(), 2);
}

#[test]
fn the_next_backup_finds_its_parent_however_the_paths_were_typed() {
    let Some(world) = newest() else { return };
    for name in ["a/a/file", "a/other", "b/c/file", "d/file", "e/file", "f/file"] {
        world.write(name, noise(1, 10 * KIB));
    }
    settle();
    for (folder, paths) in [("a", "."), (".", "b/c"), (".", "\"$PWD/d\" e"), ("a", "../f")] {
        world.restic_in(folder, &format!("backup {paths}"));
        let imported = &world.json(IMPORT)["imported"];
        assert_eq!(imported.as_array().unwrap().len(), 1);
        let backup = world.sh(&format!("cd {folder}; $SEQBAK --json backup {paths}")).json();
        assert_eq!(number(&backup["bytes_read"]), 0, "{paths}");
        assert_eq!(world.json("snapshots latest")[0]["parent"], imported[0]["id"], "{paths}");
    }
}

#[test]
fn a_snapshot_costs_about_its_changes() {
    let Some(world) = newest() else { return };
    let mut image = noise(1, 60 * MIB);
    world.write("day-1/image", &image);
    world.write("day-1/folder/still", noise(2, 20 * MIB));
    world.restic("backup day-1");
    let fetched = |json: &Value| number(&json["restic_bytes_fetched"]) as usize;
    assert!(fetched(&world.json(IMPORT)) > 80 * MIB);

    // As with file system snapshots, the folder has another name each night.
    world.sh("mv day-1 day-2; mv day-2/folder day-2/moved");
    image.splice(30 * MIB..30 * MIB, *b"an insertion");
    world.write("day-2/image", &image);
    world.restic("backup day-2");
    let second = world.json(IMPORT);
    assert_eq!(number(&second["already_there"]), 1);
    // At most four of restic's largest blobs.
    assert!(fetched(&second) < 32 * MIB, "{second}");
    assert!(number(&second["bytes_stored"]) < 64 * KIB as u64, "{second}");
    world.ok("restore latest -t out");
    assert_same(&world.manifest("out/day-2"), &world.manifest("day-2"));
    // The image was cut as a backup cuts it.
    assert_eq!(number(&world.json("backup day-2 --force")["bytes_new"]), 0);

    // Neither tool's `tag` makes a snapshot new, and what `rewrite` took out stays out.
    world.restic("tag --add theirs");
    world.ok("tag --add ours");
    world.ok("rewrite --exclude moved --forget");
    let third = world.json(IMPORT);
    assert_eq!((number(&third["already_there"]), fetched(&third)), (2, 0));
}

#[test]
fn edits_of_any_kind_come_out_right() {
    let Some(world) = newest() else { return };
    let mut random = seqbak::internal::SplitMix(7);
    let mut file = [noise(1, 8 * MIB), vec![0; 3 * MIB], noise(2, 5 * MIB)].concat();
    let mut versions = Vec::new();
    for edit in 0..6 {
        let at = random.below(file.len());
        match edit {
            1 => file.rotate_left(at),
            2 => file.truncate(file.len() - MIB),
            3 => file.extend_from_within(..4 * MIB),
            4 => drop(file.drain(..100)),
            _ => file[at] ^= 1,
        }
        world.write("file", &file);
        world.restic("backup file");
        versions.push(blake3::hash(&file));
    }
    world.ok(IMPORT);
    let dump = |id: &String| blake3::hash(&world.ok(&format!("dump {id} file")).stdout);
    assert_eq!(world.snapshot_ids().iter().map(dump).collect::<Vec<_>>(), versions);
}

#[test]
fn an_interrupted_import_goes_on() {
    let Some(world) = newest() else { return };
    world.write("src/small", "small");
    world.restic("backup src");
    world.write("src/large", noise(1, 4 * MIB));
    world.restic("backup src");
    let slow = world.start(&format!("{IMPORT} --limit-download 20K"));
    wait_until("the first snapshot", || world.snapshot_ids().len() == 1);
    slow.signal(rustix::process::Signal::KILL);
    slow.finish();
    world.ok(IMPORT).says("1 snapshot imported, 1 already there");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn damage_is_named_and_the_rest_is_imported() {
    let Some(world) = newest() else { return };
    world.write("src/folder/old", noise(1, 100 * KIB));
    let first = world.packs_added_by("backup src");
    world.write("src/new", noise(2, 100 * KIB));
    world.packs_added_by("backup src");
    flip(&first[0], 1000);

    let ran = world.run(IMPORT).exits(3).says("/src/folder/old: blob").says("fails authentication");
    assert!(!ran.out().contains("the same history"));
    world.ok("restore latest -t out").says("was partial");
    assert!(world.has("out/src/new") && !world.has("out/src/folder/old"));
    world.run(IMPORT).exits(3).says("0 snapshots imported").says("lacks 1 path");
    assert_eq!(world.snapshot_ids().len(), 2);

    // Once restic's data is back, the whole snapshots follow, and count as the newer ones.
    flip(&first[0], 1000);
    world.ok(IMPORT).says("2 snapshots imported");
    world.assert_restores("latest", &world.manifest("src"));

    // The first snapshot loses all its trees, and the second one folder.
    fs::remove_file(&first[1]).unwrap();
    world.ok("init --no-encryption -r other");
    let ran = world.run(&format!("{IMPORT} -r other")).exits(1);
    ran.says("was not imported").says("/src/folder: ").says("1 snapshot imported");
    assert_eq!(world.ok("dump latest src/new -r other").stdout, noise(2, 100 * KIB));
}

#[test]
fn packs_stand_in_for_a_damaged_index() {
    for (program, version) in [(old_restic(), 1), (newest_restic(), 2)] {
        let Some(program) = program else { continue };
        let world = WithRestic::new(program, version);
        world.write("src/file", prose(1, 2 * MIB));
        world.packs_added_by("backup src");
        flip(&world.files("restic/index")[0], 40);
        world.write(format!("restic/snapshots/{}", "ab".repeat(32)), "garbage");
        let ran = world.run(IMPORT).exits(1).says("restic's index");
        ran.says("snapshot abababab was not imported").says("1 snapshot imported");
        world.assert_restores("latest", &world.manifest("src"));
    }
}

#[test]
fn importing_again_heals_the_target() {
    let Some(world) = newest() else { return };
    world.write("src/file", noise(1, MIB));
    world.restic("backup src");
    world.ok(IMPORT);
    fs::remove_file(&world.packs()[0]).unwrap();
    world.ok(IMPORT).says("1 snapshot imported");
    assert_eq!(world.snapshot_ids().len(), 1);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn snapshots_passwords_and_places_are_chosen_as_in_restic() {
    let Some(mut world) = newest() else { return };
    world.write("src/file", "content");
    for host in ["a", "b", "c"] {
        world.restic(&format!("backup src --host {host}"));
    }
    let id = world.restic("snapshots --json").json()[0]["short_id"].clone();
    world.world.unset("RESTIC_PASSWORD");
    world.world.unset("RESTIC_REPOSITORY");
    world.write("password", "\u{feff}restic's own\r\n");
    world.write("location", "local:restic\n");
    let with_password =
        |rest: &str| world.run(&format!("import --from-password-file password {rest}"));

    world.run(IMPORT).exits(2).says("RESTIC_REPOSITORY");
    world.run("import --from-restic restic").exits(12).says("no password was given");
    world.run("import --from-restic restic --from-password-command 'echo no'").exits(12);
    with_password("--from-restic src").exits(10).says("no restic repository at src");
    with_password("--from-restic repo").exits(1).says("seqbak copy");
    with_password("--from-restic restic -r restic").exits(10).says("is restic's repository");
    world.run("init -r restic").exits(1).says("is restic's repository");
    with_password("--from-restic rest:https://me:hunter2@host/").exits(2).says("rclone");
    with_password("--from-restic restic --host d").exits(1).says("none of restic's snapshots");
    with_password("--from-restic restic ffffffff").exits(1).says("restic has no snapshot");

    with_password("--from-restic restic --host b").exits(0).says("for 3 snapshots, and this one");
    with_password(&format!("--from-restic restic {id}")).exits(0).says("(a, 7 B)");
    world.sh("RESTIC_REPOSITORY_FILE=location RESTIC_PASSWORD_FILE=password $SEQBAK import latest --from-restic");
    assert_eq!(world.snapshot_ids().len(), 3);

    // A key file is not authenticated, so it must not be able to ask for anything.
    let key = &world.files("restic/keys")[0];
    let mut json: Value = serde_json::from_slice(&world.read(key)).unwrap();
    world.sh("chmod -R u+w restic");
    for (cost, passes) in [(1_u64 << 40, 1_u32), (1 << 15, 1 << 20), (2, u32::MAX), (0, 0), (3, 1)]
    {
        json["N"] = cost.into();
        json["p"] = passes.into();
        world.write(key, json.to_string());
        with_password("--from-restic restic").exits(12).says("scrypt");
    }
}

#[test]
fn restore_deletes_only_where_the_sources_are_certain() {
    let Some(world) = newest() else { return };
    world.sh(
        "mkdir -p app/app/data app/data etc; touch app/.env app/app/data/a app/data/b etc/passwd",
    );
    let etc = world.path("etc").display().to_string();
    for paths in [format!(". {etc}"), "data app".into(), ".".into()] {
        world.restic_in("app", &format!("backup {paths}"));
        world.ok(IMPORT);
        world.run("restore latest -t etc --delete").exits(1).says("without --delete");
        world.ok("restore latest -t out");
    }

    world.restic(&format!("backup {etc} \"$PWD/app/data\""));
    world.ok(IMPORT);
    world.sh("touch etc/extra app/extra");
    world.ok(&format!("restore latest:{} -t . --delete", world.top().display()));
    assert!(!world.has("etc/extra") && world.has("etc/passwd") && world.has("app/extra"));
}

#[test]
fn a_snapshot_that_restic_has_replaced_twice_is_not_new() {
    let (Some(old), Some(newest)) = (old_restic(), newest_restic()) else { return };
    let world = WithRestic::new(old, 2);
    world.write("file", "content");
    // Only their tags tell these two apart.
    for tag in ["a", "b"] {
        world.restic(&format!("backup file --time '2020-01-01 00:00:00' --tag {tag}"));
    }
    world.ok(IMPORT).says("2 snapshots imported");
    world.restic("tag --add more");
    world.sh(&format!("{newest} --no-cache rewrite --snapshot-summary --forget"));
    world.ok(IMPORT).says("0 snapshots imported, 2 already there");
}

#[test]
fn an_owner_without_a_name_gets_none_from_another_snapshot() {
    let Some(program) = newest_restic().filter(|_| requires_root()) else { return };
    let world = WithRestic::new(program.clone(), 2);
    world.sh("touch file; chown 4242 file; echo alice:x:4242:0::/: >passwd");
    let backup = format!("{program} --no-cache backup file --host named");
    world.sh(&format!("unshare --mount sh -c 'mount --bind passwd /etc/passwd && {backup}'"));
    world.restic("backup file --host nameless");
    world.ok(IMPORT);
    let warnings =
        |host: &str| world.ok(&format!("restore latest -H {host} -t out --ownership-by-name")).err;
    assert!(warnings("named").contains("alice") && !warnings("nameless").contains("alice"));
}

/// A world in which `dotfiles/etc` has been saved as `/etc` of the tree, and `root/etc` is another
/// folder with a copy of its file.
fn with_dotfiles() -> Option<WithRestic> {
    let world = WithRestic::new(old_restic()?, 1);
    world.write("dotfiles/etc/motd", "mine");
    world.write("root/etc/fstab", "precious");
    world.sh("cp -a dotfiles/etc/motd root/etc");
    world.restic_in("dotfiles", "backup etc");
    Some(world)
}

#[test]
fn rustics_paths_are_listed_as_typed_and_delete_nothing() {
    let Some(world) = with_dotfiles() else { return };
    let cases = [
        (json!(["etc"]), "etc"),
        (json!(["./etc/"]), "./etc/"),
        (json!(["../etc"]), "../etc"),
        (json!(["."]), "."),
        (json!([""]), "."),
        (json!([]), "."),
        (json!(["/"]), "/"),
        (json!(["/etc"]), "/etc"),
    ];
    for (paths, listed) in cases {
        world.edit_each("snapshot", |snapshot| {
            snapshot["paths"] = paths.clone();
            snapshot["program_version"] = "rustic 0.11.4".into();
            if listed == "/etc" {
                snapshot["summary"] = json!({ "command": "rustic backup etc --as-path /etc" });
            }
        });
        world.ok(IMPORT);
        assert_eq!(world.json("snapshots")[0]["paths"], json!([listed]));
        world.run("restore latest -t root --delete").exits(1).says("has not recorded");
        assert!(world.has("root/etc/fstab"), "{paths}");
        assert_eq!(world.ok("dump latest /etc/motd").out(), "mine");
        world.ok("forget latest");
    }
}

/// Takes from the only snapshot what seqbak 1.1 did not write.
fn make_import_of_1_1(world: &World) {
    let forger = Forger::new(world, 0);
    let mut snapshot = forger.snapshots().remove(0);
    snapshot.record.extensions.retain(|extension| extension.name[..] != *b"certain-places");
    forger.snapshot(&snapshot);
    world.ok(&format!("forget {}", snapshot.id));
}

#[test]
fn an_import_of_1_1_deletes_only_in_the_folder_that_was_read() {
    let Some(world) = with_dotfiles() else { return };
    world.edit_each("snapshot", |snapshot| snapshot["paths"] = json!(["/etc"]));
    world.ok(IMPORT);
    make_import_of_1_1(&world);
    world.run("restore latest -t root --delete").exits(1).says("not known to be the folder");
    assert!(world.has("root/etc/fstab"));

    world.write("dotfiles/etc/extra", "");
    world.ok("restore latest -t dotfiles --delete");
    assert!(!world.has("dotfiles/etc/extra"));
    // Here the listed path has no part in the choice of the folder.
    world.ok("restore latest:/etc -t root/etc --delete");
    assert!(!world.has("root/etc/fstab"));
}

#[test]
fn a_stream_does_not_take_the_place_of_a_folder() {
    let Some(program) = old_restic() else { return };
    let world = WithRestic::new(program, 2);
    world.write("dump", "rows");
    world.restic("backup --stdin --stdin-filename db <dump");
    world.ok(IMPORT);
    world.write("root/db/table", "precious");
    world.run("restore latest -t root --delete").exits(1).says("came from a stream");
    assert!(world.has("root/db/table"));
}

#[test]
fn what_rustic_writes_as_null_is_no_damage() {
    let Some(world) = with_dotfiles() else { return };
    world.edit_each("index", |index| {
        for pack in index["packs"].as_array_mut().unwrap() {
            for blob in pack["blobs"].as_array_mut().unwrap() {
                blob["uncompressed_length"] = Value::Null;
            }
        }
    });
    world.edit_each("snapshot", |snapshot| {
        snapshot["username"] = Value::Null;
        snapshot["summary"] = json!({ "backup_start": null });
    });
    assert_eq!(world.ok(IMPORT).err, "");
    assert_eq!(world.ok("dump latest /etc/motd").out(), "mine");

    let tree = json!({ "nodes": [
        { "name": "a", "type": "file", "mode": null, "mtime": null, "uid": null, "user": null },
        { "name": "b", "type": "file", "mtime": "2020-01-01T00:00:00Z", "links": 2 },
    ]});
    let entries = restic_entries(tree.to_string().as_bytes()).unwrap();
    assert_eq!((entries[0].mode, entries[1].mode, entries[1].link_group), (0o600, 0, None));
}

#[test]
fn a_folder_whose_metadata_rustic_made_up_leaves_the_real_one_as_it_is() {
    let Some(world) = with_dotfiles() else { return };
    world.edit_top_folders(|tree| {
        let subtree = tree["nodes"][0]["subtree"].clone();
        tree["nodes"][0] =
            json!({ "name": "etc", "type": "dir", "mode": 0o755, "subtree": subtree });
    });
    world.edit_each("snapshot", |snapshot| snapshot["paths"] = json!(["/etc"]));
    world.ok(IMPORT);
    world.chmod("root/etc", 0o700);
    world.ok("restore latest -t root --delete");
    assert_eq!(world.sh("stat -c %a root/etc; ls root/etc").lines(), ["700", "motd"]);
}

#[test]
fn damage_that_one_snapshot_meets_is_not_relied_on_by_the_next() {
    let Some(program) = old_restic() else { return };
    let world = WithRestic::new(program, 2);
    let save_both =
        || ["one", "two"].map(|host| world.restic(&format!("backup {host} --host {host}")));
    world.write("one/file", noise(1, 3000));
    world.write("two/file", noise(1, 3000));
    save_both();
    world.ok(IMPORT);
    flip(&world.packs()[0], 500);
    // The search for this file's base meets the damage. The other host's file is unchanged.
    world.write("one/file", noise(1, 3100));
    save_both();
    world.ok(IMPORT);
    assert_eq!(world.ok("dump latest --host two /two/file").stdout, noise(1, 3000));
}
