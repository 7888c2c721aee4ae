//! The contract of `Store`, as checks that every store must pass.

use std::thread;

use seqbak::internal::{Bytes, FileKind, ListedFile, Store, StoreErrorKind, Time};

/// Runs every check on a store whose top folder does not exist yet.
pub fn run(store: &dyn Store) {
    run_without_replacing(store);
    replaces_a_file_when_asked(store);
}

/// The same for a server that cannot rename one file over another.
pub fn run_without_replacing(store: &dyn Store) {
    starts_empty(store);
    keeps_kinds_apart(store);
    never_replaces_a_top_file(store);
    reads_ranges(store);
    dates_files(store);
    sets_files_aside(store);
    shows_no_partial_file(store);
    lists_over_a_thousand_files(store);
    store.settle().unwrap();
}

/// Bytes with no short period, so that a misplaced block shows.
pub fn noise(seed: u64, len: usize) -> Bytes {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let words = std::iter::repeat_with(|| {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        state.to_le_bytes()
    });
    words.flatten().take(len).collect()
}

/// Sorted, and without the times.
pub fn listing(store: &dyn Store, kind: FileKind) -> Vec<ListedFile> {
    let mut listed = store.list(kind).unwrap();
    listed.iter_mut().for_each(|file| file.modified = None);
    listed.sort();
    listed
}

pub fn file(name: &str, size: usize) -> ListedFile {
    ListedFile { name: name.into(), size: size as u64, modified: None }
}

fn whole(store: &dyn Store, kind: FileKind, name: &str) -> Vec<u8> {
    store.get(kind, name, 0, u64::MAX).unwrap()
}

fn starts_empty(store: &dyn Store) {
    for kind in FileKind::ALL {
        assert_eq!(listing(store, kind), []);
        for len in [0, 1, u64::MAX] {
            assert_eq!(
                store.get(kind, "absent", 0, len).unwrap_err().kind,
                StoreErrorKind::NotFound
            );
        }
        store.delete(kind, "absent").unwrap();
    }
    store.create().unwrap();
    store.create().unwrap();
    assert_eq!(listing(store, FileKind::Top), []);
}

fn dates_files(store: &dyn Store) {
    store.put(FileKind::Snapshot, "dated", Bytes::new()).unwrap();
    let listed = store.list(FileKind::Snapshot).unwrap();
    let modified = listed.iter().find(|file| file.name == "dated").unwrap().modified.unwrap();
    assert!(modified.abs_diff(Time::now().seconds) < 600, "{modified}");
    store.delete(FileKind::Snapshot, "dated").unwrap();
}

fn keeps_kinds_apart(store: &dyn Store) {
    let content = |kind: FileKind| noise(kind as u64, 10 + kind as usize);
    for kind in FileKind::ALL {
        store.put(kind, "face", content(kind)).unwrap();
    }
    let folders = [
        "checkpoints",
        "copies",
        "damaged",
        "forgotten",
        "keys",
        "labels",
        "locks",
        "packs",
        "parity",
        "snapshots",
    ];
    let folders = folders.map(|name| file(name, 0));
    let mut top = [&folders[..], &[file("face", 10)]].concat();
    top.sort();
    assert_eq!(listing(store, FileKind::Top), top);
    for kind in FileKind::ALL {
        assert_eq!(whole(store, kind, "face"), content(kind));
        if kind != FileKind::Top {
            store.put(kind, "face", content(kind)).unwrap();
            assert_eq!(listing(store, kind), [file("face", content(kind).len())]);
        }
        store.delete(kind, "face").unwrap();
        assert_eq!(store.get(kind, "face", 0, 1).unwrap_err().kind, StoreErrorKind::NotFound);
    }
    for name in ["a.tmp-0123", "host name+é%41&=#?~"] {
        store.put(FileKind::Lock, name, Bytes::new()).unwrap();
        assert_eq!(listing(store, FileKind::Lock), [file(name, 0)]);
        assert_eq!(whole(store, FileKind::Lock, name), b"");
        assert_eq!(store.get(FileKind::Lock, name, 0, 10).unwrap(), b"");
        store.delete(FileKind::Lock, name).unwrap();
    }
}

