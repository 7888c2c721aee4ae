//! The terminal: results to standard output; progress, warnings and errors to standard error.

use std::fmt::Display;
use std::io::{self, BufWriter, IsTerminal, Stdout, Write};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, OnceLock};

use anyhow::Result;
use seqbak::internal::{Escaped, ItemAction, Phase, Reporter, close, lock, steers_terminal};
use serde::Serialize;

use super::activity::Activity;
use super::json::ErrorJson;
use super::progress::{Progress, Unit};
use crate::cli::exit::{ClosedPipe, Exit};

/// Later ones are dropped. Whatever gives so many also has a summary that counts them.
const MOST_HELD_MESSAGES: usize = 1000;

/// The run's two output streams. It is also the library's reporter.
pub struct Ui {
    pub json: bool,
    quiet: bool,
    verbosity: u8,
    out: Mutex<BufWriter<Stdout>>,
    /// Whether standard output has been given its one JSON document, or the start of it.
    started: AtomicBool,
    progress: Progress,
    /// The messages that wait while a full screen is shown.
    held: Mutex<Option<Vec<String>>>,
    purpose: OutputPurpose,
    /// Why some output was lost. The work goes on, since it may be what frees the log's disk.
    loss: OnceLock<String>,
}

/// What a command's output is to whoever has started it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum OutputPurpose {
    /// What was asked for. Its reader may leave once it has seen enough.
    Answer,
    /// The record of what was changed, none of which may be lost unnoticed.
    Log,
}

fn cannot_write(error: &io::Error) -> String {
    format!("cannot write the output: {error}")
}

pub fn output_error(error: io::Error) -> anyhow::Error {
    match error.kind() {
        io::ErrorKind::BrokenPipe => ClosedPipe.into(),
        _ => anyhow::Error::msg(cannot_write(&error)),
    }
}

/// A message may quote anything, such as a server's answer.
pub fn harmless(message: &str) -> String {
    let escape =
        |c: char| if steers_terminal(c) { c.escape_default().to_string() } else { c.to_string() };
    message.chars().map(escape).collect()
}

fn harmless_lines(text: &str) -> String {
    text.split('\n').map(harmless).collect::<Vec<_>>().join("\n")
}

/// Writes compact JSON, with escapes for the characters that JSON allows but that steer a terminal.
struct HarmlessJson;

impl serde_json::ser::Formatter for HarmlessJson {
    fn write_string_fragment<W: Write + ?Sized>(
        &mut self,
        out: &mut W,
        text: &str,
    ) -> io::Result<()> {
        let mut rest = text;
        while let Some((start, character)) = rest.char_indices().find(|&(_, c)| steers_terminal(c))
        {
            write!(out, "{}\\u{:04x}", &rest[..start], u32::from(character))?;
            rest = &rest[start + character.len_utf8()..];
        }
        out.write_all(rest.as_bytes())
    }
}

fn write_json(out: &mut impl Write, value: &impl Serialize) -> io::Result<()> {
    Ok(value.serialize(&mut serde_json::Serializer::with_formatter(out, HarmlessJson))?)
}

impl Ui {
    pub fn new(json: bool, quiet: bool, verbosity: u8, purpose: OutputPurpose) -> Self {
        Self {
            json,
            quiet,
            verbosity,
            out: Mutex::new(BufWriter::new(io::stdout())),
            started: AtomicBool::new(false),
            progress: Progress::new(!quiet && io::stderr().is_terminal()),
            held: Mutex::default(),
            purpose,
            loss: OnceLock::new(),
        }
    }

    /// Keeps messages and the progress bar off the terminal, until [`Ui::release_messages`].
    pub fn hold_messages(&self) {
        self.progress.hide_bar(true);
        *lock(&self.held) = Some(Vec::new());
    }

    pub fn release_messages(&self) {
        let held = lock(&self.held).take();
        for line in held.into_iter().flatten() {
            self.tell(&line);
        }
        self.progress.hide_bar(false);
    }

    /// How far the current phase of work has come.
    pub fn describe_progress(&self) -> String {
        self.progress.describe_phase()
    }

    /// Starts work that may go on for a while before it names a phase.
    pub fn start_work(&self) {
        self.progress.start_phase("working", Unit::Nothing);
    }

