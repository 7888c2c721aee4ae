//! Leases keep runs that could harm each other apart, on any store.
//!
//! A lease is a file in `locks/` that stays for as long as it is held; renewals are further files
//! beside it. Whoever takes over an expired lease deletes that file first, so a holder that still
//! finds its file knows that nobody has. All that matters is in the names, so leases work on a
//! full disk. A bucket over its quota refuses even an empty file; there a run can go without a
//! lease of its own, and only watch for those of others.

mod access;
mod clearance;
mod doomed;
mod held;
mod holder;
mod listed;

use std::sync::{Arc, Mutex};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use crossbeam_channel::{RecvTimeoutError, Sender, bounded};

pub use self::access::Access;
pub use self::clearance::Clearance;
pub(super) use self::doomed::DoomedPacks;
pub use self::held::Held;
use self::holder::THIS_PROCESS;
pub use self::holder::host_name;
pub use self::listed::{EXPIRY_SECONDS, ListedLease};
use super::{Purpose, Repository};
use crate::common::{Escaped, Time};
use crate::error::{Error, LockError, Result};
use crate::repo::keys::crypto::random_bytes;
use crate::runtime::parallel::{self, lock};
use crate::store::{Bytes, FileKind, Store, StoreError, StoreErrorKind};

const RENEW_EVERY: Duration = Duration::from_secs(60);
/// Two processes that start together see each other and both step back; so each tries a few times.
const LEAST_TRIES: u32 = 4;
/// Editing takes moments, so two hosts' nightly runs need no `--retry-lock` for it.
const EDITORS_WAIT: Duration = Duration::from_secs(60);

/// The leases of this process that are in use, as opposed to those it failed to delete.
static HELD: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// The right to change a repository in some way, released when dropped.
pub struct Lease {
    store: Arc<dyn Store>,
    access: Access,
    /// `None` under `--without-lease`.
    file: Option<LeaseFile>,
}

impl Lease {
    /// Fails if another process has taken the lease over or, if no lease was written, if a live
    /// one that conflicts has appeared. Otherwise it gives the means to delete.
    pub fn confirm(&self) -> Result<Held<'_>> {
        self.confirm_with(None)
    }

    /// The same, and the `other_file` must still be one of the lease's.
    fn confirm_with(&self, other_file: Option<&String>) -> Result<Held<'_>> {
        let leases = ListedLease::all(&*self.store)?;
        if let Some(own) = &self.file {
            let listed = leases.iter().find(|lease| lease.standing && lease.name == own.name);
            if listed.is_some_and(|lease| other_file.is_none_or(|it| lease.files.contains(it))) {
                return Ok(Held(self));
            }
            return Err(LockError::Lost.into());
        }
        match leases.iter().find(|lease| lease.rules_out(self.access) && !lease.is_dead()) {
            Some(rival) => Err(LockError::RivalAppeared { pid: rival.holder.pid }.into()),
            None => Ok(Held(self)),
        }
    }

    /// It is empty under `--without-lease`.
    fn name(&self) -> &str {
        self.file.as_ref().map_or("", |file| &file.name)
    }
}

/// This process's file in `locks/`, deleted when dropped.
struct LeaseFile {
    store: Arc<dyn Store>,
    name: String,
    renewer: Option<(Sender<()>, JoinHandle<()>)>,
}

impl LeaseFile {
    fn keep_renewed(&mut self) -> Result<()> {
        let (stop, stopped) = bounded(0);
        let store = self.store.clone();
        let name = self.name.clone();
        let renew = move || {
            let mut last: Option<String> = None;
            while stopped.recv_timeout(RENEW_EVERY) == Err(RecvTimeoutError::Timeout) {
                let renewal = format!("{name}.{}", Time::now().seconds);
                // If this keeps failing the lease expires, and `confirm` tells whether that mattered.
                if store.put(FileKind::Lock, &renewal, Bytes::new()).is_ok()
                    && let Some(previous) = last.replace(renewal)
                {
                    let _ = store.delete(FileKind::Lock, &previous);
                }
            }
            if let Some(last) = last {
                let _ = store.delete(FileKind::Lock, &last);
            }
        };
        let thread = std::thread::Builder::new().name("lease".into()).spawn(renew);
        let thread = thread.map_err(Error::cannot("start a thread to renew the lease"))?;
        self.renewer = Some((stop, thread));
        Ok(())
    }
}

impl Drop for LeaseFile {
    fn drop(&mut self) {
        // A lease that stays behind is cleared by the next run that may delete.
        let _ = self.store.delete(FileKind::Lock, &self.name);
        lock(&HELD).retain(|name| *name != self.name);
        if let Some((stop, renewer)) = self.renewer.take() {
            drop(stop);
            let _ = renewer.join();
        }
    }
}

