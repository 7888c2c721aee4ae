//! A seeded stand-in for the fuzzers in `fuzz/`, on mutations of real records.

use std::sync::Arc;

use seqbak::internal::*;

use crate::parsers::{self, Parser};
use crate::support::{World, edited, gzip, noise, pg_dump, prose, zip_member};

const RESTIC_TREE: &str = r#"{"nodes":[
{"name":"a\\xe9\\u00a0","type":"file","mode":8389101,"mtime":"2020-01-02T03:04:05.6-03:30","links":2,
"extended_attributes":[{"name":"user.a","value":"AQI="}],"content":null},
{"name":"b","type":"symlink","ctime":"9999-12-31T23:59:59Z","linktarget_raw":"/w==","device":1}]}"#;

/// The requests of a client that uploads a snapshot and a lease, reads, lists and removes.
fn sftp_session() -> Vec<u8> {
    let string = |text: &[u8]| [&(text.len() as u32).to_be_bytes(), text].concat();
    let request =
        |kind: u8, fields: &[&[u8]]| string(&[&[kind, 0, 0, 0, 3], &fields.concat()[..]].concat());
    let handle = |number: u64| string(&number.to_be_bytes());
    let snapshot = |content: &[u8]| {
        string(FileKind::Snapshot.path(&hex::encode(content_name(content))).as_bytes())
    };
    let temporary = string(b"./snapshots/a.tmp-1");
    let lease = string(b"locks/shared_1_0a-0b-1-1_00");
    let to_write = [0, 0, 0, 0x1a, 0, 0, 0, 0];
    let to_read = [0, 0, 0, 1, 0, 0, 0, 0];
    let requests = [
        request(1, &[]),
        request(14, &[&string(b"packs/ab")]),
        request(3, &[&temporary, &to_write]),
        request(6, &[&handle(1), &[0; 8], &string(b"new")]),
        request(200, &[&string(b"fsync@openssh.com"), &handle(1)]),
        request(4, &[&handle(1)]),
        request(18, &[&temporary, &snapshot(b"new")]),
        request(3, &[&lease, &to_write]),
        request(4, &[&handle(2)]),
        request(3, &[&snapshot(b"old"), &to_read]),
        request(5, &[&handle(3), &[0; 8], &[0, 0, 1, 0]]),
        request(11, &[&string(b"locks/..")]),
        request(12, &[&handle(4)]),
        request(13, &[&lease]),
        request(13, &[&snapshot(b"old")]),
        request(17, &[&string(b"../outside")]),
    ];
    requests.concat()
}

