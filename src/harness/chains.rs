//! Fuzzes the way from a ring to the store. The input describes batches of requests, how each is cut
//! into descriptors, and what damage is then done to the ring's bytes.
//!
//! After a sound batch, guest memory and the disk are exactly what a flat array predicts. A damaged
//! batch may do what it likes to both, but it ends, and no snapshot changes.

use std::sync::Arc;

use virtio_bindings::virtio_blk::*;
use virtio_bindings::virtio_ring::{VRING_DESC_F_INDIRECT, VRING_DESC_F_NEXT, VRING_DESC_F_WRITE};
use virtio_queue::QueueT;
use vm_memory::{Bytes, GuestAddress, GuestMemoryMmap};

use super::{open_pool, read, settings};
use crate::disk::{Origin, Port};
use crate::virtio::{GuestMemory, Layout, Queue, Served};

/// The requests work on the disk's last 64 KiB, which lie under two index pages.
const WINDOW: usize = 64 << 10;
const WINDOW_START: u64 = (4 << 20) - WINDOW as u64 / 2;

/// Guest memory holds the descriptors, then the rings, then a slot for each request of a batch.
const RING_SIZE: usize = 128;
const AVAILABLE: usize = 16 * RING_SIZE;
const USED: usize = AVAILABLE + 512;
const FIRST_SLOT: usize = 4096;
const SLOT: usize = 12 << 10;
const SLOTS: usize = 10;
const MEMORY: usize = FIRST_SLOT + SLOTS * SLOT;
/// Where one region ends and the next starts: inside the data of the first slot, and inside the
/// indirect table of the second.
const SEAMS: [usize; 4] = [0, FIRST_SLOT + 4096, FIRST_SLOT + SLOT + 24, MEMORY];
/// The descriptors that one request may have, and so the size of its indirect table.
const PIECES: usize = 8;

pub fn chains(input: &[u8]) {
    let pool = open_pool(WINDOW_START + WINDOW as u64, 64 << 20, None)
        .unwrap()
        .pool;
    let disk = pool.main_disk(settings(input.len() % 2 == 1));
    let (mut input, mut device) = (Input(input), Device::new(Port::new(Arc::clone(&disk))));
    let window = |from| read(&disk, from, WINDOW_START, WINDOW);
    let (mut model, mut frozen) = (vec![0; WINDOW], None);
    while !input.0.is_empty() {
        let mut batch = Batch::default();
        for _ in 0..=input.below(SLOTS) {
            batch.add(&mut input, &mut model);
        }
        let epilogue = input.below(8);
        if epilogue == 1 {
            batch.damage(&mut input);
            device.serve(&batch.memory);
            model = window(None);
        } else {
            let after = device.serve(&batch.memory);
            batch.check(&after);
            assert!(window(None) == model, "the disk differs from the model");
        }
        if epilogue == 2 && frozen.is_none() {
            disk.snapshot("frozen").unwrap();
            frozen = Some(model.clone());
        }
    }
    assert!(
        frozen.is_none_or(|frozen| window(Some("frozen")) == frozen),
        "a snapshot changed"
    );
}

/// The fuzzer's bytes as a series of choices. After their end, every choice is 0.
struct Input<'a>(&'a [u8]);

impl Input<'_> {
    fn byte(&mut self) -> u8 {
        self.0.split_off_first().copied().unwrap_or(0)
    }

    fn below(&mut self, limit: usize) -> usize {
        let high = if limit > 256 { self.byte() } else { 0 };
        usize::from(u16::from_be_bytes([high, self.byte()])) % limit
    }
}

struct Device {
    map: Arc<GuestMemoryMmap>,
    queue: Queue,
    port: Port,
}

impl Device {
    fn new(port: Port) -> Self {
        let region = |seams: &[usize]| (GuestAddress(seams[0] as u64), seams[1] - seams[0]);
        let map = GuestMemoryMmap::from_ranges(&SEAMS.windows(2).map(region).collect::<Vec<_>>());
        let mut ring = virtio_queue::Queue::new(RING_SIZE as u16).unwrap();
        ring.set_avail_ring_address(Some(AVAILABLE as u32), None);
        ring.set_used_ring_address(Some(USED as u32), None);
        let queue = Queue::new(Origin::default(), Layout::from(&ring), &Default::default());
        Self {
            map: Arc::new(map.unwrap()),
            queue,
            port,
        }
    }

