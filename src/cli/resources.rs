//! Settings of the process that suit a server which runs for months.

use rustix::process::{Resource, getrlimit, setrlimit};

/// Each fork and each of a guest's queues takes descriptors, and the usual 1,024 are soon gone.
pub fn raise_descriptor_limit() {
    let mut limit = getrlimit(Resource::Nofile);
    limit.current = limit.maximum;
    let _ = setrlimit(Resource::Nofile, limit);
}

/// Makes `malloc` give every large block back to the kernel when it is freed.
///
/// Left alone, glibc raises its threshold for "large" to the biggest block freed so far. Each of
/// its heaps, up to eight for a CPU, would then keep the buffer of an export for good.
pub fn return_large_blocks() {
    #[cfg(target_env = "gnu")]
    // SAFETY: no pointer is involved, and no other thread exists yet to be inside `malloc`.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 128 << 10);
    }
}
