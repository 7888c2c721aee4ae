//! Changing the owner and mode of what the SFTP store has just made.

use super::protocol::{Attributes, LSETSTAT};
use super::session::{Handle, Session, parent};
use super::wire::{Change, Reply, Request};
use crate::store::permissions::{NewEntry, Owner, Ownership, Permissions, shuts_others_out};
use crate::store::{StoreError, StoreErrorKind, StoreResult};

struct RemoteEntry<'a> {
    session: &'a Session<'a>,
    path: &'a str,
    /// A file is still open. A folder can only be changed by its path.
    file: Option<&'a Handle<'a>>,
    made_by_root: bool,
}

impl Session<'_> {
    /// Corrects a new file or folder. `status` is the server's description of it.
    pub fn apply(
        &self,
        permissions: Permissions,
        path: &str,
        file: Option<&Handle>,
        status: &Reply,
    ) -> StoreResult<()> {
        // A server that tells no mode keeps none.
        let Reply::Attributes(attributes) = status else { return Ok(()) };
        let Some(made) = attributes.ownership() else { return Ok(()) };
        let made_by_root = attributes.owner.is_some_and(|owner| owner.uid == 0);
        if !permissions.apply(&RemoteEntry { session: self, path, file, made_by_root }, made)? {
            self.context.warn_once(&shuts_others_out(self.address));
        }
        Ok(())
    }
}

impl RemoteEntry<'_> {
    fn change(&self, change: Change) -> StoreResult<bool> {
        if let Some(file) = self.file {
            return self.is_accepted(Request::ChangeOpen(file.id(), change));
        }
        if !self.made_by_root {
            return self.is_accepted(Request::Change(self.path, change));
        }
        // The repository's owner could swap the folder for a link, which root must not follow.
        if !self.session.connection.supports(LSETSTAT) {
            return Ok(false);
        }
        self.is_accepted(Request::ChangeLink(self.path, change))
    }

    fn is_accepted(&self, request: Request) -> StoreResult<bool> {
        match self.session.ask(request)?.done() {
            Ok(()) => Ok(true),
            Err(error) if error.kind == StoreErrorKind::Other => Ok(false),
            Err(error) => Err(error),
        }
    }
}

impl NewEntry for RemoteEntry<'_> {
    type Error = StoreError;

    fn folder(&self) -> StoreResult<Option<Ownership>> {
        Ok(self.session.stat(parent(self.path))?.and_then(Attributes::ownership))
    }

    fn set_owner(&self, owner: Owner) -> StoreResult<bool> {
        self.change(Change::Owner(owner))
    }

    fn set_mode(&self, mode: u32) -> StoreResult<bool> {
        self.change(Change::Mode(mode))
    }
}
