use crate::support::*;

fn world_with(names: &[&str]) -> World {
    let world = World::new();
    for name in names.iter() {
        world.write(format!("src/{name}"), name);
    }
    world
}

/// The files that a backup of `src` saves, below it.
pub fn saved(world: &World, arguments: &str) -> String {
    let listing = world.json(&format!("ls {}", world.backup(arguments)));
    let files = listing.as_array().unwrap().iter().filter(|entry| entry["type"] == "file");
    files
        .map(|entry| entry["path"].as_str().unwrap().split_once("/src/").unwrap().1)
        .collect::<Vec<_>>()
        .join(" ")
}

#[test]
fn patterns_follow_gitignore_and_absolute_paths_work() {
    let world = world_with(&[
        "#x",
        "$HOME",
        "A.LOG",
        "a.log",
        "build/out",
        "keep.log",
        "sub/build/out",
        "tmp",
    ]);
    let top = world.top().display();
    for (flags, gone) in [
        ("-e '*.log' -e '!keep.log'".to_owned(), "a.log"),
        ("--iexclude 'a.*'".into(), "A.LOG a.log"),
        ("-e build".into(), "build/out sub/build/out"),
        ("-e tmp/".into(), ""),
        ("-e build/out".into(), "build/out"),
        ("-e '**/build/out'".into(), "build/out sub/build/out"),
        ("-e src/sub -e ./src/tmp".into(), "sub/build/out tmp"),
        ("-e /tmp".into(), ""),
        (format!("-e {top}/src/sub/ -e '{top}//src/*.log'"), "a.log keep.log sub/build/out"),
        ("-e '$HOME' -e '#x'".into(), "#x $HOME"),
    ] {
        let all =
            ["#x", "$HOME", "A.LOG", "a.log", "build/out", "keep.log", "sub/build/out", "tmp"];
        let expected: Vec<&str> =
            all.into_iter().filter(|name| !gone.split(' ').any(|gone| gone == *name)).collect();
        assert_eq!(saved(&world, &format!("src {flags}")), expected.join(" "), "{flags}");
    }
    assert!(!saved(&world, &format!("{top}/src -e {top}/src/sub -e build/out")).contains("out"));
    world.run("backup src -e '[z-a]'").exits(1).says("invalid pattern");
    world.write("src/{tmp}", "");
    assert!(saved(&world, "src -e '{tmp}'").ends_with(" tmp"));
    world.ok("backup src/tmp -e tmp --allow-empty").says("is excluded");
}

#[test]
fn ignore_files_apply_below_their_folder() {
    let world =
        world_with(&["a.o", "only-here", "sub/b.o", "sub/c.o", "sub/only-here", "z/only-there"]);
    world.write("src/.seqbakignore", "# objects\n*.o\n/only-here\n.seqbakignore\n");
    world.write("src/sub/.seqbakignore", "\u{feff}!b.o\r\nonly-there\r\n");
    assert_eq!(saved(&world, "src"), "sub/b.o sub/only-here z/only-there");
    assert_eq!(saved(&world, "src -e b.o -e '!a.o'"), "a.o sub/only-here z/only-there");
}

#[test]
fn markers_and_sizes() {
    let world = world_with(&[
        "cache/junk",
        "false/CACHEDIR.TAG",
        "false/file",
        "marked/.nobackup",
        "marked/junk",
    ]);
    world.write("src/cache/CACHEDIR.TAG", "Signature: 8a477f597d28d172789f06886806bc55\n");
    world.write("src/large", noise(1, 1025));
    world.write("src/limit", noise(1, 1024));
    let flags = "--exclude-caches --exclude-if-present .nobackup --exclude-larger-than 1K";
    assert_eq!(
        saved(&world, &format!("src {flags}")),
        "cache/CACHEDIR.TAG false/CACHEDIR.TAG false/file limit marked/.nobackup"
    );
    assert!(saved(&world, "src --exclude-if-present .nobackup:other").contains("marked/junk"));
    assert!(!saved(&world, "src --exclude-if-present .nobackup:marked").contains("marked/junk"));
}

