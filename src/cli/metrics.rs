//! Metrics for the textfile collector of Prometheus's node exporter.

use std::fmt::Write as _;
use std::fs::File;
use std::io::Write as _;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Instant;

use anyhow::{Context, Result};
use rustix::fs::{Mode, OFlags};
use rustix::io::Errno;
use seqbak::internal::{Escaped, Time, close, is_on_proc, lock};

use super::exit::Exit;

const LAST_SUCCESS: &str = "last_success_timestamp_seconds";
/// The kernel follows no longer chain.
const MOST_LINKS: usize = 40;

struct Gauge {
    name: &'static str,
    help: &'static str,
    value: f64,
}

struct RunMetrics {
    file: Option<PathBuf>,
    /// Whether `--metrics-file` named the file, so that no profile's name sets it apart.
    is_from_flag: bool,
    command: String,
    profile: String,
    started: Instant,
    gauges: Vec<Gauge>,
}

/// The metrics of this run. The thread that handles signals shares them.
#[derive(Clone)]
pub struct Metrics(Arc<Mutex<RunMetrics>>);

fn label(value: &str) -> String {
    value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n")
}

fn folder_of(file: &Path) -> &Path {
    file.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// The value of a series in a metrics file.
fn read_series(file: &Path, name: &str, labels: &str) -> Option<f64> {
    // Reading a FIFO would block.
    if !file.is_file() {
        return None;
    }
    let text = std::fs::read_to_string(file).ok()?;
    let series = format!("seqbak_{name}{labels} ");
    text.lines().find_map(|line| line.strip_prefix(&series)?.parse().ok())
}

/// Whether another metrics file in the same folder has series with these labels.
fn neighbour_has(file: &Path, labels: &str) -> bool {
    let mut neighbours = std::fs::read_dir(folder_of(file)).into_iter().flatten().flatten();
    neighbours.any(|neighbour| {
        let path = neighbour.path();
        path.file_name() != file.file_name()
            && path.extension().is_some_and(|extension| extension == "prom")
            && read_series(&path, LAST_SUCCESS, labels).is_some()
    })
}

/// The two ways in which a file's series may be labelled.
struct Labels {
    plain: String,
    with_file: String,
}

impl Labels {
    fn new(state: &RunMetrics, file: &Path) -> Self {
        let command = label(&state.command);
        let profile = label(&state.profile);
        let name = label(&file.file_name().unwrap_or_default().to_string_lossy());
        let common = format!("command=\"{command}\",profile=\"{profile}\"");
        Self { plain: format!("{{{common}}}"), with_file: format!("{{{common},file=\"{name}\"}}") }
    }

    /// The collector drops a series that two files both have, so the file's name is added wherever
    /// the profile's name may not be enough. Once added, it stays.
    fn choose(&self, state: &RunMetrics, file: &Path) -> &str {
        let needs_name = state.is_from_flag
            || read_series(file, LAST_SUCCESS, &self.with_file).is_some()
            || neighbour_has(file, &self.plain);
        if needs_name { &self.with_file } else { &self.plain }
    }

    /// Carried over from the file before, so that an alert can tell how long runs have been failing.
    fn last_success(&self, file: &Path) -> f64 {
        let read = |labels: &str| read_series(file, LAST_SUCCESS, labels);
        read(&self.with_file).or_else(|| read(&self.plain)).unwrap_or(0.0)
    }
}

/// Whether links lead from `file` into `/proc`, as from `/dev/stdout`. Such a link stands for an open
/// file, even if that is a regular one.
fn leads_to_descriptor(file: &Path) -> bool {
    let mut path = file.to_owned();
    for _ in 0..MOST_LINKS {
        if is_on_proc(folder_of(&path)) {
            return true;
        }
        let Ok(target) = path.read_link() else { break };
        path = folder_of(&path).join(target);
    }
    false
}

/// Replaces a regular file. Anything else is not ours to replace, and is written to.
fn store(file: &Path, text: &str) -> std::io::Result<()> {
    match file.metadata().map(|metadata| metadata.file_type()) {
        Ok(kind) if kind.is_block_device() => Err(std::io::Error::other("it is a block device")),
        Ok(kind) if !kind.is_file() => append(file, text),
        _ if leads_to_descriptor(file) => append(file, text),
        Err(_) if file.read_link().is_ok_and(|target| target.starts_with("/dev")) => {
            Err(std::io::Error::other("it is a link to a device that is not there"))
        }
        _ => replace(file, text),
    }
}

fn append(file: &Path, text: &str) -> std::io::Result<()> {
    // A FIFO that nobody reads must not hold the run for ever. A slow reader is waited for.
    let flags = OFlags::WRONLY | OFlags::APPEND | OFlags::NOCTTY | OFlags::CLOEXEC;
    let mut opened = File::from(rustix::fs::open(file, flags | OFlags::NONBLOCK, Mode::empty())?);
    rustix::fs::fcntl_setfl(&opened, OFlags::APPEND)?;
    opened.write_all(text.as_bytes())?;
    close(opened)
}

fn replace(file: &Path, text: &str) -> std::io::Result<()> {
    let folder = folder_of(file);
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
        Self(Arc::new(Mutex::new(RunMetrics {
            is_from_flag: file.is_some(),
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

    /// Begins anew, for the next of several profiles.
    pub fn restart_for(&self, name: &str, file: Option<PathBuf>) {
        let state = &mut *lock(&self.0);
        state.profile = name.into();
        state.file = file;
        state.started = Instant::now();
        state.gauges.clear();
    }

    /// Keeps this run from being counted.
    pub fn discard(&self) {
        lock(&self.0).file = None;
    }

    pub fn gauge(&self, name: &'static str, help: &'static str, value: u64) {
        lock(&self.0).gauges.push(Gauge { name, help, value: value as f64 });
    }

    /// Writes the file. Only the first call does.
    pub fn write(&self, exit: Exit) -> Result<()> {
        let state = &mut *lock(&self.0);
        let Some(file) = state.file.take() else { return Ok(()) };
        let labels = Labels::new(state, &file);
        let now = Time::now().seconds as f64;
        let succeeded = exit == Exit::Done;
        let last_success = if succeeded { now } else { labels.last_success(&file) };
        let gauge = |name, help, value| Gauge { name, help, value };
        let general = [
            gauge(
                "success",
                "1 if the last run ended with exit code 0.",
                f64::from(u8::from(succeeded)),
            ),
            gauge("exit_code", "The exit code of the last run.", f64::from(exit as u8)),
            gauge(
                "duration_seconds",
                "How long the last run took.",
                state.started.elapsed().as_secs_f64(),
            ),
            gauge("last_run_timestamp_seconds", "When the last run ended.", now),
            gauge(
                LAST_SUCCESS,
                "When a run last ended with exit code 0; 0 if none has.",
                last_success,
            ),
        ];
        let labels = labels.choose(state, &file);
        let mut text = String::new();
        for Gauge { name, help, value } in general.iter().chain(&state.gauges) {
            writeln!(
                text,
                "# HELP seqbak_{name} {help}\n# TYPE seqbak_{name} gauge\nseqbak_{name}{labels} {value}"
            )?;
        }
        store(&file, &text)
            .with_context(|| format!("cannot write the metrics file {}", Escaped::path(&file)))
    }
}
