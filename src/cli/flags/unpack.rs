//! The flag that names the compressed files to unpack.

use anyhow::Result;
use clap::Args;
use seqbak::internal::{Pattern, UnpackPatterns};

use crate::cli::config::Profile;

#[derive(Args, Default)]
pub struct UnpackArgs {
    /// Store matching gzip, zip and pg_dump files as their plain content, which deduplicates but is slow; needs format 3 (repeatable)
    #[arg(long, value_name = "PATTERN")]
    unpack: Vec<String>,
}

impl UnpackArgs {
    /// The profile's patterns and then the flags', since the last one that matches decides.
    pub fn patterns(&self, profile: &Profile) -> Result<UnpackPatterns> {
        let texts = profile.unpack.iter().chain(&self.unpack);
        let patterns: Vec<_> = texts.map(|text| Pattern::new(text.as_str(), false)).collect();
        Ok(UnpackPatterns::new(&patterns)?)
    }
}
