//! A split virtqueue in guest memory.
//!
//! ```text
//! descriptors   address u64, length u32, flags u16, next u16     16 bytes each
//! available     flags u16, index u16, heads [u16], used_event u16      the guest writes
//! used          flags u16, index u16, [head u32, length u32], avail_event u16   we write
//! ```
//!
//! Requests complete in the order they arrive, so the used index alone says where we are, and it
//! is read afresh for each batch. With no position of our own, a ring that is stopped, cleared,
//! migrated or taken over from a killed process needs no bookkeeping.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::fence;

use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};
use virtio_queue::QueueT;

use super::GuestMemory;
use crate::memory::{Span, cpu};

pub const MAX_QUEUE_SIZE: u16 = 32768;
const FLAGS: usize = 0;
const INDEX: usize = 2;
const ENTRIES: usize = 4;

/// Where a ring lies, by guest-physical address.
#[derive(Clone, Copy)]
pub struct Layout {
    /// A power of two.
    size: u16,
    descriptors: u64,
    available: u64,
    used: u64,
    event_index: bool,
}

impl From<&virtio_queue::Queue> for Layout {
    fn from(queue: &virtio_queue::Queue) -> Self {
        Self {
            size: queue.size(),
            descriptors: queue.desc_table(),
            available: queue.avail_ring(),
            used: queue.used_ring(),
            event_index: queue.event_idx_enabled(),
        }
    }
}

pub struct Ring<'a> {
    layout: &'a Layout,
    pub descriptors: Span<'a>,
    available: Span<'a>,
    used: Span<'a>,
}

impl<'a> Ring<'a> {
    /// Finds the ring, unless part of it lies outside `memory` or is misaligned.
    #[inline(always)]
    pub fn new(layout: &'a Layout, memory: &'a GuestMemory) -> Option<Self> {
        let size = usize::from(layout.size);
        let part = |address, len| {
            memory
                .get(address, len)
                .filter(|span| span.as_ptr().cast::<u16>().is_aligned())
        };
        Some(Self {
            layout,
            descriptors: part(layout.descriptors, 16 * size)?,
            available: part(layout.available, ENTRIES + 2 * size + 2)?,
            used: part(layout.used, ENTRIES + 8 * size + 2)?,
        })
    }

    #[inline(always)]
    pub fn size(&self) -> u16 {
        self.layout.size
    }

    #[inline(always)]
    fn slot(&self, position: u16) -> usize {
        usize::from(position & (self.layout.size - 1))
    }

    /// The position of the next request to complete.
    #[inline(always)]
    pub fn position(&self) -> u16 {
        u16::from_le(self.used.atomic_u16(INDEX).load(Relaxed))
    }

    /// How many requests the guest claims to have from `position` on.
    #[inline(always)]
    pub fn pending(&self, position: u16) -> u16 {
        u16::from_le(self.available.atomic_u16(INDEX).load(Acquire)).wrapping_sub(position)
    }

    /// The first descriptor of the request at `position`.
    #[inline(always)]
    pub fn head(&self, position: u16) -> u16 {
        u16::from_le(self.available.read(ENTRIES + 2 * self.slot(position)))
    }

    /// Starts loading the available index and the heads from `position` on, for the next batch.
    #[inline(always)]
    pub fn prefetch_heads(&self, position: u16) {
        let head = self.available.slice(ENTRIES + 2 * self.slot(position), 2);
        cpu::prefetch(self.available.as_ptr());
        cpu::prefetch(head.as_ptr());
    }

    /// Notes that the request at `position` is done, and how many bytes were written for it.
    #[inline(always)]
    pub fn put_used(&self, position: u16, head: u16, written: u32) {
        let entry = self.used.slice(ENTRIES + 8 * self.slot(position), 8);
        entry.write(0, u32::from(head).to_le());
        entry.write(4, written.to_le());
    }

    /// Shows the guest the `count` requests from `first` on. Returns whether it wants an interrupt.
    #[inline(always)]
    pub fn publish(&self, first: u16, count: u16) -> bool {
        let end = first.wrapping_add(count);
        self.used.atomic_u16(INDEX).store(end.to_le(), Release);
        // The guest asks for an interrupt and then looks at the index. We do the reverse, so at
        // least one of us sees the other.
        fence(SeqCst);
        if self.layout.event_index {
            let awaited = u16::from_le(self.available.read(self.available.len() - 2));
            awaited.wrapping_sub(first) < count
        } else {
            u16::from_le(self.available.read(FLAGS)) & VRING_AVAIL_F_NO_INTERRUPT as u16 == 0
        }
    }

    /// Tells the guest that we are polling.
    pub fn suppress_kicks(&self) {
        if self.layout.event_index {
            // An event just behind us. Only after 65,536 requests does it cost one needless kick.
            self.set_awaited(self.position().wrapping_sub(1));
        } else {
            self.used
                .write(FLAGS, (VRING_USED_F_NO_NOTIFY as u16).to_le());
        }
    }

    /// Asks for a kick when the request at `position` arrives. It may have done so already.
    pub fn request_kick(&self, position: u16) {
        self.set_awaited(position);
        self.used.write(FLAGS, 0u16);
        fence(SeqCst);
    }

    fn set_awaited(&self, position: u16) {
        if self.layout.event_index {
            self.used.write(self.used.len() - 2, position.to_le());
        }
    }

    /// Reports the part of the ring that we write to a migration.
    pub fn mark_dirty(&self, memory: &GuestMemory) {
        if memory.is_logging() {
            memory.mark_dirty(self.layout.used, self.used.len());
        }
    }
}
