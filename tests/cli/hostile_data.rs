//! What a client with the key can upload to an append-only repository, and the way back from each.

use seqbak::internal::{
    Access, ChunkEntry, ChunkKind, Compression, FileKind, FrameContents, FrameEncoder, FrameEntry,
    History, PackKind, Purpose, SALT_LEN, Snapshot, Table, WriteOptions, content_name, record,
};

use crate::support::*;

/// Stores bytes under their right name, as `serve` would allow, and returns that name.
fn upload(world: &World, kind: FileKind, bytes: &[u8]) -> String {
    let name = hex::encode(content_name(bytes));
    world.write(format!("repo/{}", kind.path(&name)), bytes);
    name
}

fn with_a_backup(init: &str) -> World {
    let world = World::new();
    world.ok(&format!("init --no-encryption {init}"));
    world.write("src/file", noise(1, 200 * KIB));
    world.ok("backup src");
    world
}

fn first_snapshot(world: &World) -> Snapshot {
    History::load(&world.open()).unwrap().snapshots.remove(0).record
}

#[test]
fn repair_sets_garbage_aside_and_prune_goes_on() {
    let world = with_a_backup("--parity 2%");
    upload(&world, FileKind::Snapshot, &[1; 300]);
    upload(&world, FileKind::Pack, &noise(2, 5000));
    world.run("prune").exits(1).says("a snapshot cannot be read");
    world.run("repair").exits(1).says("moved 2 damaged files");
    world.ok("prune");
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn files_that_claim_a_later_version_are_set_aside_by_id() {
    let world = with_a_backup("--parity 2%");
    let mut snapshot = first_snapshot(&world);
    let unknown = record::Extension { name: "later".into(), required: true, value: "".into() };
    snapshot.extensions.push(unknown);
    let snapshot = upload(&world, FileKind::Snapshot, &record::encode(&snapshot).unwrap());
    let pack = upload(&world, FileKind::Pack, &pack_of_a_later_version(&world));

    world.run("prune").exits(1).says(&snapshot);
    world.run("repair").exits(1).says(&pack).says("--set-aside");
    world.run(&format!("repair --set-aside {}", &snapshot[..7])).exits(1).says("too short");
    world.run("repair --set-aside 0123456789").exits(1).says("no snapshot or pack");
    let before = world.manifest("repo");
    world.ok(&format!("repair -n --set-aside {snapshot} {pack}")).says("would move 2 files");
    assert_same(&world.manifest("repo"), &before);

    world.run(&format!("repair --set-aside {}", &snapshot[..8])).exits(1).says(&pack);
    world.ok(&format!("repair --set-aside packs/{pack}")).says("moved 1 file");
    assert_eq!(world.files("repo/damaged").len(), 2);
    world.ok("prune");
    world.assert_restores("latest", &world.manifest("src"));
}

/// A pack with nothing but a table, which begins with its version.
fn pack_of_a_later_version(world: &World) -> Vec<u8> {
    let salt = [0; SALT_LEN];
    let mut table = vec![9];
    let sealer = world.open().keys.sealer(&salt);
    let tag = sealer.seal(Purpose::Table, SALT_LEN as u64, &mut table).unwrap();
    table.extend(tag);
    let real_pack = world.read(&world.packs()[0]);
    let magic = &real_pack[real_pack.len() - 4..];
    [&salt, &table[..], &salt, &(table.len() as u32).to_le_bytes(), magic].concat()
}

/// How a forged frame holds its chunks.
#[derive(Clone, Copy, PartialEq)]
enum Forgery {
    Faithful,
    UnknownCodec,
    OneByteLonger,
}

/// Uploads a data pack with a frame for each of these contents.
fn upload_pack(world: &World, salt: u8, frames: &[(&[u8], Forgery)]) -> String {
    let repository = world.open();
    let salt = [salt; SALT_LEN];
    let sealer = repository.keys.sealer(&salt);
    let seal = |purpose, position: usize, mut bytes: Vec<u8>| {
        let tag = sealer.seal(purpose, position as u64, &mut bytes).unwrap();
        [&bytes[..], &tag].concat()
    };
    let mut pack = salt.to_vec();
    let mut table = Table { kind: PackKind::Data, frames: Vec::new() };
    for (content, forgery) in frames {
        let mut contents = FrameContents::default();
        let mut data = Vec::new();
        for chunk in repository.chunker().unwrap().chunks(content) {
            let padding = if *forgery == Forgery::OneByteLonger { &b"!"[..] } else { b"" };
            let len = (chunk.len() + padding.len()) as u32;
            contents.push(
                ChunkEntry { id: repository.keys.chunk_id(ChunkKind::Data, chunk), len },
                len,
                &[],
            );
            data.extend([chunk, padding].concat());
        }
        let lengths = contents.chunks.iter().map(|chunk| chunk.len).collect();
        let mut frame = Vec::new();
        FrameEncoder::new(Compression::Off).unwrap().encode(lengths, &data, &mut frame).unwrap();
        if *forgery == Forgery::UnknownCodec {
            frame[1] = 9;
        }
        let sealed = seal(Purpose::DataFrame, pack.len(), frame);
        table.frames.push(FrameEntry { stored_len: 4 + sealed.len() as u32, contents });
        pack.extend([&(sealed.len() as u32).to_le_bytes()[..], &sealed].concat());
    }
    let mut encoded = Vec::new();
    table.encode_into(&mut encoded).unwrap();
    let sealed = seal(Purpose::Table, pack.len(), encoded);
    pack.extend([&sealed[..], &salt, &(sealed.len() as u32).to_le_bytes(), b"SQBP"].concat());
    upload(world, FileKind::Pack, &pack)
}

#[test]
fn false_second_copies_keep_no_reader_from_the_good_one() {
    for forgery in [Forgery::UnknownCodec, Forgery::OneByteLonger] {
        let world = with_a_backup("");
        // Enough that one of them comes before the good one.
        let packs: Vec<String> = (0..20)
            .map(|salt| upload_pack(&world, salt, &[(&noise(1, 200 * KIB), forgery)]))
            .collect();
        upload(&world, FileKind::Pack, &pack_of_a_later_version(&world));
        world.remove("cache");
        world.assert_restores("latest", &world.manifest("src"));
        world.ok("init --no-encryption -r second");
        world.ok("copy --from-repo repo -r second");
        assert!(!world.run("check").exits(1).out().contains("src/file"));
        world.run("prune").exits(1).says("upgrade seqbak");
        if forgery == Forgery::UnknownCodec {
            let ran = world.run("repair").exits(1);
            assert!(packs.iter().all(|pack| ran.err.contains(pack)), "{}", ran.err);
        }
    }
}

#[test]
fn a_pack_that_is_set_aside_by_id_takes_no_only_copy_with_it() {
    let world = with_a_backup("");
    let genuine = world.packs_of(PackKind::Data);
    let frames = [(&noise(1, 200 * KIB)[..], Forgery::Faithful), (b"bait", Forgery::UnknownCodec)];
    let pack = upload_pack(&world, 0, &frames);
    // As after a prune that has preferred the client's copy.
    std::fs::remove_file(&genuine[0]).unwrap();
    world.run("repair").exits(1).says(&pack);
    world.ok(&format!("repair --set-aside {pack}"));
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_good_file_is_not_set_aside_for_its_twin_of_the_other_kind() {
    let world = with_a_backup("");
    let twin = upload(&world, FileKind::Pack, &world.read(&world.files("repo/snapshots")[0]));
    world.run(&format!("repair --set-aside {twin}")).exits(1).says("snapshots/ or packs/");
    world.ok(&format!("repair --set-aside packs/{twin}"));
    world.ok("check --read-data");
    assert_eq!(world.snapshot_ids(), [twin]);
}

#[test]
fn a_snapshot_without_its_data_is_forgotten_by_id() {
    let world = with_a_backup("");
    let other = with_a_backup("");
    other.write("src/more", "content");
    other.ok("backup src");
    let hollow = History::load(&other.open()).unwrap().snapshots.remove(1).record;
    let repository = world.open();
    let (id, _) = hollow.save(&repository, &repository.lease(Access::Shared).unwrap()).unwrap();
    world.run("prune").exits(1).says(&id.short());
    world.ok(&format!("forget {id} --prune"));
    world.ok("check --read-data");
}

/// Stores wrong bytes under the ids of all chunks of `content`.
fn poison(world: &World, content: &[u8]) {
    let repository = world.open();
    let chunker = repository.chunker().unwrap();
    let poisoned = repository.write(WriteOptions::default(), |writer| {
        for chunk in chunker.chunks(content) {
            let id = repository.keys.chunk_id(ChunkKind::Data, chunk);
            writer.add_copy(ChunkKind::Data, id, &noise(9, chunk.len()))?;
        }
        Ok(())
    });
    poisoned.unwrap();
}

#[test]
fn wrong_data_under_a_chunks_id_is_found_and_the_next_backup_heals_it() {
    for init in ["", "--parity 2%"] {
        let world = with_a_backup(init);
        let content = noise(3, 300 * KIB);
        poison(&world, &content);
        world.write("src/new", &content);
        settle();
        let fooled = world.json("backup src");
        assert_eq!(fooled["bytes_new"], 0);
        world.run("restore latest -t out --cache-dir other").exits(1);
        assert!(!world.has("out/src/new"));

        // The check runs on another machine, so only its repair can tell the client.
        world.run("check --read-data --cache-dir trusted").exits(1).says("/src/new");
        world.run("repair --cache-dir trusted").exits(1).says("the next backup");
        assert_eq!(world.json("backup src")["bytes_new"], content.len());
        world.ok("check --read-data --cache-dir trusted");
        world.assert_restores(fooled["snapshot_id"].as_str().unwrap(), &world.manifest("src"));
    }
}

#[test]
fn prune_never_prefers_a_wrong_second_copy() {
    let world = with_a_backup("");
    let good = world.packs_of(PackKind::Data);
    poison(&world, &noise(1, 200 * KIB));
    world.ok("prune --max-unused 0");
    assert_eq!(world.packs_of(PackKind::Data), good);
    world.assert_restores("latest", &world.manifest("src"));
}
