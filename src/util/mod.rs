//! Small tools that every layer may use. They know nothing of disks.

mod child;
mod log_limit;
mod range_map;
pub mod release;
mod size;

use std::sync::{Mutex, MutexGuard, PoisonError};

pub use child::{shell_status, spawn_tied};
pub use log_limit::LogLimit;
pub use range_map::{RangeMap, overlap};
pub use size::{SIZE_PREFIXES, format_size};

/// Locks `mutex`, also after a panic in another thread, which must not spread.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// How many CPUs this process may use.
pub fn cpu_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}

/// `text` as one word of a shell command that we show. No such word can hold a NUL byte, so text
/// with one is shown escaped.
pub fn quote(text: &str) -> String {
    shlex::try_quote(text).map_or_else(|_| format!("{text:?}"), String::from)
}

/// Compares whole pieces, which is far faster than looking at each byte.
pub fn is_zeros(bytes: &[u8]) -> bool {
    static ZEROS: [u8; 4096] = [0; 4096];
    let mut pieces = bytes.chunks(ZEROS.len());
    pieces.all(|piece| piece == &ZEROS[..piece.len()])
}
