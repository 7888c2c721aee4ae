//! Each operation that writes fails or crashes at its n-th step, for every n, with and
//! without a power cut. Every committed snapshot must then restore, and the next run must just work.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::os::fd::{AsFd, BorrowedFd};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use seqbak::chunker::Params;
use seqbak::internal::*;

use crate::model::{Cut, Lie, Model, Plan, State, Usurper};
use crate::support::{World, edited, gzip, noise, prose, requires_program};

pub const CUTS: [Cut; 3] = [Cut::LosesAll, Cut::KeepsNames, Cut::KeepsOnlyRemovals];

type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;

/// The long mode with an even seed has tiny chunks, so that each backup fills several packs. Those
/// are too short for deltas.
fn has_tiny_chunks() -> bool {
    crate::is_long() && crate::seed().is_multiple_of(2)
}

/// Version `n` of the source. It shares some files with its neighbours, and one is a little
/// different in each, so that it is stored as deltas. The long mode adds one that is unpacked.
fn version(n: u64) -> BTreeMap<String, Vec<u8>> {
    let len = if has_tiny_chunks() { 200_000 } else { 9000 };
    let shared =
        (n..n + 3).map(|file| (format!("file{file}"), noise(crate::seed() * 100 + file, len)));
    let mut files: BTreeMap<_, _> = shared.collect();
    files.insert("db".into(), edited(&noise(crate::seed(), 9000), n, 20));
    if crate::is_long() {
        static COMPRESSED: LazyLock<[Vec<u8>; 5]> =
            LazyLock::new(|| [0, 1, 2, 3, 4].map(|n| gzip(&edited(&prose(1, 3000), n, 5), "-6")));
        files.insert("db.gz".into(), COMPRESSED[n as usize].clone());
    }
    files
}

struct Lab {
    folder: tempfile::TempDir,
    /// Holds the keys, so that the password is stretched only once.
    keyholder: Repository,
}

pub fn opener(folder: &Path, model: &Arc<Model>) -> RepositoryOpener {
    RepositoryOpener {
        store: model.store(),
        name: "model".into(),
        cache_root: Some(folder.join("cache")),
        // The model's faults do not pass with time.
        context: Context { threads: 2, reread_pauses: Default::default(), ..Context::default() },
    }
}

impl Lab {
    /// With snapshots of these versions, each tagged with its number.
    fn new(versions: std::ops::Range<u64>) -> (Self, State) {
        Self::with_parity(versions, None)
    }

    fn with_parity(versions: std::ops::Range<u64>, parity: Option<Parity>) -> (Self, State) {
        // The model decides what is durable, so real syncs would only cost time.
        let folder = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        for (n, (name, content)) in
            (0..5).flat_map(|n| version(n).into_iter().map(move |file| (n, file)))
        {
            fs::create_dir_all(folder.path().join(format!("v{n}"))).unwrap();
            fs::write(folder.path().join(format!("v{n}/{name}")), content).unwrap();
        }
        let model = Model::new(&folder.path().join("repo"), &State::default(), Plan::Healthy, None);
        let mut params = Params::default();
        (params.min_size, params.max_size, params.seq_length) =
            if has_tiny_chunks() { (8, 16, 2) } else { (128, 512, 4) };
        let keyholder = opener(folder.path(), &model)
            .init(
                InitOptions {
                    chunker: params,
                    parity,
                    format: Format::NEWEST,
                    ..InitOptions::default()
                },
                Some(&seqbak::internal::Credential::password(b"password")),
            )
            .unwrap();
        let lab = Self { folder, keyholder };
        for n in versions {
            lab.backup(&lab.keyholder, n).unwrap();
        }
        (lab, model.state())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn delta_packs(&self) -> Vec<PathBuf> {
        let packs = self.keyholder.packs().unwrap();
        let deltas = packs.iter().filter(|pack| pack.kind == PackKind::Delta);
        deltas.map(|pack| FileKind::Pack.path(&pack.id.to_string()).into()).collect()
    }

    fn boot(&self, state: &State, plan: Plan, lie: Option<Lie>) -> (Repository, Arc<Model>) {
        let model = Model::new(&self.path("repo"), state, plan, lie);
        (self.keyholder.reopen(&opener(self.folder.path(), &model)), model)
    }

    fn backup(&self, repository: &Repository, n: u64) -> Outcome {
        let source = SourcePath::new(&self.path(&format!("v{n}")), Some(Path::new("/src")))?;
        let mut options =
            BackupOptions { tags: vec![n.to_string().as_str().into()], ..BackupOptions::default() };
        if repository.config().format.has_unpacked_files() {
            options.unpack = UnpackPatterns::new(&[Pattern::new("*.gz", false)])?;
        }
        backup(repository, Input::paths(vec![source], Exclusions::default())?, &options)?;
        Ok(())
    }

    /// Restores every snapshot. Returns their versions, and the files that could not be restored.
    fn restore_all(&self, state: &State) -> Outcome<(BTreeSet<u64>, BTreeSet<String>)> {
        let (repository, _) = self.boot(state, Plan::Healthy, None);
        let history = History::load(&repository)?;
        history.unreadable.first().map_or(Ok(()), |(_, error)| Err(error.clone()))?;
        let mut versions = BTreeSet::new();
        let mut lost = BTreeSet::new();
        for saved in &history.snapshots {
            let n = saved.tags[0].to_string().parse()?;
            let target = self.path("out");
            let _ = fs::remove_dir_all(&target);
            restore(
                &repository,
                &saved.root,
                &RestoreOptions { target: target.clone(), ..RestoreOptions::default() },
            )?;
            for (name, content) in version(n) {
                match fs::read(target.join("src").join(&name)) {
                    Ok(restored) => assert!(restored == content, "wrong bytes in {name}"),
                    Err(_) => lost.extend([name]),
                }
            }
            versions.insert(n);
        }
        Ok((versions, lost))
    }
}

struct Scenario<'a> {
    operation: &'a dyn Fn(&Lab, &Repository) -> Outcome,
    /// The versions that are there before, and after a run that reports success.
    before: &'a [u64],
    after: &'a [u64],
}

