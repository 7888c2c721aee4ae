//! Takes the terminal over, and gives it back however the run ends.

use std::io::{self, Stdout};
use std::mem::ManuallyDrop;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use crossbeam_channel::{RecvTimeoutError, bounded};
use ratatui::Terminal;
use ratatui::backend::CrosstermBackend;
use ratatui::crossterm::terminal::{
    EnterAlternateScreen, LeaveAlternateScreen, disable_raw_mode, enable_raw_mode,
};
use ratatui::crossterm::{cursor, event, execute};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Signal, kill_current_process_group};
use seqbak::internal::{Error, join, spawn};
use signal_hook::consts::{SIGCONT, SIGINT, SIGQUIT};
use signal_hook::low_level::raise;

use super::keys::Key;
use super::page::{Page, Room};
use crate::cli::session::Session;

/// How often a request to stop is looked for, and progress is drawn.
const TICK: Duration = Duration::from_millis(100);
const CANNOT_USE: &str = "cannot use the terminal";

static IS_TAKEN: AtomicBool = AtomicBool::new(false);

fn take_over() -> io::Result<()> {
    IS_TAKEN.store(true, Ordering::SeqCst);
    enable_raw_mode()?;
    execute!(io::stdout(), EnterAlternateScreen)
}

/// If this fails, the terminal is gone.
fn give_back() {
    if IS_TAKEN.swap(false, Ordering::SeqCst) {
        let _ = disable_raw_mode();
        let _ = execute!(io::stdout(), LeaveAlternateScreen, cursor::Show);
    }
}

/// Waits up to `timeout` for input. crossterm alone would read a terminal that has hung up for ever.
fn has_event(timeout: Duration) -> io::Result<bool> {
    for wait in [Duration::ZERO, timeout] {
        let mut watched = [PollFd::from_borrowed_fd(rustix::stdio::stdin(), PollFlags::IN)];
        match poll(&mut watched, Timespec::try_from(wait).ok().as_ref()) {
            Ok(_) | Err(Errno::INTR) => {}
            Err(error) => return Err(error.into()),
        }
        if watched[0].revents().contains(PollFlags::HUP) {
            return Err(io::Error::other("it has hung up"));
        }
        if event::poll(Duration::ZERO)? {
            return Ok(true);
        }
    }
    Ok(false)
}

/// A flag that `signal` sets.
fn flag_for(signal: i32) -> Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    signal_hook::flag::register(signal, Arc::clone(&flag)).context("cannot handle signals")?;
    Ok(flag)
}

/// The terminal, in raw mode and on its second screen.
pub struct FullScreen<'a> {
    session: &'a Session,
    /// Its own `drop` prints, and so panics once the terminal has hung up.
    terminal: ManuallyDrop<Terminal<CrosstermBackend<Stdout>>>,
    /// What has been drawn last. It stays on the screen during long work.
    page: Page,
    was_continued: Arc<AtomicBool>,
    was_told_to_quit: Arc<AtomicBool>,
}

impl<'a> FullScreen<'a> {
    pub fn take(session: &'a Session) -> Result<Self> {
        let terminal = Terminal::new(CrosstermBackend::new(io::stdout())).context(CANNOT_USE)?;
        let report_panic = std::panic::take_hook();
        std::panic::set_hook(Box::new(move |panic| {
            give_back();
            report_panic(panic);
        }));
        session.ui.hold_messages();
        let screen = Self {
            session,
            terminal: ManuallyDrop::new(terminal),
            page: Page::default(),
            was_continued: flag_for(SIGCONT)?,
            was_told_to_quit: flag_for(SIGQUIT)?,
        };
        take_over().context(CANNOT_USE)?;
        Ok(screen)
    }

    pub fn room(&self) -> Result<Room> {
        Ok(Room::within(self.terminal.size().context(CANNOT_USE)?))
    }

    pub fn show(&mut self, page: Page) -> Result<()> {
        self.page = page;
        self.draw()
    }

    fn draw(&mut self) -> Result<()> {
        self.terminal.draw(|frame| self.page.draw(frame)).context(CANNOT_USE)?;
        Ok(())
    }

    /// Waits for a key. `None` means that the screen must be drawn again.
    pub fn next_key(&mut self) -> Result<Option<Key>> {
        loop {
            self.session.context.cancel.check().map_err(Error::from)?;
            if self.heed_signals()? {
                return Ok(None);
            }
            if has_event(TICK).context(CANNOT_USE)? {
                return self.read_key();
            }
        }
    }

    /// Acts on the signals that other processes have sent. Returns whether to draw again.
    fn heed_signals(&mut self) -> Result<bool> {
        if self.was_told_to_quit.load(Ordering::SeqCst) {
            return Err(self.interrupt());
        }
        let was_continued = self.was_continued.swap(false, Ordering::SeqCst);
        if was_continued {
            // The shell has put its own settings on the terminal while we were stopped.
            give_back();
            take_over().context(CANNOT_USE)?;
            self.clear()?;
        }
        Ok(was_continued)
    }

    /// In raw mode, the keys that would send signals are ours to act on.
    fn read_key(&mut self) -> Result<Option<Key>> {
        match Key::of(&event::read().context(CANNOT_USE)?) {
            Some(Key::Interrupt) => Err(self.interrupt()),
            Some(Key::Suspend) => {
                give_back();
                kill_current_process_group(Signal::TSTP).context("cannot suspend")?;
                take_over().context(CANNOT_USE)?;
                self.clear().map(|()| None)
            }
            Some(Key::Redraw) => self.clear().map(|()| None),
            key => Ok(key),
        }
    }

    /// `Terminal::clear` would ask for the cursor's position, which a slow link can fail to tell.
    fn clear(&mut self) -> Result<()> {
        let size = self.terminal.size().context(CANNOT_USE)?;
        self.terminal.resize(size.into()).context(CANNOT_USE)
    }

    /// Stops the run as a signal does, which is by force if the work does not end by itself.
    fn interrupt(&self) -> anyhow::Error {
        self.session.context.cancel.request();
        let _ = raise(SIGINT);
        Error::Interrupted.into()
    }

    /// Does `work` on another thread, and shows its progress. The outer error ends the browser.
    pub fn wait_for<T: Send>(&mut self, work: impl FnOnce() -> T + Send) -> Result<T> {
        self.session.ui.start_work();
        let (still_working, done) = bounded::<()>(0);
        thread::scope(|scope| {
            let worker = spawn(scope, "browse", move || {
                let _until_done = still_working;
                work()
            })?;
            while done.recv_timeout(TICK) == Err(RecvTimeoutError::Timeout) {
                if let Err(error) = self.show_progress() {
                    // Before the worker is waited for, since it may hang until the run is ended by force.
                    self.leave();
                    self.session.context.cancel.request();
                    return Err(error);
                }
            }
            Ok(join(worker))
        })
    }

    /// Keys that are typed meanwhile are dropped, since the screen that they were meant for is not known.
    fn show_progress(&mut self) -> Result<()> {
        self.session.context.cancel.check().map_err(Error::from)?;
        self.heed_signals()?;
        while has_event(Duration::ZERO).context(CANNOT_USE)? {
            self.read_key()?;
        }
        self.page.status = format!("{} ...", self.session.ui.describe_progress());
        self.page.is_typing = false;
        self.page.keys = "Ctrl-C stop and quit";
        self.draw()
    }

    fn leave(&self) {
        give_back();
        self.session.ui.release_messages();
    }
}

impl Drop for FullScreen<'_> {
    fn drop(&mut self) {
        self.leave();
    }
}
