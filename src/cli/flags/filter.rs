//! The flags that narrow the choice of snapshots.

use std::path::PathBuf;

use clap::Args;
use seqbak::internal::{Filter, TagSet, absolute};

#[derive(Args, Default)]
#[command(next_help_heading = "Choosing snapshots")]
pub struct FilterArgs {
    /// Only snapshots of this host (repeatable)
    #[arg(short = 'H', long)]
    host: Vec<String>,
    /// Only snapshots with all these tags; repeat for alternatives
    #[arg(long, value_name = "TAG[,TAG]")]
    tag: Vec<String>,
    /// Only snapshots that have this source (repeatable)
    #[arg(long)]
    path: Vec<PathBuf>,
}

impl FilterArgs {
    pub fn filter(&self) -> Filter {
        filter_of(&self.host, &self.tag, &self.path)
    }
}

/// The filter for the values of `--host`, `--tag` and `--path`.
pub fn filter_of(hosts: &[String], tags: &[String], paths: &[PathBuf]) -> Filter {
    Filter {
        hosts: hosts.iter().map(|host| host.as_str().into()).collect(),
        tags: tags.iter().map(|tags| TagSet::parse(tags)).collect(),
        paths: paths.iter().map(|path| absolute(path)).collect(),
        series: None,
    }
}
