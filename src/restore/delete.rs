//! Removes what the snapshot does not have.

use std::io;

use rustix::fs::AtFlags;

use super::Job;
use super::selection::Choice;
use crate::common::{Text, push_name};
use crate::error::Result;
use crate::fs::{FolderStack, Identity, Status, is_mount_point, list_folder, open_up};
use crate::runtime::ItemAction;
use crate::runtime::parallel::lock;

/// A folder that is being emptied.
struct Doomed {
    name: Text,
    /// Last first.
    names: Vec<Text>,
    /// Something in it stays, and so it does too.
    spared: bool,
}

/// Removes `name`, at `path`, from the innermost folder of `stack`, and all below it. Excluded
/// paths, mount points and the `protected` folders stay.
pub(super) fn remove(
    job: &Job<'_>,
    stack: &mut FolderStack,
    protected: &[Identity],
    parent: Choice,
    path: Text,
    name: &Text,
) -> Result<()> {
    let mut path = path.0;
    let mut open: Vec<(Doomed, usize)> = Vec::new();
    let mut next = Some(name.clone());
    loop {
        if let Err(cancelled) = job.repository.context.cancel.check() {
            open.iter().for_each(|_| stack.pop());
            return Err(cancelled.into());
        }
        let gone = if let Some(name) = next.take() {
            match visit(
                job,
                stack,
                protected,
                if open.is_empty() { parent } else { Choice::Take },
                &path,
                name,
            ) {
                Ok(Visit::Entered(folder)) => {
                    open.push((folder, path.len()));
                    continue;
                }
                Ok(Visit::Done(gone)) => Ok(gone),
                Err(error) => Err(error),
            }
        } else if let Some((folder, path_len)) = open.last_mut() {
            path.truncate(*path_len);
            next = folder.names.pop().inspect(|name| push_name(&mut path, name));
            if next.is_some() {
                continue;
            }
            stack.pop();
            match open.pop() {
                Some((folder, _)) if !folder.spared => {
                    unlink(job, stack, &path, &folder.name, AtFlags::REMOVEDIR).map(|()| true)
                }
                _ => Ok(false),
            }
        } else {
            return Ok(());
        };
        let gone = gone.unwrap_or_else(|error| {
            let vanished = error.kind() == io::ErrorKind::NotFound;
            if !vanished {
                job.fail(path[..].into(), format_args!("cannot delete it: {error}"));
            }
            vanished
        });
        if let Some((parent, _)) = open.last_mut() {
            parent.spared |= !gone;
        }
    }
}

enum Visit {
    Entered(Doomed),
    /// Whether it is gone.
    Done(bool),
}

fn visit(
    job: &Job<'_>,
    stack: &mut FolderStack,
    protected: &[Identity],
    parent: Choice,
    path: &[u8],
    name: Text,
) -> io::Result<Visit> {
    let folder = stack.top()?;
    let status = Status::at(folder, &name)?;
    let is_chosen = job.options.selection.choose(parent, path, status.is_folder()) == Choice::Take;
    let is_excluded =
        job.options.delete.as_ref().is_some_and(|scope| scope.excludes(path, status.is_folder()));
    if !is_chosen || is_excluded || protected.contains(&status.identity) {
        return Ok(Visit::Done(false));
    }
    let is_subvolume =
        status.is_folder() && status.identity.device != Status::of(folder)?.identity.device;
    if is_subvolume || is_mount_point(folder, &name) {
        job.repository
            .context
            .reporter
            .warn(&format!("{} is a mount point, so it was not deleted", Text::from(path)));
        return Ok(Visit::Done(false));
    }
    if !status.is_folder() {
        return unlink(job, stack, path, &name, AtFlags::empty()).map(|()| Visit::Done(true));
    }
    if !job.options.dry_run {
        open_up(folder, &name, &status);
    }
    stack.push(&name)?;
    let names = stack.top().and_then(list_folder).inspect_err(|_| stack.pop())?;
    Ok(Visit::Entered(Doomed {
        name,
        names: names.into_iter().rev().map(|name| name.text).collect(),
        spared: false,
    }))
}

fn unlink(
    job: &Job<'_>,
    stack: &mut FolderStack,
    path: &[u8],
    name: &[u8],
    flags: AtFlags,
) -> io::Result<()> {
    if !job.options.dry_run {
        rustix::fs::unlinkat(stack.top()?, name, flags)?;
    }
    job.repository.context.reporter.item(
        if job.options.dry_run { ItemAction::WouldDelete } else { ItemAction::Deleted },
        path,
    );
    lock(&job.summary).deleted += 1;
    Ok(())
}
