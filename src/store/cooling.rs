//! Gives the memory of idle pages back to the kernel for good, and spares the huge pages.
//!
//! Giving back part of a chunk splits its huge page, which slows every access to the rest. So a
//! chunk keeps its free pages until they are worth that. Once it is split, the kernel is told to
//! leave it so, or `khugepaged` would fill its holes again. When writes have filled them, it
//! becomes one huge page again.

use std::ops::Range;

use super::allocator::{CHUNK_PAGES, FreePages, bytes_of, pages_of};
use super::arena::{Arena, PAGE_SIZE};
use super::free::{PageId, PageSet};
use crate::util::lock;

/// The idle pages for which a chunk is split.
const WORTH_A_SPLIT: u64 = CHUNK_PAGES as u64 / 8;
/// Advice is given for a *zone* of chunks. Each zone may become a mapping of its own, and a process
/// may have only some 65,000.
const MAX_ZONES: u32 = 16_384;

/// What one cooling has decided, to be carried out without the allocator's lock.
#[derive(Default)]
struct Plan {
    /// The pages to give back. Meanwhile they cannot be allocated.
    leaving: PageSet,
    to_split: Vec<u32>,
    /// The zones that no longer have a split chunk.
    whole_zones: Vec<u32>,
    to_join: Vec<u32>,
}

impl Arena {
    /// Gives back what has been idle since the last call. Returns whether another is called for.
    /// Only one thread at a time may call it.
    pub fn cool(&self) -> bool {
        let mut free = lock(&self.free);
        let plan = if self.pages.granule() > PAGE_SIZE {
            self.cool_large_pages(&mut free);
            Plan::default()
        } else {
            self.plan(&mut free)
        };
        let recent = std::mem::take(&mut free.recent);
        free.idle.extend(&recent);
        drop(free);

        for &zone in &plan.whole_zones {
            self.pages.allow_huge_pages(self.bytes_of_zone(zone), true);
        }
        for &chunk in &plan.to_split {
            let zone = self.bytes_of_zone(chunk / self.zone_chunks());
            self.pages.allow_huge_pages(zone, false);
            self.pages.split_huge_page(bytes_of(pages_of(chunk)).start);
        }
        for run in plan.leaving.runs() {
            self.release(run);
        }
        lock(&self.free).cold.extend(&plan.leaving);
        for &chunk in &plan.to_join {
            self.pages.join_huge_page(bytes_of(pages_of(chunk)).start);
        }
        recent.len() > 0
    }

    fn plan(&self, free: &mut FreePages) -> Plan {
        let mut plan = Plan::default();
        let mut no_longer_split = Vec::new();
        for &chunk in &free.split_chunks {
            let pages = pages_of(chunk);
            if free.cold.count_in(pages.clone()) == 0 && free.idle.count_in(pages) < WORTH_A_SPLIT {
                no_longer_split.push(chunk);
            }
        }
        for chunk in &no_longer_split {
            free.split_chunks.remove(chunk);
        }
        for chunk in self.units_to_cool(free, CHUNK_PAGES) {
            let pages = pages_of(chunk);
            let idle = free.idle.count_in(pages.clone());
            if idle + free.cold.count_in(pages.clone()) == u64::from(CHUNK_PAGES) {
                if free.split_chunks.remove(&chunk) {
                    no_longer_split.push(chunk);
                }
                free.cold.move_to(&mut plan.leaving, pages.clone());
            } else if !free.split_chunks.contains(&chunk) {
                if idle < WORTH_A_SPLIT {
                    continue;
                }
                free.split_chunks.insert(chunk);
                plan.to_split.push(chunk);
                // Cold pages have memory too, while they are part of a huge page.
                free.cold.move_to(&mut plan.leaving, pages.clone());
            }
            free.idle.move_to(&mut plan.leaving, pages);
        }
        self.plan_joins(free, no_longer_split, &mut plan);
        plan
    }

    /// Plans huge pages for the zones of `chunks` in which nothing is split any more.
    fn plan_joins(&self, free: &FreePages, mut chunks: Vec<u32>, plan: &mut Plan) {
        let size = self.zone_chunks();
        chunks.sort_unstable();
        chunks.dedup_by_key(|chunk| *chunk / size);
        let is_full = |&chunk: &u32| {
            let pages = pages_of(chunk);
            let without_memory = free.cold.count_in(pages.clone());
            pages.end <= free.untouched && without_memory + plan.leaving.count_in(pages) == 0
        };
        for zone in chunks.into_iter().map(|chunk| chunk / size) {
            let chunks = zone * size..(zone + 1) * size;
            if free.split_chunks.range(chunks.clone()).next().is_none() {
                plan.whole_zones.push(zone);
                plan.to_join.extend(chunks.filter(is_full));
            }
        }
    }

    /// Where the kernel's own pages are larger than ours, as on hugetlbfs, one can go only when all
    /// of it is free. That must stay so until it has gone, so the lock is kept.
    fn cool_large_pages(&self, free: &mut FreePages) {
        let granule = (self.pages.granule() / PAGE_SIZE) as PageId;
        let units = self.units_to_cool(free, granule);
        if !units.is_empty() {
            free.cold.extend(&std::mem::take(&mut free.idle));
        }
        for first in units.into_iter().map(|unit| unit * granule) {
            if free.cold.covers(first..free.untouched.min(first + granule)) {
                self.release(first..first + granule);
            }
        }
    }

    /// The numbers of the aligned runs of `size` pages that hold idle pages.
    fn units_to_cool(&self, free: &FreePages, size: PageId) -> Vec<u32> {
        if self.keeps_memory {
            return Vec::new();
        }
        let units = |run: Range<PageId>| run.start / size..run.end.div_ceil(size);
        let mut units: Vec<u32> = free.idle.runs().flat_map(units).collect();
        units.dedup();
        units
    }

    fn zone_chunks(&self) -> u32 {
        (self.page_count() / CHUNK_PAGES).div_ceil(MAX_ZONES)
    }

    fn bytes_of_zone(&self, zone: u32) -> Range<usize> {
        let size = self.zone_chunks() * CHUNK_PAGES;
        bytes_of(zone * size..self.page_count().min((zone + 1) * size))
    }

    pub(super) fn release(&self, pages: Range<PageId>) {
        if let Err(error) = self.pages.release(bytes_of(pages)) {
            tracing::debug!("freed memory stays with this process: {error}");
        }
    }
}
