//! The volatile cache's undo log: on a base, under snapshots and at the memory cap.

use rand_core::SeedableRng;
use rand_pcg::Pcg64;

use super::base::Pattern;
use super::*;
use crate::durability::below;

fn open_volatile(options: &PoolOptions) -> (Arc<Pool>, Arc<Disk>) {
    let pool = Pool::open(options).unwrap().pool;
    let disk = pool.main_disk(Settings {
        volatile_cache: true,
        ..settings()
    });
    (pool, disk)
}

fn lose_all(disk: &Disk) -> CutReport {
    let report = disk.power_cut(Keep::None).unwrap();
    disk.power_on();
    report
}

#[test]
fn a_cut_puts_back_data_zeros_and_the_base_and_leaks_nothing() {
    // Two levels of nodes. Neither the disk nor its base ends with a page.
    let (size, base) = (
        (5 << 20) + 512,
        Arc::new(Pattern::of_size((4 << 20) + 5000)),
    );
    let (pool, disk) = open_volatile(&PoolOptions {
        base: Some(base.clone()),
        ..options(size, 256 << 20, None)
    });
    let (mut queue, mut random) = (Queue::new(&disk), Pcg64::seed_from_u64(0));
    let sectors = size as usize / 512;
    let mut scribble = |queue: &mut Queue, longest_zeroing: usize| {
        for value in 1..=8 {
            let (start, longest) = (
                below(&mut random, sectors),
                [40, longest_zeroing][value % 2],
            );
            let len = 512 * (1 + below(&mut random, longest.min(sectors - start)));
            let start = start as u64 * 512;
            match value % 2 {
                0 => queue.write(start, &vec![value as u8; len]).unwrap(),
                _ => queue
                    .zero(Zeroing::Discard, start..start + len as u64)
                    .unwrap(),
            }
        }
    };
    for round in 0..12 {
        let durable = queue.read(0, size as usize);
        scribble(&mut queue, [40, sectors][round % 2]);
        assert_eq!(lose_all(&disk).lost, 8);
        assert!(queue.read(0, size as usize) == durable, "round {round}");
        scribble(&mut queue, 400);
        queue.run(Command::Flush, &mut []).unwrap();
    }
    queue.zero(Zeroing::Discard, 0..size).unwrap();
    disk.power_cut(Keep::All).unwrap();
    assert!(
        pool.memory().used <= 4 * PAGE,
        "a record and the nodes at the base's end"
    );
}

#[test]
fn a_lost_write_over_a_base_leaves_no_change() {
    let (_pool, disk) = open_volatile(&PoolOptions {
        base: Some(Arc::new(Pattern::of_size(1 << 20))),
        ..options(1 << 20, 16 << 20, None)
    });
    let mut queue = Queue::new(&disk);
    queue.write(PAGE, &[1; 8192]).unwrap();
    queue.zero(Zeroing::Discard, 0..1 << 20).unwrap();
    lose_all(&disk);
    assert_eq!(disk.view(None).unwrap().next_change(0, None), None);
}

#[test]
fn a_long_discard_is_undone_with_no_room_for_a_copy() {
    let (pool, disk) = open_volatile(&options(1 << 30, 16 << 20, None));
    let (mut queue, data) = (Queue::new(&disk), vec![7; 12 << 20]);
    queue.write(0, &data).unwrap();
    queue.run(Command::Flush, &mut []).unwrap();
    disk.snapshot("shared").unwrap();
    queue.zero(Zeroing::Discard, 0..1 << 30).unwrap();
    assert_eq!(lose_all(&disk).lost, 1);
    assert!(queue.read(0, data.len()) == data);
    assert!(pool.memory().used < 13 << 20);
}

#[test]
fn the_cache_gives_up_its_memory_before_a_write_fails() {
    let (_pool, plain) = open(1 << 30, 4 << 20);
    let (_pool, disk) = open_volatile(&options(1 << 30, 4 << 20, None));
    let [plain, volatile] = [&plain, &disk].map(|disk| {
        let mut queue = Queue::new(disk);
        for value in 1..=2 {
            queue.write(0, &vec![value; 1 << 20]).unwrap();
        }
        queue.fill(1 << 20)
    });
    assert_eq!(volatile, plain);
}
