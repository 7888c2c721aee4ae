//! Many look-ups and reads at once give what one at a time gives.

use std::time::Duration;

use rustix::process::Signal;

use crate::support::share::{Quirk, Share};
use crate::support::*;

/// A tree with every case that the threads treat apart.
fn varied_tree(world: &World) {
    for file in 0..600u64 {
        let len = [0, 100, 9000, 70 * KIB][file as usize % 4];
        world.write(format!("src/wide/{}/{}/{file}", file % 150, file % 4), noise(file, len));
    }
    for file in 0..2500 {
        world.write(format!("src/long/{file}"), format!("{file}"));
    }
    world.write("src/long/folder/file", "in a long folder");
    for depth in 1..45 {
        world.write(format!("src/deep/{}last", "d/".repeat(depth)), format!("{depth}"));
    }
    // Here the files come on the way down.
    world.sh("cd src; for depth in $(seq 400); do mkdir steep; cd steep; echo $depth >first; done");
    for (seed, len) in [MIB - 1, MIB, MIB + 1, 2 * MIB, 9 * MIB + 7].into_iter().enumerate() {
        world.write(format!("src/large/{len}"), noise(seed as u64, len));
    }
    world.write("src/wide/.seqbakignore", "*7\n");
    world.write("src/wide/17/.seqbakignore", "!*7\n");
    world.sh("cd src/large; ln 1048575 link; ln 1048575 ../wide/link; ln -s link symlink");
    world.sh("cd src/large; cp 1048576 holes; truncate -s 5M holes; cat 2097152 >>holes");
    world.sh("cd src/large; truncate -s 300K small-holes; echo end >>small-holes");
    settle();
}

#[test]
fn the_snapshot_and_its_order_do_not_depend_on_the_concurrency() {
    let world = World::new();
    varied_tree(&world);
    // With more than two threads, cached sources get threads too.
    let flags = |concurrency: u32| {
        let threads = if concurrency > 2 { 4 } else { 2 };
        format!("--read-concurrency {concurrency} --threads {threads}")
    };
    let run = |concurrency: u32| {
        let flags = format!("-r repo{concurrency} {}", flags(concurrency));
        world.ok(&format!("init --no-encryption -r repo{concurrency}"));
        let ran = world.ok(&format!("backup src -v {flags}"));
        let named: Vec<String> =
            ran.err.lines().filter(|it| it.contains("src/")).map(String::from).collect();
        let listing = world.ok(&format!("ls -l latest -r repo{concurrency}")).lines();
        let chunks = world.json(&format!("stats -r repo{concurrency}"))["chunks"].clone();
        (named, listing, chunks)
    };
    let one_at_a_time = run(1);
    assert!(one_at_a_time.0.len() > 3000);
    for concurrency in [2, 32] {
        assert!(run(concurrency) == one_at_a_time, "{concurrency}");
        let flags = flags(concurrency);
        let again = world.json(&format!("backup src -r repo1 --force --skip-if-unchanged {flags}"));
        assert!(again["snapshot_id"].is_null(), "{again}");
    }
}

#[test]
fn open_files_stay_within_any_limit() {
    let world = World::new();
    varied_tree(&world);
    world.sh("rm src/wide/.seqbakignore");
    for limit in [32, 100, 128, 256] {
        world.sh(&format!("ulimit -n {limit}; $SEQBAK backup src --force --read-concurrency 256"));
    }
    world.sh("ulimit -n 512; $SEQBAK backup src --force --threads 4");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_slow_share_gets_as_many_requests_as_were_asked_for() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::SlowOpens) else { return };
    for file in 0..400 {
        world.write(format!("back/{}/{file}", file % 10), format!("{file}"));
    }
    world.ok("backup share --read-concurrency 1");
    assert_eq!(share.take_most_opens_waiting(), 1);
    world.ok("backup share --force --read-concurrency 4");
    assert!((2..=4).contains(&share.take_most_opens_waiting()));
    world.run("backup share --read-concurrency 0").exits(2);
}

