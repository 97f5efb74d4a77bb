//! Writes as a guest's page cache makes them, in many segments, against a plain array.

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::*;
use crate::store::Prealloc;

/// More than one leaf of the tree holds.
const PAGES: usize = 1200;
const PAGE_LEN: usize = PAGE as usize;

/// Most segments are a page. Each has one value, often zero, and they lie in reverse order.
fn generate(below: &mut impl FnMut(usize) -> usize) -> (Vec<Segment>, Vec<u8>) {
    let (mut segments, mut memory) = (Vec::new(), Vec::new());
    for _ in 0..=below(80) {
        let len = match below(40) {
            0 => 512,
            1..4 => 3 * PAGE_LEN,
            _ => PAGE_LEN,
        };
        let address = memory.len() as u64;
        segments.insert(0, Segment { address, len });
        let value = if below(20) == 0 { 0 } else { 1 + below(255) };
        memory.resize(memory.len() + len, value as u8);
    }
    (segments, memory)
}

fn run(seed: u64, prealloc: Prealloc) {
    let mut random = Pcg64::seed_from_u64(seed);
    let mut below = |bound: usize| random.next_u32() as usize % bound;
    let options = PoolOptions {
        prealloc,
        ..options(PAGES as u64 * PAGE, 32 << 20, None)
    };
    let disk = Pool::open(&options).unwrap().pool.main_disk(settings());
    let mut queue = Queue::new(&disk);
    let (mut expected, mut snapshot) = (vec![0; PAGES * PAGE_LEN], Vec::new());
    for step in 0..40 {
        if step == 20 {
            disk.snapshot("half").unwrap();
            snapshot = expected.clone();
        }
        let (segments, mut memory) = generate(&mut below);
        let start = below(PAGES - memory.len() / PAGE_LEN) * PAGE_LEN;
        let mut at = start;
        for &Segment { address, len } in &segments {
            expected[at..][..len].copy_from_slice(&memory[address as usize..][..len]);
            at += len;
        }
        let data = Data {
            offset: start as u64,
            len: memory.len() as u64,
            segments: &segments,
        };
        queue.run(Command::Write(data), &mut memory).unwrap();
    }
    assert!(queue.read(0, expected.len()) == expected, "seed {seed}");
    disk.rollback("half").unwrap();
    assert!(queue.read(0, snapshot.len()) == snapshot, "seed {seed}");
}

#[test]
fn scattered_writes_to_new_shared_and_own_pages_match_an_array() {
    for seed in 0..4 {
        run(seed, Prealloc::Nothing);
        run(seed, Prealloc::OneVolume);
    }
}
