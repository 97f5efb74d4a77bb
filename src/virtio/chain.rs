//! Follows one descriptor chain, and lists the guest memory that it names.

use std::ops::Range;

use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};

use super::GuestMemory;
use super::descriptor::{DESCRIPTOR_SIZE, Descriptor};
use crate::memory::Span;
use crate::split::Segment;

/// The descriptors in one chain. Drivers exceed what we advertise, but by far less than this.
pub const MAX_DESCRIPTORS: usize = 4096;

/// Some of a batch's segments. None is empty when listed, and each lies in one region.
#[derive(Clone, Default)]
pub struct Part {
    pub segments: Range<usize>,
    /// The bytes in them all.
    pub len: u64,
}

/// A chain that has an end: first what the device may read, then what it may write.
pub struct Chain {
    pub readable: Part,
    pub writable: Part,
    /// The address of the last writable byte, which `writable` leaves out.
    pub status: u64,
    /// Why the request must fail, although it can be answered.
    pub flaw: Option<&'static str>,
}

/// Follows the chain from `head` in `table`, and appends its segments to `segments`.
pub fn walk(
    table: Span,
    head: u16,
    memory: &GuestMemory,
    segments: &mut Vec<Segment>,
) -> Result<Chain, &'static str> {
    let start = segments.len();
    let mut lister = Lister {
        memory,
        segments,
        first_writable: None,
        lens: [0; 2],
        flaw: None,
        last_byte: None,
    };
    let direct = |index| Descriptor::read(table, index);
    if let Some(indirect) = lister.follow(table.len() / DESCRIPTOR_SIZE, head, direct)? {
        lister.follow_indirect(indirect)?;
    }
    let status = lister.last_byte.ok_or("the chain has no status byte")?;
    let (middle, end) = (
        lister.first_writable.unwrap_or(start),
        lister.segments.len(),
    );
    lister.segments[end - 1].len -= 1;
    let part = |segments, len| Part { segments, len };
    Ok(Chain {
        readable: part(start..middle, lister.lens[0]),
        writable: part(middle..end, lister.lens[1] - 1),
        status,
        flaw: lister.flaw,
    })
}

struct Lister<'a> {
    memory: &'a GuestMemory,
    segments: &'a mut Vec<Segment>,
    first_writable: Option<usize>,
    /// The readable and the writable bytes so far.
    lens: [u64; 2],
    flaw: Option<&'static str>,
    /// The last byte so far, if it is writable and in the guest's memory.
    last_byte: Option<u64>,
}

impl Lister<'_> {
    /// Lists a chain in a table of `count` descriptors, up to an indirect one, which it returns.
    fn follow(
        &mut self,
        count: usize,
        mut index: u16,
        read: impl Fn(u16) -> Option<Descriptor>,
    ) -> Result<Option<Descriptor>, &'static str> {
        for _ in 0..count.min(MAX_DESCRIPTORS) {
            if usize::from(index) >= count {
                return Err("a descriptor's index is outside its table");
            }
            let descriptor = read(index).ok_or("an indirect table is outside guest memory")?;
            if descriptor.has(VRING_DESC_F_INDIRECT) {
                return Ok(Some(descriptor));
            }
            self.list(descriptor);
            if !descriptor.has(VRING_DESC_F_NEXT) {
                return Ok(None);
            }
            index = descriptor.next;
        }
        Err("the chain loops or has more than 4096 descriptors")
    }

    fn follow_indirect(&mut self, table: Descriptor) -> Result<(), &'static str> {
        let len = table.len as usize;
        if len == 0 || !len.is_multiple_of(DESCRIPTOR_SIZE) || table.has(VRING_DESC_F_NEXT) {
            return Err("an indirect descriptor has a bad length or a successor");
        }
        let memory = self.memory;
        let read = |index: u16| {
            let offset = usize::from(index) * DESCRIPTOR_SIZE;
            read_across_regions(memory, table.address.checked_add(offset as u64)?)
        };
        match self.follow(len / DESCRIPTOR_SIZE, 0, read)? {
            Some(_) => Err("an indirect table holds an indirect descriptor"),
            None => Ok(()),
        }
    }

    /// Appends one segment for each region that the descriptor's buffer touches.
    fn list(&mut self, descriptor: Descriptor) {
        let writable = descriptor.has(VRING_DESC_F_WRITE);
        let (mut address, mut rest) = (descriptor.address, descriptor.len as usize);
        while rest > 0 {
            if writable {
                self.first_writable.get_or_insert(self.segments.len());
            } else if self.first_writable.is_some() {
                self.flaw = Some("a readable descriptor follows a writable one");
            }
            let Some(region) = self.memory.rest_of_region(address) else {
                self.flaw = Some("a buffer is outside guest memory");
                self.last_byte = None;
                return;
            };
            let len = rest.min(region.len());
            self.segments.push(Segment { address, len });
            self.lens[usize::from(writable)] += len as u64;
            (address, rest) = (address.wrapping_add(len as u64), rest - len);
            self.last_byte = writable.then_some(address.wrapping_sub(1));
        }
    }
}

fn read_across_regions(memory: &GuestMemory, address: u64) -> Option<Descriptor> {
    if let Some(whole) = memory.get(address, DESCRIPTOR_SIZE) {
        return Descriptor::read(whole, 0);
    }
    let mut bytes = [0u8; DESCRIPTOR_SIZE];
    for (offset, byte) in (0..).zip(&mut bytes) {
        *byte = memory.get(address.checked_add(offset)?, 1)?.read(0);
    }
    Descriptor::read(Span::from(&mut bytes[..]), 0)
}
