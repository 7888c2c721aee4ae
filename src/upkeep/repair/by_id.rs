//! Sets aside the snapshots and packs that the user names, whatever they hold.
//!
//! A client can upload a file that is intact and yet in the way, such as one that claims to be from
//! a later version. No repair would judge that to be damage, so the user has to.

use super::{Repair, RepairSummary, run_or_rehearse, without_cache};
use crate::error::{Error, Result, refused};
use crate::repo::{PackId, Repository};
use crate::store::FileKind;

/// So that a slip of the finger names nothing.
const SHORTEST_PREFIX: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NamedFile {
    kind: FileKind,
    id: [u8; 32],
}

/// The file that a `name` such as `1a2b3c4d` or `packs/1a2b3c4d` means.
fn resolve(files: &[NamedFile], name: &str) -> Result<NamedFile> {
    let (folder, prefix) = name.split_once('/').unwrap_or(("", name));
    if prefix.len() < SHORTEST_PREFIX {
        return refused(format!("{name:?} is too short; give at least {SHORTEST_PREFIX} digits"));
    }
    let prefix = prefix.to_ascii_lowercase();
    let is_meant = |file: &&NamedFile| {
        let is_in_folder = folder.is_empty() || folder == file.kind.folder();
        is_in_folder && hex::encode(file.id).starts_with(&prefix)
    };
    match files.iter().filter(is_meant).collect::<Vec<_>>()[..] {
        [file] => Ok(*file),
        [] => refused(format!("there is no snapshot or pack {name:?}")),
        // A good pack can be uploaded as a snapshot, and a good snapshot as a pack.
        _ => refused(format!(
            "several files match {name:?}; give more of the id, or put snapshots/ or packs/ before it"
        )),
    }
}

/// Moves the files with these `names` to the `damaged` folder.
pub fn set_aside(cached: &Repository, names: &[String], dry_run: bool) -> Result<RepairSummary> {
    run_or_rehearse(cached, dry_run, || set_aside_once(cached, names, dry_run))
}

fn set_aside_once(cached: &Repository, names: &[String], dry_run: bool) -> Result<RepairSummary> {
    let repository = &without_cache(cached, dry_run);
    let mut repair =
        Repair { skips_unsupported: true, ..Repair::start(repository, cached, dry_run)? };
    let snapshots = repository.snapshot_ids()?.into_iter();
    let pack_sizes = repository.list_packs()?;
    let mut files: Vec<NamedFile> =
        snapshots.map(|id| NamedFile { kind: FileKind::Snapshot, id: id.0 }).collect();
    files.extend(pack_sizes.keys().map(|id| NamedFile { kind: FileKind::Pack, id: id.0 }));
    let mut named: Vec<NamedFile> =
        names.iter().map(|name| resolve(&files, name)).collect::<Result<_>>()?;
    named.sort();
    named.dedup();

    repository.refresh()?;
    for file in named.iter().filter(|file| file.kind == FileKind::Pack) {
        let id = PackId(file.id);
        repair.save_from_named(id, pack_sizes[&id])?;
    }
    for NamedFile { kind, id } in named {
        let cause = Error::damaged(format!("{} was named", kind.path(&hex::encode(id))));
        repair.set_aside(kind, &id, cause)?;
    }
    let affected = repair.find_affected(&[]);
    match affected.and_then(|affected| repository.refuse_unknown_packs().map(|()| affected)) {
        Ok(affected) => Ok(RepairSummary { affected, ..repair.summary }),
        // Another file is still in the way. Its name is in the error.
        Err(error @ Error::Unsupported(_)) => {
            repair.summary.left_in_place.push(error);
            Ok(repair.summary)
        }
        Err(error) => Err(error),
    }
}
