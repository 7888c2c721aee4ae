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
fn a_label_tells_whose_key_it_is() {
    let world = World::encrypted().with("SEQBAK_NEW_PASSWORD", PASSWORD);
    let current = || {
        let keys = world.json("key list");
        keys.as_array().unwrap().iter().find(|key| key["current"] == true).unwrap().clone()
    };
    world.ok("init --label 'the \"first\"\x1b[2J'");
    assert_eq!(current()["hostname"], world.sh("uname -n").out().trim());
    assert_eq!(current()["username"], world.sh("id -un").out().trim());
    assert!(!world.ok("key list").says("first").out().contains('\x1b'));
    world.shell("grep -r first repo").exits(1);

    world.ok("key passwd");
    assert_eq!(current()["label"], "the \"first\"\x1b[2J");
    world.ok("key passwd --label office");
    world.ok("prune");
    assert_eq!(current()["label"], "office");
    assert_eq!(world.files("repo/labels").len(), 1);

    let own = world.files("repo/labels").remove(0);
    let added = world.json("key add --new-key-file key --label cron")["added"].clone();
    let label = world.path(format!("repo/labels/{}", added.as_str().unwrap()));
    std::fs::copy(own, label).unwrap();
    assert_eq!(world.ok("key list").says("that of another key").out().matches("office").count(), 1);
    world.ok(&format!("key remove {}", added.as_str().unwrap()));
    assert_eq!(world.files("repo/labels").len(), 1);
}

#[test]
fn a_released_binary_opens_labelled_keys_and_adds_its_own() {
    for version in ["1.0", "1.1"] {
        let Some(world) = World::beside_released(version) else { return };
        let world = world.with("SEQBAK_PASSWORD", PASSWORD).with("SEQBAK_NEW_PASSWORD", PASSWORD);
        world.write("src/file", "content");
        world.ok("init --format 1 --label office");
        let old = world.sh(
            "for it in 'backup src' 'key list' check repair prune; do $OLD -q $it || exit; done",
        );
        assert_eq!(old.err, "");
        assert_eq!(world.json("key list")[0]["label"], "office");
        world.sh("$OLD key passwd");
        assert!(world.json("key list")[0]["label"].is_null());
        world.ok("key passwd");
        assert_eq!(world.files("repo/labels").len(), 1);
    }
}

#[test]
fn a_pipe_serves_all_profiles_of_a_run() {
    for flag in ["--password-file", "--key-file"] {
        let mut world = World::new();
        world.write("src/file", "content");
        if flag == "--password-file" {
            world.write("secret", PASSWORD);
        }
        world.ok(&format!("init {flag} secret"));
        let sources = format!("sources = '{}'", world.path("src").display());
        world.write("config", format!("[profiles.a]\n{sources}\n[profiles.b]\n{sources}"));
        world.unset("SEQBAK_REPOSITORY");
        let pipes =
            format!("{flag} <(cat secret) --config <(cat config) --repository-file <(echo repo)");
        world.sh(&format!("bash -c '$SEQBAK run a b {pipes} && $SEQBAK status -P b {pipes}'"));
        assert_eq!(world.files("repo/snapshots").len(), 2);
    }
}

#[test]
fn a_plain_repository_has_no_keys() {
    let world = World::new();
    world.ok("init --no-encryption");
    world.run("key list").exits(1).says("not encrypted");
}

fn mode_of(world: &World, name: &str) -> String {
    world.sh(&format!("stat -c %a {name}")).out().trim().to_owned()
}

#[test]
fn init_creates_a_private_key_file_that_opens_the_repository() {
    let mut world = World::new();
    world.write("src/file", "a secret text");
    world.sh("umask 0; $SEQBAK init --key-file key");
    assert_eq!(mode_of(&world, "key"), "600");
    let key = String::from_utf8(world.read("key")).unwrap();
    assert_eq!(hex::decode(key.strip_prefix("seqbak-key-").unwrap().trim()).unwrap().len(), 32);

    // Argon2id alone would need 64 MiB.
    world.sh("ulimit -d 60000; $SEQBAK snapshots --key-file key --threads 1");
    world.ok("backup src --key-file key");
    world.run("snapshots").exits(12).says("--key-file");
    world.run("snapshots -p key").exits(12).says("has no password");
    world.write("config.toml", "[profiles.default]\nkey-file = 'key'\n");
    world.ok("snapshots --config config.toml");
    world.set("SEQBAK_KEY_FILE", "key");
    assert_eq!(world.json("key list")[0]["kind"], "key-file");
    world.assert_restores("latest", &world.manifest("src"));
    world.ok("check --read-data");
}