#[test]
fn a_backup_leaves_the_page_cache_as_it_found_it() {
    let world = World::new();
    if !requires_root() || !requires_program("fincore") {
        return;
    }
    // On tmpfs, where the world may be, all is always cached.
    let Some(_disk) = Mount::btrfs(&world, "src") else { return };
    for (name, mebibytes) in [("cold", 18), ("hot", 3), ("half", 8)] {
        world.write(format!("src/{name}-small"), noise(1, 512 * KIB));
        world.write(format!("src/{name}-large"), noise(2, mebibytes * MIB));
    }
    let drop_pages = "dd iflag=nocache status=none of=/dev/null";
    let prepare = format!(
        "cd src; sync -f .; cat hot-* half-* >/dev/null
         for file in cold-*; do {drop_pages} if=$file count=0; done
         {drop_pages} if=half-large bs=4M skip=1 count=0"
    );
    let prepared = ["0", "0", "4194304", "524288", "3145728", "524288"];
    let cached = || world.sh("fincore --bytes --noheadings --raw --output RES src/*-*").lines();
    for concurrency in [1, 8] {
        // Dropping pages is advice: now and then the kernel keeps a few, or evicts others.
        // A backup that gives the wrong advice misses in every round.
        let mut rounds = Vec::new();
        let is_exact_once = (0..5).any(|_| {
            world.sh(&prepare);
            let before = cached();
            world.ok(&format!("backup src --force --read-concurrency {concurrency}"));
            let after = cached();
            let is_exact = before == prepared && after == prepared;
            rounds.push((before, after));
            is_exact
        });
        assert!(is_exact_once, "{concurrency}: {rounds:?}");
    }
}

#[test]
fn a_backup_of_uncached_files_leaves_no_data_of_the_repository_in_the_page_cache() {
    let world = World::new();
    if !requires_root() || !requires_program("fincore") {
        return;
    }
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    let data = noise(1, 6 * MIB);
    // The second version has its bases read.
    for version in [&data, &edited_all_over(&data, 1)] {
        world.write("disk/file", version);
        world.sh("sync -f disk; dd iflag=nocache status=none of=/dev/null if=disk/file count=0");
        world.ok("backup disk/file -r disk/repo");
        let cached =
            world.sh("fincore --bytes --noheadings --raw --output RES disk/repo/packs/*/*");
        let total: usize = cached.lines().iter().map(|bytes| bytes.parse::<usize>().unwrap()).sum();
        assert!(total < MIB, "{total}");
    }
}

#[test]
fn an_interrupted_backup_does_not_read_on_through_its_queue() {
    let world = World::new();
    let Some(share) = Share::new(&world, Quirk::SlowOpens) else { return };
    for file in 0..1000 {
        world.write(format!("back/{file}"), format!("{file}"));
    }
    let backup = world.start("backup share --read-concurrency 2");
    wait_until("a file is opened", || share.open_count() > 0);
    backup.signal(Signal::INT);
    backup.finish().exits(130);
    // Each of the two threads has been given half of the files.
    assert!(share.open_count() < 500, "{}", share.open_count());
}

#[test]
fn what_changes_while_a_large_file_is_stored_is_saved_as_it_is_at_its_turn() {
    for threads in [2, 4] {
        let world = World::new();
        world.ok("init --no-encryption");
        world.write("src/a/first", "so that files are read ahead");
        world.write("src/a/large", noise(1, 220 * MIB));
        for path in ["git/packs/old", "linked/one", "site/old/page", "turned/file"] {
            world.write(format!("src/{path}"), path);
        }
        world.sh("cd src; ln linked/one linked/two; ln -s nowhere link; ln -s nowhere turned/link");
        // The pipeline holds four packs, so most of the file is unread when the first is stored.
        let backup = world.start(&format!("backup src --limit-upload 80M --threads {threads}"));
        wait_until("the first pack", || !world.packs().is_empty());
        backup.signal(Signal::STOP);
        world.sh("cd src; mv git/packs/old git/packs/new; echo more >>linked/one; rm link
             mv site ../old-site; mkdir site; echo new >site/page
             rm turned/*; mkdir turned/file; echo inner >turned/file/inner");
        // A listing is trusted for one second.
        std::thread::sleep(Duration::from_secs(1));
        backup.signal(Signal::CONT);
        backup.finish().exits(0);
        world.ok("restore latest --target out --exclude large");
        world.sh(
            "diff -r --exclude large src out/src; test out/src/linked/one -ef out/src/linked/two",
        );
    }
}
