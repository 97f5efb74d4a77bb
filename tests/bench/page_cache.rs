//! A guest memory as large as the span, in which each page of the disk has a page of its own.
//!
//! Neighbours on the disk lie far apart, and no page is used twice in a short time, so every page
//! is cold. Each always holds what a read of its page should give, so no run needs to fill it.

use std::path::Path;
use std::sync::Mutex;

use crate::support::*;
use crate::workload::{FILLER, Run, VERIFIED};

/// The rings, headers and indirect tables come first.
const FIRST_PAGE: u64 = Queue::SPACE;
/// Odd, so that it permutes any power of two of pages.
const STRIDE: u64 = 40503;

#[derive(Clone)]
pub struct PageCache {
    memory: Memory,
    pages: u64,
}

impl PageCache {
    /// Ready for `run`. Filling a memory takes longer than a run, so the last one is used again.
    pub fn for_run(run: &Run) -> Self {
        static LAST: Mutex<Option<PageCache>> = Mutex::new(None);
        let pages = (run.blocks * run.workload.block / PAGE).next_power_of_two();
        let mut last = LAST.lock().unwrap();
        last.take_if(|cache| cache.pages != pages);
        last.get_or_insert_with(|| Self::new(pages, run)).clone()
    }

    fn new(pages: u64, run: &Run) -> Self {
        let memory = Memory::new(FIRST_PAGE + pages * PAGE);
        let cache = Self { memory, pages };
        for offset in (0..pages).map(|page| page * PAGE) {
            cache
                .memory
                .write(cache.address(offset), &[FILLER; PAGE as usize]);
            cache.stamp(run, offset);
        }
        cache
    }

    /// Gives the stamp of `run` to the writes that will be verified afterwards.
    pub fn stamp_first_writes(&self, mut run: Run) {
        for _ in 0..VERIFIED {
            let start = run.next().offset;
            for offset in run.pages_from(start) {
                self.stamp(&run, offset);
            }
        }
    }

    fn stamp(&self, run: &Run, offset: u64) {
        let stamp = run.stamp_of(offset).to_ne_bytes();
        self.memory.write(self.address(offset), &stamp);
    }

    /// Where the guest keeps the page at byte `offset` of the disk.
    #[inline]
    pub fn address(&self, offset: u64) -> u64 {
        FIRST_PAGE + ((offset / PAGE * STRIDE) & (self.pages - 1)) * PAGE
    }

    /// Where guest address 0 is in this process.
    pub fn start(&self) -> *mut u8 {
        self.memory.host_address(0)
    }

    /// Attaches with this memory, which the back end maps anew.
    pub fn connect(&self, socket: &Path, options: ClientOptions) -> Client {
        let mut client = Client::prepare(socket, options);
        let event_index = client.ring.event_index;
        client.memory = self.memory.clone();
        client.queues[0] = Queue::new(&self.memory, 0, options.queue_size, event_index);
        client.ring.reset_to(0);
        client.start_rings().expect("cannot start the rings");
        client
    }
}
