//! `import --from-restic`, with restic's repository on a server and named in restic's way.

use crate::ceph::Bucket;
use crate::servers::{SECRET_KEY, Sshd, s3_server};
use crate::support::restic::{WithRestic, newest_restic};
use crate::support::*;

fn with_files() -> WithRestic {
    let world = WithRestic::new(newest_restic().expect("the newest restic"), 2);
    for n in 0..300 {
        world.write(format!("src/{}/{n}", n % 30), prose(n, 2 * KIB));
    }
    world.write("src/large", noise(1, 6 * MIB));
    world
}

#[test]
fn from_s3() {
    let mut world = with_files();
    world.world.set("AWS_ACCESS_KEY_ID", "owner");
    world.world.set("AWS_SECRET_ACCESS_KEY", SECRET_KEY);
    let bucket = Bucket::new().url().replace("s3://", "");
    let location = format!("s3:http://{}/{bucket}", s3_server());
    world.world.set("RESTIC_REPOSITORY", &location);
    world.restic("init");
    world.restic("backup src");

    // Neighbouring blobs and trees are fetched together, and nothing is written.
    let proxy = crate::proxy::Proxy::start(s3_server());
    world.ok(&format!("import --from-restic s3:http://{}/{bucket}", proxy.address));
    let log = proxy.take_log();
    assert!(log.len() < 30 && log.iter().all(|request| request.method == "GET"), "{}", log.len());
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn from_sftp() {
    let mut world = with_files();
    world.restic("backup src");
    let sshd = Sshd::start();
    world.world.set("PATH", sshd.path_variable().to_str().unwrap());
    let path = world.path("restic");
    let restic_url = format!("sftp://{}/{}", sshd.address, path.display());
    world.ok(&format!("import --from-restic {restic_url}")).says("1 snapshot imported");
    world.assert_restores("latest", &world.manifest("src"));
    world.ok(&format!("import --from-restic {}", sshd.url(&path))).says("1 already there");
}
