//! The step that makes the target's folders, and gives them their metadata last of all.

use std::fs::DirBuilder;
use std::io;
use std::os::fd::AsFd;

use rustix::fs::{AtFlags, CWD, Mode};
use rustix::io::Errno;

use super::delete::Deletions;
use super::job::Job;
use super::plan::PlannedFolder;
use super::protect::owe;
use super::target::{
    Folder, FolderNumber, Protection, ROOT, Target, TargetName, WorkingNames, nodes,
};
use crate::common::ByteString;
use crate::error::{Error, Result, refused};
use crate::fs::{Strays, absolute, chattr, list_folder, open_up, real_path_once_made};
use crate::snapshot::{Body, Content, Entry, Flags};
use crate::sys::{Handle, Status, comes_with_new_disk};

/// The owner's rights to list, change and enter a folder.
const OWNER_RIGHTS: u32 = 0o700;

/// Refuses a target that cannot be right.
pub(super) fn check_target(job: &Job<'_>) -> Result<()> {
    let target = &job.options.target;
    if target.as_os_str().is_empty() {
        return refused("the target is empty; is a variable unset?");
    }
    for folder in real_path_once_made(target).ancestors() {
        if Status::following(folder).is_ok_and(|status| job.protected.contains(&status.identity)) {
            let target = absolute(target);
            return refused(format!("the target {target} lies in the repository or its cache"));
        }
    }
    Ok(())
}

/// Creates the target if need be, and finds out what is there.
pub(super) fn open_target(
    job: &Job<'_>,
    top: &Entry,
    working_names: WorkingNames,
) -> Result<Target> {
    let path = &job.options.target;
    let shown = ByteString::from(&**path);
    let is_new = !path.exists();
    let root = Folder {
        parent: ROOT,
        depth: 0,
        entry: top.clone(),
        existed: false,
        own_mode: None,
        has_default_acl: false,
        protection: Protection::None,
        working_names,
    };
    if job.options.dry_run && is_new {
        return Ok(Target::new(path, root, false));
    }
    if !job.options.dry_run {
        let created = DirBuilder::new().recursive(true).create(path);
        created.map_err(Error::cannot(format_args!("create the target {shown}")))?;
    }

    let mut target = Target::new(path, root, is_new);
    if let Err(error) = examine_root(job, &mut target) {
        target.remove_if_new_and_empty();
        return Err(Error::cannot(format_args!("use the target {shown}"))(error));
    }
    Ok(target)
}

fn examine_root(job: &Job<'_>, target: &mut Target) -> io::Result<()> {
    let handle = target.enter(ROOT)?;
    let status = Status::of(handle)?;
    let names = list_folder(handle)?;
    let is_in_use = !names.iter().all(|name| comes_with_new_disk(&name.text));
    target.layout[ROOT].existed = !names.is_empty();
    target.layout[ROOT].has_default_acl = has_default_acl(target, ROOT);
    lift_protection(job, target, ROOT);

    // A folder in use, such as `/tmp`, keeps its metadata, unless an earlier restore of `top` made it.
    let root = &mut target.layout[ROOT];
    let top = &root.entry;
    let is_source = top.folder().is_some() && !top.flags.has(Flags::ANCESTOR);
    let is_mirror = job.options.delete.is_some() || has_owner_and_mode_of(top, &status);
    if !is_source || is_in_use && !is_mirror {
        root.own_mode = Some(status.mode | OWNER_RIGHTS);
        if is_source && job.options.selection.include.is_empty() {
            job.reporter().warn(&format!(
                "the target is not empty, so it keeps its own owner and mode, {}:{} and {:o}; the \
                 saved folder had {}:{} and {:o}",
                status.uid, status.gid, status.mode, top.uid, top.gid, top.mode
            ));
        }
    } else if !job.options.dry_run {
        open_up(CWD, &ByteString::from(&*job.options.target.join(".")), &status);
        shield(target, ROOT);
    }
    Ok(())
}

/// Lets the restore into an existing folder that is immutable or append-only, if the saved one was too.
fn lift_protection(job: &Job<'_>, target: &mut Target, number: FolderNumber) {
    let Ok(handle) = target.open(number) else { return };
    let Ok(status) = Status::of(&handle) else { return };
    let now = chattr::flags_of(&handle, &status).only(Flags::PROTECTION);
    if now.is_empty() {
        return;
    }
    let folder = &mut target.layout[number];
    // The entry of the target itself may be a single file.
    let saved = if folder.entry.folder().is_some() { folder.entry.flags } else { Flags::default() };
    let is_lifted = if job.options.dry_run {
        now.without(saved).is_empty()
    } else {
        chattr::lift_protection(&handle, now, saved).is_ok()
    };
    folder.protection = if is_lifted { Protection::Lifted(now) } else { Protection::InForce(now) };
    if is_lifted && !job.options.dry_run {
        owe(job, &target.layout.folder_path(number), &status, now);
    }
}

/// Keeps out of an existing folder whoever could not enter the saved one. Its files get their modes
/// long before it does, and may count on it. A failure shows when its metadata is set.
fn shield(target: &mut Target, number: FolderNumber) {
    if let Ok(handle) = target.open(number)
        && let Ok(status) = Status::of(&handle)
    {
        Handle::Open(handle.as_fd()).narrow_towards(&target.layout[number].entry, &status);
    }
}

