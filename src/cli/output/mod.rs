//! All that the command prints: text, JSON and the progress bar.

mod activity;
pub mod bars;
pub mod checkpoints;
pub mod format;
pub mod json;
mod progress;
mod ui;

pub use ui::{Listing, OutputPurpose, Ui, harmless, output_error};
