//! The help, its examples, the man pages and the starter profile.

use rustix::process::Signal;

use crate::support::restic::newest_restic;
use crate::support::*;

/// The first words of the indented lines in some help, up to a heading.
fn commands_before(help: &str, end: &str) -> Vec<String> {
    let lines = help.lines().take_while(|line| !line.starts_with(end));
    let names = lines.filter_map(|line| line.strip_prefix("  ")?.split(' ').next());
    names.filter(|name| !matches!(*name, "" | "help")).map(String::from).collect()
}

fn all_commands(world: &World) -> Vec<String> {
    let mut commands = commands_before(&world.ok("--help").out(), "Global options");
    let of_key = commands_before(&world.ok("key --help").out(), "Options");
    commands.extend(of_key.iter().map(|name| format!("key {name}")));
    assert!(commands.len() > 40, "{commands:?}");
    commands
}

/// The command lines among a command's examples.
fn examples(world: &World, command: &str) -> Vec<String> {
    let help = world.ok(&format!("{command} --help")).out();
    let block = help.split_once("Examples:\n").unwrap().1.split("\n\n").next().unwrap();
    let lines = block.lines().map(str::trim).filter(|line| !line.starts_with('#'));
    lines.map(String::from).collect()
}

/// A home with all that the examples name. Returns the ids that `1a2b3c4d` and `5e6f7a8b` stand for.
fn furnish(world: &World, restic: &str) -> [String; 2] {
    world.write("home/work/notes.txt", prose(1, 300 * KIB));
    world.write("home/work/secret.key", "secret");
    world.write("home/new.password", "new");
    world.write("home/second.password", PASSWORD);
    world.write("home/restic.password", "restic's");
    let profiles =
        "[profiles.files]\nsources = '~/work'\n[profiles.database]\nstdin-from-command = ['date']";
    world.write("home/.config/seqbak/config.toml", profiles);
    world.sh(&format!(
        "set -e; cd; mkdir mnt bin; ln -s $SEQBAK bin/seqbak; cp -r work work.old; tar -czf old.tar.gz work
         $SEQBAK backup work -r second; $SEQBAK init; $SEQBAK -q run database; $SEQBAK -q run files
         for step in init 'backup work'; do {restic} -r restic-repo -p restic.password --no-cache $step; done"
    ));
    let older = world.snapshot_ids().remove(1);
    world.ok("run files");
    let key = world.json("key add --new-key-file spare.key")["added"].as_str().unwrap().to_owned();
    [older, key]
}

#[test]
fn every_command_has_examples_and_they_run() {
    let Some(restic) = newest_restic() else { return };
    let world = World::encrypted().with("TERM", "xterm");
    let [snapshot, key] = furnish(&world, &restic);
    world.sh("mkdir saved; cp -a home repo saved");
    for command in all_commands(&world).into_iter().chain([String::new()]) {
        let examples = examples(&world, &command);
        assert!(!examples.is_empty(), "{command}");
        for example in examples {
            assert!(example.contains("seqbak ") && example.contains(&command), "{example}");
            world.sh("rm -rf home repo cache; cp -a saved/* .");
            let line = example.replace("1a2b3c4d", &snapshot).replace("5e6f7a8b", &key);
            let in_home = "cd; PATH=$HOME/bin:$PATH";
            println!("{line}");
            match &command[..] {
                "mount" if requires_fuse() => {
                    let mount = Started::of(
                        world.program("sh").args(["-c", &format!("{in_home}; exec {line}")]),
                    );
                    wait_until("the mount", || world.has("home/mnt/latest"));
                    mount.signal(Signal::INT);
                    mount.finish().exits(130);
                }
                "browse" if requires_program("script") => {
                    let quit = "(while sleep 0.2; do printf q; done)";
                    world.sh(&format!(
                        "{in_home}; {quit} | script -qec 'stty rows 24 cols 80; {line}' /dev/null"
                    ));
                }
                "mount" | "browse" => {}
                _ => drop(world.sh(&format!("{in_home}; {line}"))),
            }
        }
    }
}

#[test]
fn the_man_pages_have_the_same_examples() {
    let world = World::new();
    world.ok("man pages");
    assert!(world.has("pages/man5/seqbak.toml.5"));
    for command in all_commands(&world) {
        let page = world.read(format!("pages/man1/seqbak-{}.1", command.replace(' ', "-")));
        let page = String::from_utf8(page).unwrap();
        let page = page.replace(r"\-", "-").replace(r"\(aq", "'").replace(r"\(ti", "~");
        assert!(examples(&world, &command).iter().all(|line| page.contains(line)), "{command}");
    }
}

#[test]
fn a_commands_help_is_mostly_its_own() {
    let world = World::new();
    for line in ["prune --help", "help prune", "-r key prune -h"] {
        let help = world.ok(line).says("--max-unused").says("--repo").out();
        assert!(!help.contains("--stall-timeout") && help.lines().count() < 36, "{help}");
    }
    for line in ["--help", "help", "-r prune -h"] {
        world.ok(line).says("Getting files back:").says("--stall-timeout");
    }
    world.run("").exits(2).says("Getting files back:");
}

#[test]
fn the_starter_profile_works_as_it_says() {
    let mut world = World::new();
    world.unset("SEQBAK_REPOSITORY");
    let config = world.ok("starter-profile").out();
    let adapted = config
        .replace("\"/mnt/backup/seqbak\"", "'~/repo'")
        .replace("\"/etc\", \"/home\"", "'~/src'");
    world.write("home/.config/seqbak/config.toml", adapted);
    world.write("home/.config/seqbak/password", "secret\n");
    world.write("home/src/file", "content");
    world.ok("init");
    world.ok("run --dry-run");
    world.ok("run").says("no damage found");
    assert_eq!(world.snapshot_ids().len(), 1);
}
