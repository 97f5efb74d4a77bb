//! Hands out the arena's pages up to the cap, and takes them back.
//!
//! Workers take pages a group at a time, so most allocations touch no lock. A freed page is first
//! *warm*: it still has its memory and is the next to be used. If it stays unused, `cooling` gives
//! its memory back to the kernel and it is *cold*. A new page may hold any old bytes.

use std::collections::BTreeSet;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use super::arena::{Arena, Full, PAGE_SIZE, Spare, Urgency};
use super::free::{Group, PageId, PageSet};
use super::mapping::HUGE_PAGE;
use crate::util::lock;

/// A chunk is as many pages as make one huge page.
pub const CHUNK_PAGES: PageId = (HUGE_PAGE / PAGE_SIZE) as PageId;
/// Pages kept from writes, so that a discard can still copy the shared nodes above what it drops.
const RESERVE_PAGES: u64 = 32;

#[derive(Default)]
pub struct FreePages {
    /// The warm pages that were freed since the last cooling, and those from before it.
    pub recent: PageSet,
    pub idle: PageSet,
    pub cold: PageSet,
    /// No page from here on has been used yet.
    pub untouched: PageId,
    /// The chunk that cold pages were last taken from. Its huge page is used up before any other.
    open_chunk: u32,
    /// The chunks that have given back a part of their memory.
    pub split_chunks: BTreeSet<u32>,
    /// Pages in trees, waiting to be freed, or spare in a worker's hands.
    pub used: u64,
}

impl Arena {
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
        spare.pop_run(limit).ok_or(self.at_limit)
    }

    fn take_group(&self, urgency: Urgency) -> Result<Group, Full> {
        let free = &mut *lock(&self.free);
        let room = self.limit.saturating_sub(free.used);
        let wanted = match urgency {
            Urgency::Normal => room.saturating_sub(RESERVE_PAGES.min(self.limit / 16)),
            Urgency::Reserve => room.min(1),
        };
        if wanted == 0 {
            return Err(self.at_limit);
        }
        let warm = match free.recent.len() {
            0 => &mut free.idle,
            _ => &mut free.recent,
        };
        let group = match warm.pop_group() {
            Some(mut group) => {
                warm.insert_group(group.split_off(wanted));
                group
            }
            None => self.take_cold(free, wanted)?,
        };
        free.used += group.len();
        Ok(group)
    }

    /// Takes up to `wanted` cold pages, and makes sure that they can have memory.
    fn take_cold(&self, free: &mut FreePages, wanted: u64) -> Result<Group, Full> {
        let in_open_chunk = free.cold.pop_group_in(pages_of(free.open_chunk));
        let mut group = match in_open_chunk {
            Some(group) => group,
            None => self.open_chunk(free).ok_or(self.at_limit)?,
        };
        free.cold.insert_group(group.split_off(wanted));
        let commit = |run| self.pages.commit(bytes_of(run));
        if group.runs().try_for_each(commit).is_err() {
            free.cold.insert_group(group);
            return Err(Full::Filesystem);
        }
        let chunk = free.open_chunk;
        if free.split_chunks.contains(&chunk) && free.cold.count_in(pages_of(chunk)) == 0 {
            self.has_refilled_chunk.store(true, Relaxed);
        }
        Ok(group)
    }

    /// Goes on to the lowest chunk that has cold pages, and takes the first of them.
    fn open_chunk(&self, free: &mut FreePages) -> Option<Group> {
        if free.cold.len() == 0 {
            let end = (free.untouched + 1).next_multiple_of(CHUNK_PAGES);
            free.cold
                .insert_groups(free.untouched..end.min(self.page_count()));
            free.untouched = end.min(self.page_count());
        }
        let group = free.cold.pop_group()?;
        free.open_chunk = group.first / CHUNK_PAGES;
        let pages = pages_of(free.open_chunk);
        if group.len() + free.cold.count_in(pages.clone()) == u64::from(CHUNK_PAGES) {
            self.pages.begin_huge_page(bytes_of(pages).start);
        }
        Some(group)
    }

    /// Takes back pages that nothing points to and no worker can still be looking at.
    pub fn free(&self, pages: &PageSet) {
        let mut free = lock(&self.free);
        free.recent.extend(pages);
        free.used -= pages.len();
    }

    /// Takes the memory for `pages` pages, or for as many as the cap allows, and keeps it.
    pub fn preallocate(&mut self, pages: u64) -> io::Result<()> {
        self.keeps_memory = true;
        let free = &mut *lock(&self.free);
        while free.used + free.recent.len() < pages.min(self.limit) {
            let group = self.take_cold(free, u64::MAX).map_err(io::Error::other)?;
            for run in group.runs() {
                self.pages.populate(bytes_of(run));
            }
            free.recent.insert_group(group);
        }
        Ok(())
    }

    /// Takes over from an earlier process, whose trees hold the pages that `in_use` names.
    pub fn resume(&mut self, end: PageId, in_use: impl Fn(PageId) -> bool) {
        let mut free = lock(&self.free);
        let end = end.max(free.untouched).next_multiple_of(CHUNK_PAGES);
        for page in free.untouched..end {
            if in_use(page) {
                free.used += 1;
            } else {
                free.idle.insert(page);
            }
        }
        free.untouched = end;
        drop(free);
        let tail = (end as usize * PAGE_SIZE).next_multiple_of(self.pages.granule());
        self.release((tail / PAGE_SIZE) as PageId..self.page_count());
        self.cool();
        // What was too little to give back may be holes in the file, so it is not warm.
        let free = &mut *lock(&self.free);
        free.cold.extend(&std::mem::take(&mut free.idle));
    }
}

pub fn pages_of(chunk: u32) -> Range<PageId> {
    chunk * CHUNK_PAGES..(chunk + 1) * CHUNK_PAGES
}

pub fn bytes_of(pages: Range<PageId>) -> Range<usize> {
    pages.start as usize * PAGE_SIZE..pages.end as usize * PAGE_SIZE
}
