//! How far the current phase of work has come: as a bar on a terminal, and as a line on request.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressStyle};

use super::activity::Activity;
use super::format::{percent, size};
use seqbak::internal::lock;

const WAITING: &str = "{spinner} {prefix}";
const COUNTING: &str = "{spinner} {prefix}  {binary_bytes}  {binary_bytes_per_sec}";
const MEASURING: &str = "{prefix} [{wide_bar}] {binary_bytes} of {binary_total_bytes}  {binary_bytes_per_sec}  {eta} left ";
const IN_PERCENT: &str = "{prefix} [{wide_bar}] {percent}% ";
const REDRAW_EVERY: Duration = Duration::from_millis(125);

/// How the work of a phase is shown.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Unit {
    Bytes,
    /// The same, with a backup's activity on a second line.
    BytesAndActivity,
    Percent,
    Nothing,
}

#[derive(Clone, Copy)]
struct CurrentPhase {
    name: &'static str,
    unit: Unit,
}

/// The current phase, and how much of its work is done.
pub struct Progress {
    started: Instant,
    phase: Mutex<CurrentPhase>,
    done: AtomicU64,
    expected: AtomicU64,
    pub activity: Arc<Activity>,
    /// Only on a terminal.
    bar: Option<Mutex<ProgressBar>>,
    is_bar_hidden: AtomicBool,
}

fn style(template: &str, unit: Unit) -> ProgressStyle {
    let second_line = if unit == Unit::BytesAndActivity { "\n{wide_msg}" } else { "" };
    let style = ProgressStyle::with_template(&format!("{template}{second_line}"));
    style.expect("the template is valid").progress_chars("=> ")
}

/// Keeps a bar moving while nothing advances it. indicatif's own ticker panics when a limit on
/// tasks is reached; without a thread, the bar is drawn only as work is done.
fn keep_ticking(bar: &ProgressBar, activity: Arc<Activity>) {
    let bar = bar.downgrade();
    let _ = std::thread::Builder::new().spawn(move || {
        while let Some(bar) = bar.upgrade().filter(|bar| !bar.is_finished()) {
            bar.set_message(activity.describe());
            bar.tick();
            drop(bar);
            std::thread::sleep(REDRAW_EVERY);
        }
    });
}

impl Progress {
    pub fn new(draws_bar: bool) -> Self {
        Self {
            started: Instant::now(),
            phase: Mutex::new(CurrentPhase { name: "working", unit: Unit::Bytes }),
            done: AtomicU64::new(0),
            expected: AtomicU64::new(0),
            activity: Arc::default(),
            bar: draws_bar.then(|| Mutex::new(ProgressBar::hidden())),
            is_bar_hidden: AtomicBool::new(false),
        }
    }

    pub fn draws_bar(&self) -> bool {
        self.bar.is_some()
    }

    pub fn start_phase(&self, name: &'static str, unit: Unit) {
        self.remove_bar();
        *lock(&self.phase) = CurrentPhase { name, unit };
        self.done.store(0, Ordering::Relaxed);
        self.expected.store(0, Ordering::Relaxed);
        if let Some(bar) = &self.bar
            && !self.is_bar_hidden.load(Ordering::Relaxed)
        {
            let fresh = ProgressBar::with_draw_target(None, ProgressDrawTarget::stderr_with_hz(8));
            let fresh = fresh.with_style(style(WAITING, unit)).with_prefix(name);
            keep_ticking(&fresh, self.activity.clone());
            *lock(bar) = fresh;
        }
    }

    pub fn expect(&self, bytes: u64) {
        self.expected.fetch_add(bytes, Ordering::Relaxed);
        if let Some(bar) = self.bar.as_ref().map(lock) {
            if bar.length().is_none() {
                bar.set_length(0);
                let unit = lock(&self.phase).unit;
                let template = if unit == Unit::Percent { IN_PERCENT } else { MEASURING };
                bar.set_style(style(template, unit));
            }
            bar.inc_length(bytes);
        }
    }

    pub fn advance(&self, bytes: u64) {
        self.done.fetch_add(bytes, Ordering::Relaxed);
        if let Some(bar) = self.bar.as_ref().map(lock) {
            if bar.position() == 0 && bytes > 0 && bar.length().is_none() {
                bar.set_style(style(COUNTING, lock(&self.phase).unit));
            }
            bar.inc(bytes);
        }
    }

    /// Says whether the phases from now on go without a bar.
    pub fn hide_bar(&self, is_hidden: bool) {
        self.remove_bar();
        self.is_bar_hidden.store(is_hidden, Ordering::Relaxed);
    }

    pub fn remove_bar(&self) {
        if let Some(bar) = &self.bar {
            std::mem::replace(&mut *lock(bar), ProgressBar::hidden()).finish_and_clear();
        }
    }

    /// Runs `print` with the bar out of the way.
    pub fn without_bar(&self, print: impl FnOnce()) {
        match &self.bar {
            Some(bar) => lock(bar).suspend(print),
            None => print(),
        }
    }

    /// Such as `restoring, 1.0 GiB of 4.0 GiB (25.0%)`.
    pub fn describe_phase(&self) -> String {
        let done = self.done.load(Ordering::Relaxed);
        let CurrentPhase { name, unit } = *lock(&self.phase);
        let amount = match self.expected.load(Ordering::Relaxed) {
            _ if unit == Unit::Nothing => return name.to_owned(),
            all if unit == Unit::Percent => percent(done as f64 / all.max(1) as f64),
            0 => format!("{} so far", size(done)),
            all => {
                format!("{} of {} ({})", size(done), size(all), percent(done as f64 / all as f64))
            }
        };
        format!("{name}, {amount}")
    }

    /// The same, with the time that the run has taken, and a backup's activity.
    pub fn describe(&self) -> String {
        let seconds = self.started.elapsed().as_secs();
        let line = format!("{}, after {seconds} s", self.describe_phase());
        match lock(&self.phase).unit {
            Unit::BytesAndActivity => format!("{line}; {}", self.activity.describe()),
            _ => line,
        }
    }
}
