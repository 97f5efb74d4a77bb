//! Ends a test's work when its time is up, and tells that from other ways to be cancelled.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use super::CrashTest;
use super::report::Stop;
use crate::error::{Error, ErrorKind, Result};

const GLANCE: Duration = Duration::from_millis(20);

impl CrashTest {
    /// The same test, whose budget runs from now on unless it does so already.
    pub(crate) fn with_clock_running(&self) -> Self {
        let from_now = self
            .budget
            .and_then(|budget| Instant::now().checked_add(budget));
        let mut test = self.clone();
        test.deadline = self.deadline.or(from_now);
        test
    }

    /// When one of so many equal shares of the time that is left has passed.
    pub(super) fn share_of_time(&self, shares: u32) -> Option<Instant> {
        let now = Instant::now();
        Some(now + self.deadline?.saturating_duration_since(now) / shares)
    }

    /// Does `work` with the same test, whose guests are also cancelled while `is_late` says so.
    pub(super) fn cancelled_when<T>(
        &self,
        is_late: impl Fn() -> bool + Send,
        work: impl FnOnce(&Self) -> Result<T>,
    ) -> Result<T> {
        if self.deadline.is_none() {
            return work(self);
        }
        let (mut test, flag) = (self.clone(), Arc::new(AtomicBool::new(false)));
        test.vm.cancel = Arc::clone(&flag);
        let (is_working, end) = mpsc::channel::<()>();
        thread::scope(|scope| {
            scope.spawn(move || {
                while end.recv_timeout(GLANCE) == Err(RecvTimeoutError::Timeout) {
                    let is_cancelled = self.vm.cancel.load(Ordering::Relaxed);
                    flag.fetch_or(is_cancelled || is_late(), Ordering::Relaxed);
                }
            });
            let _is_working = is_working;
            work(&test)
        })
    }

    /// Does `work` within the budget. An error that the budget has caused says so.
    pub(super) fn within_budget<T>(&self, work: impl FnOnce(&Self) -> Result<T>) -> Result<T> {
        let test = self.with_clock_running();
        let result = test.cancelled_when(|| test.is_out_of_time(), work);
        result.map_err(|error| match test.reason_to_stop(&error) {
            Some(Stop::Budget) => test.nothing_was_checked(),
            _ => error,
        })
    }

    fn is_out_of_time(&self) -> bool {
        self.deadline
            .is_some_and(|deadline| Instant::now() >= deadline)
    }

    /// `None` if the error calls for no report of what has been found so far.
    pub(super) fn reason_to_stop(&self, error: &Error) -> Option<Stop> {
        match error.kind() {
            ErrorKind::Cancelled if self.is_out_of_time() => Some(Stop::Budget),
            ErrorKind::Cancelled if self.reports_when_cancelled => Some(Stop::Interrupt),
            _ => None,
        }
    }

    /// The limit that a search has come to after so many states, if any.
    pub(super) fn limit_reached(&self, states: usize) -> Option<Stop> {
        match states >= self.selection.share_of_states() {
            true => Some(Stop::States),
            false => self.is_out_of_time().then_some(Stop::Budget),
        }
    }

    pub(super) fn nothing_was_checked(&self) -> Error {
        match self.budget.filter(|_| self.is_out_of_time()) {
            Some(budget) => Error::invalid_input(format!(
                "--budget: {budget:?} ran out before any state was checked; give more time, or a \
                 smaller workload"
            )),
            None => Error::new(
                ErrorKind::Cancelled,
                "interrupted before any state was checked",
            ),
        }
    }
}
