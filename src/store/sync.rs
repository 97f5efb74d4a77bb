//! The primitives that `tree` and `gate` are built on. The loom tests put loom's in their place.

use std::sync::PoisonError;
pub use std::sync::atomic::{AtomicBool, AtomicU32};
pub use std::sync::{Mutex, MutexGuard};

/// Locks `mutex`, also after a panic in another thread: one failed worker must not cost the data.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
