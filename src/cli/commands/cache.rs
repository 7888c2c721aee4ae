//! `seqbak cache` lists this user's caches, and removes those that are no longer used.

use anyhow::{Context, Result, bail};
use clap::Args;
use seqbak::internal::{Escaped, ListedCache, Reporter, list_caches};
use serde::Serialize;

use crate::cli::exit::{Exit, describe};
use crate::cli::output::format::{age, count, size, table};
use crate::cli::session::Session;

const DEFAULT_MAX_DAYS: u64 = 30;

#[derive(Args)]
pub struct CacheArgs {
    /// Remove the old ones
    #[arg(long)]
    cleanup: bool,
    /// A cache is old once it has not been used for this many days
    #[arg(long, value_name = "DAYS", default_value_t = DEFAULT_MAX_DAYS)]
    max_age: u64,
    /// Do not add up their sizes
    #[arg(long)]
    no_size: bool,
}

#[derive(Serialize)]
struct CacheJson {
    id: String,
    unused_seconds: u64,
    stored_bytes: Option<u64>,
    old: bool,
    removed: bool,
}

/// What `--cleanup-cache` does before a command. A failure is no reason to skip that command.
pub fn clean_up(session: &Session) {
    let args = CacheArgs { cleanup: true, max_age: DEFAULT_MAX_DAYS, no_size: true };
    match args.go_through(session) {
        Ok(caches) if removed(&caches) == 0 => {}
        Ok(caches) => session.ui.note(&format!("removed {}", count(removed(&caches), "old cache"))),
        Err(error) => session.ui.warn(&describe(&error)),
    }
}

fn removed(caches: &[CacheJson]) -> usize {
    caches.iter().filter(|cache| cache.removed).count()
}

fn row(cache: &CacheJson) -> [String; 4] {
    let state = if cache.old { "old" } else { "" };
    let stored = cache.stored_bytes.map(size).unwrap_or_default();
    [cache.id[..8].to_owned(), age(cache.unused_seconds), stored, state.to_owned()]
}

impl CacheArgs {
    pub fn run(&self, session: &Session) -> Result<Exit> {
        let ui = &session.ui;
        let caches = self.go_through(session)?;
        ui.document(&caches);
        if self.cleanup {
            ui.report(format_args!("removed {}", count(removed(&caches), "old cache")));
        } else if !ui.json {
            if !caches.is_empty() {
                ui.line(table(["Repository", ">Unused for", ">Size", ""], caches.iter().map(row)))?;
            }
            ui.line(count(caches.len(), "cache"))?;
        }
        Ok(Exit::Done)
    }

    fn go_through(&self, session: &Session) -> Result<Vec<CacheJson>> {
        let Some(top) = &session.cache_root else {
            bail!("there is no cache folder; name one with --cache-dir")
        };
        let caches =
            list_caches(top).with_context(|| format!("cannot list {}", Escaped::path(top)))?;
        caches.iter().map(|cache| self.deal_with(cache)).collect()
    }

    fn deal_with(&self, cache: &ListedCache) -> Result<CacheJson> {
        let unused_seconds = cache.unused_for.as_secs();
        let old = unused_seconds >= self.max_age.saturating_mul(86_400);
        let stored_bytes = if self.no_size { None } else { Some(cache.size()) };
        let removed = old && self.cleanup;
        if removed {
            cache
                .remove()
                .with_context(|| format!("cannot remove the cache {}", cache.repository.short()))?;
        }
        Ok(CacheJson {
            id: cache.repository.to_string(),
            unused_seconds,
            stored_bytes,
            old,
            removed,
        })
    }
}
