//! The dirty log: one bit for each 4 KiB of guest memory, by which a migration learns what we wrote.

use std::sync::atomic::AtomicU8;
use std::sync::atomic::Ordering::Release;

use vm_memory::{MmapRegion, VolatileMemory};

/// Fixed by vhost-user, whatever the size of the host's pages.
const BYTES_FOR_EACH_BIT: u64 = 4096;

/// Memory that the front end shares for the log.
pub struct DirtyLog(pub MmapRegion);

impl DirtyLog {
    /// Whether the log has a bit for this guest-physical address.
    pub fn reaches(&self, address: u64) -> bool {
        address / BYTES_FOR_EACH_BIT / 8 < self.0.size() as u64
    }

    /// Call after the bytes have been written.
    pub fn mark(&self, address: u64, len: usize) {
        let end = address.saturating_add(len as u64);
        if end == address {
            return;
        }
        for bit in address / BYTES_FOR_EACH_BIT..end.div_ceil(BYTES_FOR_EACH_BIT) {
            // A log that is too small is left from an earlier migration. The next brings its own.
            if let Ok(byte) = self.0.get_atomic_ref::<AtomicU8>((bit / 8) as usize) {
                byte.fetch_or(1 << (bit % 8), Release);
            }
        }
    }
}
