//! What every operation runs with: its settings, a reporter, a way to be stopped, and threads.

mod cancel;
mod context;
pub mod parallel;
mod reporter;

pub use cancel::{Cancel, Cancelled};
pub use context::Context;
pub use reporter::{ItemAction, Phase, Reporter, Silent};