    /// Makes `image` the guest's memory, serves the ring, and returns the memory afterwards.
    fn serve(&mut self, image: &[u8]) -> Vec<u8> {
        self.map.write_slice(image, GuestAddress(0)).unwrap();
        let memory = GuestMemory::new(Arc::clone(&self.map), None);
        // A read into the ring itself can offer more requests for ever, as a guest may.
        for _ in 0..SLOTS {
            if self.queue.serve(&memory, &mut self.port, || true) == Served::Nothing {
                break;
            }
        }
        let mut after = vec![0; MEMORY];
        self.map.read_slice(&mut after, GuestAddress(0)).unwrap();
        after
    }
}

/// Guest memory with requests in it, and the bytes that the device has to write there.
struct Batch {
    memory: Vec<u8>,
    answers: Vec<(usize, Vec<u8>)>,
    requests: usize,
}

impl Default for Batch {
    fn default() -> Self {
        let mut memory = vec![0xee; MEMORY];
        memory[..FIRST_SLOT].fill(0);
        Self {
            memory,
            answers: Vec::new(),
            requests: 0,
        }
    }
}

impl Batch {
    fn add(&mut self, input: &mut Input, model: &mut [u8]) {
        let Exchange {
            question,
            reply,
            status,
        } = Exchange::choose(input, model);
        let (number, table) = (self.requests, FIRST_SLOT + self.requests * SLOT);
        let question_at = table + 16 * PIECES + input.below(256);
        let reply_at = question_at + question.len() + input.below(4);
        put(&mut self.memory, question_at, &question);
        let readable = (question_at, question.len(), 0);
        let pieces = frame(
            input,
            readable,
            (reply_at, reply.len() + 1, VRING_DESC_F_WRITE),
        );

        let head = number * PIECES;
        if input.below(2) == 0 {
            self.put_chain(0, head, &pieces);
        } else {
            self.put_chain(table, 0, &pieces);
            self.put_chain(
                0,
                head,
                &[(table, 16 * pieces.len(), VRING_DESC_F_INDIRECT)],
            );
        }
        self.requests += 1;
        let count = (self.requests as u16).to_le_bytes();
        put(
            &mut self.memory,
            AVAILABLE + 4 + 2 * number,
            &(head as u16).to_le_bytes(),
        );
        put(&mut self.memory, AVAILABLE + 2, &count);

        let written = if status == VIRTIO_BLK_S_OK {
            reply.len()
        } else {
            0
        } + 1;
        let used = [head as u32, written as u32].map(u32::to_le_bytes).concat();
        self.answers.extend([
            (reply_at + reply.len(), vec![status as u8]),
            (reply_at, reply[..written - 1].to_vec()),
            (USED + 4 + 8 * number, used),
            (USED + 2, count.to_vec()),
        ]);
    }

    fn put_chain(&mut self, table: usize, head: usize, pieces: &[Piece]) {
        for (index, &(address, len, flags)) in (head..).zip(pieces) {
            let more = if index + 1 < head + pieces.len() {
                VRING_DESC_F_NEXT
            } else {
                0
            };
            let rest = len as u64 | u64::from(flags | more) << 32 | (index as u64 + 1) << 48;
            let descriptor = [address as u64, rest].map(u64::to_le_bytes).concat();
            put(&mut self.memory, table + 16 * index, &descriptor);
        }
    }

    /// Overwrites bytes of the descriptors, the rings, the indirect tables and the headers.
    fn damage(&mut self, input: &mut Input) {
        for _ in 0..=input.below(16) {
            let number = input.below(self.requests);
            let at = match input.below(4) {
                0 => 16 * PIECES * number + input.below(16 * PIECES),
                1 => FIRST_SLOT + number * SLOT + input.below(256),
                2 => AVAILABLE + input.below(32),
                _ => USED + input.below(4),
            };
            let len = 1 << input.below(4);
            self.memory[at..at + len].fill(input.byte());
        }
    }

