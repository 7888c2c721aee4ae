//! A restore does no harm, and its flags do what they say.

use std::os::unix::fs::MetadataExt;

use crate::exactness::set_mtime;
use crate::support::*;

fn backed_up() -> World {
    let world = World::new();
    for name in ["top.txt", "dir/a.txt", "dir/b.log", "dir/deep/c.txt"] {
        world.write(format!("src/{name}"), name);
    }
    world.ok("backup src");
    world
}

fn files(world: &World, folder: &str) -> String {
    let names = world
        .files(folder)
        .into_iter()
        .map(|path| path.strip_prefix(world.path(folder)).unwrap().to_str().unwrap().to_owned());
    names.collect::<Vec<_>>().join(" ")
}

#[test]
fn links_in_the_target_are_never_followed() {
    let world = backed_up();
    world.write("outside/victim", "untouched");
    world.write("outside/dir/a.txt", "dir/a.txt");
    for plant in [
        "ln -s ../../outside/dir dir; ln -s ../../outside/victim top.txt",
        "mkdir dir; ln ../../outside/dir/a.txt dir; ln ../../outside/victim top.txt",
        "cd ..; rmdir src; ln -s ../outside src",
    ] {
        for flags in ["", "--overwrite if-changed", "--delete"] {
            world.sh(&format!(
                "rm -rf out; chmod 600 outside/dir/a.txt; mkdir -p out/src; cd out/src; {plant}"
            ));
            let before = world.manifest("outside");
            world.ok(&format!("restore latest -t out {flags}"));
            assert_same(&world.manifest("outside"), &before);
            assert_same(&world.manifest("out/src"), &world.manifest("src"));
        }
    }
}

#[test]
fn a_link_above_the_source_is_not_replaced() {
    let world = World::new();
    world.write("real/src/file", "content");
    world.sh("ln -s real alias");
    world.ok("backup alias/src");
    world.run("restore latest -t .").exits(1).says("through a link");
    assert!(world.path("alias").is_symlink());
    world.ok("restore latest:alias -t alias");
}

#[test]
fn includes_excludes_and_sub_folders() {
    let world = backed_up();
    for (arguments, expected) in [
        ("latest -i '*.txt' -e deep", "src/dir/a.txt src/top.txt"),
        ("latest -i /src/dir/deep", "src/dir/deep/c.txt"),
        ("latest -i src/dir -i '!*.txt'", "src/dir/b.log"),
        ("latest -e /src/dir/", "src/top.txt"),
        ("latest:src/dir -e /a.txt", "b.log deep/c.txt"),
        ("latest:/src/dir/a.txt", "a.txt"),
    ] {
        world.remove("out");
        world.ok(&format!("restore {arguments} -t out"));
        assert_eq!(files(&world, "out"), expected, "{arguments}");
    }
    world.ok("restore latest -i top.txt -t lean");
    assert!(!world.has("lean/src/dir"));
}

#[test]
fn overwrite_modes() {
    let world = backed_up();
    for (mode, expected) in [
        ("always", ["top.txt", "dir/a.txt"]),
        ("if-changed", ["top.txt", "dir/a.txt"]),
        ("if-newer", ["top.txt", "NEWER/A.T"]),
        ("never", ["TOP.OLD", "NEWER/A.T"]),
    ] {
        set_mtime(&world.write("out/src/top.txt", "TOP.OLD"), 1, 0);
        set_mtime(&world.write("out/src/dir/a.txt", "NEWER/A.T"), 4_000_000_000, 0);
        world.ok(&format!("restore latest -t out --overwrite {mode}"));
        assert_eq!(
            [world.read("out/src/top.txt"), world.read("out/src/dir/a.txt")],
            expected.map(str::as_bytes),
            "{mode}"
        );
    }
}

#[test]
fn a_file_is_replaced_in_one_step() {
    let world = backed_up();
    let reader =
        std::fs::File::open(world.write("out/src/top.txt", "what a reader has open")).unwrap();
    world.ok("restore latest -t out");
    assert_eq!(std::io::read_to_string(reader).unwrap(), "what a reader has open");
    assert_eq!(files(&world, "out"), "src/dir/a.txt src/dir/b.log src/dir/deep/c.txt src/top.txt");
}

#[test]
fn if_changed_fetches_only_what_differs() {
    let world = World::new();
    let mut image = noise(1, 30 * MIB);
    world.write("src/image", &image);
    world.write("src/same", noise(2, 10 * MIB));
    world.write("src/forged", "original");
    world.ok("backup src");
    world.ok("restore latest -t out");
    let inode = world.path("out/src/same").metadata().unwrap().ino();
    image.drain(MIB..MIB + 100);
    world.write("out/src/image", &image);
    world.sh("chmod 600 out/src/same; printf 'ORIGINAL' >out/src/forged; touch -r src/forged out/src/forged");
    let summary = world.json("restore latest -t out --overwrite if-changed");
    assert!(number(&summary["bytes_fetched"]) < 5 * MIB as u64, "{summary}");
    assert_eq!([&summary["files_restored"], &summary["files_skipped"]].map(number), [2, 1]);
    assert_eq!(world.path("out/src/same").metadata().unwrap().ino(), inode);
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
}

