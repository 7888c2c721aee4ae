//! Where a password, or the key of a key file, comes from.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use seqbak::internal::{
    Credential, Error, Escaped, Password, PasswordError, Problem, Reporter, create_key_file,
    decode_text, read_key_file, read_limited, sync_key_file,
};

use super::child::{Running, shell};
use super::environment::Environment;
use super::exit::usage;
use super::flags::ReadOnce;
use super::output::Ui;

/// Set while the terminal's echo is off.
pub static PROMPTING: AtomicBool = AtomicBool::new(false);

static PIPED_PASSWORDS: ReadOnce<Given> = ReadOnce::new();
static PIPED_KEYS: ReadOnce<Given> = ReadOnce::new();

/// How often a password may be typed.
const MOST_TRIES: usize = 3;

/// The error for a password that was not given, or not in a usable way.
pub fn unavailable(message: impl Into<String>) -> Error {
    PasswordError::Unavailable(Problem::new(message)).into()
}

fn unavailable_because(error: Error) -> Error {
    PasswordError::Unavailable(Problem::caused_by(error.to_string(), error)).into()
}

/// Where a password or a key is to be taken from, without a prompt.
pub enum PasswordSource {
    KeyFile(PathBuf),
    File(PathBuf),
    Command(OsString),
    Value(Password),
}

impl PasswordSource {
    /// The first of these that is given.
    pub fn of(
        key_file: Option<PathBuf>,
        command: Option<OsString>,
        file: Option<PathBuf>,
    ) -> Option<Self> {
        key_file.map(Self::KeyFile).or(command.map(Self::Command)).or(file.map(Self::File))
    }

    /// The source that the variables with this `prefix` give, such as `SEQBAK_NEW`.
    pub fn from_environment(environment: &Environment, prefix: &str) -> Option<Self> {
        let indirect = Self::of(
            environment.path(&format!("{prefix}_KEY_FILE")),
            environment.get(&format!("{prefix}_PASSWORD_COMMAND")),
            environment.path(&format!("{prefix}_PASSWORD_FILE")),
        );
        indirect.or_else(|| environment.secret(&format!("{prefix}_PASSWORD")).map(Self::Value))
    }

    pub fn is_key_file(&self) -> bool {
        matches!(self, Self::KeyFile(_))
    }

    pub fn is_empty_variable(&self) -> bool {
        matches!(self, Self::Value(value) if value.is_empty())
    }

    pub fn read(&self) -> Result<Given, Error> {
        match self {
            Self::File(path) => PIPED_PASSWORDS.get(path, || self.read_anew()),
            Self::KeyFile(path) => PIPED_KEYS.get(path, || self.read_anew()),
            Self::Command(_) | Self::Value(_) => self.read_anew(),
        }
    }

    fn read_anew(&self) -> Result<Given, Error> {
        let (what, bytes) = match self {
            Self::Value(_) if self.is_empty_variable() => {
                return Err(unavailable("the password variable is set, but empty"));
            }
            Self::Value(password) => return Ok(Given::exactly(password.clone())),
            Self::KeyFile(path) => {
                let key = read_key_file(path).map_err(unavailable_because)?;
                return Ok(Given { credential: Credential::Key(key), with_spaces: None });
            }
            Self::File(path) => {
                let what = format!("the password file {}", Escaped::path(path));
                let file =
                    std::fs::File::open(path).map_err(Error::cannot(format_args!("read {what}")));
                let bytes = file.and_then(|file| read_limited(file, &what));
                (what, bytes)
            }
            // The command is not quoted in errors, since it may hold the password.
            Self::Command(script) => ("the password command's output".to_owned(), run(script)),
        };
        let bytes = Password::new(bytes.map_err(unavailable_because)?);
        // What is not text is random bytes, and counts as it is.
        let Ok(text) = decode_text(&bytes).map(Password::new) else {
            return Ok(Given::exactly(bytes));
        };
        let trimmed = text.trim_ascii();
        if trimmed.is_empty() {
            return Err(unavailable(format!("{what} is empty")));
        }
        let mut line = &text[..];
        while let Some(rest) = line.strip_suffix(b"\n") {
            line = rest;
        }
        let with_spaces = (line != trimmed).then(|| Credential::password(line));
        Ok(Given { credential: Credential::password(trimmed), with_spaces })
    }
}

/// A password or a key as it was given.
#[derive(Clone)]
pub struct Given {
    pub credential: Credential,
    /// The same with the spaces that a file or a command had around it. A variable or a prompt
    /// keeps those, so a repository may have been given this one.
    pub with_spaces: Option<Credential>,
}

impl Given {
    pub fn exactly(password: Password) -> Self {
        Self { credential: Credential::Password(password), with_spaces: None }
    }

