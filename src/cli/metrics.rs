//! Metrics for the textfile collector of Prometheus's node exporter.

use std::fmt::Write as _;
use std::io::Write as _;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result};
use rustix::io::Errno;
use seqbak::internal::{Escaped, Time, close};

use super::exit::Exit;
use super::ui::lock;

const LAST_SUCCESS: &str = "last_success_timestamp_seconds";

struct State {
    file: Option<PathBuf>,
    command: String,
    profile: String,
    started: Instant,
    /// Name, help and value.
    gauges: Vec<(&'static str, &'static str, f64)>,
}

#[derive(Clone)]
pub struct Metrics(Arc<Mutex<State>>);

fn label(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

/// Carried over from the file before, so that an alert can tell how long runs have been failing.
fn last_success(file: &Path, labels: &str) -> Option<f64> {
    let (text, series) =
        (std::fs::read_to_string(file).ok()?, format!("seqbak_{LAST_SUCCESS}{labels} "));
    text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
}

fn replace(file: &Path, text: &str) -> std::io::Result<()> {
    let folder =
        file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    // The collector reads only `*.prom`, so it never sees this half-written.
    let mut temporary =
        tempfile::Builder::new().prefix(".seqbak-").suffix(".tmp").tempfile_in(folder)?;
    temporary.write_all(text.as_bytes())?;
    temporary.as_file().set_permissions(PermissionsExt::from_mode(0o644))?;
    let (written, path) = temporary.into_parts();
    match rustix::fs::fsync(&written) {
        // Metrics are not worth a warning about a file system that cannot sync.
        Err(Errno::INVAL | Errno::NOTSUP | Errno::NOSYS) => {}
        result => result?,
    }
    close(written)?;
    path.persist(file)?;
    Ok(())
}

impl Metrics {
    pub fn new(command: &str, file: Option<PathBuf>) -> Self {
        Self(Arc::new(Mutex::new(State {
            file,
            command: command.into(),
            profile: String::new(),
            started: Instant::now(),
            gauges: Vec::new(),
        })))
    }

    /// A profile's file tells of its backups, so a look at its snapshots does not overwrite it.
    pub fn use_profile(&self, name: &str, file: Option<PathBuf>) {
        let state = &mut *lock(&self.0);
        state.profile = name.into();
        if state.file.is_none() && matches!(&*state.command, "backup" | "run") {
            state.file = file;
        }
    }

    /// This run is not to be counted.
    pub fn discard(&self) {
        lock(&self.0).file = None;
    }

    pub fn gauge(&self, name: &'static str, help: &'static str, value: u64) {
        lock(&self.0).gauges.push((name, help, value as f64));
    }

    /// Only the first call writes.
    pub fn write(&self, exit: Exit) -> Result<()> {
        let state = &mut *lock(&self.0);
        let Some(file) = state.file.take() else { return Ok(()) };
        let labels = format!(
            "{{command=\"{}\",profile=\"{}\"}}",
            label(&state.command),
            label(&state.profile)
        );
        let (now, succeeded) = (Time::now().seconds as f64, exit == Exit::Done);
        let general = [
            (
                "success",
                "1 if the last run ended with exit code 0.",
                f64::from(u8::from(succeeded)),
            ),
            ("exit_code", "The exit code of the last run.", f64::from(exit as u8)),
            (
                "duration_seconds",
                "How long the last run took.",
                state.started.elapsed().as_secs_f64(),
            ),
            ("last_run_timestamp_seconds", "When the last run ended.", now),
            (
                LAST_SUCCESS,
                "When a run last ended with exit code 0; 0 if none has.",
                if succeeded { now } else { last_success(&file, &labels).unwrap_or(0.0) },
            ),
        ];
        let mut text = String::new();
        for (name, help, value) in general.iter().chain(&state.gauges) {
            writeln!(
                text,
                "# HELP seqbak_{name} {help}\n# TYPE seqbak_{name} gauge\nseqbak_{name}{labels} {value}"
            )?;
        }
        replace(&file, &text)
            .with_context(|| format!("cannot write the metrics file {}", Escaped::path(&file)))
    }
}
