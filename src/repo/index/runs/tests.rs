//! The runs against a `BTreeMap` that is given the same keys.

use std::collections::BTreeMap;

use super::*;
use crate::common::SplitMix;
use crate::repo::index::db::{IndexStorage, connect};

/// From a prefix to its frames, in order.
type Model = BTreeMap<u64, Vec<u32>>;

/// Mostly evenly spread, as real ones are; but some repeat, crowd together, or lie at the ends.
fn random_prefix(random: &mut SplitMix, model: &Model) -> u64 {
    let even = random.next_u64();
    match random.below(20) {
        0 => model.range(even..).next().map_or(even, |(prefix, _)| *prefix),
        1 => (1 << 63) + random.below(500) as u64,
        2 => [0, 1, u64::MAX - 1, u64::MAX][random.below(4)],
        _ => even,
    }
}

fn add_frame(db: &Connection, model: &mut Model, random: &mut SplitMix, frame: u32, count: usize) {
    let mut keys = Vec::new();
    for _ in 0..count {
        let prefix = random_prefix(random, model);
        model.entry(prefix).or_default().push(frame);
        keys.push(Key { prefix, frame });
    }
    let transaction = db.unchecked_transaction().unwrap();
    add(&transaction, keys).unwrap();
    transaction.commit().unwrap();
}

fn assert_finds(db: &Connection, finder: &mut Finder, model: &Model, prefix: u64) {
    let mut frames = finder.frames(db, prefix).unwrap();
    frames.sort();
    assert_eq!(frames, model.get(&prefix).cloned().unwrap_or_default(), "{prefix:x}");
}

fn assert_holds_all(db: &Connection, model: &Model) {
    let mut scanned = Vec::new();
    scan(db, |key| {
        scanned.push(key);
        Ok(())
    })
    .unwrap();
    let mut expected = Vec::new();
    for (&prefix, frames) in model {
        expected.extend(frames.iter().map(|&frame| Key { prefix, frame }));
    }
    assert!(scanned == expected, "{} keys in place of {}", scanned.len(), expected.len());
    assert_eq!(count(db).unwrap(), expected.len() as u64);
}

#[test]
fn the_runs_answer_as_a_btree_map_does() {
    for seed in 0..6 {
        let mut random = SplitMix(seed);
        let db = connect(IndexStorage::Memory).unwrap();
        let mut model = Model::new();
        let mut finder = Finder::default();
        for frame in 0..60 {
            if random.below(10) == 0 {
                let gone = random.below(3) as u32;
                compact(&db, |frame| frame % 3 != gone).unwrap();
                for frames in model.values_mut() {
                    frames.retain(|frame| frame % 3 != gone);
                }
            } else {
                let most = [1, 10, 400, 3000][random.below(4)];
                let count = 1 + random.below(most);
                add_frame(&db, &mut model, &mut random, frame, count);
            }
            finder.invalidate();

            assert_holds_all(&db, &model);
            let runs = Run::all(&db).unwrap();
            assert!(runs.windows(2).all(|pair| pair[0].keys > 2 * pair[1].keys));
            for _ in 0..50 {
                let prefix = random_prefix(&mut random, &model);
                assert_finds(&db, &mut finder, &model, prefix);
                let stored = model.range(prefix..).next().map_or(0, |(prefix, _)| *prefix);
                assert_finds(&db, &mut finder, &model, stored);
            }
        }
    }
}

#[test]
fn a_filter_of_several_pieces_hides_no_key() {
    let mut random = SplitMix(7);
    let db = connect(IndexStorage::Memory).unwrap();
    let mut model = Model::new();
    add_frame(&db, &mut model, &mut random, 0, 400_000);
    assert_holds_all(&db, &model);
    let mut finder = Finder::default();
    for &prefix in model.keys().step_by(97) {
        assert_finds(&db, &mut finder, &model, prefix);
    }
}

#[test]
fn a_finder_follows_a_merge_by_another_process() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("index");
    let ours = connect(IndexStorage::File(&path)).unwrap();
    let theirs = connect(IndexStorage::File(&path)).unwrap();
    let mut random = SplitMix(8);
    let mut model = Model::new();
    add_frame(&ours, &mut model, &mut random, 0, 1000);
    let mut finder = Finder::default();
    let old_prefixes: Vec<u64> = model.keys().copied().collect();
    assert_finds(&ours, &mut finder, &model, old_prefixes[0]);

    add_frame(&theirs, &mut model, &mut random, 1, 1000);
    assert_eq!(Run::all(&theirs).unwrap().len(), 1);
    for prefix in old_prefixes {
        assert_finds(&ours, &mut finder, &model, prefix);
    }
}
