//! The primitives that `tree` and `batch_lock` are built on. The loom tests put loom's in their
//! place.

pub use std::sync::atomic::{AtomicBool, AtomicU32};
pub use std::sync::{Mutex, MutexGuard};

pub use crate::util::lock;
