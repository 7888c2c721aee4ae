//! A setting that leads to one server is not used for another.

use crate::rclone_s3::ServedFolder;
use crate::servers::SECRET_KEY;
use crate::support::restic::{WithRestic, newest_restic};
use crate::support::*;

const NAS: &str = "sftp://nas/~/repo";
const OFFSITE: &str = "sftp://offsite/~/repo";
const IN_BUCKET: &str = "s3://backups/repo";

fn write_config(world: &World, text: &str) {
    world.write("home/.config/seqbak/config.toml", text);
}

/// The command for the server whose home is the world's folder `name`.
fn command_for(name: &str) -> String {
    format!("{} -d {name}", sftp_server())
}

/// Gives the world an `ssh` that takes each host for its folder of that name, and logs the host.
fn imitate_ssh(world: &mut World) {
    let script = format!(
        "#!/bin/sh\nwhile [ \"$1\" != -- ]; do shift; done\necho $2 >>ssh.log\nexec {}\n",
        command_for("$2")
    );
    world.write("ssh.txt", script);
    // `install` writes it, so that no other test's child holds it open for writing.
    world.sh("install -D ssh.txt bin/ssh; touch ssh.log");
    let path = format!("{}:{}", world.path("bin").display(), std::env::var("PATH").unwrap());
    world.set("PATH", &path);
}

/// The hosts that `ssh` has reached since the last call.
fn hosts_of_ssh(world: &World) -> Vec<String> {
    world.sh("sort -u ssh.log; : >ssh.log").lines()
}

/// A world with one snapshot in `nas`, and none in `offsite`.
fn with_repositories(nas: &str, offsite: &str) -> World {
    let mut world = World::new();
    world.unset("SEQBAK_REPOSITORY");
    world.write("src/file", noise(1, 100 * KIB));
    world.ok(&format!("init --no-encryption -r {nas}"));
    world.ok(&format!("init --no-encryption -r {offsite}"));
    world.ok(&format!("backup src -r {nas}"));
    world
}

fn two_sftp_servers() -> World {
    let mut world = with_repositories("nas/repo", "offsite/repo");
    imitate_ssh(&mut world);
    world
}

fn write_profile_for_nas(world: &World, more: &str) {
    let command = command_for("nas");
    write_config(world, &format!("[profiles.default]\nsftp-command = '{command}'\n{more}"));
}

#[test]
fn a_profiles_sftp_command_reaches_only_the_profiles_server() {
    let world = two_sftp_servers();
    write_profile_for_nas(&world, &format!("repository = '{NAS}'"));
    world.run(&format!("status -r {OFFSITE} --max-age 1h")).exits(1).says("is reached with ssh");
    world.ok(&format!("copy -r {OFFSITE} --from-repo {NAS}"));
    world.assert_restores("latest -r offsite/repo", &world.manifest("src"));

    world.ok("backup src -r offsite/repo");
    world.ok(&format!("copy --from-repo {OFFSITE}")).says("1 snapshot copied");
    // Another repository on the same server.
    world.ok("init --no-encryption -r sftp://nas/~/second");
    assert_eq!(hosts_of_ssh(&world), ["offsite"]);
}

#[test]
fn a_profiles_sftp_command_belongs_to_the_repository_of_the_variable() {
    let mut world = two_sftp_servers();
    write_profile_for_nas(&world, "");
    world.set("SEQBAK_REPOSITORY", NAS);
    world.ok("status --max-age 1h");
    world.run(&format!("status -r {OFFSITE} --max-age 1h")).exits(1).says("is reached with ssh");
    assert_eq!(hosts_of_ssh(&world), ["offsite"]);
}

#[test]
fn a_profile_that_names_no_server_serves_one_but_not_two() {
    for repository in ["", "repository = '/absent'"] {
        let world = two_sftp_servers();
        write_profile_for_nas(&world, repository);
        world.ok(&format!("copy -r offsite/repo --from-repo {NAS}")).says("1 snapshot copied");
        world.ok("init --no-encryption -r sftp://nas/~/second");
        world.ok(&format!("copy -r sftp://nas/~/second --from-repo {NAS}"));
        assert_eq!(world.files("nas/second/snapshots").len(), 1);
        world.run(&format!("copy -r {OFFSITE} --from-repo {NAS}")).exits(2).says("both");
        assert!(hosts_of_ssh(&world).is_empty());
    }
}

