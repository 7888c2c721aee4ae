//! Files that can be read only once, such as the pipe of `--password-file <(pass backup)`.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Mutex;

use seqbak::internal::lock;

/// What one pipe has given.
struct Kept<T> {
    device: u64,
    inode: u64,
    content: T,
}

/// Keeps what pipes have given, for the next profile or repository that names the same one.
pub struct ReadOnce<T>(Mutex<Vec<Kept<T>>>);

impl<T: Clone> ReadOnce<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(Vec::new()))
    }

    /// What `read` gives for `path`. A regular file is read each time, since a hook may write it.
    pub fn get<E>(&self, path: &Path, read: impl FnOnce() -> Result<T, E>) -> Result<T, E> {
        let Some(pipe) = path.metadata().ok().filter(|found| !found.is_file()) else {
            return read();
        };
        let mut all = lock(&self.0);
        let is_of_pipe = |kept: &&Kept<T>| kept.device == pipe.dev() && kept.inode == pipe.ino();
        if let Some(kept) = all.iter().find(is_of_pipe) {
            return Ok(kept.content.clone());
        }
        let content = read()?;
        all.push(Kept { device: pipe.dev(), inode: pipe.ino(), content: content.clone() });
        Ok(content)
    }
}
