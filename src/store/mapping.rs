//! A large range of address space whose memory comes on first touch and can be given back.

use std::ffi::{c_int, c_void};
use std::fs::File;
use std::io;
use std::ops::Range;
use std::ptr;
use std::sync::atomic::AtomicU32;

use rustix::fs::{FallocateFlags, fallocate};
use rustix::io::retry_on_intr;
use rustix::mm::{self, MapFlags, ProtFlags};

use crate::memory::Span;

pub const HUGE_PAGE: usize = 2 << 20;
/// From Linux 6.1 on. The libc crate lacks it for some targets.
const MADV_COLLAPSE: c_int = 25;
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
        let len = len.next_multiple_of(HUGE_PAGE);
        Self::private(aligned_hint(len), len, READ_WRITE)
    }

    /// Whether the host's limits leave room for a mapping of `len` bytes.
    pub fn would_fit(len: usize, is_anonymous: bool) -> bool {
        // Only memory that is private and writable counts as data, and towards the commit limit.
        let protection = if is_anonymous {
            READ_WRITE
        } else {
            ProtFlags::empty()
        };
        Self::private(ptr::null_mut(), len, protection).is_ok()
    }

    fn private(hint: *mut c_void, len: usize, protection: ProtFlags) -> io::Result<Self> {
        let flags = MapFlags::PRIVATE | MapFlags::NORESERVE;
        // SAFETY: the address is only a hint, so nothing is replaced.
        let start = unsafe { mm::mmap_anonymous(hint, len, protection, flags) }?;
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
        let hint = aligned_hint(len);
        // SAFETY: the address is only a hint, so nothing is replaced.
        let start = unsafe { mm::mmap(hint, len, READ_WRITE, flags, &file, 0) }?;
        Ok(Self {
            start: start.cast(),
            len,
            file: Some(file),
            granule,
        })
    }

    /// Asks for transparent huge pages. A kernel without them is slower and no less correct.
    pub fn with_huge_pages(self) -> Self {
        // Where pages are larger than 4 KiB, a huge page is too much to take or keep at once.
        self.allow_huge_pages(0..self.len, rustix::param::page_size() == 4096);
        self
    }

    /// Says whether faults and `khugepaged` may make huge pages in `range`. Those it has stay.
    pub fn allow_huge_pages(&self, range: Range<usize>, allowed: bool) {
        let advice = if allowed {
            libc::MADV_HUGEPAGE
        } else {
            libc::MADV_NOHUGEPAGE
        };
        let _ = self.advise(range, advice);
    }

    /// Tries to give the hole at `start` one huge page. Anonymous memory gets that from its first
    /// fault, but most tmpfs mounts give one only on request, and only in place of some small page.
    pub fn begin_huge_page(&self, start: usize) {
        if self.file.is_some() && self.granule == 4096 && self.commit(start..start + 4096).is_ok() {
            self.join_huge_page(start);
        }
    }

    /// Tries to move the small pages from `start` on into one huge page.
    pub fn join_huge_page(&self, start: usize) {
        let _ = self.advise(start..start + HUGE_PAGE, MADV_COLLAPSE);
    }

    /// Breaks the huge page at `start` into small ones. Without that, a part that is released is
    /// only unmapped, and stays taken until the host runs short.
    pub fn split_huge_page(&self, start: usize) {
        let _ = self.advise(start..start + self.granule, libc::MADV_COLD);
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
            let _ = self.advise(range, libc::MADV_POPULATE_WRITE);
        }
        Ok(())
    }

    /// Takes the memory for `range`, which is committed, now.
    pub fn populate(&self, range: Range<usize>) {
        let words = self.words()[range.start / 4..range.end / 4].iter();
        for word in words.step_by(rustix::param::page_size() / 4) {
            // Adding zero writes to the page and keeps what a state file holds there.
            std::hint::black_box(word).fetch_add(
                std::hint::black_box(0),
                std::sync::atomic::Ordering::Relaxed,
            );
        }
    }

    /// Gives the memory of `range`, whole granules, back to the kernel.
    pub fn release(&self, range: Range<usize>) -> io::Result<()> {
        let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        match &self.file {
            Some(file) => allocate(file, punch, &range),
            None => self.advise(range, libc::MADV_DONTNEED),
        }
    }

    fn advise(&self, range: Range<usize>, advice: c_int) -> io::Result<()> {
        let span = self.bytes().slice(range.start, range.len());
        // SAFETY: inside the mapping. At worst the bytes become zeros, which spans allow.
        match unsafe { libc::madvise(span.as_ptr().cast(), span.len(), advice) } {
            0 => Ok(()),
            _ => Err(io::Error::last_os_error()),
        }
    }
}

/// An address at which `len` bytes were free just now, and where a huge page can begin.
fn aligned_hint(len: usize) -> *mut c_void {
    match Mapping::private(ptr::null_mut(), len + 2 * HUGE_PAGE, ProtFlags::empty()) {
        Ok(room) => ptr::without_provenance_mut(room.start.addr().next_multiple_of(HUGE_PAGE)),
        Err(_) => ptr::null_mut(),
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
