//! The S3 store on Garage, which has words of its own for a full bucket.

use std::net::{SocketAddr, TcpStream};

use crate::commands::every_command;
use crate::servers::{free_address, from_conda_forge};
use crate::support::*;

pub const KEY_ID: &str = "GK0123456789abcdef01234567";
pub const SECRET_KEY: &str = "0123456789abcdef0123456789abcdef0123456789abcdef0123456789abcdef";

/// A Garage of one node and one bucket, stopped on drop.
pub struct Garage {
    _server: Started,
    /// Its repository lies in the bucket.
    pub world: World,
    pub address: SocketAddr,
}

impl Garage {
    pub fn start(world: World) -> Self {
        let s3_address = free_address();
        let rpc_address = free_address();
        let top = world.top().display();
        let config = format!(
            "metadata_dir = '{top}/garage/meta'\ndata_dir = '{top}/garage/data'\n\
             db_engine = 'sqlite'\nreplication_factor = 1\nrpc_secret = '{SECRET_KEY}'\n\
             rpc_bind_addr = '{rpc_address}'\nrpc_public_addr = '{rpc_address}'\n\
             [s3_api]\ns3_region = 'garage'\napi_bind_addr = '{s3_address}'\n"
        );
        world.write("garage.toml", config);
        let program = from_conda_forge().join("garage");
        let world = world
            .with("GARAGE", program.to_str().unwrap())
            .with("GARAGE_CONFIG_FILE", "garage.toml")
            .with("AWS_ENDPOINT_URL", &format!("http://{s3_address}"))
            .with("AWS_REGION", "garage")
            .with("AWS_ACCESS_KEY_ID", KEY_ID)
            .with("AWS_SECRET_ACCESS_KEY", SECRET_KEY)
            .with("SEQBAK_REPOSITORY", "s3://backups/repo");
        let server = Started::of(world.program(program).arg("server"));
        for address in [rpc_address, s3_address] {
            wait_until("Garage", || TcpStream::connect(address).is_ok());
        }
        world.sh(&format!(
            "set -e
             $GARAGE layout assign --zone here --capacity 1G $($GARAGE node id -q | cut -d@ -f1)
             $GARAGE layout apply --version 1
             $GARAGE key import --yes {KEY_ID} {SECRET_KEY}
             $GARAGE bucket create backups
             $GARAGE bucket allow --read --write backups --key {KEY_ID}"
        ));
        Self { _server: server, world, address: s3_address }
    }

    fn set_quota(&self, flags: &str) {
        self.world.sh(&format!("$GARAGE bucket set-quotas backups {flags}"));
    }
}

#[test]
fn the_store_keeps_the_contract() {
    let garage = Garage::start(World::new());
    let aws = garage.world.variables.clone();
    let options = seqbak::internal::StoreOptions { aws, ..Default::default() };
    conformance::run(&*crate::open("s3://backups/repo", &options));
}

#[test]
fn every_command_works() {
    every_command(&Garage::start(World::encrypted()).world);
}

#[test]
fn prune_makes_room_in_small_steps_below_a_quota() {
    let garage = Garage::start(World::new());
    let world = &garage.world;
    world.ok("init --no-encryption");
    for night in 0..7 {
        world.write(format!("src/kept{night}"), noise(night, MIB));
        world.write("src/dump", noise(100 + night, 3 * MIB));
        world.ok("backup src");
    }
    // There is room for what two packs keep, but not for what all do.
    garage.set_quota("--max-size 31MiB");
    let pruned = &world.json("forget --keep-last 1 --prune")["prune"];
    assert_eq!(number(&pruned["packs_without_room"]), 0);
    assert!(number(&pruned["bytes_freed"]) >= 17 * MIB as u64, "{pruned}");
    world.write("src/dump", noise(200, 9 * MIB));
    world.ok("backup src");
    world.ok("check --read-data");
    world.assert_restores("latest", &world.manifest("src"));
}

#[test]
fn a_bucket_with_too_many_objects_is_pruned_without_a_lease() {
    let garage = Garage::start(World::new());
    let world = &garage.world;
    world.ok("init --no-encryption");
    for night in 0..2 {
        world.write("src/file", noise(night, MIB));
        world.ok("backup src");
    }
    garage.set_quota("--max-objects 2");
    world.run("prune").exits(1).says("too full to take a lease");
    let pruned = &world.json("forget --keep-last 1 --prune --without-lease")["prune"];
    assert!(number(&pruned["bytes_freed"]) >= MIB as u64, "{pruned}");
    world.assert_restores("latest", &world.manifest("src"));
}
