//! Formats 1, 2 and 3 are frozen. If a test here fails, change the code and not the test.

use std::os::unix::fs::MetadataExt;

use seqbak::internal::*;

use crate::support::forger::Forger;
use crate::support::*;

/// `fixtures/repositories` were written once, from the tree that these checks describe.
#[test]
fn the_fixture_repositories_open_whole() {
    for (name, world) in [
        ("v1-plain", World::new()),
        ("v1-encrypted", World::new().with("SEQBAK_PASSWORD", "fixture")),
        ("v2-plain", World::new()),
        ("v2-encrypted", World::new().with("SEQBAK_PASSWORD", "fixture")),
        ("v3-plain", World::new()),
        ("v3-encrypted", World::new().with("SEQBAK_PASSWORD", "fixture")),
    ] {
        world.sh(&format!(
            "cp -R '{}/fixtures/repositories/{name}' repo",
            env!("CARGO_MANIFEST_DIR")
        ));
        world.ok("check --read-data");
        let snapshots = world.json("snapshots");
        assert_eq!(
            (&snapshots[0]["time"], &snapshots[0]["hostname"], &snapshots[1]["tags"][0]),
            (&"2026-01-01T00:00:00Z".into(), &"fixture".into(), &"second".into())
        );

        world.ok("restore latest -t out");
        let counting: String = (1..=40_000).map(|n| format!("{n}\n")).collect();
        assert_eq!(world.read("out/data/counting"), format!("{counting}appended\n").as_bytes());
        assert_eq!(world.ok(&format!("dump {} data/counting", snapshots[0]["id"])).out(), counting);
        assert_eq!(
            world.read("out/data/sparse"),
            [&[0; MIB][..], b"island", &[0; MIB - 6]].concat()
        );
        for n in 1..=150 {
            assert_eq!(world.read(format!("out/data/many/{n}")), n.to_string().as_bytes());
        }
        assert_eq!(world.read(as_path(b"out/data/caf\xe9")), b"latin-1");
        assert_eq!(world.path("out/data/link").read_link().unwrap().to_str(), Some("counting"));
        let status = |name: &str| world.path("out/data").join(name).symlink_metadata().unwrap();
        assert_eq!(
            (status("twin").ino(), status("twin").mode(), status("fifo").mode()),
            (status("counting").ino(), 0o100640, 0o010600)
        );
        assert_eq!(
            (status("twin").mtime(), status("twin").mtime_nsec()),
            (1_000_000_000, 123_456_789)
        );
        let listed = &world.json("ls latest /data/null")[0];
        assert_eq!((&listed["type"], number(&listed["uid"])), (&"chardev".into(), 1234));
        assert!(world.ok("dump latest data").out().contains("SCHILY.xattr.user.note=kept"));

        if name.starts_with("v3") {
            assert_eq!(
                world.sh("cd out/data/packed; sha256sum -c ../packed.sha256").lines().len(),
                5
            );
            let stats = world.json("stats");
            assert!(
                number(&stats["unpacked_bytes"]) > number(&stats["total_bytes"]) + 4 * MIB as u64
            );
        }

        // Today's chunker and hashes still find what is there.
        assert_eq!(number(&world.json("backup out/data/counting")["bytes_new"]), 0);
        world.ok("forget -l 1 --prune --max-unused 0");
        world.ok("check --read-data");
    }
}

#[test]
fn the_fixture_of_format_2_has_deltas_parity_a_key_file_and_owners() {
    let fixture = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures/repositories/v2-encrypted");
    let world = World::new().with("SEQBAK_KEY_FILE", &format!("{fixture}.key"));
    world.sh(&format!("cp -R '{fixture}' repo"));
    let stats = world.json("stats");
    assert!(number(&stats["bytes_after_deltas"]) < number(&stats["unique_bytes"]));
    world.ok("restore latest -t out --ownership-by-name");

    let packs = world.packs();
    let intact: Vec<Vec<u8>> = packs.iter().map(|pack| world.read(pack)).collect();
    packs.iter().for_each(|pack| flip(pack, 50));
    world.remove("repo/snapshots");
    world.ok("repair").says(&format!("mended {} files", packs.len() + 2));
    assert!(packs.iter().map(|pack| world.read(pack)).eq(intact));
}

