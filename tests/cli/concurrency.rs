//! Many look-ups and reads at once give what one at a time gives.

use std::collections::BTreeMap;
use std::ops::Range;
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

/// Runs a command while the first 4 MiB of each `hot` and `half` file are locked in the page cache.
const WITH_LOCKED_PAGES: &str = r#"
import ctypes, glob, mmap, os, subprocess, sys
mappings = []
for path in glob.glob("disk/src/hot-*") + glob.glob("disk/src/half-*"):
    size = min(os.path.getsize(path), 4 << 20)
    mappings.append(mmap.mmap(os.open(path, os.O_RDONLY), size, prot=mmap.PROT_READ))
    mappings[-1].madvise(mmap.MADV_RANDOM)  # Or the kernel would read ahead.
MCL_CURRENT = 1
assert ctypes.CDLL(None).mlockall(MCL_CURRENT) == 0
sys.exit(subprocess.call(sys.argv[1:]))
"#;

/// From strace's log, what each file in `disk/src` was advised to drop. It fails if a part is read
/// after that advice, which would bring it back.
fn dropped_ranges(calls: &str) -> BTreeMap<&str, Vec<Range<usize>>> {
    let mut dropped: BTreeMap<&str, Vec<Range<usize>>> = BTreeMap::new();
    for call in calls.lines() {
        let Some((_, rest)) = call.split_once("/disk/src/") else { continue };
        let (name, arguments) = rest.split_once('>').unwrap();
        let numbers: Vec<usize> =
            arguments.split([',', ' ', ')']).filter_map(|word| word.parse().ok()).collect();
        let ranges = dropped.entry(name).or_default();
        match numbers[..] {
            [offset, len, 0] if call.contains("POSIX_FADV_DONTNEED") => match ranges.last_mut() {
                Some(last) if last.end == offset => last.end += len,
                _ => ranges.push(offset..offset + len),
            },
            [_, offset, count] if call.contains("pread64(") => {
                let is_apart = |it: &Range<usize>| offset + count <= it.start || it.end <= offset;
                assert!(ranges.iter().all(is_apart), "{call} comes after dropping {ranges:?}");
            }
            _ => panic!("an unexpected call: {call}"),
        }
    }
    dropped
}

