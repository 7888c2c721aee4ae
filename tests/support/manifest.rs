//! All that a restore must bring back, read with the standard library and not with seqbak's code.

use std::collections::{BTreeMap, HashMap};
use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

pub type Manifest = BTreeMap<PathBuf, String>;

pub fn xattrs(path: &Path) -> BTreeMap<String, String> {
    let mut buffer = vec![0; 1 << 16];
    let len = rustix::fs::llistxattr(path, &mut buffer[..]).unwrap_or(0);
    let names = buffer[..len].to_vec();
    let mut value = |name: &[u8]| {
        let len = rustix::fs::lgetxattr(path, name, &mut buffer[..]).unwrap();
        (name.escape_ascii().to_string(), hex::encode(&buffer[..len]))
    };
    names
        .split(|&byte| byte == 0)
        .filter(|name| !name.is_empty() && *name != b"security.selinux")
        .map(&mut value)
        .collect()
}

pub fn manifest(top: &Path) -> Manifest {
    let mut manifest = Manifest::new();
    let mut first_names = HashMap::new();
    for entry in walkdir::WalkDir::new(top).sort_by_file_name() {
        let path = entry.unwrap().into_path();
        let name = path.strip_prefix(top).unwrap().to_owned();
        let m = path.symlink_metadata().unwrap();
        let content = match m.file_type() {
            kind if kind.is_file() => {
                format!("{} bytes {}", m.len(), blake3::hash(&fs::read(&path).unwrap()))
            }
            kind if kind.is_symlink() => format!("{:?}", fs::read_link(&path).unwrap()),
            _ => format!("device {}", m.rdev()),
        };
        let first_name = first_names.entry((m.dev(), m.ino())).or_insert_with(|| name.clone());
        let line = format!(
            "{:o} {}:{} {}.{:09} {content} {:?} as {first_name:?}",
            m.mode(),
            m.uid(),
            m.gid(),
            m.mtime(),
            m.mtime_nsec(),
            xattrs(&path)
        );
        manifest.insert(name, line);
    }
    manifest
}

#[track_caller]
pub fn assert_same(actual: &Manifest, expected: &Manifest) {
    for name in expected.keys().chain(actual.keys()) {
        assert_eq!(actual.get(name), expected.get(name), "{name:?}");
    }
}
