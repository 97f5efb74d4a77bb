//! The regions of guest memory that a front end has shared, mapped into this process.

use std::fs::File;
use std::io;
use std::sync::Arc;

use vhost::vhost_user::message::{VhostUserLog, VhostUserMemoryRegion};
use vm_memory::{
    FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestMemoryRegion,
    GuestRegionMmap, MmapRegion,
};

use super::memory_file::{self, SHARE_ADVICE};
use crate::virtio::DirtyLog;

/// As many as Linux's own vhost allows.
pub const MAX_REGIONS: usize = 509;

#[derive(Default)]
pub struct MemoryTable {
    map: GuestMemoryMmap,
    /// As they were sent, with their addresses in the front end's own process.
    regions: Vec<VhostUserMemoryRegion>,
}

impl MemoryTable {
    pub fn map(&self) -> Arc<GuestMemoryMmap> {
        Arc::new(self.map.clone())
    }

    pub fn add(&mut self, region: &VhostUserMemoryRegion, file: File) -> io::Result<()> {
        if self.regions.len() == MAX_REGIONS {
            let problem = format!("the guest's memory has more than {MAX_REGIONS} regions");
            return Err(io::Error::other(problem));
        }
        let start = region.guest_phys_addr;
        let refuse = |problem| io::Error::other(format!("the memory at {start:#x} {problem}"));
        let mapping = map_file(file, region.mmap_offset, region.memory_size)?;
        let mapping = GuestRegionMmap::new(mapping, GuestAddress(start))
            .ok_or_else(|| refuse("reaches past the last address"))?;
        let map = self.map.insert_region(Arc::new(mapping));
        self.map = map.map_err(|_| refuse("overlaps another region"))?;
        self.regions.push(*region);
        Ok(())
    }

    pub fn remove(&mut self, region: &VhostUserMemoryRegion) -> io::Result<()> {
        let (start, len) = (region.guest_phys_addr, region.memory_size);
        let unknown = |_| io::Error::other(format!("no region has {len} bytes at {start:#x}"));
        let removed = self.map.remove_region(GuestAddress(start), len);
        self.map = removed.map_err(unknown)?.0;
        self.regions.retain(|kept| kept.guest_phys_addr != start);
        Ok(())
    }

    /// Translates the address of a ring, which the front end gives as it sees it itself.
    pub fn guest_address(&self, address: u64) -> io::Result<GuestAddress> {
        for region in &self.regions {
            let offset = address.wrapping_sub(region.user_addr);
            if offset < region.memory_size {
                return Ok(GuestAddress(region.guest_phys_addr + offset));
            }
        }
        // A front end sends only the memory that it can share, and then a ring outside it.
        let problem = format!("its ring is in no shared memory; {SHARE_ADVICE}");
        Err(io::Error::other(problem))
    }

    pub fn map_log(&self, log: &VhostUserLog, file: File) -> io::Result<DirtyLog> {
        let log = DirtyLog(map_file(file, log.mmap_offset, log.mmap_size)?);
        let is_covered = |region: &GuestRegionMmap| log.reaches(region.last_addr().0);
        if !self.map.iter().all(is_covered) {
            let problem = "the dirty log is too small for the guest's memory";
            return Err(io::Error::other(problem));
        }
        Ok(log)
    }
}

fn map_file(file: File, offset: u64, len: u64) -> io::Result<MmapRegion> {
    memory_file::check_length(&file, offset.saturating_add(len))?;
    MmapRegion::from_file(FileOffset::new(file, offset), len as usize).map_err(|error| {
        let what = format!("{len} bytes at offset {offset} of a memory file");
        io::Error::other(format!("cannot map {what}: {error}"))
    })
}
