use super::*;
use crate::repo::{LOCAL_UPLOADERS, PACK_BYTES, PackKind};

/// Each command, and the sum of the budgets that it can fill at one time.
fn sums() -> Vec<(&'static str, usize)> {
    let threads = 2;
    let readers_of_an_ssd = 8;
    let streams_of_a_mount = 2;

    let index = INDEX_FILTERS + RECENT_IDS + SQLITE_PAGES;
    let walk = index + TREE_FRAMES;
    let packs = (PackKind::ALL.len() + LOCAL_UPLOADERS) * PACK_BYTES;
    let lists = ITINERARY + UNFORESEEN_PIECES;
    let verifier = (threads + 2) * (BASES_OF_A_GROUP + BATCHES_PER_THREAD);
    let deltas = BASES
        + FORESEEN_BATCHES * BATCHES_PER_THREAD
        + verifier
        + lists
        + ANCHORS
        + DELTA_LIST_FRAMES;
    let ingest = packs + (threads + 2) * BATCHES_PER_THREAD + deltas;
    let sources = LARGE_FILE_BLOCKS + readers_of_an_ssd * SMALL_FILES_PER_THREAD;
    let window = WINDOW_PLAN + WINDOW_SHELF;
    let two_walks = 2 * SHARED_TREE_FRAMES;
    let stream = MOUNT_QUEUE + lists + UPCOMING_FILES;
    let sweep = SWEEP_LISTS + UNSHELVED_DELTAS + SWEEP_PIECES + UNFORESEEN_PIECES + SWEEP_BATCH;
    vec![
        ("backup", walk + sources + ingest),
        ("copy", 2 * index + two_walks + UPCOMING_FILES + lists + COPY_QUEUE + ingest),
        ("import --from-restic", index + two_walks + 2 * RESTIC_BATCH + RESTIC_TREE_PAGES + ingest),
        ("import --from-tar", walk + ingest),
        ("restore", walk + RESTORE_BATCH + window + threads * VERIFY_LIST_FRAMES),
        ("dump", walk + UPCOMING_FILES + lists + DUMP_QUEUE),
        ("mount", walk + MOUNT_CHUNKS + MOUNT_SEGMENTS + streams_of_a_mount * stream + window),
        ("check", walk + sweep + AFFECTED_PATHS),
        ("prune", walk + sweep + HEIRS + packs),
        ("repair", walk + sweep + REPAIR_QUEUE + AFFECTED_PATHS + packs),
        ("rewrite", walk + lists + START_QUEUE + packs),
    ]
}

#[test]
fn the_manual_has_the_sum_for_each_command() {
    let manual = include_str!("../../../docs/architecture.md");
    let row = |(command, sum)| format!("| `{command}` | {} |\n", sum / MIB);
    let table: String = sums().into_iter().map(row).collect();
    assert!(manual.contains(&table), "the manual should have\n{table}");
    assert!(manual.contains(&format!("remote store adds {} MiB", (REMOTE_BASES - BASES) / MIB)));
}
