//! The load generator: a driver for one ring that does as little as a driver can.
//!
//! The test front end attaches, and then this takes the ring over with raw pointers, because a
//! back end that serves a request in a fraction of a microsecond outruns anything more polite.
//! Each of the `depth` slots owns three descriptors, which are written once. For cold pages it
//! owns one, and an indirect table that is written for each request.

use std::path::Path;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32, AtomicU64, Ordering::*, fence};
use std::time::Instant;

use virtio_bindings::virtio_blk::{
    VIRTIO_BLK_S_OK, VIRTIO_BLK_T_FLUSH, VIRTIO_BLK_T_IN, VIRTIO_BLK_T_OUT,
};
use virtio_bindings::virtio_ring::{VRING_AVAIL_F_NO_INTERRUPT, VRING_USED_F_NO_NOTIFY};

use crate::page_cache::PageCache;
use crate::support::*;
use crate::workload::{self, Achieved, Buffers, FILLER, PAGE_CACHE, Request, Run};

const RING_SIZE: usize = 256;
const MOST_DEPTH: usize = RING_SIZE / 3;
/// The guest addresses of the slots' headers, and of their data or indirect tables.
const HEADERS: u64 = MIB;
const DATA: u64 = 2 * MIB;
/// The descriptors that a slot's indirect table has room for.
const TABLE_SIZE: usize = 64;

#[repr(C)]
struct DescriptorView {
    address: AtomicU64,
    len: AtomicU32,
    flags: AtomicU16,
    next: AtomicU16,
}

impl DescriptorView {
    #[inline]
    fn set(&self, address: u64, len: u64, flags: u16, next: usize) {
        self.address.store(address, Relaxed);
        self.len.store(len as u32, Relaxed);
        self.flags.store(flags, Relaxed);
        self.next.store(next as u16, Relaxed);
    }
}

/// The available ring if `Entry` is a head, and the used ring if it is a head and a length.
#[repr(C)]
struct RingView<Entry> {
    flags: AtomicU16,
    index: AtomicU16,
    entries: [Entry; RING_SIZE],
    event: AtomicU16,
}

/// A request's header and status, on a cache line of their own.
#[repr(C, align(64))]
struct HeaderView {
    kind: AtomicU64,
    sector: AtomicU64,
    status: AtomicU8,
}

/// Runs `run` against the back end at `socket`, and verifies what it wrote.
pub fn generate(socket: &Path, run: Run) -> Achieved {
    let options = ClientOptions::default().queue_size(RING_SIZE as u16);
    let cache = (run.workload.buffers != Buffers::Hot).then(|| PageCache::for_run(&run));
    let mut client = match &cache {
        Some(cache) => cache.connect(socket, options),
        None => Client::connect_with(socket, options),
    };
    let mut drive = |run| {
        let achieved = Generator::new(&client.ring, run, cache.as_ref()).drive();
        client.ring.catch_up();
        achieved
    };
    if run.workload.buffers == Buffers::Cold {
        // One pass of reads, after which the back end has mapped every page.
        drive(Run::new(
            PAGE_CACHE[2],
            run.blocks * run.workload.block,
            None,
        ));
    }
    if let Some(cache) = &cache {
        cache.stamp_first_writes(run.clone());
    }
    let achieved = drive(run.clone());
    let block = run.workload.block as usize;
    workload::verify(run, &achieved, |offset| client.read(offset, block).unwrap());
    achieved
}

struct Generator<'a> {
    ring: &'a Ring,
    descriptors: &'a [DescriptorView; RING_SIZE],
    available: &'a RingView<AtomicU16>,
    used: &'a RingView<[AtomicU32; 2]>,
    headers: &'a [HeaderView; MOST_DEPTH],
    tables: &'a [[DescriptorView; TABLE_SIZE]; MOST_DEPTH],
    cache: Option<&'a PageCache>,
    /// Where guest address 0 is in this process.
    memory: *mut u8,
    run: Run,
    requests: [Request; MOST_DEPTH],
    offered: u64,
    completed: u64,
}

