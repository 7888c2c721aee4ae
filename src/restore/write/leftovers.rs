//! Keeps the temporary files of large files when a restore stops, and goes on with them in the next.

use std::fs::File;

use super::FileWriter;
use super::batch::{Site, is_resumable};
use crate::restore::plan::PlannedItem;
use crate::restore::target::{Target, nodes};

impl FileWriter<'_> {
    /// What a stopped restore has left of `item`. From now on no other restore takes it.
    pub(super) fn claim_leftover(&self, target: &mut Target, item: &PlannedItem) -> Option<File> {
        let may_have_one = is_resumable(&item.entry) && target.layout[item.folder].existed;
        if !may_have_one || self.job.options.dry_run {
            return None;
        }
        let temporary = target.layout.temporary_name(item.folder, &item.entry.name);
        nodes::claim_leftover(target.enter(item.folder).ok()?, &temporary)
    }

    /// For an item that needs no temporary file after all.
    pub(super) fn remove_leftover(&self, target: &mut Target, item: &PlannedItem) {
        let temporary = target.layout.temporary_name(item.folder, &item.entry.name);
        if self.claim_leftover(target, item).is_some()
            && let Ok(folder) = target.enter(item.folder)
        {
            nodes::abandon(folder, &temporary);
        }
    }

    /// Removes the temporary files that an error or an interruption has left, but for large ones.
    pub fn clear_up(&mut self, target: &mut Target) {
        for file in self.batch.files.iter().filter(|file| file.is_half_written()) {
            if matches!(file.site, Site::InPlace { .. }) {
                continue;
            }
            if !is_resumable(&file.entry) {
                file.remove_temporary(&target.layout, &mut target.cursor);
                continue;
            }
            let path = target.layout.path(file.folder, &file.entry.name);
            let temporary = file.temporary_name(&target.layout);
            self.job.reporter().note(&format!(
                "what has been restored of {path} stays beside it as {temporary}, and the next \
                 restore goes on from there"
            ));
        }
    }
}
