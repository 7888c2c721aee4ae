//! Changes the config of a repository: its format, or how much parity it keeps.

use super::{
    Access, CONFIG_NAME, Config, Format, Lease, Parity, Repository, SmallFile, SmallFiles,
};
use crate::error::{LockError, Result, damaged};
use crate::store::{Bytes, FileKind};

impl Repository {
    /// Gives the repository the newest format, and returns the one that it had.
    pub fn upgrade(&self) -> Result<Format> {
        if self.config.format == Format::NEWEST {
            // An earlier upgrade may not have lived to sync.
            self.store.settle()?;
            return Ok(Format::NEWEST);
        }
        let lease = self.lease(Access::Exclusive)?;
        let config = self.read_config()?;
        // In the new format, what seqbak 1.0 has left of a snapshot or a key would bring it back.
        SmallFiles { config: &config, ..self.small_files() }.delete_stray_copies()?;
        self.replace_config(&lease, Config { format: Format::NEWEST, ..config })?;
        Ok(config.format)
    }

    /// Records how much parity writers are to add from now on. The `lease` must be exclusive.
    pub fn configure_parity(&mut self, lease: &Lease, parity: Option<Parity>) -> Result<()> {
        let config = self.read_config()?;
        if config.parity.is_none() {
            // So that nothing comes back which was left when parity was last turned off.
            SmallFiles { config: &config, ..self.small_files() }.delete_stray_copies()?;
        }
        self.config = Config { parity, ..config };
        if self.config == config { Ok(()) } else { self.replace_config(lease, self.config) }
    }

    /// Fails if the parity setting has changed since the repository was opened. A run that went by
    /// the old one would delete the new parity as stray.
    pub(super) fn require_same_parity(&self) -> Result<()> {
        let file = self.small_files().read(SmallFile::Config);
        let config = file.and_then(|file| Config::decode(&file));
        let config = config.map_err(|error| error.within(self.config_name()))?;
        if config.parity == self.config.parity {
            Ok(())
        } else {
            Err(LockError::ParityChanged.into())
        }
    }

    fn config_name(&self) -> String {
        format!("the config file of {}", self.name)
    }

    /// The copy changes first, so that it is never the older of the two.
    fn replace_config(&self, lease: &Lease, config: Config) -> Result<()> {
        let file = Bytes::from(config.encode(&self.keys)?);
        lease.confirm()?;
        self.store.delete(FileKind::Copy, CONFIG_NAME)?;
        if config.parity.is_some() {
            self.store.put(FileKind::Copy, CONFIG_NAME, file.clone())?;
        }
        self.store.replace(FileKind::Top, CONFIG_NAME, file)?;
        if self.read_config()? != config {
            return damaged(format!("{} did not keep its new config file", self.name));
        }
        Ok(())
    }

    /// The config as it is now, since another process may have changed it. It must be intact, or its
    /// copy would be the only one while that is replaced.
    fn read_config(&self) -> Result<Config> {
        let read = || {
            let file = SmallFile::Config.read_original(&*self.store)?;
            let config = Config::decode(&file)?;
            Config::authenticate(&file, &self.keys)?;
            if config.id != self.config.id {
                return damaged("it is now that of another repository");
            }
            Ok(config)
        };
        read().map_err(|error| error.within(self.config_name()))
    }
}
