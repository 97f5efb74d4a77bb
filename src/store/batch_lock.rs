//! Lets a rare operation run while every worker is between two batches.
//!
//! Each worker has a [`BatchLock`]: a mutex on a cache line of its own, held for one batch. Nobody
//! else wants it, so it costs next to nothing. [`BatchLocks::pause`] takes them all. It announces
//! that first, or a busy worker would win its lock back every time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sync::{AtomicBool, Mutex, MutexGuard, lock};

/// One worker's lock. It holds a `T` that the worker uses in a batch and others see in a pause.
#[repr(align(128))]
pub struct BatchLock<T>(Mutex<T>);

/// The locks of all the workers on one volume.
pub struct BatchLocks<T> {
    /// Only a hint: the locks do the excluding.
    pausing: AtomicBool,
    all: Mutex<Vec<Arc<BatchLock<T>>>>,
}

impl<T: Default> BatchLocks<T> {
    pub fn new() -> Self {
        Self {
            pausing: AtomicBool::new(false),
            all: Mutex::new(Vec::new()),
        }
    }

    /// Returns a lock of the caller's own. One that was dropped is used again.
    pub fn join(&self) -> Arc<BatchLock<T>> {
        let mut all = lock(&self.all);
        if let Some(unused) = all.iter().find(|each| Arc::strong_count(each) == 1) {
            return unused.clone();
        }
        let new = Arc::new(BatchLock(Mutex::new(T::default())));
        all.push(new.clone());
        new
    }

    /// Begins a batch.
    #[inline]
    pub fn enter<'a>(&self, own: &'a BatchLock<T>) -> MutexGuard<'a, T> {
        if self.pausing.load(Relaxed) {
            drop(lock(&self.all));
        }
        lock(&own.0)
    }

    /// Runs `action` with no batch under way. The calling thread must not be in one.
    pub fn pause<R>(&self, action: impl FnOnce(&mut [MutexGuard<T>]) -> R) -> R {
        let all = lock(&self.all);
        self.pausing.store(true, Relaxed);
        let mut taken: Vec<MutexGuard<T>> = all.iter().map(|each| lock(&each.0)).collect();
        let result = action(&mut taken);
        self.pausing.store(false, Relaxed);
        result
    }
}
