//! Where a password comes from.

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::PathBuf;
use std::process::Stdio;
use std::sync::atomic::{AtomicBool, Ordering};

use seqbak::internal::{
    Error, Escaped, Password, PasswordError, Problem, decode_text, read_limited,
};

use super::child::{Running, shell};
use super::environment::Environment;

/// Set while the terminal's echo is off.
pub static PROMPTING: AtomicBool = AtomicBool::new(false);

/// The error for a password that was not given, or not in a usable way.
pub fn unavailable(message: impl Into<String>) -> Error {
    PasswordError::Unavailable(Problem::new(message)).into()
}

fn unavailable_because(error: Error) -> Error {
    PasswordError::Unavailable(Problem::caused_by(error.to_string(), error)).into()
}

/// Where a password is to be taken from, without a prompt.
pub enum PasswordSource {
    File(PathBuf),
    Command(OsString),
    Value(Password),
}

impl PasswordSource {
    pub fn of(file: Option<PathBuf>, command: Option<OsString>) -> Option<Self> {
        command.map(Self::Command).or(file.map(Self::File))
    }

    /// The source that the variable `name` gives. The same name with `_FILE` or `_COMMAND` takes
    /// precedence.
    pub fn from_environment(environment: &Environment, name: &str) -> Option<Self> {
        let indirect = Self::of(
            environment.path(&format!("{name}_FILE")),
            environment.get(&format!("{name}_COMMAND")),
        );
        indirect.or_else(|| environment.secret(name).map(Self::Value))
    }

    pub fn is_empty_variable(&self) -> bool {
        matches!(self, Self::Value(value) if value.is_empty())
    }

    pub fn read(&self) -> Result<Given, Error> {
        let (what, bytes) = match self {
            Self::Value(_) if self.is_empty_variable() => {
                return Err(unavailable("the password variable is set, but empty"));
            }
            Self::Value(password) => return Ok(Given::exactly(password.clone())),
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
        // What is not text is a key file, and counts as it is.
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
        let with_spaces = (line != trimmed).then(|| Password::new(line.to_vec()));
        Ok(Given { password: Password::new(trimmed.to_vec()), with_spaces })
    }
}

/// A password as it was given.
#[derive(Clone)]
pub struct Given {
    pub password: Password,
    /// The same with the spaces that a file or a command had around it. A variable or a prompt
    /// keeps those, so a repository may have been given this one.
    pub with_spaces: Option<Password>,
}

impl Given {
    pub fn exactly(password: Password) -> Self {
        Self { password, with_spaces: None }
    }
}

fn run(script: &OsString) -> Result<Vec<u8>, Error> {
    let cannot = || Error::cannot::<std::io::Error>("run the password command");
    let mut running = Running::start(shell(script).stdout(Stdio::piped())).map_err(cannot())?;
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
pub fn prompt(question: &str) -> Result<Option<Password>, Error> {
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

/// A password that is being set: from `source`, or typed twice. `how` says how else to give one.
pub fn new_password(source: Option<&PasswordSource>, how: &str) -> Result<Password, Error> {
    if let Some(source) = source {
        return Ok(source.read()?.password);
    }
    let first = prompt("New password: ")?
        .ok_or_else(|| unavailable(format!("no password was given; {how}")))?;
    if first.is_empty() {
        return Err(PasswordError::Empty.into());
    }
    match prompt("The same again: ")? {
        Some(second) if second == first => Ok(first),
        _ => Err(unavailable("the two passwords differ")),
    }
}