impl Scenario<'_> {
    fn judge(&self, lab: &Lab, state: &State, succeeded: bool) -> Outcome {
        let (versions, lost) = lab.restore_all(state)?;
        let before = BTreeSet::from_iter(self.before.iter().copied());
        let after = BTreeSet::from_iter(self.after.iter().copied());
        let fits = if succeeded {
            versions == after
        } else {
            versions.is_superset(&(&before & &after)) && versions.is_subset(&(&before | &after))
        };
        if !fits || !lost.is_empty() {
            return Err(format!("it has the versions {versions:?}, and lacks {lost:?}").into());
        }
        Ok(())
    }

    /// One run under `plan`, a power cut or none, and then the next run.
    fn trial(&self, lab: &Lab, start: &State, plan: Plan, lie: Option<Lie>) -> Outcome<usize> {
        // Every other trial starts with a warm index, which is then newer than the repository.
        if matches!(plan, Plan::Fail(n) | Plan::Die(n) if n % 2 == 0) {
            let _ = fs::remove_dir_all(lab.path("cache"));
        }
        let (repository, model) = lab.boot(start, plan, lie);
        let succeeded = (self.operation)(lab, &repository).is_ok();
        drop(repository);
        for cut in [None].into_iter().chain(CUTS.map(Some)) {
            let state = cut.map_or(model.state(), |cut| model.state().after(cut));
            self.judge(lab, &state, succeeded)
                .map_err(|error| format!("after {cut:?}: {error}"))?;
            if matches!(cut, None | Some(Cut::KeepsNames)) || crate::is_long() {
                let (repository, next) = lab.boot(&state, Plan::Healthy, lie);
                (self.operation)(lab, &repository)
                    .map_err(|error| format!("the next run after {cut:?}: {error}"))?;
                let report = check(&repository, Some(Subset::ALL))?;
                assert!(
                    report.damaged_files.is_empty() && report.mendable_files.is_empty(),
                    "{plan:?} {cut:?}: {report:?}"
                );
                drop(repository);
                // That run may have built on files which the first one never synced.
                self.judge(lab, &next.state().after(Cut::LosesAll), true)
                    .map_err(|error| format!("after {cut:?}, a run and a cut: {error}"))?;
            }
        }
        Ok(model.operations())
    }

    fn prove(&self, lab: &Lab, start: &State) {
        self.prove_at_every(1, lab, start);
    }

    /// For operations that share most of their steps with a backup. The long mode tries them all.
    fn sample(&self, lab: &Lab, start: &State) {
        self.prove_at_every(if crate::is_long() { 1 } else { 3 }, lab, start);
    }

    fn prove_at_every(&self, step: usize, lab: &Lab, start: &State) {
        let operations = self.trial(lab, start, Plan::Healthy, None).unwrap();
        assert!(operations > 10);
        // Random pack names and a cold index vary the count, so go on until a run ends before its turn.
        for n in (1 + crate::seed() as usize % step..).step_by(step) {
            let reached = [Plan::Die(n), Plan::Fail(n)].map(|plan| {
                self.trial(lab, start, plan, None)
                    .unwrap_or_else(|error| panic!("{plan:?}: {error}"))
            });
            if n > operations && reached.iter().all(|&count| count < n) {
                break;
            }
        }
    }
}

