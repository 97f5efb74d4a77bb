//! Gathers the copies between guest memory and pages, to do several at once.
//!
//! A copy of a cold page mostly waits: for its TLB entry, and for the hardware prefetcher to get
//! going. Several pages can wait together. So whole pages are queued here, and [`Copier::finish`]
//! must come before anything depends on them.

use super::arena::PAGE_SIZE;
use crate::memory::Span;
use crate::memory::cpu::{self, Pair};

/// The pages whose TLB misses are taken together.
const QUEUED: usize = 16;
/// The pages that are read in turns, and how much of each in one turn.
const IN_TURNS: usize = 8;
const STRIP: usize = 512;
/// The pages that [`RecentPages`] remembers: 16 MiB, about what a last-level cache keeps.
const RECENT: usize = 4096;

/// The pages written lately, as a guess at which are in the processor's caches.
///
/// A streaming store is twice as fast on a cold page, but throws a hot one out of the cache.
pub struct RecentPages(Box<[u16; RECENT]>);

impl Default for RecentPages {
    fn default() -> Self {
        Self(Box::new([0; RECENT]))
    }
}

impl RecentPages {
    /// Notes a write to `page`, and returns whether there was another lately.
    #[inline(always)]
    fn touch(&mut self, page: *mut u8) -> bool {
        let number = page.addr() / PAGE_SIZE;
        let tag = (number / RECENT) as u16;
        std::mem::replace(&mut self.0[number % RECENT], tag) == tag
    }

    /// The same for every page of `bytes`. Returns whether most of them had another.
    fn touch_all(&mut self, bytes: Span) -> bool {
        2 * page_starts(bytes).filter(|&page| self.touch(page)).count() > page_starts(bytes).len()
    }
}

#[inline(always)]
fn page_starts(bytes: Span) -> impl ExactSizeIterator<Item = *mut u8> {
    (0..bytes.len().div_ceil(PAGE_SIZE))
        .map(move |page| bytes.as_ptr().wrapping_add(page * PAGE_SIZE))
}

pub struct Copier<'a> {
    recent: &'a mut RecentPages,
    /// Copies of one page each.
    queue: [Pair<'a>; QUEUED],
    count: usize,
    /// A bit for each queued copy: whether it overwrites a cold page.
    streaming: u32,
}

impl<'a> Copier<'a> {
    #[inline(always)]
    pub fn new(recent: &'a mut RecentPages) -> Self {
        let nothing = Span::from(&mut [][..]);
        let queue = [(nothing, nothing); QUEUED];
        Self {
            recent,
            queue,
            count: 0,
            streaming: 0,
        }
    }

    /// Copies `bytes` of the disk to the guest's `buffer`.
    #[inline(always)]
    pub fn read(&mut self, buffer: Span<'a>, bytes: Span<'a>) {
        if bytes.len() != PAGE_SIZE {
            return self.copy_now(buffer, bytes, false);
        }
        self.push(buffer, bytes, false);
    }

    /// Copies the guest's `buffer` over `bytes` of the disk.
    #[inline(always)]
    pub fn overwrite(&mut self, bytes: Span<'a>, buffer: Span<'a>) {
        if bytes.len() != PAGE_SIZE {
            return self.copy_now(bytes, buffer, true);
        }
        let cold = !self.recent.touch(bytes.as_ptr());
        self.push(bytes, buffer, cold);
    }

    #[inline(always)]
    fn push(&mut self, target: Span<'a>, source: Span<'a>, streaming: bool) {
        if self.count >= QUEUED {
            self.finish();
        }
        self.queue[self.count] = (target, source);
        self.streaming |= u32::from(streaming) << self.count;
        self.count += 1;
    }

    /// Copies part of a page, or a long run of whole pages.
    fn copy_now(&mut self, target: Span, source: Span, to_disk: bool) {
        self.finish();
        let len = target.len();
        if len > PAGE_SIZE && !to_disk {
            // Two streams keep more of the memory's latency covered than one.
            let half = |start| (target.slice(start, len / 2), source.slice(start, len / 2));
            cpu::copy_in_turns(&[half(0), half(len / 2)], PAGE_SIZE / 2);
        } else if len > PAGE_SIZE && !self.recent.touch_all(target) {
            cpu::stream(target, source);
            cpu::fence();
        } else {
            target.copy_from(source);
        }
    }

    /// Does the copies that are queued.
    #[inline(always)]
    pub fn finish(&mut self) {
        let count = std::mem::take(&mut self.count);
        if count > 0 {
            copy_pages(&self.queue[..count], std::mem::take(&mut self.streaming));
        }
    }
}

/// Does `copies` as if in order. Those with a bit in `streaming` go past the caches.
fn copy_pages(mut copies: &[Pair], mut streaming: u32) {
    for (target, source) in copies {
        cpu::prefetch(source.as_ptr());
        cpu::prefetch_to_write(target.as_ptr());
    }
    let needs_fence = streaming != 0;
    while let Some(&(target, source)) = copies.first() {
        let cached = (streaming.trailing_zeros() as usize)
            .min(copies.len())
            .min(IN_TURNS);
        match cached {
            0 => cpu::stream(target, source),
            _ => cpu::copy_in_turns(&copies[..cached], STRIP),
        }
        (copies, streaming) = (&copies[cached.max(1)..], streaming >> cached.max(1));
    }
    if needs_fence {
        cpu::fence();
    }
}
