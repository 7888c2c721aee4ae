//! A disk that fails or dies at its n-th operation, and that knows what a power cut would leave.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use seqbak::internal::{
    Bytes, Disk, FileKind, ListedFile, LocalStore, RealDisk, Store, StoreError, StoreResult,
};

#[derive(Clone, Copy, Debug)]
pub enum Plan {
    Healthy,
    /// This one operation fails.
    Fail(usize),
    /// This operation and all later ones fail: the process is gone.
    Die(usize),
}

/// What a power cut does to changes that were not synced. Unsynced content is always lost.
#[derive(Clone, Copy, Debug)]
pub enum Cut {
    LosesAll,
    KeepsNames,
    KeepsOnlyRemovals,
}

/// A lie that a disk can tell, to show that the model notices a missing sync.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lie {
    FileSync,
    FolderSync,
}

/// A folder is `None`, and a file is a position in `contents`.
type Names = BTreeMap<PathBuf, Option<usize>>;

#[derive(Clone, Default)]
pub struct State {
    current: Names,
    durable: Names,
    contents: Vec<Arc<[u8]>>,
    synced: BTreeSet<usize>,
}

impl State {
    /// The state after the power has come back.
    pub fn after(&self, cut: Cut) -> Self {
        let mut names = if matches!(cut, Cut::KeepsNames) {
            self.current.clone()
        } else {
            self.durable.clone()
        };
        if matches!(cut, Cut::KeepsOnlyRemovals) {
            // A rename is atomic, so only what is under no name at all has been removed.
            // One that replaces a file leaves the name with the old file or the new.
            names.retain(|name, file| {
                file.is_none()
                    || self.current.contains_key(name)
                    || self.current.values().any(|other| other == file)
            });
        }
        let all = names.clone();
        names.retain(|path, _| {
            path.ancestors()
                .skip(1)
                .all(|above| above.as_os_str().is_empty() || all.contains_key(above))
        });
        let torn = |(at, content): (usize, &Arc<[u8]>)| {
            if self.synced.contains(&at) {
                content.clone()
            } else {
                content[..content.len() / 2].into()
            }
        };
        Self {
            durable: names.clone(),
            current: names,
            contents: self.contents.iter().enumerate().map(torn).collect(),
            synced: (0..self.contents.len()).collect(),
        }
    }

    pub fn files(&self) -> impl Iterator<Item = (&PathBuf, &[u8])> {
        self.current.iter().filter_map(|(path, file)| Some((path, &*self.contents[(*file)?])))
    }

    /// Changes a byte of a file, as rot would.
    pub fn rot(&mut self, path: &Path, offset: usize) {
        let content = &mut self.contents[self.current[path].unwrap()];
        Arc::make_mut(content)[offset] ^= 1;
    }
}

pub struct Model {
    top: PathBuf,
    plan: Plan,
    lie: Option<Lie>,
    /// The disk, and how many operations it has been asked for.
    inner: Mutex<(State, usize)>,
}

impl Model {
    /// Lays `state` out in the folder `top`.
    pub fn new(top: &Path, state: &State, plan: Plan, lie: Option<Lie>) -> Arc<Self> {
        let _ = fs::remove_dir_all(top);
        fs::create_dir(top).unwrap();
        for (path, file) in &state.current {
            file.map_or_else(
                || fs::create_dir(top.join(path)),
                |file| fs::write(top.join(path), &state.contents[file]),
            )
            .unwrap();
        }
        Arc::new(Self { top: top.to_owned(), plan, lie, inner: Mutex::new((state.clone(), 0)) })
    }

    pub fn state(&self) -> State {
        self.inner.lock().unwrap().0.clone()
    }

    pub fn operations(&self) -> usize {
        self.inner.lock().unwrap().1
    }

    /// The real local store on this disk. Its reads count as operations too.
    pub fn store(self: &Arc<Self>) -> Arc<dyn Store> {
        Arc::new(Counting(LocalStore::on_disk(&self.top, self.clone()), self.clone()))
    }

    fn step<T>(&self, work: impl FnOnce(&mut State) -> io::Result<T>) -> io::Result<T> {
        let (state, count) = &mut *self.inner.lock().unwrap();
        *count += 1;
        match self.plan {
            Plan::Fail(n) if *count == n => Err(io::Error::other("planned failure")),
            Plan::Die(n) if *count >= n => Err(io::Error::other("planned crash")),
            _ => work(state),
        }
    }

