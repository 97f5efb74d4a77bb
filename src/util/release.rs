//! Waiting for a lock or a socket that this process has just let go of.
//!
//! A child that another thread is starting holds a copy of every descriptor until its `exec`. So in
//! a program with several threads, such as a test suite, what was closed can look taken for a moment.

use std::fs::{File, TryLockError};
use std::time::{Duration, Instant};

const PATIENCE: Duration = Duration::from_millis(400);

/// Calls `attempt` until it returns `true` or the moment has passed. Returns its last result.
pub fn retry_briefly<E>(mut attempt: impl FnMut() -> Result<bool, E>) -> Result<bool, E> {
    let deadline = Instant::now() + PATIENCE;
    loop {
        // The clock is read first, so that a thread that was held up still gets one late attempt.
        let is_last = Instant::now() >= deadline;
        let succeeded = attempt()?;
        if succeeded || is_last {
            return Ok(succeeded);
        }
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// Like [`File::try_lock`], but it waits out that moment.
pub fn try_lock(file: &File) -> Result<(), TryLockError> {
    let locked = retry_briefly(|| match file.try_lock() {
        Err(TryLockError::WouldBlock) => Ok(false),
        other => other.map(|()| true),
    })?;
    locked.then_some(()).ok_or(TryLockError::WouldBlock)
}