const BACKUP: Scenario<'static> = Scenario {
    operation: &|lab, repository| lab.backup(repository, 2),
    before: &[1],
    after: &[1, 2],
};

/// All snapshots. One that cannot be read is an error.
fn all_snapshots(repository: &Repository) -> Result<Vec<SnapshotFile>, Error> {
    let history = History::load(repository)?;
    history.unreadable.first().map_or(Ok(history.snapshots), |(_, error)| Err(error.clone()))
}

fn forget_versions(repository: &Repository, doomed: &[&str]) -> Outcome {
    forget(repository, false, || {
        let mut snapshots = all_snapshots(repository)?;
        snapshots.retain(|saved| doomed.contains(&&*saved.tags[0].to_string()));
        Ok::<_, Error>(snapshots.iter().map(|saved| saved.id).collect())
    })?;
    Ok(())
}

#[test]
fn backup_survives_every_crash() {
    let (lab, start) = Lab::new(1..2);
    BACKUP.prove(&lab, &start);
}

#[test]
fn copy_survives_every_crash() {
    let (lab, start) = Lab::new(1..2);
    let (source, _) = Lab::new(2..3);
    let snapshots = all_snapshots(&source.keyholder).unwrap();
    let operation = |_: &Lab, repository: &Repository| {
        let unpack = &UnpackPatterns::default();
        let summary =
            copy(&source.keyholder, &snapshots, repository, WriteOptions::default(), unpack)?;
        summary.failed.first().map_or(Ok(()), |(_, error)| Err(error.clone().into()))
    };
    Scenario { operation: &operation, ..BACKUP }.sample(&lab, &start);
}

/// A world whose folder `src` has version 2.
fn with_source(lab: &Lab) -> World {
    let world = World::new().with("RESTIC_PASSWORD", "password");
    world.sh(&format!("cp -a {} src", lab.path("v2").display()));
    world
}

struct Archive(fs::File);

impl Stream for Archive {
    fn open(&mut self) -> Result<BorrowedFd<'_>, Error> {
        Ok(self.0.as_fd())
    }

    fn finish(&mut self) -> Result<(), Error> {
        Ok(())
    }
}

#[test]
fn the_import_of_an_archive_survives_every_crash() {
    let (lab, start) = Lab::new(1..2);
    let world = with_source(&lab);
    world.sh("tar -cf src.tar src");
    let options = TarOptions {
        hostname: ByteString::default(),
        username: ByteString::default(),
        tags: vec!["2".into()],
        time: None,
        top: "/".into(),
        listed_as: "/src.tar".into(),
        write: WriteOptions::default(),
    };
    let operation = |_: &Lab, repository: &Repository| {
        import_tar(repository, &mut Archive(fs::File::open(world.path("src.tar"))?), &options)?;
        Ok(())
    };
    Scenario { operation: &operation, ..BACKUP }.sample(&lab, &start);
}

#[test]
fn the_import_from_restic_survives_every_crash() {
    if !requires_program("restic") {
        return;
    }
    let (lab, start) = Lab::new(1..2);
    let world = with_source(&lab);
    world.sh("restic -q -r restic init && restic -q -r restic --no-cache backup src --tag 2");
    let opener = RepositoryOpener {
        store: Arc::new(LocalStore::new(world.path("restic"))),
        name: String::new(),
        cache_root: None,
        context: Context::default(),
    };
    let source = ResticRepository::open(&opener, b"password").unwrap();
    let history = source.history().unwrap();
    let operation = |_: &Lab, repository: &Repository| {
        let mut import =
            ResticImport::start(&source, &history, repository, WriteOptions::default())?;
        import.import(&history.snapshots[0])?;
        Ok(())
    };
    Scenario { operation: &operation, ..BACKUP }.prove(&lab, &start);
}