/// The outcome of one try at a lease.
enum Attempt {
    Granted(Lease),
    Blocked(ListedLease),
}

/// What `unlock` has done.
#[derive(Debug, Default)]
pub struct Unlocked {
    pub removed: usize,
    /// A description of each lease that is still held.
    pub held: Vec<String>,
}

/// The name for a lease of this process.
fn new_name(access: Access) -> Result<String> {
    let random = hex::encode(&random_bytes()?[..4]);
    Ok(format!("{}_{}_{}_{random}", access.word(), Time::now().seconds, *THIS_PROCESS))
}

/// How long to wait before the next try, after having `waited` so far. It is random, so that two
/// processes that keep meeting part ways.
fn random_pause(waited: Duration) -> Result<Duration> {
    let longest = (waited / 4).clamp(Duration::from_millis(50), Duration::from_secs(10));
    let fraction = f32::from(random_bytes()?[0]) / 255.0;
    Ok(longest.mul_f32(0.2 + 0.8 * fraction))
}

impl Repository {
    fn describe(&self, lease: &ListedLease) -> String {
        let mut file = self.store.get(FileKind::Lock, &lease.name, 0, 1024).unwrap_or_default();
        let host = self.keys.open_file(Purpose::Lease, &mut file).unwrap_or(b"an unknown host");
        let access = lease.access.word();
        let since = Time { seconds: lease.since, nanoseconds: 0 };
        format!(
            "process {} on {} has held its {access} lease since {since}",
            lease.holder.pid,
            Escaped(host)
        )
    }

    /// A live lease, other than `own`, that rules out `access`. Dead ones are cleared.
    fn conflict(&self, access: Access, own: &str) -> Result<Option<ListedLease>> {
        self.first_in_the_way(access, own, |lease| {
            if access == Access::Shared && lease.access == Access::Pruning {
                return Ok(!self.learn_doomed_packs(lease)?);
            }
            Ok(lease.rules_out(access))
        })
    }

    /// A live lease, other than `own`, that `is_in_the_way` of a run with `access`. Dead ones are cleared.
    fn first_in_the_way(
        &self,
        access: Access,
        own: &str,
        is_in_the_way: impl Fn(&ListedLease) -> Result<bool>,
    ) -> Result<Option<ListedLease>> {
        let mut taken_over = Vec::new();
        loop {
            let known = taken_over.len();
            let mut litter = Vec::new();
            for lease in ListedLease::all(&*self.store)? {
                if lease.name == own {
                    continue;
                }
                let was_taken_over = taken_over.contains(&lease.name);
                if lease.standing && is_in_the_way(&lease)? {
                    if was_taken_over || !lease.is_dead() {
                        return Ok(Some(lease));
                    }
                    if self.take_over(&lease)? {
                        taken_over.push(lease.name);
                    }
                    continue;
                }
                // Another host's backup is not ours to judge unless it is in the way: its clock may be off.
                let ours_to_clear = was_taken_over
                    || access.is_for_upkeep()
                    || lease.holder.boot == THIS_PROCESS.boot;
                if ours_to_clear && lease.is_dead() {
                    litter.extend(lease.files);
                }
            }
            if taken_over.len() == known {
                // These are in nobody's way, and a key that may not delete must leave them.
                let _ = self.delete_lease_files(&litter);
                return Ok(None);
            }
        }
    }

    /// Gets a dead lease out of the way, and returns whether its file was deleted.
    fn take_over(&self, lease: &ListedLease) -> Result<bool> {
        self.context.cancel.check()?;
        match self.store.delete(FileKind::Lock, &lease.name) {
            Ok(()) => Ok(true),
            Err(_) if lease.has_surely_ended() => Ok(false),
            // The holder may only be asleep, and would go on if it found its file.
            Err(source)
                if matches!(source.kind, StoreErrorKind::Other | StoreErrorKind::Forbidden) =>
            {
                Err(LockError::CannotClear { holder: self.describe(lease), source }.into())
            }
            Err(error) => Err(error.into()),
        }
    }

    /// Stops at the first failure. Runs that may not delete can leave thousands of files.
    fn delete_lease_files(&self, files: &[String]) -> Result<()> {
        parallel::map(self.deleters(), files, |file| {
            self.context.cancel.check()?;
            Ok(self.store.delete(FileKind::Lock, file)?)
        })?;
        Ok(())
    }

    /// Fails if the store would not let this run delete. It could do no work then, yet its lease
    /// would stay in others' way.
    fn require_right_to_delete(&self, access: Access) -> Result<()> {
        let Err(error) = self.store.delete(FileKind::Lock, &new_name(access)?) else {
            return Ok(());
        };
        let cause = if error.kind == StoreErrorKind::Forbidden { error.root() } else { &error };
        Err(error.reworded(format!("this command needs the right to delete: {cause}")).into())
    }

