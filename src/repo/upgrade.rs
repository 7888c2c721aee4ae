//! Moves a repository to the newest format. Only its config changes.

use super::open::LARGEST_CONFIG;
use super::{Access, CONFIG_NAME, Config, Format, Repository};
use crate::error::{Result, damaged};
use crate::store::FileKind;

impl Repository {
    /// Gives the repository the newest format, and returns the one that it had.
    pub fn upgrade(&self) -> Result<Format> {
        if self.config.format == Format::NEWEST {
            // An earlier upgrade may not have lived to sync.
            self.store.settle()?;
            return Ok(Format::NEWEST);
        }
        let lease = self.lease(Access::Exclusive)?;
        // Another process may have changed it since the repository was opened.
        let config = self.read_config()?;
        let upgraded = Config { format: Format::NEWEST, ..config };
        lease.confirm()?;
        self.store.replace(FileKind::Top, CONFIG_NAME, upgraded.encode(&self.keys)?.into())?;
        if self.read_config()? != upgraded {
            return damaged(format!("{} did not keep its new config file", self.name));
        }
        Ok(config.format)
    }

    fn read_config(&self) -> Result<Config> {
        let read = || {
            let file = self.store.get(FileKind::Top, CONFIG_NAME, 0, LARGEST_CONFIG)?;
            let config = Config::decode(&file)?;
            Config::authenticate(&file, &self.keys)?;
            if config.id != self.config.id {
                return damaged("it is now that of another repository");
            }
            Ok(config)
        };
        read().map_err(|error| error.within(format_args!("the config file of {}", self.name)))
    }
}