#[test]
fn rewrite_survives_every_crash() {
    let (lab, start) = Lab::new(0..0);
    fs::write(lab.path("v1/junk"), "junk").unwrap();
    let (repository, model) = lab.boot(&start, Plan::Healthy, None);
    lab.backup(&repository, 1).unwrap();
    let patterns = vec![Pattern::new("junk", false)];
    let exclusions =
        Exclusions { patterns: ExcludePatterns::new(&patterns).unwrap(), ..Exclusions::default() };
    let rules = RewriteRules::new(exclusions, patterns).unwrap();
    let options = RewriteOptions { rules, forget: true, write: WriteOptions::default() };
    let operation = |_: &Lab, repository: &Repository| {
        let choose =
            || Ok(Originals { snapshots: all_snapshots(repository)?, checkpoints: Vec::new() });
        rewrite::<Error>(repository, &options, choose)?;
        let left = all_snapshots(repository)?;
        assert!(left.iter().all(|snapshot| snapshot.totals.files == version(1).len() as u64));
        Ok(())
    };
    Scenario { operation: &operation, before: &[1], after: &[1] }.sample(&lab, &model.state());
}

#[test]
fn forget_survives_every_crash() {
    let (lab, start) = Lab::new(0..3);
    Scenario {
        operation: &|_, repository| forget_versions(repository, &["0", "1"]),
        before: &[0, 1, 2],
        after: &[2],
    }
    .prove(&lab, &start);
}

#[test]
fn undo_survives_every_crash() {
    let (lab, start) = Lab::with_parity(0..3, Parity::parse("2%").unwrap());
    let operation = |_: &Lab, repository: &Repository| {
        forget_versions(repository, &["0", "1"])?;
        let keep_forgotten = std::time::Duration::from_secs(3600);
        prune(repository, PruneOptions { keep_forgotten, ..PruneOptions::default() })?;
        let forgotten = ForgottenRecords::list(repository)?.absent();
        let ids: Vec<String> = forgotten.iter().map(|record| record.id.to_string()).collect();
        let failed = undo_forget(repository, &ids, false)?.failed;
        failed.first().map_or(Ok(()), |(_, error)| Err(error.clone().into()))
    };
    // At no time may a snapshot be neither there nor forgotten, or the next run would not bring it back.
    Scenario { operation: &operation, before: &[2], after: &[0, 1, 2] }.prove(&lab, &start);
}

#[test]
fn prune_survives_every_crash() {
    let (lab, start) = Lab::new(0..4);
    // So it has to rebase, with both an heir and a delta of that heir.
    assert!(has_tiny_chunks() || !lab.delta_packs().is_empty());
    let operation = |_: &Lab, repository: &Repository| {
        forget_versions(repository, &["0", "2"])?;
        let summary = prune(
            repository,
            PruneOptions { max_unused: Amount::Bytes(0), ..PruneOptions::default() },
        )?;
        assert_eq!((summary.unused_bytes, summary.forgotten_base_bytes), (0, 0));
        Ok(())
    };
    Scenario { operation: &operation, before: &[0, 1, 2, 3], after: &[1, 3] }.prove(&lab, &start);
}

#[test]
fn parity_stays_in_step_through_every_crash() {
    let (lab, start) = Lab::with_parity(0..1, Parity::parse("2%").unwrap());
    let operation = |lab: &Lab, repository: &Repository| {
        lab.backup(repository, 4)?;
        forget_versions(repository, &["0"])?;
        prune(repository, PruneOptions::leaving_nothing_unused())?;
        let coverage = Coverage::of(repository)?;
        assert!(coverage.unprotected_files() == 0 && coverage.stray_parity.is_empty());
        Ok(())
    };
    Scenario { operation: &operation, before: &[0], after: &[4] }.prove(&lab, &start);
}