#[test]
fn delete_stays_below_the_sources() {
    let world = backed_up();
    world.ok("backup src/dir");
    for name in [
        "beside",
        "src/beside",
        "src/dir/extra",
        "src/dir/extras/x",
        "src/dir/extras/y.keep",
        "src/dir/b.log/in-the-way",
        "outside/file",
    ] {
        world.write(format!("out/{name}"), "");
    }
    world.sh("ln -s ../../outside out/src/dir/link");
    let before = world.manifest("out");
    world
        .ok("restore latest -t out --delete -e '*.keep' --dry-run -v")
        .says("to delete  /src/dir/extras/x");
    assert_same(&world.manifest("out"), &before);
    world.run("restore latest -t out").exits(1).says("/src/dir/b.log");
    world.ok("restore latest -t out --delete -e '*.keep'");
    assert_eq!(
        files(&world, "out"),
        "beside outside/file src/beside src/dir/a.txt src/dir/b.log src/dir/deep/c.txt src/dir/extras/y.keep"
    );
    assert!(!world.has("out/src/dir/link"));
}

#[test]
fn delete_spares_the_repository_and_what_the_backup_could_not_read() {
    let mut world = World::new();
    world.write("src/unreadable", "the only copy");
    world.write("src/file", "content");
    world.become_ordinary(&[]);
    world.chmod("src/unreadable", 0);
    world.run("backup .").exits(3);
    world.sh("touch extra");
    world.ok("restore latest -t . --delete");
    assert!(world.has("src/unreadable") && !world.has("extra"));
    world.ok("check --read-data");
}

#[test]
fn damage_costs_only_the_files_that_it_hits() {
    for damage in ["delete", "flip"] {
        let world = World::new();
        world.write("src/old", noise(1, MIB));
        world.sh("ln src/old src/old-twin");
        world.ok("backup src");
        let pack = world.packs().remove(0);
        world.write("src/new", noise(2, MIB / 2));
        world.ok("backup src");
        if damage == "flip" {
            flip(&pack, 5000)
        } else {
            std::fs::remove_file(pack).unwrap()
        }

        let ran = world
            .run("restore latest -t out --json")
            .exits(1)
            .says("cannot restore /src/old:")
            .says("cannot restore /src/old-twin");
        assert_eq!((number(&ran.json()["errors"]), files(&world, "out")), (2, "src/new".into()));
        assert_eq!(world.read("out/src/new"), noise(2, MIB / 2));
        world.write("out/src/old", "a good file");
        world.write("out/src/renamed", "perhaps the last copy");
        world.run("restore latest -t out --delete").exits(1);
        assert_eq!(
            (world.read("out/src/old"), files(&world, "out")),
            (b"a good file".into(), "src/new src/old src/renamed".into())
        );
    }
}

#[test]
fn each_frame_is_decoded_once_after_many_generations() {
    let world = World::new();
    let mut image = noise(1, 8 * MIB);
    let mut random = seqbak::internal::SplitMix(1);
    for _ in 0..15 {
        for _ in 0..20 {
            image[random.below(8 * MIB)] ^= 1;
        }
        world.write("src/image", &image);
        world.write("src/second-copy", &image);
        world.ok("backup src");
    }
    let summary = world.json("restore latest -t out");
    // Five frames for the first version, and one for each later one.
    assert!((15..=19).contains(&number(&summary["frames_decoded"])), "{summary}");
    assert!(number(&summary["bytes_fetched"]) < world.size_of("repo"));
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
}

#[test]
fn a_read_only_repository_restores_without_a_cache() {
    let mut world = backed_up();
    world.become_ordinary(&[]);
    world.sh("chmod -R a-w repo; rm -r cache; mkdir cache; chmod 0 cache");
    world.assert_restores("latest", &world.manifest("src"));
    world.ok("check --read-data");
}

#[test]
fn folders_on_the_way_keep_their_own_metadata() {
    let world = backed_up();
    world.sh("echo data | $SEQBAK backup --stdin --stdin-filename src/dir/dump");
    world.sh("mkdir -p out/src/dir; chmod 1777 out/src; chmod 500 out/src/dir");
    for arguments in ["", "--path src -i a.txt", "--path src --overwrite never"] {
        world.ok(&format!("restore latest -t out {arguments}"));
        assert_eq!(
            ["out/src", "out/src/dir"]
                .map(|name| world.path(name).metadata().unwrap().mode() & 0o7777),
            [0o1777, 0o500]
        );
    }
    assert!(world.has("out/src/dir/dump") && world.has("out/src/dir/b.log"));
    world.sh("mv out/src out/disk; ln -s disk out/src");
    world.run("restore latest -t out").exits(1).says("through a link");
}

