use std::os::unix::fs::FileExt;

use rustix::process::Signal;

use crate::exactness::menagerie;
use crate::support::*;

#[test]
fn a_mount_shows_every_snapshot_exactly() {
    let world = World::new();
    if !requires_fuse() || !menagerie(&world) {
        return;
    }
    for n in 0..700 {
        world.write(format!("src/many/{n}"), n.to_string());
    }
    world.write("src/large", noise(1, 20 * MIB));
    let first = world.backup("src --time 2020-01-02T03:04:05Z");
    let before = world.manifest("src");
    world.write("src/later", "content");
    world.backup("src");
    let mount = Mounted::start(&world, "");

    assert_same(&world.manifest("mnt/latest/src"), &world.manifest("src"));
    for folder in [
        "snapshots/2020-01-02T03:04:05+00:00".to_owned(),
        format!("ids/{first}"),
        format!("ids/{}", &first[..8]),
    ] {
        assert_same(&world.manifest(&format!("mnt/{folder}/src")), &before);
    }
    world.sh("diff -r src/many mnt/latest/src/many && cmp src/large mnt/latest/src/large");
    world.shell("touch mnt/latest/src/new").exits(1).says("Read-only");
    let third = world.backup("src");
    wait_until("the new snapshot to show", || world.has(format!("mnt/ids/{third}/src/later")));

    // Even while it is in use.
    let _open = std::fs::File::open(world.path("mnt/latest/src/large")).unwrap();
    mount.stop(Signal::INT).exits(130);
    assert_eq!(world.path("mnt").read_dir().unwrap().count(), 0);
}

#[test]
fn damage_is_an_error_and_only_where_it_lies() {
    let world = World::new();
    if !requires_fuse() {
        return;
    }
    let data = noise(1, 8 * MIB);
    world.write("src/file", &data);
    world.ok("backup src --threads 1");
    flip(&world.packs()[0], 1000);
    let mount = Mounted::start(&world, "");
    let file = std::fs::File::open(world.path("mnt/latest/src/file")).unwrap();
    let mut part = [0; 1000];
    assert_eq!(file.read_exact_at(&mut part, 0).unwrap_err().raw_os_error(), Some(5));
    file.read_exact_at(&mut part, 5 * MIB as u64 + 7).unwrap();
    assert_eq!(part, data[5 * MIB + 7..][..1000]);
    mount.stop(Signal::TERM).exits(130).says("is damaged");
}

#[test]
fn holes_and_link_counts_are_shown() {
    let world = World::new();
    if !requires_fuse() {
        return;
    }
    let sparse = std::fs::File::create(world.write("src/sub/sparse", "")).unwrap();
    sparse.write_all_at(&noise(1, MIB), 64 * MIB as u64).unwrap();
    sparse.set_len(128 * MIB as u64).unwrap();
    world.sh("echo x >src/one; ln src/one src/two; ln src/one src/sub/three; ln src/one outside
         echo y >src/alone; ln src/alone outside-too");
    world.ok("backup src");
    let _mount = Mounted::start(&world, "");

    let counts = world.sh("cd mnt/latest/src; stat -c %h one sub/three alone . sub");
    assert_eq!(counts.lines(), ["3", "3", "1", "3", "2"]);
    let shown = std::fs::File::open(world.path("mnt/latest/src/sub/sparse")).unwrap();
    assert_eq!(
        std::os::unix::fs::MetadataExt::blocks(&shown.metadata().unwrap()),
        MIB as u64 / 512
    );
    use rustix::fs::SeekFrom::{Data, Hole};
    for from in
        [Data(0), Hole(0), Hole(64 << 20), Data((64 << 20) + 5), Data(65 << 20), Hole(128 << 20)]
    {
        assert_eq!(rustix::fs::seek(&shown, from), rustix::fs::seek(&sparse, from), "{from:?}");
    }
}

#[test]
fn other_users_are_held_to_the_stored_acls() {
    let world = World::new();
    if !requires_root() || !requires_fuse() || !requires_program("setfacl") {
        return;
    }
    world.write("src/secret", "content");
    world.sh("chmod 755 . src; chown 0:4000 src/secret; chmod 600 src/secret; setfacl -m u:4002:r src/secret");
    world.ok("backup src");
    let _mount = Mounted::start(&world, "--allow-other");
    let read_as = |user: u32| {
        world.shell(&format!(
            "setpriv --reuid {user} --regid 4000 --clear-groups cat mnt/latest/src/secret"
        ))
    };
    read_as(4001).exits(1).says("Permission denied");
    read_as(4002).exits(0).says("content");
}

#[test]
fn each_host_and_each_tag_has_a_folder_with_its_own_latest() {
    let world = World::new();
    if !requires_fuse() {
        return;
    }
    for (day, flags) in [(1, "--host web --tag a/b,.."), (2, "--host db --tag a/b")] {
        world.write("src/file", day.to_string());
        world.ok(&format!("backup src --time 2020-01-0{day} {flags}"));
    }
    let _mount = Mounted::start(&world, "");
    assert_eq!(
        world.sh("ls -A mnt/hosts; LC_ALL=C ls -A mnt/tags").lines(),
        ["db", "web", "_..", "a_b"]
    );
    let files = "hosts/web/latest hosts/db/latest tags/a_b/2020-01-01* tags/a_b/latest";
    assert_eq!(
        world.sh(&format!("cd mnt; for it in {files}; do cat $it/src/file; done")).out(),
        "1212"
    );

    world.write("src/file", "3");
    world.ok("backup src --host web");
    wait_until("the new latest", || world.read("mnt/hosts/web/latest/src/file") == b"3");
}
