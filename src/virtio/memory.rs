//! The guest's RAM: from a guest-physical address to bytes in this process.

use std::sync::Arc;

use vm_memory::{GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion};

use super::DirtyLog;
use crate::disk::GuestBytes;
use crate::memory::Span;

#[derive(Clone, Copy, Default)]
struct Region {
    start: u64,
    len: usize,
    host: *mut u8,
}

/// One version of the guest's memory map, flattened for speed.
pub struct GuestMemory {
    /// Ascending, and not overlapping.
    regions: Vec<Region>,
    /// The region that most addresses are in.
    largest: Region,
    /// Keeps the regions mapped.
    _map: Arc<GuestMemoryMmap>,
    log: Option<Arc<DirtyLog>>,
}

// SAFETY: the pointers lead into shared mappings, which belong to no thread.
unsafe impl Send for GuestMemory {}

impl GuestMemory {
    /// A `log` is given while a migration wants to know which pages we write.
    pub fn new(map: Arc<GuestMemoryMmap>, log: Option<Arc<DirtyLog>>) -> Self {
        let regions = map.iter().map(|region| Region {
            start: region.start_addr().0,
            len: region.size(),
            host: region.as_ptr(),
        });
        let regions: Vec<Region> = regions.collect();
        let largest = regions.iter().max_by_key(|region| region.len);
        let largest = largest.copied().unwrap_or_default();
        Self {
            regions,
            largest,
            _map: map,
            log,
        }
    }

    /// The index of the only region that can hold `address`.
    fn region_for(&self, address: u64) -> usize {
        self.regions
            .partition_point(|region| region.start <= address)
            .wrapping_sub(1)
    }

    /// The bytes from `address` to the end of its region.
    #[inline(always)]
    pub fn rest_of_region(&self, address: u64) -> Option<Span<'_>> {
        match self.rest_of(&self.largest, address) {
            None => self.rest_of_smaller_region(address),
            found => found,
        }
    }

    #[cold]
    fn rest_of_smaller_region(&self, address: u64) -> Option<Span<'_>> {
        self.rest_of(self.regions.get(self.region_for(address))?, address)
    }

    #[inline(always)]
    fn rest_of(&self, region: &Region, address: u64) -> Option<Span<'_>> {
        let offset = usize::try_from(address.wrapping_sub(region.start)).ok()?;
        // SAFETY: inside one of our regions, which stay mapped as long as `self._map` lives.
        (offset < region.len)
            .then(|| unsafe { Span::new(region.host.add(offset), region.len - offset) })
    }

    /// The `len` bytes at `address`, if one region holds them all.
    #[inline(always)]
    pub fn get(&self, address: u64, len: usize) -> Option<Span<'_>> {
        let rest = self.rest_of_region(address)?;
        (len <= rest.len()).then(|| rest.slice(0, len))
    }

    /// Whether a migration wants to know which pages we write.
    #[inline(always)]
    pub fn is_logging(&self) -> bool {
        self.log.is_some()
    }

    /// Reports bytes that have been written.
    pub fn mark_dirty(&self, address: u64, len: usize) {
        if let Some(log) = &self.log {
            log.mark(address, len);
        }
    }
}

impl GuestBytes for GuestMemory {
    #[inline(always)]
    fn span(&self, address: u64, len: usize) -> Span<'_> {
        self.get(address, len)
            .expect("segments are checked against this map")
    }
}
