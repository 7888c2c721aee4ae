//! Signals. SIGINT, SIGTERM and SIGHUP ask the run to stop, and end it by force if it has not within
//! a second. SIGUSR1 prints its progress.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use seqbak::internal::{Cancel, cannot_start_thread};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::child;
use super::exit::Exit;
use super::metrics::Metrics;
use super::output::Ui;
use super::password::PROMPTING;

/// How long the run has to stop by itself. Ending by force is as safe as a crash: it leaves only a
/// dead lease and temporary files.
const TIME_TO_STOP: Duration = Duration::from_millis(800);

/// Whether SIGHUP would end this process. It is false under `nohup`, and where we cannot tell.
fn hangup_is_fatal() -> bool {
    let status = std::fs::read_to_string("/proc/self/status").unwrap_or_default();
    let ignored = status
        .lines()
        .find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|mask| mask >> (SIGHUP - 1) & 1 == 0)
}

/// Starts the thread that handles signals.
pub fn watch(cancel: Cancel, ui: Arc<Ui>, metrics: Metrics) -> Result<()> {
    let mut handled = vec![SIGINT, SIGTERM, SIGUSR1, SIGXFSZ];
    if hangup_is_fatal() {
        handled.push(SIGHUP);
    }
    let mut signals = Signals::new(handled).context("cannot handle signals")?;
    let terminal = tcgetattr(rustix::stdio::stdin()).ok();
    let listen = move || {
        for signal in signals.forever() {
            match signal {
                // Once this is caught, a write past the file size limit is an ordinary error.
                SIGXFSZ => {}
                SIGUSR1 => ui.print_progress(),
                _ => break,
            }
        }
        cancel.request();
        child::stop_all();
        thread::sleep(TIME_TO_STOP);
        end_by_force(ui, metrics, terminal)
    };
    thread::Builder::new().spawn(listen).map_err(cannot_start_thread)?;
    Ok(())
}

fn end_by_force(ui: Arc<Ui>, metrics: Metrics, terminal: Option<Termios>) {
    // On a thread of its own, since even these may block. If there is none to be had, they are left out.
    let _ = thread::Builder::new().spawn(move || {
        if let Some(before) = terminal
            && PROMPTING.load(Ordering::Relaxed)
        {
            let _ = tcsetattr(rustix::stdio::stdin(), OptionalActions::Now, &before);
        }
        let _ = metrics.write(Exit::Interrupted);
        ui.abort();
        signal_hook::low_level::exit(Exit::Interrupted as i32);
    });
    thread::sleep(TIME_TO_STOP / 4);
    signal_hook::low_level::exit(Exit::Interrupted as i32);
}
