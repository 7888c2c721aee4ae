//! `restore --delete` reaches only the places that the snapshot stands for.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use seqbak::internal::SplitMix;

use crate::support::*;

/// Runs a restore that must be refused, and must leave `folder` as it is.
#[track_caller]
fn refused(world: &World, line: &str, folder: &str) -> Ran {
    let before = world.manifest(folder);
    let ran = world.run(line).exits(1).says("nothing was changed");
    assert_same(&world.manifest(folder), &before);
    ran
}

/// A root folder in which the binary runs, with a user's home and a system file.
fn jail() -> Option<World> {
    if !requires_root() {
        return None;
    }
    let world = World::new();
    world.write("jail/etc/passwd", "system");
    world.write("jail/home/a/doc", "doc");
    world.write("jail/home/a/etc/own", "own");
    world.sh("mkdir jail/bin; cp $SEQBAK /bin/sh jail/bin/
         for library in $(ldd $SEQBAK /bin/sh | grep -o '[[:space:]]/[^ ]*'); do
             mkdir -p jail${library%/*}; cp $library jail$library
         done");
    Some(world)
}

fn in_jail(world: &World, script: &str) -> Ran {
    let mut command = world.program("chroot");
    command.args(["jail", "/bin/sh", "-c", script]);
    Ran::of(command.env("SEQBAK_REPOSITORY", "/repo").env("SEQBAK_CACHE_DIR", "/cache"))
}

#[test]
fn the_root_folder_takes_only_sources_that_go_back_to_their_place() {
    let Some(world) = jail() else { return };
    for (backup, snapshot) in [
        (".", "latest"),
        ("etc", "latest"),
        ("etc/../etc /home/a/doc", "latest"),
        ("/home/a", "latest:/home/a"),
        ("/home/a --as-path /", "latest"),
        ("--stdin-from-command --stdin-filename etc -- /bin/sh -c 'echo x'", "latest"),
    ] {
        in_jail(&world, &format!("cd /home/a && /bin/seqbak backup {backup}")).exits(0);
        let before = (world.manifest("jail/etc"), world.manifest("jail/home"));
        let restore = format!("/bin/seqbak restore {snapshot} --target / --delete");
        in_jail(&world, &restore).exits(1).says("nothing was changed");
        assert_eq!((world.manifest("jail/etc"), world.manifest("jail/home")), before, "{backup}");
    }

    in_jail(&world, "cd /home/a && /bin/seqbak backup .").exits(0);
    world.write("jail/home/a/extra", "");
    let advice = in_jail(&world, "/bin/seqbak restore latest --target / --delete").err;
    let command = advice.split('`').nth(1).unwrap();
    in_jail(&world, &format!("/bin/{command}")).exits(0);
    assert!(!world.has("jail/home/a/extra") && world.has("jail/home/a/doc"));

    in_jail(&world, "/bin/seqbak backup /home/a").exits(0);
    world.write("jail/home/a/extra", "");
    in_jail(&world, "/bin/seqbak restore latest --target / --delete").exits(0);
    assert!(!world.has("jail/home/a/extra") && world.has("jail/etc/passwd"));
}

#[test]
fn a_folder_above_the_source_or_unlike_it_is_refused() {
    let world = World::new();
    for name in ["home/a/doc", "home/a/notes", "home/b/doc", "other/file", "sysroot/home/a/doc"] {
        world.write(format!("disk/{name}"), name);
    }
    world.sh("cd disk/home/a && $SEQBAK backup .");
    let home = world.path("disk/home/a").display().to_string();
    refused(&world, "restore latest -t disk/home --delete", "disk")
        .says(&format!("--target {home}"));
    refused(&world, "restore latest:/ -t disk --delete --dry-run", "disk");
    refused(&world, "restore latest:/ -t disk/sysroot --delete", "disk").says("sysroot/home/a");
    refused(&world, "restore latest -t disk/other --delete", "disk").says("not look like a copy");

    // An empty folder, an earlier copy and a folder that is named outright are all fine.
    world.ok("restore latest -t copy --delete");
    world.write("copy/extra", "");
    world.ok("restore latest -t copy --delete");
    world.ok("restore latest:/ -t disk/other --delete");
    assert!(!world.has("copy/extra") && !world.has("disk/other/file"));
}

#[test]
fn a_file_or_link_in_the_place_of_a_folder_above_the_source_stays() {
    let world = World::new();
    world.write("above/src/file", "content");
    world.ok("backup above/src");
    for plant in ["echo mine >out/above", "ln -s /nowhere out/above"] {
        world.sh(&format!("rm -rf out; mkdir out; {plant}"));
        let before = world.manifest("out");
        world.run("restore latest -t out --delete").exits(1).says("cannot restore /above");
        assert_same(&world.manifest("out"), &before);
    }
}

#[test]
fn only_the_file_system_that_the_backup_read_is_deleted_on() {
    let world = World::new();
    world.write("src/file", "content");
    world.write("elsewhere/precious", "");
    world.sh("mkdir src/disk src/bound");
    let Some(read) = Mount::new(&world, "src/read", "tmpfs", "size=1m") else { return };
    world.write("src/read/file", "content");
    world.ok("backup src");

    let _disk = Mount::new(&world, "src/disk", "tmpfs", "size=1m");
    let _bound = Mount::bind(&world, "elsewhere", "src/bound");
    for name in ["disk/photos/precious", "read/extra", "extra"] {
        world.write(format!("src/{name}"), "");
    }
    world.ok("restore latest -t . --delete").says("src/disk: it is at or below a mount point");
    assert!(world.has("src/disk/photos/precious") && world.has("elsewhere/precious"));
    assert!(!world.has("src/extra") && !world.has("src/read/extra"));
    refused(&world, "restore latest:src/disk -t src/disk --delete", "src").says("did not read");

    // Another disk in the place of the one that was read.
    drop(read);
    let _other = Mount::new(&world, "src/read", "tmpfs", "size=1m");
    world.write("src/read/precious", "");
    world.ok("restore latest -t . --delete");
    assert!(world.has("src/read/precious"));
}

#[test]
fn a_disk_that_is_mounted_above_the_source_is_spared() {
    let world = World::new();
    world.write("mnt/photos/file", "content");
    world.ok("backup mnt/photos");
    let Some(_disk) = Mount::new(&world, "mnt", "tmpfs", "size=1m") else { return };
    world.write("mnt/photos/precious", "");
    world.ok("restore latest -t . --delete").says("nothing was deleted in");
    assert!(world.has("mnt/photos/precious"));

    world.ok("backup mnt/photos");
    world.write("mnt/photos/extra", "");
    world.ok("restore latest -t . --delete");
    assert!(!world.has("mnt/photos/extra"));
}

#[test]
fn a_doubtful_latest_deletes_nothing() {
    let world = World::new();
    world.write("src/old", "");
    let older = world.backup("src");
    world.write("src/new", "the only copy");
    let future = world.backup("src --time 2999-01-01T00:00:00Z");
    refused(&world, "restore latest -t . --delete", "src").says("future").says(&older[..8]);
    refused(&world, "forget latest", "repo/snapshots");
    world.ok("restore -q latest -t out").says("passes over").says(&future[..8]);

    flip(&world.path("repo/snapshots").join(&future), 60);
    refused(&world, "restore latest -t . --delete", "src").says("unreadable");
    world.ok(&format!("forget {future}"));

    world.sh("mv src/new .; $SEQBAK backup src --host other; mv new src");
    refused(&world, "restore latest -t . --delete", "src").says("--host other");
    world.ok("restore latest -t . --delete --host other");
    assert!(!world.has("src/new"));
}

#[test]
fn an_exclude_protects_a_path_by_any_of_its_names() {
    let world = World::new();
    world.write("src/kept/file", "content");
    world.write("src/*", "a name that is also a glob");
    world.ok("backup src");
    let top = world.top().display();
    for (pattern, path) in [
        ("/src/New [1]".to_owned(), "New [1]/only-copy"),
        ("New [1]".into(), "New [1]/only-copy"),
        ("/src/*".into(), "only-copy"),
        ("build/out".into(), "build/out/only-copy"),
        (format!("{top}/src/kept"), "kept/only-copy"),
        (format!("{top}/out/src/cache"), "cache/only-copy"),
    ] {
        world.remove("out");
        world.ok("restore latest -t out");
        world.write(format!("out/src/{path}"), "");
        world.ok(&format!("restore latest -t out --delete -e '{pattern}'"));
        assert!(world.has(format!("out/src/{path}")), "{pattern}");
        world.ok("restore latest -t out --delete");
        assert!(!world.has(format!("out/src/{path}")), "{pattern}");
    }
}

fn paths_below(top: &Path) -> BTreeSet<PathBuf> {
    walkdir::WalkDir::new(top).into_iter().map(|entry| entry.unwrap().into_path()).collect()
}

/// The source is `disk/home/a`. Whatever the command, things may go only from the folder in which
/// the source lands, and never from one above the source or from what is excluded.
#[test]
fn nothing_outside_the_restored_sources_goes() {
    let world = World::new();
    let disk = world.path("disk");
    let source = disk.join("home/a");
    let absolute = source.to_str().unwrap();
    let lay_out = || {
        world.remove("disk");
        for folder in ["home/a", "home/b", "home", "a", "mirror/a", "mirror/home/a", "unrelated"] {
            for name in ["doc", "sub/file", "New [1]/file"] {
                world.write(format!("disk/{folder}/{name}"), name);
            }
        }
    };
    lay_out();
    // The working folder, the source's spelling, and its path in the snapshot.
    let spellings = [
        ("disk/home/a", ".", ""),
        ("disk/home/a/sub", "..", ""),
        ("disk/home", "a", "/a"),
        ("disk/home", "./a/", "/a"),
        ("disk/home/b", "../a", "/a"),
        ("disk", "home/a", "/home/a"),
        ("disk", absolute, absolute),
        ("disk", "home/a --as-path /mirror/a", "/mirror/a"),
    ];
    let snapshots = spellings.map(|(folder, spelling, stored)| {
        let ran = world.sh(&format!("cd {folder} && $SEQBAK --json backup {spelling}"));
        (ran.json()["snapshot_id"].as_str().unwrap().to_owned(), stored)
    });

    let mut random = SplitMix(1);
    let mut deleting_runs = 0;
    let mut refusals = 0;
    for _ in 0..150 {
        lay_out();
        for folder in paths_below(&disk).into_iter().filter(|path| path.is_dir()) {
            std::fs::write(folder.join("extra"), "").unwrap();
        }
        let (id, stored) = &snapshots[random.below(snapshots.len())];
        let targets = ["", "home", "home/a", "home/b", "mirror", "mirror/a", "unrelated", "new"];
        let target = disk.join(targets[random.below(targets.len())]);
        let (start, landing) = match random.below(3) {
            0 => (String::new(), target.join(stored.trim_start_matches('/'))),
            1 => (format!(":{stored}/"), target.clone()),
            _ => (format!(":{stored}/sub"), target.clone()),
        };
        let filters = ["", "-i sub", "-i extra", "-e sub", "-e 'New [1]'", "-i '*' -e extra"];
        let filter = filters[random.below(filters.len())];
        let line = format!("restore {id}{start} -t '{}' --delete {filter}", target.display());

        let before = paths_below(&disk);
        let ran = world.run(&line);
        let after = paths_below(&disk);
        if ran.err.contains("nothing was changed") {
            assert_eq!(after, before, "{line}");
            refusals += 1;
        }
        let gone: Vec<&PathBuf> = before.difference(&after).collect();
        deleting_runs += usize::from(!gone.is_empty());
        for path in gone {
            let inside = path.strip_prefix(&landing).unwrap_or_else(|_| panic!("{line}: {path:?}"));
            assert!(landing == source || !source.starts_with(&landing), "{line}: {path:?}");
            let has = |name: &str| inside.iter().any(|each| each == name);
            let was_chosen = match filter {
                "-i sub" => has("sub") || start.ends_with("/sub"),
                "-i extra" => has("extra"),
                "-e sub" => !has("sub"),
                "-e 'New [1]'" => !has("New [1]"),
                "-i '*' -e extra" => !has("extra"),
                _ => true,
            };
            assert!(was_chosen, "{line}: {path:?}");
        }
    }
    assert!(deleting_runs > 25 && refusals > 15, "{deleting_runs} deleted, {refusals} refused");
}

#[test]
fn two_disks_that_take_turns_at_one_device_are_told_apart() {
    if !requires_root() || !requires_program("mkfs.xfs") {
        return;
    }
    let world = World::new();
    world.sh("truncate -s 300M disk.img && mkfs.xfs -q disk.img");
    let Some(device) = LoopDevice::new(&world, "disk.img") else { return };
    let Some(first) = Mount::device(&world, &device, "src/disk") else { return };
    world.write("src/disk/file", "content");
    world.ok("backup src");
    world.write("src/disk/extra", "");
    world.ok("restore latest -t . --delete");
    assert!(!world.has("src/disk/extra"));

    drop(first);
    world.sh(&format!("mkfs.xfs -q -f {}", device.0));
    let _second = Mount::device(&world, &device, "src/disk");
    world.write("src/disk/photos/precious", "");
    world.ok("restore latest -t . --delete").says("nothing was deleted in");
    assert!(world.has("src/disk/photos/precious"));
}

#[test]
fn what_a_mount_had_covered_is_spared() {
    let world = World::new();
    world.write("src/disk/covered", "");
    let Some(disk) = Mount::new(&world, "src/disk", "tmpfs", "size=1m") else { return };
    world.write("src/disk/file", "content");
    world.ok("backup src");
    drop(disk);
    world.ok("restore latest -t . --delete").says("nothing was deleted in");
    assert!(world.has("src/disk/covered"));

    // A mirror elsewhere never had that mount.
    world.write("mirror/src/disk/extra", "");
    world.ok("restore latest -t mirror --delete");
    assert!(!world.has("mirror/src/disk/extra"));
}

#[test]
fn one_shared_name_does_not_make_a_copy() {
    let world = World::new();
    for name in ["a/project/project/code", "a/project/setup.py", "a/Documents/x", "a/Photos/x"] {
        world.write(name, name);
    }
    world.ok("backup a");
    refused(&world, "restore latest:a/project -t a --delete", "a").says("lies inside that folder");
    refused(&world, "restore latest:a/project -t a/missing/.. --delete", "a");

    for name in ["home/project/x", "home/.ssh/key", "home/Music/x", "home/Videos/x"] {
        world.write(name, name);
    }
    world.sh("cd a/project && mv project code && $SEQBAK backup . && cd ../.. && mv home/project home/code");
    refused(&world, "restore latest -t home --delete", "home").says("not look like a copy");
}

#[test]
fn a_mirror_follows_the_rename_of_a_folder_that_has_the_sources_name() {
    let world = World::new();
    for name in ["app/a", "app/b", "app/c", "app/app/x"] {
        world.write(name, name);
    }
    world.sh("$SEQBAK backup app && $SEQBAK restore latest:app -t mirror --delete
              mv app/app app/src
              $SEQBAK backup app && $SEQBAK restore latest:app -t mirror --delete");
    assert_same(&world.manifest("mirror"), &world.manifest("app"));
}

#[test]
fn an_exclude_protects_in_any_spelling() {
    let world = World::new();
    world.write("src/a [1]/file", "content");
    world.ok("backup src");
    world.sh("mkdir real && ln -s real link");
    let top = world.top().display();
    for pattern in [
        format!("{top}/link/a [1]/keep.raw"),
        format!("{top}/link/*/keep.raw"),
        "real/a [1]/keep.raw".into(),
        "real/../link/*/keep.raw".into(),
        "/src/./a [1]/keep.raw/.".into(),
        "/src/a [1]/*.raw".into(),
    ] {
        world.write("real/a [1]/keep.raw", "");
        world.write("real/a [1]/extra", "");
        world.ok(&format!("restore latest:src -t link --delete --exclude '{pattern}'"));
        assert!(world.has("real/a [1]/keep.raw") && !world.has("real/a [1]/extra"), "{pattern}");
    }
}

#[test]
fn what_the_backup_left_out_by_itself_or_by_its_profile_is_spared() {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.write("config.toml", "[profiles.default]\nexclude = '*.iso'");
    world.write("src/file", "content");
    world.write("src/large.iso", "");
    world.ok("backup src -r src/repo");
    world.sh("$SEQBAK init --no-encryption && $SEQBAK copy --from-repo src/repo");
    let before = world.manifest("src/repo");
    world.write("src/extra", "");
    world.ok("restore latest -t . --delete").says("/src/repo is a seqbak repository");
    assert_same(&world.manifest("src/repo"), &before);
    assert!(world.has("src/large.iso") && !world.has("src/extra"));
}
