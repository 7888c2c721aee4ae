//! Sees what a command asks of the store, through the log of a real SFTP server.

use super::{World, sftp_server};

impl World {
    /// Runs a command on `repo` over SFTP, in a shell. Returns what the server has logged.
    pub fn sftp_log(&self, command: &str) -> String {
        self.write("log", "");
        let location = format!("sftp://localhost{}", self.path("repo").display());
        let server = format!("sh -c \"{} -e -l INFO 2>>log\"", sftp_server());
        self.sh(&format!("$SEQBAK -r {location} --sftp-command '{server}' {command}"));
        String::from_utf8(self.read("log")).unwrap()
    }

    /// How much a command reads from packs.
    pub fn pack_bytes_read(&self, command: &str) -> u64 {
        let log = self.sftp_log(command);
        let is_of_pack = |line: &&str| line.starts_with("close ") && line.contains("/packs/");
        let bytes_read = |line: &str| line.rsplit(' ').nth(2).unwrap().parse::<u64>().unwrap();
        log.lines().filter(is_of_pack).map(bytes_read).sum()
    }
}
