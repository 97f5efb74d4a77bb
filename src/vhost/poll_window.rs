//! Decides how long a worker polls before it sleeps.
//!
//! Polling saves the guest a kick and us a wake-up, but only if the next request comes soon. A long
//! sleep closes the window, so a trickle of requests costs no polling at all. A short sleep shows
//! that polling would have paid, and opens it again.

use std::time::{Duration, Instant};

use super::Poll;

/// A sleep of up to this many windows is short. It includes the time that waking takes.
const SHORT_SLEEP: u32 = 4;
/// Reading the clock takes longer than a look at a ring.
const LOOKS_PER_CLOCK: u32 = 32;

pub struct PollWindow {
    widest: Duration,
    width: Duration,
    /// The looks that found nothing since the last request, and when they were first timed.
    looks: u32,
    idle_since: Option<Instant>,
}

impl PollWindow {
    pub fn new(poll: Poll) -> Self {
        let widest = match poll {
            Poll::Never => Duration::ZERO,
            Poll::Window(window) => window,
            Poll::Always => Duration::MAX,
        };
        Self {
            widest,
            width: widest,
            looks: 0,
            idle_since: None,
        }
    }

    /// The worker has been woken.
    pub fn wake(&mut self) {
        self.adapt(
            self.idle_since
                .map_or(Duration::ZERO, |since| since.elapsed()),
        );
        self.worked();
    }

    fn adapt(&mut self, idle: Duration) {
        let short = idle <= self.widest.saturating_mul(SHORT_SLEEP);
        self.width = if short { self.widest } else { Duration::ZERO };
    }

    #[inline]
    pub fn worked(&mut self) {
        (self.looks, self.idle_since) = (0, None);
    }

    /// Notes a look that found nothing, and says whether it is time to sleep.
    #[inline]
    pub fn has_passed(&mut self) -> bool {
        self.looks = self.looks.wrapping_add(1);
        if !self.looks.is_multiple_of(LOOKS_PER_CLOCK) && !self.width.is_zero() {
            return false;
        }
        let now = Instant::now();
        now - *self.idle_since.get_or_insert(now) >= self.width
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_closes_the_window_and_a_burst_opens_it() {
        let widest = Duration::from_micros(50);
        let mut window = PollWindow::new(Poll::Window(widest));
        window.adapt(Duration::from_millis(1));
        assert!(window.has_passed());
        window.adapt(Duration::from_micros(100));
        assert_eq!(window.width, widest);
    }

    #[test]
    fn always_stays_open() {
        let mut window = PollWindow::new(Poll::Always);
        window.adapt(Duration::from_secs(3600));
        assert_eq!(window.width, Duration::MAX);
    }
}
