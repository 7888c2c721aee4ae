use crate::support::*;

#[test]
fn keys_are_added_changed_and_removed() {
    let mut world = World::encrypted();
    world.write("src/file", "content");
    world.write("second", "second password\n");
    world.ok("backup src");
    let first = world.json("key list")[0]["id"].as_str().unwrap().to_owned();
    world.run(&format!("key remove {first}")).exits(1).says("in use");
    world.run("key add").exits(12).says("--new-password-file");
    let second = world.json("key add --new-password-file second")["added"].clone();
    let listed = world.json("key list -p second");
    assert_eq!(listed.as_array().unwrap().len(), 2);
    assert!(listed.as_array().unwrap().iter().all(|key| key["current"] == (key["id"] == second)));

    Ran::of(world.command("key passwd -p second").env("SEQBAK_NEW_PASSWORD", "third")).exits(0);
    world.run("snapshots -p second").exits(12);
    world.set("SEQBAK_PASSWORD", "third");
    world.ok(&format!("key remove {}", &first[..8]));
    world.assert_restores("latest", &world.manifest("src"));
    world.with("SEQBAK_PASSWORD", PASSWORD).run("snapshots").exits(12);
}

#[test]
fn a_plain_repository_has_no_keys() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.run("key list").exits(1).says("not encrypted");
}