#[test]
fn the_fixture_of_format_3_has_a_label_a_checkpoint_and_a_forgotten_snapshot() {
    let fixtures = concat!(env!("CARGO_MANIFEST_DIR"), "/fixtures");
    let world = World::new().with("SEQBAK_PASSWORD", "fixture");
    world.sh(&format!("cp -R '{fixtures}/repositories/v3-encrypted' repo"));
    assert_eq!(world.json("key list")[0]["label"], "fixture");
    let dumps = world.sh(&format!("cat '{fixtures}'/dumps/*.sql")).stdout;
    assert!(world.ok("dump latest data/packed/dumps.gz --unpacked").stdout == dumps);

    let checkpoint = world.checkpoint_ids().remove(0);
    assert_eq!(world.ok(&format!("dump {checkpoint} stopped/1")).out(), "1");
    world.ok("undo-forget");
    assert_eq!(world.ok("dump latest many/7 --path /many").out(), "7");
}

#[test]
fn an_unpacked_file_has_the_bytes_that_the_format_page_gives() {
    let file = "1f8b0800000000000003 4b4c4a4e04232e00 8db3fd21 0a000000".replace(' ', "");
    let file = hex::decode(file).unwrap();
    let segment = Splitter::new(&file[..]).next_draft().unwrap().unwrap().finish();
    assert_eq!(segment.plain, b"abcabcabc\n");
    let recipe = record::encode(&segment.recipe.unwrap()).unwrap();
    let expected = "01 00 01 01 0a 06 0000 00 01 030103 06 00 020100 00 \
                    02 00 0a1f8b0800000000000003 08 088db3fd210a000000";
    assert_eq!(hex::encode(&recipe), expected.replace(' ', ""));
    assert_eq!(follow_recipe(&recipe, &segment.plain, file.len()).unwrap(), file);

    let recipe = Some(ChunkEntry { id: ChunkId([2; 32]), len: 40 });
    let segment = Segment { size: 26, hash: [1; 32], plain_start: 300, plain_len: 10, recipe };
    let expected = format!("03 02 01 1a {} fb2c01 0a 01 {} 28", "01".repeat(32), "02".repeat(32));
    assert_eq!(
        hex::encode(Node::Segments(vec![segment]).encode().unwrap()),
        expected.replace(' ', "")
    );
}

fn entry(name: &[u8]) -> Entry {
    let extents =
        vec![Extent { id: Some(ChunkId([0xAA; 32])), len: 300 }, Extent { id: None, len: 1 << 32 }];
    let time = Time { seconds: -2, nanoseconds: 70_000 };
    Entry {
        uid: 1000,
        gid: 5,
        ..Entry::synthetic(name.into(), 0o644, time, Body::File(Content { level: 0, extents }))
    }
}

#[test]
fn records_have_the_bytes_that_the_format_page_gives() {
    let page = Node::Page(vec![entry(b"a")]).encode().unwrap();
    let expected = format!(
        "01 00 01 0161 fba401 fbe803 05 03fc70110100 0000 00 00 00 00 00 00 02 01{} fb2c01 00 fd0000000001000000 00",
        "aa".repeat(32)
    );
    assert_eq!(hex::encode(page), expected.replace(' ', ""));
    let encoded = |kind, bases: &[ChunkId]| {
        let mut contents = FrameContents::default();
        contents.push(ChunkEntry { id: ChunkId([1; 32]), len: 251 }, 20, bases);
        let mut bytes = Vec::new();
        let frames = vec![FrameEntry { stored_len: 250, contents }];
        Table { kind, frames }.encode_into(&mut bytes).unwrap();
        hex::encode(bytes)
    };
    assert_eq!(encoded(PackKind::Tree, &[]), format!("010101fa01{}fbfb00", "01".repeat(32)));
    assert_eq!(
        encoded(PackKind::Delta, &[ChunkId([2; 32])]),
        format!("020201fa01{}fbfb000114000101{}", "01".repeat(32), "02".repeat(32))
    );
    let mut frame = Vec::new();
    FrameEncoder::new(Compression::Off).unwrap().encode(vec![1, 2], b"abc", &mut frame).unwrap();
    assert_eq!(frame, b"\x01\x00\x02\x01\x02abc");
}

