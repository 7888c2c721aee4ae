//! The flags that every command takes.

use std::ffi::OsString;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use seqbak::internal::{Compression, parse_duration, parse_size};

use crate::cli::values::{parse_compression, parse_rate, parse_threads};

#[derive(Args, Clone)]
#[command(next_help_heading = "Global options", next_display_order = 100)]
pub struct GlobalArgs {
    /// A path, s3://bucket/prefix, sftp://user@host:port/path or rclone:remote:path [env: SEQBAK_REPOSITORY]
    #[arg(short, long, global = true, value_name = "LOCATION")]
    pub repo: Option<OsString>,
    /// Read that location from a file [env: SEQBAK_REPOSITORY_FILE]
    #[arg(long, global = true, value_name = "FILE", conflicts_with = "repo")]
    pub repository_file: Option<PathBuf>,
    /// Read the password from a file [env: SEQBAK_PASSWORD_FILE, or SEQBAK_PASSWORD itself]
    #[arg(short, long, global = true, value_name = "FILE")]
    pub password_file: Option<PathBuf>,
    /// Take the password from a shell command's output [env: SEQBAK_PASSWORD_COMMAND]
    #[arg(long, global = true, value_name = "COMMAND", conflicts_with = "password_file")]
    pub password_command: Option<OsString>,
    /// Use a key file in place of a password; init creates it [env: SEQBAK_KEY_FILE]
    #[arg(long, global = true, value_name = "FILE", conflicts_with_all = ["password_file", "password_command"])]
    pub key_file: Option<PathBuf>,
    /// The config file [env: SEQBAK_CONFIG] [default: ~/.config/seqbak/config.toml, then /etc/seqbak/config.toml]
    #[arg(long, global = true, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Take settings from this profile of the config file [env: SEQBAK_PROFILE]
    #[arg(short = 'P', long, global = true, value_name = "NAME")]
    pub profile: Option<String>,
    /// Print the result as one JSON document
    #[arg(long, global = true)]
    pub json: bool,
    /// Print no progress and no summary
    #[arg(short, long, global = true)]
    pub quiet: bool,
    /// Name each file that is saved, restored or deleted; twice or with =2, unmodified ones too
    #[arg(short, long, global = true, value_name = "N", num_args = 0..=1, require_equals = true, default_missing_value = "1", conflicts_with = "quiet")]
    verbose: Vec<u8>,
    /// Where the index is kept [env: SEQBAK_CACHE_DIR] [default: ~/.cache/seqbak]
    #[arg(long, global = true, value_name = "DIR")]
    pub cache_dir: Option<PathBuf>,
    /// Keep nothing in the cache, and build the index for this run alone
    #[arg(long, global = true)]
    pub no_cache: bool,
    /// First remove the caches that have not been used for 30 days
    #[arg(long, global = true)]
    pub cleanup_cache: bool,
    /// For restic's scripts: reading never takes a lock, and writing always does
    #[arg(long, global = true)]
    pub no_lock: bool,
    /// Wait this long for a locked repository, such as 30m
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse_duration)]
    pub retry_lock: Option<Duration>,
    /// Write Prometheus metrics of this run to a file
    #[arg(long, global = true, value_name = "FILE")]
    pub metrics_file: Option<PathBuf>,
    /// How to compress new data: a zstd level from -7 to 22, off, fastest (-1), better (7), max (19) or auto (a tuned 2, and more on a slow link) [default: auto]
    #[arg(long, global = true, value_name = "LEVEL|off", value_parser = parse_compression, allow_negative_numbers = true)]
    pub compression: Option<Compression>,
    /// Keep up to this much of the bases from a remote store in the cache, to save downloads [default: 256M]
    #[arg(long, global = true, value_name = "SIZE", value_parser = parse_size)]
    pub base_cache: Option<u64>,
    /// Worker threads [default: the cores, up to 12]
    #[arg(long, global = true, value_name = "N", value_parser = parse_threads)]
    pub threads: Option<usize>,
    /// Chunking code: auto, avx512, avx2, sse, neon or scalar [env: SEQBAK_KERNEL]
    #[arg(long, global = true, value_name = "NAME")]
    pub kernel: Option<String>,
    /// Upload at most this much a second, such as 2M; a bare number is KiB
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    pub limit_upload: Option<u64>,
    /// Download at most this much a second
    #[arg(long, global = true, value_name = "RATE", value_parser = parse_rate)]
    pub limit_download: Option<u64>,
    /// Trust only the root certificates in this PEM file (repeatable)
    #[arg(long, global = true, value_name = "FILE")]
    pub cacert: Vec<PathBuf>,
    /// Run this in place of ssh to reach the repository; it must speak SFTP on its input and output
    #[arg(long, global = true, value_name = "COMMAND")]
    pub sftp_command: Option<String>,
    /// Give up on a remote request that makes no progress for this long [default: 60s]
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse_duration, alias = "stuck-request-timeout")]
    pub stall_timeout: Option<Duration>,
    /// Keep trying a failing remote request for this long [default: 5m]
    #[arg(long, global = true, value_name = "DURATION", value_parser = parse_duration)]
    pub retry_for: Option<Duration>,
}

impl GlobalArgs {
    /// Whether a flag says where the repository is.
    pub fn names_repository(&self) -> bool {
        self.repo.is_some() || self.repository_file.is_some()
    }

    pub fn verbosity(&self) -> u8 {
        self.verbose.iter().copied().fold(0, u8::saturating_add)
    }
}
