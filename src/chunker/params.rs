//! The parameters of the cut rule, and their presets.

use std::fmt;

use super::WINDOW;

/// Which runs end a chunk.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub enum Mode {
    /// Runs of rising bytes.
    #[default]
    Increasing,
    /// Runs of falling bytes.
    Decreasing,
}

/// Start from [`Params::default`] (the 16K preset) or [`Params::preset`], and change fields.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Params {
    /// No chunk but the last is shorter.
    pub min_size: u32,
    /// No chunk is longer.
    pub max_size: u32,
    /// The steps in a run that ends a chunk: 5 steps span 6 bytes.
    pub seq_length: u32,
    /// How many steps in the opposite direction cause a jump.
    pub skip_trigger: u32,
    /// The length of a jump; 0 scans every byte.
    pub skip_size: u32,
    /// Which runs end a chunk.
    pub mode: Mode,
    /// Where there is no run, cut by content all the same, not at `max_size`.
    pub fallback: bool,
}

/// Parameters that the cut rule cannot work with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ParamsError(String);

impl fmt::Display for ParamsError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "impossible chunker parameters: {}", self.0)
    }
}

impl std::error::Error for ParamsError {}

/// Nominal size, min, max, SeqLength, SkipTrigger, SkipSize. Released rows never change.
const PRESETS: [[u32; 6]; 6] = [
    [4 << 10, 1024, 8192, 5, 55, 256],
    [8 << 10, 4096, 16384, 5, 50, 256],
    [16 << 10, 8192, 32768, 5, 50, 512],
    // Found with `seqbak tune`.
    [64 << 10, 32 << 10, 128 << 10, 7, 50, 0],
    [256 << 10, 128 << 10, 512 << 10, 7, 400, 2048],
    [1 << 20, 512 << 10, 2 << 20, 8, 400, 256],
];

impl Params {
    pub(crate) const LARGEST_CHUNK: u32 = 16 << 20;
    const LONGEST_SEQUENCE: u32 = 64;

    /// The preset with this nominal chunk size in bytes, if there is one.
    pub fn preset(size: u32) -> Option<Self> {
        PRESETS.into_iter().find(|row| row[0] == size).map(Self::from_row)
    }

    /// The nominal sizes of the presets, smallest first.
    pub fn preset_sizes() -> impl Iterator<Item = u32> {
        PRESETS.into_iter().map(|row| row[0])
    }

    fn from_row([_, min_size, max_size, seq_length, skip_trigger, skip_size]: [u32; 6]) -> Self {
        let mode = Mode::Increasing;
        let fallback = true;
        Self { min_size, max_size, seq_length, skip_trigger, skip_size, mode, fallback }
    }

    pub(crate) fn validate(&self) -> Result<(), ParamsError> {
        let Self { min_size: min, max_size: max, seq_length, .. } = *self;
        let largest = Self::LARGEST_CHUNK;
        let longest = Self::LONGEST_SEQUENCE;
        let problem = if !(1..=longest).contains(&seq_length) {
            format!("the sequence length is {seq_length}, but must be from 1 to {longest}")
        } else if min < WINDOW as u32 || min <= seq_length {
            format!(
                "the minimum size is {min}, but must be at least {WINDOW} and above the sequence \
                 length ({seq_length})"
            )
        } else if min > max {
            format!("the minimum size ({min}) is above the maximum size ({max})")
        } else if max > largest {
            format!("the maximum size is {max}, but must be at most {largest} (16 MiB)")
        } else if self.skip_trigger == 0 {
            "the skip trigger must be at least 1; a skip size of 0 turns skipping off".to_owned()
        } else if self.skip_size > largest {
            format!("the skip size is {}, but must be at most {largest} (16 MiB)", self.skip_size)
        } else {
            return Ok(());
        };
        Err(ParamsError(problem))
    }
}

impl Default for Params {
    fn default() -> Self {
        Self::from_row(PRESETS[2])
    }
}
