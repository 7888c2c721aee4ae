//! SIGINT and SIGTERM: ask the run to stop, and end it by force if it has not within a second.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use seqbak::internal::Cancel;
use signal_hook::consts::{SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::child;
use super::exit::Exit;
use super::metrics::Metrics;
use super::password::PROMPTING;
use super::ui::Ui;

/// Ending by force is as safe as a crash: it leaves only a dead lease and temporary files.
const GRACE: Duration = Duration::from_millis(800);

pub fn watch(cancel: Cancel, ui: Arc<Ui>, metrics: Metrics) -> Result<()> {
    // With SIGXFSZ caught, a write past the file size limit is an error that can be reported.
    let mut signals = Signals::new([SIGINT, SIGTERM, SIGXFSZ]).context("cannot handle signals")?;
    let terminal = tcgetattr(rustix::stdio::stdin()).ok();
    std::thread::spawn(move || {
        if !signals.forever().any(|signal| signal != SIGXFSZ) {
            return;
        }
        cancel.request();
        child::stop_all();
        std::thread::sleep(GRACE);
        // On a thread of its own, since even these may block.
        std::thread::spawn(move || {
            if let Some(before) =
                terminal.filter(|_| PROMPTING.load(std::sync::atomic::Ordering::Relaxed))
            {
                let _ = tcsetattr(rustix::stdio::stdin(), OptionalActions::Now, &before);
            }
            let _ = metrics.write(Exit::Interrupted);
            ui.abort();
            signal_hook::low_level::exit(Exit::Interrupted as i32);
        });
        std::thread::sleep(GRACE / 4);
        signal_hook::low_level::exit(Exit::Interrupted as i32);
    });
    Ok(())
}