/// Whether a folder has the owner and mode that this user's restore of `entry` would give it.
fn has_owner_and_mode_of(entry: &Entry, status: &Status) -> bool {
    let user = rustix::process::geteuid();
    let has_stored_owner = status.uid == entry.uid && status.gid == entry.gid;
    let is_own = !user.is_root() && status.uid == user.as_raw();
    (has_stored_owner || is_own) && status.mode == entry.mode
}

fn has_default_acl(target: &mut Target, folder: FolderNumber) -> bool {
    let names = target.open(folder).and_then(|handle| Handle::Open(handle.as_fd()).xattr_names());
    names.is_ok_and(|names| names.contains(&"system.posix_acl_default".into()))
}

/// Makes a folder, or takes over the one that is there. It stays private to its owner for now.
pub(super) fn make(
    job: &Job<'_>,
    target: &mut Target,
    planned: PlannedFolder,
    deletions: &mut Deletions<'_>,
) -> io::Result<FolderNumber> {
    if !planned.existing.is_some_and(|status| status.is_folder()) {
        target.layout[planned.parent].require_changeable()?;
    }
    if !job.options.dry_run {
        make_on_disk(target, &planned, deletions)?;
    }
    let PlannedFolder { parent, entry, existing, keeps_own_metadata, working_names } = planned;
    let existing_folder = existing.filter(Status::is_folder);
    let folder = Folder {
        parent,
        depth: target.layout[parent].depth + 1,
        entry: Entry { body: Body::Folder(Content::default()), ..entry },
        existed: existing_folder.is_some(),
        own_mode: match existing_folder {
            Some(status) if keeps_own_metadata => Some(status.mode),
            _ => None,
        },
        has_default_acl: target.layout[parent].has_default_acl,
        protection: Protection::None,
        working_names,
    };
    let number = target.layout.add(folder);
    if existing_folder.is_some() {
        target.enter(number)?;
        target.layout[number].has_default_acl = has_default_acl(target, number);
        lift_protection(job, target, number);
        if !keeps_own_metadata && !job.options.dry_run {
            shield(target, number);
        }
    }
    Ok(number)
}

fn make_on_disk(
    target: &mut Target,
    planned: &PlannedFolder,
    deletions: &mut Deletions<'_>,
) -> io::Result<()> {
    let name = &planned.entry.name;
    match planned.existing {
        Some(status) if status.is_folder() => {
            open_up(target.enter(planned.parent)?, name, &status);
            return Ok(());
        }
        Some(status) if status.is_file() => deletions
            .displace_file(target, TargetName { folder: planned.parent, name: name.clone() })?,
        Some(_) => {
            rustix::fs::unlinkat(target.enter(planned.parent)?, &name[..], AtFlags::empty())?
        }
        None => {}
    }
    let parent = target.enter(planned.parent)?;
    match rustix::fs::mkdirat(parent, &name[..], Mode::RWXU) {
        Err(Errno::EXIST) => Err(nodes::name_is_taken()),
        result => result.map_err(|error| chattr::explain_refusal(parent, name, error)),
    }
}

/// Gives all folders their metadata, the inner ones first, since a mode may shut us out.
///
/// This follows a failure too: the next restore would take a folder that is left private for the
/// user's own.
pub(super) fn set_metadata(job: &Job<'_>, target: &mut Target) {
    if job.options.dry_run {
        return;
    }
    for number in (0..target.layout.folder_count()).rev() {
        let has_metadata = set_metadata_of(job, target, number);
        let is_protected = protect(job, target, number);
        if let Err(error) = has_metadata.and(is_protected) {
            job.fail(target.layout.folder_path(number), error);
        }
    }
}

/// Gives a folder the protection that it had, and that of its entry.
fn protect(job: &Job<'_>, target: &mut Target, number: FolderNumber) -> io::Result<()> {
    let folder = &target.layout[number];
    let mut flags = Flags::default();
    if let Protection::Lifted(lifted) = folder.protection {
        flags.set(lifted);
    }
    if folder.own_mode.is_none() {
        flags.set(folder.entry.flags.only(Flags::PROTECTION));
    }
    if !flags.is_empty() {
        let handle = target.open(number)?;
        job.metadata.add_flags(handle.as_fd(), flags, &|| target.layout.folder_path(number));
    }
    Ok(())
}

fn set_metadata_of(job: &Job<'_>, target: &mut Target, number: FolderNumber) -> io::Result<()> {
    match target.layout[number].own_mode {
        // It was never opened up.
        Some(mode) if mode & OWNER_RIGHTS == OWNER_RIGHTS => Ok(()),
        Some(mode) => {
            let handle = target.open(number)?;
            if Status::of(&handle)?.mode != mode {
                rustix::fs::fchmod(handle, Mode::from_raw_mode(mode))?;
            }
            Ok(())
        }
        None => {
            let handle = target.open(number)?;
            let folder = &target.layout[number];
            if let Protection::InForce(flags) = folder.protection
                && !has_owner_and_mode_of(&folder.entry, &Status::of(&handle)?)
            {
                let protection = chattr::describe_protection(flags);
                let reason = format!("its owner or mode differs, and it is {protection}");
                return Err(io::Error::other(reason));
            }
            // An empty target may have an ACL of its own too.
            let is_old = folder.existed || number == ROOT;
            let strays = Strays::possible_if(is_old || folder.has_default_acl);
            let path = || target.layout.folder_path(number);
            job.metadata.set(Handle::Open(handle.as_fd()), &folder.entry, strays, &path)
        }
    }
}