#[test]
fn what_is_in_the_way_goes_only_once_its_replacement_is_whole() {
    let world = backed_up();
    world.write("out/src/top.txt/only", "in a folder");
    world.write("out/src/dir", "in a file");
    world.run("restore latest -t out --overwrite never").exits(1).says("/src/dir: something else");
    world.sh("cp -a out again");
    world.ok("restore latest -t again --delete");
    assert_same(&world.manifest("again/src"), &world.manifest("src"));

    std::fs::remove_file(world.packs().pop().unwrap()).unwrap();
    world.run("restore latest -t out --delete").exits(1).says("is kept beside it");
    let left: Vec<Vec<u8>> = world.files("out").iter().map(|path| world.read(path)).collect();
    assert_eq!(left, [&b"in a file"[..], b"in a folder"]);
}

#[test]
fn mistakes_in_the_request_are_not_acted_on() {
    let world = backed_up();
    world.run("restore latest:src -t repo/packs --delete").exits(1).says("lies in the repository");
    world.run("restore latest -t out -i '' --delete").exits(2).says("empty");
    world.run("restore latest -t out -i /src/top.txt -i /src/typo").exits(1).says("/src/typo");
    world.write("inside/cache/file", "");
    world.ok("restore latest:src -t inside --delete -e /src/cache");
    assert!(world.has("inside/cache/file"));
}

#[test]
fn delete_does_not_enter_a_bind_mount() {
    let world = backed_up();
    world.write("outside/file", "");
    world.sh("mkdir -p out/src/bound");
    if requires(
        rustix::mount::mount_bind(world.path("outside"), world.path("out/src/bound")).is_ok(),
        "the right to mount",
    ) {
        let ran = world.run("restore latest -t out --delete");
        rustix::mount::unmount(world.path("out/src/bound"), rustix::mount::UnmountFlags::DETACH)
            .unwrap();
        ran.exits(0).says("mount point");
        assert!(world.has("outside/file"));
    }
}

#[test]
fn a_value_that_is_a_path_in_the_snapshot_means_that_path() {
    let world = World::new();
    for name in ["Photo [2020]/a", "Photo 2/b", "what?/c", "whats/d", "[z-a]/e", "back\\slash/f"] {
        world.write(format!("src/{name}"), name);
    }
    world.sh("cd src; mkdir \"$(printf 'caf\\351')\"; cd caf*; touch g");
    world.ok("backup src");
    for (arguments, expected) in [
        ("latest -i '/src/Photo [2020]'", "src/Photo [2020]/a"),
        ("latest:src -i 'Photo [2020]'", "Photo [2020]/a"),
        ("latest -i '/src/Photo [0-9]'", "src/Photo 2/b"),
        ("latest -i '/src/what?' -i '/src/[z-a]'", "src/[z-a]/e src/what?/c"),
        ("latest -i '/src/back\\slash'", "src/back\\slash/f"),
        ("latest -i '/src/Photo*' -e '/src/Photo [2020]'", "src/Photo 2/b"),
    ] {
        world.remove("out");
        world.ok(&format!("restore -t out {arguments}"));
        assert_eq!(files(&world, "out"), expected, "{arguments}");
    }
    world.sh("$SEQBAK restore latest -t odd -i \"/src/$(printf 'caf\\351')\"");
    assert_eq!(world.files("odd").len(), 1);

    let found = |pattern: &str| {
        let versions = world.json(&format!("find '{pattern}'"));
        let paths = versions.as_array().unwrap().iter().map(|version| version["path"].to_string());
        paths.collect::<Vec<_>>().join(" ")
    };
    assert_eq!(found("/src/Photo [2020]"), r#""/src/Photo [2020]""#);
    assert_eq!(found("Photo [2020]/a"), r#""/src/Photo [2020]/a""#);
    assert_eq!(found("whats/d"), r#""/src/whats/d""#);
    assert_eq!(found("/whats/d"), "");
}

#[test]
fn a_snapshot_may_hold_what_a_killed_restore_left() {
    let world = World::new();
    // Names that sort before and after their leftovers.
    for name in ["#first", "a"] {
        world.write(format!("src/{name}"), name);
        let hash = hex::encode(&blake3::hash(name.as_bytes()).as_bytes()[..8]);
        for ending in ["tmp", "new", "old"] {
            world.write(format!("src/.seqbak-{hash}.{ending}"), ending);
        }
    }
    world.ok("backup src");
    world.write("out/src/a/in-the-way", "");
    for flags in ["--delete", "--threads 1", "--overwrite if-changed"] {
        world.ok(&format!("restore latest -t out {flags}"));
        assert_same(&world.manifest("out/src"), &world.manifest("src"));
    }
}

#[test]
fn an_exclude_with_a_line_break_gets_a_warning() {
    let world = World::new();
    world.write("src/a.log", "content");
    world.ok("backup src");
    world.ok("restore -q latest -t out -e '*.log\n*.tmp'").says("has a line break in it");
}

#[test]
fn a_new_disk_below_the_target_gets_its_mode_though_nothing_is_overwritten() {
    let world = World::new();
    world.sh("mkdir -p src/disk src/used out/src/disk/lost+found out/src/used/other
         chmod 700 src/disk src/used; chmod 755 out/src/disk out/src/used; touch src/file");
    world.ok("backup src");
    world.ok("restore latest --target out --overwrite never");
    assert_eq!(world.sh("stat -c %a out/src/disk out/src/used").lines(), ["700", "755"]);
}