#[test]
fn a_key_file_is_never_replaced_or_made_up() {
    let world = World::new();
    world.write("src/file", "content");
    world.run("backup src --key-file key").exits(12).says("cannot read the key file key");
    world.write("password", "too short to be a key\n");
    world.run("init --key-file password").exits(12).says("--password-file");
    assert_eq!(world.read("password"), b"too short to be a key\n");
    world.run("init --key-file absent/key").exits(12).says("cannot create the key file");
    world.run("init --key-file key --format 1").exits(2).says("format 2");
    world.run("init --key-file key --no-encryption").exits(2).says("key file");
    assert!(!world.has("key") && !world.has("repo"));

    world.ok("init --key-file key");
    let key = world.read("key");
    world.ok("backup src -r second --key-file key");
    world.ok("init -r third --key-file key");
    assert_eq!(world.read("key"), key);
    world.ok("copy -r third --key-file key --from-repo second --from-key-file key");

    world.ok("init -r other --key-file other-key");
    world.run("snapshots --key-file other-key").exits(12).says("wrong key file");
    world.ok("init -r plain --no-encryption");
    world.run("snapshots -r plain --key-file key").exits(12).says("is not encrypted");
}

#[test]
fn a_key_file_survives_an_editor_but_no_lost_digit() {
    let world = World::new();
    world.ok("init --key-file key");
    let key = String::from_utf8(world.read("key")).unwrap();
    world.write("edited", format!("\u{feff} {}\r\n\r\n", key.trim()));
    world.ok("snapshots --key-file edited");
    world.write("short", &key[..key.len() - 2]);
    world.run("snapshots --key-file short").exits(12).says("63 digits, and a key has 64");
    world.write("typo", format!("{}O{}", &key[..13], &key[14..]));
    world.run("snapshots --key-file typo").exits(12).says("character 3 after");
}

#[test]
fn a_key_file_is_not_put_where_it_would_do_harm() {
    let world = World::new();
    world.ok("init --key-file key");
    let key = String::from_utf8(world.read("key")).unwrap();
    let key = key.trim();
    for command in ["snapshots", "init -r other"] {
        let ran = world.run(&format!("{command} --key-file {key}")).exits(12);
        assert!(!ran.says("in place of its file's name").err.contains(key));
    }
    assert!(!world.has(key));
    world.run("init -r other --key-file -").exits(12).says("/dev/stdin");
    world.sh("ln -s nowhere link");
    world.run("init -r other --key-file link").exits(12).says("leads nowhere");
    world.run("key add --key-file key --new-key-file repo/key").exits(2).says("put it elsewhere");
    world.run("-p key init -r other --key-file key").exits(2).says("drop one of them");
    assert!(!world.has("other") && !world.has("repo/key"));
    world.sh("chmod 644 key");
    world.ok("init -r other --key-file key").says("chmod 600");
}

#[test]
fn what_has_been_replaced_opens_nothing_even_if_it_was_added_twice() {
    let world = World::new();
    world.write("password", "secret");
    world.ok("init -p password");
    world.ok("key add -p password --new-password-file password");
    world.ok("key passwd -p password --new-key-file key");
    world.run("snapshots -p password").exits(12);

    world.ok("key add --key-file key --new-key-file key").says("already");
    world.run("key passwd --key-file key --new-key-file key").exits(1).says("the same key");
    assert_eq!(world.json("key list --key-file key").as_array().unwrap().len(), 1);
}

#[test]
fn a_key_file_joins_a_password_once_the_format_allows() {
    let world = World::encrypted();
    world.ok("init --format 1");
    world.run("key add --new-key-file key").exits(1).says("seqbak upgrade");
    assert!(!world.has("key"));
    world.ok("upgrade");
    world.ok("init -r other --key-file other-key");
    world.run("snapshots --key-file other-key").exits(12).says("--new-key-file");

    world.ok("key add --new-key-file key");
    assert_eq!(mode_of(&world, "key"), "600");
    world.ok("key passwd --key-file key --new-key-file next");
    world.run("snapshots --key-file key").exits(12);
    world.ok("snapshots --key-file next");
    assert_eq!(world.json("key list").as_array().unwrap().len(), 2);
}
