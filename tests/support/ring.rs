//! The driver's half of a split virtqueue (virtio 1.2, section 2.7).
//!
//! It checks nothing that it is given, so a test can build any chain, however wrong. Descriptors
//! are handed out in a circle: the chains in flight must together fit in the ring.

use std::os::fd::{AsRawFd, BorrowedFd};
use std::os::unix::net::UnixStream;

use rustix::event::{PollFd, PollFlags, poll};
use virtio_bindings::virtio_ring::{
    VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE, VRING_USED_F_NO_NOTIFY,
};
use vmm_sys_util::eventfd::{EFD_CLOEXEC, EFD_NONBLOCK, EventFd};
use zerocopy::{Immutable, IntoBytes};

use super::{Failure, Memory, PAGE, PATIENCE};

/// A piece of guest memory that is part of a request.
#[derive(Clone, Copy, Debug)]
pub struct Buffer {
    pub address: u64,
    pub len: u32,
    /// Whether the device may write it; if not, the device may only read it.
    pub writable: bool,
}

impl Buffer {
    /// The first `at` bytes and the rest.
    pub fn split_at(self, at: u32) -> (Self, Self) {
        let rest = Self {
            address: self.address + u64::from(at),
            len: self.len - at,
            ..self
        };
        (Self { len: at, ..self }, rest)
    }

    pub fn descriptor(self, next: Option<u16>) -> Descriptor {
        let write = if self.writable { Descriptor::WRITE } else { 0 };
        let flags = write | next.map_or(0, |_| Descriptor::NEXT);
        Descriptor {
            address: self.address,
            len: self.len,
            flags,
            next: next.unwrap_or(0),
        }
    }
}

/// An entry of the descriptor table, as it lies in guest memory.
#[derive(Clone, Copy, Debug, IntoBytes, Immutable)]
#[repr(C)]
pub struct Descriptor {
    pub address: u64,
    pub len: u32,
    pub flags: u16,
    pub next: u16,
}

impl Descriptor {
    pub const NEXT: u16 = VRING_DESC_F_NEXT as u16;
    pub const WRITE: u16 = VRING_DESC_F_WRITE as u16;
    pub const INDIRECT: u16 = VRING_DESC_F_INDIRECT as u16;
}

/// An entry of the used ring: which chain is done, and how many bytes the device wrote to it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Used {
    pub head: u16,
    pub len: u32,
}

pub struct Ring {
    pub memory: Memory,
    pub size: u16,
    pub event_index: bool,
    /// The guest addresses of the three parts, each on pages of its own.
    pub descriptors: u64,
    pub available: u64,
    pub used: u64,
    pub kick: EventFd,
    pub call: EventFd,
    /// The connection's socket, to tell a dead back end from a slow one.
    pub socket: Option<UnixStream>,
    next_descriptor: u16,
    next_available: u16,
    next_used: u16,
    /// `next_available` as it was at the last call of `notify`.
    notified: u16,
}

impl Ring {
    /// Room enough for the largest ring that the specification allows.
    pub const SPACE: u64 = 1 << 20;

    /// A ring of `size` entries at `address`. It does not clear the memory there.
    pub fn new(memory: &Memory, address: u64, size: u16, event_index: bool) -> Self {
        let available = (address + 16 * u64::from(size)).next_multiple_of(PAGE);
        let event = || EventFd::new(EFD_NONBLOCK | EFD_CLOEXEC).unwrap();
        Self {
            memory: memory.clone(),
            size,
            event_index,
            descriptors: address,
            available,
            used: (available + 6 + 2 * u64::from(size)).next_multiple_of(PAGE),
            kick: event(),
            call: event(),
            socket: None,
            next_descriptor: 0,
            next_available: 0,
            next_used: 0,
            notified: 0,
        }
    }

    /// Empties the ring and makes both indexes `index`, as if that many requests had been served.
    pub fn reset_to(&mut self, index: u16) {
        let len = self.available_event() + 2 - self.descriptors;
        self.memory.write(self.descriptors, &vec![0; len as usize]);
        for field in [
            self.available + 2,
            self.used + 2,
            self.used_event(),
            self.available_event(),
        ] {
            self.memory.store(field, index);
        }
        self.catch_up();
    }

    /// Carries on after another driver has used the ring and left nothing in flight.
    pub fn catch_up(&mut self) {
        let index = self.used_index();
        (self.next_available, self.next_used, self.notified) = (index, index, index);
        self.memory.store(self.available, 0);
    }

    pub fn set_descriptor(&self, index: u16, descriptor: Descriptor) {
        self.memory.write(
            self.descriptors + 16 * u64::from(index),
            descriptor.as_bytes(),
        );
    }

