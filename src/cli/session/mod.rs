//! The settings of one run, from flags, the environment and the profile in that order, and the way
//! from them to an open repository.

mod aws;
mod aws_files;
mod ssh;

use std::cell::OnceCell;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::sync::{Arc, OnceLock};

use anyhow::{Result, bail};
use jiff::Timestamp;
use jiff::tz::TimeZone;
use seqbak::chunker::Kernel;
use seqbak::internal::{
    Cancel, Compression, Context, Credential, Error, Location, PasswordError, Reporter, Repository,
    RepositoryOpener, StoreOptions, UnopenedRepository,
};

pub use self::aws::NamedServer;

use self::aws::ServerSettings;
use super::config::{self, Chosen, Profile};
use super::environment::Environment;
use super::exit::usage;
use super::flags::{GlobalArgs, read_location};
use super::metrics::Metrics;
use super::output::Ui;
use super::password::{Given, PasswordSource, ask_and_open};

/// All that a command runs with.
pub struct Session {
    pub ui: Arc<Ui>,
    pub metrics: Metrics,
    pub environment: Environment,
    pub context: Context,
    pub chosen: Option<Chosen>,
    /// Empty if none is in use.
    pub profile: Profile,
    pub password_source: Option<PasswordSource>,
    pub cache_root: Option<PathBuf>,
    pub args: GlobalArgs,
    /// When the command began, whatever profiles it has run since.
    pub started: Timestamp,
    password: OnceCell<Given>,
    /// Where `--sftp-command` leads. The sessions of all profiles of one run share this.
    first_sftp_location: Arc<OnceLock<Location>>,
}

/// The repository that `copy` or `import` reads, as the command line gives it.
pub struct SourceLocation<'a> {
    pub location: &'a OsStr,
    /// Its `--from-sftp-command`.
    pub sftp_command: Option<&'a str>,
    pub server: Option<&'a NamedServer>,
}

/// Whether a command uses the config file.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Needs {
    Nothing,
    Repository,
    Profile,
}

/// Whether a value of `TZ` means UTC, for which a small container image has no file.
fn is_name_of_utc(value: &str) -> bool {
    let name = value.trim_start_matches(':').trim_start_matches("/usr/share/zoneinfo/");
    let name = name.trim_start_matches("Etc/");
    let aliases = ["UTC", "UCT", "Universal", "Zulu", "GMT", "GMT0", "GMT+0", "GMT-0", "Greenwich"];
    aliases.iter().any(|alias| alias.eq_ignore_ascii_case(name))
}

impl Session {
    pub fn new(
        args: GlobalArgs,
        needs: Needs,
        environment: Environment,
        ui: Arc<Ui>,
        cancel: Cancel,
        metrics: Metrics,
    ) -> Result<Self> {
        let chosen = match needs {
            Needs::Nothing => None,
            _ => config::choose(
                &environment,
                args.config.clone(),
                args.profile.clone(),
                needs == Needs::Profile,
            )?,
        };
        let profile = chosen.as_ref().map(|chosen| chosen.profile.clone()).unwrap_or_default();
        if let Some(chosen) = &chosen {
            metrics.use_profile(&chosen.name, profile.metrics_file.clone());
        }
        let kernel = match args.kernel.clone().or_else(|| environment.text("SEQBAK_KERNEL")) {
            Some(name) => name.parse::<Kernel>().or_else(|error| usage(error.to_string()))?,
            None => Kernel::best(),
        };
        let wanted_threads = args.threads.or(profile.threads).unwrap_or(Context::default().threads);
        let context = Context {
            reporter: ui.clone(),
            cancel,
            threads: wanted_threads.min(Context::affordable_threads()),
            kernel,
            retry_lock: args.retry_lock.or(profile.retry_lock).unwrap_or_default(),
            expects_no_lease: args.no_lock,
            ..Context::default()
        };
        // clap does not see a conflict between flags on either side of the command.
        if args.key_file.is_some()
            && (args.password_file.is_some() || args.password_command.is_some())
        {
            return usage("--key-file was given together with a password; drop one of them");
        }
        if args.repo.is_some() && args.repository_file.is_some() {
            return usage("--repo was given together with --repository-file; drop one of them");
        }
        let from_flags = PasswordSource::of(
            args.key_file.clone(),
            args.password_command.clone(),
            args.password_file.clone(),
        );
        let from_profile = PasswordSource::of(
            profile.key_file.clone(),
            profile.password_command.clone().map(|command| command.0.into()),
            profile.password_file.clone(),
        );
        let password_source = from_flags
            .or(PasswordSource::from_environment(&environment, "SEQBAK"))
            .or(from_profile);
        let cache_root = (args.cache_dir.clone().or_else(|| environment.path("SEQBAK_CACHE_DIR")))
            .or_else(|| profile.cache_dir.clone())
            .or_else(|| environment.base_folder("XDG_CACHE_HOME", ".cache"));
        Ok(Self {
            ui,
            metrics,
            environment,
            context,
            chosen,
            profile,
            password_source,
            cache_root,
            args,
            started: Timestamp::now(),
            password: OnceCell::new(),
            first_sftp_location: Arc::default(),
        })
    }