#[test]
fn unsafe_names_are_refused_on_writing_and_on_reading() {
    let names: [&[&[u8]]; 8] = [
        &[b""],
        &[b"."],
        &[b".."],
        &[b"../up"],
        &[b"a\0b"],
        &[b"a", b"a"],
        &[b"b", b"a"],
        &[&[b'n'; 4097]],
    ];
    for names in names {
        let page = Node::Page(names.iter().map(|name| entry(name)).collect());
        assert!(
            page.encode().is_err() && Node::decode(&record::encode(&page).unwrap()).is_err(),
            "{names:?}"
        );
    }
}

/// Makes the latest snapshot one whose root has these pages, written without any check.
fn forge(world: &World, pages: &[Vec<u8>]) {
    let opener = RepositoryOpener {
        store: std::sync::Arc::new(LocalStore::new(world.path("repo"))),
        name: String::new(),
        cache_root: None,
        context: Context::default(),
    };
    let repository = opener.find().unwrap().open(None).unwrap();
    let mut snapshot = History::load(&repository).unwrap().snapshots.pop().unwrap().record;
    let (extents, _) = repository
        .write(WriteOptions::default(), |writer| {
            let store = |page: &Vec<u8>| {
                let id = repository.chunk_id(ChunkKind::Tree, page);
                writer
                    .add(ChunkKind::Tree, id, page)
                    .map(|()| Extent { id: Some(id), len: page.len() as u64 })
            };
            pages.iter().map(store).collect()
        })
        .unwrap();
    snapshot.root.body = Body::Folder(Content { level: 0, extents });
    snapshot.time = Time::now();
    Forger::new(world, 0).snapshot(&snapshot);
}

#[test]
fn a_forged_tree_cannot_lead_a_restore_out_of_its_target() {
    let world = World::new();
    world.write("src/file", "content");
    world.sh("mkdir outside");
    world.ok("backup src");
    let named = |name: &[u8], body: Body| Entry { body, ..entry(name) };
    let page = |entries: Vec<Entry>| record::encode(&Node::Page(entries)).unwrap();
    let link = named(b"a", Body::Symlink("../outside".into()));
    let folder = named(b"a", Body::Folder(Content::default()));
    for (pages, cause) in [
        (vec![page(vec![named(b"../outside/evil", Body::Fifo)])], "not a valid file name"),
        (vec![page(vec![link.clone(), folder.clone()])], "repeated"),
        (vec![page(vec![link]), page(vec![folder])], "repeated"),
    ] {
        forge(&world, &pages);
        let before = world.manifest("outside");
        world.run("restore latest -t out").exits(1).says(cause);
        world.run("dump latest /").exits(1).says(cause);
        world.run("check").exits(1).says(cause);
        assert_same(&world.manifest("outside"), &before);
    }
}

#[test]
fn later_versions_features_are_skipped_or_refused_by_name() {
    let world = World::new();
    world.write("src/file", "content");
    world.ok("backup src");
    let page = |required| {
        let extensions =
            vec![record::Extension { name: "colour".into(), required, value: "blue".into() }];
        record::encode(&Node::Page(vec![Entry { extensions, body: Body::Fifo, ..entry(b"a") }]))
            .unwrap()
    };
    forge(&world, &[page(false)]);
    assert_eq!(world.ok("ls latest").lines(), ["/a"]);
    forge(&world, &[page(true)]);
    world.run("ls latest").exits(1).says("\"colour\"").says("upgrade");
    forge(&world, &[vec![2, 0, 0]]);
    world.run("restore latest -t out").exits(1).says("version 2");
    world.run("prune").exits(1).says("upgrade");
    assert!(
        FrameDecoder::new()
            .unwrap()
            .decode(b"\x01\x07\x00")
            .is_err_and(|error| error.to_string().contains("codec 7"))
    );
}

/// The values come from another implementation of the format page.
#[test]
fn chunk_ids_are_as_specified() {
    for (master, hash, expected) in [
        (None, HashKind::Blake3, ["6437b3ac38465133", "1133e48074cfb928"]),
        (None, HashKind::Sha256, ["ba7816bf8f01cfea", "ec5574b0d9f541b5"]),
        (Some([7; 32]), HashKind::Blake3, ["2c45785c40452444", "8fab7cf7bfa55824"]),
        (Some([7; 32]), HashKind::Sha256, ["47c6c62ca749f975", "de3fe321c5ae1b2a"]),
    ] {
        let keys = Keys::new(master.map(Into::into), hash);
        assert_eq!(
            ChunkKind::ALL.map(|kind| hex::encode(&keys.chunk_id(kind, b"abc").0[..8])),
            expected
        );
    }
}
