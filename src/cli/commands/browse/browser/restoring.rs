//! Asks where to restore what is marked, does it, and says how it went.

use std::path::PathBuf;

use anyhow::Result;
use seqbak::internal::Escaped;

use super::Browser;
use crate::cli::commands::browse::keys::Key;
use crate::cli::commands::browse::marks::{Marks, restore_paths};
use crate::cli::commands::browse::terminal::FullScreen;
use crate::cli::commands::restore::warn_of_gaps;
use crate::cli::output::format::{count, size};

impl Browser<'_> {
    /// Restores what is marked, or else the chosen row. The marks stay if anything has failed.
    pub(super) fn restore(&mut self, screen: &mut FullScreen<'_>) -> Result<()> {
        let mut wanted = self.marks.clone();
        if wanted.count() == 0 {
            let Some((snapshot, path)) = self.chosen() else { return Ok(()) };
            wanted.toggle(snapshot, path);
        }
        let Some(target) = self.ask_for_target(screen, wanted.count())? else { return Ok(()) };
        let mut restored = Restored::default();
        for (&id, paths) in &wanted.by_snapshot {
            let Some(snapshot) = self.snapshot(id) else { continue };
            let has_several = wanted.by_snapshot.len() > 1;
            let folder = if has_several { target.join(id.short()) } else { target.clone() };
            let repository = self.repository;
            repository.rely_on(&[id]);
            let summary =
                screen.wait_for(|| restore_paths(repository, snapshot, paths, &folder))?;
            let Some(summary) = self.unless_failed(summary)? else { return Ok(()) };
            warn_of_gaps(&self.session.ui, snapshot, &summary);
            restored.files += summary.files_restored;
            restored.bytes += summary.total_bytes;
            restored.kept += summary.files_skipped;
            restored.errors += summary.errors;
        }

        let result = format!("{} to {}", restored.describe(), Escaped::path(&target));
        self.message = Some(result.clone());
        self.log.results.push(result);
        if restored.errors > 0 {
            let paths = count(restored.errors, "path");
            self.fail(format!(
                "{paths} could not be restored; the reasons are printed on quitting"
            ));
        } else {
            self.marks = Marks::default();
        }
        Ok(())
    }

    /// Lets the user type the folder to restore into. `None` if they have changed their mind.
    fn ask_for_target(
        &mut self,
        screen: &mut FullScreen<'_>,
        paths: usize,
    ) -> Result<Option<PathBuf>> {
        loop {
            let mut page = self.page(screen.room()?);
            page.status =
                format!(" Restore {} into the folder: {}", count(paths, "path"), self.target);
            page.is_typing = true;
            page.keys = " Enter restore   Esc cancel   Ctrl-U clear   (no file is replaced)";
            screen.show(page)?;
            match screen.next_key()? {
                Some(Key::Character(character)) => self.target.push(character),
                Some(Key::Backspace) => drop(self.target.pop()),
                Some(Key::ClearLine) => self.target.clear(),
                Some(Key::Escape) => return Ok(None),
                Some(Key::Enter) if !self.target.trim().is_empty() => {
                    return Ok(Some(self.typed_target()));
                }
                _ => {}
            }
        }
    }

    /// No shell has seen the target, so `~` is ours to expand.
    fn typed_target(&self) -> PathBuf {
        let typed = PathBuf::from(&self.target);
        match (typed.strip_prefix("~"), self.session.environment.path("HOME")) {
            (Ok(below_home), Some(home)) => home.join(below_home),
            _ => typed,
        }
    }
}

/// The sum of the restores from several snapshots.
#[derive(Default)]
struct Restored {
    files: u64,
    bytes: u64,
    /// The files that were in the target already.
    kept: u64,
    errors: u64,
}

impl Restored {
    fn describe(&self) -> String {
        let restored = format!("restored {} ({})", count(self.files, "file"), size(self.bytes));
        match self.kept {
            0 => restored,
            kept => format!("did not replace {}; {restored}", count(kept, "existing file")),
        }
    }
}
