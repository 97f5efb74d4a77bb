//! A short cut for the shape that drivers give nearly every request: a sound read or write, with
//! one descriptor for the header, some for the data and one for the status, direct or indirect.
//!
//! It judges nothing. Any other chain is parsed again from its head by `chain` and `request`, which
//! take every legal shape and name every fault.

use virtio_bindings::virtio_blk::{VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT};
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};

use super::GuestMemory;
use super::descriptor::{DESCRIPTOR_SIZE, Descriptor};
use crate::disk::SECTOR_SIZE;
use crate::memory::{Span, cpu};
use crate::split::Segment;

const NEXT: u16 = VRING_DESC_F_NEXT as u16;
const WRITE: u16 = VRING_DESC_F_WRITE as u16;
const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
const MAX_SEGMENTS: usize = 256;

pub struct SimpleRequest {
    pub reads: bool,
    pub offset: u64,
    pub len: u32,
    pub status: u64,
}

/// Starts loading the headers of the chains from `heads`, and their indirect tables before that.
///
/// The guest has just written each of them, so each is a cache miss. This way they overlap.
#[inline(always)]
pub fn prefetch(table: Span, heads: &[u16], memory: &GuestMemory) {
    let mut flags = 0;
    for &head in heads {
        if let Some(first) = Descriptor::read(table, head) {
            prefetch_buffer(first, memory);
            flags |= first.flags;
        }
    }
    if flags & INDIRECT == 0 {
        return;
    }
    for &head in heads {
        if let Some(first) = Descriptor::read(table, head)
            && first.flags == INDIRECT
            && let Some(indirect) = memory.get(first.address, first.len as usize)
            && let Some(header) = Descriptor::read(indirect, 0)
        {
            prefetch_buffer(header, memory);
        }
    }
}

#[inline(always)]
fn prefetch_buffer(descriptor: Descriptor, memory: &GuestMemory) {
    if let Some(buffer) = memory.rest_of_region(descriptor.address) {
        // The status byte tends to share the header's cache line.
        cpu::prefetch_to_write(buffer.as_ptr());
    }
}

/// Parses the chain from `head` if it has the usual shape. It may add to `segments` even if not.
#[inline(always)]
pub fn parse<'a>(
    mut table: Span<'a>,
    head: u16,
    memory: &'a GuestMemory,
    segments: &mut Vec<Segment>,
) -> Option<SimpleRequest> {
    let mut descriptor = Descriptor::read(table, head)?;
    if descriptor.flags == INDIRECT && (descriptor.len as usize).is_multiple_of(DESCRIPTOR_SIZE) {
        table = memory.get(descriptor.address, descriptor.len as usize)?;
        descriptor = Descriptor::read(table, 0)?;
    }
    if descriptor.flags != NEXT || descriptor.len != 16 {
        return None;
    }
    let header = memory.get(descriptor.address, 16)?;
    let (reads, data_flags) = match u32::from_le(header.read(0)) {
        VIRTIO_BLK_T_IN => (true, NEXT | WRITE),
        VIRTIO_BLK_T_OUT => (false, NEXT),
        _ => return None,
    };
    let offset = u64::from_le(header.read(8)).checked_mul(SECTOR_SIZE)?;
    let mut len = 0u32;
    for _ in 0..MAX_SEGMENTS {
        descriptor = Descriptor::read(table, descriptor.next)?;
        let (address, buffer) = (
            descriptor.address,
            memory.get(descriptor.address, descriptor.len as usize)?,
        );
        if descriptor.flags != data_flags {
            let ends_well = descriptor.flags == WRITE && descriptor.len == 1;
            let sound = ends_well && u64::from(len).is_multiple_of(SECTOR_SIZE);
            return sound.then_some(SimpleRequest {
                reads,
                offset,
                len,
                status: address,
            });
        }
        len = len.checked_add(descriptor.len)?;
        segments.push(Segment {
            address,
            len: buffer.len(),
        });
    }
    None
}
