//! How much a job may change from one complete snapshot to the next.

use clap::Args;
use seqbak::internal::{Amount, LastComplete};

use crate::cli::output::format::size;

fn parse_share(text: &str) -> Result<Amount, String> {
    match Amount::parse(text) {
        Ok(share @ Amount::Percent(_)) => Ok(share),
        _ => Err("expected a percentage from 0% to 100%".to_owned()),
    }
}

#[derive(Args)]
pub struct ChangeLimits {
    /// Exit with 1 if a job's last snapshot has lost more than this of its files or its size, such as 50%
    #[arg(long, value_name = "PERCENT", value_parser = parse_share)]
    max_shrink: Option<Amount>,
    /// Exit with 1 if it has added more than this size, or more than this percentage of its content is new
    #[arg(long, value_name = "AMOUNT", value_parser = Amount::parse)]
    max_added: Option<Amount>,
}

impl ChangeLimits {
    /// How the snapshot has shrunk, if that is too much.
    pub fn excess_shrinking(&self, last: &LastComplete) -> Option<String> {
        let (limit, growth) = self.max_shrink.zip(last.growth)?;
        let totals = last.snapshot.totals;
        let is_beyond = |before: u64, now: u64| before.saturating_sub(now) > limit.of(before);
        if is_beyond(growth.files_before, totals.files) {
            return Some(format!(
                "it has shrunk from {} files to {}",
                growth.files_before, totals.files
            ));
        }
        is_beyond(growth.bytes_before, totals.bytes).then(|| {
            format!("it has shrunk from {} to {}", size(growth.bytes_before), size(totals.bytes))
        })
    }

    /// What the snapshot has added, if that is too much.
    pub fn excess_addition(&self, last: &LastComplete) -> Option<String> {
        let (limit, growth) = self.max_added.zip(last.growth)?;
        let total = growth.content_bytes;
        match limit {
            Amount::Bytes(most) => (growth.added_stored_bytes > most)
                .then(|| format!("it has added {}", size(growth.added_stored_bytes))),
            Amount::Percent(_) => (growth.new_bytes > limit.of(total))
                .then(|| format!("{} of its {} are new", size(growth.new_bytes), size(total))),
        }
    }
}