#[test]
fn repair_survives_every_crash() {
    let (lab, mut start) = Lab::new(0..2);
    let mut packs: Vec<(usize, PathBuf)> = start
        .files()
        .filter(|(path, _)| path.starts_with("packs"))
        .map(|(path, content)| (content.len(), path.clone()))
        .collect();
    packs.sort();
    // Its frames are all good, so nothing may be lost; but they are in no other pack.
    let (_, largest) = packs.pop().unwrap();
    start.rot(&largest, 0);
    for pack in lab.delta_packs() {
        start.rot(&pack, 0);
    }
    let operation = |_: &Lab, repository: &Repository| Ok(repair(repository, false).map(drop)?);
    Scenario { operation: &operation, before: &[0, 1], after: &[0, 1] }.prove(&lab, &start);
}

#[test]
fn upgrade_survives_every_crash() {
    let folder = tempfile::tempdir().unwrap();
    let boot = |state: &State, plan| {
        let model = Model::new(&folder.path().join("repo"), state, plan, None);
        (opener(folder.path(), &model), model)
    };
    let format_in = |state: &State| {
        boot(state, Plan::Healthy).0.find().unwrap().open(None).unwrap().config().format
    };
    let (vacant, model) = boot(&State::default(), Plan::Healthy);
    vacant.init(InitOptions { format: Format::V1, ..InitOptions::default() }, None).unwrap();
    let start = model.state();
    for n in 1.. {
        let (opener, model) = boot(&start, Plan::Die(n));
        let upgraded = opener.find().and_then(|found| found.open(None)?.upgrade(Format::V2));
        for cut in CUTS {
            let format = format_in(&model.state().after(cut));
            assert!(format == Format::V2 || upgraded.is_err(), "{n} {cut:?}");
        }
        if model.operations() < n {
            assert!(upgraded.is_ok() && n > 5);
            break;
        }
    }
}

#[test]
fn the_model_catches_a_missing_sync() {
    let (lab, start) = Lab::new(1..2);
    for lie in [Lie::FileSync, Lie::FolderSync] {
        assert!(BACKUP.trial(&lab, &start, Plan::Healthy, Some(lie)).is_err(), "{lie:?}");
    }
}

#[test]
fn a_prune_whose_lease_is_taken_deletes_at_most_the_pack_in_hand() {
    let (lab, _) = Lab::new(0..4);
    forget_versions(&lab.keyholder, &["0", "1", "2", "3"]).unwrap();
    let store =
        Arc::new(LocalStore::on_disk(lab.path("repo"), Arc::new(Usurper(lab.path("repo/locks")))));
    let repository = lab.keyholder.reopen(&RepositoryOpener {
        store,
        name: String::new(),
        cache_root: None,
        context: Context::default(),
    });
    let before = repository.list_packs().unwrap().len();
    assert!(matches!(prune(&repository, PruneOptions::default()), Err(Error::Locked(_))));
    assert!(before > 2 && repository.list_packs().unwrap().len() == before - 1);
}

#[test]
fn a_run_without_a_lease_stops_once_a_rival_has_one() {
    let (lab, _) = Lab::new(0..1);
    let mut unleased = lab.keyholder.without_cache();
    unleased.context.without_lease = true;
    let ids = unleased.snapshot_ids().unwrap();
    let mut rival = None;
    let forgotten = forget(&unleased, false, || {
        rival = Some(lab.keyholder.lease(Access::Editing)?);
        Ok(ids.clone())
    });
    assert!(matches!(forgotten, Err(Error::Locked(_))));
    assert_eq!(unleased.snapshot_ids().unwrap(), ids);
    drop(rival);

    let watching = unleased.lease(Access::Exclusive).unwrap();
    watching.confirm().unwrap();
    let _backup = lab.keyholder.lease(Access::Shared).unwrap();
    assert!(matches!(watching.confirm(), Err(Error::Locked(_))));
}

#[test]
fn only_an_exclusive_lease_or_a_clearance_can_delete_a_pack() {
    let (lab, _) = Lab::new(0..1);
    let packs = lab.keyholder.list_packs().unwrap();
    let name = packs.keys().next().unwrap().to_string();
    for access in [Access::Shared, Access::Editing, Access::Pruning] {
        let lease = lab.keyholder.lease(access).unwrap();
        assert!(lease.confirm().unwrap().delete(FileKind::Pack, &name).is_err());
        let cleared = lab.keyholder.clear_for_deletion(&lease, &[]);
        let id = PackId::parse(&name).unwrap();
        assert!(cleared.and_then(|cleared| cleared.delete_pack(id, false)).is_err());
    }
    assert_eq!(lab.keyholder.list_packs().unwrap(), packs);
}
