//! Lets a rare operation run while every worker is between two batches.
//!
//! Each worker has a seat: a mutex on a cache line of its own, held for one batch. Nobody else
//! wants it, so it costs next to nothing. [`Gate::pause`] takes all the seats. It closes the gate
//! first, or a busy worker would win its seat back every time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::sync::{AtomicBool, Mutex, MutexGuard, lock};

#[repr(align(128))]
pub struct Seat<T>(Mutex<T>);

/// Each seat holds a `T` that its worker uses in a batch and others see in a pause.
pub struct Gate<T> {
    /// Only a hint: the seats do the excluding.
    closed: AtomicBool,
    seats: Mutex<Vec<Arc<Seat<T>>>>,
}

impl<T: Default> Gate<T> {
    pub fn new() -> Self {
        Self {
            closed: AtomicBool::new(false),
            seats: Mutex::new(Vec::new()),
        }
    }

    /// Returns a seat of the caller's own. One that was dropped is used again.
    pub fn join(&self) -> Arc<Seat<T>> {
        let mut seats = lock(&self.seats);
        if let Some(vacant) = seats.iter().find(|seat| Arc::strong_count(seat) == 1) {
            return vacant.clone();
        }
        let seat = Arc::new(Seat(Mutex::new(T::default())));
        seats.push(seat.clone());
        seat
    }

    /// Begins a batch.
    #[inline]
    pub fn enter<'a>(&self, seat: &'a Seat<T>) -> MutexGuard<'a, T> {
        if self.closed.load(Relaxed) {
            drop(lock(&self.seats));
        }
        lock(&seat.0)
    }

    /// Runs `action` with no batch under way. The calling thread must not be in one.
    pub fn pause<R>(&self, action: impl FnOnce(&mut [MutexGuard<T>]) -> R) -> R {
        let seats = lock(&self.seats);
        self.closed.store(true, Relaxed);
        let mut taken: Vec<MutexGuard<T>> = seats.iter().map(|seat| lock(&seat.0)).collect();
        let result = action(&mut taken);
        self.closed.store(false, Relaxed);
        result
    }
}
