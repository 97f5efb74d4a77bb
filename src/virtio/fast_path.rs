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

/// Starts loading the first buffer of the chain from `head`: its header or its indirect table.
#[inline(always)]
pub fn prefetch(table: Span, head: u16, memory: &GuestMemory) {
    let first = Descriptor::read(table, head);
    if let Some(buffer) = first.and_then(|first| memory.rest_of_region(first.address)) {
        // The status byte tends to share the header's cache line.
        cpu::prefetch_to_write(buffer.as_ptr());
    }
}

/// If the chain from `head` is an indirect table, starts loading its header.
#[inline(always)]
pub fn prefetch_indirect(table: Span, head: u16, memory: &GuestMemory) {
    if let Some(first) = Descriptor::read(table, head)
        && first.flags == INDIRECT
        && let Some(indirect) = memory.get(first.address, first.len as usize)
    {
        prefetch(indirect, 0, memory);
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
