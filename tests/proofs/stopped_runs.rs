//! A backup that saves checkpoints all the time dies at its n-th step, with and without a power cut.
//! Whatever the next run makes of those checkpoints, its snapshot has the bytes that the source has then.

use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use seqbak::internal::*;

use crate::crashes::{CUTS, opener};
use crate::model::{Model, Plan, State};
use crate::support::{KIB, MIB, noise, settle};

const FILES: [(&str, usize); 3] = [("a", 100 * KIB), ("image", 5 * MIB), ("z", 100 * KIB)];

struct Lab {
    folder: tempfile::TempDir,
    keyholder: Repository,
    empty: State,
}

impl Lab {
    fn new() -> Self {
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        fs::create_dir(folder.path().join("src")).unwrap();
        for (number, (name, len)) in FILES.into_iter().enumerate() {
            let content = noise(crate::seed() * 10 + number as u64, len);
            fs::write(folder.path().join("src").join(name), content).unwrap();
        }
        let model = Model::new(&folder.path().join("repo"), &State::default(), Plan::Healthy, None);
        let keyholder = opener(folder.path(), &model).init(InitOptions::default(), None).unwrap();
        Self { folder, keyholder, empty: model.state() }
    }

    fn boot(&self, state: &State, plan: Plan) -> (Repository, Arc<Model>) {
        let model = Model::new(&self.folder.path().join("repo"), state, plan, None);
        (self.keyholder.reopen(&opener(self.folder.path(), &model)), model)
    }

    fn backup(&self, repository: &Repository, every: Duration) -> Result<BackupSummary, Error> {
        let source = SourcePath::new(&self.folder.path().join("src"), Some(Path::new("/src")))?;
        let write = WriteOptions { checkpoint_every: Some(every), ..WriteOptions::default() };
        let options = BackupOptions { write, ..BackupOptions::default() };
        backup(repository, Input::paths(vec![source], Exclusions::default())?, &options)
    }

    /// Changes the start of each file, which a checkpoint may have, and keeps its size and its mtime.
    fn edit_in_secret(&self, stamp: usize) {
        for (name, _) in FILES {
            let path = self.folder.path().join("src").join(name);
            let file = File::options().write(true).open(path).unwrap();
            let mtime = file.metadata().unwrap().modified().unwrap();
            file.write_all_at(&stamp.to_le_bytes(), 1000).unwrap();
            file.set_modified(mtime).unwrap();
        }
    }

    /// Finishes the job, and compares its snapshot with the source. Returns how much it has read.
    fn finish(&self, state: &State, prunes_first: bool, trial: &str) -> u64 {
        let (repository, _) = self.boot(state, Plan::Healthy);
        if prunes_first {
            prune(&repository, PruneOptions::leaving_nothing_unused()).expect(trial);
        }
        let summary = self.backup(&repository, Duration::from_secs(3600)).expect(trial);
        let target = self.folder.path().join("out");
        let _ = fs::remove_dir_all(&target);
        let options = RestoreOptions { target: target.clone(), ..RestoreOptions::default() };
        restore(&repository, &summary.snapshot.root, &options).expect(trial);
        for (name, _) in FILES {
            let source = fs::read(self.folder.path().join("src").join(name)).unwrap();
            let restored = fs::read(target.join("src").join(name)).expect(trial);
            assert!(restored == source, "{trial}: wrong bytes in {name}");
        }
        summary.bytes_read
    }
}

#[test]
fn no_checkpoint_makes_a_later_snapshot_stale() {
    let lab = Lab::new();
    let step = if crate::is_long() { 1 } else { 5 };
    let mut has_resumed_within_a_file = false;
    for n in (1 + crate::seed() as usize % step..).step_by(step) {
        settle();
        let (repository, model) = lab.boot(&lab.empty, Plan::Die(n));
        let _ = lab.backup(&repository, Duration::from_nanos(1));
        drop(repository);
        let cuts = [None].into_iter().chain(CUTS.map(Some));
        let states: Vec<State> =
            cuts.map(|cut| cut.map_or(model.state(), |cut| model.state().after(cut))).collect();

        for (number, state) in states.iter().enumerate() {
            let bytes_read =
                lab.finish(state, (n + number) % 2 == 0, &format!("{n}, cut {number}"));
            has_resumed_within_a_file |= (MIB..4 * MIB).contains(&(bytes_read as usize));
        }
        lab.edit_in_secret(n);
        lab.finish(&states[n % states.len()], false, &format!("{n}, edited"));
        if model.operations() < n {
            break;
        }
    }
    assert!(has_resumed_within_a_file);
}
