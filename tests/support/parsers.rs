//! One entry point for each parser, shared by the fuzz targets and the seeded mutation test. Input
//! comes as it would after decryption, or with its checksum made right, so that it gets past those.

use seqbak::internal::*;

pub type Parser = fn(&[u8]);

pub fn config(bytes: &[u8]) {
    let _ = Config::decode(bytes);
    let file = [bytes, &content_name(bytes)].concat();
    if let Ok(config) = Config::decode(&file) {
        let again = config.encode(&Keys::new(None, config.hash)).unwrap();
        assert_eq!(Config::decode(&again).unwrap(), config);
        let chunker =
            seqbak::chunker::Chunker::new(config.chunker, seqbak::chunker::Kernel::best()).unwrap();
        assert_eq!(chunker.chunks(bytes).map(<[u8]>::len).sum::<usize>(), bytes.len());
    }
}

pub fn key(bytes: &[u8]) {
    if let Ok(key) = WrappedKey::decode(bytes) {
        assert!(!key.created.to_string().is_empty());
    }
}

pub fn pack_table(bytes: &[u8]) {
    let _ = PackHeader::decode(
        &Keys::new(None, HashKind::Blake3),
        PackId([0; 32]),
        bytes.len() as u64,
        bytes,
    );
    let Ok(table) = Table::parse(bytes) else { return };
    let end =
        SALT_LEN as u64 + table.frames.iter().map(|frame| u64::from(frame.stored_len)).sum::<u64>();
    if let Ok(table) = Table::decode(bytes, end.min(LARGEST_PACK)) {
        assert_eq!(
            table.placed().last().map(|(offset, frame)| u64::from(offset + frame.stored_len)),
            Some(end)
        );
        for FrameEntry { contents, .. } in &table.frames {
            for position in 0..contents.chunks.len() {
                assert_eq!(contents.bases_of(position).is_empty(), table.kind != PackKind::Delta);
            }
        }
    }
}

/// The input is a parity file. The pack is taken to be gone.
pub fn parity(bytes: &[u8]) {
    let Some(id) = bytes.get(4..).and_then(<[u8]>::first_chunk) else { return };
    let Ok(file) = ParityFile::parse(PackId(*id), bytes) else { return };
    assert!(file.mend(Vec::new()).is_none_or(|pack| content_name(&pack) == *id));
}

pub fn frame(bytes: &[u8]) {
    if let Ok(decoded) = FrameDecoder::new().unwrap().decode(bytes) {
        assert_eq!(decoded.chunks().map(<[u8]>::len).sum::<usize>(), decoded.data.len());
        assert!(
            decoded.run(0, decoded.count()).is_ok() && decoded.run(1, decoded.count()).is_err()
        );
    }
}

pub fn delta(bytes: &[u8]) {
    static BASE: [u8; 4096] = [7; 4096];
    let Ok(delta) = Delta::parse(bytes) else { return };
    let bases: Vec<&[u8]> = delta.base_prefixes().map(|_| &BASE[..]).collect();
    let mut chunk = Vec::new();
    let applied = delta.apply(&bases, &mut chunk);
    assert!(chunk.len() <= delta.chunk_len && delta.chunk_len <= 16 << 20);
    assert!(applied.is_err() || chunk.len() == delta.chunk_len);
}

pub fn tree(bytes: &[u8]) {
    let Ok(node) = Node::decode(bytes) else { return };
    assert_eq!(Node::decode(&node.encode().unwrap()).unwrap(), node);
    for entry in if let Node::Page(entries) = &node { &entries[..] } else { &[] } {
        assert!(!entry.name.contains(&b'/') && !matches!(&entry.name[..], b"" | b"." | b".."));
        assert!(!format!("{} {}", entry.name, entry.mtime).contains(char::is_control));
    }
}

