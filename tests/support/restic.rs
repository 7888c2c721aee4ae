//! Real restic repositories, made by Debian 12's restic 0.14 and by the newest.

use std::path::PathBuf;

use aes::cipher::{BlockCipherEncrypt, KeyInit, KeyIvInit, StreamCipher};
use base64::Engine;
use serde_json::Value;
use sha2::Digest;

use super::{Ran, World, requires, requires_program};

/// The type of an uncompressed tree in a pack's header.
const TREE_BLOB: u8 = 1;

/// A world with the restic repository `restic`, and an empty one of seqbak's.
pub struct WithRestic {
    pub world: World,
    program: String,
}

impl std::ops::Deref for WithRestic {
    type Target = World;

    fn deref(&self) -> &World {
        &self.world
    }
}

pub fn old_restic() -> Option<String> {
    requires_program("restic").then(|| "restic".to_owned())
}

pub fn newest_restic() -> Option<String> {
    let program = std::env::var("SEQBAK_TEST_NEWEST_RESTIC").ok();
    requires(program.is_some(), "SEQBAK_TEST_NEWEST_RESTIC, from scripts/newest-restic");
    program
}

impl WithRestic {
    pub fn new(program: String, version: u32) -> Self {
        let mut world = World::new().with("RESTIC_PASSWORD", "restic's own");
        let location = world.path("restic");
        world.set("RESTIC_REPOSITORY", location.to_str().unwrap());
        let with_restic = Self { world, program };
        with_restic.restic(&format!("init --repository-version {version}"));
        with_restic.ok("init --no-encryption");
        with_restic
    }

    /// Runs restic through the shell.
    #[track_caller]
    pub fn restic(&self, line: &str) -> Ran {
        self.restic_in(".", line)
    }

    #[track_caller]
    pub fn restic_in(&self, folder: &str, line: &str) -> Ran {
        self.sh(&format!("cd {folder} && {} --no-cache -q {line}", self.program))
    }

    /// Changes the JSON of each `snapshot` or `index` file, to what another program would write.
    pub fn edit_each(&self, kind: &str, edit: impl Fn(&mut Value)) {
        let folder = if kind == "snapshot" { "restic/snapshots" } else { "restic/index" };
        for file in self.files(folder) {
            let id = file.file_name().unwrap().display();
            let mut json = self.restic(&format!("cat {kind} {id}")).json();
            edit(&mut json);
            let sealed = self.seal(json.to_string().into_bytes());
            self.write(format!("{folder}/{}", hex::encode(sha2::Sha256::digest(&sealed))), sealed);
            std::fs::remove_file(&file).unwrap();
        }
    }

    /// Gives each snapshot a top folder with the changed JSON, in a pack that no index has.
    pub fn edit_top_folders(&self, edit: impl Fn(&mut Value)) {
        self.edit_each("snapshot", |snapshot| {
            let mut tree = self.restic(&format!("cat blob {}", snapshot["tree"])).json();
            edit(&mut tree);
            let plain = tree.to_string().into_bytes();
            let id = sha2::Sha256::digest(&plain);
            let blob = self.seal(plain);
            let length = |bytes: &[u8]| u32::try_from(bytes.len()).unwrap().to_le_bytes();
            let header = self.seal([&[TREE_BLOB][..], &length(&blob), &id[..]].concat());
            let pack = [&blob[..], &header[..], &length(&header)].concat();
            let name = hex::encode(sha2::Sha256::digest(&pack));
            self.write(format!("restic/data/{}/{name}", &name[..2]), pack);
            snapshot["tree"] = hex::encode(id).into();
        });
    }

    /// Encrypts as restic does. A fixed nonce will do for a test.
    fn seal(&self, mut data: Vec<u8>) -> Vec<u8> {
        let master = self.restic("cat masterkey").json();
        let key =
            |text: &Value| base64::prelude::BASE64_STANDARD.decode(text.as_str().unwrap()).unwrap();
        let nonce = [7; 16];
        ctr::Ctr128BE::<aes::Aes256>::new_from_slices(&key(&master["encrypt"]), &nonce)
            .unwrap()
            .apply_keystream(&mut data);
        let mut pad = aes::Block::from(nonce);
        aes::Aes128::new_from_slice(&key(&master["mac"]["k"])).unwrap().encrypt_block(&mut pad);
        let mac_key = [&key(&master["mac"]["r"])[..], &pad[..]].concat();
        let tag = poly1305::Poly1305::new_from_slice(&mac_key).unwrap().compute_unpadded(&data);
        [&nonce[..], &data[..], &tag[..]].concat()
    }

    /// The packs that a restic command adds, largest first.
    pub fn packs_added_by(&self, line: &str) -> Vec<PathBuf> {
        let before = self.files("restic/data");
        self.restic(line);
        let mut packs = self.files("restic/data");
        packs.retain(|pack| !before.contains(pack));
        packs.sort_by_key(|pack| std::cmp::Reverse(super::len(pack)));
        self.sh("chmod -R u+w restic");
        packs
    }
}
