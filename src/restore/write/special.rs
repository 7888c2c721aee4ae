//! Writes the entries that have no content: symbolic links, FIFOs, sockets and devices.

use std::io;

use rustix::io::Errno;

use crate::error::Result;
use crate::fs::{Attribute, Strays};
use crate::restore::job::Job;
use crate::restore::plan::PlannedItem;
use crate::restore::target::{Target, nodes};
use crate::snapshot::Body;
use crate::sys::Handle;

/// Writes one such entry. Returns false if that failed, which has then been recorded.
pub(super) fn write(job: &Job<'_>, target: &mut Target, item: &PlannedItem) -> Result<bool> {
    let Err(error) = keep_or_create(job, target, item) else { return Ok(true) };
    let path = || target.layout.path(item.folder, &item.entry.name);
    let is_beyond_target =
        matches!(Errno::from_io_error(&error), Some(Errno::PERM | Errno::NOTSUP | Errno::NOSYS));
    if !is_beyond_target {
        job.fail_io(path(), error)?;
    } else if matches!(item.entry.body, Body::Symlink(_)) {
        // A link's target is data, so its loss is an error, though one that is told only once.
        job.metadata.note_not_set(Attribute::SymbolicLink, &path, error);
        job.summary().errors += 1;
    } else {
        job.metadata.note_not_set(Attribute::SpecialFile, &path, error);
    }
    Ok(false)
}

fn keep_or_create(job: &Job<'_>, target: &mut Target, item: &PlannedItem) -> io::Result<()> {
    let PlannedItem { folder, entry, existing } = item;
    let is_unchanged = is_unchanged(job, target, item)?;
    let Target { layout, cursor, .. } = target;
    let path = || layout.path(*folder, &entry.name);
    if is_unchanged {
        if !job.options.dry_run {
            let node = Handle::Named(cursor.go(layout, *folder)?, &entry.name);
            job.metadata.set(node, entry, Strays::Possible, &path)?;
        }
        return Ok(());
    }

    layout[*folder].require_changeable()?;
    if !job.options.dry_run {
        let handle = cursor.go(layout, *folder)?;
        let temporary = layout.temporary_name(*folder, &entry.name);
        let strays = Strays::possible_if(layout[*folder].has_default_acl);
        nodes::create_special(handle, &temporary, &entry.body)?;
        job.metadata
            .set(Handle::Named(handle, &temporary), entry, strays, &path)
            .and_then(|()| nodes::rename(handle, &temporary, &entry.name, existing.is_some()))
            .inspect_err(|_| nodes::abandon(handle, &temporary))?;
    }
    job.count_restored(entry, &path);
    Ok(())
}

/// Whether what is in the item's place is the same, and may stay for that reason.
fn is_unchanged(job: &Job<'_>, target: &mut Target, item: &PlannedItem) -> io::Result<bool> {
    let Some(existing) = item.existing else { return Ok(false) };
    if !job.options.keeps_unchanged() || existing.links != 1 {
        return Ok(false);
    }
    let body = existing.body(target.enter(item.folder)?, &item.entry.name);
    Ok(body.is_ok_and(|body| body == item.entry.body))
}
