//! When the target fills up, finds the files that do not fit, and restores the others.
//!
//! Whichever write meets the full disk ends the whole batch, since the room may have gone to another
//! file. The batch's unfinished files are then written again in two parts, the smaller files first.

use std::io;

use super::FileWriter;
use super::batch::Site;
use crate::error::{Error, Result};
use crate::repo::TreeReader;
use crate::restore::plan::PlannedItem;
use crate::restore::target::Target;

/// After this many files that do not fit by themselves, the disk is taken to be full for all.
const MOST_MISFITS: usize = 100;

impl FileWriter<'_> {
    /// Passes on the `outcome` of a step, unless that has failed for lack of room.
    pub(super) fn retry_if_out_of_room(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        outcome: Result<()>,
    ) -> Result<()> {
        let Some(cause) = self.job.take_lack_of_room() else { return outcome };
        let mut items = self.take_unfinished(target);
        if let [only] = &items[..] {
            return self.give_up_misfit(target, only, cause);
        }
        items.sort_by_key(|item| item.entry.size());
        let larger = items.split_off(start_of_larger_half(&items));
        for part in [items, larger] {
            self.write_together(trees, target, part)?;
        }
        Ok(())
    }

    fn write_together(
        &mut self,
        trees: &mut TreeReader<'_>,
        target: &mut Target,
        items: Vec<PlannedItem>,
    ) -> Result<()> {
        for item in items {
            self.add(trees, target, item)?;
        }
        self.flush(trees, target)
    }

    /// Empties the batch, and frees the room that its unfinished files have taken.
    fn take_unfinished(&mut self, target: &mut Target) -> Vec<PlannedItem> {
        self.note_failed_groups();
        let mut items = Vec::new();
        for file in std::mem::take(&mut self.batch).files {
            if file.has_ended() {
                continue;
            }
            file.remove_temporary(&target.layout, &mut target.cursor);
            if let Site::InPlace { file: handle, identity, .. } = &file.site {
                self.inodes_in_place.remove(identity);
                if let Some(shape) = &file.state().shape_before {
                    shape.shrink_back(handle);
                }
            }
            let mut existing = None;
            if file.replaces {
                existing = target.existing(file.folder, &file.entry.name).unwrap_or(None);
            }
            items.push(PlannedItem { folder: file.folder, entry: file.entry, existing });
        }
        items
    }

    fn give_up_misfit(
        &mut self,
        target: &mut Target,
        item: &PlannedItem,
        cause: io::Error,
    ) -> Result<()> {
        let path = target.layout.path(item.folder, &item.entry.name);
        self.failed_groups.extend(item.entry.link_group);
        self.misfits += 1;
        if self.misfits > MOST_MISFITS {
            return Err(Error::cannot(format_args!("restore {path}"))(cause));
        }
        if !self.job.options.in_place && would_fit_in_place(target, item) {
            let hint = "--in-place needs no room for a second copy, only for what the file gains";
            self.job.fail(path, format!("{cause}; {hint}"));
        } else {
            self.job.fail(path, cause);
        }
        Ok(())
    }
}

/// Splits two or more items, which are sorted by size, so that the first part has at most half of
/// their bytes, and neither is empty.
fn start_of_larger_half(items: &[PlannedItem]) -> usize {
    // Even an empty file takes some room.
    let weight = |item: &PlannedItem| u128::from(item.entry.size()) + 1;
    let mut left = items.iter().map(weight).sum::<u128>() / 2;
    let mut count = 0;
    while count < items.len() && weight(&items[count]) <= left {
        left -= weight(&items[count]);
        count += 1;
    }
    count
}

fn would_fit_in_place(target: &mut Target, item: &PlannedItem) -> bool {
    let Some(existing) = item.existing.filter(|it| it.is_file() && it.links <= 1) else {
        return false;
    };
    let Ok(folder) = target.enter(item.folder) else { return false };
    let Ok(disk) = rustix::fs::fstatvfs(folder) else { return false };
    let free = disk.f_bavail.saturating_mul(disk.f_frsize);
    item.entry.size() <= existing.size.saturating_add(free)
}