/// The kernel may ignore advice and may evict pages unasked, so this examines the advice itself.
#[test]
fn a_backup_drops_from_the_page_cache_just_what_it_has_brought_in() {
    let world = World::new();
    if !requires_root() || !requires_program("strace") || !requires_program("python3") {
        return;
    }
    let Some(_disk) = Mount::btrfs(&world, "disk") else { return };
    world.write("disk/original", noise(1, 18 * MIB));
    world.write("locked.py", WITH_LOCKED_PAGES);
    // Each file with its size, and the start of its part that is not cached.
    let files = [
        ("cold-small", 512 * KIB, Some(0)),
        ("cold-large", 18 * MIB, Some(0)),
        ("hot-small", 512 * KIB, None),
        ("hot-large", 3 * MIB, None),
        ("half-large", 8 * MIB, Some(4 * MIB)),
    ];
    let expected = BTreeMap::from(files.map(|(name, size, uncached_from)| {
        (name, Vec::from_iter(uncached_from.map(|start| start..size)))
    }));
    // On overlayfs, the quick way of asking says that nothing is cached.
    for (concurrency, is_overlaid) in [(1, false), (8, false), (1, true)] {
        world.sh("rm -rf disk/src calls; mkdir disk/src calls");
        for (name, size, _) in files {
            // A clone shares the blocks on the disk, and is sure to have no page in the cache.
            let path = format!("disk/src/{name}");
            world.sh(&format!(
                "cp --reflink=always disk/original {path} && truncate -s {size} {path}"
            ));
        }
        let mut overlay = None;
        if is_overlaid {
            world.sh("mkdir disk/empty");
            let layers = [world.path("disk/src"), world.path("disk/empty")];
            let options = format!("lowerdir={}:{}", layers[0].display(), layers[1].display());
            overlay = Mount::new(&world, "disk/src", "overlay", &options);
        }
        // Each thread gets a log of its own, since in a shared one their lines would break up.
        let strace = "strace -ff --seccomp-bpf -ttt -y -s 0 -e trace=pread64,fadvise64 -o calls/of";
        let backup = format!("$SEQBAK backup disk/src --force --read-concurrency {concurrency}");
        world.sh(&format!("python3 locked.py {strace} {backup}"));
        let calls = world.sh("sort calls/*").out();
        assert_eq!(dropped_ranges(&calls), expected, "{concurrency} {is_overlaid}");
        drop(overlay);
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
    let Some(share) = Share::new(&world, Quirk::HeldOpens) else { return };
    for file in 0..1000 {
        world.write(format!("back/{file}"), format!("{file}"));
    }
    let backup = world.start("backup share --read-concurrency 2");
    wait_until("a file is opened", || share.open_count() > 0);
    backup.signal(Signal::INT);
    // With slow opens, even a backup that read on would be ended by force before it got far.
    share.set(Quirk::None);
    backup.finish().exits(130);
    // Each of the two threads has been given half of the files.
    assert!(share.open_count() < 500, "{}", share.open_count());
}

fn has_open(process: &Started, path: &str) -> bool {
    let descriptors = std::fs::read_dir(format!("/proc/{}/fd", process.child.id())).unwrap();
    descriptors.flatten().any(|it| it.path().read_link().is_ok_and(|open| open.ends_with(path)))
}

#[test]
fn what_changes_while_a_large_file_is_stored_is_saved_as_it_is_at_its_turn() {
    for threads in [2, 4] {
        let world = World::new();
        world.ok("init --no-encryption");
        let held = Quirk::HeldOpensOf { name: "back/large".into(), spared: 0 };
        let Some(share) = Share::new(&world, held) else { return };
        world.write("back/first", "so that files are read ahead");
        // It is too large for anything to be read ahead past it.
        world.sh("truncate -s 9M back/large");
        for path in ["git/packs/old", "linked/one", "site/old/page", "turned/file"] {
            world.write(format!("src/{path}"), path);
        }
        world.sh("cd src; ln linked/one linked/two; ln -s nowhere link; ln -s nowhere turned/link");
        let backup =
            world.start(&format!("backup share src --read-concurrency 8 --threads {threads}"));
        wait_until("the large file", || share.opens_waiting() > 0);
        wait_until("the last folder to be listed ahead", || has_open(&backup, "src/turned"));
        world.sh("cd src; mv git/packs/old git/packs/new; echo more >>linked/one; rm link
             mv site ../old-site; mkdir site; echo new >site/page
             rm turned/*; mkdir turned/file; echo inner >turned/file/inner");
        // A listing is trusted for one second.
        std::thread::sleep(Duration::from_secs(1));
        share.set(Quirk::None);
        backup.finish().exits(0);
        world.ok("restore latest --target out --exclude large");
        world.sh("diff -r src out/src && test out/src/linked/one -ef out/src/linked/two");
    }
}

/// Backs up `src`, and runs `script` there while the backup is held at its first file.
fn backup_during(world: &World, flags: &str, script: &str) -> Option<Ran> {
    let share = Share::new(world, Quirk::HeldOpens)?;
    // It is too large for anything to be read ahead past it.
    world.sh("truncate -s 9M back/gate; touch src/0-gate");
    settle();
    let mounted = world.shell("mount --bind share/gate src/0-gate");
    if !requires(mounted.code == Some(0), "the right to mount") {
        return None;
    }
    let backup = world.start(&format!("backup src {flags}"));
    wait_until("the first file", || share.open_count() > 0);
    let changed = world.shell(&format!("set -e; umount -l src/0-gate; cd src; {script}"));
    share.set(Quirk::None);
    changed.exits(0);
    Some(backup.finish())
}

#[test]
fn what_is_renamed_in_a_listed_folder_is_saved_under_its_listed_name() {
    for flags in ["--read-concurrency 1", "--read-concurrency 8 --threads 4"] {
        let world = World::new();
        // The first of these are looked up before the gate is opened, and the last after it.
        for prefix in ["a", "z"] {
            for name in ["video.part", "log", "log.1", "deleted", "work/inner"] {
                world.write(format!("src/{prefix}-{name}"), format!("{prefix} {name}"));
            }
            world.sh(&format!("ln -s target src/{prefix}-link"));
        }
        world.sh("cp -a src expected; rm expected/*-deleted");
        let script = "for p in a z; do
            rm $p-deleted; echo with its inode number >$p-new
            mv $p-video.part 0-$p-video; mv $p-link $p-moved; mv $p-work $p-done
            mv $p-log.1 $p-log.2; mv $p-log $p-log.1; echo fresh >$p-log; done";
        let Some(ran) = backup_during(&world, flags, script) else { return };
        ran.exits(0);
        world.ok("restore latest --target out --exclude 0-gate");
        world.sh("diff -r --no-dereference expected out/src");
    }
}

#[test]
fn a_rename_that_cannot_be_followed_is_named() {
    let world = World::new();
    // This share lists no inode numbers.
    let Some(share) = Share::new(&world, Quirk::HeldOpens) else { return };
    world.write("back/first", "content");
    world.write("back/video.part", "content");
    let backup = world.start("backup share --read-concurrency 1");
    wait_until("the first file", || share.open_count() > 0);
    world.sh("mv back/video.part back/video");
    share.set(Quirk::None);
    backup.finish().exits(3).says("video.part: it was renamed or deleted during the backup");
}
