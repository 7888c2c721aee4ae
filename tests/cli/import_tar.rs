//! `import --from-tar`, on archives of GNU tar, bsdtar, borg and our own `dump`.

use std::os::unix::fs::MetadataExt;

use crate::support::*;

fn with_repository() -> World {
    let world = World::new();
    world.ok("init --no-encryption");
    world
}

fn with_tree() -> World {
    let world = with_repository();
    world.write("src/large", noise(1, 3 * MIB));
    world.write(format!("src/{}/{}", "d".repeat(90), "f".repeat(120)), "long");
    world.sh(
        r#"cd src; mkdir empty; chmod 1777 empty; : >nothing; mkfifo fifo; ln large twin
        echo x >"$(printf 'caf\351\nnew line')"; ln -s "$(printf %0150d 7)" link
        for n in $(seq 30); do echo $n | dd of=sparse bs=64K seek=$((2 * n)) conv=notrunc status=none; done
        truncate -s 40M sparse; touch -d '1960-02-03 04:05:06.25' nothing"#,
    );
    if is_root() && requires_program("setfattr") && requires_program("setfacl") {
        world.sh("cd src; mknod char c 300 70000; chown 3000000:5678 nothing
             setfattr -n 'user.a=%b' -v 0x000aff large; setfacl -m u:10:rx,g:root:r nothing
             setfacl -dm u:4242:rx empty");
    }
    world
}

#[test]
fn each_format_gives_what_its_own_tar_would_unpack() {
    let world = with_tree();
    if !requires_program("bsdtar") {
        return;
    }
    let unpack = "tar -xp --numeric-owner --acls --xattrs --xattrs-include='*' -f";
    // bsdtar itself does not give back a time before 1970, or `=` in an attribute's name.
    let bsdtar = "touch src/nothing; setfattr -x 'user.a=%b' src/large; setfattr -n user.b -v 1 src/large
                  LC_ALL=C.UTF-8 bsdtar --format=pax --options xattrheader=LIBARCHIVE -cf a.tar src 2>/dev/null; true";
    for (pack, unpack) in [
        ("tar --format=gnu -S --label=L -cf a.tar src", unpack),
        ("tar --format=gnu -g listing -cf a.tar src", unpack),
        ("tar --format=pax -S --acls --xattrs -cf a.tar src", unpack),
        ("tar --format=pax -S --sparse-version=0.0 -cf a.tar src", unpack),
        ("tar --format=pax -S --sparse-version=0.1 -cf a.tar src", unpack),
        (bsdtar, "bsdtar -xpf"),
    ] {
        world.sh(pack);
        world.ok("import --from-tar a.tar");
        world.sh(&format!(
            "rm -rf unpacked; mkdir unpacked; cd unpacked; {unpack} ../a.tar 2>/dev/null; true"
        ));
        let expected = world.manifest("unpacked/src");
        assert_eq!(expected.len(), world.manifest("src").len(), "{pack}");
        println!("{pack}");
        world.assert_restores("latest", &expected);
        let is_sparse = world.path("restored/src/sparse").metadata().unwrap().blocks() < 8192;
        assert_eq!(is_sparse, !pack.contains("listing"));
    }
    world.ok("check --read-data");
}

#[test]
fn a_dump_comes_back_exactly() {
    let world = with_tree();
    world.ok("backup src");
    let json = world
        .sh("$SEQBAK dump latest | $SEQBAK --json import --from-tar - --host h --tag a,b")
        .json();
    world.assert_restores(json["imported"][0]["id"].as_str().unwrap(), &world.manifest("src"));
    let snapshots = world.json("snapshots");
    for field in ["files", "total_bytes"] {
        assert_eq!(snapshots[0][field], snapshots[1][field]);
    }
    assert_eq!((&snapshots[1]["hostname"], &snapshots[1]["tags"][1]), (&"h".into(), &"b".into()));
}

#[test]
fn an_archive_of_borg_keeps_its_paths_and_loses_what_the_guide_says() {
    let world = with_tree().with("BORG_UNKNOWN_UNENCRYPTED_REPO_ACCESS_IS_OK", "yes");
    if !requires_program("borg") {
        return;
    }
    world.sh("borg init -e none borg && borg create borg::a \"$PWD/src\"");
    world.sh("borg export-tar borg::a - | $SEQBAK import --from-tar - --time 2020-01-01T00:00:00Z");
    let source = world.path("src").display().to_string();
    let snapshot = &world.json("snapshots")[0];
    assert_eq!(
        (&snapshot["paths"][0], &snapshot["time"]),
        (&source[..].into(), &"2020-01-01T00:00:00Z".into())
    );
    world.ok(&format!("restore latest:{source} -t out"));
    world.sh("diff -r --no-dereference -x fifo -x char src out");
    assert!(
        xattrs(&world.path("out/large")).is_empty() && xattrs(&world.path("out/empty")).is_empty()
    );
    assert_eq!(world.path("out/large").metadata().unwrap().mtime_nsec(), 0);
    world.backup(&source);
    assert_eq!(world.json("snapshots latest")[0]["parent"], snapshot["id"]);
}

#[test]
fn members_come_in_any_order_and_the_last_of_a_name_counts() {
    let world = with_repository();
    world.sh("mkdir -p a/b c; echo one >a/b/file; ln a/b/file c/link; echo z >c/z; chmod 700 a/b
              tar -cf first.tar --no-recursion c/z a/b/file c/link a/b
              rm a/b/file; echo two >a/b/file; tar -cf second.tar ./a/b/file
              cat first.tar second.tar >both.tar");
    // Members that have been overwritten with zeros would look just the same.
    world.run("import --from-tar both.tar --as-path /old").exits(3).says("goes on at byte 10240");
    world.ok("restore latest -t out");
    assert_eq!(
        world.sh("cd out/old; cat a/b/file c/link; stat -c %a a/b").lines(),
        ["two", "one", "700"]
    );
    assert_eq!(
        world.json("snapshots")[0]["paths"],
        serde_json::json!(["/old/a/b", "/old/c/link", "/old/c/z"])
    );

    // It must not join the snapshots of `/` in a retention policy.
    world.sh("tar -cf dot.tar -C a .");
    world.ok("import --from-tar dot.tar");
    assert_eq!(world.json("snapshots latest")[0]["paths"][0], "/dot.tar");
}

#[test]
fn later_archives_are_stored_as_deltas() {
    let world = with_repository();
    let content = noise(1, 2 * MIB);
    for (content, most) in [(content.clone(), 3 * MIB), (edited_all_over(&content, 2), 100 * KIB)] {
        world.write("src/file", &content);
        world.sh("tar -cf a.tar src");
        assert!(number(&world.json("import --from-tar a.tar")["bytes_stored"]) < most as u64);
        assert_eq!(world.ok("dump latest src/file").stdout, content);
    }
}

#[test]
fn compressed_files_are_recognized() {
    let world = with_repository();
    world.write("BZh", prose(1, 100 * KIB));
    world.sh("tar -cf plain BZh");
    world.ok("import --from-tar plain");
    world.write("a.lz", "LZIP");
    let without_programs = world.shell("PATH=/nowhere $SEQBAK import --from-tar a.lz");
    without_programs.exits(1).says("is compressed: cannot run lzip");
    if requires_program("bsdtar") {
        world.sh("bsdtar -cZf old.tar.Z BZh; bsdtar --lzma -cf old.tar.lzma BZh");
        world.ok("import --from-tar old.tar.Z").says("imported 1 file (100.0 KiB)");
        world.ok("import --from-tar old.tar.lzma").says("imported 1 file (100.0 KiB)");
    }
    for program in ["gzip", "xz", "zstd", "bzip2"].into_iter().filter(|name| requires_program(name))
    {
        world.sh(&format!(
            "{program} <plain >packed; ln -sf packed ./-link; head -c -3 packed >short"
        ));
        world.ok("import --from-tar=-link").says("imported 1 file (100.0 KiB)");
        world.run("import --from-tar short").exits(1).says("no snapshot was saved");
        world.shell("$SEQBAK import --from-tar - <packed").exits(1).says(&format!("{program} -dc"));
    }
}

#[test]
fn an_archive_that_is_not_whole_gives_no_snapshot() {
    let world = with_repository();
    world.write("a", noise(1, 1024));
    world.write("b", noise(2, 1024));
    world.sh("tar -cf whole a b");
    let whole = world.read("whole");
    // In a header, in data, between the members, and after the last.
    for len in [1000, 1536, 1600, 2100, 3072] {
        world.write("short", &whole[..len]);
        world.run("import --from-tar short").exits(1).says("cut short");
    }
    flip(&world.path("whole"), 1540);
    world.run("import --from-tar whole").exits(1).says("damaged header at byte 1536");
    world.run("import --from-tar a").exits(1).says("not a tar archive");
    world.run("import --from-tar /dev/null").exits(1).says("empty");
    world.write("zeros", [0; 10240]);
    world.run("import --from-tar zeros").exits(1).says("no members");
    world.run("import --from-tar absent").exits(1).says("cannot read the archive absent");
    assert!(world.snapshot_ids().is_empty());
}

#[test]
fn members_without_a_place_are_named_and_the_rest_is_imported() {
    let world = with_repository();
    world.sh(
        "mkdir in; cd in; echo 1 >good; echo 2 >../up; ln -s /etc link; mkdir real; echo 3 >real/x
              echo 4 >first; ln first orphan
              tar -Pcf ../a.tar good ../up link real/x first orphan --transform s/real/link/
              tar -Pf ../a.tar --delete first; echo trailing >>../a.tar",
    );
    let ran =
        world.run("import --from-tar a.tar").exits(3).says("/../up: ").says("which is no folder");
    ran.says("/orphan: it is a hard link").says("other data follows").says("lacks 4 paths");
    assert_eq!(world.ok("ls latest").lines(), ["/good", "/link"]);
}

/// A member, with whatever is wrong or unusual in its header.
fn member(name: &str, kind: u8, data: &[u8], alter: impl Fn(&mut tar::Header)) -> Vec<u8> {
    let mut header = tar::Header::new_ustar();
    header.set_path(name).unwrap();
    header.set_entry_type(tar::EntryType::new(kind));
    header.set_size(data.len() as u64);
    header.set_mtime(1);
    alter(&mut header);
    header.set_cksum();
    let mut bytes = [header.as_bytes(), data].concat();
    bytes.resize(bytes.len().next_multiple_of(512), 0);
    bytes
}

#[test]
fn the_habits_of_other_programs_lose_no_member() {
    let mut signed = member("é", b'0', b"", |_| {});
    let sum = tar::Header::from_byte_slice(&signed[..512]).cksum().unwrap() - 2 * 256;
    signed[148..156].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
    let members = [
        member("fifo", b'6', b"", |header| header.set_size(1024)),
        member("pax", b'X', b"18 path=long/name\n15 mtime=1e-05\n10 uid=-2\n", |_| {}),
        member("short", b'0', b"content", |_| {}),
        signed,
        vec![0; 1024],
    ];
    let world = with_repository();
    world.write("a.tar", members.concat());
    world.ok("import --from-tar a.tar");
    assert_eq!(world.ok("ls latest").lines(), ["/fifo", "/long", "/long/name", "/é"]);
    let file = &world.json("ls latest /long/name")[0];
    assert_eq!(
        (number(&file["uid"]), &file["mtime"]),
        (4_294_967_294, &"1970-01-01T00:00:00.00001Z".into())
    );
}

#[test]
fn an_incremental_archive_is_partial_and_pushes_no_whole_one_out() {
    for format in ["gnu", "pax"] {
        let world = with_repository();
        world.write("s/folder/unchanged", "old");
        world.write("s/edited", "1");
        settle();
        let dump = |name: &str| world.sh(&format!("tar --format={format} -g state -cf {name} s"));
        let import = |name: &str, day: &str| {
            world.run(&format!("import --from-tar {name} --time 2020-{day}T00:00:00Z"))
        };
        dump("full.tar");
        // tar misses an edit within the tick in which it ran.
        settle();
        world.sh("echo 2 >s/edited; mv s/folder s/renamed");
        dump("monday.tar");
        import("full.tar", "01-05").exits(0);
        import("monday.tar", "01-06")
            .exits(3)
            .says("/s/renamed/unchanged: the archive lists it")
            .says("lacks 1 path");
        let listed = world.json("snapshots latest")[0]["paths"][0].as_str().unwrap().to_owned();
        assert!(listed.starts_with("/partial/") && listed.ends_with("/monday.tar/s"), "{listed}");
        assert_eq!(world.ok("dump latest /s/edited").out(), "2\n");
        world.run("restore latest -t . --delete").exits(1);
        assert!(world.has("s/renamed/unchanged"));

        import("full.tar", "02-05").exits(0);
        world.ok("forget --keep-monthly 12");
        assert_eq!(world.snapshot_ids().len(), 3);
    }
}

#[test]
fn no_volume_of_a_set_passes_for_a_whole_archive() {
    for options in ["--format=gnu", "--format=pax", "--format=gnu -V set", "--format=pax -V set"] {
        let world = with_repository();
        // What is pushed out of this file, if the volumes are joined, looks like the archive's end.
        world.write("s/image", [noise(1, 22 * KIB), vec![0; 4 * KIB]].concat());
        world.write("s/last", "last");
        world.sh(&format!(
            "tar {options} -M -L 20 -c -f 1 -f 2 -f 3 s/image s/last
             tar {options} -M -L 20 -c -f a -f b s/image; cat a b >joined"
        ));
        world.run("import --from-tar 1").exits(1).says("goes on in another volume");
        world.run("import --from-tar joined").exits(1).says("joined end to end");
        assert!(world.snapshot_ids().is_empty());

        world.run("import --from-tar 2").exits(3).says("/s/image: its start is in another volume");
        assert_eq!(world.ok("ls latest").lines(), ["/s", "/s/last"], "{options}");
        // As a member of another archive, a volume is just a file.
        world.sh("tar -cf outer 2");
        world.ok("import --from-tar outer");
    }
}

/// A pax header of this type, with records whose lengths take two digits.
fn pax_header(kind: u8, records: &[&str]) -> Vec<u8> {
    let lines = records.iter().map(|record| format!("{} {record}\n", record.len() + 4));
    member("pax", kind, lines.collect::<String>().as_bytes(), |_| {})
}

#[test]
fn other_signs_of_a_part_are_heeded() {
    let folder = member("d", b'5', b"", |_| {});
    let listing = |names: &str| [pax_header(b'x', &[names]), folder.clone()].concat();
    let cases = [
        (pax_header(b'g', &["SCHILY.volhdr.dumplevel=0", "SCHILY.volhdr.volno=1"]), None),
        (pax_header(b'g', &["SCHILY.volhdr.dumplevel=1"]), Some("an incremental dump")),
        (pax_header(b'g', &["SCHILY.volhdr.volno=2"]), Some("a later volume")),
        (member("set Volume 1", b'V', b"", |_| {}), None),
        (member("set Volume 2", b'V', b"", |_| {}), Some("a later volume")),
        (member("d/touched", b'I', b"", |_| {}), Some("/d/touched: the archive has only its")),
        (listing("SCHILY.dir=\x01file\0\0"), None),
        (listing("SCHILY.dir=\x01file\0\x01old\0\0"), Some("/d/old: the archive lists it")),
    ];
    let world = with_repository();
    for (start, complaint) in cases {
        world.write("a.tar", [start, member("d/file", b'0', b"x", |_| {}), vec![0; 1024]].concat());
        let ran = world.run("import --from-tar a.tar");
        match complaint {
            Some(words) => ran.exits(3).says(words),
            None => ran.exits(0),
        };
        assert_eq!(world.ok("ls latest").lines(), ["/d", "/d/file"]);
    }
}

#[test]
fn a_member_whose_acl_is_lost_is_closed_to_all_but_its_owner() {
    let acl = "SCHILY.acl.access=user::rw-,user:no-such-user:rw-,group::---,mask::rw-,other::---";
    let file = member("key", b'0', b"", |header| header.set_mode(0o660));
    let world = with_repository();
    world.write("a.tar", [pax_header(b'x', &[acl]), file, vec![0; 1024]].concat());
    world.run("import --from-tar a.tar").exits(3).says("no-such-user");
    world.ok("restore latest -t out");
    assert_eq!(world.path("out/key").metadata().unwrap().mode() & 0o777, 0o600);
}

#[test]
fn increments_of_one_name_do_not_push_each_other_out() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.write("home/old", "old");
    for (level, code) in [0, 3, 3].into_iter().enumerate() {
        world.write(format!("home/{level}"), "new");
        settle();
        world.shell("tar -g state -cf - home | $SEQBAK import --from-tar -").exits(code);
        settle();
    }
    world.ok("forget --keep-last 1");
    assert_eq!(world.snapshot_ids().len(), 3);
}