#[test]
fn one_file_system() {
    let world = world_with(&["file"]);
    let Some(_mount) = Mount::new(&world, "src/mounted", "tmpfs", "size=1m") else { return };
    world.write("src/mounted/inner", "");
    assert_eq!(saved(&world, "src"), "file mounted/inner");
    assert_eq!(saved(&world, "src src/mounted -x"), "file mounted/inner");
    assert_eq!(saved(&world, "src -x"), "file");
    world.ok("ls latest").says("/src/mounted");
    world.ok("restore latest -t . --delete");
    assert!(world.has("src/mounted/inner"));
}

#[test]
fn a_path_with_brackets_excludes_that_path() {
    let world = world_with(&["New [1]/a", "New 1/b", "keep", "space "]);
    let top = world.top().display();
    assert_eq!(saved(&world, &format!("src -e '{top}/src/New [1]' -e 'src/space '")), "keep");
}

#[test]
fn patterns_work_on_characters() {
    let world = world_with(&["keep", "ÄRGER.txt", "é.tmp", "ä"]);
    assert_eq!(saved(&world, "src --iexclude 'ärger*' -e '?.tmp' -e '[äö]'"), "keep");
    world.ok("backup src");
    world.ok("find -i 'ärger*'").says("/src/ÄRGER.txt");
}

#[test]
fn a_pattern_that_only_restic_would_match_gets_a_warning() {
    let world = world_with(&[".cache/a", "u/build/out/b", "top/level", "u/top/level"]);
    let home = world.path("src");
    let world = world.with("HOME", home.to_str().unwrap());
    for pattern in ["$HOME/.cache", "${HOME}/.cache", "~/.cache", "build/out", "b*/out/"] {
        world.write("excludes", format!("# from restic\n{pattern}\n"));
        let ran = world.ok("backup -q src --exclude-file excludes");
        ran.says(&format!("\"{pattern}\" (excludes, line 2) excluded nothing"));
        assert_eq!(saved(&world, "src --exclude-file excludes").split(' ').count(), 4);
    }
    // These do their work, say where they start, or would match nothing in restic either.
    for flags in ["-e top/level", "-e ./build/out", "-e '$HOME/none'", "-e build/out -e u"] {
        assert_eq!(world.ok(&format!("backup -q src {flags}")).err, "", "{flags}");
    }
}

#[test]
fn a_hundred_thousand_wildcard_patterns_fit_in_little_memory() {
    let world = world_with(&["dir99999/a.tmp", "dir99999/a.txt", "x-77-y"]);
    let lines = (0..50_000).map(|n| format!("**/dir{}/*.tmp\n*-{n}-?\n", n + 50_000));
    world.write("excludes", lines.collect::<String>());
    world.sh("ulimit -d 250000; $SEQBAK backup src --exclude-file excludes --threads 1");
    assert_eq!(world.ok("ls latest").lines(), ["/src", "/src/dir99999", "/src/dir99999/a.txt"]);
}

#[test]
fn a_pattern_with_a_line_break_gets_a_warning_unless_it_matches() {
    let world = world_with(&["a.log", "b.tmp", "two\nlines"]);
    world.write(
        "config.toml",
        "[profiles.p]\nsources = 'src'\nexclude = \'\'\'\n*.log\n*.tmp\n\'\'\'",
    );
    for line in [
        "backup src -e '*.log\n*.tmp'",
        "backup src --iexclude '*.log\r'",
        "run --config config.toml",
        "rewrite -e '*.log\n*.tmp'",
    ] {
        world.ok(&format!("-q {line}")).says("has a line break in it, and excluded nothing");
    }
    assert_eq!(world.ok("backup -q src -e 'two\nlines'").err, "");
}

#[test]
fn a_dead_mount_that_is_left_out_is_not_waited_for() {
    if !requires_fuse() || !requires_root() {
        return;
    }
    let world = world_with(&["file"]);
    for user in [0, NOBODY] {
        // Nobody ever reads this connection, so each request to it waits for ever.
        let connection = std::fs::File::options().read(true).write(true).open("/dev/fuse").unwrap();
        let fd = std::os::fd::AsRawFd::as_raw_fd(&connection);
        let options = format!("fd={fd},rootmode=40000,user_id={user},group_id={user}");
        let Some(_mount) = Mount::new(&world, "src/dead", "fuse", &options) else { return };
        assert_eq!(saved(&world, "src -x"), "file");
        world.ok("ls latest").says("/src/dead");
        assert_eq!(saved(&world, &format!("src -e {}", world.path("src/dead").display())), "file");
    }
}
