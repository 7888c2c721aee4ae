//! A client with the master key adds well-formed files that lie. Whatever the administrator then
//! runs, each earlier snapshot must restore exactly, and so must each copy of it.

use std::collections::BTreeMap;

use seqbak::internal::{SplitMix, Time};

use crate::liar::{Liar, Lie};
use crate::support::*;

const DAY: i64 = 86_400;
const NIGHTS: i64 = 3;

/// A snapshot from before the attack.
struct Genuine {
    id: String,
    night: i64,
    /// The hash of its folder `kept`, as a tar archive.
    kept: blake3::Hash,
}

struct Server {
    world: World,
    random: SplitMix,
    genuine: Vec<Genuine>,
    /// The names of the files that the client has added.
    forged: Vec<String>,
    rewrites: usize,
    /// How often each command has run to its end.
    finished: BTreeMap<&'static str, usize>,
}

/// A repository with deltas, and with a file and a folder so large that they have lists.
fn honest_history() -> (World, Vec<Genuine>) {
    let world = World::new();
    world.ok("init --no-encryption --min-size 512 --max-size 4096");
    world.ok("init --no-encryption -r offsite");
    world.sh("mkdir -p src/kept/many; cd src/kept/many; seq 2000 | xargs touch");
    let mut file = noise(1, 60 * KIB);
    let mut genuine = Vec::new();
    for night in 0..NIGHTS {
        file = edited(&file, night as u64, 30);
        world.write("src/kept/file", &file);
        for junk in 0..8 {
            world.write(format!("src/junk{junk}"), "junk");
        }
        let time = Time { seconds: Time::now().seconds - (9 - night) * DAY, nanoseconds: 0 };
        let id = world.backup(&format!("src --time {time} --tag night{night}"));
        world.sh(&format!("touch -d @{} repo/snapshots/{id}", time.seconds));
        assert_eq!(world.ok(&format!("dump {id} /src/kept/file")).stdout, file);
        let kept = blake3::hash(&world.ok(&format!("dump {id} /src/kept")).stdout);
        genuine.push(Genuine { id, night, kept });
    }
    let served_since = Time { seconds: Time::now().seconds - 30 * DAY, nanoseconds: 0 };
    world.write("repo/append-only", format!("{served_since}\n"));
    (world, genuine)
}

impl Server {
    fn starting_from((honest, genuine): &(World, Vec<Genuine>), seed: u64) -> Self {
        let world = World::new();
        world.sh(&format!("cp -a {0}/repo {0}/offsite .", honest.top().display()));
        let genuine = genuine.iter().map(|it| Genuine { id: it.id.clone(), ..*it }).collect();
        let random = SplitMix(seed);
        Self { world, random, genuine, forged: Vec::new(), rewrites: 0, finished: BTreeMap::new() }
    }

    fn next_rewrite(&self) -> String {
        let ids: Vec<&str> = self.genuine.iter().map(|it| &it.id[..]).collect();
        format!("rewrite {} --exclude junk{} --forget", ids.join(" "), self.rewrites % 8)
    }

    fn let_client_tell(&mut self, lie: Lie) {
        let ids: Vec<String> = self.genuine.iter().map(|it| it.id.clone()).collect();
        let liar = Liar::new(&self.world, &ids, self.next_rewrite(), self.random.next_u64());
        self.forged.extend(liar.tell(lie));
    }

    /// Runs a command, which may refuse. The forged files that it then names are taken out of its
    /// way, as the manual says, and it is tried again.
    fn insist(&mut self, name: &'static str, line: &str) -> Ran {
        loop {
            let ran = self.world.run(&format!("--json {line}"));
            assert!(matches!(ran.code, Some(0 | 1)), "{line}: {}", ran.err);
            let named: Vec<String> =
                self.forged.extract_if(.., |file| ran.err.contains(&file[..8])).collect();
            if ran.code == Some(0) || named.is_empty() {
                *self.finished.entry(name).or_default() += usize::from(!ran.stdout.is_empty());
                return ran;
            }
            self.assert_unharmed(line);
            self.world.run(&format!("repair --set-aside {}", named.join(" ")));
        }
    }

    fn prune(&mut self) {
        let amount = ["0", "0", "5%"][self.random.below(3)];
        let cache = ["--no-cache", ""][self.random.below(2)];
        self.insist("prune", &format!("prune --max-unused {amount} {cache}"));
    }

    fn set_aside_forged_pack(&mut self) {
        let packs = self.world.ok("list packs").lines();
        let forged: Vec<&String> = self.forged.iter().filter(|it| packs.contains(it)).collect();
        if let Some(pack) = forged.get(self.random.below(forged.len().max(1))) {
            self.insist("set aside", &format!("repair --set-aside {pack}"));
        }
    }

