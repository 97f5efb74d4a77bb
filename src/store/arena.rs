//! The arena: every page of every tree, how many trees point to each, and the cap on them all.
//!
//! `allocator` hands the pages out, and `cooling` gives the memory of unused ones to the kernel.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};
use std::sync::atomic::{AtomicBool, AtomicU64};

use super::allocator::{FreePages, bytes_of};
use super::free::GROUP_PAGES;
pub use super::free::{Group as Spare, PageId};
use super::mapping::Mapping;
use super::sync::{AtomicU32, Mutex, lock};
use crate::memory::Span;

pub const PAGE_SIZE: usize = 4096;
/// A node is a page of 32-bit entries, so it resolves this many bits of a page index.
pub const NODE_BITS: u32 = (PAGE_SIZE / 4).ilog2();
/// An entry has 31 bits for a page number. This leaves room for rounding up.
pub const MAX_PAGES: u64 = (1 << 31) - (1 << 20);

/// No page could be had.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Full {
    #[error("the disk has reached --max-memory")]
    Limit,
    #[error("the filesystem that holds the --state file is full")]
    Filesystem,
}

/// Whether an allocation may use the reserve.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Urgency {
    Normal,
    Reserve,
}

pub struct Arena {
    pub(super) pages: Mapping,
    /// For each page, its references beyond the first. Unshared pages never touch this memory.
    sharers: Mapping,
    pub(super) free: Mutex<FreePages>,
    /// The pages that workers have taken and not used, as of their last batches.
    spare: AtomicU64,
    pub(super) limit: u64,
    /// The reason for `limit`.
    pub(super) at_limit: Full,
    pub(super) keeps_memory: bool,
    /// A split chunk is full again, so a cooling can make it a huge page.
    pub(super) has_refilled_chunk: AtomicBool,
}

impl Arena {
    /// Hands out up to `limit` pages of `pages`, from page `first` on.
    pub fn new(pages: Mapping, first: PageId, limit: u64) -> io::Result<Self> {
        debug_assert_eq!(first % GROUP_PAGES, 0);
        pages.commit(bytes_of(0..first))?;
        let mut free = FreePages::default();
        free.untouched = first;
        Ok(Self {
            sharers: Mapping::anonymous(pages.bytes().len() / PAGE_SIZE * 4)?,
            pages,
            free: Mutex::new(free),
            spare: AtomicU64::new(0),
            limit,
            at_limit: Full::Limit,
            keeps_memory: false,
            has_refilled_chunk: AtomicBool::new(false),
        })
    }

    pub fn page_count(&self) -> PageId {
        (self.pages.bytes().len() / PAGE_SIZE) as PageId
    }

    pub fn addresses(&self) -> Range<usize> {
        let bytes = self.pages.bytes();
        bytes.as_ptr().addr()..bytes.as_ptr().addr() + bytes.len()
    }

    pub fn limit(&self) -> u64 {
        self.limit
    }

    /// Lowers the cap to the `pages` that the state file's filesystem can hold.
    pub fn fit_filesystem(&mut self, pages: u64) {
        if pages < self.limit {
            (self.limit, self.at_limit) = (pages, Full::Filesystem);
        }
    }

    /// The pages that are in trees or wait to be freed.
    pub fn used(&self) -> u64 {
        let taken = lock(&self.free).used;
        taken.saturating_sub(self.spare.load(Relaxed))
    }

    /// Notes that a worker, whose spare pages were `counted`, now has `spare`.
    pub fn recount_spare(&self, counted: &mut Spare, spare: Spare) {
        let change = spare.len().wrapping_sub(counted.len());
        self.spare.fetch_add(change, Relaxed);
        *counted = spare;
    }

    #[inline]
    pub fn bytes(&self, page: PageId) -> Span<'_> {
        self.run(page, 1)
    }

    /// The bytes of `count` pages.
    #[inline]
    pub fn run(&self, first: PageId, count: usize) -> Span<'_> {
        self.pages
            .bytes()
            .slice(first as usize * PAGE_SIZE, count * PAGE_SIZE)
    }

    /// The page as 32-bit words.
    #[inline]
    pub fn node(&self, page: PageId) -> &[AtomicU32] {
        &self.pages.words()[(page as usize) << NODE_BITS..][..1 << NODE_BITS]
    }

    /// One of those words.
    #[inline]
    pub fn entry(&self, page: PageId, position: usize) -> &AtomicU32 {
        &self.pages.words()[(page as usize) << NODE_BITS | position]
    }

    /// Fills `page` with the bytes of `source`, or with zeros.
    pub fn fill(&self, page: PageId, source: Option<PageId>) {
        match source {
            Some(source) => self.bytes(page).copy_from(self.bytes(source)),
            None => self.bytes(page).zero(),
        }
    }

    pub fn is_shared(&self, page: PageId) -> bool {
        self.sharers.words()[page as usize].load(Acquire) != 0
    }

    pub fn add_reference(&self, page: PageId) {
        self.sharers.words()[page as usize].fetch_add(1, Relaxed);
    }

    /// Drops one reference. If it was the last, returns true and the caller must free the page.
    pub fn drop_reference(&self, page: PageId) -> bool {
        let sharers = &self.sharers.words()[page as usize];
        sharers
            .fetch_update(AcqRel, Acquire, |count| count.checked_sub(1))
            .is_err()
    }
}
