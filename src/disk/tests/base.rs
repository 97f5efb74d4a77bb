//! A disk on a base, against a plain array. Pages of zeros, changed ranges and slow or failing reads.

use std::sync::Barrier;
use std::sync::atomic::AtomicBool;

use rand_core::{RngCore, SeedableRng};
use rand_pcg::Pcg64;

use super::*;
use crate::store::BaseRead;

/// A base whose every byte follows from its place. Only its first MiB of every two has data.
#[derive(Default)]
pub struct Pattern {
    size: u64,
    fails: AtomicBool,
    /// A read meets the test here twice: when it has begun, and when it may go on.
    meeting: Option<Barrier>,
}

impl Pattern {
    pub fn of_size(size: u64) -> Self {
        Self {
            size,
            ..Self::default()
        }
    }

    pub fn bytes(&self, range: Range<u64>) -> Vec<u8> {
        let has_data = |at: u64| at < self.size && at & 1 << 20 == 0;
        let byte = |at: u64| {
            if has_data(at) {
                (at % 251) as u8 + 1
            } else {
                0
            }
        };
        range.map(byte).collect()
    }
}

impl Base for Pattern {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, reads: &mut [BaseRead]) {
        if let Some(meeting) = &self.meeting {
            meeting.wait();
            meeting.wait();
        }
        for read in reads {
            let range = read.offset..read.offset + read.target.len() as u64;
            read.failed = self.fails.load(SeqCst);
            read.target.copy_from_slice(&self.bytes(range));
        }
    }

    fn next_data(&self, offset: u64) -> Option<Range<u64>> {
        let part = (offset >> 20).next_multiple_of(2) << 20;
        let data = part.max(offset)..self.size.min(part + (1 << 20));
        (!data.is_empty()).then_some(data)
    }
}

fn open_on(base: &Arc<Pattern>, size: u64) -> (Arc<Pool>, Arc<Disk>) {
    let options = PoolOptions {
        base: Some(base.clone()),
        ..options(size, 256 << 20, None)
    };
    let pool = Pool::open(&options).unwrap().pool;
    pool.start_background().unwrap();
    let disk = pool.main_disk(settings());
    (pool, disk)
}

fn changes(view: &View, since: Option<&View>) -> Vec<(Range<u64>, bool)> {
    let (mut all, mut offset) = (Vec::new(), 0);
    while let Some(Change { range, zeros }) = view.next_change(offset, since) {
        offset = range.end;
        all.push((range, zeros));
    }
    all
}

/// Checks that `view` holds `expected`, and that its changes make that from `earlier`.
fn verify(view: &View, expected: &[u8], since: Option<&View>, earlier: &[u8]) {
    let indexes = |range: &Range<u64>| range.start as usize..range.end as usize;
    let (mut whole, mut offset) = (vec![0; expected.len()], 0);
    while let Some(data) = view.next_data(offset) {
        view.read_at(data.start, &mut whole[indexes(&data)])
            .unwrap();
        offset = data.end;
    }
    assert!(whole == expected);
    let mut patched = earlier.to_vec();
    for (range, zeros) in changes(view, since) {
        match zeros {
            true => patched[indexes(&range)].fill(0),
            false => view
                .read_at(range.start, &mut patched[indexes(&range)])
                .unwrap(),
        }
    }
    assert!(patched == expected);
}

/// Writes `bytes` from segments that end anywhere.
fn write_scattered(queue: &mut Queue, offset: u64, bytes: &[u8], random: &mut Pcg64) {
    let (mut segments, mut address) = (Vec::new(), 0);
    while address < bytes.len() {
        let len = [4096, 1 << 20, 700][random.next_u32() as usize % 3].min(bytes.len() - address);
        segments.push(Segment {
            address: address as u64,
            len,
        });
        address += len;
    }
    let (len, segments) = (bytes.len() as u64, &segments[..]);
    let write = Command::Write(Data {
        offset,
        len,
        segments,
    });
    queue.run(write, &mut bytes.to_vec()).unwrap();
}

#[test]
fn a_disk_on_a_base_acts_as_a_plain_array() {
    // The first disk has one level of nodes. Neither it nor its base ends with a page.
    for (seed, size, base_size) in [(1, 200_192, 150_001), (2, 9 << 20, (4 << 20) + 5000)] {
        let random = &mut Pcg64::seed_from_u64(seed);
        let base = Arc::new(Pattern::of_size(base_size));
        let (pool, disk) = open_on(&base, size);
        let (mut queue, original) = (Queue::new(&disk), base.bytes(0..size));
        let mut array = original.clone();
        let mut earlier = (disk.view(None).unwrap(), array.clone());
        disk.snapshot("start").unwrap();
        for step in 1..=600 {
            // Half of the requests begin near the end of the first node.
            let around = [size, 64 << 10][step % 2];
            let start = (4 << 20) - (32 << 10) + random.next_u64() % around;
            let start = start % size / 512 * 512;
            let longest = [8, 24, 100][random.next_u32() as usize % 3];
            let mut end = size.min(start + (1 + random.next_u64() % longest) * 512);
            let action = random.next_u32() % 100;
            if action < 2 {
                end = size.min(start + (5 << 20));
            }
            let part = &mut array[start as usize..end as usize];
            match action {
                0..25 => {
                    part.fill(0);
                    queue.zero(Zeroing::Discard, start..end).unwrap();
                }
                25..70 => {
                    part.fill(if action < 40 { 0 } else { step as u8 });
                    write_scattered(&mut queue, start, part, random);
                }
                70..99 => assert!(queue.read(start, part.len()) == part),
                _ => {
                    disk.rollback("start").unwrap();
                    array.clone_from(&original);
                }
            }
            if step % 150 == 0 {
                let view = disk.view(None).unwrap();
                verify(&view, &array, None, &original);
                verify(&view, &array, Some(&earlier.0), &earlier.1);
                earlier = (view, array.clone());
            }
        }
        drop(earlier);
        disk.remove_snapshot("start").unwrap();
        queue.zero(Zeroing::Discard, 0..size).unwrap();
        assert_eq!(pool.memory().used, 2 * PAGE, "a record and the root");
        assert_eq!(disk.usage().zeroed_bytes, base_size);
        assert_eq!(disk.view(None).unwrap().next_data(0), None);
    }
}

