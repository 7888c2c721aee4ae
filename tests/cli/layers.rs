//! The source has the layers that docs/architecture.md says it has.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

fn project(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// Each folder of the table, with the number of its row from the top.
fn rows() -> BTreeMap<String, usize> {
    let page = fs::read_to_string(project("docs/architecture.md")).unwrap();
    let table = page.lines().skip_while(|line| !line.starts_with("| Folder in `src`")).skip(2);
    let mut rows = BTreeMap::new();
    for (number, row) in table.take_while(|line| line.starts_with('|')).enumerate() {
        for folder in row.split('|').nth(1).unwrap().split(',') {
            rows.insert(folder.trim().trim_matches('`').to_owned(), number);
        }
    }
    rows
}

/// The files in the folders of `src`, each with the name of its folder there and its text.
fn sources() -> Vec<(String, String, String)> {
    let mut sources = Vec::new();
    for file in walkdir::WalkDir::new(project("src")).min_depth(2).into_iter().map(Result::unwrap) {
        let path = file.path().strip_prefix(project("src")).unwrap().to_str().unwrap();
        if path.ends_with(".rs") && !path.ends_with("tests.rs") {
            let folder = path.split('/').next().unwrap().to_owned();
            sources.push((folder, path.to_owned(), fs::read_to_string(file.path()).unwrap()));
        }
    }
    sources
}

#[test]
fn each_folder_uses_only_the_rows_below_it() {
    let rows = rows();
    let sources = sources();
    let folders: BTreeSet<&String> = sources.iter().map(|(folder, ..)| folder).collect();
    assert_eq!(folders, rows.keys().collect());
    for (folder, path, text) in &sources {
        for rest in text.split("crate::").skip(1) {
            let used = rest.split(|c: char| !c.is_ascii_lowercase() && c != '_').next().unwrap();
            assert!(used == folder || rows.get(used) > rows.get(folder), "{path} uses {used:?}");
        }
    }
}

#[test]
fn only_a_transaction_saves_a_snapshot_and_the_binary_takes_no_lease() {
    let sources = sources();
    let folders_with = |call: &str| -> BTreeSet<&str> {
        let callers = sources.iter().filter(|(.., text)| text.contains(call));
        callers.map(|(folder, ..)| folder.as_str()).collect()
    };
    assert_eq!(folders_with(".write_snapshot_file("), ["transaction"].into());
    assert_eq!(folders_with(".lease(Access::"), ["repo", "upkeep"].into());
    assert!(!folders_with(".lease(").contains("cli"));
}

#[test]
fn only_sys_uses_what_only_linux_has() {
    let signs = "\"/proc \"/sys libc:: getrusage statx Statx statfs( fadvise renameat_with syncfs \
                 OFlags::PATH OFlags::NOATIME SeekFrom::Data SeekFrom::Hole fs::lgetxattr rustix::mount";
    let sources = sources();
    for sign in signs.split_whitespace() {
        let users = sources.iter().filter(|(.., text)| text.contains(sign));
        let folders: BTreeSet<&str> = users.map(|(folder, ..)| folder.as_str()).collect();
        assert_eq!(folders, ["sys"].into(), "{sign}");
    }
}