    fn name(&self, path: &Path) -> PathBuf {
        path.strip_prefix(&self.top).unwrap().to_owned()
    }
}

impl Disk for Model {
    fn make_folder(&self, path: &Path, mode: u32) -> io::Result<()> {
        self.step(|state| {
            RealDisk
                .make_folder(path, mode)
                .inspect(|()| state.current.extend([(self.name(path), None)]))
        })
    }

    fn write_new(&self, path: &Path, data: &[u8], mode: u32) -> io::Result<File> {
        self.step(|state| {
            state.current.insert(self.name(path), Some(state.contents.len()));
            state.contents.push(data.into());
            RealDisk.write_new(path, data, mode)
        })
    }

    fn sync_file(&self, path: &Path, _: &File) -> io::Result<()> {
        self.step(|state| {
            state.synced.extend(
                state.current[&self.name(path)].filter(|_| self.lie != Some(Lie::FileSync)),
            );
            Ok(())
        })
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        self.step(|state| {
            let inside = |name: &Path| {
                name.parent() == Some(&self.name(path)) && self.lie != Some(Lie::FolderSync)
            };
            state.durable.retain(|name, _| !inside(name));
            state.durable.extend(
                state
                    .current
                    .iter()
                    .filter(|(name, _)| inside(name))
                    .map(|(name, file)| (name.clone(), *file)),
            );
            Ok(())
        })
    }

    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()> {
        self.step(|state| {
            RealDisk.rename(from, to, replace)?;
            let file = state.current.remove(&self.name(from)).unwrap();
            state.current.insert(self.name(to), file);
            Ok(())
        })
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        self.step(|state| {
            state.current.remove(&self.name(path));
            RealDisk.remove(path)
        })
    }
}

struct Counting(LocalStore, Arc<Model>);

impl Counting {
    fn read(&self) -> StoreResult<&LocalStore> {
        self.1.step(|_| Ok(&self.0)).map_err(|error| StoreError::io("read", error))
    }
}

impl Store for Counting {
    fn create(&self) -> StoreResult<()> {
        self.0.create()
    }

    fn put(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.0.put(kind, name, data)
    }

    fn replace(&self, kind: FileKind, name: &str, data: Bytes) -> StoreResult<()> {
        self.0.replace(kind, name, data)
    }

    fn get(&self, kind: FileKind, name: &str, offset: u64, len: u64) -> StoreResult<Vec<u8>> {
        self.read()?.get(kind, name, offset, len)
    }

    fn list(&self, kind: FileKind) -> StoreResult<Vec<ListedFile>> {
        self.read()?.list(kind)
    }

    fn delete(&self, kind: FileKind, name: &str) -> StoreResult<()> {
        self.0.delete(kind, name)
    }

    fn set_aside(&self, kind: FileKind, name: &str, new_name: &str) -> StoreResult<()> {
        self.0.set_aside(kind, name, new_name)
    }

    fn settle(&self) -> StoreResult<()> {
        self.0.settle()
    }

    fn local_path(&self) -> Option<&Path> {
        self.0.local_path()
    }
}

/// A real disk on which this folder of leases is emptied as soon as a pack is deleted.
pub struct Usurper(pub PathBuf);

impl Disk for Usurper {
    fn make_folder(&self, path: &Path, mode: u32) -> io::Result<()> {
        RealDisk.make_folder(path, mode)
    }

    fn write_new(&self, path: &Path, data: &[u8], mode: u32) -> io::Result<File> {
        RealDisk.write_new(path, data, mode)
    }

    fn sync_file(&self, path: &Path, file: &File) -> io::Result<()> {
        RealDisk.sync_file(path, file)
    }

    fn sync_folder(&self, path: &Path) -> io::Result<()> {
        RealDisk.sync_folder(path)
    }

    fn rename(&self, from: &Path, to: &Path, replace: bool) -> io::Result<()> {
        RealDisk.rename(from, to, replace)
    }

    fn remove(&self, path: &Path) -> io::Result<()> {
        if path.iter().any(|name| name == "packs") {
            let _ = fs::remove_dir_all(&self.0);
        }
        RealDisk.remove(path)
    }
}