    /// The session that the same command line would give with this profile, or with none named.
    pub fn with_profile(&self, profile: Option<String>) -> Result<Self> {
        let mut args = self.args.clone();
        args.profile = profile;
        let environment = self.environment.clone();
        let cancel = self.context.cancel.clone();
        let unwritten = Metrics::new("", None);
        let mut session =
            Self::new(args, Needs::Repository, environment, self.ui.clone(), cancel, unwritten)?;
        session.started = self.started;
        session.first_sftp_location = self.first_sftp_location.clone();
        session.keep_sftp_command_to_one_server()?;
        Ok(session)
    }

    /// The session for a profile that this one copies to. The flags and variables that lead to this
    /// one's repository are not for that one, and its secrets only if that has none.
    pub fn of_copy_target(&self, name: &str) -> Result<Self> {
        let mut args = self.args.clone();
        args.profile = Some(name.to_owned());
        args.repo = None;
        args.repository_file = None;
        args.sftp_command = None;
        let target = self.chosen.as_ref().and_then(|chosen| chosen.others.get(name));
        let has_secret = target.is_some_and(Profile::has_secret);
        let has_aws_table = target.is_some_and(|profile| !profile.aws.is_empty());
        if has_secret {
            args.password_file = None;
            args.password_command = None;
            args.key_file = None;
        }
        let environment = self.environment.without(|variable| {
            let is_secret =
                variable.starts_with("SEQBAK_PASSWORD") || variable == "SEQBAK_KEY_FILE";
            variable.starts_with("SEQBAK_REPOSITORY")
                || has_secret && is_secret
                || has_aws_table && variable.starts_with("AWS_")
        });
        let cancel = self.context.cancel.clone();
        let unwritten = Metrics::new("", None);
        Self::new(args, Needs::Repository, environment, self.ui.clone(), cancel, unwritten)
    }

    /// How new data is to be compressed.
    pub fn compression(&self) -> Compression {
        self.args.compression.or(self.profile.compression).unwrap_or_default()
    }

    /// The zone of days and of times of day. One that cannot be found is an error, since they would
    /// all silently shift.
    pub fn time_zone(&self) -> Result<TimeZone> {
        match (TimeZone::try_system(), self.environment.text("TZ")) {
            (Ok(zone), _) => Ok(zone),
            (Err(_), Some(name)) if is_name_of_utc(&name) => Ok(TimeZone::UTC),
            (Err(error), Some(name)) => bail!("cannot use the time zone TZ={name}: {error}"),
            (Err(_), None) => Ok(TimeZone::UTC),
        }
    }

    /// Whether a variable takes the place of the profile's own repository, and no flag does.
    pub fn is_redirected_by_variable(&self) -> Result<bool> {
        let Some(own) = &self.profile.repository else { return Ok(false) };
        if self.args.names_repository() {
            return Ok(false);
        }
        Ok(self.named_location()?.is_some_and(|named| named != **own))
    }

    /// The location that a flag or a variable gives.
    fn named_location(&self) -> Result<Option<OsString>> {
        if self.args.repo.is_some() {
            return Ok(self.args.repo.clone());
        }
        if let Some(file) = &self.args.repository_file {
            return read_location(file).map(Some);
        }
        self.location_in_variable()
    }

    fn location_in_variable(&self) -> Result<Option<OsString>> {
        if let Some(location) = self.environment.get("SEQBAK_REPOSITORY") {
            return Ok(Some(location));
        }
        self.environment.path("SEQBAK_REPOSITORY_FILE").as_deref().map(read_location).transpose()
    }

    /// The location that the profile's settings for a server are meant for: its own, or the one in
    /// the variable if it leaves that open.
    fn profile_location(&self) -> Option<Location> {
        let own = self.profile.repository.clone().map(OsString::from);
        Location::parse(&own.or_else(|| self.location_in_variable().ok()?)?).ok()
    }

    /// For a command on several profiles, which would all go to one repository without a word.
    pub fn refuse_redirection(&self, profile_name: &str) -> Result<()> {
        if !self.is_redirected_by_variable()? {
            return Ok(());
        }
        usage(format!(
            "SEQBAK_REPOSITORY would take the place of the repository of the profile \
             {profile_name:?}; unset it, or give --repo if that is right for all profiles"
        ))
    }