/// One file with each container, and the recipe of a segment in the middle of a stream.
fn compressed_samples() -> [(&'static str, Parser, Vec<u8>); 2] {
    let text = prose(1, 1100);
    let stream = gzip(&text, "-6");
    let file = [
        &gzip(&noise(1, 40), "-1")[..],
        &stream,
        &zip_member(&gzip(b"abcabcabc", "-9")),
        &pg_dump(&[gzip(&text[..200], "-1")], 30),
    ];
    let mut splitter = Splitter::with_segment_len(&stream[..], 700);
    splitter.next_draft().unwrap();
    let segment = splitter.next_draft().unwrap().unwrap().finish();
    let recipe = record::encode(&segment.recipe.unwrap()).unwrap();
    let recipe = [&(recipe.len() as u16).to_le_bytes()[..], &recipe, &segment.plain].concat();
    [("unpack", parsers::unpack, file.concat()), ("recipe", parsers::recipe, recipe)]
}

/// Real input for each parser. `SEQBAK_FUZZ_CORPUS` names a folder to save it in, for the fuzzers.
fn samples() -> Vec<(&'static str, Parser, Vec<u8>)> {
    let world = World::encrypted();
    world.write("src/file", prose(1, 12_000));
    world.sh("ln -s file src/link; ln src/file src/twin; mkfifo src/fifo");
    world.ok("init --min-size 256 --max-size 512");
    world.run("backup src absent --tag a").exits(3);
    world.write("src/file", edited(&prose(1, 12_000), 1, 8));
    world.ok("backup src");
    let opener = RepositoryOpener {
        store: Arc::new(LocalStore::new(world.path("repo"))),
        name: String::new(),
        cache_root: None,
        context: Context::default(),
    };
    let repository = opener
        .find()
        .unwrap()
        .open(Some(&seqbak::internal::Credential::password(crate::support::PASSWORD.as_bytes())))
        .unwrap();

    let config = world.read("repo/config");
    let snapshot = History::load(&repository).unwrap().snapshots.remove(0).record;
    let mut samples: Vec<(&str, Parser, Vec<u8>)> = vec![
        ("config", parsers::config, config[..config.len() - 32].to_vec()),
        ("key", parsers::key, world.read(&world.files("repo/keys")[0])),
        ("snapshot", parsers::snapshot, record::encode(&snapshot).unwrap()),
        ("serve", parsers::session, sftp_session()),
        ("restic_tree", parsers::restic_tree, RESTIC_TREE.into()),
    ];
    world.sh("truncate -s 1M sparse; ln -s $(printf %0150d 7) long");
    for flags in ["--format=gnu", "--format=pax --acls", "--format=pax --sparse-version=0.1"] {
        let archive = world.sh(&format!("tar -S -b 1 {flags} -c sparse long")).stdout;
        assert_eq!(tar_entries(&archive).unwrap().len(), 2);
        samples.push(("tar", parsers::tar, archive));
    }
    assert_eq!(restic_entries(RESTIC_TREE.as_bytes()).unwrap().len(), 2);
    let parity = Parity::parse("2%").unwrap().unwrap();
    let parity_file = parity.encode(PackId(content_name(b"pack")), b"pack").unwrap();
    // Its header and first checksums, since each try at mending takes a while.
    samples.push(("parity", parsers::parity, parity_file[..60].to_vec()));
    for pack in repository.packs().unwrap() {
        let mut table = Vec::new();
        repository.read_header(pack.id, pack.size).unwrap().table.encode_into(&mut table).unwrap();
        samples.push(("pack_table", parsers::pack_table, table));
        let frame = repository.frame(FrameKey { pack: pack.id, ordinal: 0 }).unwrap().unwrap();
        let mut stored = repository.fetch(&FrameRange::of(frame.clone())).unwrap();
        let mut decoder = FrameDecoder::new().unwrap();
        let mut open = repository.open_frame(&frame, &mut stored, &mut decoder).unwrap();
        samples.push(("frame", parsers::frame, open.encoded.to_vec()));
        for at in 0..frame.contents.chunks.len() {
            let piece = open.verified(at, 1).unwrap().to_vec();
            match pack.kind {
                PackKind::Tree => samples.push(("tree", parsers::tree, piece)),
                PackKind::Delta => samples.push(("delta", parsers::delta, piece)),
                PackKind::Data => {}
            }
        }
    }
    assert!(samples.iter().any(|(name, ..)| *name == "delta"));
    samples.extend(compressed_samples());
    if let Some(corpus) = std::env::var_os("SEQBAK_FUZZ_CORPUS") {
        for (n, (name, _, bytes)) in samples.iter().enumerate() {
            world.write(std::path::Path::new(&corpus).join(format!("{name}/sample-{n}")), bytes);
        }
    }
    samples
}

#[test]
fn no_mutation_makes_a_parser_panic() {
    let mut random = SplitMix(crate::seed());
    for (name, parser, sample) in samples() {
        for len in 0..=sample.len() {
            parser(&sample[..len]);
        }
        let count = if crate::is_long() { 500_000 } else { 10_000 };
        let is_slow = ["unpack", "recipe"].contains(&name);
        for _ in 0..if is_slow { count / 10 } else { count } {
            let mut bytes = sample.clone();
            for _ in 0..=random.below(3) {
                let at = random.below(bytes.len());
                match random.below(4) {
                    0 => bytes[at] ^= 1 << random.below(8),
                    1 => bytes[at] = random.next_u64() as u8,
                    // The largest numbers that the encoding has.
                    2 => {
                        drop(bytes.splice(
                            at..=at,
                            [0xFD, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF],
                        ))
                    }
                    _ => drop(bytes.splice(at..=at, [0xFC, 0xFF, 0xFF, 0xFF, 0xFF])),
                }
            }
            parser(&bytes);
        }
    }
}

#[test]
fn no_typed_text_makes_a_parser_panic() {
    const PIECES: [&str; 20] = [
        "0",
        "9",
        "99999999999999999999",
        ".",
        " ",
        "K",
        "i",
        "B",
        "m",
        "w",
        "%",
        "/",
        "é",
        "İ",
        "\r",
        "\u{feff}",
        "*",
        "[",
        "\\",
        "!",
    ];
    let mut random = SplitMix(crate::seed());
    let mut accepted = 0;
    for _ in 0..20_000 {
        let text: String =
            (0..random.below(6)).map(|_| PIECES[random.below(PIECES.len())]).collect();
        let results = [
            parse_size(&text).is_ok(),
            parse_duration(&text).is_ok(),
            parse_calendar_span(&text).is_ok(),
            Subset::parse(&text).is_ok(),
        ];
        accepted += results.iter().filter(|&&ok| ok).count();
        let _ = Patterns::new(&[Pattern::new(&*text, false)])
            .map(|patterns| patterns.find(b"/a/\xff", true));
        assert!(decode_text(text.as_bytes()).is_ok_and(|decoded| !decoded.ends_with(b"\r")));
    }
    assert!(accepted > 100);
}
