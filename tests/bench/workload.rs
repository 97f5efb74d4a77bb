//! What a run asks of a disk, and the marks that show whether the disk did it.
//!
//! Each page starts with a stamp: its own number, and the number of the run that wrote it. A timed
//! read checks the page numbers only, which costs two loads. After a run, [`verify`] reads a sample
//! of what it wrote and checks every byte.

use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use crate::support::{MIB, PAGE, assert_same};

/// Every byte of a page after its stamp.
pub const FILLER: u8 = 0xa5;
/// The first requests of a run whose writes are read back.
pub const VERIFIED: u64 = 64;
const RUN_SHIFT: u32 = 44;

#[derive(Clone, Copy, PartialEq)]
pub enum Access {
    Read,
    Write,
    /// 70% reads and 30% writes.
    Mix,
    /// A pass of writes over the span, then a pass of reads, and so on.
    WriteThenRead,
}

/// Where in the guest the data lies.
#[derive(Clone, Copy, PartialEq)]
pub enum Buffers {
    /// One contiguous buffer for each request in flight, used again and again: the best case.
    Hot,
    /// As Linux's page cache has it: an indirect table, and each 4 KiB in another cold page.
    Cold,
    /// As `Cold`, in one pass over pages that the back end has never touched, as after a boot.
    Fresh,
}

#[derive(Clone, Copy)]
pub struct Workload {
    pub title: &'static str,
    pub access: Access,
    pub random: bool,
    pub block: u64,
    pub depth: usize,
    /// Sleep until the interrupt, as a guest does, in place of spinning on the ring.
    pub interrupts: bool,
    pub most_span: u64,
    pub buffers: Buffers,
    /// Every eighth request is a flush. It counts as a request.
    pub flushes: bool,
    /// The guest loads every byte that it has read, as it would to copy them to a program.
    pub uses_data: bool,
}

const RANDOM_READ: Workload = Workload {
    title: "4 KiB random read, depth 32",
    access: Access::Read,
    random: true,
    block: PAGE,
    depth: 32,
    interrupts: false,
    most_span: u64::MAX,
    buffers: Buffers::Hot,
    flushes: false,
    uses_data: false,
};

const SEQUENTIAL_READ: Workload = Workload {
    title: "128 KiB sequential read, depth 8",
    random: false,
    block: 128 << 10,
    depth: 8,
    ..RANDOM_READ
};

pub const RANDOM: [Workload; 2] = [
    RANDOM_READ,
    Workload {
        title: "4 KiB random write, depth 32",
        access: Access::Write,
        ..RANDOM_READ
    },
];

pub const SEQUENTIAL: [Workload; 2] = [
    SEQUENTIAL_READ,
    Workload {
        title: "128 KiB sequential write, depth 8",
        access: Access::Write,
        ..SEQUENTIAL_READ
    },
];

const fn cold(title: &'static str, hot: Workload) -> Workload {
    Workload {
        title,
        buffers: Buffers::Cold,
        ..hot
    }
}

/// The requests that a Linux guest makes.
pub const PAGE_CACHE: [Workload; 4] = [
    cold("4 KiB random read, depth 32, cold pages", RANDOM[0]),
    cold("4 KiB random write, depth 32, cold pages", RANDOM[1]),
    cold(
        "128 KiB sequential read, depth 8, cold pages",
        SEQUENTIAL[0],
    ),
    cold(
        "128 KiB sequential write, depth 8, cold pages",
        SEQUENTIAL[1],
    ),
];

pub const AROUND_READS: [Workload; 3] = [
    Workload {
        title: "128 KiB sequential read, depth 8, pages new to the back end",
        buffers: Buffers::Fresh,
        ..SEQUENTIAL_READ
    },
    Workload {
        title: "4 KiB random read, depth 32, cold pages that the guest then loads",
        uses_data: true,
        ..PAGE_CACHE[0]
    },
    Workload {
        title: "128 KiB sequential read, depth 8, cold pages that the guest then loads",
        uses_data: true,
        ..PAGE_CACHE[2]
    },
];

pub const LATENCY: [Workload; 2] = [
    Workload {
        title: "4 KiB read latency, spinning",
        depth: 1,
        ..RANDOM_READ
    },
    Workload {
        title: "4 KiB read latency, with interrupts",
        depth: 1,
        interrupts: true,
        ..RANDOM_READ
    },
];

pub const MIXED: [Workload; 2] = [
    Workload {
        title: "4 KiB random, 70% reads, depth 32",
        access: Access::Mix,
        ..RANDOM_READ
    },
    Workload {
        title: "4 KiB over a 4 MiB span, written and read back, depth 32",
        access: Access::WriteThenRead,
        random: false,
        most_span: 4 * MIB,
        ..RANDOM_READ
    },
];

pub const FILL: Workload = Workload {
    title: "128 KiB first write, depth 8",
    ..SEQUENTIAL[1]
};

