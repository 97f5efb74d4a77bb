//! A large range of address space whose memory comes on first touch and can be given back.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::AtomicU32;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::retry_on_intr;
use rustix::mm::{self, Advice, MapFlags, ProtFlags};

use crate::memory::Span;

const HUGE_PAGE: usize = 2 << 20;
const READ_WRITE: ProtFlags = ProtFlags::READ.union(ProtFlags::WRITE);

/// Anonymous memory or a shared file, mapped until dropped.
pub struct Mapping {
    start: *mut u8,
    len: usize,
    file: Option<File>,
    granule: usize,
}

// SAFETY: the memory belongs to no thread, and is reached only through spans and atomics.
unsafe impl Send for Mapping {}
// SAFETY: as above.
unsafe impl Sync for Mapping {}

impl Mapping {
    /// Reserves at least `len` bytes of zeros.
    pub fn anonymous(len: usize) -> io::Result<Self> {
        // The kernel aligns a mapping to a huge page if its length is a multiple of one.
        let len = len.next_multiple_of(HUGE_PAGE);
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mm::mmap_anonymous(ptr::null_mut(), len, READ_WRITE, flags) }?;
        Ok(Self {
            start: start.cast(),
            len,
            file: None,
            granule: rustix::param::page_size(),
        })
    }

    /// Maps `len` bytes of `file`, whose filesystem allocates `granule` bytes at a time.
    pub fn shared(file: File, len: usize, granule: usize) -> io::Result<Self> {
        let flags = MapFlags::SHARED | MapFlags::NORESERVE;
        // SAFETY: the kernel picks the address, so nothing is replaced.
        let start = unsafe { mm::mmap(ptr::null_mut(), len, READ_WRITE, flags, &file, 0) }?;
        Ok(Self {
            start: start.cast(),
            len,
            file: Some(file),
            granule,
        })
    }

    /// Asks for transparent huge pages. A kernel without them is slower and no less correct.
    pub fn with_huge_pages(self) -> Self {
        let _ = self.advise(0..self.len, Advice::LinuxHugepage);
        self
    }

    /// The least memory that can be given back at once.
    pub fn granule(&self) -> usize {
        self.granule
    }

    #[inline]
    pub fn bytes(&self) -> Span<'_> {
        // SAFETY: mapped until `self` is dropped; the only references are those of `words`.
        unsafe { Span::new(self.start, self.len) }
    }

    #[inline]
    pub fn words(&self) -> &[AtomicU32] {
        // SAFETY: mapped until `self` is dropped, page-aligned, and any bits are a valid atomic.
        unsafe { std::slice::from_raw_parts(self.start.cast(), self.len / 4) }
    }

    /// Makes sure that touching `range` cannot raise SIGBUS, which a full filesystem would.
    pub fn commit(&self, range: Range<usize>) -> io::Result<()> {
        if let Some(file) = &self.file {
            allocate(file, FallocateFlags::empty(), &range)?;
            // One call in place of a fault for each page. Old kernels refuse, and take the faults.
            let _ = self.advise(range, Advice::LinuxPopulateWrite);
        }
        Ok(())
    }

    /// Takes the memory for `range` now.
    pub fn populate(&self, range: Range<usize>) -> io::Result<()> {
        self.commit(range.clone())?;
        let words = self.words()[range.start / 4..range.end / 4].iter();
        for word in words.step_by(rustix::param::page_size() / 4) {
            // Adding zero writes to the page and keeps what a state file holds there.
            std::hint::black_box(word).fetch_add(
                std::hint::black_box(0),
                std::sync::atomic::Ordering::Relaxed,
            );
        }
        Ok(())
    }

    /// Gives the memory of `range`, whole granules, back to the kernel.
    pub fn release(&self, range: Range<usize>) -> io::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match &self.file {
            Some(file) => allocate(file, punch, &range),
            None => self.advise(range, Advice::LinuxDontNeed),
        }
    }

    fn advise(&self, range: Range<usize>, advice: Advice) -> io::Result<()> {
        let span = self.bytes().slice(range.start, range.len());
        // SAFETY: inside the mapping. At worst the bytes become zeros, which spans allow.
        Ok(unsafe { mm::madvise(span.as_ptr().cast(), span.len(), advice) }?)
    }
}

fn allocate(file: &File, flags: FallocateFlags, range: &Range<usize>) -> io::Result<()> {
    let (offset, len) = (range.start as u64, range.len() as u64);
    Ok(retry_on_intr(|| fallocate(file, flags, offset, len))?)
}

impl Drop for Mapping {
    fn drop(&mut self) {
        // SAFETY: every span and word borrows `self`, so none is left.
        let _ = unsafe { mm::munmap(self.start.cast(), self.len) };
    }
}