fn never_replaces_a_top_file(store: &dyn Store) {
    store.put(FileKind::Top, "config", "first".into()).unwrap();
    for content in ["first", "second"] {
        let error = store.put(FileKind::Top, "config", content.into()).unwrap_err();
        assert_eq!(error.kind, StoreErrorKind::Exists);
    }
    assert_eq!(whole(store, FileKind::Top, "config"), b"first");
    let files = listing(store, FileKind::Top).into_iter().filter(|listed| listed.size > 0);
    assert_eq!(files.collect::<Vec<_>>(), [file("config", 5)]);
}

fn replaces_a_file_when_asked(store: &dyn Store) {
    store.put(FileKind::Top, "settings", noise(1, 100)).unwrap();
    store.replace(FileKind::Top, "settings", noise(2, 50)).unwrap();
    assert_eq!(whole(store, FileKind::Top, "settings"), noise(2, 50));
    assert!(listing(store, FileKind::Top).iter().all(|file| !file.name.contains(".tmp-")));
    store.delete(FileKind::Top, "settings").unwrap();
}

fn reads_ranges(store: &dyn Store) {
    let data = noise(1, 1_000_003);
    let size = data.len() as u64;
    store.put(FileKind::Pack, "abcd", data.clone()).unwrap();
    for offset in [0, 1, 32_768, size - 1, size, size + 1, 1 << 63, u64::MAX] {
        for len in [0, 1, 100_001, size, 1 << 40, u64::MAX] {
            let range = offset.min(size) as usize..offset.saturating_add(len).min(size) as usize;
            let read = store.get(FileKind::Pack, "abcd", offset, len).unwrap();
            assert!(read == data[range], "{len} bytes from {offset}");
        }
    }
    store.delete(FileKind::Pack, "abcd").unwrap();
}

fn sets_files_aside(store: &dyn Store) {
    for seed in [2, 3] {
        store.put(FileKind::Pack, "bad", noise(seed, 5000)).unwrap();
        let new_name = format!("pack-bad-{seed}");
        store.set_aside(FileKind::Pack, "bad", &new_name).unwrap();
        assert_eq!(listing(store, FileKind::Pack), []);
        assert_eq!(whole(store, FileKind::Damaged, &new_name), noise(seed, 5000));
    }
    let error = store.set_aside(FileKind::Pack, "bad", "again").unwrap_err();
    assert_eq!(error.kind, StoreErrorKind::NotFound);
    assert_eq!(listing(store, FileKind::Damaged).len(), 2);
}

fn shows_no_partial_file(store: &dyn Store) {
    let data = noise(4, 16 << 20);
    thread::scope(|scope| {
        let put = || store.put(FileKind::Pack, "beef", data.clone()).unwrap();
        let writers = [scope.spawn(put), scope.spawn(put)];
        while !writers.iter().all(|writer| writer.is_finished()) {
            match store.get(FileKind::Pack, "beef", data.len() as u64 - 100, 100) {
                Ok(tail) => assert_eq!(tail, data[data.len() - 100..]),
                Err(error) => assert_eq!(error.kind, StoreErrorKind::NotFound, "{error}"),
            }
        }
    });
    assert!(whole(store, FileKind::Pack, "beef") == data);
    assert_eq!(listing(store, FileKind::Pack), [file("beef", data.len())]);
    store.delete(FileKind::Pack, "beef").unwrap();
}

/// Uses all 256 pack folders, and crowds one of them.
fn lists_over_a_thousand_files(store: &dyn Store) {
    let name = |i: usize| format!("{:02x}{i:062x}", if i < 512 { i % 256 } else { 7 });
    let mut files: Vec<_> = (0..1050).map(|i| file(&name(i), i % 17)).collect();
    thread::scope(|scope| {
        for share in files.chunks(132) {
            scope.spawn(move || {
                for ListedFile { name, size, .. } in share {
                    store.put(FileKind::Pack, name, noise(*size, *size as usize)).unwrap();
                }
            });
        }
    });
    files.sort();
    assert_eq!(listing(store, FileKind::Pack), files);
}
