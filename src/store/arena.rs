//! The arena: every page of every tree, how many trees point to each, and the cap on them all.
//!
//! Workers take pages a group at a time, so most allocations touch no lock. A freed page is first
//! *warm*: it still has its memory and is the next to be used. If it stays unused, its memory goes
//! back to the kernel and it is *cold*. A new page may hold any old bytes.

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{AcqRel, Acquire, Relaxed};

use super::free::{GROUP_PAGES, Group, PageSet};
pub use super::free::{Group as Spare, PageId};
use super::mapping::Mapping;
use super::sync::{AtomicU32, Mutex, lock};
use crate::memory::Span;

pub const PAGE_SIZE: usize = 4096;
/// A node is a page of 32-bit entries, so it resolves this many bits of a page index.
pub const NODE_BITS: u32 = (PAGE_SIZE / 4).ilog2();
/// An entry has 31 bits for a page number. This leaves room for rounding up.
pub const MAX_PAGES: u64 = (1 << 31) - (1 << 20);
/// Pages kept from writes, so that a discard can still copy the shared nodes above what it drops.
const RESERVE_PAGES: u64 = 32;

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

#[derive(Default)]
struct FreePages {
    warm: PageSet,
    cold: PageSet,
    /// No page from here on has been used yet.
    untouched: PageId,
    /// Pages in trees, waiting to be freed, or spare in a worker's hands.
    used: u64,
}

pub struct Arena {
    pages: Mapping,
    /// For each page, its references beyond the first. Unshared pages never touch this memory.
    sharers: Mapping,
    free: Mutex<FreePages>,
    limit: u64,
    keeps_memory: bool,
}

impl Arena {
    /// Hands out up to `limit` pages of `pages`, from page `first` on.
    pub fn new(pages: Mapping, first: PageId, limit: u64) -> io::Result<Self> {
        debug_assert_eq!(first % GROUP_PAGES, 0);
        pages.commit(bytes_of(0..first))?;
        let free = FreePages {
            untouched: first,
            ..FreePages::default()
        };
        Ok(Self {
            sharers: Mapping::anonymous(pages.bytes().len() / PAGE_SIZE * 4)?,
            pages,
            free: Mutex::new(free),
            limit,
            keeps_memory: false,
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

    pub fn used(&self) -> u64 {
        lock(&self.free).used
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

    pub fn allocate(&self, spare: &mut Spare, urgency: Urgency) -> Result<PageId, Full> {
        Ok(self.allocate_run(spare, 1, urgency)?.start)
    }

    /// Takes from 1 to `limit` adjacent pages from `spare`, which is refilled when it is empty.
    #[inline]
    pub fn allocate_run(
        &self,
        spare: &mut Spare,
        limit: usize,
        urgency: Urgency,
    ) -> Result<Range<PageId>, Full> {
        if spare.members == 0 {
            *spare = self.take_group(urgency)?;
        }
        spare.pop_run(limit).ok_or(Full::Limit)
    }

    fn take_group(&self, urgency: Urgency) -> Result<Group, Full> {
        let mut free = lock(&self.free);
        let room = self.limit.saturating_sub(free.used);
        let wanted = match urgency {
            Urgency::Normal => room.saturating_sub(RESERVE_PAGES.min(self.limit / 16)),
            Urgency::Reserve => room.min(1),
        };
        let mut group;
        if let Some(warm) = free.warm.pop_group() {
            group = warm;
            free.warm.insert_group(group.split_off(wanted));
        } else {
            group = self.take_cold(&mut free).ok_or(Full::Limit)?;
            free.cold.insert_group(group.split_off(wanted));
            let commit = |run| self.pages.commit(bytes_of(run));
            if group.runs().try_for_each(commit).is_err() {
                free.cold.insert_group(group);
                return Err(Full::Filesystem);
            }
        }
        free.used += group.len();
        Ok(group)
    }

    fn take_cold(&self, free: &mut FreePages) -> Option<Group> {
        free.cold.pop_group().or_else(|| {
            let (first, members) = (free.untouched, u64::MAX);
            (first + GROUP_PAGES <= self.page_count()).then(|| {
                free.untouched += GROUP_PAGES;
                Group { first, members }
            })
        })
    }

    /// Takes back pages that nothing points to and no worker can still be looking at.
    pub fn free(&self, pages: &PageSet) {
        let mut free = lock(&self.free);
        free.warm.extend(pages);
        free.used -= pages.len();
    }

    /// Gives the memory of the warm pages to the kernel. Meanwhile they cannot be allocated.
    pub fn cool(&self) {
        if self.keeps_memory {
            return;
        }
        let cooling = std::mem::take(&mut lock(&self.free).warm);
        let granule = (self.pages.granule() / PAGE_SIZE).max(1) as PageId;
        if granule == 1 {
            for run in cooling.runs() {
                self.release(run);
            }
            return lock(&self.free).cold.extend(&cooling);
        }
        // A larger page can go only when all of it is free, and must stay so until it has gone.
        let mut free = lock(&self.free);
        free.cold.extend(&cooling);
        let mut granules: Vec<PageId> = cooling
            .runs()
            .flat_map(|run| run.start / granule..run.end.div_ceil(granule))
            .collect();
        granules.dedup();
        for first in granules.into_iter().map(|index| index * granule) {
            if free.cold.covers(first..free.untouched.min(first + granule)) {
                self.release(first..first + granule);
            }
        }
    }

    fn release(&self, pages: Range<PageId>) {
        if let Err(error) = self.pages.release(bytes_of(pages)) {
            tracing::debug!("freed memory stays with this process: {error}");
        }
    }

    /// Takes the memory for `pages` pages, or for as many as the cap allows, and keeps it.
    pub fn preallocate(&mut self, pages: u64) -> io::Result<()> {
        self.keeps_memory = true;
        let mut free = lock(&self.free);
        while free.used + free.warm.len() < pages.min(self.limit) {
            let Some(group) = self.take_cold(&mut free) else {
                break;
            };
            for run in group.runs() {
                self.pages.populate(bytes_of(run))?;
            }
            free.warm.insert_group(group);
        }
        Ok(())
    }

    /// Takes over from an earlier process, whose trees hold the pages that `in_use` names.
    pub fn resume(&mut self, end: PageId, in_use: impl Fn(PageId) -> bool) {
        let mut free = lock(&self.free);
        let end = end.next_multiple_of(GROUP_PAGES).max(free.untouched);
        for page in free.untouched..end {
            if in_use(page) {
                free.used += 1;
            } else {
                free.warm.insert(page);
            }
        }
        free.untouched = end;
        drop(free);
        let tail = (end as usize * PAGE_SIZE).next_multiple_of(self.pages.granule());
        self.release((tail / PAGE_SIZE) as PageId..self.page_count());
        self.cool();
    }
}

fn bytes_of(pages: Range<PageId>) -> Range<usize> {
    pages.start as usize * PAGE_SIZE..pages.end as usize * PAGE_SIZE
}
