//! Names and metadata come back exactly.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::OwnedFd;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt, lchown, symlink};
use std::path::Path;

use rustix::fs::{AtFlags, CWD, FileType, Mode, OFlags, Timespec, Timestamps, XattrFlags};

use crate::support::*;

pub fn set_mtime(path: &Path, tv_sec: i64, tv_nsec: i64) {
    let time = Timespec { tv_sec, tv_nsec };
    rustix::fs::utimensat(
        CWD,
        path,
        &Timestamps { last_access: time, last_modification: time },
        AtFlags::SYMLINK_NOFOLLOW,
    )
    .unwrap();
}

fn set_xattr(path: &Path, name: &str, value: &[u8]) -> bool {
    rustix::fs::lsetxattr(path, name, value, XattrFlags::empty()).is_ok()
}

/// In the kernel's encoding: the owner, user 1234, the group, the mask and others.
fn acl(owner: u8) -> Vec<u8> {
    let entry = |tag: u8, rights: u8, id: u32| [[tag, 0, rights, 0], id.to_le_bytes()].concat();
    [
        vec![2, 0, 0, 0],
        entry(1, owner, !0),
        entry(2, 6, 1234),
        entry(4, 4, !0),
        entry(16, 6, !0),
        entry(32, 0, !0),
    ]
    .concat()
}

/// One of everything that this user can make. False if the file system lacks a feature.
pub fn menagerie(world: &World) -> bool {
    let at = |name: &[u8]| world.path("src").join(OsStr::from_bytes(name));
    for name in [
        &b"caf\xe9"[..],
        b"new\nline",
        b"\x1b[31m",
        b"-rf",
        b" ",
        b"a\\b",
        &[b'n'; 255],
        b"d\xff/\xfe",
        b"acl/file",
        b"tool",
        b"old",
    ] {
        world.write(at(name), name);
    }
    symlink(OsStr::from_bytes(&[&b"\xff\n/../"[..], &[b'x'; 300]].concat()), at(b"link")).unwrap();
    fs::hard_link(at(b"-rf"), at(b"d\xff/twin")).unwrap();
    fs::hard_link(at(b"link"), at(b"link-twin")).unwrap();
    rustix::fs::mknodat(CWD, at(b"fifo"), FileType::Fifo, Mode::from_raw_mode(0o640), 0).unwrap();
    let sparse = File::create(at(b"sparse")).unwrap();
    sparse.write_all_at(&noise(1, 5000), MIB as u64).unwrap();
    sparse.set_len(3 * MIB as u64).unwrap();
    if is_root() {
        rustix::fs::mknodat(
            CWD,
            at(b"null"),
            FileType::CharacterDevice,
            Mode::from_raw_mode(0o666),
            rustix::fs::makedev(1, 3),
        )
        .unwrap();
        rustix::fs::mknodat(
            CWD,
            at(b"disk"),
            FileType::BlockDevice,
            Mode::from_raw_mode(0o660),
            rustix::fs::makedev(259, 70000),
        )
        .unwrap();
        for name in [&b"tool"[..], b"link", b"fifo", b"acl"] {
            lchown(at(name), Some(3_000_000), Some(4321)).unwrap();
        }
        let net_raw = [0x0200_0001u32, 1 << 13, 0, 0, 0].map(u32::to_le_bytes).concat();
        assert!(
            set_xattr(&at(b"tool"), "security.capability", &net_raw)
                && set_xattr(&at(b"link"), "trusted.note", b"on a link")
        );
    }
    world.chmod("src/tool", 0o6755);
    set_mtime(&at(b"old"), -86_400 * 365 * 30, 123_456_789);
    set_mtime(&at(b"link"), 1_000_000_000, 1);
    let supported = set_xattr(&at(b"acl/file"), "user.binary", &noise(2, 1000))
        && set_xattr(&at(b"acl"), "user.empty", b"")
        && set_xattr(&at(b"acl/file"), "system.posix_acl_access", &acl(4))
        && set_xattr(&at(b"fifo"), "system.posix_acl_access", &acl(6))
        && set_xattr(&at(b"acl"), "system.posix_acl_default", &acl(7));
    requires(supported, "extended attributes and ACLs in the temporary folder")
}

#[test]
fn one_of_everything_round_trips() {
    let world = World::new();
    if !menagerie(&world) {
        return;
    }
    requires(is_root(), "root for its devices, owners and capabilities; the rest of it runs");
    let _socket = std::os::unix::net::UnixListener::bind(world.path("src/socket")).unwrap();
    let expected = world.manifest("src");
    settle();
    // The second time, all comes from the parent snapshot.
    for _ in 0..2 {
        world.ok("backup src");
        world.assert_restores("latest", &expected);
    }
    for overwrite in ["always", "if-changed"] {
        assert_eq!(
            world.ok(&format!("restore latest -t restored --verify --overwrite {overwrite}")).err,
            ""
        );
        assert_same(&world.manifest("restored/src"), &expected);
    }
    assert_eq!(
        number(&world.json("restore latest -t restored --overwrite if-changed")["files_restored"]),
        0
    );

    // What a default ACL hands down must not stick.
    world.sh("mkdir inheriting");
    assert!(set_xattr(&world.path("inheriting"), "system.posix_acl_default", &acl(7)));
    world.ok("restore latest -t inheriting");
    assert_same(&world.manifest("inheriting/src"), &expected);
}