impl<'a> Generator<'a> {
    fn new(ring: &'a Ring, run: Run, cache: Option<&'a PageCache>) -> Self {
        let (depth, block) = (run.workload.depth as u64, run.workload.block);
        ring.memory
            .write(DATA, &vec![FILLER; (depth * block) as usize]);
        for slot in 0..depth {
            let (header, head) = (
                HEADERS + slot * size_of::<HeaderView>() as u64,
                3 * slot as u16,
            );
            let buffer = |address, len, writable| Buffer {
                address,
                len,
                writable,
            };
            let data = buffer(DATA + slot * block, block as u32, true);
            ring.set_descriptor(head, buffer(header, 16, false).descriptor(Some(head + 1)));
            ring.set_descriptor(head + 1, data.descriptor(Some(head + 2)));
            ring.set_descriptor(head + 2, buffer(header + 16, 1, true).descriptor(None));
        }
        if !run.workload.interrupts && !ring.event_index {
            ring.memory
                .store(ring.available, VRING_AVAIL_F_NO_INTERRUPT as u16);
        }
        let host = |address| ring.memory.host_address(address);
        // SAFETY: each view starts on a page of memory that `ring` keeps mapped, fits in the room
        // that the layout gives it, and holds only atomics, which the back end may change.
        unsafe {
            Self {
                ring,
                descriptors: &*host(ring.descriptors).cast(),
                available: &*host(ring.available).cast(),
                used: &*host(ring.used).cast(),
                headers: &*host(HEADERS).cast(),
                tables: &*host(DATA).cast(),
                cache,
                memory: host(0),
                run,
                requests: [Request::default(); MOST_DEPTH],
                offered: ring.used_index().into(),
                completed: ring.used_index().into(),
            }
        }
    }

    /// Keeps every slot busy until the run is over. Only slot 0 looks at the clock.
    fn drive(mut self) -> Achieved {
        let mut idle: Vec<usize> = (0..self.run.workload.depth).rev().collect();
        let mut latencies = Vec::with_capacity(1 << 20);
        let first_request = self.offered;
        let mut last_request = if self.run.time.is_some() {
            u64::MAX
        } else {
            first_request + self.run.pass_len
        };
        let start = Instant::now();
        let (deadline, mut slot_0_since) = (self.run.time.map(|time| start + time), start);
        while self.completed < last_request {
            let published = self.offered as u16;
            while self.offered < last_request
                && let Some(slot) = idle.pop()
            {
                self.offer(slot);
                if slot == 0 {
                    slot_0_since = Instant::now();
                    if deadline.is_some_and(|deadline| slot_0_since > deadline) {
                        last_request = self.offered;
                    }
                }
            }
            self.publish(published);
            let end = self.wait();
            while self.completed as u16 != end {
                let slot = self.collect();
                if slot == 0 && latencies.len() < latencies.capacity() {
                    latencies.push(slot_0_since.elapsed());
                }
                idle.push(slot);
            }
        }
        let elapsed = start.elapsed();
        latencies.sort_unstable();
        Achieved {
            requests: self.completed - first_request,
            elapsed,
            latency: latencies[latencies.len() / 2],
            slow_latency: latencies[latencies.len() * 99 / 100],
        }
    }

    fn offer(&mut self, slot: usize) {
        let is_flush = self.run.workload.flushes && self.offered % 8 == 7;
        let request = match is_flush {
            // It counts as a write, because there is nothing to check afterwards.
            true => Request {
                offset: 0,
                write: true,
            },
            false => self.run.next(),
        };
        match self.cache {
            Some(cache) => self.lay_out_cold(cache, slot, request, is_flush),
            None => self.lay_out_hot(slot, request),
        }
        let kind = if is_flush {
            VIRTIO_BLK_T_FLUSH
        } else if request.write {
            VIRTIO_BLK_T_OUT
        } else {
            VIRTIO_BLK_T_IN
        };
        let header = &self.headers[slot];
        header.kind.store(kind.into(), Relaxed);
        header.sector.store(request.offset / SECTOR, Relaxed);
        header.status.store(u8::MAX, Relaxed);
        self.requests[slot] = request;
        self.available.entries[self.offered as usize % RING_SIZE].store(3 * slot as u16, Relaxed);
        self.offered += 1;
    }

    fn lay_out_hot(&self, slot: usize, request: Request) {
        assert!(!self.run.workload.flushes, "flushes need indirect tables");
        if request.write != self.requests[slot].write {
            let flags = &self.descriptors[3 * slot + 1].flags;
            flags.store(data_flags(request), Relaxed);
        }
        if request.write {
            // SAFETY: the slot is idle, so its block is ours.
            unsafe { self.run.stamp(self.block(slot), request.offset) };
        }
    }