/// One run of a workload: the same sequence of requests for whoever serves it.
#[derive(Clone)]
pub struct Run {
    pub workload: Workload,
    /// `None` stands for a single pass over the span.
    pub time: Option<Duration>,
    pub blocks: u64,
    /// The requests in that pass.
    pub pass_len: u64,
    run_stamp: u64,
    random_state: u64,
    position: u64,
    odd_pass: bool,
}

#[derive(Clone, Copy, Default)]
pub struct Request {
    pub offset: u64,
    pub write: bool,
}

/// What a run achieved.
pub struct Achieved {
    pub requests: u64,
    pub elapsed: Duration,
    /// The median time from offering a request to seeing it complete.
    pub latency: Duration,
    /// Its 99th percentile.
    pub slow_latency: Duration,
}

impl Run {
    pub fn new(workload: Workload, span: u64, time: Option<Duration>) -> Self {
        static RUNS: AtomicU64 = AtomicU64::new(1);
        let number = RUNS.fetch_add(1, Ordering::Relaxed);
        let blocks = span.min(workload.most_span) / workload.block;
        Self {
            workload,
            time: time.filter(|_| workload.buffers != Buffers::Fresh),
            blocks,
            pass_len: blocks,
            run_stamp: number << RUN_SHIFT,
            random_state: number,
            position: 0,
            odd_pass: false,
        }
    }

    #[inline]
    pub fn next(&mut self) -> Request {
        // One multiplication (Knuth's MMIX generator): anything dearer would slow the load.
        self.random_state = self
            .random_state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1);
        let block = match self.workload.random {
            true => ((u128::from(self.random_state) * u128::from(self.blocks)) >> 64) as u64,
            false => self.position,
        };
        let write = match self.workload.access {
            Access::Read => false,
            Access::Write => true,
            Access::Mix => (self.random_state >> 24) as u16 <= u16::MAX / 10 * 3,
            Access::WriteThenRead => !self.odd_pass,
        };
        self.position += 1;
        if self.position == self.blocks {
            (self.position, self.odd_pass) = (0, !self.odd_pass);
        }
        Request {
            offset: block * self.workload.block,
            write,
        }
    }

    /// Stamps each page of a block that is about to be written at `offset`.
    ///
    /// # Safety
    /// `data` is aligned, valid for one block, and not in use by anyone else.
    #[inline]
    pub unsafe fn stamp(&self, data: *mut u8, offset: u64) {
        for at in (0..self.workload.block).step_by(PAGE as usize) {
            // SAFETY: the caller's promise; `at` is a page inside the block.
            unsafe {
                data.add(at as usize)
                    .cast::<u64>()
                    .write_volatile(self.stamp_of(offset + at))
            };
        }
    }

    /// Checks the first and the last page of a block that was read from `offset`.
    ///
    /// # Safety
    /// As for [`Run::stamp`].
    #[inline]
    pub unsafe fn check(&self, data: *const u8, offset: u64) {
        for at in [0, self.workload.block - PAGE] {
            // SAFETY: the caller's promise; `at` is a page inside the block.
            unsafe { self.check_page(data.add(at as usize), offset + at) };
        }
    }

    /// # Safety
    /// `page` is aligned and valid for one page.
    #[inline]
    pub unsafe fn check_page(&self, page: *const u8, offset: u64) {
        // SAFETY: the caller's promise.
        let stamp = unsafe { page.cast::<u64>().read_volatile() };
        let wrong_bits = (stamp ^ self.stamp_of(offset)) << (u64::BITS - RUN_SHIFT);
        assert!(wrong_bits == 0, "a read returned the wrong page");
    }

    /// The byte offsets of the pages of the block at `offset`.
    #[inline]
    pub fn pages_from(&self, offset: u64) -> impl Iterator<Item = u64> + use<> {
        (offset..offset + self.workload.block).step_by(PAGE as usize)
    }

    pub fn stamp_of(&self, offset: u64) -> u64 {
        self.run_stamp | (offset / PAGE + 1)
    }
}

/// Checks the blocks that the first requests of `run` wrote. `run` must be a copy from before its
/// start, and `read` fetches a block by its offset.
pub fn verify(mut run: Run, achieved: &Achieved, mut read: impl FnMut(u64) -> Vec<u8>) {
    // An eighth of the requests may have been flushes.
    for _ in 0..(achieved.requests / 8 * 7).min(VERIFIED) {
        let Request {
            offset,
            write: true,
        } = run.next()
        else {
            continue;
        };
        let mut expected = vec![FILLER; run.workload.block as usize];
        for (at, page) in (offset..)
            .step_by(PAGE as usize)
            .zip(expected.chunks_mut(PAGE as usize))
        {
            page[..8].copy_from_slice(&run.stamp_of(at).to_ne_bytes());
        }
        assert_same(&read(offset), &expected);
    }
}

/// Loads every cache line of `page`.
///
/// # Safety
/// `page` is valid for one page.
#[inline]
pub unsafe fn use_page(page: *const u8) {
    for at in (0..PAGE as usize).step_by(64) {
        // SAFETY: the caller's promise.
        unsafe { page.add(at).read_volatile() };
    }
}