    /// Writes a lease, whatever others there are.
    fn claim(&self, access: Access) -> Result<LeaseFile> {
        let name = new_name(access)?;
        lock(&HELD).push(name.clone());
        let file = LeaseFile { store: self.store.clone(), name, renewer: None };
        let host = self.keys.seal_file(Purpose::Lease, &host_name())?;
        self.put_lease_file(&file.name, host.into())?;
        Ok(file)
    }

    /// Writes a file in `locks/`, if need be without its content.
    fn put_lease_file(&self, name: &str, content: Bytes) -> Result<()> {
        let written = match self.store.put(FileKind::Lock, name, content) {
            // Not every store can tell that it is full.
            Err(error) if matches!(error.kind, StoreErrorKind::Full | StoreErrorKind::Other) => {
                self.store.put(FileKind::Lock, name, Bytes::new())
            }
            result => result,
        };
        Ok(written.map_err(|error| self.advise_on_full_store(error))?)
    }

    /// Adds the way out to the error of a lease that could not be written.
    fn advise_on_full_store(&self, error: StoreError) -> StoreError {
        let cause = match error.kind {
            StoreErrorKind::Full => "the store is too full to take a lease, so",
            // Servers have many words for a used-up quota, and OpenSSH has none.
            StoreErrorKind::Other if self.is_remote() => "if the store is full,",
            _ => return error,
        };
        let remedy = "make room with `seqbak forget` or `seqbak prune` and --without-lease";
        error.reworded(format!("{error}; {cause} {remedy}"))
    }

    /// One try at a lease. With `look_first`, none is written while a rival is listed.
    fn try_lease(&self, access: Access, look_first: bool) -> Result<Attempt> {
        let without_lease = self.context.without_lease;
        if (look_first || without_lease)
            && let Some(rival) = self.conflict(access, "")?
        {
            return Ok(Attempt::Blocked(rival));
        }
        let mut lease = Lease { store: self.store.clone(), access, file: None };
        if without_lease {
            return Ok(Attempt::Granted(lease));
        }
        let mut file = self.claim(access)?;
        file.keep_renewed()?;
        if let Some(rival) = self.conflict(access, &file.name)? {
            return Ok(Attempt::Blocked(rival));
        }
        lease.file = Some(file);
        Ok(Attempt::Granted(lease))
    }

    /// Takes a lease, waiting up to the context's `retry_lock` for others to end. The config is
    /// then read again, and stays as it is while the lease stands.
    pub fn lease(&self, access: Access) -> Result<Lease> {
        if self.context.expects_no_lease && !self.context.without_lease {
            self.context
                .reporter
                .note("this command writes, so it takes its lock despite --no-lock");
        }
        if !access.only_adds() && self.is_remote() {
            self.require_right_to_delete(access)?;
        }
        let start = Instant::now();
        let patience = |rival: &ListedLease| match (access, rival.access) {
            (Access::Forgetting | Access::Editing, Access::Editing) => {
                self.context.retry_lock.max(EDITORS_WAIT)
            }
            _ => self.context.retry_lock,
        };
        for tries in 1.. {
            // While waiting, look before claiming, so as not to be in anyone's way.
            let rival = match self.try_lease(access, tries > 1)? {
                Attempt::Granted(lease) => return self.reload_config().map(|()| lease),
                Attempt::Blocked(rival) => rival,
            };
            if tries >= LEAST_TRIES && start.elapsed() >= patience(&rival) {
                return Err(LockError::Held { holder: self.describe(&rival) }.into());
            }
            self.context.cancel.sleep(random_pause(start.elapsed())?)?;
        }
        unreachable!("the tries never run out")
    }

    /// Whether `other` leads to the very same files. Names cannot tell, and a clone has the id of its
    /// original. But a lease that is taken in a clone does not show in the original.
    pub fn shares_files_with(&self, other: &Self) -> Result<bool> {
        if self.config().id != other.config().id {
            return Ok(false);
        }
        let Some(own) = &self.lease(Access::Shared)?.file else { return Ok(false) };
        Ok(other.list(FileKind::Lock)?.iter().any(|file| file.name == own.name))
    }

    /// Removes the leases of processes that are dead, and no others.
    pub fn unlock(&self) -> Result<Unlocked> {
        let mut outcome = Unlocked::default();
        for lease in ListedLease::all(&*self.store)? {
            if lease.is_dead() {
                self.delete_lease_files(&lease.files)?;
                outcome.removed += usize::from(lease.standing);
            } else if lease.standing {
                outcome.held.push(self.describe(&lease));
            }
        }
        Ok(outcome)
    }
}
