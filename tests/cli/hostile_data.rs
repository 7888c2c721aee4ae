//! What a client with the key can upload to an append-only repository, and the way back from each.

use seqbak::internal::{
    ChunkKind, FileKind, History, PackKind, Purpose, SALT_LEN, Snapshot, TreeReader, WriteOptions,
    find_path, record,
};
use sha2::{Digest, Sha256};

use crate::support::forger::{ForgedFrame, ForgedPiece, Forger};
use crate::support::*;

fn upload(world: &World, kind: FileKind, bytes: &[u8]) -> String {
    Forger::new(world, 0).upload(kind, bytes)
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
    let sealer = Forger::new(world, 0).keys.sealer(&salt);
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
fn upload_pack(world: &World, seed: u64, frames: &[(&[u8], Forgery)]) -> String {
    let mut forger = Forger::new(world, seed);
    let mut forged = Vec::new();
    for (content, forgery) in frames {
        let padding = if *forgery == Forgery::OneByteLonger { &b"!"[..] } else { b"" };
        let piece = |chunk| ForgedPiece::whole(forger.data_id(chunk), [chunk, padding].concat());
        let pieces = forger.repository.chunker().unwrap().chunks(content).map(piece).collect();
        forged.push(ForgedFrame { pieces, has_unknown_codec: *forgery == Forgery::UnknownCodec });
    }
    forger.pack(PackKind::Data, &forged)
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
    let id = Forger::new(&world, 0).snapshot(&hollow);
    world.run("prune").exits(1).says(&id[..8]);
    world.ok(&format!("forget {id} --prune"));
    world.ok("check --read-data");
}

/// Stores wrong bytes under the ids of all chunks of `content`.
fn poison(world: &World, content: &[u8]) {
    let repository = world.open();
    let chunker = repository.chunker().unwrap();
    let poisoned = repository.write(WriteOptions::default(), |writer| {
        for chunk in chunker.chunks(content) {
            let id = repository.chunk_id(ChunkKind::Data, chunk);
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
fn check_applies_every_copy_of_a_delta() {
    let world = with_a_backup("");
    let mut forger = Forger::new(&world, 0);
    let base = forger.data_id(b"base");
    let id = forger.data_id(b"true");
    forger.pack(PackKind::Data, &[ForgedFrame::of(vec![ForgedPiece::whole(base, b"base".into())])]);
    let delta = |bytes| ForgedPiece::delta(id, bytes, base);
    let twins = ForgedFrame::of(vec![delta(b"true"), delta(b"fake"), delta(b"true")]);
    let pack = forger.pack(PackKind::Delta, &[twins]);
    world.run("check --read-data").exits(1).says(&pack);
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

/// Without a secret key, a tree chunk's HMAC is the plain SHA-256 of these bytes.
fn data_with_the_id_of(tree_chunk: &[u8]) -> Vec<u8> {
    let key = blake3::derive_key("seqbak 1 tree chunk id", &[0; 32]);
    let padded = |with: u8| (0..64).map(|at| key.get(at).unwrap_or(&0) ^ with).collect::<Vec<u8>>();
    let inner = Sha256::new().chain_update(padded(0x36)).chain_update(tree_chunk).finalize();
    [&padded(0x5c)[..], &inner].concat()
}

#[test]
fn a_data_chunk_never_stands_in_for_a_folder_with_its_id() {
    let world = with_a_backup("--hash sha256");
    let repository = world.open();
    let mut trees = TreeReader::new(&repository).unwrap();
    let folder = find_path(&mut trees, &first_snapshot(&world).root, b"/src").unwrap();
    let id = folder.folder().unwrap().extents[0].id.unwrap();
    let twin = data_with_the_id_of(&trees.read(&id).unwrap());
    assert_eq!(repository.chunk_id(ChunkKind::Data, &twin), id);

    // A backup meets the twin just before that folder.
    world.write("a/twin", &twin);
    world.ok("init --no-encryption --hash sha256 -r second");
    world.ok("backup a src -r second");
    world.assert_restores("latest -r second", &world.manifest("src"));

    // A repair finds the twin in a sound pack, and the folder only in a damaged one.
    flip(&world.packs_of(PackKind::Tree)[0], 0);
    let twins = ForgedFrame::of(vec![ForgedPiece::whole(id, twin)]);
    Forger::new(&world, 0).pack(PackKind::Data, &[twins]);
    world.ok("repair");
    world.assert_restores("latest", &world.manifest("src"));
}
