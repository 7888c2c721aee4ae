//! With `-P`, `latest` and retention stay within that profile's snapshots.

use crate::support::*;

const CONFIG: &str = "
[profiles.files]
sources = 'files'
[profiles.weekly]
sources = 'files'
tags = 'weekly'
[profiles.db]
stdin-from-command = ['echo', 'rows']
[profiles.listed]
files-from = 'list'
[profiles.bare]
[profiles.default]
sources = 'files'
";

fn with_profiles() -> World {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.write("config.toml", CONFIG);
    world.write("files/file", "content");
    world
}

fn latest(world: &World, flags: &str) -> String {
    world.json(&format!("snapshots latest {flags}"))[0]["id"].as_str().unwrap().to_owned()
}

#[test]
fn latest_is_the_newest_of_the_named_profile() {
    let mut world = with_profiles();
    world.backup("-P files");
    let tagged_by_hand = world.backup("-P files --tag before-upgrade");
    let weekly = world.backup("-P weekly");
    let db = world.backup("-P db");
    let elsewhere = world.backup("-P files --host elsewhere");
    let newest = world.backup("config.toml");

    assert_eq!(latest(&world, "-P files"), tagged_by_hand);
    assert_eq!(latest(&world, "-P weekly"), weekly);
    assert_eq!(latest(&world, "-P db"), db);
    assert_eq!(latest(&world, "-P files --host elsewhere"), elsewhere);
    assert_eq!(latest(&world, "-P files --path /stdin"), db);
    assert_eq!(latest(&world, "-P bare"), newest);
    assert_eq!(latest(&world, ""), newest);
    assert_eq!(world.json("snapshots -P db").as_array().unwrap().len(), 6);
    world.set("SEQBAK_PROFILE", "db");
    assert_eq!(world.ok("dump latest stdin").out(), "rows\n");
    assert_eq!(world.json("forget latest")["removed"][0], db);
}

#[test]
fn a_list_of_sources_may_have_changed() {
    let world = with_profiles();
    world.write("a", "a");
    world.write("b", "b");
    world.write("list", "a\n");
    let listed = world.backup("-P listed");
    world.backup("-P files");
    world.write("list", "a\nb\n");
    assert_eq!(latest(&world, "-P listed"), listed);
}

#[test]
fn keep_flags_remove_only_the_named_profiles_snapshots() {
    let world = with_profiles();
    let mut oldest = Vec::new();
    for flags in ["-P files", "-P weekly", "-P db", "-P files --host elsewhere"] {
        oldest.push(world.backup(flags));
        world.backup(flags);
    }
    let removed = |flags: &str| {
        let forgotten = world.json(&format!("forget --keep-last 1 --dry-run {flags}"));
        serde_json::from_value::<Vec<String>>(forgotten["removed"].clone()).unwrap()
    };
    assert_eq!(removed("-P files"), oldest[..1]);
    assert_eq!(removed("-P weekly --group-by ''"), oldest[1..2]);
    assert_eq!(removed("-P db"), oldest[2..3]);
    assert_eq!(removed("-P files --host elsewhere"), oldest[3..]);
    assert!(removed("-P files --path /stdin").is_empty());
    assert_eq!(removed("").len(), 5);
}

#[test]
fn a_new_host_is_told_how_to_find_the_snapshots() {
    let world = with_profiles();
    world.backup("-P files --host old-laptop");
    world.run("restore latest -P files -t out").exits(1).says("--host old-laptop");
    world.ok("forget -P files --keep-last 1").says("--host old-laptop");
    world.run("restore latest -P db -t out").exits(1).says("`seqbak snapshots` lists all");
    world.ok("restore latest -P files -t out --host old-laptop");
}

