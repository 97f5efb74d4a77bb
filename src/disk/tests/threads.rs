//! Real threads on the race that loom explores in `store::tests`.

use std::thread;

use super::*;

const ROUNDS: u64 = 20_000;

fn stamp(sector: &[u8]) -> u64 {
    assert!(
        sector.chunks(8).all(|word| word == &sector[..8]),
        "a torn sector"
    );
    u64::from_le_bytes(sector[..8].try_into().unwrap())
}

#[test]
fn two_queues_write_one_page_while_snapshots_come_and_go() {
    let (pool, disk) = open(1 << 30, 64 << 20);
    let acknowledged = [AtomicU64::new(0), AtomicU64::new(0)];
    thread::scope(|scope| {
        let writers = [0, 1].map(|sector| {
            let (mut queue, done) = (Queue::new(&disk), &acknowledged[sector as usize]);
            scope.spawn(move || {
                for round in 1..=ROUNDS {
                    assert_eq!(
                        stamp(&queue.read(sector * 512, 512)),
                        round - 1,
                        "a lost write"
                    );
                    queue
                        .write(sector * 512, &round.to_le_bytes().repeat(64))
                        .unwrap();
                    done.store(round, SeqCst);
                }
            })
        });
        while !writers.iter().all(|writer| writer.is_finished()) {
            let before = acknowledged.each_ref().map(|done| done.load(SeqCst));
            let view = disk.view(None).unwrap();
            let after = acknowledged.each_ref().map(|done| done.load(SeqCst));
            thread::yield_now();
            let mut page = [0; 1024];
            view.read_at(0, &mut page).unwrap();
            for (sector, bytes) in page.chunks(512).enumerate() {
                assert!((before[sector]..=after[sector] + 1).contains(&stamp(bytes)));
            }
        }
    });
    assert_eq!(
        pool.memory().used,
        4 * PAGE,
        "a record, two nodes, the page"
    );
}
