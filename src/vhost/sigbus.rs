//! Survives a front end that shortens a memory file after we have mapped it.
//!
//! Touching the missing part raises SIGBUS, which would end the process and with it every disk.
//! On a thread behind a [`Shield`], the handler maps a blank page there and sets a flag. The access
//! then finishes harmlessly, and the worker sees the flag and drops the connection.
//! A process has only one handler, so this one also passes on the faults of a [`MappedFile`].

use std::cell::Cell;
use std::ffi::c_void;
use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, compiler_fence};

use rustix::mm::{MapFlags, ProtFlags, mmap_anonymous};

use crate::memory::MappedFile;

/// A mapping of huge pages can be replaced only in whole pages, and its size is not known here.
const PAGE_SIZES: [usize; 5] = [4 << 10, 16 << 10, 64 << 10, 2 << 20, 1 << 30];

thread_local! {
    /// While shielded: the start and end of the disk's own memory.
    static ARENA: Cell<Option<(usize, usize)>> = const { Cell::new(None) };
    static FAULTED: AtomicBool = const { AtomicBool::new(false) };
}

/// Sets the handler for the whole process, so only a program may call this, and no library.
pub fn install() -> io::Result<()> {
    vmm_sys_util::signal::register_signal_handler(libc::SIGBUS, handle)?;
    MappedFile::enable();
    Ok(())
}

/// Whether this thread has touched memory that is gone.
#[inline]
pub fn has_faulted() -> bool {
    compiler_fence(SeqCst);
    FAULTED.with(|faulted| faulted.load(Relaxed))
}

/// While it lives, SIGBUS on this thread is taken to be the front end's fault.
pub struct Shield(());

impl Shield {
    /// A fault in `arena` stays fatal: hiding it would lose data in silence.
    pub fn raise(arena: Range<usize>) -> Self {
        ARENA.set(Some((arena.start, arena.end)));
        compiler_fence(SeqCst);
        Self(())
    }
}

impl Drop for Shield {
    fn drop(&mut self) {
        compiler_fence(SeqCst);
        ARENA.set(None);
    }
}

extern "C" fn handle(_: libc::c_int, info: *mut libc::siginfo_t, _: *mut c_void) {
    // SAFETY: the kernel passes a valid `info`.
    let (code, address) = unsafe { ((*info).si_code, (*info).si_addr()) };
    if code == libc::BUS_ADRERR && MappedFile::absorb_fault(address) {
        return;
    }
    let outside = |(start, end)| !(start..end).contains(&address.addr());
    if code == libc::BUS_ADRERR && ARENA.get().is_some_and(outside) && blank_out(address) {
        FAULTED.with(|faulted| faulted.store(true, Relaxed));
    } else {
        // SAFETY: both calls are allowed in a handler. The process ends as it would have without us.
        unsafe {
            libc::signal(libc::SIGBUS, libc::SIG_DFL);
            libc::raise(libc::SIGBUS);
        }
    }
}

fn blank_out(address: *mut c_void) -> bool {
    let flags = MapFlags::PRIVATE | MapFlags::FIXED | MapFlags::NORESERVE;
    PAGE_SIZES.iter().any(|&size| {
        let page = address.map_addr(|address| address & !(size - 1));
        // SAFETY: the smallest size that works is one page of the front end's mapping, whose bytes
        // are gone. It is reached only through spans and atomics, which allow any change.
        unsafe { mmap_anonymous(page, size, ProtFlags::READ | ProtFlags::WRITE, flags) }.is_ok()
    })
}