    fn tell(&self, line: &str) {
        if let Some(held) = &mut *lock(&self.held) {
            if held.len() < MOST_HELD_MESSAGES {
                held.push(line.to_owned());
            }
            return;
        }
        self.progress.without_bar(|| {
            let written = io::stderr().write_all(format!("{}\n", harmless(line)).as_bytes());
            if self.purpose == OutputPurpose::Log {
                self.note_loss(written);
            }
        });
    }

    /// Keeps the first failure to print, for [`Ui::loss`].
    fn note_loss(&self, written: io::Result<()>) {
        let Err(error) = written else { return };
        if self.purpose == OutputPurpose::Log || error.kind() != io::ErrorKind::BrokenPipe {
            self.loss.get_or_init(|| cannot_write(&error));
        }
    }

    /// Notes that what a command has printed could not be passed on.
    pub fn note_loss_by(&self, command: &str) {
        self.note_loss(Err(io::Error::other(format!("that of {command} was lost"))));
    }

    /// Why some output was lost, if any was. That makes the run a failure, once its work is done.
    pub fn loss(&self) -> Option<&str> {
        self.loss.get().map(String::as_str)
    }

    pub fn activity(&self) -> &Activity {
        &self.progress.activity
    }

    pub fn end_progress(&self) {
        self.progress.remove_bar();
    }

    /// Prints how far the run has come. It was asked for, so `-q` does not hide it.
    pub fn print_progress(&self) {
        self.tell(&format!("progress: {}", self.progress.describe()));
    }

    /// Says why the run failed, when its results have been printed all the same.
    pub fn complain(&self, message: &str) {
        self.flush();
        self.tell(&format!("error: {message}"));
    }

    pub fn error(&self, message: &str, exit: Exit) {
        if self.json && !self.started.load(Ordering::Relaxed) {
            self.document(&ErrorJson { error: message, exit_code: exit as u8 });
        }
        self.complain(message);
    }

    /// The last words of a run that is ended from another thread, which must not wait for output.
    pub fn abort(&self, cause: &str) {
        self.end_progress();
        self.tell(&format!("error: {cause}"));
    }

    fn flush(&self) {
        self.note_loss(lock(&self.out).flush());
    }

    /// Flushes for the last time. Output to a file on NFS can still fail when a handle is closed.
    pub fn close_output(&self) {
        self.flush();
        if self.started.load(Ordering::Relaxed)
            && let Ok(handle) = rustix::stdio::stdout().try_clone_to_owned()
        {
            self.note_loss(close(handle));
        }
    }

    /// A line of a listing. A closed pipe ends the command quietly.
    pub fn line(&self, line: impl Display) -> Result<()> {
        self.started.store(true, Ordering::Relaxed);
        writeln!(lock(&self.out), "{line}").map_err(output_error)
    }

    /// A line about work that was done. If it cannot be printed, that is a [`Ui::loss`] and no error.
    pub fn report(&self, line: impl Display) {
        if !self.quiet {
            self.finding(line);
        }
    }

    /// Prints a line of bad news about the work, which `-q` does not hide.
    pub fn finding(&self, line: impl Display) {
        self.end_progress();
        if !self.json {
            self.end_line_with(&harmless_lines(&line.to_string()));
        }
    }

    fn end_line_with(&self, text: &str) {
        self.started.store(true, Ordering::Relaxed);
        self.note_loss(writeln!(lock(&self.out), "{text}"));
        self.flush();
    }

    /// The result, if JSON was asked for.
    pub fn document(&self, value: &impl Serialize) {
        self.end_progress();
        if self.json {
            self.note_loss(write_json(&mut *lock(&self.out), value));
            self.end_line_with("");
        }
    }

