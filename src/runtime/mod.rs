//! What every operation runs with: its settings, a reporter, a way to be stopped, and threads.

mod cancel;
mod context;
mod huge_pages;
pub mod parallel;
mod reporter;
mod workers;

pub use cancel::{Cancel, Cancelled};
pub use context::Context;
pub use huge_pages::vec_on_huge_pages;
pub use reporter::{ItemAction, Phase, Reporter, Silent};
pub use workers::{Pending, Workers};
