//! Signals. SIGINT, SIGTERM and SIGHUP ask the run to stop, and end it by force if it has not within
//! a second. Only its checkpoint and its clean-up are waited for, until a second signal comes. SIGUSR1
//! prints its progress.

use std::sync::atomic::Ordering;
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use rustix::process::Signal;
use rustix::termios::{OptionalActions, Termios, tcgetattr, tcsetattr};
use seqbak::internal::{
    Cancel, cannot_start_thread, ignores_signal, lock, protect_after_stuck_restore,
};
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM, SIGUSR1, SIGXFSZ};
use signal_hook::iterator::Signals;

use super::child::{self, Duty};
use super::exit::Exit;
use super::metrics::Metrics;
use super::output::Ui;
use super::password::PROMPTING;

/// How long the run has to stop by itself. Ending by force is as safe as a crash.
const TIME_TO_STOP: Duration = Duration::from_millis(800);
/// How much longer it has if it can save a checkpoint.
const TIME_TO_SAVE: Duration = Duration::from_secs(5);
/// Signals that come this close together are one request. `timeout` sends its signal twice: to the
/// process, and then to its group.
const TIME_OF_ONE_REQUEST: Duration = Duration::from_millis(150);

/// Cleans up after a run that has not stopped by itself, and returns why that run has failed.
type CleanUp = Box<dyn FnOnce() -> String + Send>;

static CLEAN_UP: Mutex<Option<CleanUp>> = Mutex::new(None);

/// Has `clean_up` run to its end before the process is ended by force. It takes the place of an
/// earlier one.
pub fn before_ending_by_force(clean_up: impl FnOnce() -> String + Send + 'static) {
    *lock(&CLEAN_UP) = Some(Box::new(clean_up));
}

/// Waits until the signals of one request have all come. One that goes to our process group would
/// kill a command that is just being started, before it has a group of its own.
pub fn wait_out_repeats() {
    thread::sleep(TIME_OF_ONE_REQUEST);
}

/// Starts the thread that handles signals.
pub fn watch(cancel: Cancel, ui: Arc<Ui>, metrics: Metrics) -> Result<()> {
    let mut handled = vec![SIGINT, SIGTERM, SIGUSR1, SIGXFSZ];
    // Not under `nohup`, nor where we cannot tell.
    if ignores_signal(SIGHUP) == Some(false) {
        handled.push(SIGHUP);
    }
    let mut signals = Signals::new(handled).context("cannot handle signals")?;
    let ending = Ending { ui, metrics, terminal: tcgetattr(rustix::stdio::stdin()).ok() };
    let listen = move || {
        wait_for_request(&mut signals, &ending.ui);
        let first_request = Instant::now();
        cancel.request();
        child::stop(Duty::Work, Signal::TERM);
        let at_once = ending.clone();
        // Without this thread, a second signal is only not heeded.
        let _ = thread::Builder::new().spawn(move || at_once.on_second(signals, first_request));
        while cancel.has_work_to_save() && !cancel.is_older_than(TIME_TO_SAVE) {
            thread::sleep(Duration::from_millis(20));
        }
        ending.after_clean_up()
    };
    thread::Builder::new().spawn(listen).map_err(cannot_start_thread)?;
    Ok(())
}

/// Returns the next signal that asks the run to stop.
fn wait_for_request(signals: &mut Signals, ui: &Arc<Ui>) -> i32 {
    loop {
        match signals.forever().next() {
            // Once this is caught, a write past the file size limit is an ordinary error.
            Some(SIGXFSZ) | None => {}
            Some(SIGUSR1) => {
                // A log that blocks must not keep this thread from the next signal.
                let ui = ui.clone();
                let _ = thread::Builder::new().spawn(move || ui.print_progress());
            }
            Some(signal) => return signal,
        }
    }
}

/// What is needed to end the process from another thread.
#[derive(Clone)]
struct Ending {
    ui: Arc<Ui>,
    metrics: Metrics,
    /// Its settings from before any prompt.
    terminal: Option<Termios>,
}

impl Ending {
    /// Ends a run that does not stop by itself, once all has been cleaned up.
    fn after_clean_up(self) -> ! {
        let mut cause = "interrupted".to_owned();
        loop {
            thread::sleep(TIME_TO_STOP);
            let mut pending = lock(&CLEAN_UP);
            // The lock is held to the end, so that nothing begins that would need a clean-up.
            let Some(clean_up) = pending.take() else {
                protect_after_stuck_restore();
                self.by_force(cause)
            };
            drop(pending);
            // A command that went on working could undo the clean-up.
            child::stop(Duty::Work, Signal::KILL);
            cause = clean_up();
        }
    }

    /// Ends the run and its commands as soon as that is asked for again.
    fn on_second(self, mut signals: Signals, first_request: Instant) -> ! {
        loop {
            let signal = wait_for_request(&mut signals, &self.ui);
            // A terminal that closes sends several hangups, and none is a person's impatience.
            if signal != SIGHUP && first_request.elapsed() > TIME_OF_ONE_REQUEST {
                break;
            }
        }
        child::stop(Duty::Closing, Signal::KILL);
        child::stop(Duty::Work, Signal::KILL);
        self.by_force("interrupted".to_owned())
    }

    fn by_force(self, cause: String) -> ! {
        // On a thread of its own, since even these may block. If there is none to be had, they are left out.
        let _ = thread::Builder::new().spawn(move || {
            if let Some(before) = self.terminal
                && PROMPTING.load(Ordering::Relaxed)
            {
                let _ = tcsetattr(rustix::stdio::stdin(), OptionalActions::Now, &before);
            }
            let _ = self.metrics.write(Exit::Interrupted);
            self.ui.abort(&cause);
            signal_hook::low_level::exit(Exit::Interrupted as i32);
        });
        thread::sleep(TIME_TO_STOP / 4);
        signal_hook::low_level::exit(Exit::Interrupted as i32)
    }
}