    /// A listing of any length: a JSON array, which is closed even after an error, or lines.
    pub fn listing(&self, fill: impl FnOnce(&mut Listing<'_>) -> Result<()>) -> Result<()> {
        let mut listing = Listing { ui: self, count: 0, opening: "[".to_owned() };
        let result = fill(&mut listing);
        if self.json && (listing.count > 0 || result.is_ok()) {
            return result.and(self.line(if listing.count == 0 { "[]" } else { "\n]" }));
        }
        result
    }

    /// A listing with totals, which `fill` returns. In JSON it is the field `key` of their object.
    pub fn listing_with_totals<T: Serialize>(
        &self,
        key: &str,
        fill: impl FnOnce(&mut Listing<'_>) -> Result<T>,
    ) -> Result<T> {
        let mut listing = Listing { ui: self, count: 0, opening: format!("{{\"{key}\":[") };
        let result = fill(&mut listing);
        if !self.json || listing.count == 0 && result.is_err() {
            return result;
        }
        let start = if listing.count == 0 { &listing.opening[..] } else { "\n" };
        let end = match &result {
            Ok(totals) => serde_json::to_string(totals)?.replacen('{', ",", 1),
            Err(_) => "}".to_owned(),
        };
        let closed = self.line(format_args!("{start}]{end}"));
        result.and_then(|totals| closed.map(|()| totals))
    }
}

/// A list that is being printed, row by row.
pub struct Listing<'a> {
    ui: &'a Ui,
    count: u64,
    /// What comes before its first row in JSON.
    opening: String,
}

impl Listing<'_> {
    /// Prints one row, in the form that was asked for.
    pub fn row<J: Serialize>(
        &mut self,
        text: impl FnOnce() -> String,
        json: impl FnOnce() -> J,
    ) -> Result<()> {
        self.count += 1;
        if !self.ui.json {
            return self.ui.line(text());
        }
        self.ui.started.store(true, Ordering::Relaxed);
        let out = &mut *lock(&self.ui.out);
        let separator = if self.count == 1 { &self.opening[..] } else { "," };
        writeln!(out, "{separator}").and_then(|()| write_json(out, &json())).map_err(output_error)
    }
}

impl Reporter for Ui {
    fn phase(&self, phase: Phase) {
        let name = match phase {
            Phase::BackingUp => "backing up",
            Phase::StoringLastPacks => "storing the last packs",
            Phase::Restoring => "restoring",
            Phase::Copying => "copying",
            Phase::Importing => "importing",
            Phase::ReadingPacks => "reading packs",
            Phase::Rebuilding => "rebuilding",
            Phase::Rebasing => "rebasing",
            Phase::Repacking => "repacking",
            Phase::WritingParity => "writing parity",
            Phase::Analyzing => "analyzing",
            Phase::Ranking => "ranking",
            Phase::Measuring => "measuring",
            Phase::Rewriting => "rewriting",
            Phase::Searching => "searching",
        };
        let unit = match phase {
            Phase::BackingUp | Phase::StoringLastPacks => Unit::BytesAndActivity,
            Phase::Measuring | Phase::Rewriting | Phase::Searching => Unit::Percent,
            _ => Unit::Bytes,
        };
        if phase == Phase::BackingUp {
            self.activity().files.store(0, Ordering::Relaxed);
            self.activity().errors.store(0, Ordering::Relaxed);
        }
        self.activity().set_path(b"");
        self.progress.start_phase(name, unit);
    }

    fn expect(&self, bytes: u64) {
        self.progress.expect(bytes);
    }

    fn advance(&self, bytes: u64) {
        self.progress.advance(bytes);
    }

    fn working_on(&self, path: &[u8]) {
        self.activity().set_path(path);
    }

    fn count_error(&self) {
        self.activity().errors.fetch_add(1, Ordering::Relaxed);
    }

    fn expect_upload(&self, bytes: u64) {
        self.activity().bytes_to_upload.fetch_add(bytes, Ordering::Relaxed);
    }

    fn finish_upload(&self, bytes: u64) {
        self.activity().bytes_uploaded.fetch_add(bytes, Ordering::Relaxed);
    }

    fn shows_progress(&self) -> bool {
        self.progress.draws_bar()
    }

    fn lists_items(&self) -> bool {
        self.verbosity > 0
    }

    fn item(&self, action: ItemAction, path: &[u8]) {
        self.activity().files.fetch_add(1, Ordering::Relaxed);
        let least_verbosity = if action == ItemAction::Unmodified { 2 } else { 1 };
        if self.verbosity < least_verbosity {
            return;
        }
        let word = match action {
            ItemAction::New => "new",
            ItemAction::Changed => "changed",
            ItemAction::Unmodified => "unmodified",
            ItemAction::Restored => "restored",
            ItemAction::WouldRestore => "to restore",
            ItemAction::Deleted => "deleted",
            ItemAction::WouldDelete => "to delete",
            ItemAction::Excluded => "excluded",
        };
        self.tell(&format!("{word:<10} {}", Escaped(path)));
    }

    fn note(&self, message: &str) {
        if !self.quiet {
            self.tell(&format!("note: {message}"));
        }
    }

    fn warn(&self, message: &str) {
        self.tell(&format!("warning: {message}"));
    }
}
