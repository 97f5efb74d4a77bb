//! Keeps a guest from flooding the log.

use std::fmt::Display;
use std::time::{Duration, Instant};

/// Lets one line through in each interval, and counts the rest.
pub struct LogLimit {
    interval: Duration,
    last: Option<Instant>,
    dropped: u64,
}

impl LogLimit {
    pub fn per_seconds(seconds: u64) -> Self {
        Self {
            interval: Duration::from_secs(seconds),
            last: None,
            dropped: 0,
        }
    }

    #[cold]
    pub fn warn(&mut self, message: impl Display) {
        if self.last.is_some_and(|last| last.elapsed() < self.interval) {
            self.dropped += 1;
            return;
        }
        self.last = Some(Instant::now());
        match std::mem::take(&mut self.dropped) {
            0 => tracing::warn!("{message}"),
            dropped => tracing::warn!("{message} ({dropped} earlier lines were left out)"),
        }
    }
}
