//! A batch of work on a volume: find pages, write them and drop them.

use std::ops::{ControlFlow, Range};
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::arena::{Full, PAGE_SIZE, Urgency};
use super::sync::MutexGuard;
use super::tree::{Found, Kind, Leave, Local, Need, Skip, Tally, Tree};
use super::volume::Volume;
use crate::memory::{Span, cpu};

const PAGE: u64 = PAGE_SIZE as u64;

/// What a volume holds at one page index.
#[derive(Clone, Copy)]
pub enum Page<'a> {
    Data(Span<'a>),
    Zeros,
    /// The bytes are to be read from the base, once this batch has ended.
    Base,
}

/// A batch: while it lasts, no page that it finds is freed and no snapshot is taken.
pub struct Access<'a> {
    pub(super) local: MutexGuard<'a, Local>,
    pub(super) tree: Tree<'a>,
    pub(super) volume: &'a Volume,
}

impl<'a> Access<'a> {
    /// The page at `index`, if it is in the arena and meets the `need`.
    #[inline(always)]
    pub fn page(&self, index: u64, need: Need) -> Option<Span<'a>> {
        Some(self.tree.arena.bytes(self.tree.find(index, need)?))
    }

    #[inline]
    pub fn look_up(&self, index: u64) -> Page<'a> {
        match self.tree.look_up(index) {
            Ok(page) => Page::Data(self.tree.arena.bytes(page)),
            Err(Kind::Base) => Page::Base,
            Err(_) => Page::Zeros,
        }
    }

    #[inline(always)]
    pub fn has_base(&self) -> bool {
        self.tree.base_pages != 0
    }

    /// Whether a new page is likely to be in the processor's caches, because the kernel zeroes it
    /// just before it is written. A preallocated one is not.
    #[inline(always)]
    pub fn new_pages_are_cached(&self) -> bool {
        !self.tree.arena.keeps_memory
    }

    /// Ends the batch, and starts loading, for the first few `indexes`, the entry that is least
    /// likely to be cached.
    #[inline]
    pub fn prefetch(self, indexes: impl Iterator<Item = u64>) {
        let mut entries = [self.tree.root.as_ptr(); 16];
        for (entry, index) in entries.iter_mut().zip(indexes) {
            if let Some(found) = self.tree.last_entries(index) {
                *entry = found[0].as_ptr();
            }
        }
        // Unlocking would wait for the prefetches.
        drop(self);
        for entry in entries {
            cpu::prefetch(entry.cast());
        }
    }

    /// As [`Self::page`], with those after it that lie side by side in memory: `limit` at most.
    pub fn run(&self, index: u64, limit: usize, need: Need) -> Option<Span<'a>> {
        let (first, count) = self.tree.run(index, limit, need)?;
        Some(self.tree.arena.run(first, count))
    }

    /// Has `fill` write from 1 to `limit` whole pages from `index` on, which may be absent or
    /// shared. Returns how many.
    #[inline]
    pub fn write_whole(
        &mut self,
        index: u64,
        limit: usize,
        fill: impl FnOnce(Span<'a>),
    ) -> Result<usize, Full> {
        let arena = self.tree.arena;
        let fill = |first, count| fill(arena.run(first, count));
        self.tree.write_whole(&mut self.local, index, limit, fill)
    }

    /// Copies `source` to byte `offset` of the disk, within one page, which may be absent or shared.
    /// If [`Self::look_up`] says that the base has that page, `from_base` must be its bytes.
    pub fn write_part(
        &mut self,
        offset: u64,
        source: Span,
        from_base: Option<&[u8]>,
    ) -> Result<(), Full> {
        if source.is_zero() && self.reads_as_zeros(offset / PAGE, from_base) {
            return Ok(());
        }
        let bytes = offset..offset + source.len() as u64;
        let change = |part: Span| part.copy_from(source);
        self.change_part(bytes, Urgency::Normal, from_base, change)
    }

    /// Makes `bytes` read as zeros, and drops the pages that lie wholly inside. `from_base` gives
    /// the pages at the two ends, as for [`Self::write_part`].
    pub fn zero<'b>(
        &mut self,
        mut bytes: Range<u64>,
        from_base: impl Fn(u64) -> Option<&'b [u8]>,
    ) -> Result<(), Full> {
        if bytes.end == self.volume.size() && !bytes.is_empty() {
            // The rest of a last, partial page is not part of the disk.
            bytes.end = bytes.end.next_multiple_of(PAGE);
        }
        let whole = bytes.start.div_ceil(PAGE)..bytes.end / PAGE;
        self.zero_whole(whole.clone())?;
        let head = bytes.start..bytes.end.min(whole.start * PAGE);
        let tail = head.end.max(whole.end * PAGE)..bytes.end;
        for part in [head, tail] {
            let index = part.start / PAGE;
            if !part.is_empty() && !self.reads_as_zeros(index, from_base(index)) {
                self.change_part(part, Urgency::Reserve, from_base(index), |part| part.zero())?;
            }
        }
        Ok(())
    }

    /// Makes `pages` read as zeros, which takes no memory.
    pub fn zero_whole(&mut self, pages: Range<u64>) -> Result<(), Full> {
        self.tree.discard(&mut self.local, &pages, Leave::Zeros)
    }

    /// Drops `pages`, so that they read as on a new disk. No write may be under way on the volume.
    pub fn revert(&mut self, pages: Range<u64>) -> Result<(), Full> {
        self.tree.discard(&mut self.local, &pages, Leave::Base)
    }

    /// Makes `pages` what they are in `source`, a copy of this volume that nothing writes to, by
    /// sharing them. Both must have one size. No write may be under way on this volume.
    pub fn graft(&mut self, pages: Range<u64>, source: &Volume) -> Result<(), Full> {
        self.tree.graft(&mut self.local, &pages, source.tree())
    }

    /// Whether the page at `index` is all zeros and takes no memory.
    fn reads_as_zeros(&self, index: u64, from_base: Option<&[u8]>) -> bool {
        match self.look_up(index) {
            Page::Data(_) => false,
            Page::Zeros => true,
            Page::Base => from_base == Some(&[0; PAGE_SIZE]),
        }
    }

    /// Lets `change` write to `bytes`, which lie in one page.
    fn change_part(
        &mut self,
        bytes: Range<u64>,
        urgency: Urgency,
        from_base: Option<&[u8]>,
        change: impl Fn(Span),
    ) -> Result<(), Full> {
        let arena = self.tree.arena;
        let (index, offset) = (bytes.start / PAGE, (bytes.start % PAGE) as usize);
        let len = (bytes.end - bytes.start) as usize;
        let fill_from_base = |page| {
            let bytes = from_base.expect("a page of the base is read before part of it is written");
            arena.bytes(page).copy_from_slice(bytes);
        };
        let change = |page| change(arena.bytes(page).slice(offset, len));
        self.tree
            .write_part(&mut self.local, index, urgency, fill_from_base, change)
    }

    /// Overwrites with zeros the pages wholly inside `bytes` that no other volume holds.
    pub fn scrub(&self, bytes: Range<u64>) {
        let whole = bytes.start.div_ceil(PAGE)..bytes.end / PAGE;
        let _ = self.tree.scan(&whole, &mut |found| {
            if !found.shared {
                self.tree.arena.fill(found.page, None);
            }
            ControlFlow::<()>::Continue(())
        });
    }

    /// Calls `visit(index, shared)` for each page present in `pages`, ascending, until it breaks.
    pub fn scan<B>(
        &self,
        pages: Range<u64>,
        mut visit: impl FnMut(u64, bool) -> ControlFlow<B>,
    ) -> Option<B> {
        if pages.is_empty() {
            return None;
        }
        let mut visit = |found: Found| visit(found.index, found.shared);
        self.tree.scan(&pages, &mut visit).break_value()
    }

    /// Calls `visit` for all parts of `pages`, ascending, until it breaks.
    pub fn extents<B>(
        &self,
        pages: Range<u64>,
        mut visit: impl FnMut(Range<u64>, Kind) -> ControlFlow<B>,
    ) -> Option<B> {
        let walk = self.tree.extents(&pages, Skip::Nothing, &mut visit);
        walk.break_value()
    }

    /// As [`Self::extents`], but only where this volume differs from `since`, which nothing writes
    /// to and which has the same size, or else from a new disk.
    pub fn changes<B>(
        &self,
        pages: Range<u64>,
        since: Option<&Volume>,
        mut visit: impl FnMut(Range<u64>, Kind) -> ControlFlow<B>,
    ) -> Option<B> {
        let skip = since.map_or(Skip::Untouched, |since| Skip::SameAs(since.tree()));
        self.tree.extents(&pages, skip, &mut visit).break_value()
    }

    /// The pages that this handle has added so far.
    pub fn tally(&self) -> Tally {
        self.local.tally
    }
}

impl Drop for Access<'_> {
    #[inline]
    fn drop(&mut self) {
        let (local, arena) = (&mut *self.local, self.tree.arena);
        if local.spare != local.counted_spare {
            arena.recount_spare(&mut local.counted_spare, local.spare);
            let refilled = &arena.has_refilled_chunk;
            if refilled.load(Relaxed) && refilled.swap(false, Relaxed) {
                self.volume.store.reclaimer.wake();
            }
        }
        let has_retired = &self.volume.core.has_retired;
        let littered = !self.local.retired.is_empty() || !self.local.emptied.is_empty();
        if littered && !has_retired.load(Relaxed) {
            has_retired.store(true, SeqCst);
            self.volume.store.reclaimer.wake();
        }
    }
}
