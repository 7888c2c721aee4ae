//! SIGINT, SIGTERM and SIGHUP: ask the run to stop, and end it by force if it has not within a second.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::termios::{OptionalActions, tcgetattr, tcsetattr};
use seqbak::internal::Cancel;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::child;
use super::exit::Exit;
use super::metrics::Metrics;
use super::password::PROMPTING;
use super::ui::Ui;

/// Ending by force is as safe as a crash: it leaves only a dead lease and temporary files.
const GRACE: Duration = Duration::from_millis(800);

/// False under `nohup`, and where we cannot tell.
fn hangup_is_fatal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 0)
}

pub fn watch(cancel: Cancel, ui: Arc<Ui>, metrics: Metrics) -> Result<()> {
    // With SIGXFSZ caught, a write past the file size limit is an error that can be reported.
    let handled = [SIGINT, SIGTERM, SIGXFSZ].into_iter().chain(hangup_is_fatal().then_some(SIGHUP));
    let mut signals = Signals::new(handled).context("cannot handle signals")?;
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