#[test]
fn the_flag_is_the_targets_and_the_source_has_its_own() {
    let nas = command_for("nas");
    let offsite = command_for("offsite");
    for (flags, by_ssh) in [
        (format!("--sftp-command '{offsite}'"), &["nas"][..]),
        (format!("--from-sftp-command '{nas}'"), &["offsite"]),
        (format!("--sftp-command '{offsite}' --from-sftp-command '{nas}'"), &[]),
    ] {
        let world = two_sftp_servers();
        world.ok(&format!("copy -r {OFFSITE} --from-repo {NAS} {flags}"));
        world.assert_restores("latest -r offsite/repo", &world.manifest("src"));
        assert_eq!(hosts_of_ssh(&world), by_ssh);
    }
}

#[test]
fn one_flag_still_serves_one_server() {
    let world = two_sftp_servers();
    world.ok("init --no-encryption -r nas/second");
    let flags = format!("--from-repo {NAS} --sftp-command '{}'", command_for("nas"));
    for target in ["sftp://nas/~/second", "offsite/repo"] {
        world.ok(&format!("copy -r {target} {flags}")).says("1 snapshot copied");
    }
    assert!(hosts_of_ssh(&world).is_empty());
}

#[test]
fn one_flag_does_not_serve_the_profiles_of_two_servers() {
    let world = two_sftp_servers();
    let sources = format!("sources = '{}'", world.path("src").display());
    write_config(
        &world,
        &format!(
            "[profiles.near]\nrepository = '{NAS}'\n{sources}\n\
             [profiles.offsite]\nrepository = '{OFFSITE}'\n{sources}"
        ),
    );
    let flag = format!("--sftp-command '{}'", command_for("nas"));
    world.run(&format!("run near offsite {flag}")).exits(2).says("cannot reach both");
    assert_eq!(world.files("nas/repo/snapshots").len(), 1);
    world.run(&format!("status {flag}")).exits(1).says("cannot reach both");
}

#[test]
fn a_repository_is_not_copied_onto_itself_but_onto_its_clone() {
    let world = two_sftp_servers();
    world.sh("ln -s nas/repo link; cp -a nas/repo offsite/clone; cp -al nas/repo linked-clone");
    world.ok("backup src -r nas/repo");
    let misled = format!("{OFFSITE} --sftp-command '{}'", command_for("nas"));
    for target in ["nas/repo", "link", NAS, "rclone::local:nas/repo", &misled] {
        for source in ["nas/repo", NAS] {
            let line = format!("copy --from-repo {source} -r {target}");
            world.run(&line).exits(2).says("lead to the same repository");
        }
    }
    assert!(world.files("nas/repo/locks").is_empty());
    for target in ["sftp://offsite/~/clone", "linked-clone"] {
        world.ok(&format!("copy --from-repo {NAS} -r {target}")).says("1 snapshot copied");
    }
}

#[test]
fn restics_repository_has_its_own_sftp_command() {
    let mut world = WithRestic::new(newest_restic().expect("the newest restic"), 2);
    world.write("src/file", noise(1, 100 * KIB));
    world.restic("backup src");
    world.sh("mkdir old nas; mv restic old/restic; mv repo nas/repo");
    world.world.unset("SEQBAK_REPOSITORY");
    imitate_ssh(&mut world.world);
    write_profile_for_nas(&world, &format!("repository = '{NAS}'"));
    let flag = format!("--from-sftp-command '{}'", command_for("old"));
    world.ok(&format!("import --from-restic sftp:alias:restic {flag}")).says("1 snapshot imported");
    world.ok("import --from-restic sftp:old:restic").says("1 already there");
    assert_eq!(hosts_of_ssh(&world), ["old"]);
    world.assert_restores("latest", &world.manifest("src"));
}

/// Sets the variables that lead to a server, whose key is called `name`.
fn set_variables(world: &mut World, prefix: &str, server: &ServedFolder, name: &str) {
    world.set(&format!("{prefix}AWS_ENDPOINT_URL"), &format!("http://{}", server.address));
    world.set(&format!("{prefix}AWS_ACCESS_KEY_ID"), name);
    world.set(&format!("{prefix}AWS_SECRET_ACCESS_KEY"), SECRET_KEY);
}

