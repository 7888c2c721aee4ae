//! A message that keeps the error behind it.

use std::error::Error;
use std::fmt;
use std::sync::Arc;

/// What went wrong, in the user's terms, and the error that showed it, if there was one.
#[derive(Clone, Debug)]
pub struct Problem {
    message: String,
    source: Option<Arc<dyn Error + Send + Sync>>,
}

impl Problem {
    pub fn new(message: impl Into<String>) -> Self {
        Self { message: message.into(), source: None }
    }

    /// A problem with an underlying error. The message is shown alone, so it should quote that error.
    pub fn caused_by(
        message: impl Into<String>,
        source: impl Error + Send + Sync + 'static,
    ) -> Self {
        Self { message: message.into(), source: Some(Arc::new(source)) }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl Error for Problem {
    fn source(&self) -> Option<&(dyn Error + 'static)> {
        Some(self.source.as_deref()?)
    }
}
