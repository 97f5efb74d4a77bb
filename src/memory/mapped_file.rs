//! A read-only mapping of a file that may shrink or fail under it.
//!
//! Touching a page that the file cannot give raises SIGBUS. The process's handler passes the fault
//! to [`MappedFile::absorb_fault`], which marks the mapping as broken and puts zeros in its place.
//! The copy then finishes harmlessly, and its caller throws the result away.

use std::cell::Cell;
use std::ffi::c_void;
use std::fs::File;
use std::ptr;
use std::sync::atomic::Ordering::SeqCst;
use std::sync::atomic::{AtomicBool, compiler_fence, fence};

use rustix::mm::{MapFlags, ProtFlags, mmap, mmap_anonymous, munmap};

use super::Span;

static FAULTS_ARE_PASSED_ON: AtomicBool = AtomicBool::new(false);

thread_local! {
    /// The mapping that this thread is copying from, or null.
    static COPYING_FROM: Cell<*const MappedFile> = const { Cell::new(ptr::null()) };
}

pub struct MappedFile {
    start: *mut c_void,
    len: usize,
    broken: AtomicBool,
}

// SAFETY: the bytes are only ever copied out, and the mapping belongs to no thread.
unsafe impl Send for MappedFile {}
// SAFETY: as above.
unsafe impl Sync for MappedFile {}

impl MappedFile {
    /// Declares that the process's handler of SIGBUS calls [`Self::absorb_fault`].
    pub fn enable() {
        FAULTS_ARE_PASSED_ON.store(true, SeqCst);
    }

    /// `None` if the file cannot be mapped, or if a fault would end the process.
    pub fn new(file: &File, len: usize) -> Option<Self> {
        if !FAULTS_ARE_PASSED_ON.load(SeqCst) {
            return None;
        }
        let (protection, flags) = (ProtFlags::READ, MapFlags::SHARED);
        // SAFETY: the kernel chooses the address, so nothing is replaced.
        let start = unsafe { mmap(ptr::null_mut(), len, protection, flags, file, 0) }.ok()?;
        let broken = AtomicBool::new(false);
        Some(Self { start, len, broken })
    }

    /// Fills `target` from `offset` on. The bytes are worthless if [`Self::is_broken`] afterwards.
    pub fn copy_to(&self, offset: usize, target: Span) {
        assert!(offset <= self.len && target.len() <= self.len - offset);
        let source = self.start.cast::<u8>().wrapping_add(offset);
        COPYING_FROM.set(self);
        compiler_fence(SeqCst);
        // SAFETY: both ranges are mapped, and no span lies in this read-only mapping.
        unsafe { ptr::copy_nonoverlapping(source, target.as_ptr(), target.len()) };
        compiler_fence(SeqCst);
        COPYING_FROM.set(ptr::null());
    }

    pub fn is_broken(&self) -> bool {
        // Another thread's fault may have put the zeros there that this one has just copied.
        fence(SeqCst);
        self.broken.load(SeqCst)
    }

    /// For the signal handler. Returns whether the fault was in a copy, which can now go on.
    pub fn absorb_fault(address: *mut c_void) -> bool {
        // SAFETY: the pointer is set only while `copy_to` borrows the mapping, on this thread.
        let Some(this) = (unsafe { COPYING_FROM.get().as_ref() }) else {
            return false;
        };
        if address.addr().wrapping_sub(this.start.addr()) >= this.len {
            return false;
        }
        this.broken.store(true, SeqCst);
        let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
        // SAFETY: this replaces exactly our own mapping, into which no reference points.
        unsafe { mmap_anonymous(this.start, this.len, ProtFlags::READ, flags) }.is_ok()
    }
}

impl Drop for MappedFile {
    fn drop(&mut self) {
        // SAFETY: the range is our own mapping, and nothing borrows it any more.
        let _ = unsafe { munmap(self.start, self.len) };
    }
}