    /// Makes the chain that starts at `head` available, with no kick.
    pub fn offer(&mut self, head: u16) {
        let slot = u64::from(self.next_available % self.size);
        self.memory.store(self.available + 4 + 2 * slot, head);
        self.next_available = self.next_available.wrapping_add(1);
        self.memory.store(self.available + 2, self.next_available);
    }

    /// Offers `buffers` as one chain, and returns its head.
    pub fn push(&mut self, buffers: &[Buffer]) -> u16 {
        let head = self.next_descriptor;
        for (position, buffer) in buffers.iter().enumerate() {
            let index = self.take_descriptor();
            let next = (position + 1 < buffers.len()).then_some(self.next_descriptor);
            self.set_descriptor(index, buffer.descriptor(next));
        }
        self.offer(head);
        head
    }

    /// Offers `buffers` as an indirect table, which it writes at `table`, and returns the head.
    pub fn push_indirect(&mut self, table: u64, buffers: &[Buffer]) -> u16 {
        let entries: Vec<Descriptor> = (1..)
            .zip(buffers)
            .map(|(next, buffer)| buffer.descriptor((next < buffers.len()).then_some(next as u16)))
            .collect();
        self.memory.write(table, entries.as_bytes());
        let (len, flags) = (entries.as_bytes().len() as u32, Descriptor::INDIRECT);
        let head = self.take_descriptor();
        self.set_descriptor(
            head,
            Descriptor {
                address: table,
                len,
                flags,
                next: 0,
            },
        );
        self.offer(head);
        head
    }

    /// Kicks only if the device asked for it, as a real driver does, so a lost wake-up shows.
    pub fn notify(&mut self) {
        let (old, new) = (self.notified, self.next_available);
        self.notified = new;
        let wanted = if self.event_index {
            self.memory.load(self.available_event()).wrapping_sub(old) < new.wrapping_sub(old)
        } else {
            u32::from(self.memory.load(self.used)) & VRING_USED_F_NO_NOTIFY == 0
        };
        if wanted {
            self.kick.write(1).unwrap();
        }
    }

    /// The next completion, if there is one.
    pub fn pop(&mut self) -> Option<Used> {
        if self.used_index() == self.next_used {
            return None;
        }
        let used = self.used_entry(self.next_used % self.size);
        self.next_used = self.next_used.wrapping_add(1);
        Some(used)
    }

    /// Sleeps until the next completion. It relies on the interrupt, so a lost one shows.
    pub fn wait(&mut self) -> Result<Used, Failure> {
        self.memory.store(self.used_event(), self.next_used);
        loop {
            if let Some(used) = self.pop() {
                return Ok(used);
            }
            match self.wait_for_interrupt() {
                Err(Failure::Disconnected) => return self.pop().ok_or(Failure::Disconnected),
                other => other?,
            }
        }
    }

    pub fn wait_for_interrupt(&self) -> Result<(), Failure> {
        // SAFETY: `self.call` stays open for as long as `self` is borrowed.
        let call = unsafe { BorrowedFd::borrow_raw(self.call.as_raw_fd()) };
        let socket = self.socket.as_ref().expect("the ring was never started");
        let mut events = [
            PollFd::new(&call, PollFlags::IN),
            PollFd::new(socket, PollFlags::RDHUP),
        ];
        let timeout = PATIENCE.try_into().unwrap();
        let ready = rustix::io::retry_on_intr(|| poll(&mut events, Some(&timeout))).unwrap();
        match self.call.read() {
            Ok(_) => Ok(()),
            Err(_) if ready == 0 => Err(Failure::TimedOut),
            Err(_) => Err(Failure::Disconnected),
        }
    }

    pub fn available_index(&self) -> u16 {
        self.next_available
    }

    pub fn used_index(&self) -> u16 {
        self.memory.load(self.used + 2)
    }

    pub fn used_entry(&self, slot: u16) -> Used {
        let bytes = self.memory.read(self.used + 4 + 8 * u64::from(slot), 8);
        let word = |at: usize| u32::from_le_bytes(bytes[at..at + 4].try_into().unwrap());
        Used {
            head: word(0).try_into().unwrap(),
            len: word(4),
        }
    }

    /// The address of the index at which the driver wants its next interrupt.
    pub fn used_event(&self) -> u64 {
        self.available + 4 + 2 * u64::from(self.size)
    }

    /// The address of the index at which the device wants its next kick.
    pub fn available_event(&self) -> u64 {
        self.used + 4 + 8 * u64::from(self.size)
    }

    fn take_descriptor(&mut self) -> u16 {
        let index = self.next_descriptor;
        self.next_descriptor = (index + 1) % self.size;
        index
    }
}