#[test]
fn the_changes_of_an_exbibyte_are_found_at_once() {
    let (_pool, disk) = open_on(&Arc::new(Pattern::of_size(1 << 59)), 1 << 60);
    let mut queue = Queue::new(&disk);
    queue.write(1 << 50, &[1; 512]).unwrap();
    let before = disk.view(None).unwrap();
    queue.zero(Zeroing::Discard, 1 << 55..1 << 60).unwrap();
    queue.write(PAGE, &[1; 2 * PAGE as usize]).unwrap();
    let after = disk.view(None).unwrap();
    let (written, zeroed) = ((PAGE..3 * PAGE, false), (1 << 55..1 << 59, true));
    let first = (1 << 50..(1 << 50) + PAGE, false);
    assert_eq!(
        changes(&after, None),
        [written.clone(), first, zeroed.clone()]
    );
    assert_eq!(changes(&after, Some(&before)), [written, zeroed]);
    assert_eq!(changes(&after, Some(&after)), []);
}

#[test]
fn a_failing_base_fails_only_the_requests_that_need_it() {
    let base = Arc::new(Pattern::of_size(1 << 20));
    let (_pool, disk) = open_on(&base, 1 << 20);
    let mut queue = Queue::new(&disk);
    base.fails.store(true, SeqCst);
    let (address, len) = (0, PAGE as usize);
    let (page, sector) = (
        &[Segment { address, len }],
        &[Segment { address, len: 512 }],
    );
    let places = [(0, page), (PAGE, page), (PAGE, sector)];
    let [whole, absent, ragged] = places.map(|(offset, segments)| {
        let len = segments[0].len as u64;
        Data {
            offset,
            len,
            segments,
        }
    });
    let ragged_range = 512..PAGE + 512;
    let commands = [
        Command::Write(whole),
        Command::Read(absent),
        Command::Write(ragged),
        Command::Zero(Zeroing::Discard, std::slice::from_ref(&ragged_range)),
        Command::Read(whole),
    ];
    let (mut buffer, mut results) = ([7; PAGE as usize], Vec::new());
    let memory = Span::from(&mut buffer[..]);
    let origin = Origin::default();
    queue
        .0
        .execute(origin, commands.into_iter(), &memory, &mut results);
    let failed = Err(RequestError::Base);
    assert_eq!(results, [Ok(()), failed, failed, failed, Ok(())]);
    assert_eq!(disk.counters().errors, 3);
    assert!(disk.view(None).unwrap().read_at(PAGE, &mut [0]).is_err());
    base.fails.store(false, SeqCst);
    let expected = [vec![7; PAGE as usize], base.bytes(PAGE..2 * PAGE)].concat();
    assert_eq!(queue.read(0, 2 * PAGE as usize), expected);
}

#[test]
fn a_slow_base_holds_up_no_snapshot_fork_or_other_queue() {
    let base = Arc::new(Pattern {
        meeting: Some(Barrier::new(2)),
        ..Pattern::of_size(1 << 20)
    });
    let (pool, disk) = open_on(&base, 1 << 20);
    let meeting = base.meeting.as_ref().unwrap();
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let mut queue = Queue::new(&disk);
            assert_eq!(queue.read(0, 512), base.bytes(0..512));
            queue.write(PAGE, &[1; 512]).unwrap();
        });
        for name in ["during a read", "during a ragged write"] {
            meeting.wait();
            disk.snapshot(name).unwrap();
            disk.fork(None, name.as_bytes()).unwrap();
            Queue::new(&disk)
                .write(2 * PAGE, &[2; PAGE as usize])
                .unwrap();
            pool.memory();
            meeting.wait();
        }
    });
}

#[test]
fn pages_of_zeros_take_no_memory() {
    let (pool, disk) = open(1 << 30, 8 << 20);
    let mut queue = Queue::new(&disk);
    queue.write(512, &vec![0; 16 << 20]).unwrap();
    disk.write_at(512, &vec![0; 16 << 20]).unwrap();
    assert_eq!(pool.memory().used, PAGE, "a record");
    let mut bytes = vec![1; 64 * PAGE as usize];
    queue.write(0, &bytes).unwrap();
    bytes.fill(0);
    bytes[10 * PAGE as usize - 9] = 1;
    queue.write(0, &bytes).unwrap();
    assert_eq!(disk.usage().data_bytes, PAGE);
    assert_eq!(queue.read(0, bytes.len()), bytes);
}

#[test]
fn nor_do_zeros_in_part_of_a_page_that_is_zeros_in_the_base() {
    let (pool, disk) = open_on(&Arc::new(Pattern::of_size(2 << 20)), 2 << 20);
    let mut queue = Queue::new(&disk);
    queue.write((1 << 20) + 512, &[0; 512]).unwrap();
    queue
        .zero(Zeroing::Discard, 1 << 20..(1 << 20) + 512)
        .unwrap();
    assert_eq!(pool.memory().used, PAGE, "a record");
}