    /// Only slot 0 has its reads checked, so that the other pages stay cold.
    fn lay_out_cold(&self, cache: &PageCache, slot: usize, request: Request, is_flush: bool) {
        let (table, mut count) = (&self.tables[slot], 1);
        let header = HEADERS + (slot * size_of::<HeaderView>()) as u64;
        table[0].set(header, 16, Descriptor::NEXT, 1);
        for offset in self.run.pages_from(request.offset).filter(|_| !is_flush) {
            table[count].set(cache.address(offset), PAGE, data_flags(request), count + 1);
            count += 1;
        }
        table[count].set(header + 16, 1, Descriptor::WRITE, 0);
        let address = DATA + (slot * size_of_val(table)) as u64;
        let len = size_of_val(&table[..=count]) as u64;
        self.descriptors[3 * slot].set(address, len, Descriptor::INDIRECT, 0);
        if slot == 0 && !request.write {
            let stamp = self.at(cache.address(request.offset)).cast::<u64>();
            // SAFETY: the start of a page of the guest's memory.
            unsafe { stamp.write_volatile(0) };
        }
    }

    /// Shows the back end the requests after `old`, and kicks it if it wants that.
    fn publish(&self, old: u16) {
        let new = self.offered as u16;
        if new == old {
            return;
        }
        self.available.index.store(new, Release);
        fence(SeqCst);
        let wanted = match self.ring.event_index {
            true => self.used.event.load(Relaxed).wrapping_sub(old) < new.wrapping_sub(old),
            false => u32::from(self.used.flags.load(Relaxed)) & VRING_USED_F_NO_NOTIFY == 0,
        };
        if wanted {
            self.ring.kick.write(1).unwrap();
        }
    }

    /// Waits until the used index moves, and returns it.
    fn wait(&self) -> u16 {
        let (seen, mut spins, mut stalled_since) = (self.completed as u16, 0u64, None);
        loop {
            let index = self.used.index.load(Acquire);
            if index != seen {
                return index;
            }
            if self.run.workload.interrupts {
                self.available.event.store(seen, SeqCst);
                if self.used.index.load(SeqCst) == seen {
                    self.ring.wait_for_interrupt().expect("no interrupt came");
                }
                continue;
            }
            spins += 1;
            if spins % (1 << 20) == 0 {
                let stalled = stalled_since.get_or_insert_with(Instant::now).elapsed();
                assert!(stalled < PATIENCE, "the back end has stopped");
            }
            std::hint::spin_loop();
        }
    }

    /// Checks the next completion, and returns its slot.
    fn collect(&mut self) -> usize {
        let [head, _len] = &self.used.entries[self.completed as usize % RING_SIZE];
        let slot = head.load(Relaxed) as usize / 3;
        assert!(slot < self.run.workload.depth, "an unknown chain came back");
        let status = self.headers[slot].status.load(Relaxed);
        assert!(
            u32::from(status) == VIRTIO_BLK_S_OK,
            "a request failed: is the disk too small?"
        );
        if !self.requests[slot].write {
            self.check_read(slot, self.requests[slot].offset);
        }
        self.completed += 1;
        slot
    }

    fn check_read(&self, slot: usize, offset: u64) {
        let Some(cache) = self.cache else {
            // SAFETY: the back end has handed the slot back.
            return unsafe { self.run.check(self.block(slot), offset) };
        };
        if slot == 0 {
            // SAFETY: a page of the guest's memory.
            unsafe { self.run.check_page(self.at(cache.address(offset)), offset) };
        }
        if self.run.workload.uses_data {
            for offset in self.run.pages_from(offset) {
                // SAFETY: as above.
                unsafe { workload::use_page(self.at(cache.address(offset))) };
            }
        }
    }

    fn block(&self, slot: usize) -> *mut u8 {
        self.at(DATA + slot as u64 * self.run.workload.block)
    }

    fn at(&self, address: u64) -> *mut u8 {
        self.memory.wrapping_add(address as usize)
    }
}

fn data_flags(request: Request) -> u16 {
    Descriptor::NEXT | if request.write { 0 } else { Descriptor::WRITE }
}
