//! Changes the config of a repository: its format, or how much parity it keeps.

use super::{Access, CONFIG_NAME, Config, Format, Lease, Parity, Repository, SmallFile};
use crate::error::{Result, damaged};
use crate::runtime::parallel::lock;
use crate::store::{Bytes, FileKind};

impl Repository {
    /// Gives the repository at least this `format`, and returns the one that it had.
    pub fn upgrade(&self, format: Format) -> Result<Format> {
        if self.config().format >= format {
            // An earlier upgrade may not have lived to sync.
            self.settle()?;
            return Ok(self.config().format);
        }
        let lease = self.lease(Access::Exclusive)?;
        let config = self.intact_config()?;
        // From format 2 on, what seqbak 1.0 has left of a snapshot or a key would bring it back.
        self.small_files().delete_stray_copies(&lease)?;
        self.replace_config(&lease, Config { format: format.max(config.format), ..config })?;
        Ok(config.format)
    }

    /// Records how much parity writers are to add from now on.
    pub fn configure_parity(&self, lease: &Lease, parity: Option<Parity>) -> Result<()> {
        let config = self.intact_config()?;
        if config.parity.is_none() {
            // So that nothing comes back which was left when parity was last turned off.
            self.small_files().delete_stray_copies(lease)?;
        }
        if config.parity == parity {
            return Ok(());
        }
        self.replace_config(lease, Config { parity, ..config })
    }

    /// Takes in what another process may have changed since the repository was opened. By the old
    /// setting, a backup would write no parity, and a prune would delete the new parity as stray.
    pub(super) fn reload_config(&self) -> Result<()> {
        let file = self.small_files().read(SmallFile::Config);
        *lock(&self.config) = self.config_in(file)?;
        Ok(())
    }

    /// The copy changes first, so that it is never the older of the two.
    fn replace_config(&self, lease: &Lease, config: Config) -> Result<()> {
        let file = Bytes::from(config.encode(&self.keys)?);
        let held = lease.confirm()?;
        held.delete(FileKind::Copy, CONFIG_NAME)?;
        if config.parity.is_some() {
            held.put(FileKind::Copy, CONFIG_NAME, file.clone())?;
        }
        held.replace(FileKind::Top, CONFIG_NAME, file)?;
        if self.intact_config()? != config {
            return damaged(format!("{} did not keep its new config file", self.name));
        }
        *lock(&self.config) = config;
        Ok(())
    }

    /// The config file itself must be good, or its copy would be the only one while that is replaced.
    fn intact_config(&self) -> Result<Config> {
        self.config_in(self.read_original(SmallFile::Config))
    }

    fn config_in(&self, file: Result<Vec<u8>>) -> Result<Config> {
        let config = file.and_then(|file| {
            let config = Config::decode(&file)?;
            Config::authenticate(&file, &self.keys)?;
            if config.id != self.config().id {
                return damaged("it is now that of another repository");
            }
            Ok(config)
        });
        config.map_err(|error| error.within(format_args!("the config file of {}", self.name)))
    }
}
