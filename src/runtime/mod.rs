//! What every operation runs with: its settings, a reporter, a way to be stopped, and threads.

mod cancel;
mod context;
pub mod memory;
pub mod parallel;
mod pending;
mod reporter;
mod workers;

pub use cancel::Cancel;
pub use context::Context;
pub use pending::{Pending, Promise, promise};
pub use reporter::{ItemAction, Phase, Reporter, Silent};
pub use workers::{OwnedWorkers, Workers};
