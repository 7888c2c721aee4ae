//! Tells a monitoring service of a run, as healthchecks.io expects. It is here for the HTTP client.

use std::time::Duration;

use reqwest::Url;

use super::failure::innermost_cause;
use super::runtime::{Roots, Runtime, client_for};

const TIME_LIMIT: Duration = Duration::from_secs(10);
const TRIES: u32 = 3;
const PAUSE: Duration = Duration::from_millis(500);

/// The address of a check. Whoever knows it can silence the alarm, so no message shows it.
#[derive(Clone)]
pub struct PingUrl(Url);

impl PingUrl {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let url = Url::parse(text).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        url.map(Self).ok_or("expected a URL that starts with https:// or http://")
    }

    /// Requests the URL with `event` added to its path. The error is its cause.
    pub fn send(&self, event: &str) -> Result<(), String> {
        let mut url = self.0.clone();
        url.set_path(&format!("{}/{event}", self.0.path().trim_end_matches('/')));
        let runtime = Runtime::start().map_err(|error| error.to_string())?;
        let client = client_for(&url, Roots::SystemAnd(Vec::new()))
            .timeout(TIME_LIMIT)
            .build()
            .map_err(root_cause)?;
        let mut tries = 1;
        loop {
            let cause = match runtime.block_on(async { client.get(url.clone()).send().await }) {
                Ok(answer) if answer.status().is_success() => return Ok(()),
                Ok(answer) => format!("the server answered {}", answer.status()),
                Err(error) => root_cause(error),
            };
            if tries == TRIES {
                return Err(cause);
            }
            tries += 1;
            std::thread::sleep(PAUSE);
        }
    }
}

fn root_cause(error: reqwest::Error) -> String {
    innermost_cause(&error.without_url())
}