fn write_profile_for_bucket(world: &World, server: &ServedFolder, name: &str) {
    write_config(
        world,
        &format!(
            "[profiles.default]\nrepository = '{IN_BUCKET}'\n[profiles.default.aws]\n\
             AWS_ENDPOINT_URL_S3 = 'http://{}'\nAWS_ACCESS_KEY_ID = '{name}'\n\
             AWS_SECRET_ACCESS_KEY = '{SECRET_KEY}'",
            server.address
        ),
    );
}

#[test]
fn the_source_of_a_copy_has_its_own_endpoint_and_key() {
    let mut world = with_repositories("nas/backups/repo", "offsite/backups/repo");
    let nas = ServedFolder::start(&world, "nas");
    let offsite = ServedFolder::start(&world, "offsite");
    let copy = format!("copy -r {IN_BUCKET} --from-repo {IN_BUCKET}");
    set_variables(&mut world, "", &offsite, "offsite");
    world.run(&copy).exits(2).says("lead to the same repository").says("SEQBAK_FROM_AWS_");

    world.set("SEQBAK_FROM_AWS_ENDPOINT_URL", &format!("http://{}", nas.address));
    world.run(&copy).exits(2).says("SEQBAK_FROM_AWS_ACCESS_KEY_ID");
    set_variables(&mut world, "SEQBAK_FROM_", &nas, "nas");
    world.ok(&copy).says("1 snapshot copied");
    world.assert_restores("latest -r offsite/backups/repo", &world.manifest("src"));
}

#[test]
fn a_profiles_aws_table_reaches_only_the_profiles_server() {
    let mut world = with_repositories("nas/backups/repo", "offsite/backups/repo");
    world.ok("init --no-encryption -r nas/other/repo");
    let nas = ServedFolder::start(&world, "nas");
    let offsite = ServedFolder::start(&world, "offsite");
    write_profile_for_bucket(&world, &nas, "nas");
    // With no word of another server, another bucket is on the same one.
    world.ok(&format!("copy -r s3://other/repo --from-repo {IN_BUCKET}"));
    assert_eq!(world.files("nas/other/repo/snapshots").len(), 1);

    let elsewhere = format!("import --from-restic s3:http://{}/backups/restic", offsite.address);
    world.run(&elsewhere).exits(1).says("for another server").says("no credentials");
    world.set("AWS_ENDPOINT_URL", &format!("http://{}", offsite.address));
    world.run("check -r s3://other/repo").exits(1).says("no credentials");
    // The variable overrides the profile's endpoint under either name.
    set_variables(&mut world, "", &offsite, "offsite");
    assert_eq!(world.json(&format!("snapshots -r {IN_BUCKET}")), serde_json::json!([]));
}

#[test]
fn each_rclone_gets_the_keys_of_its_own_location_and_ssh_gets_none() {
    let mut world = two_sftp_servers();
    // The last word of rclone's command line is the remote.
    let log_keys = "#!/bin/sh\nfor last; do :; done\nenv | grep AWS_ | sort >${last#:local:}.env\n\
                    exec /usr/bin/rclone \"$@\"\n";
    world.write("rclone.txt", log_keys);
    world.sh("install rclone.txt bin/rclone");
    let seen = |world: &World, name: &str| world.sh(&format!("cat {name}.env")).lines();
    write_config(
        &world,
        "[profiles.default]\nrepository = 'rclone::local:offsite/repo'\n\
         aws.AWS_SECRET_ACCESS_KEY = 'of-target'",
    );
    world.set("AWS_PROFILE", "target");
    world.set("SEQBAK_FROM_AWS_SECRET_ACCESS_KEY", "of-source");
    world.ok("copy --from-repo rclone::local:nas/repo");
    assert_eq!(seen(&world, "nas/repo"), ["AWS_SECRET_ACCESS_KEY=of-source"]);
    let of_target = ["AWS_PROFILE=target", "AWS_SECRET_ACCESS_KEY=of-target"];
    assert_eq!(seen(&world, "offsite/repo"), of_target);

    let command = format!("sh -c 'env | grep AWS_ >ssh.env; exec {}'", command_for("nas"));
    world.ok(&format!("snapshots -r {NAS} --sftp-command \"{command}\""));
    assert_eq!(seen(&world, "ssh"), ["AWS_PROFILE=target"]);
}