#[test]
fn names_are_escaped_as_text_and_lossless_in_json() {
    let world = World::new();
    world.write(OsStr::from_bytes(b"src/a\n\x1b[2J\xff\\\xc2\x9b"), "");
    let ran = world.ok("backup src -v --tag \u{1b}tag --host 'a\"\nb'");
    assert_eq!(world.ok("ls latest").lines()[1], r"/src/a\n\u{1b}[2J\xff\\\u{9b}");
    assert_eq!(
        world.json("ls latest")[1]["path_hex"],
        hex::encode(b"/src/a\n\x1b[2J\xff\\\xc2\x9b")
    );
    assert_eq!(world.json("snapshots")[0]["hostname"], "a\"\nb");
    let others = [
        "snapshots",
        "ls -l latest",
        "ls latest --json",
        "find a*",
        "forget -l 1",
        "restore latest -t out -v",
    ]
    .map(|line| world.ok(line));
    for ran in others.iter().chain([&ran]) {
        assert!(!(ran.out() + &ran.err).contains(['\x1b', '\u{9b}']), "{}", ran.out());
    }
}

#[test]
fn times_far_outside_the_calendar() {
    let world = World::new();
    // Most disks cannot hold these.
    let Some(_mount) = Mount::new(&world, "mem", "tmpfs", "size=4m") else { return };
    for (n, seconds) in [-1, -(1 << 40), 10_000_000_000, 1 << 50, i64::MAX - 1, i64::MIN + 1]
        .into_iter()
        .enumerate()
    {
        set_mtime(&world.write(format!("mem/src/{n}"), "x"), seconds, 999_999_999);
    }
    world.ok("backup mem/src --as-path src");
    world.ok("restore latest -t mem/out");
    assert_same(&world.manifest("mem/out/src"), &world.manifest("mem/src"));
    world.ok("ls -l latest").says("2286-11-20").says("@1125899906842624.999999999");
    assert_eq!(world.json("ls latest")[1]["mtime"], "1969-12-31T23:59:59.999999999Z");
    world.ok("find '*'");
    world.ok("dump latest /");
}

#[test]
fn deep_trees_with_few_descriptors() {
    const DEPTH: usize = 3000;
    let world = World::new();
    let descend = |top: &str, visit: &dyn Fn(&OwnedFd, usize)| {
        let mut folder =
            rustix::fs::open(world.path(top), OFlags::DIRECTORY, Mode::empty()).unwrap();
        for depth in 0..DEPTH {
            visit(&folder, depth);
            folder =
                rustix::fs::openat(&folder, "a-folder", OFlags::DIRECTORY, Mode::empty()).unwrap();
        }
    };
    let open = |folder: &OwnedFd, flags| {
        File::from(rustix::fs::openat(folder, "z", flags, Mode::RWXU).unwrap())
    };
    world.sh("mkdir src");
    descend(
        "src",
        &(|folder, depth| {
            open(folder, OFlags::CREATE | OFlags::WRONLY)
                .write_all_at(depth.to_string().as_bytes(), 0)
                .unwrap();
            rustix::fs::mkdirat(folder, "a-folder", Mode::RWXU).unwrap();
        }),
    );
    world.sh("ulimit -n 32; $SEQBAK backup src && $SEQBAK restore latest -t out && $SEQBAK check && $SEQBAK prune");
    descend(
        "out/src",
        &(|folder, depth| {
            assert_eq!(
                std::io::read_to_string(open(folder, OFlags::RDONLY)).unwrap(),
                depth.to_string()
            )
        }),
    );
    assert_eq!(world.sh("ulimit -n 32; $SEQBAK diff latest --live").out(), "");

    world.sh(
        "ulimit -n 32; $SEQBAK backup src -e a-folder && $SEQBAK restore latest -t out --delete",
    );
    assert_eq!(world.manifest("out/src").len(), 2);
}

