//! The base: an image that lies below every disk of a store, and shows wherever a tree is absent.

use std::any::Any;
use std::ops::Range;

use crate::memory::Span;

/// Bytes to be read from a [`Base`].
pub struct BaseRead<'a> {
    pub offset: u64,
    pub target: Span<'a>,
    /// Set by the base if it could not fill `target`.
    pub failed: bool,
}

impl<'a> BaseRead<'a> {
    pub fn new(offset: u64, target: Span<'a>) -> Self {
        Self {
            offset,
            target,
            failed: false,
        }
    }
}

/// Contents that never change, although reading them may take long and may fail.
///
/// No caller holds an [`Access`](super::Access), so a slow read delays no snapshot and no other disk.
pub trait Base: Any + Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    /// Fills every target, with zeros past the end, or sets `failed` and logs the cause.
    fn read(&self, reads: &mut [BaseRead]);

    /// Tries a read that has failed once more, to tell a user why. The log names only the first cause.
    fn cause_of_failure(&self, _read: &BaseRead) -> Option<String> {
        None
    }

    /// The next bytes from `offset` on that may be other than zero.
    fn next_data(&self, offset: u64) -> Option<Range<u64>>;
}