    fn rewrite(&mut self) {
        let rewritten = self.insist("rewrite", &self.next_rewrite());
        self.rewrites += 1;
        if rewritten.stdout.is_empty() {
            return;
        }
        for change in rewritten.json()["rewritten"].as_array().into_iter().flatten() {
            let genuine = self.genuine.iter_mut().find(|it| change["old_id"] == it.id).unwrap();
            genuine.id = change["new_id"].as_str().unwrap().to_owned();
        }
    }

    fn kept_in(&self, repository: &str, id: &str) -> Option<blake3::Hash> {
        let dumped = self.world.run(&format!("dump -r {repository} {id} /src/kept --no-cache"));
        (dumped.code == Some(0)).then(|| blake3::hash(&dumped.stdout))
    }

    /// Copies the forged snapshots or not, and then each genuine one.
    fn copy(&mut self) {
        const COPY: &str = "copy -r offsite --from-repo repo";
        let listed = self.world.snapshot_ids();
        for forged in self.forged.iter().filter(|it| listed.contains(it)) {
            if self.random.below(2) == 0 {
                self.world.run(&format!("{COPY} {forged}"));
            }
        }
        for Genuine { id, night, kept } in &self.genuine {
            let copied = self.world.json(&format!("{COPY} {id}"));
            let mut copies = vec![copied["copied"][0]["id"].clone()];
            if copied["already_there"] == 1 {
                let all = self.world.json(&format!("snapshots -r offsite --tag night{night}"));
                copies = all.as_array().unwrap().iter().map(|it| it["id"].clone()).collect();
            }
            let is_true = |copy: &serde_json::Value| {
                self.kept_in("offsite", copy.as_str().unwrap()) == Some(*kept)
            };
            assert!(copies.iter().any(is_true), "night {night} has no true copy");
        }
        *self.finished.entry("copy").or_default() += 1;
    }

    fn administer(&mut self, choice: usize) {
        match choice {
            0 | 1 => self.prune(),
            2 => drop(self.insist("repair", "repair")),
            3 => self.set_aside_forged_pack(),
            4 => self.rewrite(),
            5 => self.copy(),
            6 => drop(self.insist("forget", &format!("forget --keep-last {NIGHTS} --prune"))),
            _ => {
                for reader in ["stats", "du latest", "find file", "check --read-data"] {
                    assert!(matches!(self.world.run(reader).code, Some(0 | 1)), "{reader}");
                }
            }
        }
        self.assert_unharmed(&format!("choice {choice}"));
    }

    fn assert_unharmed(&self, after: &str) {
        for Genuine { id, night, kept } in &self.genuine {
            assert_eq!(self.kept_in("repo", id), Some(*kept), "night {night} after {after}");
        }
    }
}

/// Each lie alone, before the commands that would believe it.
#[test]
fn no_single_lie_harms_an_earlier_snapshot() {
    let honest = honest_history();
    let attacks: [(Lie, &[usize]); 7] = [
        (Lie::FolderAsFile, &[0]),
        (Lie::TwinDeltas, &[0, 2]),
        (Lie::FalseCopies, &[0, 2]),
        (Lie::Bases, &[0, 2]),
        (Lie::FoldersOfNextRewrite, &[4, 0]),
        (Lie::Lineage, &[5, 6]),
        (Lie::TrueCopiesWithBait, &[0, 2]),
    ];
    for (lie, choices) in attacks {
        println!("{lie:?}");
        let mut server = Server::starting_from(&honest, crate::seed());
        server.let_client_tell(lie);
        for choice in choices {
            server.administer(*choice);
        }
        assert!(server.finished.values().all(|count| *count > 0), "{:?}", server.finished);
    }

    // Once prune has preferred the client's copies, they go, and false ones are there to be believed.
    let mut server = Server::starting_from(&honest, crate::seed());
    server.let_client_tell(Lie::TrueCopiesWithBait);
    let holders = std::mem::take(&mut server.forged);
    for pack in honest.0.packs() {
        std::fs::remove_file(server.world.path(pack.strip_prefix(honest.0.top()).unwrap()))
            .unwrap();
    }
    server.let_client_tell(Lie::FalseCopies);
    server.world.run(&format!("repair --set-aside {}", holders.join(" ")));
    server.assert_unharmed("setting the only true copies aside");
}

#[test]
fn no_series_of_lies_harms_an_earlier_snapshot() {
    let honest = honest_history();
    for round in 0..if crate::is_long() { 60 } else { 2 } {
        let seed = crate::seed() * 1000 + round;
        let mut server = Server::starting_from(&honest, seed);
        if round % 2 == 1 {
            server.world.ok("parity 2%");
        }
        for step in 0..10 {
            let lie = Lie::ALL[server.random.below(Lie::ALL.len())];
            let choice = server.random.below(8);
            println!("seed {seed}, step {step}: {lie:?}, then {choice}");
            server.let_client_tell(lie);
            server.administer(choice);
        }
        server.administer(2);
        server.administer(0);
        assert!(server.finished["prune"] > 0, "{:?}", server.finished);
    }
}
