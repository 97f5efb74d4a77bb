//! The reference line: the same copies made inside this process, with no ring and no second CPU.

use std::ptr;
use std::time::Instant;

use rustix::mm::{Advice, madvise};
use vm_memory::MmapRegion;

use crate::page_cache::PageCache;
use crate::support::PAGE;
use crate::workload::{self, Achieved, FILLER, Request, Run};

/// Something that copies blocks to and from a disk when it is called.
pub trait Copier {
    /// Each request has an equal share of `blocks`.
    fn transfer(&mut self, requests: &[Request], blocks: &mut [u8]);
}

/// A disk that is one array on huge pages.
pub struct FlatArray(MmapRegion);

impl FlatArray {
    pub fn new(len: u64) -> Self {
        let region = MmapRegion::new(len as usize).expect("cannot map the array");
        // SAFETY: the range is exactly this mapping, and the advice changes no byte.
        let advice =
            unsafe { madvise(region.as_ptr().cast(), region.size(), Advice::LinuxHugepage) };
        if let Err(error) = advice {
            eprintln!("memcpy runs without huge pages: {error}");
        }
        Self(region)
    }

    fn at(&self, offset: u64, len: usize) -> *mut u8 {
        assert!(offset as usize + len <= self.0.size());
        self.0.as_ptr().wrapping_add(offset as usize)
    }
}

/// Threads that share an array may race on its bytes, as guests may on a disk's.
impl Copier for &FlatArray {
    fn transfer(&mut self, requests: &[Request], blocks: &mut [u8]) {
        let len = blocks.len() / requests.len();
        for (request, block) in requests.iter().zip(blocks.chunks_exact_mut(len)) {
            let (disk, block) = (self.at(request.offset, len), block.as_mut_ptr());
            let (from, to) = if request.write {
                (block, disk)
            } else {
                (disk, block)
            };
            // SAFETY: `at` checks the bounds, and no reference to the array's bytes ever exists.
            unsafe { ptr::copy_nonoverlapping(from, to, len) };
        }
    }
}

/// Does `run` one batch after another, and verifies what it wrote.
pub fn copy(copier: &mut impl Copier, run: Run) -> Achieved {
    let achieved = copy_unverified(copier, run.clone());
    let mut block = vec![0; run.workload.block as usize];
    workload::verify(run, &achieved, |offset| {
        copier.transfer(
            &[Request {
                offset,
                write: false,
            }],
            &mut block,
        );
        block.clone()
    });
    achieved
}

/// For threads that overwrite each other's stamps. Reads are still checked.
pub fn copy_unverified(copier: &mut impl Copier, mut run: Run) -> Achieved {
    let (len, depth) = (run.workload.block as usize, run.workload.depth);
    let mut memory = vec![FILLER; depth * len + PAGE as usize];
    let first_page = memory.as_ptr().align_offset(PAGE as usize);
    let blocks = &mut memory[first_page..][..depth * len];
    let mut batch = vec![Request::default(); depth];
    let (start, mut requests) = (Instant::now(), 0);
    while is_running(&run, requests, start) {
        for (request, block) in batch.iter_mut().zip(blocks.chunks_exact_mut(len)) {
            *request = run.next();
            if request.write {
                // SAFETY: `block` is one block long, starts on a page, and is ours.
                unsafe { run.stamp(block.as_mut_ptr(), request.offset) };
            }
        }
        copier.transfer(&batch, blocks);
        for (request, block) in batch.iter().zip(blocks.chunks_exact(len)) {
            if !request.write {
                // SAFETY: as above.
                unsafe { run.check(block.as_ptr(), request.offset) };
            }
        }
        requests += depth as u64;
    }
    one_at_a_time(requests, start)
}

/// Does `run` with the pages of the guest's memory, one after another.
pub fn copy_cold(array: &FlatArray, mut run: Run) -> Achieved {
    let cache = PageCache::for_run(&run);
    let (memory, start, mut requests) = (cache.start(), Instant::now(), 0);
    while is_running(&run, requests, start) {
        let request = run.next();
        for offset in run.pages_from(request.offset) {
            let disk = array.at(offset, PAGE as usize);
            let page = memory.wrapping_add(cache.address(offset) as usize);
            let (from, to) = if request.write {
                (page, disk)
            } else {
                (disk, page)
            };
            // SAFETY: both are whole pages of mappings to whose bytes no reference ever exists.
            unsafe {
                ptr::copy_nonoverlapping(from, to, PAGE as usize);
                if run.workload.uses_data {
                    workload::use_page(page);
                }
            }
        }
        requests += 1;
    }
    one_at_a_time(requests, start)
}

fn is_running(run: &Run, requests: u64, start: Instant) -> bool {
    match run.time {
        Some(time) => !requests.is_multiple_of(256) || start.elapsed() < time,
        None => requests < run.pass_len,
    }
}

fn one_at_a_time(requests: u64, start: Instant) -> Achieved {
    let elapsed = start.elapsed();
    let latency = elapsed.div_f64(requests as f64);
    Achieved {
        requests,
        elapsed,
        latency,
        slow_latency: latency,
    }
}
