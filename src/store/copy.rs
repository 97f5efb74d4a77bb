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
/// With fewer pages queued, the guest is likely to be waiting to read them, so they stay cached.
const STREAM_TO_GUEST_FROM: usize = 8;
/// A read fault in shared memory maps this much around it, where a write fault maps one page.
const FAULT_AROUND: usize = 64 << 10;
/// The pages that [`PageTags`] remembers: 16 MiB, about what a last-level cache keeps.
const RECENT: usize = 4096;

/// The pages written lately, as a guess at which are in the processor's caches.
///
/// A streaming store is twice as fast on a cold page, but throws a hot one out of the cache.
#[derive(Default)]
pub struct RecentPages {
    of_disk: PageTags,
    of_guest: PageTags,
    /// The pages of the disk that are about to be written have just been read.
    pub disk_is_cached: bool,
}

struct PageTags(Box<[u16; RECENT]>);

impl Default for PageTags {
    fn default() -> Self {
        Self(Box::new([0; RECENT]))
    }
}

impl PageTags {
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
    /// A bit for each queued copy: whether it goes to a cold page of the disk, or of the guest.
    to_cold_disk: u32,
    to_cold_guest: u32,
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
            to_cold_disk: 0,
            to_cold_guest: 0,
        }
    }

    /// Copies `bytes` of the disk to the guest's `buffer`.
    #[inline(always)]
    pub fn read(&mut self, buffer: Span<'a>, bytes: Span<'a>) {
        if bytes.len() != PAGE_SIZE {
            return self.read_now(buffer, bytes);
        }
        let place = self.push(buffer, bytes);
        let is_cold = !self.recent.of_guest.touch(buffer.as_ptr());
        self.to_cold_guest |= u32::from(is_cold) << place;
    }

    /// Copies the guest's `buffer` over whole `pages` of the disk.
    #[inline(always)]
    pub fn overwrite(&mut self, pages: Span<'a>, buffer: Span<'a>) {
        self.write(pages, buffer, self.recent.disk_is_cached);
    }

    /// The same. Pages that count as cached are written through the caches, whatever the guess.
    #[inline(always)]
    pub fn write(&mut self, pages: Span<'a>, buffer: Span<'a>, is_cached: bool) {
        if pages.len() != PAGE_SIZE {
            return self.write_now(pages, buffer, is_cached);
        }
        let place = self.push(pages, buffer);
        let is_cold = !self.recent.of_disk.touch(pages.as_ptr()) && !is_cached;
        self.to_cold_disk |= u32::from(is_cold) << place;
    }

    /// Returns the copy's place in the queue.
    #[inline(always)]
    fn push(&mut self, target: Span<'a>, source: Span<'a>) -> usize {
        if self.count >= QUEUED {
            self.finish();
        }
        self.queue[self.count] = (target, source);
        self.count += 1;
        self.count - 1
    }

    /// Reads part of a page, or a long run of whole pages.
    fn read_now(&mut self, buffer: Span, bytes: Span) {
        self.finish();
        if bytes.len() < PAGE_SIZE {
            return buffer.copy_from(bytes);
        }
        for offset in (0..buffer.len()).step_by(FAULT_AROUND) {
            map_by_reading(buffer.slice(offset, 1));
        }
        map_by_reading(buffer.slice(buffer.len() - 1, 1));
        cpu::copy_run(buffer, bytes);
    }

    /// Writes a long run of whole pages.
    fn write_now(&mut self, pages: Span, buffer: Span, is_cached: bool) {
        self.finish();
        if self.recent.of_disk.touch_all(pages) || is_cached {
            pages.copy_from(buffer);
        } else {
            cpu::stream_pages(&[(pages, buffer)]);
            cpu::fence();
        }
    }

    /// Does the copies that are queued.
    #[inline(always)]
    pub fn finish(&mut self) {
        if self.count > 0 {
            self.copy_queued();
        }
    }

    /// Acts as if the copies were done in order.
    #[inline(never)]
    fn copy_queued(&mut self) {
        let mut copies = &self.queue[..std::mem::take(&mut self.count)];
        let to_cold_guest = std::mem::take(&mut self.to_cold_guest);
        let mut streaming = std::mem::take(&mut self.to_cold_disk);
        if copies.len() >= STREAM_TO_GUEST_FROM {
            streaming |= to_cold_guest;
        }
        // Of a target that is streamed to, only the TLB entry is wanted.
        let streams_all = streaming.count_ones() as usize == copies.len();
        for (target, source) in copies {
            cpu::prefetch(source.as_ptr());
            if streams_all {
                cpu::prefetch(target.as_ptr());
            } else {
                cpu::prefetch_to_write(target.as_ptr());
            }
        }
        if to_cold_guest != 0 {
            for (place, &(target, _)) in copies.iter().enumerate() {
                if to_cold_guest >> place & 1 == 1 {
                    map_by_reading(target);
                }
            }
        }
        let needs_fence = streaming != 0;
        while !copies.is_empty() {
            let count = if streaming & 1 == 1 {
                let count = streaming.trailing_ones() as usize;
                cpu::stream_pages(&copies[..count]);
                count
            } else {
                let count = copies.len().min(streaming.trailing_zeros() as usize);
                cpu::copy_pages(&copies[..count]);
                count
            };
            (copies, streaming) = (&copies[count..], streaming >> count);
        }
        if needs_fence {
            cpu::fence();
        }
    }
}

/// Reads a page of the guest before it is written. If this process has never touched it, the fault
/// then also maps those of its neighbours that the guest has used, and gives memory to no other.
#[inline(always)]
fn map_by_reading(page: Span) {
    page.read::<u8>(0);
}