#[test]
fn a_tree_beyond_the_depth_limit_is_cut_off_and_reported() {
    let world = World::new();
    world.write("src/file", "content");
    let mut folder = rustix::fs::open(world.path("src"), OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..seqbak::internal::MAX_DEPTH + 5 {
        rustix::fs::mkdirat(&folder, "d", Mode::RWXU).unwrap();
        folder = rustix::fs::openat(&folder, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    world.run("backup src").exits(3).says("limit of 16384 folders");
    assert_eq!(number(&world.json("restore latest -t out -i file")["files_restored"]), 1);
}

#[test]
fn a_terabyte_of_holes_is_not_read() {
    let world = World::new();
    let file = File::create(world.write("src/image", "")).unwrap();
    let size = 1u64 << 40;
    if !requires(file.set_len(size).is_ok(), "large sparse files in the temporary folder") {
        return;
    }
    let spots = [0, 5 << 30, size / 2 + 17];
    for &at in spots.iter() {
        file.write_all_at(&noise(at, 100 * KIB), at).unwrap();
    }
    let summary = world.json("backup src");
    assert!(
        number(&summary["bytes_read"]) < 8 * MIB as u64 && number(&summary["total_bytes"]) == size,
        "{summary}"
    );
    world.ok("restore latest -t out --verify");
    let restored = File::open(world.path("out/src/image")).unwrap();
    assert!(
        restored.metadata().unwrap().len() == size
            && restored.metadata().unwrap().blocks() < 16_384
    );
    for at in spots {
        let mut data = vec![1; 200 * KIB];
        restored.read_exact_at(&mut data, at).unwrap();
        assert_eq!(data, [noise(at, 100 * KIB), vec![0; 100 * KIB]].concat());
    }
    File::options()
        .write(true)
        .open(world.path("out/src/image"))
        .unwrap()
        .write_all_at(b"stray", 9 << 30)
        .unwrap();
    assert_eq!(
        number(&world.json("restore latest -t out --overwrite if-changed")["files_restored"]),
        1
    );
    assert!(world.ok("dump latest src").stdout.len() < 8 * MIB);
}

#[test]
fn one_name_of_a_hard_link_gets_the_content() {
    let world = World::new();
    world.write("src/a", noise(1, 100 * KIB));
    world.sh("ln src/a src/b && ln src/a src/c");
    assert_eq!(number(&world.json("backup src")["bytes_read"]), 100 * KIB as u64);
    world.ok("restore latest -t one -i c");
    assert_eq!(world.read("one/src/c"), noise(1, 100 * KIB));
    world.ok("restore latest -t two -e a");
    assert_eq!(world.path("two/src/b").metadata().unwrap().nlink(), 2);
}

#[test]
fn an_ordinary_user_restores_read_only_folders_twice() {
    let mut world = World::new();
    world.write("src/locked/inner/file", "content");
    let has_xattr =
        set_xattr(&world.path("src/locked/inner/file"), "user.note", b"on a read-only file");
    world.become_ordinary(&[]);
    world.sh(
        "chmod 400 src/locked/inner/file; chmod 500 src/locked/inner; chmod 555 src/locked src",
    );
    world.ok("backup src");
    for flags in ["", "", "--overwrite if-changed --delete"] {
        assert_eq!(world.ok(&format!("restore latest -t out {flags}")).err, "");
        world.ok(&format!("restore latest:src -t inside {flags}"));
        assert_same(&world.manifest("out/src"), &world.manifest("src"));
        assert_same(&world.manifest("inside"), &world.manifest("src"));
    }
    let file = world.path("out/src/locked/inner/file");
    world.chmod("out/src/locked/inner/file", 0o600);
    assert_eq!(set_xattr(&file, "user.note", b"edited"), has_xattr);
    world.chmod("out/src/locked/inner/file", 0o400);
    assert_eq!(world.ok("restore latest -t out --overwrite if-changed").err, "");
    assert_same(&world.manifest("out/src"), &world.manifest("src"));
}

#[test]
fn what_an_ordinary_user_cannot_set_is_summed_up_once() {
    let mut world = World::new();
    if !requires_root() || !menagerie(&world) {
        return;
    }
    for n in 0..200 {
        world.write(format!("src/many/{n}"), "x");
    }
    world.chmod("src/many", 0o555);
    world.ok("backup src");
    world.become_ordinary(&["src"]);
    let ran = world.ok("restore latest -t out").says("owner").says("capabilities").says("device");
    assert!(ran.err.lines().count() <= 5, "{}", ran.err);
    assert_eq!(world.path("out/src/tool").metadata().unwrap().mode() & 0o7777, 0o755);
    assert_eq!(world.read("out/src/acl/file"), b"acl/file");
    for _ in 0..2 {
        world.ok("restore latest:src/many -t read-only");
    }
}

#[test]
fn what_the_target_cannot_hold_is_summed_up_once() {
    let world = World::new();
    let Some(_mount) = Mount::new(&world, "out", "ramfs", "") else { return };
    assert!((0..50).all(|n| set_xattr(
        &world.write(format!("src/{n}"), "x"),
        "user.note",
        b"value"
    )));
    world.ok("backup src");
    assert_eq!(world.ok("restore latest -t out").says("50 paths").err.lines().count(), 1);
}

#[test]
fn runs_of_one_byte_are_told_apart_by_their_byte_their_length_and_any_stray_byte() {
    let world = World::new();
    let mut with_strays = vec![0xFF; MIB];
    for at in [100 * KIB, 256 * KIB - 1, 512 * KIB] {
        with_strays[at] = 0xFE;
    }
    world.write("src/image", [vec![0; MIB], vec![0xFF; MIB], with_strays, vec![0xFF; 77]].concat());
    for (name, byte, len) in [("a", 1, 100), ("b", 1, 101), ("c", 2, 101)] {
        world.write(format!("src/{name}"), vec![byte; len]);
    }
    world.ok("backup src --threads 1");
    world.assert_restores("latest", &world.manifest("src"));
    world.ok("check --read-data");
}
