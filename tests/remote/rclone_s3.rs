//! The S3 store on `rclone serve s3`, which answers a range with status 200.

use std::net::{SocketAddr, TcpStream};

use crate::commands::every_command;
use crate::servers::{SECRET_KEY, aws_variables, free_address, from_conda_forge};
use crate::support::*;

/// An `rclone serve s3` with the bucket `backups`, stopped on drop.
pub struct ServedFolder {
    _server: Started,
    pub address: SocketAddr,
}

impl ServedFolder {
    /// Serves the world's folder `name` to the key of that same name.
    pub fn start(world: &World, name: &str) -> Self {
        let address = free_address();
        world.sh(&format!("mkdir -p {name}/backups"));
        let mut rclone = world.program(from_conda_forge().join("rclone"));
        rclone.args(["serve", "s3", name, &format!("--addr={address}")]);
        let server = Started::of(rclone.arg(format!("--auth-key={name},{SECRET_KEY}")));
        wait_until("rclone serve s3", || TcpStream::connect(address).is_ok());
        Self { _server: server, address }
    }
}

#[test]
fn every_command_works() {
    let mut world = World::encrypted().with("SEQBAK_REPOSITORY", "s3://backups/repo");
    let server = ServedFolder::start(&world, "owner");
    world.variables.extend(aws_variables(server.address));
    every_command(&world);
    assert_eq!(world.ok("check --read-data --no-cache -q").err, "");
    world.ok("check --read-data -r owner/backups/repo");
}
