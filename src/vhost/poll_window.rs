//! Decides how long a worker polls before it sleeps.
//!
//! Polling saves the guest a kick and us a wake-up, but only if the next request comes soon. A long
//! sleep closes the window, so a trickle of requests costs no polling at all. A short sleep shows
//! that polling might have paid, and opens it again. But if requests keep coming just too late, it
//! opens only now and then.
//!
//! A polling worker takes a CPU that a guest could use, so only so many poll at once. The others
//! sleep as soon as their rings are empty.

use std::sync::LazyLock;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use super::{Options, Poll};

/// A sleep of up to this many windows is short. It includes the time that waking takes.
const SHORT_SLEEP: u32 = 4;
/// After so many short sleeps with no request found by polling, the window opens only now and then.
const PATIENCE: u32 = 4;
const RETRY_EVERY: u32 = 16;
/// Reading the clock takes longer than a look at a ring.
const LOOKS_PER_CLOCK: u32 = 32;

/// The workers of this process that hold the right to poll.
static POLLING: AtomicUsize = AtomicUsize::new(0);
static CPUS: LazyLock<usize> = LazyLock::new(crate::util::cpu_count);

pub struct PollWindow {
    polling: &'static AtomicUsize,
    most_polling: usize,
    /// This worker is counted in `polling`, from its first empty look until it sleeps.
    is_polling: bool,
    widest: Duration,
    width: Duration,
    /// The short sleeps in a row since polling last found a request.
    short_sleeps: u32,
    /// The looks that found nothing since the last request, and when they were first timed.
    looks: u32,
    idle_since: Option<Instant>,
}

impl PollWindow {
    /// Half of the CPUs may poll, or all that were set aside with `--pin`.
    pub fn new(options: &Options) -> Self {
        let most_polling = match options.poll {
            Poll::Always => usize::MAX,
            _ => (*CPUS / 2).max(options.pin.len()).max(1),
        };
        Self::among(options.poll, &POLLING, most_polling)
    }

    fn among(poll: Poll, polling: &'static AtomicUsize, most_polling: usize) -> Self {
        let widest = match poll {
            Poll::Never => Duration::ZERO,
            Poll::Window(window) => window,
            Poll::Always => Duration::MAX,
        };
        Self {
            polling,
            most_polling,
            is_polling: false,
            widest,
            width: widest,
            short_sleeps: 0,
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
        if self.widest == Duration::MAX {
            return;
        }
        if idle > self.widest.saturating_mul(SHORT_SLEEP) {
            (self.width, self.short_sleeps) = (Duration::ZERO, 0);
            return;
        }
        self.short_sleeps = self.short_sleeps.wrapping_add(1);
        let opens = self.short_sleeps <= PATIENCE || self.short_sleeps.is_multiple_of(RETRY_EVERY);
        self.width = if opens { self.widest } else { Duration::ZERO };
    }

    #[inline]
    pub fn worked(&mut self) {
        if self.is_polling {
            self.short_sleeps = 0;
        }
        (self.looks, self.idle_since) = (0, None);
    }

    /// Notes a look that found nothing, and says whether it is time to sleep.
    #[inline]
    pub fn has_passed(&mut self) -> bool {
        self.looks = self.looks.wrapping_add(1);
        let may_poll = !self.width.is_zero() && (self.is_polling || self.begin_polling());
        if may_poll && !self.looks.is_multiple_of(LOOKS_PER_CLOCK) {
            return false;
        }
        let now = Instant::now();
        now - *self.idle_since.get_or_insert(now) >= self.width || !may_poll
    }

    fn begin_polling(&mut self) -> bool {
        let one_more = |count| (count < self.most_polling).then_some(count + 1);
        self.is_polling = self
            .polling
            .fetch_update(Relaxed, Relaxed, one_more)
            .is_ok();
        self.is_polling
    }

    /// The worker goes to sleep, and another may poll in its place.
    pub fn sleep(&mut self) {
        if std::mem::take(&mut self.is_polling) {
            self.polling.fetch_sub(1, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_trickle_closes_the_window_and_a_burst_opens_it() {
        let widest = Duration::from_micros(50);
        let mut window = PollWindow::among(Poll::Window(widest), &POLLING, 1);
        window.adapt(Duration::from_millis(1));
        assert!(window.has_passed());
        window.adapt(Duration::from_micros(100));
        assert_eq!(window.width, widest);
    }

    #[test]
    fn requests_that_come_just_too_late_are_seldom_polled_for_until_one_is_found() {
        static POLLING: AtomicUsize = AtomicUsize::new(0);
        let widest = Duration::from_secs(3600);
        let mut window = PollWindow::among(Poll::Window(widest), &POLLING, 1);
        let polls_after_a_sleep = |window: &mut PollWindow| {
            window.sleep();
            window.adapt(2 * widest);
            window.worked();
            !window.has_passed()
        };
        let polled = (1..=48).filter(|_| polls_after_a_sleep(&mut window));
        assert_eq!(Vec::from_iter(polled), [1, 2, 3, 4, 16, 32, 48]);
        window.worked();
        assert!(polls_after_a_sleep(&mut window));
    }

    #[test]
    fn only_so_many_poll_at_once() {
        static POLLING: AtomicUsize = AtomicUsize::new(0);
        let poll = Poll::Window(Duration::from_secs(3600));
        let mut windows = [(); 3].map(|()| PollWindow::among(poll, &POLLING, 2));
        assert_eq!(
            windows.each_mut().map(PollWindow::has_passed),
            [false, false, true]
        );
        windows[0].sleep();
        windows.reverse();
        assert_eq!(
            windows.each_mut().map(PollWindow::has_passed),
            [false, false, true]
        );
    }

    #[test]
    fn always_stays_open() {
        let mut window = PollWindow::among(Poll::Always, &POLLING, 1);
        for _ in 0..=PATIENCE {
            window.adapt(Duration::from_secs(3600));
        }
        assert_eq!(window.width, Duration::MAX);
    }
}
