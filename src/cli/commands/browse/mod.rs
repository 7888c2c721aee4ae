//! `seqbak browse` walks through snapshots on a full screen, and restores what is marked.
//!
//! | Module | Job |
//! |---|---|
//! | `browser` | what each key does |
//! | `snapshots`, `folders`, `versions`, `help` | the state and the text of each screen |
//! | `marks` | the marked paths, and restoring them |
//! | `keys`, `cursor`, `page`, `terminal` | reading keys, scrolling and drawing |

mod browser;
mod cursor;
mod folders;
mod help;
mod keys;
mod marks;
mod page;
mod snapshots;
mod terminal;
mod versions;

use std::ffi::OsString;
use std::io::{self, IsTerminal};

use anyhow::{Result, bail};
use browser::Browser;
use clap::Args;
use seqbak::internal::{SnapshotFile, components, join_names};
use terminal::FullScreen;

use crate::cli::exit::{Exit, usage};
use crate::cli::flags::FilterArgs;
use crate::cli::selector::{Selector, split};
use crate::cli::session::Session;

#[derive(Args)]
#[command(after_help = "On the screen, ? lists the keys. The figures are those of `seqbak du`.")]
pub struct BrowseArgs {
    /// Start in this snapshot: an id, a unique prefix or `latest`; add :sub/folder to start there
    snapshot: Option<OsString>,
    #[command(flatten)]
    filter: FilterArgs,
}

fn require_terminal(session: &Session) -> Result<()> {
    if session.ui.json {
        return usage("browse has no JSON; `seqbak du --json` gives the same figures");
    }
    let is_dumb = session.environment.text("TERM").is_some_and(|name| name == "dumb");
    if is_dumb || !io::stdin().is_terminal() || !io::stdout().is_terminal() {
        return usage(
            "browse needs a terminal, so use `ssh -t`; `seqbak du` prints the same figures",
        );
    }
    Ok(())
}

impl BrowseArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        require_terminal(session)?;
        let ui = &session.ui;
        let repository = session.open()?;
        let mut selector = Selector::new(session, &repository, &self.filter);
        let mut start = None;
        if let Some(spec) = &self.snapshot {
            let (snapshot, _) = selector.inside(spec)?;
            start = Some((snapshot.id, join_names(components(&split(spec).1))));
        }
        let filter = selector.filter.clone();
        let history = selector.history()?;
        let listed: Vec<&SnapshotFile> = history.matching(&filter).rev().collect();
        if history.snapshots.is_empty() {
            bail!("the repository has no snapshots yet");
        }
        if listed.is_empty() {
            bail!(history.explain_no_match(&filter));
        }

        let mut screen = FullScreen::take(session)?;
        let mut browser = Browser::new(session, &repository, &history.snapshots, listed);
        let result = browser.run(&mut screen, start);
        drop(screen);

        // What was done stays on the terminal, even if the run was then interrupted.
        for line in &browser.log.results {
            ui.report(line);
        }
        for failure in &browser.log.failures {
            ui.complain(failure);
        }
        result?;
        Ok(Exit::failed_if(!browser.log.failures.is_empty()).or(selector.verdict(ui)))
    }
}