#[test]
fn profiles_whose_snapshots_look_alike_are_kept_apart() {
    let world = World::new().with("SEQBAK_CONFIG", "config.toml");
    world.write(
        "config.toml",
        "[profiles.default]
         [profiles.postgres]\nstdin-from-command = ['echo', 'postgres']\nretention.keep-last = 1
         [profiles.mysql]\nstdin-from-command = ['echo', 'mysql']\nretention.keep-last = 1
         [profiles.etc]\nsources = ['etc', 'db']\ntags = 'nightly'
         [profiles.web]\nfiles-from = 'list'\ntags = 'nightly'
         retention = { keep-last = 1, group-by = 'host,tags' }",
    );
    world.sh("mkdir etc www db && touch etc/e www/w db/d && printf 'etc\\nwww\\n' >list");
    // This one records no profile, as those of seqbak 1.0 do not.
    let by_hand = world.backup("-P etc etc db");
    for profile in ["postgres", "mysql", "web", "postgres", "mysql", "web", "etc"] {
        world.ok(&format!("run {profile}"));
    }
    assert_eq!(world.snapshot_ids().len(), 5);
    assert!(world.snapshot_ids().contains(&by_hand));
    assert_eq!(world.ok("dump -P postgres latest stdin").out(), "postgres\n");
    world.ok("ls -P web latest").says("/www/w");
    world.remove("list");
    world.ok("ls -P web latest").says("/www/w");
}

const TWO_PROFILES: &str = "
[profiles.first]
sources = 'absent'
metrics-file = 'first.prom'
on-failure = 'touch alarm'

[profiles.second]
sources = 'src'
metrics-file = 'second.prom'
before = 'touch ran'
retention.keep-last = 1
prune = true
check = true
";

#[test]
fn several_profiles_run_in_turn_whatever_becomes_of_each() {
    let world = World::new();
    world.write("config.toml", TWO_PROFILES);
    world.write("src/file", "content");
    world.run("run --config config.toml second thrid").exits(2).says("no profile \"thrid\"");
    world.run("run --config config.toml first second --metrics-file both.prom").exits(2);
    assert!(!world.has("ran"));

    let ran = world
        .run("--json run --config config.toml first second")
        .exits(1)
        .says("\"first\" ended with exit code 1");
    assert_eq!((number(&ran.json()[0]["exit_code"]), number(&ran.json()[1]["exit_code"])), (1, 0));
    assert!(world.has("alarm") && world.snapshot_ids().len() == 1);
    world.sh(r#"grep -x 'seqbak_success{command="run",profile="first"} 0' first.prom"#);
    world.sh(r#"grep -x 'seqbak_success{command="run",profile="second"} 1' second.prom"#);
}

#[test]
fn a_dry_run_of_a_profile_changes_nothing() {
    let world = World::new();
    world.write("config.toml", TWO_PROFILES);
    world.write("src/file", noise(1, 100 * KIB));
    world.ok("run --config config.toml second --dry-run").says("would create");
    assert!(!world.has("repo"));
    world.ok("backup src");
    world.write("src/file", "other");
    world.ok("backup src");

    let before = (world.files("repo"), world.size_of("repo"));
    let ran = world.ok("run --config config.toml second -n").says("would run `before` command 1");
    ran.says("would remove 1 snapshot").says("would free").says("would check");
    world.run("run --config config.toml first second -n").exits(1);
    assert_eq!((world.files("repo"), world.size_of("repo")), before);
    assert!(["ran", "alarm", "first.prom", "second.prom"].iter().all(|name| !world.has(name)));
}

#[test]
fn a_variable_does_not_send_several_profiles_to_one_repository() {
    let world = World::new();
    world.write("src/file", "content");
    let profile =
        |name: &str| format!("[profiles.{name}]\nsources = 'src'\nrepository = '{name}'\n");
    world.write("config.toml", profile("near") + &profile("far"));
    world.run("run --config config.toml near far").exits(2).says("unset it");
    world.ok("run --config config.toml far").says("takes the place of the profile's own");
    world.sh("unset SEQBAK_REPOSITORY; $SEQBAK run --config config.toml near far");
    assert!(world.has("near/config") && world.has("far/config"));
}

#[test]
fn a_command_of_one_word_needs_no_brackets() {
    let world = World::new();
    world.write("one.toml", "profiles.default.stdin-from-command = 'uname'");
    world.ok("run --config one.toml");
    assert_eq!(world.ok("dump latest /stdin").out(), "Linux\n");
    world.write("two.toml", "profiles.default.stdin-from-command = 'uname -a'");
    world.run("run --config two.toml").exits(1).says("give its words one by one");
}