    /// Where the repository is that the run is about.
    fn location(&self) -> Result<Location> {
        let in_profile = self.profile.repository.clone().map(OsString::from);
        match self.named_location()?.or(in_profile) {
            Some(location) => parse_location(&location),
            None if self.environment.get("RESTIC_REPOSITORY").is_some() => usage(
                "no repository was given; seqbak reads SEQBAK_REPOSITORY, and needs a repository of its \
                 own, which `seqbak import --from-restic` can fill",
            ),
            None => usage("no repository was given; use --repo, SEQBAK_REPOSITORY or a profile"),
        }
    }

    pub fn opener(&self) -> Result<RepositoryOpener> {
        let location = self.location()?;
        let sftp_command = self.sftp_command(&location)?;
        self.opener_at(&location, sftp_command, self.server_settings(&location, None)?)
    }

    pub fn opener_of_source(&self, source: &SourceLocation) -> Result<RepositoryOpener> {
        let location = parse_location(source.location)?;
        let sftp_command = self.sftp_command_of_source(&location, source.sftp_command)?;
        let settings = self.server_settings_of_source(&location, source.server)?;
        self.opener_at(&location, sftp_command, settings)
    }

    fn opener_at(
        &self,
        location: &Location,
        sftp_command: Option<Vec<String>>,
        settings: ServerSettings,
    ) -> Result<RepositoryOpener> {
        let args = &self.args;
        let profile = &self.profile;
        let ui = self.ui.clone();
        let options = StoreOptions {
            aws: settings.aws,
            root_certificates: settings.root_certificates,
            sftp_command,
            limit_upload: args.limit_upload.or(profile.limit_upload).filter(|&rate| rate > 0),
            limit_download: args.limit_download.or(profile.limit_download).filter(|&rate| rate > 0),
            stall_timeout: args.stall_timeout.or(profile.stall_timeout),
            retry_for: args.retry_for.or(profile.retry_for),
            bytes_sent: self.ui.activity().bytes_sent.clone(),
            bytes_received: self.ui.activity().bytes_received.clone(),
            warn: Some(Arc::new(move |message| ui.warn(message))),
            cancel: self.context.cancel.clone(),
        };
        let store = location.open(&options).map_err(Error::from)?;
        Ok(RepositoryOpener {
            store,
            name: location.to_string(),
            cache_root: if args.no_cache { None } else { self.cache_root.clone() },
            context: self.context.clone(),
        })
    }

    /// The password or key that was given without a prompt. Its command runs only once.
    pub fn given_password(&self) -> Result<Option<&Given>, Error> {
        if self.password.get().is_none()
            && let Some(source) = &self.password_source
        {
            let _ = self.password.set(source.read()?);
        }
        Ok(self.password.get())
    }

    pub fn unlock(&self, found: UnopenedRepository, name: &str) -> Result<Unlocked> {
        let is_blank = self.password_source.as_ref().is_some_and(PasswordSource::is_empty_variable);
        let given =
            if is_blank && !found.is_encrypted() { None } else { self.given_password()?.cloned() };
        open_with(found, given, name)
    }

    pub fn open_with_credential(&self) -> Result<Unlocked> {
        let opener = self.opener()?;
        self.unlock(opener.find()?, &opener.name)
    }

    pub fn open(&self) -> Result<Repository> {
        Ok(self.open_with_credential()?.repository)
    }
}

fn parse_location(text: &OsStr) -> Result<Location> {
    Location::parse(text).or_else(|error| usage(error.to_string()))
}

/// An open repository and, if it is encrypted, what has opened it.
pub struct Unlocked {
    pub repository: Repository,
    pub credential: Option<Credential>,
}

/// Asks for the password if it is needed, none was given and there is a terminal.
pub fn open_with(found: UnopenedRepository, given: Option<Given>, name: &str) -> Result<Unlocked> {
    if let Some(given) = given {
        return Ok(open_with_given(&found, &given)?);
    }
    let open_with_typed = |password| open_with_given(&found, &Given::exactly(password));
    if found.is_encrypted()
        && let Some(unlocked) = ask_and_open(name, open_with_typed)?
    {
        return Ok(unlocked);
    }
    Ok(Unlocked { repository: found.open(None)?, credential: None })
}

fn open_with_given(found: &UnopenedRepository, given: &Given) -> Result<Unlocked, Error> {
    let open = |credential: &Credential| {
        let repository = found.open(Some(credential))?;
        Ok(Unlocked { repository, credential: Some(credential.clone()) })
    };
    match (open(&given.credential), &given.with_spaces) {
        (Err(Error::Password(_)), Some(with_spaces)) => open(with_spaces),
        (Err(Error::Password(cause)), None) if given.has_outer_spaces() => {
            Err(PasswordError::HasSpaces(Box::new(cause)).into())
        }
        (opened, _) => opened,
    }
}
