//! Guest memory: regions backed by memory files, which the back end maps too.

use std::fs::File;
use std::sync::Arc;
use std::sync::atomic::Ordering;

use rustix::fs::{MemfdFlags, memfd_create};
use vhost::VhostUserMemoryRegionInfo;
use vm_memory::{
    Bytes, FileOffset, GuestAddress, GuestMemoryBackend, GuestMemoryMmap, GuestRegionMmap,
};

/// An unnamed, unsealed file of `len` zero bytes in RAM.
pub fn shared_file(len: u64) -> File {
    let file = File::from(memfd_create("guest", MemfdFlags::CLOEXEC).unwrap());
    file.set_len(len).unwrap();
    file
}

/// The guest's physical address space. A clone shares the regions that exist at that moment.
#[derive(Clone)]
pub struct Memory(GuestMemoryMmap);

impl Memory {
    /// One region of `len` bytes at address 0.
    pub fn new(len: u64) -> Self {
        Self(GuestMemoryMmap::from_regions(vec![new_region(0, len)]).unwrap())
    }

    /// Adds a region, and returns what tells the back end about it.
    pub fn add_region(&mut self, address: u64, len: u64) -> VhostUserMemoryRegionInfo {
        let region = Arc::new(new_region(address, len));
        self.0 = self.0.insert_region(region.clone()).unwrap();
        VhostUserMemoryRegionInfo::from_guest_region(&region).unwrap()
    }

    pub fn regions(&self) -> Vec<VhostUserMemoryRegionInfo> {
        let describe = |region| VhostUserMemoryRegionInfo::from_guest_region(region).unwrap();
        self.0.iter().map(describe).collect()
    }

    /// The file behind the region that holds `address`.
    pub fn file(&self, address: u64) -> &File {
        let region = self.0.find_region(GuestAddress(address)).unwrap();
        region.file_offset().unwrap().file()
    }

    /// Where `address` is mapped in this process. Rings are named to the back end in this way.
    pub fn host_address(&self, address: u64) -> *mut u8 {
        self.0.get_host_address(GuestAddress(address)).unwrap()
    }

    pub fn read(&self, address: u64, len: usize) -> Vec<u8> {
        let mut bytes = vec![0; len];
        self.0
            .read_slice(&mut bytes, GuestAddress(address))
            .unwrap();
        bytes
    }

    pub fn write(&self, address: u64, bytes: &[u8]) {
        self.0.write_slice(bytes, GuestAddress(address)).unwrap();
    }

    /// Reads a ring index or flag, ordered against every other such access.
    pub fn load(&self, address: u64) -> u16 {
        self.0
            .load(GuestAddress(address), Ordering::SeqCst)
            .unwrap()
    }

    /// Writes a ring index or flag, ordered against every other such access.
    pub fn store(&self, address: u64, value: u16) {
        self.0
            .store(value, GuestAddress(address), Ordering::SeqCst)
            .unwrap();
    }
}

fn new_region(address: u64, len: u64) -> GuestRegionMmap {
    let file = FileOffset::new(shared_file(len), 0);
    GuestRegionMmap::from_range(GuestAddress(address), len as usize, Some(file)).unwrap()
}