    /// Whether it is a password that starts or ends with white space.
    pub fn has_outer_spaces(&self) -> bool {
        matches!(&self.credential, Credential::Password(text) if text.trim_ascii() != &text[..])
    }
}

fn run(script: &OsString) -> Result<Vec<u8>, Error> {
    let cannot = || Error::cannot::<std::io::Error>("run the password command");
    let mut running =
        Running::start(shell(script).stdout(Stdio::piped()), None).map_err(cannot())?;
    let output = running
        .child
        .stdout
        .take()
        .map(|output| read_limited(output, "the password command's output"))
        .transpose()?;
    match running.wait().map_err(cannot())? {
        status if status.success() => Ok(output.unwrap_or_default()),
        status => Err(Error::system(format!("the password command failed ({status})"))),
    }
}

/// Asks for a password. Returns `None` if there is no terminal.
fn prompt(question: &str) -> Result<Option<Password>, Error> {
    if !std::io::stdin().is_terminal() {
        return Ok(None);
    }
    PROMPTING.store(true, Ordering::Relaxed);
    let answer = rpassword::prompt_password(question);
    PROMPTING.store(false, Ordering::Relaxed);
    match answer {
        Ok(answer) => Ok(Some(Password::new(answer.into_bytes()))),
        Err(error) if error.kind() == std::io::ErrorKind::Interrupted => Err(Error::Interrupted),
        Err(error) => Err(unavailable_because(Error::cannot("read the password")(error))),
    }
}

/// Asks for a password until `open` takes it, a few times at most. Returns `None` if there is no
/// terminal.
pub fn ask_and_open<T>(
    name: &str,
    open: impl Fn(Password) -> Result<T, Error>,
) -> Result<Option<T>, Error> {
    let mut question = format!("Password for {}: ", Escaped(name.as_bytes()));
    let mut tries = 0;
    while let Some(password) = prompt(&question)? {
        tries += 1;
        match open(password) {
            Err(Error::Password(cause)) if cause.may_be_mistyped() && tries < MOST_TRIES => {}
            opened => return opened.map(Some),
        }
        question = "Wrong password. Try again: ".to_owned();
    }
    Ok(None)
}

/// A password or a key that is being set for the repository in `store`: from `source`, or typed
/// twice. `how` says how else to give one.
pub fn new_credential(
    ui: &Ui,
    source: Option<&PasswordSource>,
    repository_folder: Option<&Path>,
    how: &str,
) -> anyhow::Result<Credential> {
    match source {
        Some(PasswordSource::KeyFile(path)) => new_key(ui, path, repository_folder),
        Some(source) => Ok(source.read()?.credential),
        None => Ok(Credential::Password(prompt_twice(how)?)),
    }
}

/// Creates a key file, or takes the one that is there.
fn new_key(ui: &Ui, path: &Path, repository_folder: Option<&Path>) -> anyhow::Result<Credential> {
    if repository_folder.is_some_and(|repository| is_within(path, repository)) {
        return usage(
            "the key file would lie in the repository that it protects; put it elsewhere",
        );
    }
    let shown = Escaped::path(path);
    let Ok(metadata) = path.metadata() else {
        let key = create_key_file(path).map_err(unavailable_because)?;
        ui.report(format_args!("created the key file {shown}"));
        return Ok(Credential::Key(key));
    };
    let key = read_key_file(path).map_err(unavailable_because)?;
    sync_key_file(path).map_err(unavailable_because)?;
    if metadata.is_file() && metadata.permissions().mode() & 0o006 != 0 {
        ui.warn(&format!("the key file {shown} is open to all users; run chmod 600 on it"));
    }
    Ok(Credential::Key(key))
}

/// Whether a file, which need not exist yet, is somewhere below `folder`.
fn is_within(file: &Path, folder: &Path) -> bool {
    let (Ok(file), Ok(folder)) = (std::path::absolute(file), folder.canonicalize()) else {
        return false;
    };
    let existing = file.ancestors().find_map(|ancestor| ancestor.canonicalize().ok());
    existing.is_some_and(|existing| existing.starts_with(folder))
}

fn prompt_twice(how: &str) -> Result<Password, Error> {
    let mut question = "New password: ";
    for _ in 0..MOST_TRIES {
        let Some(first) = prompt(question)? else {
            return Err(unavailable(format!("no password was given; {how}")));
        };
        if first.is_empty() {
            return Err(PasswordError::Empty.into());
        }
        if prompt("The same again: ")?.is_some_and(|second| second == first) {
            return Ok(first);
        }
        question = "The two differ. New password: ";
    }
    Err(unavailable("the two passwords differ"))
}
