//! `sftp://user@host:port/path`.

use std::fmt;
use std::num::NonZeroU16;

const SSH_PORT: u16 = 22;

/// An SFTP server, and a folder on it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SftpAddress {
    user: Option<String>,
    host: String,
    port: Option<NonZeroU16>,
    /// As the server takes it: absolute, or starting at `.`, the home folder.
    pub(super) path: String,
    /// If the server is rclone on this machine, what its storage is called.
    rclone_name: Option<String>,
}

impl SftpAddress {
    /// Reads what follows `sftp://`.
    pub(crate) fn parse(text: &str) -> Result<Self, &'static str> {
        let (authority, path) = text.split_once('/').unzip();
        let authority = authority.unwrap_or(text);
        let (user, server) = authority.rsplit_once('@').unzip();
        if user.is_some_and(|user| user.contains(':')) {
            return Err("a URL must not hold a password; use an ssh key or agent");
        }
        // ssh may hand both names to a shell, through ProxyCommand or Match exec.
        if user.is_some_and(|user| !is_name(user, "@\\+=")) {
            return Err("the user is empty, starts with `-` or has a special character");
        }
        let (host, port) = split_port(server.unwrap_or(authority))?;
        if !is_name(host, ":%") {
            return Err("the host is empty, starts with `-` or has a special character");
        }
        let port = port.map(str::parse).transpose();
        let port = port.map_err(|_| "the port after `:` must be a number from 1 to 65535")?;
        let path = path.ok_or("the path is missing: add /path, or /~/path below the home")?;
        let path = server_path(path)?;
        Ok(Self { user: user.map(Into::into), host: host.into(), port, path, rclone_name: None })
    }

    /// The top folder of an rclone that serves the storage with this name.
    pub(in crate::store) fn of_rclone(name: String) -> Self {
        Self {
            user: None,
            host: String::new(),
            port: None,
            path: "/".into(),
            rclone_name: Some(name),
        }
    }

    /// Whether a login that reaches this folder also reaches the `other`.
    pub(in crate::store) fn shares_login_with(&self, other: &Self) -> bool {
        let port = |address: &Self| address.port.map_or(SSH_PORT, NonZeroU16::get);
        // A URL may leave the user to ssh's config or to a command. A home folder depends on who it is.
        let is_user_open =
            (self.user.is_none() || other.user.is_none()) && other.path.starts_with('/');
        self.host.eq_ignore_ascii_case(&other.host)
            && port(self) == port(other)
            && (self.user == other.user || is_user_open)
    }

    pub(super) fn is_rclone(&self) -> bool {
        self.rclone_name.is_some()
    }

    pub(super) fn ssh_command(&self, may_prompt: bool) -> Vec<String> {
        let mut words = vec!["ssh".to_owned()];
        if !may_prompt {
            words.extend(["-o".into(), "BatchMode=yes".into()]);
        }
        words.extend(self.port.iter().flat_map(|port| ["-p".into(), port.to_string()]));
        words.extend(self.user.iter().flat_map(|user| ["-l".into(), user.clone()]));
        words.extend(["-s", "--", &self.host, "sftp"].map(String::from));
        words
    }
}

fn is_name(name: &str, extra: &str) -> bool {
    let allowed = |c: char| c.is_alphanumeric() || ".-_".contains(c) || extra.contains(c);
    !name.is_empty() && !name.starts_with('-') && name.chars().all(allowed)
}

fn split_port(server: &str) -> Result<(&str, Option<&str>), &'static str> {
    const BRACKETS: &str = "an IPv6 address goes in brackets: sftp://[::1]:22/path";
    if let Some(rest) = server.strip_prefix('[') {
        return match rest.split_once(']').ok_or(BRACKETS)? {
            (host, "") => Ok((host, None)),
            (host, rest) => Ok((host, Some(rest.strip_prefix(':').ok_or(BRACKETS)?))),
        };
    }
    match server.split_once(':') {
        Some((_, port)) if port.contains(':') => Err(BRACKETS),
        Some((host, port)) => Ok((host, Some(port))),
        None => Ok((server, None)),
    }
}

fn server_path(path: &str) -> Result<String, &'static str> {
    if path.contains(char::is_control) {
        return Err("the path has a control character");
    }
    let parts: Vec<_> = path.split('/').filter(|part| !part.is_empty()).collect();
    match parts.as_slice() {
        ["~", rest @ ..] => Ok([&["."], rest].concat().join("/")),
        [first, ..] if first.starts_with('~') => Err("only /~/ stands for a home folder"),
        _ => Ok(format!("/{}", parts.join("/"))),
    }
}

impl fmt::Display for SftpAddress {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(name) = &self.rclone_name {
            return f.write_str(name);
        }
        let user = self.user.as_ref().map(|user| format!("{user}@")).unwrap_or_default();
        let (open, close) = if self.host.contains(':') { ("[", "]") } else { ("", "") };
        let port = self.port.map(|port| format!(":{port}")).unwrap_or_default();
        write!(f, "sftp://{user}{open}{}{close}{port}", self.host)?;
        match self.path.strip_prefix('.') {
            Some(below) => write!(f, "/~/{}", below.trim_start_matches('/')),
            None => f.write_str(&self.path),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_host_follows_the_end_of_options() {
        let command =
            |text, prompt| SftpAddress::parse(text).unwrap().ssh_command(prompt).join(" ");
        assert_eq!(command("me@[::1]:2222/r", true), "ssh -p 2222 -l me -s -- ::1 sftp");
        assert_eq!(command("nas/~/r", false), "ssh -o BatchMode=yes -s -- nas sftp");
    }
}