/// The input is the record of a snapshot or of a checkpoint.
pub fn snapshot(bytes: &[u8]) {
    if let Ok(checkpoint) = Checkpoint::decode(bytes) {
        assert!(!checkpoint.is_replaced_by(&checkpoint) && checkpoint.expiry().is_valid());
    }
    let Ok(snapshot) = Snapshot::decode(bytes) else { return };
    assert_eq!(Snapshot::decode(&record::encode(&snapshot).unwrap()).unwrap(), snapshot);
    let key = GroupBy::default().key(&snapshot);
    let saved = SnapshotFile { id: SnapshotId([0; 32]), record: snapshot };
    let policy = Policy { counts: vec![(Period::Weekly, 1)], ..Policy::default() };
    let now = Time { seconds: i64::MAX, nanoseconds: 0 };
    assert!(
        !policy.apply(&key, &[&saved], None, now, &jiff::tz::TimeZone::UTC).unwrap()[0]
            .reasons
            .is_empty()
    );
}

/// The input is all that a client sends to an append-only server.
pub fn session(bytes: &[u8]) {
    use std::fs;

    // In memory if possible, since the server syncs what it writes.
    let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let top = folder.path().join("repo");
    let snapshot = FileKind::Snapshot.path(&hex::encode(content_name(b"old")));
    let finished = ["../outside", "config", "append-only", &snapshot];
    fs::create_dir_all(top.join("snapshots")).unwrap();
    for file in finished {
        fs::write(top.join(file), "old").unwrap();
    }

    let rights = Rights::AppendOnly { max_size: Some(100_000) };
    let _ = serve(&top, rights, &mut &bytes[..], &mut std::io::sink());

    assert!(finished.iter().all(|file| fs::read(top.join(file)).unwrap() == b"old"));
    assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 2);
    let store = LocalStore::new(&top);
    for kind in [FileKind::Snapshot, FileKind::Pack] {
        for file in store.list(kind).unwrap() {
            let content = store.get(kind, &file.name, 0, u64::MAX).unwrap();
            assert_eq!(hex::encode(content_name(&content)), file.name);
        }
    }
    assert!(store.list(FileKind::Key).unwrap().is_empty());
    assert!(store.list(FileKind::Lock).unwrap().iter().all(|it| it.name.starts_with("shared_")));
}

/// Whatever an import makes an entry of, a tree must be able to hold.
fn assert_storable(entries: Result<Vec<Entry>, Error>) {
    for entry in entries.unwrap_or_default() {
        Node::Page(vec![entry]).encode().unwrap();
    }
}

pub fn restic_tree(bytes: &[u8]) {
    assert_storable(restic_entries(bytes));
}

pub fn tar(bytes: &[u8]) {
    let mut archive = bytes.to_vec();
    for block in archive.as_chunks_mut::<512>().0 {
        if block[257..].starts_with(b"ustar") {
            block[148..156].fill(b' ');
            let sum: u32 = block.iter().map(|&byte| u32::from(byte)).sum();
            block[148..156].copy_from_slice(format!("{sum:06o}\0 ").as_bytes());
        }
    }
    assert_storable(tar_entries(&archive));
}

/// The input is a file. Short segments make its streams span several.
pub fn unpack(bytes: &[u8]) {
    let mut splitter = Splitter::with_segment_len(bytes, 700);
    let mut originals = Vec::new();
    while let Some(draft) = splitter.next_draft().unwrap() {
        let segment = draft.finish();
        let rebuilt = match &segment.recipe {
            Some(recipe) => {
                let recipe = record::encode(recipe).unwrap();
                follow_recipe(&recipe, &segment.plain, segment.original.len()).unwrap()
            }
            None => segment.plain,
        };
        assert!(rebuilt == segment.original);
        originals.extend(rebuilt);
    }
    assert!(originals == bytes);
}

/// The input is the length of a recipe in two bytes, the recipe, and its plain content.
pub fn recipe(bytes: &[u8]) {
    const SIZE: usize = 4096;
    let Some((len, rest)) = bytes.split_first_chunk() else { return };
    let Some((recipe, plain)) = rest.split_at_checked(u16::from_le_bytes(*len).into()) else {
        return;
    };
    assert!(follow_recipe(recipe, plain, SIZE).unwrap_or_default().len() <= SIZE);
}
