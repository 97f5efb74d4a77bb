//! Copies the much-read parts of a file from a mapping, which saves a system call for each read.
//!
//! Everything else is better read by a call: that takes no page tables, and can tell that it would
//! wait for the host's disk. So a part is mapped only after many small reads found it in the cache.

use std::fs::File;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicUsize};

use crate::memory::{MappedFile, Span};

/// What one page of page tables covers.
const PART_SIZE: u64 = 2 << 20;
/// A part is hot after this many reads.
const HOT: u8 = 16;
/// This bounds a file's page tables at 16 MiB.
const MAX_HOT_PARTS: usize = 4096;
const MAX_FILE_LEN: u64 = 1 << 40;

/// For a longer read, the call costs little beside the copy.
pub(super) const MAX_READ: usize = 32 << 10;

pub(super) struct HotParts {
    mapping: MappedFile,
    /// For each part, up to `HOT`.
    reads: Vec<AtomicU8>,
    hot_parts: AtomicUsize,
}

impl HotParts {
    pub fn new(file: &File, len: u64) -> Option<Self> {
        if len > MAX_FILE_LEN {
            return None;
        }
        let parts = 0..len.div_ceil(PART_SIZE);
        Some(Self {
            mapping: MappedFile::new(file, len as usize)?,
            reads: parts.map(|_| AtomicU8::new(0)).collect(),
            hot_parts: AtomicUsize::new(0),
        })
    }

    /// Notes a read at `offset` that did not wait.
    pub fn count_read(&self, offset: u64) {
        if self.hot_parts.load(Relaxed) < MAX_HOT_PARTS {
            let one_more = |reads| (reads < HOT).then(|| reads + 1);
            if self.reads_at(offset).try_update(Relaxed, Relaxed, one_more) == Ok(HOT - 1) {
                self.hot_parts.fetch_add(1, Relaxed);
            }
        }
    }

    /// Fills the `targets` from `offset` on, if that part is hot.
    pub fn try_copy<'a>(&self, offset: u64, targets: impl Iterator<Item = Span<'a>>) -> bool {
        if self.reads_at(offset).load(Relaxed) < HOT {
            return false;
        }
        let mut offset = offset as usize;
        for target in targets {
            self.mapping.copy_to(offset, target);
            offset += target.len();
        }
        true
    }

    pub fn is_broken(&self) -> bool {
        self.mapping.is_broken()
    }

    fn reads_at(&self, offset: u64) -> &AtomicU8 {
        &self.reads[(offset / PART_SIZE) as usize]
    }
}