    fn check(mut self, after: &[u8]) {
        for (at, bytes) in &self.answers {
            put(&mut self.memory, *at, bytes);
        }
        if after != self.memory {
            let at = (0..MEMORY)
                .find(|&at| after[at] != self.memory[at])
                .unwrap();
            panic!("guest byte {at} is {}, not {}", after[at], self.memory[at]);
        }
    }
}

/// The address, length and flags of a descriptor.
type Piece = (usize, usize, u32);

/// Cuts a request into descriptors: as drivers do, which the device has a short cut for, or anywhere.
fn frame(input: &mut Input, readable: Piece, writable: Piece) -> Vec<Piece> {
    if input.below(2) == 1 {
        return [cut(input, readable), cut(input, writable)].concat();
    }
    let (header, payload) = split(readable, 16);
    let (reply, status) = split(writable, writable.1 - 1);
    let data = if payload.1 > 0 { payload } else { reply };
    [vec![header], cut(input, data), vec![status]].concat()
}

/// Cuts a buffer into up to half of a request's pieces, of which some may be empty.
fn cut(input: &mut Input, mut rest: Piece) -> Vec<Piece> {
    let mut pieces = Vec::new();
    for _ in 0..input.below(PIECES / 2) {
        let piece;
        (piece, rest) = split(rest, input.below(rest.1 + 1));
        pieces.push(piece);
    }
    pieces.push(rest);
    pieces
}

fn split((address, len, flags): Piece, at: usize) -> (Piece, Piece) {
    ((address, at, flags), (address + at, len - at, flags))
}

fn put(memory: &mut [u8], at: usize, bytes: &[u8]) {
    memory[at..at + bytes.len()].copy_from_slice(bytes);
}

/// One request's readable bytes, and the right answer to it.
struct Exchange {
    question: Vec<u8>,
    reply: Vec<u8>,
    status: u32,
}

impl Exchange {
    /// Makes a request up and applies it to `model`. Some reach past the end of the disk.
    fn choose(input: &mut Input, model: &mut [u8]) -> Self {
        const KINDS: [u32; 7] = [
            VIRTIO_BLK_T_OUT,
            VIRTIO_BLK_T_IN,
            VIRTIO_BLK_T_DISCARD,
            VIRTIO_BLK_T_WRITE_ZEROES,
            VIRTIO_BLK_T_SECURE_ERASE,
            VIRTIO_BLK_T_FLUSH,
            VIRTIO_BLK_T_SCSI_CMD,
        ];
        let kind = KINDS[input.below(KINDS.len())];
        let (at, len) = (
            512 * input.below(WINDOW / 512 + 4),
            512 * (1 + input.below(20)),
        );
        let (sector, target) = (
            (WINDOW_START + at as u64) / 512,
            model.get_mut(at..at + len),
        );
        let mut question = [kind.into(), sector].map(u64::to_le_bytes).concat();
        let mut reply = Vec::new();
        let mut status = if target.is_some() {
            VIRTIO_BLK_S_OK
        } else {
            VIRTIO_BLK_S_IOERR
        };
        match kind {
            VIRTIO_BLK_T_OUT => {
                // 251 is prime, so a piece that lands in the wrong place shows.
                let first = input.byte();
                let period: Vec<u8> = (0..251).map(|byte| first.wrapping_add(byte)).collect();
                let data = &period.repeat(len / 251 + 1)[..len];
                question.extend(data);
                if let Some(target) = target {
                    target.copy_from_slice(data);
                }
            }
            VIRTIO_BLK_T_IN => reply = target.map_or(vec![0; len], |target| target.to_vec()),
            VIRTIO_BLK_T_FLUSH => status = VIRTIO_BLK_S_OK,
            VIRTIO_BLK_T_SCSI_CMD => status = VIRTIO_BLK_S_UNSUPP,
            _ => {
                question.extend([sector, len as u64 / 512].map(u64::to_le_bytes).concat());
                if let Some(target) = target {
                    target.fill(0);
                }
            }
        }
        Self {
            question,
            reply,
            status,
        }
    }
}
