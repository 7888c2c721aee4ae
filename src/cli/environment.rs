//! Reads the environment once, and takes the secrets out of it so that no child process inherits them.

use std::collections::HashMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStringExt;
use std::path::PathBuf;

use seqbak::internal::{ByteString, Password, user_name};

/// Before an `AWS_*` variable, this makes it one of the repository that `copy` or `import` reads.
pub const SOURCE_PREFIX: &str = "SEQBAK_FROM_";

const SECRET_AWS: [&str; 4] =
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN"];

/// The variables by which restic, rustic and borg are given a password.
const FOREIGN_PASSWORDS: [&str; 10] = [
    "RESTIC_PASSWORD",
    "RESTIC_PASSWORD_FILE",
    "RESTIC_PASSWORD_COMMAND",
    "RUSTIC_PASSWORD",
    "RUSTIC_PASSWORD_FILE",
    "RUSTIC_PASSWORD_COMMAND",
    "BORG_PASSPHRASE",
    "BORG_PASSCOMMAND",
    "BORG_PASSPHRASE_FD",
    "BORG_NEW_PASSPHRASE",
];

/// The environment variables as they were when the run began.
#[derive(Clone)]
pub struct Environment {
    values: HashMap<String, Password>,
}

impl Environment {
    /// Reads all variables. This must be called before any thread is started.
    #[allow(unsafe_code)]
    pub fn take() -> Self {
        let mut values = HashMap::new();
        for (name, value) in
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)))
        {
            // A password command may hold the password itself.
            let is_password = name.starts_with("SEQBAK_")
                && (name.ends_with("_PASSWORD") || name.ends_with("_PASSWORD_COMMAND"));
            let is_key = SECRET_AWS.contains(&name.strip_prefix(SOURCE_PREFIX).unwrap_or(&name));
            if is_password && !name.contains('=') || is_key {
                // SAFETY: there is only this thread, so nothing reads the environment meanwhile.
                unsafe { std::env::remove_var(&name) };
            }
            values.insert(name, Password::new(value.into_vec()));
        }
        Self { values }
    }

    pub fn without(&self, is_dropped: impl Fn(&str) -> bool) -> Self {
        let mut rest = self.clone();
        rest.values.retain(|name, _| !is_dropped(name));
        rest
    }

    /// A variable's value, which counts even if it is empty.
    pub fn secret(&self, name: &str) -> Option<Password> {
        self.values.get(name).cloned()
    }

    /// A variable's value. An empty one counts as unset.
    pub fn get(&self, name: &str) -> Option<OsString> {
        self.values
            .get(name)
            .filter(|value| !value.is_empty())
            .map(|value| OsString::from_vec(value.to_vec()))
    }

    pub fn text(&self, name: &str) -> Option<String> {
        self.get(name).as_deref().map(OsStr::to_string_lossy).map(String::from)
    }

    pub fn path(&self, name: &str) -> Option<PathBuf> {
        self.get(name).map(PathBuf::from)
    }

    /// The name of a variable that holds another backup tool's password, if one is set.
    pub fn foreign_password(&self) -> Option<&'static str> {
        FOREIGN_PASSWORDS.into_iter().find(|name| self.get(name).is_some())
    }

    /// The `AWS_*` variables that have this `prefix` before their names, without it.
    pub fn aws(&self, prefix: &str) -> Vec<(String, String)> {
        let mut variables = Vec::new();
        for full_name in self.values.keys() {
            if let Some(name) = full_name.strip_prefix(prefix)
                && name.starts_with("AWS_")
                && let Some(value) = self.text(full_name)
            {
                variables.push((name.to_owned(), value));
            }
        }
        variables
    }

    /// seqbak's folder in an XDG base folder, such as `XDG_CACHE_HOME` or `~/.cache`.
    pub fn base_folder(&self, variable: &str, in_home: &str) -> Option<PathBuf> {
        let base = self.path(variable).filter(|path| path.is_absolute());
        base.or_else(|| Some(home()?.join(in_home))).map(|base| base.join("seqbak"))
    }

    pub fn user_name(&self) -> ByteString {
        let uid = rustix::process::geteuid().as_raw();
        let name = user_name(uid).or_else(|| self.text("USER"));
        name.unwrap_or_else(|| uid.to_string()).as_str().into()
    }
}

/// The user's home folder, from `HOME` or, as under cron, from the user database.
pub fn home() -> Option<PathBuf> {
    std::env::home_dir().filter(|home| home.is_absolute())
}
