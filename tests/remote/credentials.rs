//! Credentials from AWS's files, from a command and from roles. Mocks on loopback hand out the roles.

use std::collections::BTreeSet;

use crate::commands::on_s3;
use crate::garage::{self, Garage};
use crate::proxy::{Fault, Proxy};
use crate::servers::{SECRET_KEY, fresh_bucket, s3_server};
use crate::support::*;

fn drop_keys(world: &mut World) {
    world.unset("AWS_ACCESS_KEY_ID");
    world.unset("AWS_SECRET_ACCESS_KEY");
}

/// A world with a repository and a source, but with no credentials.
fn without_keys() -> World {
    let mut world = on_s3(World::new(), s3_server());
    world.ok("init --no-encryption");
    world.write("src/file", noise(1, MIB));
    drop_keys(&mut world);
    world
}

fn keys(secret: &str) -> String {
    format!("aws_access_key_id = owner\naws_secret_access_key = {secret}\n")
}

/// What a `credential_process` prints.
fn printed(more: &str) -> String {
    format!(r#"{{"Version": 1, "AccessKeyId": "owner", "SecretAccessKey": "{SECRET_KEY}"{more}}}"#)
}

#[test]
fn the_shared_files_give_what_the_variables_leave_open() {
    let mut world = without_keys();
    world.run("snapshots").exits(1).says("no credentials");
    let credentials = format!("[default]\n{}[night]\n{}", keys("wrong"), keys(SECRET_KEY));
    world.write("home/.aws/credentials", credentials.replace('\n', "\r\n"));
    world.run("snapshots").exits(1).says("403");

    let other_service = "dynamodb =\n  endpoint_url = http://127.0.0.1:1";
    let config =
        format!("# ours\n[profile night]\nendpoint_url=http://{}\n{other_service}", s3_server());
    world.write(
        "home/.aws/config",
        config + "\n[profile sso]\nsso_session = x\n[profile none]\nservices = s",
    );
    world.set("AWS_PROFILE", "sso");
    world.run("snapshots").exits(1).says("has sso_session").says("export-credentials");
    world.set("AWS_PROFILE", "nihgt");
    world.run("snapshots").exits(1).says("no such profile");
    world.ok("init --no-encryption -r local");

    world.unset("AWS_ENDPOINT_URL_S3");
    world.set("AWS_PROFILE", "night");
    world.set("AWS_SESSION_TOKEN", "of-another-key");
    world.ok("backup src");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn keys_in_variables_keep_the_shared_files_from_being_read() {
    let mut world = on_s3(World::new(), s3_server()).with("AWS_PROFILE", "absent");
    world.write("home/.aws/config", "[broken");
    world.ok("init --no-encryption");
    world.unset("AWS_SECRET_ACCESS_KEY");
    world.run("snapshots").exits(1).says("set both");
    world.unset("AWS_ACCESS_KEY_ID");
    world.run("snapshots").exits(1).says(".aws/config is not valid");
}

#[test]
fn the_source_of_a_copy_may_have_an_aws_profile_of_its_own_but_never_the_default_one() {
    let mut world = without_keys();
    let source = fresh_bucket();
    world.write("home/.aws/credentials", format!("[default]\n{0}[far]\n{0}", keys(SECRET_KEY)));
    world.ok(&format!("init --no-encryption -r {source}"));
    world.ok(&format!("backup src -r {source}"));
    let copy = format!("copy --from-repo {source}");
    world.set("SEQBAK_FROM_AWS_ENDPOINT_URL", &format!("http://{}", s3_server()));
    world.run(&copy).exits(2).says("takes no others");
    world.set("SEQBAK_FROM_AWS_PROFILE", "far");
    world.ok(&copy).says("1 snapshot copied");
}

#[test]
fn a_command_is_asked_again_only_when_its_credentials_expire() {
    let world = without_keys();
    world.write("home/.aws/config", "[default]\ncredential_process = echo '#' >>asked; cat answer");
    let times_asked = |more: &str| {
        world.write("asked", "");
        world.write("answer", printed(more));
        world.ok("backup src");
        world.read("asked").len() / 2
    };
    assert_eq!(times_asked(""), 1);
    assert_eq!(times_asked(r#", "Expiration": "2999-01-01T00:00:00+00:00""#), 1);
    assert!(times_asked(r#", "Expiration": "2001-01-01T00:00:00Z""#) > 3);
}

#[test]
fn a_renewal_that_fails_once_does_not_end_the_run() {
    let script = "echo >>asked; test $(wc -l <asked) != 4 && cat answer";
    let world = without_keys().with("AWS_CREDENTIAL_PROCESS", script);
    world.write("answer", printed(r#", "Expiration": "2001-01-01T00:00:00Z""#));
    world.ok("backup src");
    assert!(world.read("asked").len() > 4);
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_bad_command_gets_an_error_that_shows_no_secret() {
    let mut world = without_keys().with("AWS_CREDENTIAL_PROCESS", "cat answer");
    for (answer, cause) in [
        (format!(r#"{{"Version": "{SECRET_KEY}"}}"#), "must print JSON"),
        (printed(r#", "Expiration": "soon""#), "RFC 3339"),
        (printed(r#", "SessionToken": "a\nb""#), "not printable"),
    ] {
        world.write("answer", answer);
        let ran = world.run("snapshots").exits(1).says("cannot get credentials").says(cause);
        assert!(!ran.err.contains(SECRET_KEY));
    }
    world.set("AWS_CREDENTIAL_PROCESS", "echo log in first >&2; exit 7");
    world.run("snapshots").exits(1).says("exit status: 7").says("log in first");
    world.set("AWS_CREDENTIAL_PROCESS", "exec sleep 600");
    world.run("snapshots --stall-timeout 1s").exits(1).says("has not ended after 1s");
}

/// A server of all three kinds of role. Each answer has a new token, which is due for renewal at once.
fn role_server(world: &mut World) -> Proxy {
    let server = Proxy::start(s3_server());
    let mut number = 0;
    server.set_rule(move |request| {
        number += 1;
        let (id, secret) = (garage::KEY_ID, garage::SECRET_KEY);
        let expiry = "2001-01-01T00:00:00Z";
        let answer = match &request.path[..] {
            "/latest/api/token" => "pass".into(),
            "/latest/meta-data/iam/security-credentials/" => "role".into(),
            path if path.contains("WebIdentityToken=pass") => format!(
                "<Response><AssumeRoleWithWebIdentityResult><Credentials>\
                 <AccessKeyId>{id}</AccessKeyId><SecretAccessKey>{secret}</SecretAccessKey>\
                 <SessionToken>token-{number}</SessionToken><Expiration>{expiry}</Expiration>\
                 </Credentials></AssumeRoleWithWebIdentityResult></Response>"
            ),
            _ if request.headers.iter().any(|line| line.ends_with(": pass")) => format!(
                r#"{{"AccessKeyId": "{id}", "SecretAccessKey": "{secret}",
                    "Token": "token-{number}", "Expiration": "{expiry}"}}"#
            ),
            _ => return Fault::error(403, "AccessDenied"),
        };
        Fault::Answer(200, answer)
    });
    let url = format!("http://{}", server.address);
    world.write("token", "pass");
    world.set("AWS_EC2_METADATA_SERVICE_ENDPOINT", &url);
    world.set("AWS_CONTAINER_CREDENTIALS_FULL_URI", &url);
    world.set("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", "token");
    world.set("AWS_ENDPOINT_URL_STS", &url);
    world.set("AWS_ROLE_ARN", "arn:aws:iam::1:role/backup");
    server
}

#[test]
fn each_kind_of_role_is_used_only_on_request_and_is_renewed_during_a_run() {
    // Garage passes over a token, where Ceph would want one of its own.
    let mut garage = Garage::start(World::new());
    let s3 = Proxy::start(garage.address);
    let world = &mut garage.world;
    world.ok("init --no-encryption");
    drop_keys(world);
    let roles = role_server(world);
    world.run("snapshots").exits(1).says("no credentials");
    assert!(roles.take_log().is_empty());

    world.set("AWS_ENDPOINT_URL", &format!("http://{}", s3.address));
    for (name, value, first_request) in [
        ("AWS_WEB_IDENTITY_TOKEN_FILE", "token", "POST"),
        ("AWS_CREDENTIAL_SOURCE", "container", "GET"),
        ("AWS_CREDENTIAL_SOURCE", "instance", "PUT"),
    ] {
        world.set(name, value);
        world.write("src/file", value);
        world.ok("backup src");
        let log = s3.take_log();
        let tokens = log.iter().map(|request| request.header("x-amz-security-token").unwrap());
        assert!(tokens.collect::<BTreeSet<_>>().len() > 3, "{value}");
        world.assert_restores("latest", &world.manifest("src"));
        assert_eq!(roles.take_log()[0].method, first_request);
        s3.take_log();
    }

    s3.set_rule(|request| {
        let token = request.header("x-amz-security-token").unwrap();
        Fault::explained(403, "InvalidToken", &format!("{token} is bad"))
    });
    world.run("snapshots").exits(1).says("[secret] is bad");
}

#[test]
fn the_failure_of_a_role_server_is_never_taken_for_a_word_on_the_repository() {
    let mut world = without_keys().with("AWS_CREDENTIAL_SOURCE", "container");
    let roles = role_server(&mut world);
    for fault in [
        Fault::error(404, "NoSuchKey"),
        Fault::error(416, "InvalidRange"),
        Fault::Answer(200, "<html>".into()),
    ] {
        roles.set_rule(move |_| fault.clone());
        world.run("snapshots").exits(1).says("cannot get credentials");
    }
}
