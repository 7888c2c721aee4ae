//! S3 over TLS, with a certificate from an authority of the test's own.

use std::net::TcpStream;

use crate::commands::on_s3;
use crate::servers::{free_address, s3_server};
use crate::support::*;

#[test]
fn only_the_given_authority_is_trusted() {
    let mut world = on_s3(World::new(), s3_server());
    world.sh(
        "new() { openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 \"$@\"; }
         new -subj /CN=ours -keyout ours.key -out ours.pem
         new -subj /CN=other -keyout other.key -out other.pem
         new -subj /CN=localhost -keyout server.key -out server.pem -CA ours.pem -CAkey ours.key \\
             -addext subjectAltName=DNS:localhost -addext basicConstraints=CA:FALSE",
    );
    let address = free_address();
    let mut proxy = world.program(std::env::var("SEQBAK_TEST_PYTHON").unwrap());
    proxy.arg(concat!(env!("CARGO_MANIFEST_DIR"), "/tests/remote/tls_proxy.py"));
    proxy.args(["server.pem", "server.key"]);
    let _proxy =
        Started::of(proxy.args([address.port(), s3_server().port()].map(|port| port.to_string())));
    wait_until("the proxy", || TcpStream::connect(address).is_ok());
    world.set("AWS_ENDPOINT_URL_S3", &format!("https://localhost:{}", address.port()));

    world.run("init --no-encryption").exits(1).says("certificate");
    world.run("init --no-encryption --cacert other.pem").exits(1).says("certificate");
    world.run("init --no-encryption --cacert ours.key").exits(1).says("holds no certificate");
    world.ok("init --no-encryption --cacert other.pem --cacert ours.pem");
    world.write("src/file", noise(1, MIB));
    world.write("config.toml", "[profiles.default]\ncacert = 'ours.pem'");
    world.ok("backup src --config config.toml");
    world.assert_restores("latest --cacert ours.pem", &world.manifest("src"));

    world.set("AWS_CA_BUNDLE", "ours.pem");
    world.ok("snapshots");
    world.run("snapshots --cacert other.pem").exits(1).says("certificate");
    // What worked before the variable was read still does.
    world.set("SSL_CERT_FILE", "ours.pem");
    world.set("AWS_CA_BUNDLE", "other.pem");
    world.ok("snapshots");
    world.set("AWS_CA_BUNDLE", "absent.pem");
    world.ok("snapshots").says("AWS_CA_BUNDLE is not used");
}
