//! Tests of the disk and the store below it, with no transport.

mod base;
mod cache;
mod model;
mod resize;
mod scattered;
mod state_file;
mod threads;

use std::ops::Range;
use std::path::Path;
use std::sync::atomic::Ordering::SeqCst;

use super::*;
use crate::memory::Span;
use crate::split::Segment;
use crate::store::Full;

const PAGE: u64 = 4096;

fn settings() -> Settings {
    Settings {
        block_size: 512,
        read_only: false,
        serial: String::new(),
        volatile_cache: false,
    }
}

fn options(size: u64, max_memory: u64, state: Option<&Path>) -> PoolOptions {
    PoolOptions {
        size,
        max_memory: Some(max_memory),
        state: state.map(Into::into),
        ..PoolOptions::default()
    }
}

pub fn open(size: u64, max_memory: u64) -> (Arc<Pool>, Arc<Disk>) {
    let pool = Pool::open(&options(size, max_memory, None)).unwrap().pool;
    pool.start_background().unwrap();
    let disk = pool.main_disk(settings());
    (pool, disk)
}

/// A worker with one command to a batch.
struct Queue(Port);

impl Queue {
    fn new(disk: &Arc<Disk>) -> Self {
        Self(Port::new(disk.clone()))
    }

    fn run(&mut self, command: Command, buffer: &mut [u8]) -> Result<(), RequestError> {
        let mut results = Vec::new();
        self.0.execute(
            Origin::default(),
            [command].into_iter(),
            &Span::from(buffer),
            &mut results,
        );
        results[0]
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), RequestError> {
        let segments = &[Segment {
            address: 0,
            len: bytes.len(),
        }];
        self.run(
            Command::Write(Data {
                offset,
                len: bytes.len() as u64,
                segments,
            }),
            &mut bytes.to_vec(),
        )
    }

    fn read(&mut self, offset: u64, len: usize) -> Vec<u8> {
        let (segments, mut bytes) = (&[Segment { address: 0, len }], vec![0xee; len]);
        self.run(
            Command::Read(Data {
                offset,
                len: len as u64,
                segments,
            }),
            &mut bytes,
        )
        .unwrap();
        bytes
    }

    fn zero(&mut self, how: Zeroing, range: Range<u64>) -> Result<(), RequestError> {
        self.run(Command::Zero(how, &[range]), &mut [])
    }

    /// Writes pages from `offset` on until the memory is full, and returns how many.
    fn fill(&mut self, offset: u64) -> u64 {
        let mut results =
            (0..).map(|page| (page, self.write(offset + page * PAGE, &[7; PAGE as usize])));
        let (pages, failure) = results.find(|(_, result)| result.is_err()).unwrap();
        assert_eq!(failure, Err(RequestError::Full(Full::Limit)));
        pages
    }
}

#[test]
fn the_last_sector_of_an_exbibyte_costs_one_path() {
    let (pool, disk) = open(1 << 60, 1 << 20);
    let mut queue = Queue::new(&disk);
    queue.write((1 << 60) - 512, &[9; 512]).unwrap();
    assert_eq!(
        queue.read((1 << 60) - 1024, 1024),
        [[0; 512], [9; 512]].concat()
    );
    assert_eq!(
        pool.memory().used,
        (1 + 5 + 1) * PAGE,
        "a record, five nodes, a data page"
    );
    assert_eq!(
        queue.write(1 << 60, &[9; 512]),
        Err(RequestError::OutOfRange)
    );
    assert_eq!(disk.density(2)[0], 0.0);
    assert!(disk.density(2)[1] > 0.0);
}

#[test]
fn discarding_page_by_page_frees_the_index_too() {
    let (pool, disk) = open(1 << 50, 8 << 20);
    let mut queue = Queue::new(&disk);
    let offsets = (0..200).map(|index| index << 40);
    for offset in offsets.clone() {
        queue.write(offset, &[1; 512]).unwrap();
    }
    for offset in offsets {
        queue.zero(Zeroing::Discard, offset..offset + PAGE).unwrap();
    }
    assert_eq!(pool.memory().used, PAGE);
}

#[test]
fn at_the_cap_a_discard_works_under_a_snapshot_and_makes_room() {
    let (pool, disk) = open(1 << 30, 4 << 20);
    let mut queue = Queue::new(&disk);
    assert_eq!(
        queue.fill(0),
        1024 - 32 - 3,
        "all but the reserve, a record and two nodes"
    );
    disk.snapshot("full").unwrap();
    queue.zero(Zeroing::Discard, 512..100 * PAGE).unwrap();
    assert_eq!(queue.read(0, 1024), [[7; 512], [0; 512]].concat());
    assert_eq!(queue.fill(1 << 29), 0, "the snapshot holds the pages");
    disk.remove_snapshot("full").unwrap();
    assert_eq!(
        Queue::new(&disk).fill(1 << 29),
        99 - 1,
        "the discarded pages, less a node"
    );
    assert!(pool.memory().used <= 4 << 20);
}

#[test]
fn usage_tells_shared_pages_from_own() {
    let (_pool, disk) = open(1 << 30, 8 << 20);
    let mut queue = Queue::new(&disk);
    queue.write(0, &[1; 10 * PAGE as usize]).unwrap();
    disk.snapshot("a").unwrap();
    queue.write(9 * PAGE, &[2; 3 * PAGE as usize]).unwrap();
    assert_eq!(
        (disk.usage().data_bytes, disk.usage().shared_bytes),
        (12 * PAGE, 9 * PAGE)
    );
    disk.remove_snapshot("a").unwrap();
    assert_eq!(disk.usage().shared_bytes, 0);
}
